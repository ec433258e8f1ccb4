"""Sudden changes that show in a settled adjustment: the mount slips, or what the camera sees is nudged.

Either is a step that all the later views share, and that explains more than the robot's own error can. Left in, it
would pass for an error of the robot, and pull the mount.
"""

from __future__ import annotations

import logging
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.factors.camera_poses import MOUNT, WORLD
from handeye_ros.factors.seen_points import POSES
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit, selecting
from handeye_ros.optimize.variances import learn

_log = logging.getLogger(__name__)
#: A step with this chi-square is looked at again, with the robot's error learnt without it, and is certain at this.
#: Chance passes the second, among a hundred views, less than once in a million; real errors have longer tails.
_SUSPICIOUS, _CERTAIN = 20.0, 80.0
#: A step under both of these, in metres and radians, is within what an arm flexes, and only widens the error bars.
NEGLIGIBLE = np.array([1e-3, np.radians(0.1)])


@dataclass(frozen=True, eq=False)
class Step:
    """Some views have a mount that differs from the others'."""

    views: Array  # (n,) bool
    first: Keyframe
    step: Array  # (6,) from the others' mount to theirs
    certain: bool = True  # if not, the scene may as well have moved

    @property
    def size(self) -> Array:
        """Metres and radians (2,)."""
        return np.linalg.norm(self.step.reshape(2, 3), axis=1)

    @property
    def large(self) -> bool:
        """Whether it is more than negligible."""
        return bool((self.size > NEGLIGIBLE).any())

    @property
    def doubt(self) -> Array:
        """The step (6,) from the mount of all the views together to theirs."""
        return np.asarray(self.step * (1 - self.views.mean()))


def mount_step(adjustment: Adjustment, fit: Fit, by_recording: bool) -> Step | None:
    """The step of the first camera's mount that is most certain, if any is: after some view, or in one recording."""
    model, count = fit.model, len(adjustment.keyframes)
    if by_recording:
        groups = adjustment.scene == np.unique(adjustment.scene)[:, None]
    else:
        groups = np.arange(count) >= np.arange(MIN_VIEWS, count - MIN_VIEWS + 1)[:, None]
    if len(groups) < (3 if by_recording else 1):  # of two recordings, neither can outvote the other
        return None
    by_mount = model.equations.chain[model.equations.places[POSES], model.problem.columns[MOUNT]].toarray()
    effects, amounts, gains = _tried(fit, groups, (by_mount @ model.priors[MOUNT].shape).reshape(count, 6, -1))
    best = int(np.argmax(gains))
    if gains[best] < _SUSPICIOUS:
        return None
    relearnt = _learnt_without(fit, effects[best] @ amounts[best])
    amount, gain, _ = relearnt.regress(effects[best])
    first = int(groups[best].argmax())
    found = Step(groups[best], adjustment.keyframes[first], model.priors[MOUNT].shape @ amount)
    _log.info('A step of %s m and rad at view %d has a chi-square of %.0f.', found.size, first, gain)
    if gain < _CERTAIN * max(float(np.median(gains)) / 6 if by_recording else 1.0, 1.0):
        return None
    if by_recording or first not in _continuing(adjustment):
        return found
    return _against_scene(found, effects[best], adjustment, relearnt)


def scene_steps(adjustment: Adjustment, fit: Fit) -> list[int]:
    """The first view after the scene has certainly moved, for each recording that has one."""
    views, scene, firsts = np.arange(len(adjustment.keyframes)), adjustment.scene, _continuing(adjustment)
    if not len(firsts):
        return []
    groups = (views >= firsts[:, None]) & (scene == scene[firsts, None])
    effects, amounts, gains = _tried(fit, groups, _by_world(adjustment))
    rows = [int(np.argmax(gains * (scene[firsts] == each))) for each in np.unique(scene[firsts[gains > _SUSPICIOUS]])]
    if not rows:
        return []
    relearnt = _learnt_without(fit, np.einsum('grk,gk->r', effects[rows], amounts[rows]))
    found = {int(firsts[row]): relearnt.regress(effects[row])[1] for row in rows}
    _log.info('Steps of the scene have these chi-squares, by view: %s.', found)
    return [view for view, gain in found.items() if gain > _CERTAIN]


def _against_scene(step: Step, effect: Array, adjustment: Adjustment, fit: Fit) -> Step | None:
    """None if the scene has moved instead. The images jump alike for both, so only the motion on each side can tell.

    Where it cannot, a step within the mount's own uncertainty is left in doubt, and a larger one is taken for a slip.
    """
    (rival,), _, _ = _tried(fit, step.views[None], _by_world(adjustment))
    both = np.hstack([effect, rival])
    fit = _learnt_without(fit, both @ fit.regress(both)[0])
    lead = fit.regress(effect)[1] - fit.regress(rival)[1]
    distance = step.step @ np.linalg.pinv(fit.covariance(selecting(fit.model.problem, MOUNT))) @ step.step
    _log.info("It leads the scene's by %.0f, and is %.1f sigmas of the mount.", lead, np.sqrt(distance))
    return None if lead < -_SUSPICIOUS else replace(step, certain=bool(lead > _SUSPICIOUS or distance > _CERTAIN))


def _continuing(adjustment: Adjustment) -> Array:
    """The views (k,) before which tracks could be cut. A board's corners cannot be."""
    table = adjustment.observations
    begins = table.view[np.unique(table.point, return_index=True)[1]][table.point]
    return np.unique(table.view[(begins < table.view) & (not adjustment.board)])


def _by_world(adjustment: Adjustment) -> Array:
    """How each camera moves (n, 6, 6) among the points with a step of the scene."""
    return adjustment.poses.evaluate(adjustment.values, {WORLD})[1][WORLD].slopes.transpose(2, 0, 1)


def _tried(fit: Fit, groups: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """For steps that each move a group (g, n) of cameras by `slopes` (n, 6, k): the effects on the data (g, rows, k),
    the likeliest amounts (g, k), and the chi-squares (g,)."""
    model = fit.model
    by_view = model.root[:, model.equations.places[POSES]].reshape(-1, len(slopes), 6).transpose(1, 0, 2) @ slopes
    effects = np.tensordot(groups.astype(float), by_view, axes=1)
    projected = fit.project(np.hstack(list(effects))).reshape(len(model.data), len(groups), -1).transpose(1, 0, 2)
    amounts, gains, _ = zip(*(fit.regress(*pair) for pair in zip(effects, projected, strict=True)), strict=True)
    return effects, np.array(amounts), np.array(gains)


def _learnt_without(fit: Fit, explained: Array) -> Fit:
    """The fit under the sigmas that are likeliest once this (rows,) is taken out of the data."""
    without = copy(fit.model)
    without.data = fit.model.data - explained
    return Fit(fit.model, learn(without, fit.sigmas).sigmas)
