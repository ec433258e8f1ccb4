"""The factors' cost to second order, with the eliminated block integrated out (the Schur complement).

It is built over the blocks that the factors name, derived ones among them: the *direct* unknowns.
`chain` carries it over to the problem's own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.problem import Factor, Jacobian, Problem, Values, lay_out

#: Points are eliminated this many at a time, in a dense matrix over only the unknowns that they touch.
_CHUNK = 128
#: Keeps the depth of a point with no parallax finite, relative to what is known of its direction.
_POINT_DAMPING = 1e-9


@dataclass(frozen=True, eq=False)
class Terms:
    """One factor, linearised and weighted for its loss."""

    residuals: Array  # (r, m)
    weights: Array  # (m,) by which the loss has multiplied them
    jacobians: dict[str, Jacobian]  # by the direct unknowns
    by_point: Jacobian | None


class Sparsity:
    """Where each product goes. It is the same at every iteration."""

    def __init__(self, terms: Sequence[Terms], places: Mapping[str, slice], points: int) -> None:
        self.size = max((place.stop for place in places.values()), default=0)
        self.runs: list[Array] = []  # for each factor, where its observations start to depend on other unknowns
        self.columns: list[Array] = []  # (runs, width) and on which
        for each in terms:
            count = each.residuals.shape[1]
            items = np.array([np.zeros(count, int) if j.items is None else j.items for j in each.jacobians.values()])
            items = items.reshape(len(each.jacobians), count)
            starts = np.flatnonzero(np.diff(items, axis=1, prepend=-1).any(axis=0) | (np.arange(count) == 0))
            self.runs.append(np.append(starts, count))
            columns = [np.zeros((len(starts), 0), int)]
            for (name, (slopes, _)), item in zip(each.jacobians.items(), items, strict=True):
                columns.append(places[name].start + slopes.shape[1] * item[starts, None] + np.arange(slopes.shape[1]))
            self.columns.append(np.hstack(columns))
        self._plan_chunks(terms, points)

    def _plan_chunks(self, terms: Sequence[Terms], points: int) -> None:
        touched, pairs = np.zeros((-(-points // _CHUNK), self.size), bool), []
        for each, runs, columns in zip(terms, self.runs, self.columns, strict=True):
            if each.by_point is not None and each.by_point.items is not None:
                chunk, slot = np.divmod(each.by_point.items, _CHUNK)
                run = np.repeat(np.arange(len(columns)), np.diff(runs))
                met = np.zeros((len(touched), len(columns)), bool)
                met[chunk, run] = True
                chunks, its_runs = np.nonzero(met)
                touched[chunks[:, None], columns[its_runs]] = True
                pairs.append((chunk, slot, columns.T.take(run, axis=1)))
        self.chunk_columns = [np.flatnonzero(row) for row in touched]
        widths, local = touched.sum(axis=1), np.cumsum(touched, axis=1) - 1
        self.chunk_starts = np.append(0, np.cumsum(3 * _CHUNK * widths))
        #: (width, 3, m) for each factor with points, into the chunks laid end to end
        self.cells = [
            local.take(chunk * self.size + columns)[:, None]
            + (self.chunk_starts[chunk] + (3 * slot + np.arange(3)[:, None]) * widths[chunk])
            for chunk, slot, columns in pairs
        ]


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The factors' cost changes by 2 gradient . step + step . hessian . step, when the points follow."""

    problem: Problem
    places: dict[str, slice]  # of the direct unknowns
    hessian: Array
    gradient: Array
    chain: sparse.csr_matrix  # (direct, problem.size)
    terms: list[Terms]
    sparsity: Sparsity
    point_gain: float  # what moving the points alone would take off the cost
    _chunks: list[Array]  # (3 _CHUNK, columns) coupling of whitened points and unknowns
    _whitening: Array  # (3, 3, p)
    _point_gradient: Array  # (3 p,) whitened, and padded to whole chunks

    def point_steps(self, direct_steps: Array, fraction: float = 1.0) -> Array:
        """The points' steps (k, p, 3) that go with steps (direct, k); they take this fraction of their own."""
        pulls = [
            chunk @ direct_steps[columns]
            for chunk, columns in zip(self._chunks, self.sparsity.chunk_columns, strict=True)
        ]
        whitened = np.vstack([np.zeros((0, direct_steps.shape[1])), *pulls]) + fraction * self._point_gradient[:, None]
        count = self._whitening.shape[2]
        whitened = whitened[: 3 * count].reshape(count, 3, direct_steps.shape[1])
        return -(self._whitening.transpose(2, 1, 0) @ whitened).transpose(2, 0, 1)

    def moved(self, step: Array, fraction: float = 1.0) -> Problem:
        """The problem after this fraction of a step (problem.size,), with the points following."""
        step = fraction * step
        return self.problem.moved(step, self.point_steps((self.chain @ step)[:, None], fraction)[0])


