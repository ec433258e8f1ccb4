"""The simulated camera: its lens, its sensor, and the frames that its driver publishes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.optics import radius_of
from handeye_ros.simulation.scenario import Scenario

NAMESPACE = '/camera/color'
ROOT_FRAME = 'camera_link'
COLOR_FRAME = 'camera_color_frame'
OPTICAL_FRAME = 'camera_color_optical_frame'
ROOT_FROM_COLOR = rigid.make(rigid.exp([0.002, -0.001, 0.004]), [-0.0003, 0.0148, 0.0001])
COLOR_FROM_OPTICAL = rigid.from_quaternion([0.0, 0.0, 0.0], [-0.5, 0.5, -0.5, 0.5])
ROOT_FROM_OPTICAL = ROOT_FROM_COLOR @ COLOR_FROM_OPTICAL

#: For each model, the focal length over the image's diagonal, and the distortion.
_LENSES = {
    'plumb_bob': (0.7, (-0.12, 0.05, 0.0006, -0.0004, -0.008)),
    'rational_polynomial': (0.6, (0.45, -0.06, 0.0005, -0.0003, 0.004, 0.62, -0.03, 0.002)),
    'equidistant': (0.42, (-0.015, 0.004, -0.001, 0.0002)),
}
#: The power of the radius that each polynomial coefficient multiplies, beyond the first.
_POWERS = np.array([2, 4, 1, 1, 6, 2, 4, 6])
_HAZE = 40.0  # the grey level of an image with no contrast
_EXPOSURE_SWING = 0.06  # the gain wanders this far from 1
_NOISE_MARGIN = 256  # pixels by which the bank of noise is larger than an image


def true_lens(scenario: Scenario) -> Lens:
    """The lens that the images are taken through."""
    distortion: tuple[float, ...]
    focal, distortion = _LENSES[scenario.lens_model]
    focal *= float(np.hypot(scenario.width, scenario.height))
    if scenario.k1:
        distortion = (scenario.k1, scenario.k1**2, *distortion[2:4], 0.0)
    if scenario.field_of_view:
        half = np.radians(scenario.field_of_view / 2)
        if scenario.lens_model != 'equidistant':  # a wider lens bends its edge no more, or it would fold back
            narrowing = min(scenario.width / 2 / focal / np.tan(half), 1.0)
            distortion = tuple(distortion * narrowing ** _POWERS[: len(distortion)])
        focal = scenario.width / 2 / float(radius_of(scenario.lens_model, distortion, half))
    zoom, aspect, right, down = stream('lens', scenario.seed).uniform(-1, 1, 4).tolist()
    fx = focal * (1 + 0.02 * zoom)
    fy = fx * (1 + 0.002 * aspect) * scenario.stretch
    cx, cy = scenario.width * (0.5 + 0.01 * right), scenario.height * (0.5 + 0.01 * down)
    return Lens(scenario.width, scenario.height, fx, fy, cx, cy, scenario.lens_model, distortion)


def stated_lens(scenario: Scenario, lens: Lens) -> Lens:
    """The lens that CameraInfo gives for the true one."""
    if scenario.intrinsics == 'none':
        return Lens.guess(lens.width, lens.height)
    if scenario.intrinsics == 'no_distortion':
        lens = replace(lens, model='plumb_bob', distortion=())
    zoom = 1 + scenario.focal_error
    return replace(lens, fx=lens.fx * zoom, fy=lens.fy * zoom)


def info_fields(lens: Lens, baseline: float = 0.0) -> dict[str, Any]:
    """CameraInfo's size and calibration, which is all zeros for a lens that is only a guess."""
    projection = np.column_stack([lens.matrix, [-lens.fx * baseline, 0.0, 0.0]])
    matrices = {'k': lens.matrix, 'r': np.eye(3), 'p': projection}
    return {
        'height': lens.height,
        'width': lens.width,
        'distortion_model': lens.model if lens.calibrated else '',
        'd': np.array(lens.distortion if lens.calibrated else ()),
        **{name: matrix.ravel() * lens.calibrated for name, matrix in matrices.items()},
    }


class Sensor:
    """Exposure and noise. Each image takes its noise from a random place in one bank, which is quick."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        shape = (scenario.height + _NOISE_MARGIN, scenario.width + _NOISE_MARGIN)
        self._bank = np.round(stream('noise', scenario.seed).normal(0, scenario.noise, shape)).astype(np.int16)

    def expose(self, image: Array, time: float, index: int) -> Array:
        """What the sensor makes of a clean image (height, width) uint8."""
        scenario = self._scenario
        top, left = stream('shot', scenario.seed, scenario.take, index).integers(0, _NOISE_MARGIN, 2)
        gain = scenario.contrast * (1 + _EXPOSURE_SWING * float(np.sin(0.9 * time + scenario.seed)))
        exposed = cv2.convertScaleAbs(image, alpha=gain, beta=_HAZE * (1 - scenario.contrast))
        return cv2.add(exposed, self._bank[top : top + scenario.height, left : left + scenario.width], dtype=cv2.CV_8U)
