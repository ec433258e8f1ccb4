"""An image and what is known of its camera, as the tracker's Frame."""

from __future__ import annotations

from handeye_ros.formats.common.topic_names import is_rectified
from handeye_ros.formats.intrinsics import CameraInfo, describe_lens
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Frame
from handeye_ros.model.rigid import Array


def make_frame(
    stamp: float,
    image: Array,
    info: CameraInfo | None,
    rectified: str,
    topic: str,
    frame_id: str,
    label: str = '',
    timed: bool = True,
) -> Frame:
    """A grey image (height, width) with its lens, which is a guess if there are no intrinsics.

    With `rectified` at 'auto', the topic's name only says which of K with D, and P, is the likelier.
    """
    height, width = image.shape
    if info is None or not info.matrix[0, 0]:
        return Frame(stamp, image, Lens.guess(width, height), frame_id, label, timed)
    likely = is_rectified(rectified, topic)
    lens = info.lens(width, height, likely)
    projection = info.projection if info.projection is not None and info.projection[0, 0] else None
    other = info.lens(width, height, not likely) if rectified == 'auto' and projection is not None else lens
    baseline = 0.0 if projection is None else float(-projection[0, 3] / projection[0, 0])
    # A raw image is turned against the stereo pair's axes by R, so the baseline is not along its own x.
    baseline *= likely or not any(lens.distortion)
    differs = any(lens.distortion) != any(other.distortion)
    return Frame(stamp, image, lens, frame_id, label, timed, other if differs else None, baseline)


def describe_camera(frame: Frame, source: object, rectified: bool) -> str:
    """Where a frame's lens comes from and what it is, in a few words."""
    if not frame.lens.calibrated:
        return f'none are given for the {frame.lens.width}x{frame.lens.height} images, so the lens is estimated'
    doubt = ', unless the images show otherwise' if frame.other_lens else ''
    return f'{source}: {describe_lens(frame.lens, rectified)}{doubt}'
