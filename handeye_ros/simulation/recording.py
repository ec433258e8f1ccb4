"""The simulator as an input, in the form that a bag or a folder takes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from handeye_ros.formats.recordings.recording import DepthShot, JointState, Recording, Shot, Transform
from handeye_ros.settings import Settings
from handeye_ros.simulation.depth import DepthSensor
from handeye_ros.simulation.simulator import Simulator


def settings_for(simulator: Simulator, settings: Settings) -> Settings:
    """These settings, with the frames and the cameras that a user of the simulated cell would name."""
    world, others = simulator.world, (f'{each.image_topic}={each.scenario.mount}' for each in simulator.cameras[1:])
    settings = replace(settings, base_frame=world.base_frame, effector_frame=world.effector_frame)
    return replace(settings, image_topic=simulator.image_topic, other_camera=','.join(others))


class SimulatedRecording(Recording):
    """An image is rendered only if it is loaded."""

    kind = 'simulation'

    def __init__(self, simulator: Simulator, settings: Settings) -> None:
        """`settings.image_topic` says which of the simulator's cameras this is."""
        super().__init__(Path(self.kind), settings)
        self._first, self._world = simulator, simulator.world
        self._camera = next(each for each in simulator.cameras if each.image_topic == settings.image_topic)
        self.count = len(self._camera.stamps)
        self.moving_frames = frozenset([self._world.effector_frame])
        self.robot_description = self._world.description

    def shots(self) -> Iterator[Shot]:
        for index, stamp in enumerate(self._camera.stamps.tolist()):
            yield Shot(stamp, partial(self._camera.frame, index))

    def transforms(self) -> Iterator[Transform]:
        yield from (Transform(*each, True) for each in self._first.static_transforms())
        yield from (Transform(*each, False) for each in self._first.transforms())

    def joint_states(self) -> Iterator[JointState]:
        return (JointState(stamp, names, row.tolist()) for stamp, names, row in self._world.joint_states())

    def depth_shots(self) -> Iterator[DepthShot]:
        if self._camera is self._first and 'none' not in (self._first.scenario.depth, self.settings.depth):
            sensor = DepthSensor(self._first)
            for index, stamp in enumerate(sensor.stamps.tolist()):
                yield DepthShot(stamp, partial(sensor.metres, index))

    def receipt_shift(self) -> float:
        return float(np.median(self._camera.stamps - self._camera.receipts))

    def other_camera(self, settings: Settings) -> Recording:
        return SimulatedRecording(self._first, settings)
