"""Faults of a rig that would pass for the arm's own error, and are told from it by what they go with."""

from __future__ import annotations

import logging

import numpy as np

from handeye_ros.analysis.change import SUSPICIOUS, Change, Steps
from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.factors.seen_points import POSES
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.rig_faults import RigFault
from handeye_ros.findings.words import mm_and_deg
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit

_log = logging.getLogger(__name__)
#: Seconds to each side over which a velocity and an acceleration are taken.
_SPAN = 0.1
_UP, _GRAVITY = np.array([0.0, 0.0, 1.0]), 9.81
#: What the camera does, and what would end it.
_WORDS = {
    RigFault.COMMANDED_POSES: (
        'rounds off the changes of speed that the robot reports',
        'record the measured joints or poses, and not the commanded or filtered ones',
    ),
    RigFault.STABILISED_IMAGE: ('turns later than it shifts', "switch off the camera's image stabilisation"),
    RigFault.LOOSE_MOUNT: ('leans with gravity and against its acceleration', 'tighten or stiffen its mount'),
    RigFault.ROCKING_BASE: ('tips about the base as the arm reaches out', 'bolt the base to something stiff'),
}


def named(adjustment: Adjustment, fit: Fit) -> list[Finding]:
    """The one fault that a wrist camera's video certainly shows, if any."""
    if adjustment.setup.held or not adjustment.moving[0] or len(adjustment.poses.view) != len(adjustment.keyframes):
        return []
    shapes, every = _shapes(adjustment), np.ones((1, len(adjustment.keyframes)), bool)
    steps = {code: Steps.of(fit, POSES, every, shape[..., None]) for code, shape in shapes.items()}
    leads = {code: (own := each.change(0)).chi_square * np.sign(own.step.item()) for code, each in steps.items()}
    _log.info('The faults have chi-squares of %s.', {code.code: round(lead) for code, lead in leads.items()})
    if leads[code := max(leads, key=leads.__getitem__)] < SUSPICIOUS:
        return []
    found = steps[code].confirmed([0]).change(0)
    change = Change(found.step.item() * shapes[code].std(axis=0), found.chi_square)
    if not change.matters():
        return []
    what, remedy = _WORDS[code]
    cause = f'The camera {what}, by about {mm_and_deg(change.size)}'
    return [code(cause, remedy, **dict(zip(('translation', 'rotation'), change.size.tolist(), strict=True)))]


def _shapes(adjustment: Adjustment) -> dict[RigFault, Array]:
    """For each fault, the steps (n, 6) of the cameras that more of it brings. The base is taken to stand upright."""
    before, now, after = np.moveaxis(adjustment.poses.at(adjustment.values, _SPAN * np.array([-1.0, 0.0, 1.0])), 1, 0)
    onward, back = rigid.step_between(now, after), rigid.step_between(now, before)
    velocity, acceleration = (onward - back) / (2 * _SPAN), (onward + back) / _SPAN**2
    places, turns = adjustment.scene_from_camera()[:, :3, 3], now[:, :3, :3]
    force = np.einsum('nji,nj->ni', turns, -_GRAVITY * _UP - acceleration[:, :3])
    lean = np.einsum('nij,nj->ni', turns, np.cross(_UP, force - force.mean(axis=0)))
    tip, still = np.cross(_UP, places - places.mean(axis=0)), np.zeros_like(places)
    return {
        RigFault.COMMANDED_POSES: acceleration,
        RigFault.STABILISED_IMAGE: np.hstack([still, -velocity[:, 3:]]),
        RigFault.LOOSE_MOUNT: np.hstack([still, lean]),
        RigFault.ROCKING_BASE: np.hstack([np.cross(tip, places), tip]),
    }
