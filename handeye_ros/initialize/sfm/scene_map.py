"""A map of the scene's keypoints from one camera's views, and finding other cameras' keypoints in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.initialize.sfm.bundle import Bundle, unit
from handeye_ros.initialize.sfm.locate import described
from handeye_ros.initialize.sfm.observations import keypoint_sigma, no_observations
from handeye_ros.initialize.sfm.rematch import rematch
from handeye_ros.initialize.sfm.resection import resect
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Features, Keyframe, Observations
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.matching import MIN_SIMILARITY, RATIO, Keypoints, clear_best, prepare

#: Radians by which a keypoint may miss a point while a camera's pose is being searched for.
_SEARCH_TOLERANCE = np.radians(0.4)
#: A camera is located if this many points fit one pose. Chance gives up to a dozen.
MIN_SHARED = 25


@dataclass(frozen=True, eq=False)
class SceneMap:
    """Points, and a descriptor for each of their observations."""

    bundle: Bundle
    point: Array  # (m,)
    descriptors: Array  # (m, 128)

    @staticmethod
    def of(bundle: Bundle, keyframes: Sequence[Keyframe], views: Array, scene: Array, slack: float) -> SceneMap:
        """From those of these views (k,) that have keypoints. Its cameras are good to `slack` radians."""
        features = {view: keyframes[view].tracks.features for view in views.tolist()}
        keypoints = {view: prepare(each, bundle.lens) for view, each in features.items() if each and len(each.sizes)}
        found = rematch(bundle, no_observations(), keypoints, np.full(len(keyframes), slack), scene)
        return SceneMap(found, *described(found, keyframes))

    def of_scene(self, views: Array) -> SceneMap:
        """With the descriptors of only the points that these views (n,) bool see."""
        table = self.bundle.observations
        rows = np.isin(self.point, table.point[views[table.view]])
        return replace(self, point=self.point[rows], descriptors=self.descriptors[rows])

    def seen_from(self, world_from_camera: Array, features: Features, lens: Lens, radius: float) -> Observations:
        """The points that a camera's keypoints show within `radius` radians of where they should be, as view 0."""
        keypoints = prepare(features, lens)
        rays = unit(self.bundle.points @ rigid.invert(world_from_camera)[:3].T).astype(np.float32)
        rows, columns = np.nonzero(rays[self.point] @ keypoints.rays.T.astype(np.float32) > np.cos(radius))
        similarity = np.einsum('ij,ij->i', self.descriptors[rows], keypoints.descriptors[columns])
        site, point = _mutual(keypoints.site[columns], self.point[rows], similarity)
        sigma = keypoint_sigma(keypoints.sizes[site], lens)
        return Observations(np.zeros(len(site), int), point, keypoints.pixels[site], sigma)

    def locate(self, features: Sequence[Features], lenses: Sequence[Lens]) -> tuple[Array, Lens, int]:
        """A still camera's world_from_camera from several of its images, its best lens, and how many points fit."""
        matches = [self._matches(prepare(each, lenses[0])) for each in features if len(each.sizes)]
        pixels = np.vstack([np.zeros((0, 2)), *(each[0] for each in matches)])
        point, first = np.unique(np.concatenate([np.zeros(0, int), *(each[1] for each in matches)]), return_index=True)
        best = np.eye(4), lenses[0], 0
        for lens in lenses if len(point) >= MIN_SHARED else ():
            pose, fits = resect(
                self.bundle.points[point], lens.rays(pixels[first]), np.full(len(point), _SEARCH_TOLERANCE)
            )
            best = max(best, (pose, lens, int(fits.sum())), key=lambda each: each[2])
        return best

    def _matches(self, keypoints: Keypoints) -> tuple[Array, Array]:
        """Pixels (k, 2) and points (k,) whose descriptors are each other's clear best."""
        similarity = self.descriptors @ keypoints.descriptors.T
        rows, columns = np.nonzero(similarity > 1 - (1 - MIN_SIMILARITY) / RATIO**2)
        site, point = _mutual(keypoints.site[columns], self.point[rows], similarity[rows, columns])
        return keypoints.pixels[site], point


def _mutual(site: Array, point: Array, similarity: Array) -> tuple[Array, Array]:
    chosen = np.flatnonzero(clear_best(site, point, similarity) & clear_best(point, site, similarity))
    chosen = chosen[np.unique(point[chosen], return_index=True)[1]]
    return site[chosen], point[chosen]
