"""Matching keypoints between two views, freely or along known epipolar lines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Features
from handeye_ros.model.rigid import Array

#: The best descriptor distance must be under this share of the second best (Lowe's ratio test).
RATIO = 0.85
#: Unit descriptors with a smaller dot product than this show different things.
MIN_SIMILARITY = 0.85


@dataclass(frozen=True, eq=False)
class Keypoints:
    """A view's features, ready for matching."""

    pixels: Array  # (n, 2)
    rays: Array  # (n, 3) unit, in the optical frame
    sizes: Array  # (n,)
    descriptors: Array  # (n, 128) float32, unit
    site: Array  # (n,) the first keypoint at the same pixel: SIFT repeats a keypoint for each orientation


def prepare(features: Features, lens: Lens) -> Keypoints:
    """The features that the lens can undistort."""
    rays = lens.rays(features.pixels)
    keep = np.isfinite(rays[:, 0])
    pixels = features.pixels[keep].astype(float)
    descriptors = features.descriptors[keep].astype(np.float32)
    descriptors /= np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1.0)
    _, first, inverse = np.unique(pixels[:, 0] + 1j * pixels[:, 1], return_index=True, return_inverse=True)
    return Keypoints(pixels, rays[keep], features.sizes[keep].astype(float), descriptors, first[inverse])


def match(a: Keypoints, b: Keypoints) -> Array:
    """Pairs of sites (k, 2) whose descriptors are each other's clear best."""
    if min(len(a.site), len(b.site)) < 2:
        return np.zeros((0, 2), int)
    similarity = a.descriptors @ b.descriptors.T
    rows = np.arange(len(similarity))
    best = similarity.argmax(axis=1)
    top = similarity[rows, best]
    similarity[rows, best] = -1.0
    rows = rows[_is_clear(top, similarity.max(axis=1))]
    similarity[np.arange(len(best)), best] = top
    rows = rows[similarity.take(best[rows], axis=1).max(axis=0) == top[rows]]
    return _site_pairs(a, b, rows, best[rows])


def match_guided(a: Keypoints, b: Keypoints, a_from_b: Array, tolerance: float) -> Array:
    """Pairs of sites (k, 2) that are each other's clear best within `tolerance` radians of the epipolar line."""
    turned = b.rays @ a_from_b[:3, :3].T
    baseline = a_from_b[:3, 3] / max(float(np.linalg.norm(a_from_b[:3, 3])), 1e-12)
    normals = turned @ rigid.skew(baseline).T
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
    distance = a.rays.astype(np.float32) @ normals.astype(np.float32).T
    rows, columns = np.divmod(np.flatnonzero(np.abs(distance, out=distance) < tolerance), max(len(turned), 1))
    # A point ahead of both cameras is seen closer to the baseline's direction from its near end.
    ahead = (a.rays @ baseline)[rows] > (turned @ baseline)[columns] - tolerance
    rows, columns = rows[ahead], columns[ahead]
    similarity = np.einsum('ij,ij->i', a.descriptors[rows], b.descriptors[columns])
    near = similarity > 1 - (1 - MIN_SIMILARITY) / RATIO**2
    rows, columns, similarity = rows[near], columns[near], similarity[near]
    site_a, site_b = a.site[rows], b.site[columns]
    chosen = clear_best(site_a, site_b, similarity) & clear_best(site_b, site_a, similarity)
    return _site_pairs(a, b, rows[chosen], columns[chosen])


def clear_best(query: Array, answer: Array, similarity: Array) -> Array:
    """Which of the candidate pairs (k,) are their query's best, and clearly better than any other answer."""
    if not len(query):
        return np.zeros(0, bool)
    top = np.full(query.max() + 1, -1.0, similarity.dtype)
    np.maximum.at(top, query, similarity)
    is_top = similarity == top[query]
    winner = np.zeros(len(top), int)
    winner[query[is_top]] = answer[is_top]
    rival = answer != winner[query]
    second = np.full_like(top, -1.0)
    np.maximum.at(second, query[rival], similarity[rival])
    return is_top & _is_clear(similarity, second[query])


def _is_clear(best: Array, second: Array) -> Array:
    return (best > MIN_SIMILARITY) & (1 - best < RATIO**2 * (1 - second))


def _site_pairs(a: Keypoints, b: Keypoints, rows: Array, columns: Array) -> Array:
    count = max(len(b.site), 1)
    return np.column_stack(np.divmod(np.unique(a.site[rows] * count + b.site[columns]), count))
