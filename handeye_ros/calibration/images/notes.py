"""The warnings that a result gives about what the adjustment found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from handeye_ros.calibration.images.adjustment import BOARD_SIZE_SIGMA
from handeye_ros.initialize.advice import listed
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe
from handeye_ros.model.result import Estimated

#: A robot that is off by more than this, in metres and radians along one axis, is worth a warning,
_SLOPPY_ROBOT = 0.005, np.radians(0.7)
#: and so is a depth sensor whose scale is off by this share.
_DEPTH_SCALE = 0.005
_NAMED_VIEWS = 6


def of_robot(sigmas: tuple[float, float]) -> list[str]:
    """For a robot whose poses have these sigmas, in metres and radians."""
    translation, rotation = sigmas
    warning = (
        f'Robot and camera disagree by about {1e3 * translation:.0f} mm and {np.degrees(rotation):.1f} deg, which '
        'the error bars allow for: check that the poses are measured, not commanded, and that the mount is rigid.'
    )
    return [warning] * bool(translation > _SLOPPY_ROBOT[0] or rotation > _SLOPPY_ROBOT[1])


def of_rows(rows: float) -> list[str]:
    """For a video with no stamps, whose images are late by so many rows of the pose file."""
    side = 'before' if rows > 0 else 'after'
    return [f'Each image fits the pose {abs(rows):.1f} rows {side} its own, and the result allows for that.'] * (
        abs(rows) > 0.25
    )


def of_lens(stated: Lens, refined: Lens, adopted: bool) -> str:
    """The warning that gives other intrinsics."""
    distortion = ', '.join(f'{round(value, 5) + 0.0:g}' for value in refined.distortion)
    gap = (
        f'focal length {100 * (stated.focal / refined.focal - 1):+.1f} %, '
        f'centre {np.hypot(stated.cx - refined.cx, stated.cy - refined.cy):.1f} px off, '
        f'k1 {round(stated.distortion[0] - refined.distortion[0], 3) + 0.0:+.3f}'
    )
    values = f'fx {refined.fx:.2f}, fy {refined.fy:.2f}, cx {refined.cx:.2f}, cy {refined.cy:.2f}, D [{distortion}]'
    if adopted:
        return (
            f'CameraInfo does not fit the images ({gap}), so the result goes with {values}: '
            'use these, or calibrate the intrinsics again.'
        )
    return (
        f'CameraInfo was kept, with wider error bars, but the images suggest {values} ({gap}): '
        'calibrate the intrinsics again.'
    )


def of_board(size: Estimated) -> list[str]:
    """For a board that is this many times its stated size."""
    warning = (
        f"The robot's motion makes the board's squares {size.value:.4f} times their stated size, and "
        'the result follows the robot: measure the squares, and check the unit of the poses.'
    )
    return [warning] * bool(abs(np.log(size.value)) > 3 * np.hypot(size.sigma, BOARD_SIZE_SIGMA))


def of_depth(scale: Estimated) -> list[str]:
    """For a depth sensor that reports this many times the true depth."""
    warning = (
        f"The robot's motion shows that the depth images read {100 * abs(scale.value - 1):.1f} % too "
        f'{"far" if scale.value > 1 else "near"}, and the result follows the robot: divide them by {scale.value:.4f}.'
    )
    return [warning] * (abs(scale.value - 1) > max(3 * scale.sigma, _DEPTH_SCALE))


def of_arm(offsets: Mapping[str, Estimated], hidden: Sequence[str], links: bool, metres: float, radians: float) -> str:
    """For a corrected arm, without which the camera would be off by these metres and radians."""
    what = listed([f'the zeros of {len(offsets)} joints'] * bool(offsets) + ['its links'] * links)
    return (
        f"The arm's model is off: {what} were corrected, and the mount belongs to the corrected arm. On the "
        f'uncorrected TF the camera is {1e3 * metres:.1f} mm and {np.degrees(radians):.2f} deg off, so use the URDF of '
        f'`handeye export --format robot`. The zeros of {listed(list(hidden))} cannot be seen, since the base and the '
        'mount take them up.'
    )


def of_unseen_joints(names: Sequence[str]) -> list[str]:
    """For joints whose zeros the motion cannot tell from the mount."""
    warning = (
        f'This motion cannot show the zeros of {listed(list(names))}, so the mount has taken up their errors, which '
        "the error bars only guess at: unless you trust the arm's zeros, add motion that turns every joint by 20 deg."
    )
    return [warning] * bool(names)


def of_dropped(dropped: Sequence[str], wanted: int) -> list[str]:
    """For views that were left out, of so many."""
    names = listed([*dropped[:_NAMED_VIEWS], *['others'] * (len(dropped) > _NAMED_VIEWS)])
    many = len(dropped) > max(MIN_VIEWS, wanted / 4)
    advice = '; with so many, check that no image or pose is missing from its list' * many
    warning = f'Left out {len(dropped)} of the views, which match too little or contradict the robot: {names}{advice}.'
    return [warning] * bool(dropped)


def of_move(first: Keyframe, size: Sequence[float] | None) -> str:
    """The start of a sentence about a mount that moved before this view, by these metres and radians if known."""
    if size is None:
        return f'From view {first.label} on, the views do not fit the earlier ones, so the mount may have moved'
    amount = f'{1e3 * size[0]:.1f} mm and {np.degrees(size[1]):.2f} deg'
    return f'The mount slipped or was moved by about {amount} before view {first.label}'


def of_jump(first: Keyframe, size: Sequence[float]) -> str:
    """For a step before this view, of these metres and radians, that may be the scene's or the mount's."""
    return (
        f'Before view {first.label}, the scene was nudged or the mount slipped by about {1e3 * size[0]:.1f} mm and '
        f'{np.degrees(size[1]):.2f} deg, and the error bars cover both: if the camera was knocked, record again.'
    )


def recording_name(keyframes: Sequence[Keyframe], recording: int) -> str:
    """What the user calls a recording: the start of its views' labels, such as 'episode 8'."""
    label = next(keyframe.label for keyframe in keyframes if keyframe.recording == recording)
    return label.partition(' frame ')[0] if ' frame ' in label else f'the recording of view {label}'
