"""A bag as a recording: which topics and frames it uses, and its images as a stream."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.bag import topics
from handeye_ros.formats.bag.reader import Bag, deserialise, stamp_of
from handeye_ros.formats.bag.survey import POSE_TYPES, Survey, Traffic, is_calibrated
from handeye_ros.formats.common.images import decode_compressed, decode_raw
from handeye_ros.formats.intrinsics import (
    CameraInfo,
    camera_info_from_message,
    describe_lens,
    is_rectified,
    read_camera_info,
)
from handeye_ros.formats.poses.files import PoseTable, read_poses
from handeye_ros.formats.recordings.frames import Frames, Link, listing
from handeye_ros.formats.recordings.recording import (
    Recording,
    Shot,
    Transform,
    require_motion,
    require_overlap,
    robot_transforms,
)
from handeye_ros.model.records import Frame
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings


class BagRecording(Recording):
    """A bag of ROS 1 or 2. `given` names the settings that the user chose, which are not second-guessed."""

    kind = 'bag'

    def __init__(self, path: Path, files: list[Path], settings: Settings, given: Collection[str]) -> None:
        super().__init__(path, settings)
        self._given = given
        self._bag = Bag(path, files)
        try:
            self._survey = Survey(self._bag)
        except BaseException:
            self._bag.close()
            raise
        self._images: Traffic | None = None
        self._info_topic = ''
        self._info: CameraInfo | None = None
        self._links: list[Link] = []
        self._table: PoseTable | None = None
        self._unreadable = self._survey.unreadable
        if not self._survey.traffic:
            state = 'is cut short before its first message' if self._bag.warnings else 'holds no messages'
            self.problems.append(HandEyeError(f'{path} {state}: record it again.'))
            return
        for step in (
            (self._find_poses,) if settings.marker_frame else (self._find_images, self._find_info, self._find_poses)
        ):
            with self.noting_problems():
                step()

    def shots(self) -> Iterator[Shot]:
        info = self._info
        if self._images is None or info is None:
            return
        for topic, time, read in self._bag.entries({self._images.topic.name, self._info_topic}):
            data = read()
            message = deserialise(topic, data) if topic == self._survey.traffic[topic.name].topic else None
            if message is None:
                self._unreadable += 1
            elif topic.name != self._info_topic:
                stamp = stamp_of(message, time)
                yield Shot(stamp, partial(self._frame, message, stamp, info), len(message.data))
            elif is_calibrated(message):
                info = camera_info_from_message(message)

    def transforms(self) -> Iterator[Transform]:
        yield from self._survey.transforms(self._links)
        if self._table is not None and self._table.stamps is not None:
            yield from robot_transforms(self._table.stamps, self._table.poses, self.settings)

    def contents(self) -> dict[str, list[dict[str, Any]]]:
        def rate(count: int, seconds: float) -> float | None:
            return round((count - 1) / seconds, 1) if seconds > 1e-3 else None

        def content(traffic: Traffic) -> str:
            example = traffic.example
            size = f'{example.width}x{example.height}' if hasattr(example, 'width') else ''
            frame = f'in {example.header.frame_id}' if example is not None and example.header.frame_id else ''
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
                for name, traffic in sorted(self._survey.traffic.items())
            ],
            'frames': [
                {
                    'frame': link.child,
                    'parent': link.parent,
                    'motion': 'static' if link.static else 'moves' if link.moved else 'still',
                    'rate': None if link.static else rate(link.count, link.end - link.start),
                }
                for link in sorted(self._survey.links(), key=lambda link: (not link.moved, link.static))
            ],
        }

    def close(self) -> None:
        self.warnings += self._bag.warnings
        if self._unreadable:
            self.warnings.append(f'{self._unreadable} messages in {self.path} are damaged, and are left out.')
        self._survey.close()
        self._bag.close()

    @property
    def _camera_frame(self) -> str:
        seen = self._images.example.header.frame_id if self._images else ''
        return (self.settings.camera_frame or seen or (self._info and self._info.frame_id) or 'camera').lstrip('/')

    def _frame(self, message: Any, stamp: float, info: CameraInfo) -> Frame:
        image = _decode(message)
        lens = info.lens(
            image.shape[1], image.shape[0], is_rectified(self.settings.rectified, self.settings.image_topic)
        )
        return Frame(stamp, image, lens, self._camera_frame)

    def _find_images(self) -> None:
        images = topics.choose_images(self._survey, self.settings.image_topic, self.path)
        name = images.topic.name
        if images.example is None:
            raise HandEyeError(f'No message on {name} can be read as a {images.topic.type}: record the bag again.')
        self._images, self.count = images, images.count
        self.settings = replace(self.settings, image_topic=name)
        self.facts['images'] = f'{images.count} on {name}, in the frame {self._camera_frame}'
        if not (images.example.header.stamp.sec or images.example.header.stamp.nanosec):
            self.warnings.append(f'The images on {name} have a stamp of zero, so the times of recording are used.')
        _decode(images.example)

    def _find_info(self) -> None:
        settings, images = self.settings, self._images
        if settings.camera_info:
            self._info, source = read_camera_info(settings.camera_info), settings.camera_info
        elif traffic := topics.choose_camera_info(self._survey, settings.camera_info_topic, images, self.path):
            self._info_topic = source = traffic.topic.name
            self._info = camera_info_from_message(traffic.example)
        if images and self._info:
            rectified = is_rectified(settings.rectified, settings.image_topic)
            lens = self._frame(images.example, 0.0, self._info).lens
            self.facts['intrinsics'] = f'{source}: {describe_lens(lens, rectified)}'
            if rectified and self._info.projection is not None and self._info.projection[:, 3].any():
                self.warnings.append(
                    f'{source} is the second camera of a rectified stereo pair: the result is the pose of that camera, '
                    'whichever frame its images name.'
                )

    def _find_poses(self) -> None:
        if self.settings.poses:
            span = self._use_pose_file()
        else:
            topic = topics.choose_pose_topic(self._survey, self.settings.pose_topic, self.path)
            span = self._use_links(self._pose_topic_links(topic), topic) if topic else self._use_tf()
        if self._images:
            start = self._images.example_stamp
            require_overlap((start, start + self._images.duration), span)

    def _use_tf(self) -> tuple[float, float]:
        try:
            return self._use_links(self._survey.links(), '')
        except HandEyeError as error:
            if others := listing(self._survey.of_type(*POSE_TYPES)):
                raise HandEyeError(f'{str(error)[:-1]}, or take the poses from {others} with --pose-topic.') from None
            raise

    def _use_pose_file(self) -> tuple[float, float]:
        source, effector = self.settings.poses, self.settings.effector_frame.lstrip('/')
        table = read_poses(source, self.settings)
        if table.stamps is None:
            raise HandEyeError(f"{source} has no stamps to pair with a bag's images: add a column of times in seconds.")
        self._table, self.moving_frames = table, frozenset([self.settings.effector_frame])
        self._links = [link for link in self._survey.links() if link.static and link.child != effector]
        self.warnings += table.warnings
        self.facts['robot'] = f'{len(table.poses)} poses in {source}'
        require_motion(table.poses, source)
        return table.stamps.min(), table.stamps.max()

    def _pose_topic_links(self, topic: str) -> list[Link]:
        """The links of TF, with the topic's poses in place of the edge above the frame that they describe."""
        own = self._survey.links(topic)
        if len(own) != 1:
            raise HandEyeError(f'The poses on {topic} are in {len(own)} different frames: record them in one frame.')
        link = own[0]
        link.parent = link.parent or self.settings.base_frame.lstrip('/')
        link.child = link.child or self.settings.effector_frame.lstrip('/')
        found = {'base_frame': link.parent, 'effector_frame': link.child}
        changes: dict[str, Any] = {key: name for key, name in found.items() if key not in self._given}
        self.settings = replace(self.settings, **changes)
        if not self.settings.pose_topic:
            self.warnings.append(f'Nothing in TF moves, so the poses on {topic} are taken as those of {link.child}.')
        return [link, *(other for other in self._survey.links() if other.child != link.child)]

    def _use_links(self, links: list[Link], topic: str) -> tuple[float, float]:
        frames, settings = Frames(links), self.settings
        base, effector = frames.find_robot(settings, self._given, self._camera_frame)
        chain = frames.between(base, effector)
        if (base, effector) != (settings.base_frame.lstrip('/'), settings.effector_frame.lstrip('/')):
            self.warnings.append(
                f'The robot was found in TF as {effector} in {base}: '
                'give --effector-frame and --base-frame to choose otherwise.'
            )
        self.settings = replace(settings, base_frame=base, effector_frame=effector)
        self.facts['robot'] = f'{effector} in {base}, from {topic or "TF"}'
        joints = [link for link in chain if not link.static]
        if not any(link.moved for link in joints):
            raise HandEyeError(
                f'{effector} does not move in {base} during the recording: move the arm while you record, '
                'and check the two frames and that the joint states are published.'
            )
        if settings.mount == 'eye_in_hand' and (carriers := [link for link in frames.above(base) if link.moved]):
            self.warnings.append(
                f'The base {base} itself moves in {carriers[0].parent}: '
                f'if the robot drove during the recording, give --base-frame {carriers[0].parent}.'
            )
        if shared := next((link for link in joints if len(link.topics) > 1), None):
            self.warnings.append(
                f'{shared.child} is published on both {" and ".join(sorted(shared.topics))}: '
                "if these are different robots, record only one robot's TF."
            )
        named = (base, effector, self._camera_frame, settings.marker_frame)
        needed = {link.child for name in named for link in frames.above(name)}
        self._links = [link for link in links if link.static or link.child in needed]
        self.moving_frames = frozenset(link.child for link in joints)
        return min(link.start for link in joints), max(link.end for link in joints)


def _decode(message: Any) -> Array:
    if hasattr(message, 'format'):
        return decode_compressed(message.data, message.format)
    return decode_raw(message.data, message.height, message.width, message.step, message.encoding, message.is_bigendian)
