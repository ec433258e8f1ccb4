"""The joint refinement: one bundle adjustment of cameras, points and mount, with the robot's poses inside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.robot_noise import RobotNoise
from handeye_ros.calibration.robot_prior import MOUNT, SCALE, TIME, WORLD, RobotPrior
from handeye_ros.calibration.weights import likeliest_noise, reweigh
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize import timing
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.observability import basis
from handeye_ros.initialize.sfm.adjust import adjust, in_view_order
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.incremental import MIN_SIGHTINGS
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model import rigid
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array

#: Undetermined directions of the mount are held to this many metres or radians.
_PINNED = 1e-5
#: Seconds; keeps the time offset at zero when the motion says nothing of it.
_OFFSET_SIGMA = 0.3
#: A view is bad when robot and image disagree this many times more than in the typical view,
_BAD_VIEW = 6.0
#: and by at least this angle.
_HARMLESS = np.radians(0.1)


@dataclass(frozen=True, eq=False)
class Joint:
    """A bundle with the robot inside it."""

    bundle: Bundle
    prior: RobotPrior

    @staticmethod
    def start(
        bundle: Bundle,
        keyframes: Sequence[Keyframe],
        linear: LinearSolution,
        fixed_camera: bool,
        offset: float | None,
        agreeing: Array,
    ) -> Joint:
        """From the linear solution, which the `agreeing` views (n,) gave.

        `offset` is the first guess at the time offset, or None not to estimate one.
        """
        sigmas = np.tile([linear.translation_rms, linear.rotation_rms], (2, 1)) / 2 + 1e-6
        noise = RobotNoise.over(timing.robot_poses(keyframes, offset or 0.0), sigmas)
        prior = RobotPrior(keyframes, fixed_camera, noise, linear.transform, bundle.lens, time_offset=offset or 0.0)
        free = basis(linear.unobservable.translation, linear.unobservable.rotation, False)[:6] / _PINNED
        prior = replace(prior.freeing(MOUNT, free @ free.T), anchor=linear.transform)
        if offset is not None:
            prior = prior.freeing(TIME, np.array([[_OFFSET_SIGMA**-2]]))
        by_robot, by_images = (
            prior.predicted()[agreeing],
            rigid.scaled(bundle.world_from_camera[agreeing], linear.working_scale),
        )
        turn = rigid.nearest_rotation(np.einsum('nij,nkj->ik', by_robot[:, :3, :3], by_images[:, :3, :3]))
        scene_from_world = rigid.make(turn, np.median(by_robot[:, :3, 3] - by_images[:, :3, 3] @ turn.T, axis=0))
        if bundle.known_points:
            prior = replace(prior, scene_from_world=scene_from_world, scale=linear.working_scale)
            return Joint(in_view_order(bundle), prior.freeing(WORLD).freeing(SCALE))
        # The world's origin goes among the cameras: homogeneous points lose digits far from it.
        centred = rigid.make(np.eye(3), by_robot[:, :3, 3].mean(axis=0))
        bundle = bundle.moved(rigid.invert(centred) @ scene_from_world, linear.working_scale)
        return Joint(in_view_order(bundle), replace(prior, scene_from_world=centred))

    def adjusted(self, iterations: int = 10, tolerance: float = 1e-3) -> Joint:
        """At the least cost under today's weights."""
        return Joint(*adjust(self.bundle, self.prior, iterations=iterations, tolerance=tolerance))

    def settled(self) -> Joint:
        """Adjusted, with weights from what that leaves, and without the views that are bad."""
        joint = self.adjusted(tolerance=1e-2)
        joint = Joint(reweigh(joint.bundle), joint.prior)
        joint = joint.of_views(joint.bundle.sightings_per_view() >= MIN_SIGHTINGS)
        while True:
            noise = likeliest_noise(LocalModel.around(joint.bundle, joint.prior))
            joint = Joint(joint.bundle, replace(joint.prior, noise=noise)).adjusted()
            misses = joint.misses()
            bad = misses > max(_BAD_VIEW * float(np.median(misses)), _HARMLESS, misses.max() / 2)
            if not bad.any():
                return joint
            joint = joint.of_views(~bad)

    def loose_noise(self) -> RobotNoise:
        """A noise that blames the robot for all that it misses the images by, so that the images place the cameras."""
        miss = float(np.median(self.misses()))
        sigmas = np.maximum(self.prior.noise.sigmas, [miss * self.bundle.typical_depth() * self.prior.scale, miss])
        return replace(self.prior.noise, sigmas=sigmas, inflation=1.0)

    def gross_views(self, agreeing: Array) -> Array:
        """Which views (n,) miss the robot's pose by so much more than the agreeing (n,) that they would spoil a fit."""
        misses = self.misses()
        return misses > max(2 * _BAD_VIEW * float(np.median(misses[agreeing])), _HARMLESS)

    def of_views(self, keep: Array) -> Joint:
        """Only the views of this mask (n,)."""
        if keep.all():
            return self
        views = np.flatnonzero(keep)
        if len(views) < MIN_VIEWS:
            raise HandEyeError(
                f'Only {len(views)} views agree with the robot: check that the camera is firmly mounted and '
                'that the scene stands still, then collect more views.'
            )
        keyframes = list(compress(self.prior.keyframes, keep))
        return Joint(self.bundle.of_views(views).compact(), self.prior.over(keyframes))

    def through_robot(self) -> Bundle:
        """The bundle with each camera where the robot and the mount put it."""
        return replace(self.bundle, world_from_camera=self.prior.predicted())

    def misses(self) -> Array:
        """For each view (n,), the median angle by which the robot's pose misses the image."""
        lengths = np.hypot(*self.through_robot().residuals().T) / self.bundle.lens.focal
        bounds = np.searchsorted(self.bundle.observations.view, np.arange(1, len(self.prior.keyframes)))
        return np.array([np.median(each) if len(each) else np.pi for each in np.split(lengths, bounds)])
