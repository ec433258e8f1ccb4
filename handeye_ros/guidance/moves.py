"""The next motion in plain words: the best of the moves that a person can jog, in the effector's own axes."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from handeye_ros.guidance import planner
from handeye_ros.guidance.information import Views, costs_after, views_at
from handeye_ros.guidance.layout import Layout
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

_DEGREES = (5, 10, 20, 30, 40)
_CENTIMETRES = (2, 5, 10, 20)
#: Longer advice is given only if it leaves less than this share of the variance that the simpler advice does.
_WORTH_TWO_MOVES, _WORTH_GOING_BACK = 0.7, 0.5


class Move(NamedTuple):
    """The effector's next motion."""

    words: str  # in the effector's axes
    pose: Array  # (4, 4) the base_from_effector that it leads to
    in_camera: Array | None  # (6,) its shift and rotation vector in the optical axes, once those are known


def next_move(layout: Layout, taken: Views, settings: Settings) -> Move | None:
    """The best move; None if the limits allow none."""
    options = []
    for origin, lead, worth in ((-1, '', 1.0), (0, 'go back to the first pose, then ', _WORTH_GOING_BACK)):
        if best := _best_move(layout, taken, taken.poses[origin], settings):
            options.append((best[0] / worth, lead + best[1], best[2]))
    if not options:
        return None
    _, words, pose = min(options, key=lambda option: option[0])
    return Move(words, pose, None if layout.guessed else _in_camera(layout, taken.poses[-1], pose))


def _in_camera(layout: Layout, now: Array, then: Array) -> Array:
    """The shift and rotation vector (6,) between two poses of the effector, in the camera's axes at the first."""
    base_from_camera = now @ layout.parent_from_camera if layout.eye_in_hand else layout.parent_from_camera
    in_base = np.array([then[:3, 3] - now[:3, 3], rigid.log(then[:3, :3] @ now[:3, :3].T)])
    return (in_base @ base_from_camera[:3, :3]).ravel()


def _best_move(layout: Layout, taken: Views, now: Array, settings: Settings) -> tuple[float, str, Array] | None:
    """The cost, the words and the pose (4, 4) of the best move from the pose `now`."""
    turn_words, turns = zip(*_turns(layout), strict=True)
    shift_words, shifts = zip(*_shifts(layout, now), strict=True)
    words = list(product(turn_words, shift_words))
    poses = now @ rigid.make(rigid.exp(turns)[:, None], shifts).reshape(-1, 4, 4)
    # From a pose that is past a limit already, a move need only be no worse.
    passed = planner.excess(layout, taken.poses[0], poses, settings)
    allowed = 1 + np.flatnonzero((passed[1:] <= np.maximum(passed[0], 0) + 1e-9).all(axis=1))
    if not len(allowed):
        return None
    costs = costs_after(layout, taken, views_at(layout, poses[allowed]), planner.weights_of(settings))
    costs /= [_WORTH_TWO_MOVES if all(words[index]) else 1.0 for index in allowed]
    best = allowed[np.argmin(costs)]
    return float(costs.min()), ' and '.join(part for part in reversed(words[best]) if part), poses[best]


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
