"""A simulated recording: images, CameraInfo and TF as a real robot gives them, and the truth apart from them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.records import Frame
from handeye_ros.model.result import Edge, Result
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import camera
from handeye_ros.simulation.chance import step_of_size, stream
from handeye_ros.simulation.motion import STILL_PERIOD, Motion
from handeye_ros.simulation.optics import Optics
from handeye_ros.simulation.renderer import Renderer
from handeye_ros.simulation.robot import Robot
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scene import Body, Scene, base_from_mover, build
from handeye_ros.simulation.shutter import Shutter

BASE_FRAME = 'base_link'
EFFECTOR_FRAME = 'tool0'
IMAGE_TOPIC = '/camera/color/image_raw'
CAMERA_INFO_TOPIC = '/camera/color/camera_info'
#: The robot's clock at the first image, in seconds.
START = 1_700_000_000.0
#: Seconds for which the robot reports before the first image and after the last.
TF_MARGIN = 1.0
_NOMINAL_ERROR = (0.005, np.radians(1.0))
_DELIVERY = 0.01  # seconds from the camera's driver to a recorder
_BLOCK = 32  # images whose poses are worked out at once
#: A function's mean over an exposure is the mean of its values this share of the exposure before and after the middle.
_GAUSS = 12**-0.5
_BLANK_GREY = 120


class Transform(NamedTuple):
    """One TF message, in the order in which TransformTree.add takes it."""

    parent: str
    child: str
    stamp: float
    translation: tuple[float, ...]  # x y z
    quaternion: tuple[float, ...]  # x y z w


class Simulator:
    """One scenario's recording. Images are rendered on demand, in any order, and always come out the same."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.motion = Motion(scenario)
        self.parent_frame = EFFECTOR_FRAME if scenario.eye_in_hand else BASE_FRAME
        #: parent_from_camera (4, 4), before any slip and after it.
        self.truth = self.motion.parent_from_camera
        slip = step_of_size(stream('slip', scenario.seed, scenario.take), scenario.slip_m, scenario.slip_rad)
        self.slipped = rigid.perturb(self.truth, slip)
        self.true_lens = camera.true_lens(scenario)
        #: The lens as CameraInfo states it.
        self.lens = camera.stated_lens(scenario, self.true_lens)
        self.optics, self.shutter = Optics(self.true_lens), Shutter(scenario.readout, scenario.height)

        duration = scenario.duration + (0 if scenario.onward is None else STILL_PERIOD * len(scenario.onward))
        count = scenario.still_count or max(round(duration * scenario.rate), 1)
        #: The middle of each image's exposure (n,), in seconds from the first.
        self.times = np.arange(count) * (STILL_PERIOD if scenario.still_count else 1 / scenario.rate)
        late = scenario.latency + stream('stamps', scenario.seed, scenario.take).normal(0, scenario.stamp_jitter, count)
        #: The stamp (n,) that each carries, and when it reaches a recorder on the robot's clock.
        self.stamps = START + self.times + late + scenario.clock_offset
        self.receipts = np.maximum.accumulate(START + self.times + np.maximum(late, 0.0) + _DELIVERY)
        self._robot = Robot(scenario, self.motion.at(self.times))
        actual = self._robot.actual(self.motion.at(self.times))
        self._slipped = np.arange(count) >= scenario.slip_at * count
        #: The true pose (n, 4, 4) at each image of the camera, and of the object that a fixed camera watches.
        self.base_from_camera = self._base_from_camera(actual, self._slipped)
        self.base_from_held = actual @ self.motion.effector_from_tool
        self._block: tuple[int, list[tuple[Body, Array]]] = -1, []
        self._background: tuple[Array, Array] = np.zeros(0), np.zeros(0)  # a camera at rest sees the same one again

    @cached_property
    def scene(self) -> Scene:
        """What there is to see."""
        return build(self.scenario)

    @cached_property
    def reports(self) -> tuple[Array, Array]:
        """The stamps (m,) of the robot's reports, and the base_from_effector (m, 4, 4) in them."""
        rate = self.scenario.tf_rate
        times = np.arange(-TF_MARGIN * rate, (self.times[-1] + TF_MARGIN) * rate + 1) / rate
        return START + times, self._robot.reported(self.motion.at(times))

    @cached_property
    def nominal(self) -> Array:
        """The parent_from_camera (4, 4) that TF holds if the scenario has a nominal mount."""
        return rigid.perturb(self.truth, step_of_size(stream('nominal', self.scenario.seed), *_NOMINAL_ERROR))

    def answer(self) -> Result:
        """The truth, in the form of a result."""
        edge = Edge(self.parent_frame, camera.ROOT_FRAME, self.truth @ rigid.invert(camera.ROOT_FROM_OPTICAL))
        scenario = self.scenario
        frames = scenario.mount, self.parent_frame, camera.OPTICAL_FRAME
        message = 'This is the true mount of a simulated camera.'
        return Result(
            'full',
            message,
            *frames,
            self.truth,
            tf=edge,
            time_offset=scenario.latency + scenario.clock_offset,
            readout_time=scenario.readout,
            stamp_jitter=scenario.stamp_jitter,
            intrinsics=None if self.lens == self.true_lens else self.true_lens,
        )

    def static_transforms(self) -> list[Transform]:
        """What is on /tf_static."""
        edges = [
            (camera.ROOT_FRAME, camera.COLOR_FRAME, camera.ROOT_FROM_COLOR),
            (camera.COLOR_FRAME, camera.OPTICAL_FRAME, camera.COLOR_FROM_OPTICAL),
        ]
        if self.scenario.nominal_mount:
            edges.append((self.parent_frame, camera.ROOT_FRAME, self.nominal @ rigid.invert(camera.ROOT_FROM_OPTICAL)))
        return [
            Transform(
                parent, child, START - TF_MARGIN, tuple(pose[:3, 3].tolist()), tuple(rigid.quaternion(pose).tolist())
            )
            for parent, child, pose in edges
        ]

    def transforms(self) -> Iterator[Transform]:
        """What is on /tf, in order of time."""
        stamps, poses = self.reports
        for stamp, translation, xyzw in zip(stamps.tolist(), poses[:, :3, 3], rigid.quaternion(poses), strict=True):
            yield Transform(BASE_FRAME, EFFECTOR_FRAME, stamp, tuple(translation.tolist()), tuple(xyzw.tolist()))

    def frames(self) -> Iterator[Frame]:
        """Every image, in order."""
        return map(self.frame, range(len(self.stamps)))

    def frame(self, index: int) -> Frame:
        """One image as the tracker gets it, through JPEG if the scenario says so."""
        if self.scenario.jpeg:
            image = cv2.imdecode(np.frombuffer(self.jpeg(index), np.uint8), cv2.IMREAD_GRAYSCALE)
        else:
            image = self._exposed(index)
        return Frame(float(self.stamps[index]), image, self.lens, camera.OPTICAL_FRAME)

    def jpeg(self, index: int) -> bytes:
        """One image as a CompressedImage carries it."""
        quality = [cv2.IMWRITE_JPEG_QUALITY, self.scenario.jpeg or 90]
        return cv2.imencode('.jpg', self._exposed(index), quality)[1].tobytes()

    def bodies(self, index: int) -> list[tuple[Body, Array]]:
        """The bodies from back to front, the table first, each with its camera_from_body (4, 4) at one image."""
        return [(body, poses[0]) for body, poses in self.bodies_at(self.times[[index]], self._slipped[[index]])]

    def bodies_at(self, times: Array, slipped: Array) -> list[tuple[Body, Array]]:
        """The same (n, 4, 4) at any times (n,), before or after (n,) the slip."""
        actual = self._robot.actual(self.motion.at(times))
        camera_from_base = rigid.invert(self._base_from_camera(actual, slipped))
        bodies = [(self.scene.table, camera_from_base), (self.scene.clutter, camera_from_base)]
        if self.scene.mover.faces:
            bodies.append((self.scene.mover, camera_from_base @ base_from_mover(times)))
        return [
            *bodies,
            (self.scene.held, camera_from_base @ actual @ self.motion.effector_from_tool),
            (self.scene.fingers, np.tile(np.eye(4), (len(times), 1, 1))),
        ]

    def bodies_during(self, index: int) -> list[tuple[Body, Array]]:
        """The same (e, k, 4, 4) at the shutter's moments of one image: early and late in the exposure, if it lasts."""
        block, row = divmod(index, _BLOCK)
        known, bodies = self._block
        if known != block:
            images = slice(block * _BLOCK, (block + 1) * _BLOCK)
            during = np.unique(np.array([-_GAUSS, _GAUSS]) * self.scenario.exposure)
            times = self.times[images, None, None] + during[:, None] + self.shutter.moments
            found = self.bodies_at(times.ravel(), np.repeat(self._slipped[images], times[0].size))
            bodies = [(body, poses.reshape(*times.shape, 4, 4)) for body, poses in found]
            self._block = block, bodies
        return [(body, poses[row]) for body, poses in bodies]

    def _base_from_camera(self, base_from_effector: Array, slipped: Array) -> Array:
        mounts = np.where(slipped[:, None, None], self.slipped, self.truth)
        return base_from_effector @ mounts if self.scenario.eye_in_hand else mounts

    @cached_property
    def _renderer(self) -> Renderer:
        return Renderer(self.optics, self.shutter)

    @cached_property
    def _sensor(self) -> camera.Sensor:
        return camera.Sensor(self.scenario)

    def _exposed(self, index: int) -> Array:
        if self.scenario.blank:
            image = np.full((self.lens.height, self.lens.width), _BLANK_GREY, np.uint8)
        else:
            image = self._rendered(index)
        return self._sensor.expose(image, self.times[index], index)

    def _rendered(self, index: int) -> Array:
        """The scene at its mean pose and smeared; over it, what moves by itself, early and late in the exposure."""
        renderer, ((table, poses), (clutter, _), *moving) = self._renderer, self.bodies_during(index)
        known, image = self._background
        if not np.array_equal(known, poses):
            mean = poses.mean(axis=0)
            image = renderer.backdrop(table, mean)
            renderer.paint(image, clutter, mean)
            early, late = poses[[0, -1], len(mean) // 2]
            if not np.array_equal(early, late):
                half = (late - early) / (4 * _GAUSS)
                image = renderer.smear(image, table, (early + late) / 2 - half, (early + late) / 2 + half)
            self._background = poses, image
        samples = [image.copy() for _ in poses]
        for body, during in moving:
            for sample, camera_from_body in zip(samples, during, strict=True):
                renderer.paint(sample, body, camera_from_body)
        return cv2.addWeighted(samples[0], 0.5, samples[-1], 0.5, 0)
