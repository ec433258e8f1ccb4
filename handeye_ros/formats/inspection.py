"""What an input holds, and what would stop a calibration, without tracking its images."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.inputs import open_recording
from handeye_ros.formats.recordings.episode_choice import choose_episodes
from handeye_ros.formats.recordings.recording import Recording
from handeye_ros.formats.stored.session import is_session, read_session
from handeye_ros.initialize.consensus import distinct
from handeye_ros.initialize.linear import solve_linear
from handeye_ros.initialize.motions import evenly, oriented
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import TransformTree
from handeye_ros.settings import Settings

#: Seconds between the poses from which the motion is summed up.
_SAMPLE_PERIOD = 0.099
#: Metres and radians by which a camera's poses usually miss the robot's, and the views that a calibration keeps.
_USUAL_NOISE, _USUAL_VIEWS = np.repeat([5e-4, np.radians(0.1)], 3), 60
#: Grey levels between the darkest and the brightest pixel of an image that shows nothing.
_BLANK = 4
_FEWEST_VIEWS = 3


def inspect(input: PathLike, settings: Settings, given: Collection[str] = ()) -> dict[str, Any]:
    """As plain data: input, kind, topics and frames (of a bag), uses, warnings, problems and findings."""
    path = Path(input).expanduser()
    if is_session(path):
        return _inspect_session(path)
    with closing(open_recording(path, settings, given)) as recording:
        if recording.moving_frames and 'robot' in recording.facts:
            _describe_motion(_sample_poses(recording), recording.settings, recording.facts, recording.warnings)
        with recording.noting_problems():
            _look_at_images(recording)
        contents = recording.contents()
    return {
        'input': str(path),
        'kind': recording.kind,
        **contents,
        'uses': recording.facts,
        **_told([problem.finding for problem in recording.problems], recording.warnings),
    }


def _inspect_session(path: Path) -> dict[str, Any]:
    session = read_session(path)
    setup, count, warnings = session.setup, len(session.keyframes), list(session.warnings)
    facts = {
        'images': f'{count} keyframes, in the frame {session.rig.camera_frame}',
        'robot': f'{setup.effector_frame} in {setup.base_frame}, {setup.mount}',
    }
    if any(keyframe.depth for keyframe in session.keyframes):
        facts['depth'] = 'kept with the keyframes'
    poses = np.array([keyframe.base_from_effector for keyframe in session.keyframes])
    _describe_motion(poses, setup.over(Settings()), facts, warnings)
    few = Input.RECORDING_TOO_SHORT(f'The session has {count} keyframes', 'collect more, moving the arm')
    return {'input': str(path), 'kind': 'session', 'uses': facts, **_told([few] * (count < _FEWEST_VIEWS), warnings)}


def _told(problems: list[Finding], warnings: list[Finding]) -> dict[str, Any]:
    return {
        'warnings': [each.text for each in warnings],
        'problems': [each.text for each in problems],
        'findings': [asdict(each) for each in problems + warnings],
    }


def _sample_poses(recording: Recording) -> Array:
    """base_from_effector (n, 4, 4) through the episodes that a calibration would use."""
    episodes, poses = recording.episodes(), []
    for index in choose_episodes(episodes):
        with suppress(HandEyeError):  # it would be left out
            poses += _poses_of(episodes[index])
    return np.array(poses)


def _poses_of(recording: Recording) -> list[Array]:
    tree, poses, due = TransformTree(), [], -np.inf
    for transform in recording.transforms():
        tree.add(*transform)
        if transform.child in recording.moving_frames and transform.stamp >= due:
            due = transform.stamp + _SAMPLE_PERIOD
            try:
                poses.append(tree.lookup(recording.settings.base_frame, recording.settings.effector_frame))
            except HandEyeError:
                continue  # not every joint has reported yet
    return poses


def _describe_motion(
    base_from_effector: Array, settings: Settings, facts: dict[str, str], warnings: list[Finding]
) -> None:
    if len(base_from_effector) < 2:
        return
    rotations = base_from_effector[:, :3, :3]
    turns = rigid.log(rigid.nearest_rotation(rotations.mean(axis=0)).T @ rotations)
    turned, travelled = np.degrees(_extents(turns)), 1000 * _extents(base_from_effector[:, :3, 3])
    facts['motion'] = (
        f'turns {_three(turned)} deg about three axes, and travels {_three(travelled)} mm along three axes'
    )
    # The solver is asked what this motion determines, with a made-up camera that has the usual noise.
    robot = oriented(evenly(base_from_effector[distinct(base_from_effector)], _USUAL_VIEWS), settings.mount)
    camera = rigid.perturb(robot, np.random.default_rng(0).standard_normal((len(robot), 6)) * _USUAL_NOISE)
    try:
        metric = bool('depth' in facts or settings.board or settings.marker_frame)
        advice = solve_linear(robot, camera, metric).advice
    except HandEyeError as error:
        advice = error.finding
    if advice:
        cause = f'The result will be partial at best. {advice.message}'
        warnings.append(Input.MOTION_WILL_FALL_SHORT(cause, advice.remedy))


def _extents(points: Array) -> Array:
    """The extents (3,) of points (n, 3) along their principal axes, largest first."""
    centred = points - points.mean(axis=0)
    return np.sort(np.ptp(centred @ np.linalg.eigh(centred.T @ centred)[1], axis=0))[::-1]


def _three(values: Array) -> str:
    return '{:.0f}, {:.0f} and {:.0f}'.format(*values)


def _look_at_images(recording: Recording) -> None:
    """Refuse too few images, or blank ones. Up to ten are decoded, until one shows something."""
    if recording.problems or recording.settings.marker_frame:
        return
    if recording.count < _FEWEST_VIEWS:
        cause = f'There are only {recording.count} images'
        raise HandEyeError(Input.RECORDING_TOO_SHORT(cause, 'take 10 or more, turning the arm between'))
    for index, shot in enumerate(recording.shots()):
        try:
            if index % max(1, recording.count // 10) == 0 and np.ptp(shot.load().image) >= _BLANK:
                return
        except HandEyeError as error:
            recording.warnings.append(error.finding.survived())
    raise HandEyeError(Input.IMAGE_UNUSABLE('The images are blank', 'remove the lens cap, and check the exposure'))
