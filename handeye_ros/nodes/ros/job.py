"""Long work that can be followed, and stopped."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, Future
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.model import progress
from handeye_ros.nodes.ros.loop import LoopNode, Value


class Job:
    """One solve. Its caller hears of a cancellation at once, and its thread stops at the next checkpoint."""

    def __init__(self, node: LoopNode, worker: Executor, name: str) -> None:
        self.name = name
        self.progress = 'collecting the last views', 0.0  # the stage, and the share that is done
        self._node, self._worker = node, worker
        self._why_cancelled: Finding | None = None
        self._outcome: Future[Any] = Future()

    def cancel(self, why: Finding) -> bool:
        """Stop the work with this finding for its caller, unless it is too late."""
        if not self._outcome.done():
            self._why_cancelled = why
        return not self._outcome.done()

    def commit(self) -> None:
        """From here on, it is too late to cancel."""
        self._outcome.set_result(None)

    async def attend(self, work: Callable[..., Awaitable[Value]], *arguments: Any) -> Value:
        """The value of a coroutine. It is abandoned on a cancellation, so it must change nothing."""

        async def run() -> None:
            try:
                self._outcome.set_result(await work(*arguments))
            except Exception as error:
                self._outcome.set_exception(error)

        self._node.start(run)
        await self._node.until(lambda: self._outcome.done() or self._why_cancelled)
        if self._why_cancelled:
            raise HandEyeError(self._why_cancelled)
        return self._outcome.result()

    async def compute(self, action: Callable[..., Value], *arguments: Any) -> Value:
        """The value of a function, which runs on the worker and reports its progress."""

        def run() -> Value:
            with progress.listening(self._note):
                progress.checkpoint()
                return action(*arguments)

        return await self._node.on_thread(self._worker, run)

    def _note(self, stage: str, done: float) -> None:
        if self._why_cancelled:
            raise progress.Cancelled
        self.progress = stage, max(done, self.progress[1])