def linearize(problem: Problem, damping: float = 0.0, sparsity: Sparsity | None = None) -> NormalEquations:
    """The normal equations at the problem's values. `sparsity` is that of an earlier iteration."""
    own = {name: block.value for name, block in problem.blocks.items()}
    derived = {name: each.evaluate(own, problem.columns) for name, each in problem.derived.items()}
    blocks = {name: block for name, (block, _) in derived.items()} | {n: problem.blocks[n] for n in problem.columns}
    values = own | {name: block.value for name, block in blocks.items()}
    terms = [_terms(factor, values, blocks, problem.eliminated) for factor in problem.factors]
    places = lay_out({name: block for name, block in blocks.items() if any(name in t.jacobians for t in terms)})
    points = len(values[problem.eliminated]) if problem.eliminated else 0
    sparsity = sparsity or Sparsity(terms, places, points)

    stacks = [np.concatenate([*(j.slopes for j in t.jacobians.values()), t.residuals[:, None]], axis=1) for t in terms]
    hessian, gradient = _with_points_held(stacks, sparsity)
    whitening = _point_whitening([each.by_point for each in terms if each.by_point], points, damping)
    chunks, point_gradient = _couplings(terms, stacks, whitening, sparsity)
    for number, (chunk, columns) in enumerate(zip(chunks, sparsity.chunk_columns, strict=True)):
        hessian.reshape(-1)[(columns[:, None] * sparsity.size + columns).ravel()] -= (chunk.T @ chunk).ravel()
        gradient[columns] -= point_gradient[3 * _CHUNK * number : 3 * _CHUNK * (number + 1)] @ chunk
    chain = _chain(problem, places, {name: jacobians for name, (_, jacobians) in derived.items()})
    gain = float(point_gradient @ point_gradient)
    return NormalEquations(
        problem, places, hessian, gradient, chain, terms, sparsity, gain, chunks, whitening, point_gradient
    )


def _terms(factor: Factor, values: Values, blocks: Mapping[str, Block], eliminated: str | None) -> Terms:
    residuals, jacobians = factor.evaluate(values, {*blocks, eliminated or ''})
    weights = 1 / np.sqrt(1 + np.einsum('am,am->m', residuals, residuals) / factor.loss_width**2)
    jacobians = {name: Jacobian(slopes * weights, index) for name, (slopes, index) in jacobians.items()}
    by_point = jacobians.pop(eliminated or '', None)
    return Terms(residuals * weights, weights, jacobians, by_point)


