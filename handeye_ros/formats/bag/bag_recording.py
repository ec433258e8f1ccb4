"""A bag as a recording: which topics and frames it uses, and its images as a stream."""

from __future__ import annotations

import statistics
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from handeye_ros.collection.cameras import cameras_of
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.bag import topics
from handeye_ros.formats.bag.bag_arm import BagArm
from handeye_ros.formats.bag.inventory import JOINTS_TYPE, POSE_TYPES, Inventory, Traffic, is_calibrated
from handeye_ros.formats.bag.reader import Bag, deserialise, stamp_of
from handeye_ros.formats.camera import describe_camera, make_frame
from handeye_ros.formats.common.candidates import listing
from handeye_ros.formats.common.depth import decode_message
from handeye_ros.formats.common.images import decode_compressed, decode_raw
from handeye_ros.formats.common.topic_names import is_rectified
from handeye_ros.formats.intrinsics import CameraInfo, camera_info_from_message, read_camera_info
from handeye_ros.formats.poses.files import read_poses
from handeye_ros.formats.poses.tables import PoseTable
from handeye_ros.formats.recordings.frames import EdgeSummary, Frames
from handeye_ros.formats.recordings.kinematics import published
from handeye_ros.formats.recordings.recording import (
    DepthShot,
    JointState,
    Recording,
    Shot,
    Transform,
    describe_clocks,
    require_motion,
    robot_transforms,
)
from handeye_ros.formats.robot.urdf import find_ends
from handeye_ros.model.arm import Arm
from handeye_ros.model.records import Frame
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import TransformTree
from handeye_ros.settings import Settings

#: Stands for a topic, for the transforms that are worked out from the joints.
_KINEMATICS = 'the joints and the URDF'


