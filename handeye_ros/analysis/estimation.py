"""From a solved problem to a result, by going over the declared unknowns. Images and poses both come this way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from handeye_ros.analysis import budget, error_bars
from handeye_ros.analysis.change import Mount
from handeye_ros.analysis.conclude import tolerances
from handeye_ros.analysis.error_bars import ErrorBars
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.arm import MovingArm
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import listed, mm_and_deg
from handeye_ros.initialize.observability import with_free
from handeye_ros.model import rigid
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.choice import Choice, HeldOut
from handeye_ros.optimize.linear_model import Fit
from handeye_ros.optimize.problem import Values
from handeye_ros.optimize.solver import Summary
from handeye_ros.settings import Settings
from handeye_ros.unknowns.cell import BASE, EFFECTOR, Cell
from handeye_ros.unknowns.declaration import ArmUnknown, Estimate
from handeye_ros.unknowns.joint_offsets import inner_joints
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.registry import declared, per, unapplied

#: Radians in the image that a change of the model must gain on held-out views to be worth it.
_MATTERS = 3e-4
#: Error bounds beyond these, in metres and radians, say nothing.
_USELESS = 0.5, np.radians(45.0)


def estimated(
    cell: Cell, likeliest: Fit, views: int, settings: Settings, judge: Callable[[Fit], HeldOut] | None = None
) -> Estimate:
    """The model to report, from the fit of so many views in which every unknown is free."""
    lens = cell.sensors[0].lens
    choice, held = Choice(likeliest, judge, _MATTERS * lens.focal if lens else 0.0), []
    for unknown in declared():
        before, choice = choice.fit, unknown.choose(choice, cell, settings)
        held += [(unknown.source, choice.fit.step - before.step)] if choice.fit is not before else []
    values = {name: block.value for name, block in choice.fit.solution().blocks.items()}
    return Estimate(cell, likeliest, choice, values, error_bars.for_learnt_sigmas(views), tuple(held))


def reported(draft: Result, estimate: Estimate, bars: ErrorBars, settings: Settings, camera: int = 0) -> Result:
    """A camera's result, with its mount, its error bars and their budget, and all else that was estimated."""
    cell, covariance = estimate.cell, bars.covariance
    if (np.array(error_bars.error_bounds(covariance)) > _USELESS).any():
        remedy = (
            'turn the arm further, about two different axes, closer to a textured scene, and check that the poses are '
            "the effector's"
        )
        raise HandEyeError(
            Solving.TOO_LITTLE_MOTION('The views leave the mount uncertain by more than its size', remedy)
        )
    turns = cell.base_from_effector[cell.camera == 0, :3, :3]
    turns = np.swapaxes(turns, 1, 2) if cell.cameras[camera].link == BASE else turns
    result = replace(
        draft,
        transform=rigid.perturb(cell.cameras[camera].mount, estimate.values[MOUNT][camera]),
        covariance=with_free(covariance, draft.unobservable),
        held_out_error=estimate.choice.held_out.rms if estimate.choice.held_out else None,
        error_budget=budget.shares(bars, turns, budget.limiting_direction(covariance, tolerances(settings))),
        extra={**draft.extra, 'common_covariance': np.ravel(np.zeros((6, 6)) + bars.never_shown).tolist()},
        sigmas={},
        freed={},
    )
    for unknown in declared():
        result = unknown.reported(result, estimate, camera)
    return result


def showable(result: Result) -> Array:
    """The covariance (6, 6) against another calibration of the same arm: without what both take up alike."""
    assert result.covariance is not None
    common = np.reshape(result.extra.get('common_covariance', np.zeros(36)), (6, 6))
    variances, directions = np.linalg.eigh(result.covariance - common)
    return directions * np.maximum(variances, 0.0) @ directions.T


def comparable(result: Result) -> Mount:
    """A result's mount, to be compared with another of the same arm. One with no error bars counts as exact."""
    assert result.transform is not None
    covariance = np.zeros((6, 6)) if result.covariance is None else showable(result)
    return Mount(result.transform, covariance, result.unobservable)


def with_uncorrected_error(result: Result, arm: MovingArm, values: Values) -> Result:
    """If the arm was corrected: with how far this mount is off on the arm as it reports itself, and the warning."""
    what = [words for each in declared() if isinstance(each, ArmUnknown) and (words := each.corrected(result))]
    if not what or arm.chain is None or result.transform is None:
        return result
    applied = {**values, **{name: np.zeros_like(values[name]) for name in unapplied()}}
    nominal = {**applied, **{name: np.zeros_like(values[name]) for name in per('arm')}}
    effectors = np.array([arm.corrected(each, [EFFECTOR], np.zeros(1))[0, :, 0] for each in (nominal, applied)])
    cameras = (effectors if result.mount == 'eye_in_hand' else rigid.invert(effectors)) @ result.transform
    size = np.sqrt((rigid.step_between(*cameras) ** 2).mean(axis=0).reshape(2, 3).sum(axis=1)).tolist()
    ends = [name for name, inner in zip(arm.chain.inputs, inner_joints(arm.chain), strict=True) if not inner]
    cause = (
        f"The arm's model is off, so {listed(what)} were corrected, and the mount belongs to the corrected arm. The "
        f'zeros of {listed(ends)} cannot be seen, since the base and the mount take them up. On the uncorrected TF the '
        f'camera is {mm_and_deg(size)} off'
    )
    error = dict(zip(('translation', 'rotation'), size, strict=True))
    result = result.warned(
        Solving.ARM_CORRECTED(cause, 'use the URDF of `handeye export --format robot`', **error), first=True
    )
    return replace(result, extra={**result.extra, 'uncorrected_error': error})


def with_summary(result: Result, summary: Summary, **counts: tuple[int, int]) -> Result:
    """With the solver's summary, and how many of each kind of thing were kept and dropped."""
    record = {name: {'kept': int(kept), 'dropped': int(dropped)} for name, (kept, dropped) in counts.items()}
    result = replace(result, solver={**asdict(summary), 'converged': summary.stopped == 'converged', **record})
    if summary.stopped == 'converged':
        return result
    cause = f'The last adjustment had not converged after {summary.iterations} steps in all, so the result may be off'
    return result.warned(Solving.NOT_CONVERGED(cause, 'calibrate again from more varied motion, and compare'))
