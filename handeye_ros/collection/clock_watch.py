"""Looking for a clock shift in live views, again and again until enough of them agree."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from handeye_ros.collection import clock
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.model.records import Tracks
from handeye_ros.model.tree import JUMP, Chain

#: Views of a video between two looks, at the least. Every still gets a look.
_LOOK_EVERY = 5
#: Seconds by which a new shift must differ to be worth pairing the views again: half of what the estimator takes up.
_SAME_SHIFT = clock.ORDINARY / 2


class ClockWatch:
    """The shift of one camera's stamps, from the start of its driver."""

    def __init__(self, fixed_camera: bool) -> None:
        self.shift = 0.0  # seconds by which the stamps are late
        self._fixed_camera = fixed_camera
        self._recent: deque[tuple[Tracks, float]] = deque(maxlen=clock.MAX_VIEWS)
        self._unchecked, self._settled = 0, False

    @property
    def is_due(self) -> bool:
        """Whether enough views have come to be worth a look. Looks grow rarer as they grow dearer."""
        return self._unchecked >= max(_LOOK_EVERY, len(self._recent) // 8)

    def add(self, tracks: Tracks, lead: float) -> None:
        """Note a view whose stamp was `lead` seconds ahead of the robot's newest when it came."""
        if self._recent and tracks.stamp < self._recent[-1][0].stamp - JUMP:
            self._recent.clear()
        self._recent.append((tracks, lead))
        self._unchecked += 1 if tracks.video else _LOOK_EVERY

    def views(self) -> list[Tracks]:
        """Those that the shift is judged by, oldest first."""
        return [tracks for tracks, _ in self._recent]

    def look(self, robot: Chain | None) -> bool:
        """Judge the shift anew, and say whether it has changed."""
        unchecked, self._unchecked = self._unchecked, 0
        if self._settled or not unchecked or robot is None or not math.isfinite(robot.span[1]):
            return False
        leads = [lead for _, lead in self._recent if math.isfinite(lead)]
        by_receipt = float(np.median(leads)) if leads else None
        shift = clock.find_shift(self.views(), clock.Trajectory.of(robot), by_receipt, self._fixed_camera)
        self._settled = shift is not None and len(self._recent) == clock.MAX_VIEWS
        if shift is None or abs(shift - self.shift) <= _SAME_SHIFT:
            return False
        self.shift = shift
        return True

    def settle(self, views: Sequence[Tracks], robot: clock.Trajectory, by_receipt: float | None) -> None:
        """Take the shift from a recording's first views, and the robot's motion."""
        shift = clock.find_shift(views, robot, by_receipt, self._fixed_camera)
        if shift is None and by_receipt and not any(robot.covers(view.stamp) for view in views):
            shift = by_receipt  # the stamps as they are can give nothing
        self.shift = shift or 0.0

    def warning(self) -> Finding | None:
        """That there is a shift."""
        if not self.shift:
            return None
        return Collecting.STAMPS_SHIFTED(
            f"The images' stamps are about {abs(self.shift):.1f} s {'late' if self.shift > 0 else 'early'} on the "
            "robot's clock, which is allowed for here",
            "for whatever else uses the images, correct the driver's stamps or the computers' clocks, and give every "
            'node the same use_sim_time',
            shift=self.shift,
        )
