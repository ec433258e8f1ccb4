"""What `calibrate` answers: a sentence or two. The log, the state and the report have the rest."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.model import rigid
from handeye_ros.model.result import Result, Verdict

#: A bound must grow by this factor to be worse: two solves of like motion differ by less.
_WORSE = 1.5


def success(result: Result, edges: str, folder: Path | None) -> str:
    """The verdict, then where the result went and what else there is to read."""
    cameras = result.each_camera
    codes = dict.fromkeys(each.code for camera in cameras for each in camera.findings if each.text in camera.warnings)
    count, lacking = (
        sum(len(camera.warnings) for camera in cameras),
        [each for each in cameras if each.status != 'full'],
    )
    published = f'Published {edges}' + f', but nothing for {len(lacking)} of the {len(cameras)} cameras' * bool(lacking)
    warnings = f'{count} warning{"s" * (count > 1)}' + f' ({", ".join(codes)})' * bool(codes)
    if folder is None:
        return f'{result.message} {published}, but the result is not saved.'
    return f'{result.message} {published}; see {f"{warnings} in " * bool(count)}{folder / "report.html"}.'


def refusal(result: Result, edges: str) -> Finding:
    """For a result that is not full. `edges` are those of its other cameras that were published."""
    own = next((each for each in result.findings if each.text == result.message), None)
    lead = f'Published {edges}, but nothing for {result.child_frame}. ' if edges else 'Nothing is published. '
    return (own or Live.NOT_CALIBRATED(result.message.removesuffix('.'))).after(lead)


def details(result: Result) -> list[str]:
    """The lines for the log."""
    lines = list(result.warnings)
    for camera in result.cameras[1:]:
        own = camera.warnings if camera.status == 'full' else (camera.message, *camera.warnings)
        lines += [f'{camera.child_frame}: {text}' for text in own]
    return lines


def worse(result: Result, standing: Result) -> Finding | None:
    """That a full result would leave some camera with a clearly wider bound than it has, or with none."""
    if result.status != 'full':
        return None
    earlier = {(each.parent_frame, each.child_frame): each for each in standing.each_camera}
    for new in result.each_camera:
        old = earlier.get((new.parent_frame, new.child_frame))
        if old is None or old.verdict is None or old.transform is None:
            continue
        if new.verdict is None or new.transform is None:
            return _held(f'The new result has no calibration of {new.child_frame}, and the standing one has')
        bounds, before = _bounds(new.verdict), _bounds(old.verdict)
        tolerances = np.array([new.verdict.translation_tolerance, new.verdict.rotation_tolerance])
        share, share_before = (bounds / tolerances).max(), (before / tolerances).max()
        if share > _WORSE * share_before or share > 1 >= share_before:
            apart = np.array(rigid.difference(old.transform, new.transform))
            moved = f'; they are {_words(apart)} apart, so the camera may have moved' * bool(
                (apart > bounds + before).any()
            )
            return _held(
                f'The new result for {new.child_frame} is good to {_words(bounds)}, and the standing one to '
                f'{_words(before)}{moved}'
            )
    return None


def _held(message: str) -> Finding:
    return Live.WORSE_RESULT(message, 'move the arm more and calibrate again, or accept the new one')


def _bounds(verdict: Verdict) -> np.ndarray:
    return np.array([verdict.translation_bound, verdict.rotation_bound])


def _words(size: np.ndarray) -> str:
    return f'{1000 * size[0]:.2f} mm and {math.degrees(size[1]):.3f} deg'
