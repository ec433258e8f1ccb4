"""A depth sensor whose images are aligned to a camera's, and taken at moments of their own."""

from __future__ import annotations

import struct
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.imaging import Imager
from handeye_ros.simulation.renderer import FARTHEST
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.simulation.world import image_times

TOPIC = '/camera/aligned_depth_to_color/image_raw'
INFO_TOPIC = '/camera/aligned_depth_to_color/camera_info'
_DELAY = 0.011  # seconds from the first image to the first depth image
_NOISE_CELL, _HOLE_CELL = 4, 24  # pixels over which the noise is the same, and across a hole
#: compressedDepth's header: the number of the format, and two quantisation parameters that 16 bits do not use.
_HEADER = struct.pack('<iff', 0, 0.0, 0.0)


class DepthSensor:
    """Its shutter is global. Its edges mix near and far, as a real sensor's do."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._scenario = simulator, simulator.scenario
        self.encoding = self._scenario.depth
        self.topic = TOPIC + '/compressedDepth' * (self.encoding == 'compressedDepth')
        self.times = image_times(replace(self._scenario, rate=self._scenario.depth_rate), _DELAY)
        self.stamps, self.receipts = simulator.stamped(self.times, stream('depth', self._scenario.seed))

    def metres(self, index: int) -> Array:
        """One image (height, width) float32, with NaN in its holes."""
        scenario, size = self._scenario, (self._scenario.width, self._scenario.height)
        depth = cv2.blur(self._imager.depth(self._simulator.sight_at(self.times[index])), (3, 3))
        random = stream('depth', scenario.seed, scenario.take, index + 1)
        noise, holes = (
            random.standard_normal(np.array(depth.shape) // cell, dtype=np.float32)
            for cell in (_NOISE_CELL, _HOLE_CELL)
        )
        holes = cv2.resize(holes, size)
        missing = depth >= FARTHEST / 9  # a neighbour's ray met nothing
        if scenario.depth_holes:
            missing |= holes > np.quantile(holes[::8, ::8], 1 - scenario.depth_holes)
        depth += scenario.depth_noise * depth * depth * cv2.resize(noise, size, interpolation=cv2.INTER_NEAREST)
        depth[missing] = np.nan
        return depth * np.float32(scenario.depth_scale)

    def encoded(self, index: int) -> bytes:
        """The data of one image's message."""
        metres = self.metres(index)
        if self.encoding == '32FC1':
            return metres.astype('<f4').tobytes()
        millimetres = np.clip(np.round(1000 * np.nan_to_num(metres)), 0, 65535).astype('<u2')
        if self.encoding == '16UC1':
            return millimetres.tobytes()
        return _HEADER + cv2.imencode('.png', millimetres)[1].tobytes()

    @cached_property
    def _imager(self) -> Imager:
        return Imager(self._simulator.stage, self._simulator.true_lens, 0.0, not self._scenario.eye_in_hand)
