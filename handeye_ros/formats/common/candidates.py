"""Where an input could mean several things: readers list the candidates, and this decides or asks.

Readings of the same numbers are not judged here but by how well they fit, in `analysis/diagnosis.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input

#: Names listed in one message, and the characters of each.
_MAX_LISTED, _MAX_NAME = 8, 80

T = TypeVar('T')


def preferred(candidates: Iterable[T], *preferences: Callable[[T], object]) -> list[T]:
    """Those that meet each preference in turn. One that none meets is passed over; a lone candidate is not asked."""
    left = list(candidates)
    for preference in preferences:
        left = (list(filter(preference, left)) if len(left) > 1 else []) or left
    return left


def several(names: Iterable[str], cause: str, remedy: str) -> HandEyeError:
    """The refusal that names the candidates after its cause, and hands them to programs."""
    names = list(names)
    return HandEyeError(Input.SEVERAL_CANDIDATES(f'{cause} ({listing(names)})', remedy, candidates=names))


def only(candidates: Iterable[T], cause: str, remedy: str, name: Callable[[T], str] = str) -> T | None:
    """The one candidate, or None if there is none. Several are never guessed between."""
    left = list(candidates)
    if len(left) > 1:
        raise several(map(name, left), cause, remedy)
    return next(iter(left), None)


def listing(names: Iterable[str]) -> str:
    """Names for a message, cut short if they are many."""
    names = list(names)
    more = f' and {len(names) - _MAX_LISTED} more' if len(names) > _MAX_LISTED else ''
    return ', '.join(name[:_MAX_NAME] for name in names[:_MAX_LISTED]) + more
