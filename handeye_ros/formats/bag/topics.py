"""Choosing a bag's image, CameraInfo and pose topics."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.bag.inventory import IMAGE_TYPES, INFO_TYPE, POSE_TYPES, Inventory, Traffic, is_calibrated
from handeye_ros.formats.common.candidates import listing, only, preferred, several
from handeye_ros.formats.common.depth import misalignment, other_view
from handeye_ros.formats.common.images import is_depth, is_zstd, unpack_zstd
from handeye_ros.formats.common.topic_names import (
    DEPTH_TRANSPORTS,
    IMAGE_TRANSPORTS,
    base_topic,
    depth_topics,
    info_beside,
)
from handeye_ros.formats.intrinsics import camera_info_from_message
from handeye_ros.formats.recordings.recording import MissingError
from handeye_ros.model.tree import TransformTree, nearest_names

#: A raw topic is preferred to its compressed twin unless it lost more of its images than this leaves.
_RAW_SHARE = 0.9


def encoding_of(images: Traffic) -> str:
    """The encoding or format of a topic's first image."""
    with suppress(HandEyeError):
        if is_zstd(getattr(images.example, 'format', '')):
            return unpack_zstd(images.example.data, pixels=False).encoding
    return str(getattr(images.example, 'encoding', getattr(images.example, 'format', '')))


def choose_images(inventory: Inventory, name: str, path: Path, others: Collection[str] = ()) -> Traffic:
    """The named image topic, or that of the only camera which is not among the `others`."""
    topics = inventory.of_type(*IMAGE_TYPES)
    usable = {name: images for name, images in topics.items() if not _holds_depth(images)}
    if name:
        images = _named(inventory, name, topics, 'Image or CompressedImage', path, IMAGE_TRANSPORTS)
        if _holds_depth(images):
            cause = f'{images.topic.name} holds depth images ({encoding_of(images)})'
            remedy = f'choose a colour, grey or infrared topic{(f" ({listing(usable)})" if usable else "")}'
            raise HandEyeError(Input.BAD_SETTING(cause, remedy))
        return images
    if not usable:
        what = f'images but depth images ({listing(topics)})' if topics else 'images'
        raise MissingError(path, what, "record the camera's colour or grey Image or CompressedImage topic")
    taken = {base_topic(_absolute(other)) for other in others}
    cameras = preferred(
        sorted(set(map(base_topic, usable))), lambda name: name not in taken, lambda name: 'depth' not in name
    )
    camera = only(cameras, f'{path} has several image topics', 'choose one with --image-topic')
    transports = [usable[name] for ending in DEPTH_TRANSPORTS if (name := f'{camera}{ending}') in usable]
    return next(each for each in transports if each.count >= _RAW_SHARE * max(other.count for other in transports))


def choose_camera_info(inventory: Inventory, name: str, images: Traffic | None, path: Path) -> Traffic | None:
    """The named CameraInfo topic, the one beside the images, or the only one in their frame; None if they have none."""
    topics = {name: info for name, info in inventory.of_type(INFO_TYPE).items() if info.example is not None}
    if name:
        return _named(inventory, name, topics, 'CameraInfo', path)
    if images is None:
        return None
    beside = info_beside(images.topic.name)
    if beside in topics:
        return topics[beside]
    frame = images.example.header.frame_id
    theirs = {
        info_beside(name)
        for name, other in inventory.of_type(*IMAGE_TYPES).items()
        if other.example is not None and (not frame or other.example.header.frame_id != frame)
    }
    topics = {name: info for name, info in topics.items() if name not in theirs}
    if not topics:
        return None
    fitting = [info for info in topics.values() if info.example.header.frame_id in (frame, '')]
    if len(fitting) == 1:
        return fitting[0]
    cause = f'{path} has no {beside} beside its images, but others'
    raise several(topics, cause, 'choose one with --camera-info-topic, or give --camera-info FILE')


def choose_depth(
    inventory: Inventory, name: str, images: Traffic, tree: TransformTree, path: Path
) -> tuple[str, Finding | None]:
    """The topic of depth that is aligned to the images, or ''; and the warning, if the only depth there is not."""
    topics = {
        name: each
        for name, each in inventory.of_type(*IMAGE_TYPES).items()
        if each.example is not None and _holds_depth(each)
    }
    frame = images.example.header.frame_id
    if name:
        candidates = [_named(inventory, name, topics, 'depth images', path, DEPTH_TRANSPORTS).topic.name]
    else:
        candidates = [name for name in depth_topics(images.topic.name) if name in topics]
        candidates += [name for name, each in topics.items() if frame and each.example.header.frame_id == frame]
    infos = {name: each.example for name, each in inventory.of_type(INFO_TYPE).items() if each.example is not None}

    def fault_of(name: str) -> Finding | None:
        own = topics[name].example.header.frame_id
        pair = [infos.get(info_beside(each)) for each in (name, images.topic.name)]
        if own != frame and all(each and is_calibrated(each) for each in pair):
            return misalignment(name, own, frame, tree) or other_view(name, *map(camera_info_from_message, pair))
        return misalignment(name, own, frame, tree)

    faults = {name: fault_of(name) for name in candidates}
    aligned = next((name for name, fault in faults.items() if not fault), '')
    return aligned, None if aligned else next(iter(faults.values()), None)


def choose_pose_topic(inventory: Inventory, name: str, path: Path) -> str:
    """The named topic of poses; else '' for TF if anything in it moves; else the only topic whose poses move."""
    topics = inventory.of_type(*POSE_TYPES)
    if name:
        return _named(inventory, name, topics, 'PoseStamped or Odometry', path).topic.name
    if any(edge.moved for edge in inventory.edges()):
        return ''
    moving = (name for name in topics if any(edge.moved for edge in inventory.edges(name)))
    found = only(moving, f'{path} has several topics of poses', 'choose one with --pose-topic')
    if found or any(not edge.static for edge in inventory.edges()):
        return found or ''
    if topics:
        return next(iter(topics))
    what = (
        'poses of the robot (only static TF)'
        if inventory.edges()
        else 'poses of the robot (TF, PoseStamped or Odometry)'
    )
    raise MissingError(path, what, 'record /tf and /tf_static, or give --poses FILE or --urdf FILE')


def _absolute(name: str) -> str:
    return f'/{name.strip("/")}'


def _holds_depth(images: Traffic) -> bool:
    return is_depth(encoding_of(images)) or (encoding_of(images) == 'mono16' and 'depth' in images.topic.name.lower())


def _named(
    inventory: Inventory,
    name: str,
    topics: dict[str, Traffic],
    kind: str,
    path: Path,
    transports: Sequence[str] = ('',),
) -> Traffic:
    name = _absolute(name)
    for ending in transports:
        if name + ending in topics:
            return topics[name + ending]
    other = inventory.traffic.get(name)
    cause = f'{name} is a {other.topic.type}' if other else f'{path} has no messages on {name}'
    choices = f'choose from {listing(nearest_names(name, topics, len(topics)))}' if topics else 'record one'
    raise HandEyeError(Input.NAME_UNKNOWN(f'{cause}, and a topic of {kind} is needed', choices))