def _with_points_held(stacks: Sequence[Array], sparsity: Sparsity) -> tuple[Array, Array]:
    size = sparsity.size
    hessian, gradient = np.zeros(size * size), np.zeros(size)
    for stack, runs, columns in zip(stacks, sparsity.runs, sparsity.columns, strict=True):
        if not len(columns):
            continue
        rows = np.ascontiguousarray(stack.transpose(2, 0, 1))
        if len(columns) == len(rows):
            sums = rows.transpose(0, 2, 1) @ rows
        else:
            parts = (rows[start:stop].reshape(-1, rows.shape[2]) for start, stop in pairwise(runs.tolist()))
            sums = np.array([part.T @ part for part in parts])
        cells = columns[:, :, None] * size + columns[:, None]
        hessian += np.bincount(cells.ravel(), sums[:, :-1, :-1].ravel(), size * size)
        gradient += np.bincount(columns.ravel(), sums[:, :-1, -1].ravel(), size)
    return hessian.reshape(size, size), gradient


def _point_whitening(jacobians: Sequence[Jacobian], count: int, damping: float) -> Array:
    """The inverse (3, 3, p) of the Cholesky factor of each point's own block."""
    sums = np.zeros((6, count))
    for slopes, index in jacobians:
        assert index is not None
        for entry, (i, j) in zip(sums, ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)), strict=True):
            entry += np.bincount(index, np.einsum('am,am->m', slopes[:, i], slopes[:, j]), count)
    xx, xy, xz, yy, yz, zz = sums
    floor = (_POINT_DAMPING + damping) * (xx + yy + zz) + 1e-12
    a = 1 / np.sqrt(xx + floor)
    lower_yx, lower_zx = xy * a, xz * a
    b = 1 / np.sqrt(yy + floor - lower_yx**2)
    lower_zy = (yz - lower_zx * lower_yx) * b
    c = 1 / np.sqrt(np.maximum(zz - lower_zx**2 - lower_zy**2, 0.0) + floor)
    zero = np.zeros(count)
    corner = (lower_zy * lower_yx * b - lower_zx) * a * c
    return np.array([[a, zero, zero], [-lower_yx * a * b, b, zero], [corner, -lower_zy * b * c, c]])


def _couplings(
    terms: Sequence[Terms], stacks: Sequence[Array], whitening: Array, sparsity: Sparsity
) -> tuple[list[Array], Array]:
    """The chunks' matrices, and the whitened gradient of the points."""
    starts = sparsity.chunk_starts
    flat: Array = np.zeros(0)
    gradient = np.zeros((_CHUNK * (len(starts) - 1), 3))
    with_points = [(each.by_point, stack) for each, stack in zip(terms, stacks, strict=True) if each.by_point]
    for ((slopes, index), stack), cells in zip(with_points, sparsity.cells, strict=True):
        assert index is not None
        whitened = np.einsum('kim,aim->akm', whitening.take(index, axis=2), slopes)
        coupling = np.einsum('aim,akm->ikm', stack, whitened)
        sums = np.bincount(cells.ravel(), coupling[:-1].ravel(), starts[-1])
        flat = flat + sums if len(flat) else sums
        gradient += np.transpose([np.bincount(index, row, len(gradient)) for row in coupling[-1]])
    chunks = [flat[start:stop].reshape(3 * _CHUNK, (stop - start) // (3 * _CHUNK)) for start, stop in pairwise(starts)]
    return chunks, gradient.ravel()


def _chain(
    problem: Problem, places: Mapping[str, slice], derived: Mapping[str, Mapping[str, Jacobian]]
) -> sparse.csr_matrix:
    """The derivatives of the direct unknowns by the problem's own."""
    entries: list[Sequence[Array]] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for name, place in places.items():
        rows = np.arange(place.start, place.stop)
        if name not in derived:
            entries.append((np.ones(len(rows)), rows, rows - place.start + problem.columns[name].start))
        for other, (slopes, index) in derived.get(name, {}).items():
            size, width, count = slopes.shape
            columns = problem.columns[other].start + width * (0 if index is None else index) + np.arange(width)[:, None]
            entries.append(np.broadcast_arrays(slopes, rows.reshape(count, size).T[:, None], columns))
    numbers, rows, columns = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries, strict=True))
    direct = max((place.stop for place in places.values()), default=0)
    return sparse.csr_matrix((numbers, (rows, columns)), shape=(direct, problem.size))
