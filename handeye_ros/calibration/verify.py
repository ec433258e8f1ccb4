"""Is a stored calibration still right? New motion is calibrated afresh, and the two are compared."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from handeye_ros.analysis.change import CERTAIN_BY_ERROR_BARS, Change
from handeye_ros.analysis.conclude import tolerances
from handeye_ros.analysis.error_bars import error_bounds
from handeye_ros.analysis.estimation import comparable
from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.collection.rig import with_body_frame_told
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import listed, mm_and_deg
from handeye_ros.initialize.advice import missing_parts
from handeye_ros.model.records import CameraViews, Frame, Keyframe, Rig
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

Outcome = Literal['fits', 'moved', 'cannot tell']
#: A shift under this share of the tolerance is not worth an alarm, however certain: 1 mm and 0.1 deg by default.
NEGLIGIBLE = 0.2
#: Radians that no loose screw explains.
_NO_SLIP = math.radians(30.0)


@dataclass(frozen=True, eq=False)
class Verification:
    """The answer. Where the new motion gave no calibration, there are no figures."""

    outcome: Outcome
    message: str
    shift: Array | None = None  # (6,) from the stored mount to the new one, as rigid.perturb; 0 where undetermined
    covariance: Array | None = None  # (6, 6) of the shift
    camera: str = ''  # the one that the outcome is of, if there are several


def verify(stored: Result, keyframes: Sequence[Keyframe], rig: Rig, settings: Settings) -> Verification:
    """Test a stored calibration against new keyframes. Raises HandEyeError if it is not one of this camera."""
    stored_mount(stored, rig, settings)
    views = [_with_intrinsics_of(stored, keyframe) for keyframe in keyframes]
    return compare(stored, calibrate_keyframes(views, rig, settings)[0], rig, settings)


def verify_cell(stored: Result, cameras: Sequence[CameraViews], settings: Settings) -> Verification:
    """Test each camera of a stored calibration. The cell has moved if one has, and fits if all do."""
    pairs = list(zip(stored.each_camera, cameras, strict=False))
    if len(pairs) == 1:
        return verify(stored, cameras[0].keyframes, cameras[0].rig, settings)
    corrected = [
        replace(camera, keyframes=tuple(_with_intrinsics_of(each, keyframe) for keyframe in camera.keyframes))
        for each, camera in pairs
    ]
    answers = {
        camera.name: compare(each, fresh, camera.rig, replace(settings, mount=camera.mount))
        if camera.keyframes
        else Verification('cannot tell', camera.problem.text if camera.problem else '')
        for (each, camera), fresh in zip(pairs, calibrate_cell(corrected, settings)[0].each_camera, strict=True)
        if each.status != 'failed'
    }
    worst_first = sorted(answers.items(), key=lambda item: ('moved', 'cannot tell', 'fits').index(item[1].outcome))
    message = ' '.join(f'{each.message} ({name})' for name, each in worst_first)
    return replace(worst_first[0][1], message=message, camera=worst_first[0][0])


def compare(stored: Result, fresh: Result, rig: Rig, settings: Settings) -> Verification:
    """Test a stored calibration against one made from new motion.

    The camera has moved if the shift is both beyond the noise and not negligible. The calibration fits if it is
    within the tolerance of where the camera is now, with 95 % confidence. Anything else cannot tell.
    """
    mount = stored_mount(stored, rig, settings)
    if fresh.transform is None or fresh.covariance is None:
        return Verification('cannot tell', f'This motion cannot tell, since it gives no calibration. {fresh.message}')
    old, new = comparable(replace(stored, transform=mount)), comparable(fresh)
    change, covariance = Change.between(old, new, CERTAIN_BY_ERROR_BARS), old.covariance + new.covariance
    shift, size, tolerance = change.step, change.size, np.array(tolerances(settings))
    if change.matters(NEGLIGIBLE * tolerance):
        return Verification('moved', _moved(stored, fresh, shift), shift, covariance)
    at_most = size + error_bounds(new.covariance)
    if fresh.status == 'full' and stored.status == 'full' and (at_most <= tolerance).all():
        message = (
            f'The calibration still fits: this motion gives the same to {mm_and_deg(size)}, '
            f'and rules out a shift of more than {mm_and_deg(at_most)} (95 %).'
        )
        return Verification('fits', message, shift, covariance)
    return Verification('cannot tell', _undecided(stored, fresh, size, at_most), shift, covariance)


def require_transform(stored: Result) -> Array:
    """The transform (4, 4) of a stored result, which must not be a failure."""
    if stored.status == 'failed' or stored.transform is None:
        raise HandEyeError(
            Solving.WRONG_CALIBRATION('The stored calibration had failed, so it holds no transform', 'calibrate first')
        )
    return stored.transform


def stored_mount(stored: Result, rig: Rig, settings: Settings) -> Array:
    """The stored parent_from_camera (4, 4), whichever of the camera's frames the result names."""
    transform = require_transform(stored)
    if (stored.mount, stored.parent_frame) != (settings.mount, rig.parent_frame):
        raise HandEyeError(
            Solving.WRONG_CALIBRATION(
                f'The stored calibration is {stored.mount} in {stored.parent_frame!r}, and the new motion is '
                f'{settings.mount} in {rig.parent_frame!r}',
                'use the mount and the frames that it was made with',
            )
        )
    if stored.child_frame == with_body_frame_told(rig, transform).camera_frame != rig.camera_frame:
        return transform
    if stored.child_frame == rig.root_frame:
        return transform @ rig.root_from_camera
    # Images from files name no frame, and get the default one.
    if stored.child_frame == rig.camera_frame or Frame.frame_id in (stored.child_frame, rig.camera_frame):
        return transform
    raise HandEyeError(
        Solving.WRONG_CALIBRATION(
            f'The stored calibration is of {stored.child_frame!r}, and the images are from {rig.camera_frame!r}',
            'choose the image topic of that camera, or set camera_frame if the frame was renamed',
        )
    )


