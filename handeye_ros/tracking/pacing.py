"""When to look at an image, and when a video has moved enough for another view. Motion is in image widths."""

from __future__ import annotations

import math

#: Seconds between the frames followed in a video: just under 1/10, so that a 30 Hz camera gives every third one.
PERIOD = 0.09
#: Seconds between the frames looked at once the camera has stood for REST_TIME.
REST_PERIOD = 0.12
REST_TIME = 0.5
#: Widths per second below which the camera stands.
REST_SPEED = 0.004
#: Widths of motion after which a frame is followed even before PERIOD is over.
MAX_STEP = 0.025
#: A view is due after so many seconds and so much motion. Slow motion needs views too, though fewer.
DUE = ((0.0, 0.15), (0.19, 0.015), (0.32, 0.004))
#: A blurred frame is passed over until this much motion or this many seconds have built up.
OVERDUE_MOTION, OVERDUE_TIME = 0.15, 0.6
#: Widths of motion since the last view for which coming to rest earns another.
SETTLED_MOTION = 0.001
#: Seconds between the images emitted while a video cannot be followed, if they are sharp and if they are poor.
BROKEN_PERIOD, POOR_PERIOD = 0.25, 1.0
#: Seconds between images below which sharp ones, and poor ones, are taken to come from a running camera.
CAMERA_INTERVAL, VIDEO_INTERVAL = 0.07, 0.15
#: Seconds between images in which no arm gets from one still's pose to the next. Data sets are thinned to 3 to 5 Hz.
FILM_INTERVAL = 0.35


class Pace:
    """The times and the speed of one stream."""

    def __init__(self) -> None:
        self.seen = -math.inf  # stamp of the last image looked at
        self.emitted = -math.inf  # stamp of the last view
        self._moved = -math.inf  # stamp of the last image that had moved
        self._changed = -math.inf  # stamp of the last image that was no repeat
        self._speed = math.inf

    @property
    def resting(self) -> bool:
        """Whether the last image had not moved."""
        return self._speed < REST_SPEED

    def wants(self, stamp: float) -> bool:
        """Whether a frame of a video that is being followed is needed."""
        rested = self.resting and self.seen - self._moved >= REST_TIME
        period = REST_PERIOD if rested else min(PERIOD, MAX_STEP / max(self._speed, REST_SPEED))
        return not 0 <= stamp - self.seen < period

    def note(self, stamp: float, shift: float | None) -> None:
        """Record an image: its shift since the last that was no repeat, infinite if unknown, or None for a repeat."""
        if shift is None:
            self._speed = 0.0
        else:
            self._speed = shift / min(max(abs(stamp - self._changed), 1e-3), REST_TIME)
            self._changed = stamp
        if not self.resting or stamp < self.seen:
            self._moved = stamp
        self.seen = stamp

    def since_view(self) -> float:
        """Seconds since the last view; infinite if time has jumped back past it."""
        return self.seen - self.emitted if self.seen >= self.emitted else math.inf

    def due(self, motion: float, blurred: bool) -> bool:
        """Whether the last image should be a view, given the motion since the one before."""
        waited = self.since_view()
        if blurred and motion < OVERDUE_MOTION and waited < OVERDUE_TIME:
            return False
        settled = self.resting and self._moved >= self.emitted and motion >= SETTLED_MOTION and waited >= DUE[-1][0]
        return settled or any(waited >= time and motion >= least for time, least in DUE)
