"""The first stage: images in, and out come candidate views with followed points, keypoints or a board's corners."""

from __future__ import annotations

import math
import os
import statistics
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from handeye_ros.findings.finding import Finding
from handeye_ros.model.records import Frame, Tracks
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings
from handeye_ros.tracking import features, pacing, problems
from handeye_ros.tracking.boards import parse_board
from handeye_ros.tracking.continuity import Step, compare, further
from handeye_ros.tracking.follower import Follower
from handeye_ros.tracking.guide import Guide
from handeye_ros.tracking.pyramid import Pyramid

#: Shares of the probes that must be found for a video to start at once, to start at the second such step, and to go on.
#: Stills of a repeating pattern reach three quarters by locking onto the wrong squares.
CERTAIN, LIKELY, GOING_ON = 0.95, 0.8, 0.55
#: The share that is enough while a camera is known to be filming: close, fast or blurred video loses the rest.
FILMING = 0.2
#: A moving camera has not moved if this share of the probes stands still, whatever passes in front of the rest.
MOSTLY_STANDING = 0.75
#: Probes below which an image is too plain to be worth keypoints at a camera's rate.
FEW_PROBES = 15
#: Steps that continued or repeated, after which a break is a bad part of a video and not a change to stills.
ESTABLISHED = 5
#: A frame is blurred below this share of the median sharpness of the last views.
BLURRED_SHARE = 0.7
#: Points below which a view is weakly tied to those before it, and a scene has too little texture.
FEW_POINTS = 30
#: A camera at rest gets keypoints if it has less than this share of the points of the last view that had them.
REST_SHARE = 0.3
#: Seconds between the views of an unbroken video that get keypoints, at the least.
FEATURE_PERIOD = 2.0
#: The same where another camera shares the scene, at first; it has doubled after so many such views.
SHARED_PERIOD, SHARED_VIEWS = 0.8, 20
#: Frames that `process_all` reads ahead of a view whose keypoints are still being found.
_READ_AHEAD = 4


@dataclass(frozen=True, eq=False)
class _Draft:
    """A view that lacks only the slow parts, which depend on nothing but its image."""

    tracks: Tracks
    image: Array
    needs_features: bool


