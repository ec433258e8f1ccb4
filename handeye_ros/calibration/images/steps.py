"""Sudden changes that show in a settled adjustment: the mount slips, or what the camera sees is nudged.

Either is a step that all the later views share, and that explains more than the robot's own error can. Left in, it
would pass for an error of the robot, and pull the mount.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.analysis.change import CERTAIN, SUSPICIOUS, Change, Steps
from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.calibration.images.refinement import likeliest, settled
from handeye_ros.calibration.images.suspects import Moved
from handeye_ros.calibration.images.weights import outlier_views, robot_misses
from handeye_ros.factors.seen_points import POSES
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit, selecting
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.scene import WORLD

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Slip:
    """Some views have a mount that differs from the others'."""

    views: Array  # (n,) bool
    first: Keyframe
    change: Change  # from the others' mount to theirs
    or_nudge: bool = False  # the scene may as well have moved

    @property
    def doubt(self) -> Array:
        """The step (6,) from the mount of all the views together to theirs."""
        return np.asarray(self.change.step * (1 - self.views.mean()))


def with_one_mount(
    adjustment: Adjustment, episodic: bool, watchful: bool
) -> tuple[Adjustment, Fit, list[Slip], list[int]]:
    """With the tracks cut where the scene moved, and without the views that the robot contradicts.

    It also gives the slips that may remain, and the episodes that stand out among those around them. A slip that lasts
    to the end raises Moved; among episodes only if `watchful`, since they may have been found alike when solved apart.
    """
    slips, outvoted = [], []
    while True:
        fit, misses = likeliest(adjustment), robot_misses(adjustment)
        wrong = outlier_views(misses, float(np.median(misses))) & (misses > misses.max() / 2)
        # A lone outlier near an end would pass for a step, and the views after a step for outliers.
        alone = wrong.any() and np.convolve(wrong, np.ones(MIN_VIEWS)).max() < MIN_VIEWS
        slip = None if alone else _slip(adjustment, fit, episodic)
        cuts = [] if alone or slip else _nudges(adjustment, fit)
        if slip and slip.or_nudge:
            slips.append(slip)
            cuts = [int(slip.views.argmax())]
        elif slip and slip.change.matters() and (watchful or not episodic or not slip.views[-1]):
            if slip.views[-1]:
                raise Moved(slip.first, slip.change)
            wrong = slip.views
            outvoted.append(slip.first.recording)
        if cuts and adjustment.board:
            raise Moved(adjustment.keyframes[cuts[0]], of_board=True)
        if cuts:
            _log.info('Cutting the tracks before %s.', [adjustment.keyframes[view].label for view in cuts])
            adjustment = settled(adjustment.cut_before(cuts))
        elif wrong.any():
            _log.info('Leaving out %d views that contradict the robot.', wrong.sum())
            adjustment = settled(adjustment.of_views(~wrong))
        else:
            return adjustment, fit, [*slips, slip] if slip else slips, outvoted


def _slip(adjustment: Adjustment, fit: Fit, by_recording: bool) -> Slip | None:
    """The step of the first camera's mount that is most certain, if any is: from some view on, or in one episode."""
    count, basis = len(adjustment.keyframes), fit.model.priors[MOUNT].shape
    if by_recording:
        scenes = np.unique(adjustment.scene)[:, None]
        groups = np.vstack([adjustment.scene >= scenes[1:], adjustment.scene == scenes[1:-1]])
    else:
        groups = np.arange(count) >= np.arange(MIN_VIEWS, count - MIN_VIEWS + 1)[:, None]
    if not len(groups):
        return None
    steps = _steps(adjustment, fit, groups, MOUNT, basis)
    chi_squares = steps.chi_squares()
    best = int(np.argmax(chi_squares))
    if chi_squares[best] < SUSPICIOUS:
        return None
    steps, first = steps.confirmed([best]), int(groups[best].argmax())
    slip = Slip(groups[best], adjustment.keyframes[first], steps.change(0, basis))
    _log.info(
        'A step of %s m and rad at view %d has a chi-square of %.0f.', slip.change.size, first, slip.change.chi_square
    )
    if not slip.change.certain:
        return None
    if by_recording or first not in _continuing(adjustment):
        return slip
    # The images jump alike if the scene has moved, so only the motion on each side can tell. Where it cannot, a step
    # within the mount's own uncertainty is left in doubt, and a larger one is taken for a slip.
    both = steps.beside(_steps(adjustment, fit, slip.views[None], WORLD)).confirmed([0, 1])
    lead = -np.diff(both.chi_squares()).item()
    distance = (
        slip.change.step @ np.linalg.pinv(both.fit.covariance(selecting(fit.model.problem, MOUNT))) @ slip.change.step
    )
    _log.info("It leads the scene's by %.0f, and is %.1f sigmas of the mount.", lead, np.sqrt(distance))
    return (
        None
        if lead < -SUSPICIOUS
        else replace(slip, or_nudge=bool(lead < SUSPICIOUS and distance < CERTAIN and not adjustment.board))
    )


def _nudges(adjustment: Adjustment, fit: Fit) -> list[int]:
    """The first view after the scene has certainly moved, for each recording that has one."""
    views, scene, firsts = np.arange(len(adjustment.keyframes)), adjustment.scene, _continuing(adjustment)
    if not len(firsts):
        return []
    steps = _steps(adjustment, fit, (views >= firsts[:, None]) & (scene == scene[firsts, None]), WORLD)
    gains = steps.chi_squares()
    rows = [int(np.argmax(gains * (scene[firsts] == each))) for each in np.unique(scene[firsts[gains > SUSPICIOUS]])]
    if not rows:
        return []
    steps = steps.confirmed(rows)
    return [int(firsts[row]) for number, row in enumerate(rows) if steps.change(number).certain]


def _continuing(adjustment: Adjustment) -> Array:
    """The views (k,) before which tracks could be cut, or a board be given another place."""
    if adjustment.board:
        return 1 + np.flatnonzero(np.diff(adjustment.scene) == 0)
    table = adjustment.observations
    begins = table.view[np.unique(table.point, return_index=True)[1]][table.point]
    return np.unique(table.view[begins < table.view])


def _steps(adjustment: Adjustment, fit: Fit, groups: Array, block: str, basis: Array | None = None) -> Steps:
    """Steps of the mount or of the scene, each for a group (g, n) of views."""
    poses = adjustment.poses
    slopes = poses.evaluate(adjustment.values, {block})[1][block].slopes.transpose(2, 0, 1)
    moved = groups[:, poses.view] & ((poses.link == adjustment.setup.link) | (block == MOUNT))
    return Steps.of(fit, POSES, moved, slopes if basis is None else slopes @ basis)
