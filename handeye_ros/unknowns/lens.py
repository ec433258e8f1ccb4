"""The lens: its change from the stated one, how far a stated lens can be trusted, and when it is corrected."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.lens import REFINABLE, Lens
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.problem import Prior
from handeye_ros.settings import Settings
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import Estimate, Rows, Source, Unknown, with_bar


class _Group(NamedTuple):
    """Numbers of the block that share a prior. Lengths are shares of the focal length."""

    sizes: dict[int, float]  # by place in the block, relative to the group's sigma
    stated: float  # the typical sigma for a calibrated camera
    unknown: float  # and for one with no intrinsics


LENS = 'lens'
_GROUPS = {
    'focal length': _Group({0: 1.0}, 0.003, 0.3),
    'distortion': _Group({4: 1.0, 5: 1.0}, 0.005, 0.1),
    'principal point': _Group({2: 1.0, 3: 1.0}, 0.002, 0.015),
    'higher terms': _Group({1: 1.0, 6: 1.0, 7: 1.0, 8: 20.0}, 0.0003, 0.0005),
}
_ASPECT = 1
#: A fisheye's third and fourth coefficients are radial, and far larger than the tangential ones in their places.
_FISHEYE_TERMS = {_ASPECT: 1.0, 6: 10.0, 7: 10.0}
#: A sensor's pixels are square, but data sets often resize images, by a few percent or to any aspect. For a lens
#: that is not known, these are the aspect's sigma at the start, the typical one, and the spread of its logarithm.
_ASPECT_PRIOR = 0.1, 0.003, 3.0
#: CameraInfo may be exact, or another camera's. A lens that is not known is much like any other.
_SPREAD_STATED, _SPREAD_UNKNOWN = 2.5, 1.0
#: What a change must take off the logarithm of the held-out error if the distortion was measured: a board is the better
#: target.
_GAIN_OVER_BOARD = 0.5
#: Careful calibrations of one camera differ by less than this share of the focal length, and only a guess or another
#: camera's file is off by the second: such a lens is corrected even where the robot's error hides the gain.
_LARGE_CHANGE, _GROSS_CHANGE = 0.01, 0.025
_COEFFICIENTS = {'equidistant': ('k1', 'k2', 'k3', 'k4')}
_RADIAL_TANGENTIAL = ('k1', 'k2', 'p1', 'p2', 'k3', 'k4', 'k5', 'k6')


class LensChange(Unknown):
    """Any real lens differs measurably from its file, which other programs go on using, so a change must help."""

    name, unit, per, order = LENS, 'shares of the focal length', 'camera', 70
    key, stored, table = 'intrinsics', Lens, 'lens'
    source = Source('lens', 'the lens', 'calibrate its intrinsics, or turn further and fill the image with texture')

    def size(self, chain: KinematicChain | None) -> int:
        return REFINABLE

    def priors(self, cell: Cell) -> dict[str, Prior]:
        """They start wide, so that a wrong lens can show itself."""
        return {
            name: replace(prior, shape=cell.own(index, REFINABLE) @ prior.shape)
            for index, sensor in enumerate(cell.sensors)
            if sensor.lens
            for name, prior in lens_priors(index, sensor.lens).items()
        }

    def choose(self, choice: Choice, cell: Cell, settings: Settings) -> Choice:
        for index, sensor in enumerate(cell.sensors):
            if sensor.lens and sensor.lens.calibrated:
                choice = _of_stated(choice, index, sensor.lens, sensor.pixels, settings.refine_intrinsics)
            elif sensor.lens:
                choice = choice.freeing(f'{LENS} {index}:', 'no intrinsics were given')
        return choice

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        stated, name = estimate.cell.sensors[camera].lens, f'{LENS} {camera}:'
        why = estimate.choice.freed.get(name)
        if stated and stated.calibrated and (why or name in estimate.choice.doubted):
            likeliest = changed_lens(stated, estimate.likeliest_values[LENS][camera])
            result = result.warned(_contradicted(stated, likeliest, bool(why)), first=True)
        if not (stated and why):
            return result
        sigmas = estimate.sigmas(LENS, lens_basis(stated))[camera].tolist()
        lens = replace(changed_lens(stated, estimate.values[LENS][camera]), calibrated=True)
        return self.entered(result, lens, why, **dict(zip(('fx', 'fy', 'cx', 'cy', 'k1', 'k2'), sigmas, strict=False)))

    def rows(self, result: Result) -> Rows:
        """Without the coefficients that are zero."""
        found, sigmas = result.intrinsics, result.sigmas or {}
        if found is None:
            return []
        rows = [(name, with_bar(getattr(found, name), sigmas.get(name), 1, 'px')) for name in ('fx', 'fy', 'cx', 'cy')]
        terms = zip(_COEFFICIENTS.get(found.model, _RADIAL_TANGENTIAL), found.distortion, strict=False)
        rows += [(name, with_bar(value, sigmas.get(name), 4)) for name, value in terms if value or name in sigmas]
        return [*rows, ('model', f'{found.model}, {found.width}x{found.height}')]


def lens_basis(lens: Lens) -> Array:
    """The matrix (9, 9) from the block (focal length, aspect, centre, distortion) to `Lens.parameters`."""
    basis = np.diag([0.0, 0.0, lens.focal, lens.focal, *[1.0] * (REFINABLE - 4)])
    basis[:2, :2] = [[lens.fx, lens.fx / 2], [lens.fy, -lens.fy / 2]]
    return basis


def changed_lens(lens: Lens, change: Array) -> Lens:
    """The lens after a change (9,) of the block."""
    values = lens.parameters + lens_basis(lens) @ change
    values[:2] = np.maximum(values[:2], lens.parameters[:2] / 10)
    return lens.with_parameters(values)


def lens_priors(camera: int, lens: Lens) -> dict[str, Prior]:
    """One for each group, over that camera's own item."""
    sizes = {name: dict(group.sizes) for name, group in _GROUPS.items()}
    if lens.model == 'equidistant':
        sizes['higher terms'] = dict(_FISHEYE_TERMS)
    priors = {}
    if not lens.calibrated:
        del sizes['higher terms'][_ASPECT]
        priors[f'{LENS} {camera}: aspect'] = Prior(LENS, np.eye(REFINABLE)[:, [_ASPECT]], *_ASPECT_PRIOR)
    return priors | {
        f'{LENS} {camera}: {name}': Prior(
            LENS,
            np.eye(REFINABLE)[:, list(sizes[name])] * list(sizes[name].values()),
            group.unknown,
            *((group.stated, _SPREAD_STATED) if lens.calibrated else (group.unknown, _SPREAD_UNKNOWN)),
        )
        for name, group in _GROUPS.items()
    }


