"""How a long solve tells its caller where it is, and how the caller stops it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Is told the stage, and the share of the solve that is done. It stops the solve by raising Cancelled.
Listener = Callable[[str, float], None]

_listener: ContextVar[Listener | None] = ContextVar('listener', default=None)
_place: ContextVar[tuple[str, float]] = ContextVar('place', default=('starting', 0.0))


class Cancelled(Exception):
    """The caller no longer wants the answer. It is no HandEyeError, so that no stage takes it for bad data."""


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Report the work that this thread does within the block."""
    tokens = _listener.set(listener), _place.set(('starting', 0.0))
    try:
        yield
    finally:
        _listener.reset(tokens[0])
        _place.reset(tokens[1])


def enter(stage: str, done: float) -> None:
    """Enter a stage. The share that is reported never falls."""
    _place.set((stage, max(done, _place.get()[1])))
    checkpoint()


def checkpoint() -> None:
    """Give the listener a chance to cancel."""
    if listener := _listener.get():
        listener(*_place.get())
