"""What views would tell of the mount: the calibration's own factors, priors and error bars, on views not yet taken."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from handeye_ros.analysis.error_bars import ErrorBars, for_learnt_sigmas
from handeye_ros.calibration.images import track_bias
from handeye_ros.factors.arm import MovingArm
from handeye_ros.factors.camera_poses import CameraPoses
from handeye_ros.factors.reprojection import Reprojection
from handeye_ros.factors.seen_points import POINTS, POSES
from handeye_ros.guidance.layout import Layout
from handeye_ros.initialize.sfm.bundle import homogeneous
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.path import RobotPath
from handeye_ros.model.records import Observations
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Points
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.linear_model import Fit, LinearModel
from handeye_ros.optimize.normal_equations import linearize
from handeye_ros.optimize.problem import Jacobian, Problem, Values
from handeye_ros.unknowns import registry
from handeye_ros.unknowns.cell import Camera, Cell, Sensor, links_of
from handeye_ros.unknowns.declaration import PIXELS, Estimate
from handeye_ros.unknowns.joint_offsets import LOST_ZERO, OFFSETS
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.robot_error import RANGES, ROBOT_ERROR, pose_kernel, prior_name, sigmas_for
from handeye_ros.unknowns.scene import BOARD_SIZE_SIGMA

#: A real view's points are worth this many that every view sees. More are tracked, but each is seen in only some.
_POINTS_WORTH = 60
#: A point at the image's edge that has just left it counts as this many times noisier, for whatever has come in.
_OUT_OF_VIEW = 3.0


class _KeptPoints(Points):
    """The points stay among the unknowns, since a further view is of the same ones."""

    eliminated = False


@dataclass(frozen=True, eq=False)
class Forecast:
    """Some views of a layout. Each recording has points of its own, and further views are of the last."""

    layout: Layout
    poses: Array  # (n, 4, 4) base_from_effector
    scene: Array = field(default_factory=lambda: np.zeros(1, int))  # (n,) from 0 up, or (1,) if all are of one
    stands_for: float = 1.0  # how many real views each is

    def joined(self, poses: Array) -> Forecast:
        """With further views (k, 4, 4)."""
        scene = np.append(np.broadcast_to(self.scene, len(self.poses)), np.full(len(poses), self.scene[-1]))
        return replace(self, poses=np.concatenate([self.poses, poses]), scene=scene)

    @cached_property
    def error_bars(self) -> ErrorBars:
        """Those that a calibration from these views is expected to give."""
        fit, layout, views = self._fit, self.layout, round(self.stands_for * len(self.poses))
        bars = ErrorBars.of(Estimate(self._cell, fit, Choice(fit), fit.model.problem.values, for_learnt_sigmas(views)))
        distance = float(np.linalg.norm(layout.cameras(self.poses[0])[:3, 3] - layout.target))
        return bars.plus(PIXELS, track_bias.of(layout.pixel_noise, layout.lens, distance, layout.parent_from_camera))

    def costs_after(self, candidates: Array, weights: Array) -> Array:
        """The mount's variances, summed with weights (6,), if each one of the candidates (k, 4, 4) were taken too."""
        covariance, mount = self._covariance, self._fit.model.problem.columns[MOUNT]
        slopes, noise = self._measurements(candidates)
        spread = (slopes.reshape(-1, len(covariance)) @ covariance).reshape(slopes.shape)
        gain = np.linalg.solve(noise + spread @ np.swapaxes(slopes, 1, 2), spread[:, :, mount])
        return (covariance.diagonal()[mount] - (spread[:, :, mount] * gain).sum(axis=1)) @ weights

    @property
    def _lens(self) -> Lens:
        """With no distortion, which would fold the points that are out of view back in."""
        return replace(self.layout.lens, distortion=(), calibrated=False)

    @cached_property
    def _cell(self) -> Cell:
        layout = self.layout
        camera = Camera(layout.parent_from_camera, links_of(layout.mount)[0])
        sensor = Sensor(lens=self._lens if layout.lens_unknown else None)  # a stated lens is taken to be true
        parts = np.zeros(len(self.poses), int), self.poses, layout.arm.chain if layout.arm else None, self.scene[-1] + 1
        return Cell((camera,), (sensor,), *parts, False, layout.metric, BOARD_SIZE_SIGMA * layout.metric)

    @cached_property
    def _fit(self) -> Fit:
        """Under the sigmas that are typical, and the layout's noise."""
        cell, points = self._cell, homogeneous(self.layout.points - self.layout.target)
        values = registry.zeros(cell.chain, len(self.poses), cell.scenes)
        blocks, priors = registry.assemble(cell, values, {})
        blocks[POINTS] = _KeptPoints(np.tile(points, (cell.scenes, 1)), free=not self.layout.metric)
        cameras, factor = self._factors(self.poses, np.broadcast_to(self.scene, len(self.poses)))
        model = LinearModel(linearize(Problem(blocks, [factor], priors, {POSES: cameras})))
        sigmas = {name: prior.typical for name, prior in priors.items() if prior.typical}
        sigmas |= sigmas_for(*np.divide(self.layout.robot_noise, np.sqrt(len(RANGES))))
        for kind in ('translation', 'rotation'):
            sigmas[prior_name('independent', kind)] /= np.sqrt(self.stands_for)
        return Fit(model, model.sigmas | sigmas)

    @cached_property
    def _covariance(self) -> Array:
        """Of all the unknowns. Any joint's zero may be lost, so motion that would show it is worth having."""
        fit = self._fit.with_sigma(OFFSETS, LOST_ZERO) if self.layout.arm else self._fit
        return fit.covariance(np.eye(fit.model.problem.size))

    def _factors(self, poses: Array, scene: Array) -> tuple[CameraPoses, Reprojection]:
        """Those of views (k, 4, 4) that each see all of their scene's (k,) points."""
        layout, cell, first, count = self.layout, self._cell, np.zeros(len(poses), int), len(self.layout.points)
        path = RobotPath.through(poses, positions=layout.arm.nearest(poses)[0] if layout.arm else None)
        link = links_of(layout.mount)[1]
        worlds = rigid.make(np.eye(3), np.tile(layout.target, (cell.scenes, 1)))
        arm = MovingArm(path, 0.0 * first, first, cell.chain)
        cameras = CameraPoses(arm, cell.cameras, worlds, np.arange(len(poses)), first, scene, first + link)
        view, point = np.divmod(np.arange(len(poses) * count), count)
        off_centre = layout.off_centre(layout.cameras(poses), layout.points).ravel()
        sigma = layout.pixel_noise * np.sqrt(count / _POINTS_WORTH / self.stands_for)
        sigmas = sigma * np.where(off_centre < 1, 1.0, _OUT_OF_VIEW * off_centre**3)
        table = Observations(view, point + count * scene[view], np.zeros((len(view), 2)), sigmas)
        return cameras, Reprojection(table, self._lens, 0 if layout.lens_unknown else None, loss_width=np.inf)

    def _measurements(self, candidates: Array) -> tuple[Array, Array]:
        """Each one's camera pose as six measurements: their slopes (k, 6, size) by the unknowns, and their noise."""
        problem, count = self._fit.model.problem, len(candidates)
        cameras, factor = self._factors(candidates, np.full(count, self.scene[-1]))
        values: Values = {
            **problem.values,
            **{name: np.zeros((count, problem.values[name].shape[1])) for name in registry.per('view')},
        }
        poses, of_poses = cameras.evaluate(values, problem.columns)
        of_pixels = factor.evaluate({**values, POSES: poses.value}, {POSES, *problem.columns})[1]
        stacked = _by_view(of_pixels.pop(POSES), count).reshape(count, -1, 6)
        basis, by_pose = map(np.array, zip(*map(np.linalg.qr, stacked), strict=True))  # NumPy 1.21 takes no stack
        basis = basis.reshape(count, -1, 2, 6)
        slopes, by_error = (
            np.zeros((count, 6, problem.size)),
            by_pose @ of_poses.pop(ROBOT_ERROR).slopes.transpose(2, 0, 1),
        )
        for name, each in of_pixels.items():
            own = np.swapaxes(basis, 2, 3) @ _by_view(each, count)  # (k, points, 6, size)
            own = np.concatenate(list(own.transpose(1, 0, 2, 3)), axis=2) if name == POINTS else own.sum(axis=1)
            slopes[:, :, problem.columns[name]][:, :, -own.shape[2] :] = own
        for name, each in of_poses.items():
            slopes[:, :, problem.columns[name]][:, :, -each.slopes.shape[1] :] = by_pose @ each.slopes.transpose(
                2, 0, 1
            )
        shared, variances = self._robot_error_at(candidates)
        slopes[:, :, problem.columns[ROBOT_ERROR]] = (by_error[:, :, None] * shared[:, None]).reshape(count, 6, -1)
        return slopes, np.eye(6) + (by_error * variances[:, None]) @ np.swapaxes(by_error, 1, 2)

    def _robot_error_at(self, candidates: Array) -> tuple[Array, Array]:
        """The weights (k, n, 6) of the errors at the views in each one's, and the variance (k, 6) that is its own."""
        kernels = {
            part: (pose_kernel(self.poses, reach), pose_kernel(self.poses, reach, candidates), 1.0)
            if reach
            else (np.eye(len(self.poses)), 0.0, 1.0)
            for part, reach in RANGES.items()
        }
        weights, variances = [], []
        for kind in ('translation', 'rotation'):
            among, between, own = (
                sum(self._fit.sigmas[prior_name(part, kind)] ** 2 * each[k] for part, each in kernels.items())
                for k in range(3)
            )
            weights.append(np.linalg.solve(among, between).T)
            variances.append(own - (weights[-1] * np.transpose(between)).sum(axis=1))
        return np.repeat(np.stack(weights, axis=2), 3, axis=2), np.repeat(np.transpose(variances), 3, axis=1)


def _by_view(jacobian: Jacobian, views: int) -> Array:
    """The derivatives (views, points, 2, size) of the pixels."""
    return jacobian.slopes.transpose(2, 0, 1).reshape(views, -1, *jacobian.slopes.shape[:2])