def _with_intrinsics_of(stored: Result, keyframe: Keyframe) -> Keyframe:
    """A few seconds of motion may not find again the correction to CameraInfo that the stored result rests on."""
    lens, tracks = stored.intrinsics, keyframe.tracks
    if lens is None or (lens.width, lens.height) != (tracks.lens.width, tracks.lens.height):
        return keyframe
    return replace(keyframe, tracks=replace(tracks, lens=lens))


def _moved(stored: Result, fresh: Result, shift: Array) -> str:
    size = mm_and_deg(np.linalg.norm(shift.reshape(2, 3), axis=1))
    if np.linalg.norm(shift[3:]) > _NO_SLIP:
        return (
            f'The camera is {size} from the stored calibration: if it was not remounted, check that the '
            "calibration is this camera's, and of its optical frame; otherwise calibrate again."
        )
    at_least = 'at least ' if fresh.unobservable or stored.unobservable else ''
    doubt = ', or the stored calibration, which has no error bars, was that far off' * (stored.covariance is None)
    return f'The camera has moved by {at_least}{size}{doubt}: check that its mount is tight, and calibrate again.'


def _undecided(stored: Result, fresh: Result, size: Array, at_most: Array) -> str:
    if stored.status != 'full':
        return 'No shift shows, but the stored calibration is partial, so it cannot be confirmed: calibrate again.'
    if fresh.status != 'full':
        return (
            f'This motion cannot tell: it shows no shift, but leaves {listed(missing_parts(fresh.unobservable))} open. '
            'Turn the arm by 20 deg or more about two axes, move it 10 cm, and verify again.'
        )
    return (
        f'This motion cannot tell: it differs by {mm_and_deg(size)}, which may be noise or a shift of up to '
        f'{mm_and_deg(at_most)}. Add motion with larger turns, or raise tolerance_mm and tolerance_deg.'
    )