class Tracker:
    """Takes the images of one camera in order. Video and stills may alternate. Not thread-safe."""

    def __init__(self, settings: Settings, shares_scene: bool = False) -> None:
        """With `shares_scene`, views all along a video get keypoints, for matching with another camera."""
        self._shares_scene = shares_scene
        self._fixed_camera = settings.mount == 'eye_to_hand'
        self._board = parse_board(settings.board) if settings.board else None
        self._counts: Counter[str] = Counter()
        self.problem: Finding | None = None  # what is wrong with the images
        self._prepared: WeakKeyDictionary[Frame, Pyramid] = WeakKeyDictionary()
        self._latest: tuple[Frame, Pyramid] | None = None
        self._guide: Guide | None = None
        self._start_afresh()

    def guide_by(self, guide: Guide | None) -> None:
        """Track with the robot's help from now on, until the lens changes. Call it again with a better estimate."""
        self._guide = guide
        self._follower.guide_by(guide)

    def wants(self, stamp: float) -> bool:
        """Whether the image with this stamp is worth decoding. One that is not may still be given to `process`."""
        if self._latest is None or not self._latest[0].timed or not self._locked:
            return True
        return self._pace.wants(stamp)

    def prepare(self, frame: Frame) -> None:
        """Do, on any thread, the work on a frame that depends on no other. This is optional."""
        if frame.timed and frame.image.ndim == 2 and frame.image.dtype == np.uint8:
            pyramid = Pyramid(frame.image, self._fixed_camera)
            pyramid.prepare()
            self._prepared[frame] = pyramid

    def process(self, frame: Frame) -> Tracks | None:
        """Take the next image. Returns a candidate view, or None if it shows nothing new."""
        draft = self._advance(frame)
        return self._note(self._finish(draft)) if draft else None

    def process_all(self, frames: Iterable[Frame]) -> Iterator[Tracks]:
        """The views that `process` would give, with keypoints and boards found on other threads meanwhile.

        Frames are drawn one at a time, so their source may consult `wants`. A view comes a few frames late at most.
        """
        pending: deque[tuple[int, Future[Tracks]]] = deque()
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _READ_AHEAD)) as pool:
            for index, frame in enumerate(frames):
                if draft := self._advance(frame):
                    pending.append((index, pool.submit(self._finish, draft)))
                while pending and pending[0][0] <= index - _READ_AHEAD:
                    yield self._note(pending.popleft()[1].result())
            for _, future in pending:
                yield self._note(future.result())

    def snapshot(self) -> Tracks | None:
        """The latest image as a view with keypoints, new or not. None if there is none, or if it is blank."""
        if self._latest is None or self._latest[1].blank:
            return None
        frame, pyramid = self._latest
        return self._note(self._finish(replace(self._view(frame, pyramid, self._before), needs_features=True)))

    def followed(self) -> tuple[Array, Array]:
        """The ids (n,) and rough pixels (n, 2) of the points that are followed in the latest image."""
        ids, pixels = self._follower.followed
        return ids, pixels * (self._latest[1].fine_step if self._latest else 1)

    def riding(self) -> Array:
        """The ids of the points on the camera's own link, such as the fingers', as far as a guide has shown them."""
        return self._follower.riding

    def status(self) -> dict[str, Any]:
        """Counts, and under 'problem' the sentence that says what is wrong with the images, or ''."""
        return {
            **{name: self._counts[name] for name in ('images', 'views', 'stills', 'blank', 'breaks', 'boards')},
            'points': self._follower.count,
            'recovered': self._follower.recovered,
            'brightness': round(self._latest[1].brightness) if self._latest else 0,
            'problem': self.problem.text if self.problem else '',
        }

    def _start_afresh(self) -> None:
        self._follower = Follower(self._fixed_camera)
        self._guide = None
        self._pace = pacing.Pace()
        self._before: Pyramid | None = None  # the image in which the points lie
        self._warp = np.eye(2, 3)  # the motion into that image
        self._video = False  # the points have been followed from one image to another
        self._locked = False  # the last image continued or repeated the one before
        self._likely = False  # the last step looked like video, though not enough to start one
        self._owed = False  # the image before was passed over, and is to be a view if it stays
        self._blanks = 0  # blank images in a row
        self._steps = 0  # steps of video since the stream last looked like stills
        self._trust = 0  # steps that may yet fail before the camera is no longer known to be filming
        self._sharpness: deque[float] = deque(maxlen=9)
        self._featured = (-math.inf, np.empty(0, np.int64))  # stamp and ids of the last view with keypoints

    def _advance(self, frame: Frame) -> _Draft | None:
        problems.check_frame(frame)
        self._counts['images'] += 1
        last = self._latest[0] if self._latest else None
        if last and (last.lens, last.image.shape, last.frame_id) != (frame.lens, frame.image.shape, frame.frame_id):
            self._start_afresh()
        pyramid, before = self._prepared.pop(frame, None) or Pyramid(frame.image, self._fixed_camera), self._before
        self._latest = frame, pyramid
        if pyramid.blank:
            self._note_blank(frame, pyramid)
            return None
        self._blanks = 0
        if before is None:
            return self._restart(frame, pyramid, None)
        step = compare(before, pyramid, self._fixed_camera, self._warp)
        if step.repeat:
            return self._repeat(frame, before, pyramid)
        guided, filming = self._is_filming(frame, pyramid)
        if (guided or filming) and not self._fixed_camera and step.followed_share < LIKELY:
            step = max(step, further(before, pyramid), key=lambda each: each.followed)
        if not (self._continues(before, pyramid, step) or guided or (filming and step.followed_share >= FILMING)):
            return self._restart(frame, pyramid, step)
        self._follow(frame, before, pyramid, step)
        return self._view(frame, pyramid, before) if self._is_due(pyramid, step) else None

    def _note_blank(self, frame: Frame, pyramid: Pyramid) -> None:
        self._counts['blank'] += 1
        self._blanks += 1
        self.problem = problems.too_plain(pyramid)
        self._break(None)
        self._locked = self._blanks >= ESTABLISHED
        self._pace.note(frame.stamp, None if self._locked else math.inf)

    def _repeat(self, frame: Frame, before: Pyramid, pyramid: Pyramid) -> _Draft | None:
        """The view, if one is outstanding, for an image that is the same as the one before."""
        self._locked, self._warp = True, np.eye(2, 3)
        self._steps += frame.timed
        self._pace.note(frame.stamp, None)
        if self._owed:
            return self._still(frame, pyramid, with_points=True)
        due = self._video and self._pace.due(self._follower.motion / pyramid.width, blurred=False)
        return self._view(frame, pyramid, before) if due else None

    def _is_filming(self, frame: Frame, pyramid: Pyramid) -> tuple[bool, bool]:
        """Whether a guide says that this image is the next of a video, and whether the images before it do."""
        interval = frame.stamp - self._pace.seen
        self._trust *= (soon := 0 <= interval < pacing.FILM_INTERVAL)
        guided = soon and self._guide is not None and self._guide.links_at(frame.stamp) is not None
        # Blurred images match by chance, and a quick camera soon gives a better one.
        return guided, self._trust > 0 and not (interval < pacing.VIDEO_INTERVAL and self._is_blurred(pyramid))

    def _continues(self, before: Pyramid, pyramid: Pyramid, step: Step) -> bool:
        share, was_likely = step.followed_share, self._likely
        self._likely = share >= LIKELY
        if share >= (GOING_ON if self._video else LIKELY if was_likely or self._steps >= ESTABLISHED else CERTAIN):
            return True
        if self._fixed_camera:
            return self._video and self._follower.undisturbed(before, pyramid)
        return self._locked and step.standing_share >= MOSTLY_STANDING

    def _follow(self, frame: Frame, before: Pyramid, pyramid: Pyramid, step: Step) -> None:
        self._follower.carry(before, pyramid, step)
        if frame.timed and not self._fixed_camera and step.followed_share >= GOING_ON:
            self._trust = ESTABLISHED
        self._before, self._warp = pyramid, step.warp
        self._video, self._locked, self._owed = True, True, False
        self._steps += 1
        self._pace.note(frame.stamp, step.shift if step.followed > step.standing / 20 else 0.0)

    def _is_due(self, pyramid: Pyramid, step: Step) -> bool:
        follower = self._follower
        if follower.count < FEW_POINTS and step.followed and self._pace.since_view() >= pacing.DUE[1][0]:
            return True
        return follower.surviving < 0.6 or self._pace.due(follower.motion / pyramid.width, self._is_blurred(pyramid))

    def _is_blurred(self, pyramid: Pyramid) -> bool:
        return bool(self._sharpness) and pyramid.sharpness < BLURRED_SHARE * statistics.median(self._sharpness)

    def _break(self, pyramid: Pyramid | None) -> None:
        self._counts['breaks'] += self._video
        self._follower.lose()
        self._before, self._warp = pyramid, np.eye(2, 3)
        self._video = self._locked = self._owed = False
        self._featured = (-math.inf, self._featured[1][:0])

    def _restart(self, frame: Frame, pyramid: Pyramid, step: Step | None) -> _Draft | None:
        """The view for an image that continues nothing: a still, unless it lies in a bad part of a video."""
        interval = frame.stamp - self._pace.seen
        # Among stills nothing will be followed, so points are started only where a video may well begin.
        with_points = step is None or self._video or self._likely
        self._break(pyramid)
        self._pace.note(frame.stamp, math.inf)
        running = 0 <= interval < pacing.VIDEO_INTERVAL
        self._steps *= running
        self._trust = max(self._trust - 1, 0)
        plain = frame.timed and running and step is not None and step.probes < FEW_PROBES
        if plain or (self._steps >= ESTABLISHED and self._is_blurred(pyramid)):
            self._owed = self._pace.since_view() < pacing.POOR_PERIOD
        elif self._steps >= ESTABLISHED and interval < pacing.CAMERA_INTERVAL:
            self._owed = self._pace.since_view() < pacing.BROKEN_PERIOD
        return None if self._owed else self._still(frame, pyramid, with_points)

    def _still(self, frame: Frame, pyramid: Pyramid, with_points: bool) -> _Draft:
        self._counts['stills'] += 1
        self._before, self._owed = pyramid, False
        if with_points:
            self._follower.measure(pyramid, frame.stamp, None, video=False)
        if self._follower.count:
            self._featured = (frame.stamp, self._follower.points.ids)
        return _Draft(self._tracks(frame, pyramid), frame.image, needs_features=True)

    def _view(self, frame: Frame, pyramid: Pyramid, before: Pyramid | None) -> _Draft:
        """The view for an image that continues or repeats the last."""
        linked = self._follower.measure(pyramid, frame.stamp, before, self._video)
        self._before = pyramid
        ids, (featured_stamp, featured_ids) = self._follower.points.ids, self._featured
        share = np.isin(featured_ids, ids).sum() / max(len(featured_ids), 1)
        unlinked = not len(featured_ids) or linked < FEW_POINTS or (self._pace.resting and share < REST_SHARE)
        waited = abs(frame.stamp - featured_stamp)
        shared = self._shares_scene and waited >= SHARED_PERIOD * (1 + self._counts['featured'] / SHARED_VIEWS)
        wanted = (shared or (unlinked and waited >= FEATURE_PERIOD)) and not self._is_blurred(pyramid)
        if wanted:
            self._counts['featured'] += 1
            self._featured = (frame.stamp, ids)
        self._sharpness.append(pyramid.sharpness)
        return _Draft(self._tracks(frame, pyramid), frame.image, wanted)

    def _tracks(self, frame: Frame, pyramid: Pyramid) -> Tracks:
        self._pace.emitted = frame.stamp
        self._counts['views'] += 1
        points = self._follower.points
        pixels = (points.anchors * pyramid.fine_step).astype(np.float32)
        return replace(bare_view(frame, pyramid), ids=points.ids, pixels=pixels, video=self._video)

    def _finish(self, draft: _Draft) -> Tracks:
        """The slow parts of a view. This reads no changing state, so it may run on any thread."""
        return replace(
            draft.tracks,
            features=features.detect(draft.image) if draft.needs_features else None,
            corners=self._board.find(draft.image, draft.tracks.lens) if self._board else None,
        )

    def _note(self, tracks: Tracks) -> Tracks:
        """Set the problem from what a finished view holds."""
        keypoints = 0 if tracks.features is None or tracks.video else len(tracks.features.pixels)
        self._counts['boards'] += tracks.corners is not None
        if self._board and not self._counts['boards']:
            self.problem = problems.NO_BOARD
        elif max(len(tracks.ids), keypoints) >= FEW_POINTS or tracks.corners is not None:
            self.problem = None
        elif self._fixed_camera and tracks.brightness >= problems.DARK:
            self.problem = problems.PLAIN_ARM
        else:
            self.problem = problems.TOO_DARK if tracks.brightness < problems.DARK else problems.TOO_PLAIN
        return tracks


def bare_view(frame: Frame, pyramid: Pyramid) -> Tracks:
    """An image as a view with no points."""
    return Tracks(
        frame.stamp,
        frame.lens,
        np.empty(0, np.int64),
        np.empty((0, 2), np.float32),
        sharpness=pyramid.sharpness,
        brightness=pyramid.brightness,
        preview=pyramid.preview(),
        frame_id=frame.frame_id,
        label=frame.label,
        timed=frame.timed,
        other_lens=frame.other_lens,
        baseline=frame.baseline,
    )
