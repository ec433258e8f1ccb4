"""The next motion in plain words: the best of the moves that a person can jog, in the effector's own axes."""

from __future__ import annotations

from itertools import product

import numpy as np

from handeye_ros.geometry import rigid
from handeye_ros.geometry.rigid import Array
from handeye_ros.guidance import planner
from handeye_ros.guidance.information import Views, costs_after, views_at
from handeye_ros.guidance.layout import Layout
from handeye_ros.settings import Settings

_DEGREES = (5, 10, 20, 30, 40)
_CENTIMETRES = (2, 5, 10, 20)
#: A turn with a shift is advised only if it leaves less than this share of the variance that the best single move does.
_WORTH_TWO = 0.7
_BACK = 'go back to where you started'


def next_move(layout: Layout, taken: Views, settings: Settings) -> tuple[str, Array] | None:
    """The words, and the base_from_effector (4, 4) that they lead to from the last view; None if no move is allowed."""
    start, now = taken.poses[0], taken.poses[-1]
    turn_words, turns = zip(*_turns(layout), strict=True)
    shift_words, shifts = zip(*_shifts(layout, now), strict=True)
    words = list(product(turn_words, shift_words))[1:]
    poses = now @ rigid.make(rigid.exp(turns)[:, None], shifts).reshape(-1, 4, 4)
    # From a pose that is past a limit already, a move need only be no worse.
    passed = planner.excess(layout, start, poses, settings)
    allowed = np.flatnonzero((passed[1:] <= np.maximum(passed[0], 0) + 1e-9).all(axis=1))
    if not len(allowed):
        return (_BACK, start) if (passed[0] > 1e-9).any() else None
    poses = poses[1:][allowed]
    costs = costs_after(layout, taken, views_at(layout, poses), planner.weights_of(settings))
    best = int(np.argmin(costs / [_WORTH_TWO if all(words[index]) else 1.0 for index in allowed]))
    return ' and '.join(part for part in reversed(words[allowed[best]]) if part), poses[best]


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