def displacement(lens: Lens, other: Lens, pixels: Array) -> float:
    """The share of the focal length by which another lens moves the worst twentieth of some pixels (m, 2).

    A shift of the whole image counts by half, since a turn of the camera makes up for much of it.
    """
    pixels = pixels[:: max(len(pixels) // 300, 1)]
    rays = other.rays(pixels)
    pixels, rays = pixels[np.isfinite(rays[:, 0])], rays[np.isfinite(rays[:, 0])]
    moves = lens.project(rays) - pixels
    shift = moves.mean(axis=0)
    return float(np.quantile(np.hypot(*(moves - shift / 2).T), 0.95)) / lens.focal


def _of_stated(free: Choice, camera: int, lens: Lens, pixels: Array, may_follow: bool) -> Choice:
    name = f'{LENS} {camera}:'
    stated = free.holding(name)
    if not free.certain(stated):
        return stated
    change = displacement(lens, changed_lens(lens, free.fit.model.problem.blocks[LENS].value[camera]), pixels)
    helps = free.helps(stated) if free.judge else ''
    reason = free.helps(stated, _GAIN_OVER_BOARD) if helps and any(lens.distortion) else helps
    if not reason and change > _GROSS_CHANGE:
        reason = f'the stated one is off by {100 * change:.1f} % of the focal length'
    if reason and may_follow:
        return free.freeing(name, reason)
    return replace(stated, doubted=stated.doubted | {name}) if reason or helps or change > _LARGE_CHANGE else stated


def _contradicted(stated: Lens, refined: Lens, adopted: bool) -> Finding:
    distortion = ', '.join(f'{round(value, 5) + 0.0:g}' for value in refined.distortion)
    gap = (
        f'focal length {100 * (stated.focal / refined.focal - 1):+.1f} %, '
        f'centre {np.hypot(stated.cx - refined.cx, stated.cy - refined.cy):.1f} px off, '
        f'k1 {round(stated.distortion[0] - refined.distortion[0], 3) + 0.0:+.3f}'
    )
    values = f'fx {refined.fx:.2f}, fy {refined.fy:.2f}, cx {refined.cx:.2f}, cy {refined.cy:.2f}, D [{distortion}]'
    figures = {name: getattr(refined, name) for name in ('fx', 'fy', 'cx', 'cy')}
    if adopted:
        cause = f'CameraInfo does not fit the images ({gap}), so the result goes with {values}'
        return Solving.LENS_CORRECTED(cause, 'use these, or calibrate the intrinsics again', **figures)
    cause = f'CameraInfo was kept, with wider error bars, but the images suggest {values} ({gap})'
    return Solving.LENS_DOUBTED(cause, 'calibrate the intrinsics again', **figures)
