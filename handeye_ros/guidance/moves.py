"""The next motion in plain words: the best of the moves that a person can jog, in the effector's own axes."""

from __future__ import annotations

from itertools import product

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


def next_move(layout: Layout, taken: Views, settings: Settings) -> tuple[str, Array] | None:
    """The words, and the base_from_effector (4, 4) that they lead to; None if the limits allow no move."""
    options = []
    for origin, lead, worth in ((-1, '', 1.0), (0, 'go back to the first pose, then ', _WORTH_GOING_BACK)):
        if best := _best_move(layout, taken, taken.poses[origin], settings):
            options.append((best[0] / worth, lead + best[1], best[2]))
    return min(options, key=lambda option: option[0])[1:] if options else None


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
