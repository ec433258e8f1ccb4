"""From a settled adjustment to each camera's result: values, error bars, their sources, and the warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from handeye_ros.analysis import budget, uncertainty
from handeye_ros.analysis.conclude import error_bounds, tolerances
from handeye_ros.calibration.images import notes
from handeye_ros.calibration.images.adjustment import Adjustment, depth_block, lens_block, readout_block
from handeye_ros.calibration.images.selection import Selector
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.camera_poses import JITTER, MOUNT, SCALE, TIME_OFFSET
from handeye_ros.factors.kinematics import BACKLASH, HOBBY_OFFSET, LINKS, OFFSETS
from handeye_ros.factors.lens import lens_basis
from handeye_ros.factors.robot_error import RANGES, ROBOT_ERROR, total_sigmas
from handeye_ros.initialize.observability import with_free
from handeye_ros.initialize.sfm.bundle import drawn_in
from handeye_ros.model import rigid
from handeye_ros.model.records import UNTIMED_PERIOD, Evidence
from handeye_ros.model.result import Estimated, OriginCorrection, Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import NOISE, Fit, selecting
from handeye_ros.settings import Settings
from handeye_ros.tracking.alignment import RADIUS

#: A time that is known no better than this, in seconds, was not shown by the motion.
_USEFUL_TIME = 0.02
#: Error bounds beyond these, in metres and radians, say nothing.
_USELESS = 0.5, np.radians(45.0)
#: Points further than this many times the typical distance are left out of the evidence.
_FAR = 50.0


class Estimates:
    """The values are those of the chosen model. The error bars are those of the model with every unknown free,
    widened for the step between the two, so that whatever is held still reaches them."""

    def __init__(self, adjustment: Adjustment, likeliest: Fit, settings: Settings) -> None:
        self._settings, self._likeliest, self._problem = settings, likeliest, likeliest.model.problem
        self._selector = Selector(adjustment, likeliest)
        self._choice = self._selector.choose(settings.refine_intrinsics)
        self._free, self._chosen = (adjustment.at(fit.solution()) for fit in (likeliest, self._choice.fit))
        self._unabsorbed = self._chosen
        if self._choice.absorbed:
            absorption, fit = self._selector.absorption, self._choice.fit
            steps = absorption.blocks(
                absorption.step(fit.estimate(fit.model.data), np.ones(len(adjustment.camera), bool))
            )
            self._chosen = self._chosen.with_values({n: self._chosen.values[n] + step for n, step in steps.items()})
        self._widening = uncertainty.for_learnt_sigmas(len(adjustment.keyframes))

    def result(self, camera: int, result: Result, doubts: Sequence[Array] = ()) -> Result:
        """A camera's result, filled in. `doubts` are steps (6,) to other mounts that are as defensible."""
        chosen, held_out = self._chosen, self._selector.likeliest.held_out
        outputs = selecting(self._problem, MOUNT)[6 * camera : 6 * camera + 6]
        covariance = self._widening * self._likeliest.covariance(outputs)
        if held_out:
            steps, expected = self._selector.validation.scatter(self._likeliest, outputs)
            covariance = uncertainty.as_scattered(covariance, steps, self._widening * expected)
        distance, axis = chosen.typical_depth(), chosen.mount(camera)[:3, 2]
        covariance += uncertainty.of_shared_errors(self._angular_noise(camera), distance, axis)
        covariance += uncertainty.of_patch_size(RADIUS / chosen.lens(camera).focal, distance, axis)
        mounts = [each.mount(camera) for each in (self._free, self._unabsorbed, chosen)]
        held, absorbed = (rigid.step_between(*mounts[k : k + 2]) for k in (0, 1))
        held = uncertainty.beyond_chance(held, self._choice.fit.deviance - self._likeliest.deviance)
        absorbed = uncertainty.beyond_chance(absorbed, absorbed @ np.linalg.solve(covariance, absorbed))
        covariance = uncertainty.covering(covariance, [held, absorbed, *doubts])
        if (np.array(error_bounds(covariance)) > _USELESS).any():
            raise HandEyeError(
                'The views leave the mount uncertain by more than its size: turn the arm further, about two different '
                "axes, closer to a textured scene, and check that the poses are the effector's."
            )
        result = replace(
            result,
            transform=mounts[-1],
            covariance=with_free(covariance, result.unobservable),
            held_out_error=self._choice.held_out.rms if self._choice.held_out else None,
            robot_model=self._robot_model(),
            error_budget=self._budget(camera, outputs, covariance, held, absorbed),
            sigmas={},
            freed={},
        )
        for fill in (self._with_timing, self._with_lens, self._with_scales, self._with_arm, self._with_unseen_joints):
            result = fill(camera, result)
        return replace(result, warnings=(*result.warnings, *notes.of_robot(total_sigmas(self._choice.fit.sigmas))))

    def evidence(self, camera: int) -> Evidence:
        """What a camera's result rests on."""
        exact, own = self._chosen.through_robot(), self._chosen.camera == camera
        table, cameras, points = exact.observations, exact.scene_from_camera(), exact.scene_points()
        distances = np.linalg.norm(
            points[table.point, :3] - points[table.point, 3:] * cameras[table.view, :3, 3], axis=1
        )
        rows = own[table.view] & (distances < _FAR * exact.typical_depth() * points[table.point, 3])
        predicted, (used, point) = (
            (table.pixels + exact.residuals())[rows],
            np.unique(table.point[rows], return_inverse=True),
        )
        table = replace(table, sigma=table.sigma * exact.scatter).select(rows)
        return Evidence(
            tuple(keyframe for keyframe, keep in zip(exact.keyframes, own, strict=True) if keep),
            cameras[own],
            drawn_in(points[used] / points[used, 3:]),
            replace(table, view=table.view - own.argmax(), point=point),
            predicted,
            float(np.median(table.sigma)) * self._choice.fit.sigmas[NOISE],
            total_sigmas(self._choice.fit.sigmas),
        )

    def _angular_noise(self, camera: int) -> float:
        table = self._chosen.reprojections[camera].observations
        return float(np.median(table.sigma)) / self._chosen.lens(camera).focal

    def _sigmas(self, block: str, transform: Array | None = None) -> Array:
        """The standard deviations of a block's numbers, or of transform @ them."""
        outputs = selecting(self._problem, block)
        outputs = outputs if transform is None else transform @ outputs
        step = outputs @ (self._choice.fit.step - self._likeliest.step)
        return np.sqrt(self._widening * self._likeliest.covariance(outputs).diagonal() + step**2)

    def _with_timing(self, camera: int, result: Result) -> Result:
        chosen = self._chosen
        if not chosen.moving[camera]:
            return result
        last = np.flatnonzero(chosen.camera == camera)[-1]
        clock, found = chosen.clock[last], {}
        if chosen.setup.find_offset:
            offset = chosen.shifts[clock] + chosen.values[TIME_OFFSET][clock, 0]
            found['time_offset'] = Estimated(float(offset), float(self._sigmas(TIME_OFFSET)[clock]))
        readout = readout_block(camera)
        found['readout_time'] = Estimated(chosen.values[readout].item(), self._sigmas(readout).item())
        found = {name: each for name, each in found.items() if each.sigma < _USEFUL_TIME}
        if not chosen.keyframes[last].tracks.timed:
            rows = found['time_offset'].value / UNTIMED_PERIOD if 'time_offset' in found else 0.0
            return replace(result, warnings=(*result.warnings, *notes.of_rows(rows)))
        result = replace(result, stamp_jitter=self._choice.fit.sigmas[f'{JITTER} {camera}'])
        result = _noting(
            result, {name: each.sigma for name, each in found.items()}, dict.fromkeys(found, 'the motion shows it')
        )
        offset, readout_time = (
            found[name].value if name in found else None for name in ('time_offset', 'readout_time')
        )
        return replace(result, time_offset=offset, readout_time=readout_time)

    def _with_lens(self, camera: int, result: Result) -> Result:
        block, stated = lens_block(camera), self._chosen.cameras[camera].lens
        if camera in self._choice.overruled:
            warning = notes.of_lens(stated, self._free.lens(camera), self._choice.overruled[camera])
            result = replace(result, warnings=(warning, *result.warnings))
        if block not in self._choice.freed:
            return result
        sigmas = dict(
            zip(('fx', 'fy', 'cx', 'cy', 'k1', 'k2'), self._sigmas(block, lens_basis(stated)).tolist(), strict=False)
        )
        result = _noting(result, sigmas, {'lens': self._choice.freed[block]})
        return replace(result, intrinsics=replace(self._chosen.lens(camera), calibrated=True))

    def _with_scales(self, camera: int, result: Result) -> Result:
        values, block = self._free.values, depth_block(camera)
        if self._chosen.board:
            size = Estimated(float(np.exp(values[SCALE].item())), self._sigmas(SCALE).item())
            result = replace(result, warnings=(*result.warnings, *notes.of_board(size)))
        if block not in self._choice.freed:
            return result
        result = _noting(result, {}, {'depth_scale': self._choice.freed[block]})
        scale = Estimated(float(np.exp(values[block].item())), self._sigmas(block).item())
        return replace(result, depth_scale=scale, warnings=(*result.warnings, *notes.of_depth(scale)))

    def _with_arm(self, camera: int, result: Result) -> Result:
        chosen, freed, kinematics = self._chosen, self._choice.freed, self._chosen.setup.kinematics
        if kinematics is None or OFFSETS not in freed:
            return result
        chain, estimates = (
            kinematics.chain,
            map(Estimated, chosen.values[OFFSETS][0].tolist(), self._sigmas(OFFSETS).tolist()),
        )
        offsets = {
            name: each for name, each, seen in zip(chain.inputs, estimates, kinematics.visible, strict=True) if seen
        }
        result = replace(_noting(result, {}, {'joint_offsets': freed[OFFSETS]}), joint_offsets=offsets)
        if LINKS in freed:
            rows = zip(
                chain.joints,
                *(each.reshape(-1, 6).tolist() for each in (chosen.values[LINKS], self._sigmas(LINKS))),
                strict=True,
            )
            links = {joint.name: OriginCorrection(tuple(value), tuple(sigma)) for joint, value, sigma in list(rows)[1:]}
            result = replace(_noting(result, {}, {'link_corrections': freed[LINKS]}), link_corrections=links)
        exact = chosen.through_robot()
        nominal = exact.with_values({name: np.zeros_like(exact.values[name]) for name in (OFFSETS, LINKS)})
        own = chosen.camera == (0 if chosen.cameras[camera].still else camera)
        steps = rigid.step_between(nominal.scene_from_camera()[own], exact.scene_from_camera()[own])
        translation, rotation = np.sqrt((steps**2).mean(axis=0).reshape(2, 3).sum(axis=1)).tolist()
        hidden = [name for name in chain.inputs if name not in offsets]
        warnings = (*result.warnings, notes.of_arm(offsets, hidden, LINKS in freed, translation, rotation))
        return replace(
            result,
            warnings=warnings,
            extra={**result.extra, 'uncorrected_error': {'translation': translation, 'rotation': rotation}},
        )

    def _with_unseen_joints(self, camera: int, result: Result) -> Result:
        """A joint's zero looks like a turn of the mount where the joints after it stand still."""
        fit, kinematics = self._likeliest, self._chosen.setup.kinematics
        if kinematics is None or result.status != 'full':
            return result
        turn = selecting(self._problem, MOUNT)[6 * camera + 3 : 6 * camera + 6]
        outputs = np.vstack([turn, selecting(self._problem, OFFSETS)])
        covariance = Fit(fit.model, fit.sigmas | {OFFSETS: HOBBY_OFFSET}).covariance(outputs)
        shared = np.linalg.norm(covariance[:3, 3:], axis=0) / HOBBY_OFFSET**2
        unseen = [name for name, share in zip(kinematics.chain.inputs, shared, strict=True) if share > 0.5]
        return replace(result, warnings=(*result.warnings, *notes.of_unseen_joints(unseen)))

    def _robot_model(self) -> str:
        """The parts of the robot's error that the data shows, and who carries its mean."""
        freedoms = self._choice.fit.freedoms()
        parts = [part for part in RANGES if freedoms[f'{part} translation'] + freedoms[f'{part} rotation'] > 3]
        parts += ['backlash'] * (freedoms.get(BACKLASH, 0.0) > 3)
        return ' + '.join(parts or ['exact']) + ', mean in the mount' * (self._choice.absorbed and bool(parts))

    def _budget(self, camera: int, outputs: Array, covariance: Array, held: Array, absorbed: Array) -> dict[str, float]:
        """What knowing the lens, and then the timing, would take off the variance; the rest goes by its source."""
        fit, problem = self._likeliest, self._problem
        known = {'lens': [lens_block(camera)], 'timing': [TIME_OFFSET, readout_block(camera)]}
        rows = {
            source: [selecting(problem, name) for name in names if name in problem.columns]
            for source, names in known.items()
        }
        everything = np.vstack([outputs, *rows['lens'], *rows['timing']])
        by_prior = fit.errors(fit.gain(everything), everything)
        errors, first, found = np.hstack(list(by_prior.values())), 6, {}
        for source in known:
            last = first + sum(map(len, rows[source]))
            basis = np.linalg.qr(errors[first:last][np.abs(errors[first:last]).max(axis=1, initial=0.0) > 0].T)[0]
            found[source], first = errors[:6] @ basis, last
            errors = errors - errors @ basis @ basis.T
        blocks = np.repeat(
            [fit.model.priors[name].block if name != NOISE else name for name in by_prior],
            [each.shape[1] for each in by_prior.values()],
        )
        of_robot = np.isin(blocks, [ROBOT_ERROR, OFFSETS, LINKS, BACKLASH])
        steps = {'lens': [], 'robot': [absorbed]}
        arm_held = self._chosen.setup.kinematics and LINKS not in self._choice.freed
        lens_kept_against_images = self._choice.overruled.get(camera) is False
        steps['robot' if arm_held and not lens_kept_against_images else 'lens'].append(held)
        sources = {
            'pixels': errors[:6, ~of_robot & (blocks != JITTER)],
            'robot': np.column_stack([errors[:6, of_robot], *steps['robot']]),
            'timing': np.hstack([found['timing'], errors[:6, blocks == JITTER]]),
            'lens': np.column_stack([found['lens'], *steps['lens']]),
        }
        turns = self._chosen.base_from_effector[self._chosen.camera == 0, :3, :3]
        turns = np.swapaxes(turns, 1, 2) if self._chosen.setup.held or self._chosen.cameras[camera].still else turns
        return budget.shares(sources, turns, budget.limiting_direction(covariance, tolerances(self._settings)))


def _noting(result: Result, sigmas: dict[str, float], freed: dict[str, str]) -> Result:
    return replace(result, sigmas={**(result.sigmas or {}), **sigmas}, freed={**(result.freed or {}), **freed})
