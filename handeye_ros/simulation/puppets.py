"""An arm and a person, built of capsules."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import ArrayLike

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import textures
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.jointed import JointedArm
from handeye_ros.simulation.solids import Capsule
from handeye_ros.simulation.textures import Texture
from handeye_ros.simulation.work import GRIP

_TEXEL = 0.0008  # metres
_RADII = (0.062, 0.036)  # metres, of the first joint's housing and the last's, on an arm of full length
_PALE, _DARK, _GLOSS = 225, 60, 70.0  # grey levels
_SCREW = 0.004  # metres of radius
_PASS_PERIOD = 10.0  # seconds from one pass to the next
_WALK, _STRIDE = 3.0, 1.2  # metres to either side, and of two steps


class Puppet(NamedTuple):
    """Capsules, and scene_from_capsule (n, c, 4, 4) at any times (n,)."""

    capsules: list[Capsule]
    poses: Callable[[Array], Array]


def arm_puppet(arm: JointedArm, scene_from_base: Callable[[Array], Array], seed: int, own: bool = True) -> Puppet:
    """A housing on each joint, a tube from there to the next, and a dark hand. It is pale and has few marks."""
    random, chain = stream('paint', seed), arm.chain
    radii = np.linspace(*_RADII, len(chain.joints)) * arm.scale
    parts = [(0, *_between([0, 0, 0], chain.between[0, :3, 3], 1.1 * radii[0]), _tube)]
    for link, (joint, radius) in enumerate(zip(chain.joints, radii, strict=True), 1):
        parts.append((link, *_between(-0.45 * radius * joint.axis, 0.45 * radius * joint.axis, radius), _housing))
        if np.linalg.norm(onward := chain.between[link, :3, 3]) > radius:
            parts.append((link, *_between([0, 0, 0], onward, 0.8 * radius), _tube))
    x, z = 0.03 * np.eye(3)[0], GRIP
    hand = [(-x + 0.4 * z, x + 0.4 * z, 0.028), (0 * z, 0.3 * z, 0.024)]
    hand += [(side * x + 0.5 * z, side * x + 0.95 * z, 0.009) for side in (-1, 1)]
    for start, end, radius in hand:
        start, end = rigid.apply(chain.between[-1], np.array([start, end]))
        parts.append((len(radii), *_between(start, end, radius), _hand))
    links, placed = [part[0] for part in parts], np.array([part[1] for part in parts])
    names = [chain.base, *(joint.child for joint in chain.joints)]
    capsules = [
        replace(bare, skin=_skin(random, bare, marks), gloss=_GLOSS, link=names[link] * own)
        for link, _, bare, marks in parts
    ]
    return Puppet(capsules, lambda times: scene_from_base(times)[:, None] @ arm.links(times)[:, links] @ placed)


def person_puppet(seed: int, lanes: Array, reach: float) -> Puppet:
    """Someone walks along the x axis of each frame (m, 4, 4) in turn, with a hand so many metres out along y."""
    random = stream('person', seed)
    trunk = [
        ([0, -0.07, 0.2], [0, -0.07, 0.6], 0.12),
        ([0, 0.07, 0.2], [0, 0.07, 0.6], 0.12),
        ([0, 0, 0.83], [0, 0, 0.88], 0.095),
        ([0, 0.2, 0.6], [0, reach / 2, 0.25], 0.045),
        ([0, reach / 2, 0.25], [0.05, reach, 0.1], 0.04),
    ]
    parts = [_between(*each) for each in [*trunk, *(([0, y, 0.1], [0, y, -0.65], 0.08) for y in (-0.1, 0.1))]]
    capsules = [replace(bare, skin=_cloth(random, bare)) for _, bare in parts]
    placed, swings = np.array([pose for pose, _ in parts]), np.array([0, 0, 0, 0.05, 0.05, 0.35, -0.35])

    def poses(times: Array) -> Array:
        number, since = np.divmod(times, _PASS_PERIOD)
        share = (2 * since / _PASS_PERIOD - 1) * (-1) ** number
        way = _WALK * (0.2 * share + 0.8 * share**3)  # lingering in the middle
        walker = lanes[number.astype(int) % len(lanes)] @ rigid.make(np.eye(3), np.outer(way, [1, 0, 0]))
        swing = np.outer(np.sin(2 * np.pi * way / _STRIDE), swings)
        return walker[:, None] @ rigid.make(rigid.exp(swing[:, :, None] * [0, 1, 0]), np.zeros(3)) @ placed

    return Puppet(capsules, poses)


def _between(start: ArrayLike, end: ArrayLike, radius: float) -> tuple[Array, Capsule]:
    """The pose (4, 4) of a capsule from one point to another, and the capsule with a blank skin."""
    along = np.subtract(end, start, dtype=float)
    length = float(np.linalg.norm(along))
    tilt, bearing = np.arctan2(np.hypot(*along[:2]), along[2]), np.arctan2(along[1], along[0])
    size = np.array([length + np.pi * radius, 2 * np.pi * radius]) / _TEXEL
    blank = Texture(np.full(size.astype(int), _PALE, np.uint8))
    return rigid.make(rigid.exp([0, 0, bearing]) @ rigid.exp([0, tilt, 0]), start), Capsule(length, radius, blank)


def _skin(random: np.random.Generator, bare: Capsule, marks: Callable[..., None]) -> Texture:
    image = bare.skin.image.copy()
    marks(random, image, round(np.pi / 2 * bare.radius / _TEXEL))
    grain = cv2.resize(random.normal(0, 1.5, np.array(image.shape) // 12 + 2), image.shape[::-1])
    return Texture(cv2.add(image, grain, dtype=cv2.CV_8U))


def _housing(random: np.random.Generator, image: Array, cap: int) -> None:
    """A grey lid on each end, with screws round it. The round ends take `cap` rows each."""
    for half in (image, image[::-1]):
        half[: cap // 2], half[cap // 2 : cap // 2 + 2] = random.integers(110, 170), _DARK
        _screws(random, half, 0.75 * cap, int(random.integers(3, 6)), 1 / np.sin(0.75 * np.pi / 2))


def _tube(random: np.random.Generator, image: Array, cap: int) -> None:
    """A seam with screws near each end, and a label."""
    (height, width), size = image.shape, round(0.012 / _TEXEL)
    for half in (image, image[::-1]):
        row = cap + int(random.uniform(0.1, 0.25) * (height - 2 * cap))
        half[row : row + 2] = 130
        _screws(random, half, row + size, 3)
    if height - 2 * cap > 8 * size:
        label = np.full((3 * size, 6 * size), random.choice([_DARK, 250]), np.uint8)
        word = ''.join(random.choice(list('ACEHKRX0247'), 4))
        cv2.putText(
            label, word, (size // 3, 2 * size + 2), cv2.FONT_HERSHEY_SIMPLEX, size / 14, 255 - int(label[0, 0]), 3
        )
        top = int(random.uniform(0.4, 0.6) * height) - 3 * size
        image[top : top + 6 * size, : 3 * size] = label.T[:, :width]
        image[:] = np.roll(image, random.integers(width), axis=1)


def _hand(random: np.random.Generator, image: Array, cap: int) -> None:
    _screws(random, image, len(image) / 2, 4)
    image[:] = _PALE + _DARK - image.astype(int)


def _screws(random: np.random.Generator, image: Array, row: float, count: int, widening: float = 1.0) -> None:
    rows, columns = np.ogrid[: image.shape[0], : image.shape[1]]
    spacing = image.shape[1] / count
    across = ((columns + random.uniform(0, spacing)) % spacing - spacing / 2) / widening
    image[across**2 + (rows - row) ** 2 < (_SCREW / _TEXEL) ** 2] = _DARK


def _cloth(random: np.random.Generator, bare: Capsule) -> Texture:
    """Coarser than paint, and full of things to track."""
    return textures.wrapping(random, np.array(bare.skin.image.shape[::-1]) / 3, random.uniform(0.4, 0.9))
