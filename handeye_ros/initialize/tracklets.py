"""Short pieces of tracks, and how well the robot's motion explains them under a rough rig.

A tracklet is one point in three views. Given a rig, the robot says how the camera moved between them, and only the
point's distance is left to choose. It must lie ahead of the camera, which tells a mount from its flipped twin.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.initialize import timing
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.features import working_scale

#: Seconds. The robot's poses are tabulated at these time offsets.
OFFSETS = np.linspace(-0.55, 0.55, 45)
#: Views from a tracklet's middle to its ends. Short ones suit a sloppy arm and a restless scene, long ones a slow arm.
_REACHES = np.array([1, 2, 4, 8])
#: The most tracklets around one view, so that a richly textured thing which moves cannot outvote the other views.
_PER_VIEW = 32
#: The detector's pixels by which a sound track may miss, and that a point must move to say anything.
NOISE, _LEAST_MOVE = 0.4, 2.0
#: The shares of a point's motion by which it misses if it is explained, through the arm's errors, and if it is not.
CLOSE, _STRAY = 0.02, 0.5
#: Metres; no camera sees a point that is nearer.
NEAREST = 0.02


@dataclass(frozen=True, eq=False)
class Guess:
    """A rough rig. The lens takes stated x/z and y/z to the true ones, dividing by exp(zoom) * (1 + bend * r^2).

    Before that, x/z is divided by exp(aspect / 2) and y/z is multiplied by it.
    """

    mount: Array  # (4, 4) parent_from_camera
    offsets: dict[int, float]  # by recording
    zoom: float = 0.0
    bend: float = 0.0
    aspect: float = 0.0

    @property
    def optics(self) -> Array:
        """The zoom, the bend and the aspect (3,)."""
        return np.array([self.zoom, self.bend, self.aspect])


@dataclass(frozen=True, eq=False)
class Tracklets:
    """m tracklets, in order of their middle view. Where a track is short, an end may be the middle itself."""

    lens: Lens
    held: bool  # the camera is fixed, and the scene is what the arm holds
    timed: bool  # the time offsets are to be found
    poses: Array  # (n, offsets, 4, 4) scene_from_parent of every view
    recordings: Array  # (n,) of every view
    views: Array  # (3, m) the middle, the first and the last
    point: Array  # (m,)
    seen: Array  # (3, 2, m) x/z and y/z in those views, by the stated lens

    @staticmethod
    def of(keyframes: Sequence[Keyframe], table: Observations, held: bool, timed: bool) -> Tracklets:
        """A sample of those that moved."""
        lens, random = keyframes[0].tracks.lens, np.random.default_rng(0)
        table = table.select(np.lexsort((table.view, table.point)))
        middle, reach = np.arange(len(table.view)), random.choice(_REACHES, len(table.view))
        first, last = (np.searchsorted(table.point, table.point, side) for side in ('left', 'right'))
        rows = np.array([middle, np.maximum(middle - reach, first), np.minimum(middle + reach, last - 1)])
        moves = np.linalg.norm(table.pixels[rows[1:]] - table.pixels, axis=2).max(axis=0, initial=0.0)
        rows = rows[:, moves > _LEAST_MOVE * working_scale(lens.width, lens.height)]
        rows = rows[:, np.lexsort((random.random(rows.shape[1]), table.view[rows[0]]))]
        around = table.view[rows[0]]
        rows = rows[:, np.arange(len(around)) - np.searchsorted(around, around) < _PER_VIEW]
        seen = lens.normalise(table.pixels[rows.ravel()]).reshape(3, -1, 2).transpose(0, 2, 1)
        poses = timing.poses_at(keyframes, OFFSETS if timed else np.zeros(1))
        recordings = np.array([keyframe.recording for keyframe in keyframes])
        parts = rigid.invert(poses) if held else poses, recordings, table.view[rows], table.point[rows[0]], seen
        return Tracklets(lens, held, timed, *parts).select(np.flatnonzero(np.isfinite(seen).all(axis=(0, 1))))

    def __len__(self) -> int:
        return len(self.point)

    @property
    def recording(self) -> Array:
        """Each one's (m,)."""
        return self.recordings[self.views[0]]

    @property
    def noise(self) -> float:
        """Pixels by which a sound track may miss."""
        return NOISE * working_scale(self.lens.width, self.lens.height)

    @property
    def moves(self) -> Array:
        """Pixels (m,) from the middle to both ends, as a root of squares."""
        return self.lens.focal * np.sqrt(((self.seen[1:] - self.seen[0]) ** 2).sum(axis=(0, 1)))

    def select(self, rows: Array) -> Tracklets:
        """Only these."""
        return replace(self, views=self.views[:, rows], point=self.point[rows], seen=self.seen[..., rows])

    def sample(self, count: int) -> Tracklets:
        """No more than so many, from all along the recordings."""
        return self if len(self) <= count else self.select(np.arange(count) * len(self) // count)

    def misses(self, guess: Guess) -> Array:
        """Pixels (m,) by which the ends lie off where the best distance puts them."""
        residuals = self.residuals(guess.mount[None], guess.optics[None], self.motions(self.offsets_of(guess)))[0]
        return np.sqrt((residuals[0] ** 2).sum(axis=0))

    def excesses(self, guess: Guess) -> Array:
        """The misses (k,) of the half that moves most, each over what a sound track on a good arm may miss by."""
        moves = self.moves
        return (self.misses(guess) / (self.noise + CLOSE * moves))[moves >= np.median(moves)]

    def sloppiness(self, guess: Guess) -> float:
        """The excess of the better ones, which is the arm's and the rig's, even if most tracks are wrong."""
        return float(np.quantile(self.excesses(guess), 0.25))

    def points(self, guess: Guess) -> tuple[Array, Array]:
        """Each one's point (m, 3) in the scene, and the angle (m,) in radians under which it sees its baselines."""
        offsets, optics = self.offsets_of(guess), guess.optics[None]
        nearness = self.residuals(guess.mount[None], optics, self.motions(offsets))[1][0]
        cameras = (self.parents(offsets) @ guess.mount)[self.views]
        rays = np.vstack([undistorted(self.seen, optics)[0][0, 0], np.ones(len(self))])
        baselines = np.linalg.norm(cameras[1:, :, :3, 3] - cameras[0, :, :3, 3], axis=2).max(axis=0)
        return rigid.apply(cameras[0], (rays / np.maximum(nearness, 1e-6)).T), nearness * baselines

    def support(self, guess: Guess) -> Array:
        """How well (m,) each is explained: near 1 at best, and near 0 for a point that goes its own way."""
        return self.gains(self.misses(guess) ** 2, CLOSE)[0] / np.log(_STRAY / CLOSE)

    def gains(self, squares: Array, closeness: float) -> tuple[Array, Array]:
        """The logarithms (..., m) of the factors by which squared misses beat chance, and the weights that go with it.

        A miss that is as large as the point's motion gains nothing and pulls at nothing, so most tracks may be wrong.
        """
        moves = self.moves.astype(squares.dtype)
        near = squares + (self.noise**2 + (closeness * moves) ** 2)
        far = near + (_STRAY * moves) ** 2
        return np.log(far / near) / 2, 1 / near - 1 / far

    def offsets_of(self, guess: Guess) -> Array:
        """Each view's time offset (n,)."""
        return np.array([guess.offsets.get(each, 0.0) for each in self.recordings.tolist()])

    def parents(self, offsets: Array) -> Array:
        """scene_from_parent (..., n, 4, 4) of the views, at these time offsets (..., n)."""
        views = np.arange(len(self.poses))
        if not self.timed:
            return np.broadcast_to(self.poses[:, 0], (*offsets.shape, 4, 4))
        place = np.interp(offsets, OFFSETS, np.arange(len(OFFSETS)))
        index = np.minimum(place.astype(int), len(OFFSETS) - 2)
        before = self.poses[views, index]  # neighbours differ so little that their blend is as good as rigid
        return before + (place - index)[..., None, None] * (self.poses[views, index + 1] - before)

    def motions(self, offsets: Array) -> Array:
        """end_from_middle (..., 2, 3, 4, m) of the parent, at the views' time offsets (..., n)."""
        parents = self.parents(offsets)
        steps = rigid.invert(parents)[..., self.views[1:], :3, :] @ parents[..., self.views[:1], :, :]
        return np.ascontiguousarray(np.moveaxis(steps, -3, -1))

    def residuals(self, mounts: Array, optics: Array, motions: Array) -> tuple[Array, Array]:
        """Pixels (h, 4, m) and inverse depths (h, m), for mounts (h, 4, 4), optics (h or 1, 3) and `motions`."""
        count, mounts = len(self), mounts.astype(motions.dtype)
        seen, gain = (each.astype(motions.dtype) for each in undistorted(self.seen, optics))
        turns, places = mounts[:, :3, :3], mounts[:, None, :3, 3:]
        rays = turns[:, :, :2] @ seen[:, 0] + turns[:, :, 2:]
        turned, moved = np.zeros(1, motions.dtype), motions[..., 3, :] - places
        for axis in range(3):
            turned = turned + motions[..., axis, :] * rays[:, None, axis, None]
            moved = moved + motions[..., axis, :] * places[:, :, axis, None]
        # An end sees the point toward turned + nearness * moved.
        turned, moved = (turns.transpose(0, 2, 1)[:, None] @ each for each in (turned, moved))
        off, slope = (each[:, :, :2] - seen[:, 1:] * each[:, :, 2:] for each in (turned, moved))
        nearness = -(off * slope).sum(axis=(1, 2)) / ((slope * slope).sum(axis=(1, 2)) + 1e-12)
        nearness = np.clip(nearness, 0.0, 1 / NEAREST)[:, None, None]
        depth = np.maximum(turned[:, :, 2:] + nearness * moved[:, :, 2:], 0.05)
        pixels = (off + nearness * slope) * (self.lens.focal * gain[:, 1:] / depth)
        return pixels.reshape(len(mounts), 4, count), nearness[:, 0, 0]


def undistorted(seen: Array, optics: Array) -> tuple[Array, Array]:
    """The true x/z and y/z (h, k, 2, m) of stated ones (k, 2, m) under optics (h, 3), and the stated over the true."""
    zoom, bend, aspect = optics.T[:, :, None, None, None]
    scale = np.exp(zoom + aspect * np.array([[0.5], [-0.5]]))
    scaled = seen / scale
    spread = np.maximum(1 + bend * (scaled * scaled).sum(axis=2, keepdims=True), 0.3)
    return scaled / spread, scale * spread
