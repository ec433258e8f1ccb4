"""A simulated recording: images, CameraInfo and TF as a real robot gives them, and the truth apart from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.records import Frame
from handeye_ros.model.result import Edge, Estimated, OriginCorrection, Result
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import camera, faults
from handeye_ros.simulation.chance import step_of_size, stream
from handeye_ros.simulation.devices import Device, devices
from handeye_ros.simulation.imaging import GAUSS, Imager, Sight
from handeye_ros.simulation.optics import Optics
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scene import Body, Scene
from handeye_ros.simulation.shutter import Shutter
from handeye_ros.simulation.stage import Stage
from handeye_ros.simulation.world import START, TF_MARGIN, World, image_times

IMAGE_TOPIC = f'{camera.NAMESPACE}/image_raw'
CAMERA_INFO_TOPIC = f'{camera.NAMESPACE}/camera_info'
_NOMINAL_ERROR = (0.005, np.radians(1.0))
_DELIVERY = 0.01  # seconds from the camera's driver to a recorder
_BLOCK = 32  # images whose poses are worked out at once
_BLANK_GREY = 120


class Transform(NamedTuple):
    """One TF message, in the order in which TransformTree.add takes it."""

    parent: str
    child: str
    stamp: float
    translation: tuple[float, ...]  # x y z
    quaternion: tuple[float, ...]  # x y z w


class Simulator:
    """One scenario's recording through its first camera; `cameras` has the same for each.

    Images are rendered on demand, in any order, and always come out the same.
    """

    def __init__(self, scenario: Scenario, part_of: tuple[Simulator, Device] | None = None) -> None:
        self._first = part_of[0] if part_of else None
        self.world: World = part_of[0].world if part_of else World(scenario)
        world = self.world
        self.device = device = part_of[1] if part_of else devices(world)[0]
        self.scenario, self.motion, shared = scenario, world.motion, world.scenario
        self.parent_frame = world.effector_frame if scenario.eye_in_hand else world.base_frame
        self.image_topic = device.image_topic + '/compressed' * bool(scenario.jpeg)
        paired = device.first_from_camera is not None
        #: parent_from_camera (4, 4), before any slip and after it. Only the first camera slips, with its stereo pair.
        self.truth = self.slipped = device.parent_from_camera
        if paired or not part_of:
            slip = step_of_size(stream('slip', shared.seed, shared.take), shared.slip_m, shared.slip_rad)
            edge = np.eye(4) if device.first_from_camera is None else device.first_from_camera
            self.slipped = rigid.perturb(self.truth @ rigid.invert(edge), slip) @ edge
        self.true_lens = device.lens
        #: The lens as CameraInfo states it.
        self.lens = camera.stated_lens(scenario, self.true_lens)
        self.optics, self.shutter = (
            Optics(self.true_lens),
            Shutter(scenario.readout, scenario.width if scenario.turned else scenario.height),
        )

        regular, seeds = image_times(scenario, device.delay), (shared.seed if paired else scenario.seed, scenario.take)
        #: When each image was taken (n,). The stamps count on evenly, whatever was dropped or repeated.
        self.times = faults.delivered(scenario, regular, stream('delivery', *seeds))
        self.stamps, self.receipts = self.stamped(regular[: len(self.times)], stream('stamps', *seeds))
        before = int(np.ceil(scenario.slip_at * len(self.times)))
        #: Seconds from the first image to the slip, which comes between two images and never during one.
        self.slip_time = np.concatenate([[-np.inf], (self.times[1:] + self.times[:-1]) / 2, [np.inf]])[before]
        #: The true pose (n, 4, 4) at each image of the camera, and of the object that a fixed camera watches.
        self.base_from_camera = self._base_from_camera(self.times)
        self.base_from_held = world.base_from_effector(self.times) @ self.motion.effector_from_tool
        self._block: tuple[int, list[Sight]] = -1, []

    @cached_property
    def cameras(self) -> list[Simulator]:
        """Every camera of the scenario, this one first."""
        return [self, *(Simulator(device.scenario, (self, device)) for device in devices(self.world)[1:])]

    @cached_property
    def stage(self) -> Stage:
        """What there is to see."""
        return self._first.stage if self._first else Stage(self.world)

    @property
    def scene(self) -> Scene:
        """The table, and what stands on it or is held over it."""
        return self.stage.scene

    @property
    def reports(self) -> tuple[Array, Array]:
        """The stamps (m,) of the robot's reports, and the base_from_effector (m, 4, 4) in them."""
        return self.world.reports

    @cached_property
    def nominal(self) -> Array:
        """The parent_from_camera (4, 4) that TF holds if the scenario has a nominal mount."""
        return rigid.perturb(self.truth, step_of_size(stream('nominal', self.scenario.seed), *_NOMINAL_ERROR))

    def stamped(self, times: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """The stamps (n,) of images taken at the times (n,), and when they reach a recorder on the robot's clock."""
        late = self.scenario.latency + random.normal(0, self.scenario.stamp_jitter, len(times))
        receipts = np.maximum.accumulate(START + times + np.maximum(late, 0.0) + _DELIVERY)
        return START + times + late + self.scenario.clock_offset, receipts

    def answer(self) -> Result:
        """The truth, in the form of a result."""
        first, *others = (each._own_answer() for each in self.cameras)
        scenario, arm = self.scenario, self.world.arm
        if scenario.depth != 'none':
            first = replace(first, depth_scale=Estimated(scenario.depth_scale, 0.0))
        if arm and arm.offsets.any():
            offsets = zip(arm.chain.inputs, arm.offsets.tolist(), strict=True)
            first = replace(first, joint_offsets={name: Estimated(value, 0.0) for name, value in offsets})
        if arm and scenario.joint_gain:
            gains = zip(arm.chain.inputs, arm.gains.tolist(), strict=True)
            first = first.with_value('joint_gains', {name: Estimated(gain, 0.0) for name, gain in gains})
        if arm and arm.corrections.any():
            rows = zip(arm.chain.joints, arm.corrections.tolist(), strict=True)
            corrections = {joint.name: OriginCorrection(tuple(row), (0.0,) * 6) for joint, row in rows}
            first = replace(first, link_corrections=corrections)
        return replace(first, cameras=(first, *others)) if others else first

    def static_transforms(self) -> list[Transform]:
        """What is on /tf_static."""
        edges = [edge for each in self.cameras for edge in each.device.static_edges]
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
        (stamps, poses), frames = self.reports, (self.world.base_frame, self.world.effector_frame)
        for stamp, translation, xyzw in zip(stamps.tolist(), poses[:, :3, 3], rigid.quaternion(poses), strict=True):
            yield Transform(*frames, stamp, tuple(translation.tolist()), tuple(xyzw.tolist()))

    def frames(self) -> Iterator[Frame]:
        """Every image, in order."""
        return map(self.frame, range(len(self.stamps)))

    def frame(self, index: int) -> Frame:
        """One image as the tracker gets it, through JPEG if the scenario says so."""
        if self.scenario.jpeg:
            image = cv2.imdecode(np.frombuffer(self.jpeg(index), np.uint8), cv2.IMREAD_GRAYSCALE)
        else:
            image = self._exposed(index)
        stamp, device = float(self.stamps[index]), self.device
        return Frame(stamp, image, self.lens, device.optical_frame, baseline=device.baseline * self.lens.calibrated)

    def jpeg(self, index: int) -> bytes:
        """One image as a CompressedImage carries it."""
        quality = [cv2.IMWRITE_JPEG_QUALITY, self.scenario.jpeg or 90]
        return cv2.imencode('.jpg', self._exposed(index), quality)[1].tobytes()

    def bodies(self, index: int) -> list[tuple[Body, Array]]:
        """The bodies from back to front, the table first, each with its camera_from_body (4, 4) at one image."""
        return [(body, poses[0, 0]) for body, poses in self.sight_at(self.times[index]).bodies]

    def sight_at(self, time: float) -> Sight:
        """What the camera has before it at one instant."""
        return self._sights(np.full((1, 1, 1), time))[0]

    def sight(self, index: int) -> Sight:
        """The same during one image."""
        block, row = divmod(index, _BLOCK)
        known, sights = self._block
        if known != block:
            images = slice(block * _BLOCK, (block + 1) * _BLOCK)
            during = np.unique(np.array([-GAUSS, GAUSS]) * self.scenario.exposure)
            sights = self._sights(self.times[images, None, None] + during[:, None] + self.shutter.moments)
            self._block = block, sights
        return sights[row]

    def zoom(self, index: int) -> float:
        """The focal length at one image, over that of `true_lens`."""
        return faults.zoom(self.scenario, self.times[index])

    def _sights(self, times: Array) -> list[Sight]:
        """For times (n, e, k)."""
        flat, fixed = times.ravel(), not self.scenario.eye_in_hand
        bodies = self.stage.bodies(flat, self._base_from_camera(flat), None if fixed else self.truth)
        if fixed and self.scenario.rocking_base:  # but for rounding the scene stands still, and is then drawn once
            resting = rigid.invert(self._mounts(flat)) @ self.world.base_from_scene
            bodies[:2] = [(body, resting) for body, _ in bodies[:2]]
        capsules, scene_from_capsule = self.stage.solids(flat, fixed)
        poses = (bodies[0][1][:, None] @ scene_from_capsule).reshape(*times.shape, len(capsules), 4, 4)
        bodies = [(body, each.reshape(*times.shape, 4, 4)) for body, each in bodies]
        return [Sight([(body, each[row]) for body, each in bodies], capsules, poses[row]) for row in range(len(times))]

    def _own_answer(self) -> Result:
        scenario, device = self.scenario, self.device
        return Result(
            'full',
            'This is the true mount of a simulated camera.',
            scenario.mount,
            self.parent_frame,
            device.optical_frame,
            self.truth,
            tf=Edge(self.parent_frame, device.root_frame, self.truth @ rigid.invert(device.root_from_camera)),
            time_offset=scenario.latency + scenario.clock_offset,
            readout_time=scenario.readout,
            stamp_jitter=scenario.stamp_jitter,
            intrinsics=None if self.lens == self.true_lens else self.true_lens,
        )

    def _mounts(self, times: Array) -> Array:
        return np.where(times[:, None, None] > self.slip_time, self.slipped, self.truth)

    def _base_from_camera(self, times: Array) -> Array:
        world, scenario = self.world, self.scenario
        if not scenario.eye_in_hand:
            return world.base_from_rest(times) @ self._mounts(times)
        carrier, first = world.base_from_effector(times), self.motion.parent_from_camera
        if scenario.loose_mount:  # the wrist's cameras share one bracket
            flop = faults.flop(scenario.loose_mount, lambda at: world.base_from_effector(at) @ first, times)
            carrier = carrier @ first @ flop @ rigid.invert(first)
        poses = carrier @ self._mounts(times)
        if scenario.stabilisation:
            poses = poses @ faults.steadying(
                scenario.stabilisation, lambda at: world.base_from_effector(at) @ self.truth, times
            )
        return poses

    @cached_property
    def _imager(self) -> Imager:
        scenario = self.scenario
        return Imager(self.stage, self.true_lens, scenario.readout, not scenario.eye_in_hand, scenario.turned)

    @cached_property
    def _sensor(self) -> camera.Sensor:
        return camera.Sensor(self.scenario)

    def _exposed(self, index: int) -> Array:
        if self.scenario.blank:
            image = np.full((self.lens.height, self.lens.width), _BLANK_GREY, np.uint8)
        else:
            image = self._imager.image(self.sight(index))
        if self.scenario.autofocus:
            warp = cv2.getRotationMatrix2D((self.true_lens.cx, self.true_lens.cy), 0.0, self.zoom(index))
            image = cv2.warpAffine(
                image, warp, image.shape[::-1], flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
            )
        if self.scenario.changing_light:
            image = faults.relit(self.world.scenario, image, self.times[index])
        return self._sensor.expose(image, self.times[index], index)
