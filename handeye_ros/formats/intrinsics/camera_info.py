"""What a sensor_msgs/CameraInfo says of a camera, and the lens that follows from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array

#: Pixels by which leaving out K's skew may move the image's top or bottom row.
MAX_SKEW_SHIFT = 1.0

MODELS = {
    **dict.fromkeys(('plumb_bob', 'radtan', 'radial_tangential', 'brown_conrady', 'opencv', 'none', ''), 'plumb_bob'),
    **dict.fromkeys(('equidistant', 'equi', 'fisheye', 'opencv_fisheye', 'kannala_brandt4'), 'equidistant'),
}


@dataclass(frozen=True, eq=False)
class CameraInfo:
    """What a message or a file says of a camera, at the resolution it was calibrated at (0: not stated)."""

    width: int
    height: int
    matrix: Array  # K (3, 3)
    model: str
    distortion: tuple[float, ...]
    projection: Array | None = None  # P (3, 4)
    binning: tuple[int, int] = (1, 1)
    roi: tuple[int, int, int, int] = (0, 0, 0, 0)  # x, y, width and height, before binning
    frame_id: str = ''

    def lens(self, width: int, height: int, rectified: bool) -> Lens:
        """The lens of images of this size: P if they are rectified, else K and D."""
        matrix = self.matrix
        if rectified and self.projection is not None and self.projection[0, 0]:
            matrix = self.projection[:, :3]
        (fx, skew, cx), (_, fy, cy), _ = matrix.tolist()
        bin_x, bin_y = self.binning
        left, top, _, _ = self.roi
        cx, cy = (cx - left + 0.5) / bin_x - 0.5, (cy - top + 0.5) / bin_y - 0.5
        model, distortion = ('plumb_bob', ()) if rectified else (self._model(), self.distortion)
        lens = Lens(width, height, fx / bin_x, fy / bin_y, cx, cy, model, distortion)
        self._check_size(lens)
        if not abs(skew) * height / (2 * lens.fy) <= MAX_SKEW_SHIFT:
            cause = f'The camera matrix has a skew of {skew:g}'
            raise HandEyeError(Input.BAD_INTRINSICS(cause, 'calibrate the intrinsics without skew'))
        return lens

    def _model(self) -> str:
        name = self.model.strip().lower().replace(' ', '_').replace('-', '_')
        model = MODELS.get(name, name)
        # OpenCV's coefficients come in one order, so the later ones can only be the rational model's.
        return 'rational_polynomial' if model == 'plumb_bob' and any(self.distortion[5:]) else model

    def _check_size(self, lens: Lens) -> None:
        _, _, roi_width, roi_height = self.roi
        width, height = (roi_width or self.width) / self.binning[0], (roi_height or self.height) / self.binning[1]
        if (width and abs(width - lens.width) >= 1) or (height and abs(height - lens.height) >= 1):
            cause = (
                f'The intrinsics are for {width:.0f}x{height:.0f} images, but the images are {lens.width}x{lens.height}'
            )
            raise HandEyeError(Input.BAD_INTRINSICS(cause, 'use intrinsics for this resolution'))
        off_centre = max(abs(lens.cx / lens.width - 0.5), abs(lens.cy / lens.height - 0.5))
        if not (width and height) and off_centre > 0.2:  # half or twice the resolution gives 0.25 or 0.5
            cause = (
                f'The intrinsics state no image size, and their centre ({lens.cx:.0f}, {lens.cy:.0f}) does not '
                f'suit {lens.width}x{lens.height} images'
            )
            raise HandEyeError(Input.BAD_INTRINSICS(cause, 'add image_width and image_height to them'))


def camera_info_from_message(message: Any) -> CameraInfo:
    """From a sensor_msgs/CameraInfo of rclpy or of rosbags, ROS 1 or 2."""
    k, d, p = (np.array(getattr(message, key if hasattr(message, key) else key.upper()), float) for key in 'kdp')
    roi = message.roi
    return CameraInfo(
        width=int(message.width),
        height=int(message.height),
        matrix=k.reshape(3, 3),
        model=message.distortion_model,
        distortion=tuple(d.tolist()),
        projection=p.reshape(3, 4),
        binning=(int(message.binning_x) or 1, int(message.binning_y) or 1),
        roi=(int(roi.x_offset), int(roi.y_offset), int(roi.width), int(roi.height)),
    )


def lens_from_camera_info(message: Any, image_width: int, image_height: int, rectified: bool) -> Lens:
    """The lens of the images that a CameraInfo message describes, after its binning and region of interest."""
    return camera_info_from_message(message).lens(image_width, image_height, rectified)


def describe_lens(lens: Lens, rectified: bool) -> str:
    """A lens in a few words, with the choice between K and P in the open."""
    used = 'rectified, so P is used' if rectified else f'K and D are used ({lens.model})'
    return f'{lens.width}x{lens.height}, focal length {lens.focal:.1f} px, {used}'
