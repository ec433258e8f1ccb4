"""The next motion in plain words: the best of the moves that a person can jog, in the effector's axes or by joints."""

from __future__ import annotations

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from handeye_ros.guidance import planner
from handeye_ros.guidance.forecast import Forecast
from handeye_ros.guidance.joints import JointSpace
from handeye_ros.guidance.layout import Layout
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

_DEGREES = (5, 10, 20, 30, 40)
_CENTIMETRES = (2, 5, 10, 20)
_JOINT_DEGREES = (10, 20, 30)
#: Metres and radians by which the arm may miss a move that it is asked for.
_MISS = (0.005, np.radians(1.0))
#: Longer advice is given only if it leaves less than this share of the variance that the simpler advice does.
_WORTH_TWO_MOVES, _WORTH_GOING_BACK = 0.7, 0.5


class Move(NamedTuple):
    """The effector's next motion."""

    words: str  # in the effector's axes, or by the joints' names
    pose: Array  # (4, 4) the base_from_effector that it leads to
    in_camera: Array | None  # (6,) its shift and rotation vector in the optical axes, once those are known

    @property
    def of_joints(self) -> bool:
        """Whether the words name joints."""
        return 'turn joint ' in self.words


def next_move(taken: Forecast, start: Array, now: Array, settings: Settings) -> Move | None:
    """The best move from the pose `now` (4, 4), within the limits around `start`; None if they allow none."""
    layout, options = taken.layout, []
    for origin, lead, worth in ((now, '', 1.0), (start, 'go back to the first pose, then ', _WORTH_GOING_BACK)):
        if best := _best_move(taken, start, origin, settings):
            options.append((best[0] / worth, lead + best[1], best[2]))
    if not options:
        return None
    _, words, pose = min(options, key=lambda option: option[0])
    return Move(words, pose, None if layout.guessed else _in_camera(layout, now, pose))


def _in_camera(layout: Layout, now: Array, then: Array) -> Array:
    """The shift and rotation vector (6,) between two poses of the effector, in the camera's axes at the first."""
    base_from_camera = now @ layout.parent_from_camera if layout.eye_in_hand else layout.parent_from_camera
    in_base = np.array([then[:3, 3] - now[:3, 3], rigid.log(then[:3, :3] @ now[:3, :3].T)])
    return (in_base @ base_from_camera[:3, :3]).ravel()


def _best_move(taken: Forecast, start: Array, now: Array, settings: Settings) -> tuple[float, str, Array] | None:
    """The cost, the words and the pose (4, 4) of the best move from the pose `now`."""
    layout = taken.layout
    turn_words, turns = zip(*_turns(layout), strict=True)
    shift_words, shifts = zip(*_shifts(layout, now), strict=True)
    words = list(product(turn_words, shift_words))
    poses = now @ rigid.make(rigid.exp(turns)[:, None], shifts).reshape(-1, 4, 4)
    if layout.arm:
        gaps = np.abs(rigid.step_between(layout.arm.nearest(poses)[1], poses))
        possible = (gaps / np.repeat(_MISS, 3)).max(axis=1) < 1
        possible[0] = True
        joint_words, joint_poses = _joint_moves(layout.arm, now)
        words = [each for each, keep in zip(words, possible, strict=True) if keep] + joint_words
        poses = np.concatenate([poses[possible], joint_poses])
    # From a pose that is past a limit already, a move need only be no worse.
    passed = planner.excess(layout, start, poses, settings)
    allowed = 1 + np.flatnonzero((passed[1:] <= np.maximum(passed[0], 0) + 1e-9).all(axis=1))
    if not len(allowed):
        return None
    costs = taken.costs_after(poses[allowed], planner.weights_of(settings))
    costs /= [_WORTH_TWO_MOVES if all(words[index]) else 1.0 for index in allowed]
    best = allowed[np.argmin(costs)]
    return float(costs.min()), ' and '.join(part for part in reversed(words[best]) if part), poses[best]


def _joint_moves(arm: JointSpace, now: Array) -> tuple[list[tuple[str, str]], Array]:
    """The words and the poses (n, 4, 4) of turns of one joint or two, within their limits."""
    singles = [
        (at, f'turn joint {joint.name} by {sign * degrees:+d} deg', np.radians(sign * degrees) * unit)
        for at, (joint, unit) in enumerate(zip(arm.inputs, np.eye(len(arm.inputs)), strict=True))
        for sign, degrees in product((1, -1), _JOINT_DEGREES * joint.turns)
    ]
    moves = [((words, ''), step) for _, words, step in singles]
    moves += [((b[1], a[1]), a[2] + b[2]) for a, b in combinations(singles, 2) if a[0] != b[0]]
    positions = arm.nearest(now[None])[0] + np.reshape([step for _, step in moves], (-1, len(arm.inputs)))
    within = np.flatnonzero(((positions >= arm.limits[0]) & (positions <= arm.limits[1])).all(axis=1))
    return [moves[at][0] for at in within], arm.chain.forward(positions[within])


def _turns(layout: Layout) -> list[tuple[str, Array]]:
    """Words and rotation vectors (3,), beginning with no turn."""
    roll = np.argmax(np.abs(layout.parent_from_camera[:3, 2])) if layout.eye_in_hand else 2
    turns = [('', np.zeros(3))]
    for axis, sign, degrees in product(range(3), (1, -1), _DEGREES):
        words = f'{"turn" if axis == roll else "tilt"} about {"xyz"[axis]} by {sign * degrees:+d} deg'
        turns.append((words, np.radians(sign * degrees) * np.eye(3)[axis]))
    return turns


def _shifts(layout: Layout, now: Array) -> list[tuple[str, Array]]:
    """Words and shifts (3,), beginning with no shift. The axis that points at the scene says 'closer' or 'away'."""
    closer = layout.target - layout.cameras(now)[:3, 3]
    closer = closer @ now[:3, :3] if layout.eye_in_hand else -closer
    closer /= max(float(np.linalg.norm(closer)), 1e-9)
    shifts = [('', np.zeros(3))]
    for axis, sign, centimetres in product(range(3), (1, -1), _CENTIMETRES):
        along = f'along {"+" if sign > 0 else "-"}{"xyz"[axis]}'
        if abs(closer[axis]) > 0.85 and not layout.guessed:
            along = f'{"closer" if sign * closer[axis] > 0 else "away"} ({along})'
        shifts.append((f'move {centimetres} cm {along}', sign * centimetres / 100 * np.eye(3)[axis]))
    return shifts