class BagRecording(Recording):
    """A bag of ROS 1 or 2. `given` names the settings that the user chose, which are not second-guessed."""

    kind = 'bag'

    def __init__(
        self,
        path: Path,
        files: list[Path],
        settings: Settings,
        given: Collection[str],
        first: BagRecording | None = None,
    ) -> None:
        """`first` is another camera's recording of the same bag, which has already been through it."""
        super().__init__(path, settings)
        self._given, self._owns_bag = given, first is None
        self._bag: Bag = first._bag if first else Bag(path, files)
        try:
            self._inventory: Inventory = first._inventory if first else Inventory(self._bag)
        except BaseException:
            self._bag.close()
            raise
        self._images: Traffic | None = None
        self._info_topic = self._depth_topic = ''
        self._info: CameraInfo | None = None
        self._edges: list[EdgeSummary] = []
        self._table: PoseTable | None = None
        self._arm: BagArm | None = None
        self._leads: deque[float] = deque(maxlen=1000)  # the images' stamps less their receipt
        self._robot_lead = 0.0
        self._unreadable = self._inventory.unreadable
        if not self._inventory.traffic:
            state = 'is cut short before its first message' if self._bag.warnings else 'holds no messages'
            self.problems.append(HandEyeError(Input.FILE_DAMAGED(f'{path} {state}', 'record it again')))
            return
        camera = () if settings.marker_frame else (self._find_images, self._find_info, self._find_depth)
        for step in (*camera, self._find_poses):
            with self.noting_problems():
                step()

    def shots(self) -> Iterator[Shot]:
        info = self._info
        if self._images is None:
            return
        for topic, time, message in self._messages(self._images.topic.name, self._info_topic):
            if topic != self._info_topic:
                stamp = stamp_of(message, time)
                self._leads.append(stamp - 1e-9 * time)
                yield Shot(stamp, partial(self._frame, message, stamp, info), len(message.data))
            elif is_calibrated(message):
                info = camera_info_from_message(message)

    def depth_shots(self) -> Iterator[DepthShot]:
        for _, time, message in self._messages(self._depth_topic) if self._depth_topic else ():
            yield DepthShot(stamp_of(message, time), partial(decode_message, message), len(message.data))

    def joint_states(self) -> Iterator[JointState]:
        return self._arm.states() if self._arm else iter(())

    def receipt_shift(self) -> float | None:
        leads = list(self._leads)  # another thread is reading ahead
        return statistics.median(leads) - self._robot_lead if leads else None

    def has_camera(self, name: str) -> bool:
        return f'/{name.strip("/")}' in self._inventory.traffic

    def other_camera(self, settings: Settings) -> Recording:
        return BagRecording(self.path, [], settings, {*self._given, 'base_frame', 'effector_frame'}, self)

    def transforms(self) -> Iterator[Transform]:
        yield from self._inventory.transforms(self._edges)
        if self._table is not None and self._table.stamps is not None:
            yield from robot_transforms(self._table.stamps, self._table.poses, self.settings)

    def contents(self) -> dict[str, list[dict[str, Any]]]:
        def rate(count: int, seconds: float) -> float | None:
            return round((count - 1) / seconds, 1) if seconds > 1e-3 else None

        def content(traffic: Traffic) -> str:
            example = traffic.example
            size = f'{example.width}x{example.height}' if hasattr(example, 'width') else ''
            frame = f'in {example.header.frame_id}' if hasattr(example, 'header') and example.header.frame_id else ''
            return ' '.join(filter(None, [size, topics.encoding_of(traffic), frame]))

        return {
            'topics': [
                {
                    'topic': name,
                    'type': traffic.topic.type,
                    'messages': traffic.count,
                    'rate': rate(traffic.count, traffic.duration),
                    'seconds': round(traffic.duration, 1),
                    'content': content(traffic),
                }
                for name, traffic in sorted(self._inventory.traffic.items())
            ],
            'frames': [
                {
                    'frame': edge.child,
                    'parent': edge.parent,
                    'motion': 'static' if edge.static else 'moves' if edge.moved else 'still',
                    'rate': None if edge.static else rate(edge.count, edge.end - edge.start),
                }
                for edge in sorted(self._inventory.edges(), key=lambda edge: (not edge.moved, edge.static))
            ],
        }

    def close(self) -> None:
        self.warnings += self._bag.warnings
        if self._unreadable:
            self.warnings.append(
                Input.PART_LEFT_OUT(f'{self._unreadable} messages in {self.path} are damaged, and are left out')
            )
        if self._owns_bag:
            self._inventory.close()
            self._bag.close()

    @property
    def _image_frame(self) -> str:
        seen = self._images.example.header.frame_id if self._images else ''
        unnamed = 'camera' if self._owns_bag else self.settings.image_topic
        return (seen or self.settings.camera_frame or (self._info and self._info.frame_id) or unnamed).lstrip('/')

    @property
    def _camera_frame(self) -> str:
        return self.settings.camera_frame.lstrip('/') or self._image_frame

    def _messages(self, *names: str) -> Iterator[tuple[str, int, Any]]:
        """The topic, the nanoseconds of receipt and the content of each message on these topics that can be read."""
        for topic, time, read in self._bag.entries(set(names)):
            message = deserialise(topic, read()) if topic == self._inventory.traffic[topic.name].topic else None
            if message is None:
                self._unreadable += 1
            else:
                yield topic.name, time, message

    def _frame(self, message: Any, stamp: float, info: CameraInfo | None) -> Frame:
        settings = self.settings
        return make_frame(stamp, _decode(message), info, settings.rectified, settings.image_topic, self._image_frame)

    def _find_images(self) -> None:
        others = [camera.source for camera in cameras_of(self.settings)[1:]] if self._owns_bag else []
        images = topics.choose_images(self._inventory, self.settings.image_topic, self.path, others)
        name = images.topic.name
        if images.example is None:
            raise HandEyeError(
                Input.FILE_DAMAGED(f'No message on {name} can be read as a {images.topic.type}', 'record the bag again')
            )
        self._images, self.count = images, images.count
        self.settings = replace(self.settings, image_topic=name)
        self.facts['images'] = f'{images.count} on {name}, in the frame {self._camera_frame}'
        if not (images.example.header.stamp.sec or images.example.header.stamp.nanosec):
            self.warnings.append(
                Input.PAIRING_ASSUMED(f'The images on {name} have a stamp of zero, so the times of recording are used')
            )
        _decode(images.example)

    def _find_info(self) -> None:
        settings, images, source = self.settings, self._images, ''
        if settings.camera_info:
            self._info, source = read_camera_info(settings.camera_info), settings.camera_info
        elif traffic := topics.choose_camera_info(self._inventory, settings.camera_info_topic, images, self.path):
            self._info_topic = source = traffic.topic.name
            self._info = camera_info_from_message(traffic.example)
        if images:
            frame = self._frame(images.example, 0.0, self._info)
            self.facts['intrinsics'] = describe_camera(
                frame, source, is_rectified(settings.rectified, settings.image_topic)
            )
            if frame.baseline and not settings.other_camera:
                cause = f'{source} is the second camera of a rectified stereo pair'
                remedy = 'the result is the pose of that camera, whichever frame its images name'
                self.warnings.append(Input.FRAMES_IN_DOUBT(cause, remedy))

    def _find_depth(self) -> None:
        if self._images is None or self.settings.depth.lower() == 'none':
            return
        tree = TransformTree()
        for edge in self._inventory.edges():
            tree.add(edge.parent, edge.child, 0.0, edge.latest[:3], edge.latest[3:], static=True)
        self._depth_topic, fault = topics.choose_depth(
            self._inventory, self.settings.depth, self._images, tree, self.path
        )
        if self._depth_topic:
            self.facts['depth'] = f'{self._inventory.traffic[self._depth_topic].count} images on {self._depth_topic}'
        elif fault:
            self.warnings.append(fault)

    def _find_poses(self) -> None:
        settings = self.settings
        arm = BagArm(self._inventory, settings, self._given, self.path)
        self.robot_description = arm.description
        self.warnings += arm.warnings
        if settings.poses:
            span = self._use_pose_file()
        elif arm.model and arm.names and not settings.pose_topic and (arm.from_file or not self._tf_moves(arm.model)):
            span = self._use_joints(arm, arm.model)
        else:
            topic = topics.choose_pose_topic(self._inventory, settings.pose_topic, self.path)
            span = self._use_edges(self._pose_topic_edges(topic), topic) if topic else self._use_tf()
        if self._images:
            start = self._images.example_stamp
            self.facts |= describe_clocks((start, start + self._images.duration), span)
        try:
            if count := arm.require_chain(self.settings.base_frame, self.settings.effector_frame, self.path):
                self._arm, self.facts['arm'] = arm, f'{count} joints, as {arm.source} describes them'
        except HandEyeError as error:
            if settings.urdf or settings.joints:
                raise
            self.facts['arm'] = f'taken as TF gives it. {error}'

    def _tf_moves(self, arm: Arm) -> bool:
        """Whether TF moves the arm's links, or the effector by whatever name."""
        names = {*arm.links, self.settings.effector_frame.lstrip('/')} - {arm.root}
        moved = (edge for edge in self._inventory.edges() if edge.moved)
        return any(
            {edge.child, edge.child.removeprefix(arm.prefix_of(edge.parent, edge.child))} & names for edge in moved
        )

    def _use_joints(self, arm: BagArm, model: Arm) -> tuple[float, float]:
        """Work the arm's TF out from its joints. The bag's own TF still gives all that the URDF lacks."""
        base, effector = find_ends(model, self.settings, self._given, arm.names)
        if effector in model.links and base in model.links:
            arm.require_chain(base, effector, self.path)
        if not self._inventory.edges(_KINEMATICS):
            self._inventory.add_transforms(_KINEMATICS, published(model, arm.states()))
        recorded = {edge.child: edge for edge in self._inventory.edges()}
        own = [edge for edge in self._inventory.edges(_KINEMATICS) if not (edge.static and edge.child in recorded)]
        self.settings = replace(self.settings, base_frame=base, effector_frame=effector)
        span = self._use_edges(list({**recorded, **{edge.child: edge for edge in own}}.values()), _KINEMATICS)
        self._note_receipt(self._inventory.of_type(JOINTS_TYPE))
        return span

    def _note_receipt(self, names: Iterable[str]) -> None:
        """Learn how the robot's stamps on these topics lie against the recorder's clock."""
        traffic = self._inventory.traffic
        if leads := [lead for name in names if name in traffic for lead in traffic[name].leads]:
            self._robot_lead = statistics.median(leads)

    def _use_tf(self) -> tuple[float, float]:
        try:
            return self._use_edges(self._inventory.edges(), '')
        except HandEyeError as error:
            if others := listing(self._inventory.of_type(*POSE_TYPES)):
                remedy = f'{error.finding.remedy}, or take the poses from {others} with --pose-topic'
                raise HandEyeError(replace(error.finding, remedy=remedy)) from None
            raise

    def _use_pose_file(self) -> tuple[float, float]:
        source, effector = self.settings.poses, self.settings.effector_frame.lstrip('/')
        table = read_poses(source, self.settings)
        if table.stamps is None:
            cause = f"{source} has no stamps to pair with a bag's images"
            raise HandEyeError(Input.INPUT_INCOMPLETE(cause, 'add a column of times in seconds'))
        self._table, self.moving_frames = table, frozenset([self.settings.effector_frame])
        self._edges = [edge for edge in self._inventory.edges() if edge.static and edge.child != effector]
        self.warnings += table.warnings
        self.facts['robot'] = f'{len(table.poses)} poses in {source}'
        require_motion(table.poses, source)
        return table.stamps.min(), table.stamps.max()

    def _pose_topic_edges(self, topic: str) -> list[EdgeSummary]:
        """The edges of TF, with the topic's poses in place of the edge above the frame that they describe."""
        own = self._inventory.edges(topic)
        if len(own) != 1:
            raise HandEyeError(
                Input.BAD_VALUE(f'The poses on {topic} are in {len(own)} different frames', 'record them in one frame')
            )
        edge = own[0]
        edge.parent = edge.parent or self.settings.base_frame.lstrip('/')
        edge.child = edge.child or self.settings.effector_frame.lstrip('/')
        found = {'base_frame': edge.parent, 'effector_frame': edge.child}
        changes: dict[str, Any] = {key: name for key, name in found.items() if key not in self._given}
        self.settings = replace(self.settings, **changes)
        if not self.settings.pose_topic:
            self.warnings.append(
                Input.CANDIDATE_CHOSEN(
                    f'Nothing in TF moves, so the poses on {topic} are taken as those of {edge.child}'
                )
            )
        return [edge, *(other for other in self._inventory.edges() if other.child != edge.child)]

    def _use_edges(self, edges: list[EdgeSummary], topic: str) -> tuple[float, float]:
        frames, settings = Frames(edges), self.settings
        base, effector = frames.find_robot(settings, self._given, self._camera_frame)
        chain = frames.between(base, effector)
        if (base, effector) != (settings.base_frame.lstrip('/'), settings.effector_frame.lstrip('/')):
            remedy = 'give --effector-frame and --base-frame to choose otherwise'
            self.warnings.append(Input.CANDIDATE_CHOSEN(f'The robot was found in TF as {effector} in {base}', remedy))
        self.settings = replace(settings, base_frame=base, effector_frame=effector)
        self.facts['robot'] = f'{effector} in {base}, from {topic or "TF"}'
        joints = [edge for edge in chain if not edge.static]
        if not any(edge.moved for edge in joints):
            cause = f'{effector} does not move in {base} during the recording'
            remedy = 'move the arm while you record, and check the two frames and that the joint states are published'
            raise HandEyeError(Input.RECORDING_STILL(cause, remedy))
        if settings.mount == 'eye_in_hand' and (carriers := [edge for edge in frames.above(base) if edge.moved]):
            remedy = f'if the robot drove during the recording, give --base-frame {carriers[0].parent}'
            self.warnings.append(Input.FRAMES_IN_DOUBT(f'The base {base} itself moves in {carriers[0].parent}', remedy))
        if shared := next((edge for edge in joints if len(edge.topics) > 1), None):
            cause = f'{shared.child} is published on both {" and ".join(sorted(shared.topics))}'
            remedy = "if these are different robots, record only one robot's TF"
            self.warnings.append(Input.FRAMES_IN_DOUBT(cause, remedy))
        named = (base, effector, self._camera_frame, settings.marker_frame)
        needed = {edge.child for name in named for edge in frames.above(name)}
        self._edges = [edge for edge in edges if edge.static or edge.child in needed]
        self.moving_frames = frozenset(edge.child for edge in joints)
        self._note_receipt({name for edge in joints for name in edge.topics})
        return min(edge.start for edge in joints), max(edge.end for edge in joints)


def _decode(message: Any) -> Array:
    if hasattr(message, 'format'):
        return decode_compressed(message.data, message.format)
    return decode_raw(message.data, message.height, message.width, message.step, message.encoding, message.is_bigendian)
