"""Solving before anyone asks: an operator stops the arm first, and calls `calibrate` a moment later."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from threading import Event

from handeye_ros.formats.stored import codec
from handeye_ros.model import progress
from handeye_ros.model.records import CameraViews, Evidence
from handeye_ros.model.result import Result
from handeye_ros.settings import Settings

#: Seconds without a new view after which the arm is taken to rest, and the share of a core that these solves may take.
PAUSE, DUTY = 0.5, 0.25
#: Seconds within which a waiting call sees progress, or its cancellation.
_POLL = 0.05

Answer = tuple[Result, list[Evidence | None]]


@dataclass(eq=False)
class Attempt:
    """One solve, running or done."""

    inputs: object
    answer: Future[Answer] = field(default_factory=Future)
    place: tuple[str, float] = ('starting', 0.0)  # the stage, and the share that is done
    unwanted: Event = field(default_factory=Event)

    def note(self, stage: str, done: float) -> None:
        """The solve's listener."""
        if self.unwanted.is_set():
            raise progress.Cancelled
        self.place = stage, done

    def wait(self) -> Answer:
        """The answer. Meanwhile this thread's own listener hears of the progress, and may end the wait."""
        while not wait([self.answer], _POLL).done:
            progress.enter(*self.place)
        return self.answer.result()


class HeadStart:
    """Keeps at most one attempt, which serves only a call with the very same views, rigs and settings."""

    def __init__(self, solve: Callable[[Sequence[CameraViews], Settings], Answer]) -> None:
        self._solve, self._worker = solve, ThreadPoolExecutor(1)
        self._attempt: Attempt | None = None
        self._seen: object = None
        self._changed = self._allowed = 0.0

    def offer(self, cameras: Sequence[CameraViews], settings: Settings) -> None:
        """Show it what a call would be solved from now. It starts once that has stayed the same for a while."""
        inputs, now = _inputs(cameras, settings), time.monotonic()
        if inputs != self._seen:
            self._seen, self._changed = inputs, now
            self.drop()
        elif not self._attempt and now >= max(self._changed + PAUSE, self._allowed):
            attempt = self._attempt = Attempt(inputs)
            attempt.answer = self._worker.submit(self._run, attempt, cameras, settings)

    def take(self, cameras: Sequence[CameraViews], settings: Settings) -> Attempt | None:
        """The attempt for these inputs. Any other is stopped."""
        if self._attempt and self._attempt.inputs != _inputs(cameras, settings):
            self.drop()
        return self._attempt

    def drop(self) -> None:
        """Stop and forget the attempt."""
        if self._attempt:
            self._attempt.unwanted.set()
        self._attempt = None

    def _run(self, attempt: Attempt, cameras: Sequence[CameraViews], settings: Settings) -> Answer:
        began = time.monotonic()
        try:
            with progress.listening(attempt.note):
                return self._solve(cameras, settings)
        finally:
            self._allowed = began + (time.monotonic() - began) / DUTY


def _inputs(cameras: Sequence[CameraViews], settings: Settings) -> object:
    """Keyframes compare by identity. Every manifest brings new rigs, so they compare by content."""
    return settings, [(each.name, each.mount, each.keyframes, codec.encode(each.rig), each.problem) for each in cameras]
