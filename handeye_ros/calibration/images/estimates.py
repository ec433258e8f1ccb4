"""From a settled adjustment to each camera's result and its evidence: what images add to the common way there."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from handeye_ros.analysis import estimation
from handeye_ros.analysis.error_bars import ErrorBars
from handeye_ros.calibration.images import track_bias
from handeye_ros.calibration.images.absorption import Absorption
from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.calibration.images.validation import Validation
from handeye_ros.initialize.sfm.bundle import drawn_in
from handeye_ros.model import rigid
from handeye_ros.model.records import Evidence
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.choice import HeldOut
from handeye_ros.optimize.linear_model import NOISE, Fit
from handeye_ros.settings import Settings
from handeye_ros.unknowns.declaration import PIXELS, ROBOT
from handeye_ros.unknowns.mount import SLIP
from handeye_ros.unknowns.robot_error import total_sigmas

_log = logging.getLogger(__name__)
#: Radians by which the robot must miss the typical view before the mount may take up its mean error.
_VISIBLE = 8e-4
#: Points further than this many times the typical distance are left out of the evidence.
_FAR = 50.0


class Estimates:
    """The model that is reported for an adjustment, chosen by its held-out views."""

    def __init__(self, adjustment: Adjustment, likeliest: Fit, settings: Settings) -> None:
        self._settings, validation = settings, Validation(adjustment, likeliest.model)
        self._validation = validation if validation.possible else None
        judge = validation.of if validation.possible else None
        self.held_out = judge(likeliest) if judge else None  # with every unknown free
        self._estimate = estimation.estimated(adjustment.cell, likeliest, len(adjustment.keyframes), settings, judge)
        self._unabsorbed = self._chosen = adjustment.with_values(self._estimate.values)
        self._absorbed = self._absorb(Absorption(adjustment, likeliest.model))

    def result(self, camera: int, draft: Result, doubts: Sequence[Array] = ()) -> Result:
        """A camera's result, filled in. `doubts` are steps (6,) to other mounts that are as defensible."""
        chosen, estimate = self._chosen, replace(self._estimate, values=self._chosen.values)
        bars = ErrorBars.of(estimate, camera, self._validation.scatter if self._validation else None)
        noise = float(np.median(chosen.reprojections[camera].observations.sigma))
        bars = bars.plus(
            PIXELS, track_bias.of(noise, chosen.lens(camera), chosen.typical_depth(), chosen.mount(camera))
        )
        step = rigid.step_between(self._unabsorbed.mount(camera), chosen.mount(camera))
        bars = bars.covering(ROBOT, step, float(step @ np.linalg.solve(bars.covariance, step)))
        for doubt in doubts:
            bars = bars.covering(SLIP, doubt)
        result = estimation.reported(draft, estimate, bars, self._settings, camera)
        if self._absorbed:
            model = f'{result.robot_model}, mean in the mount' if result.robot_model != 'exact' else 'exact'
            result = replace(result, held_out_error=self._absorbed.rms, robot_model=model)
        result = estimation.with_uncorrected_error(result, chosen.arm, chosen.values)
        counts = {
            'views': (draft.views_used, len(draft.dropped_views)),
            'observations': (len(chosen.sight), chosen.dropped),
        }
        return estimation.with_summary(result, chosen.summary, **counts)

    def evidence(self, camera: int) -> Evidence:
        """What a camera's result rests on."""
        exact, own, sigmas = (
            self._chosen.through_robot(),
            self._chosen.camera == camera,
            self._estimate.choice.fit.sigmas,
        )
        table, cameras, points = exact.observations, exact.scene_from_camera(), exact.scene_points()
        if exact.on_arm:  # each link's are drawn as the middle view has them
            middle, links = np.flatnonzero(own)[own.sum() // 2], [exact.setup.link, *exact.links.tolist()]
            distinct, rows = np.unique(links, return_inverse=True)
            poses = exact.arm.corrected(exact.values, distinct.tolist(), np.zeros(1))[rows, middle, 0]
            points = np.einsum('pij,pj->pi', rigid.invert(poses[0]) @ poses[1:], points)
        distances = np.linalg.norm(
            points[table.point, :3] - points[table.point, 3:] * cameras[table.view, :3, 3], axis=1
        )
        rows = own[table.view] & (distances < _FAR * exact.typical_depth() * points[table.point, 3])
        used, point = np.unique(table.point[rows], return_inverse=True)
        predicted = (table.pixels + exact.residuals())[rows]
        table = replace(table, sigma=table.sigma * exact.scatter).select(rows)
        return Evidence(
            tuple(keyframe for keyframe, keep in zip(exact.keyframes, own, strict=True) if keep),
            cameras[own],
            drawn_in(points[used] / points[used, 3:]),
            replace(table, view=table.view - own.argmax(), point=point),
            predicted,
            float(np.median(table.sigma)) * sigmas[NOISE],
            total_sigmas(sigmas),
        )

    def _absorb(self, absorption: Absorption) -> HeldOut | None:
        """The likeliest mount is the truest, and serves as well as any unless the robot's poses miss visibly."""
        choice, chosen = self._estimate.choice, self._chosen
        unknowns = choice.fit.estimate(choice.fit.model.data)
        miss = absorption.typical_miss(unknowns) / chosen.lens().focal
        _log.info("The robot's error moves the typical view by %.2f mrad.", 1e3 * miss)
        if not (miss > _VISIBLE and self._validation and choice.held_out):
            return None
        rival = self._validation.of(choice.fit, absorption)
        gain, doubt = rival.gain_over(choice.held_out)
        _log.info("Absorbing the robot's mean error gains %.3f (+- %.3f).", gain, doubt)
        if gain <= -doubt:
            return None
        steps = absorption.blocks(absorption.step(unknowns, np.ones(len(chosen.poses.view), bool)))
        self._chosen = chosen.with_values({name: chosen.values[name] + step for name, step in steps.items()})
        return rival
