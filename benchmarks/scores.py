"""A result as a run's figures, and a simulated one against the truth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares
from scipy.stats import chi2

from handeye_ros.formats.stored.exports import export
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.simulation.scoring import error_of
from handeye_ros.simulation.simulator import Simulator

MM_AND_DEG = np.array([1e3, 180 / np.pi])
#: No full result may be farther than this from the truth, on any axis.
SIGMAS_BAR = {'Worst sigmas': (5.0,)}


def chi_square(step, covariance, free=None):
    """Of a step (6,), and its degrees of freedom, in the directions that are not left open."""
    basis = np.eye(6)
    if free is not None and (len(free.translation) or len(free.rotation)):
        rows = np.vstack([np.pad(free.translation, ((0, 0), (0, 3))), np.pad(free.rotation, ((0, 0), (3, 0)))])
        basis = null_space(rows)
    along = step @ basis
    return float(along @ np.linalg.solve(basis.T @ covariance @ basis, along)), len(along)


def bounds_of(result):
    verdict = result.verdict
    return np.array([verdict.translation_bound, verdict.rotation_bound] if verdict else [np.inf] * 2) * MM_AND_DEG


def pose(key, values):
    """Millimetres and degrees (2,), as a run has them."""
    return {f'{key}_mm': values[0], f'{key}_deg': values[1]}


def outcome(result):
    """What any result says of itself."""
    figures = {'full': result.status == 'full', 'partial': result.status == 'partial'}
    figures |= pose('bound', bounds_of(result))
    return figures if figures['full'] else {**figures, 'message': result.message}


def sigmas_apart(result, transform, covariance=0.0):
    """On the worst axis, in the joint sigmas of the result and of what it is compared with."""
    step = rigid.step_between(result.transform, transform)
    return np.abs(step / np.sqrt(np.diag(result.covariance + covariance))).max()


def score(result, scenario):
    """The figures of the last camera and of the arm, and the first camera's error if there are several."""
    simulator = Simulator(scenario)
    first, *others = (of_camera(*pair) for pair in zip(result.each_camera, simulator.cameras, strict=True))
    figures = {**others[-1], **pose('first_error', [first['error_mm'], first['error_deg']])} if others else first
    corrected, arm = result.joint_offsets or result.link_corrections, simulator.world.arm
    figures['left_alone'] = not corrected and result.intrinsics is None
    if result.joint_offsets:
        true = dict(zip(arm.chain.inputs, arm.offsets, strict=True))
        errors = [abs(each.value - true[name]) for name, each in result.joint_offsets.items()]
        figures['joint_error'] = np.degrees(max(errors))
    if result.status == 'full' and corrected and scenario.joint_offset:
        figures['nearer'] = _gain_in_prediction(result, simulator)[0]
    return figures


def of_camera(result, camera):
    scenario = camera.scenario
    figures = outcome(result) | pose('error', np.array(error_of(result, camera.truth)) * MM_AND_DEG)
    if result.transform is not None and result.covariance is not None:
        step = rigid.step_between(result.transform, camera.truth)
        figures['chi_square'], freedom = chi_square(step, result.covariance, result.unobservable)
        figures['inside'] = figures['chi_square'] <= chi2.ppf(0.95, freedom)
    if result.status == 'full':
        figures['sigmas'] = sigmas_apart(result, camera.truth)
    if result.readout_time is not None:
        figures['readout_error'] = 1e3 * abs(result.readout_time - scenario.readout)
    if result.time_offset is not None:
        figures['offset_error'] = 1e3 * abs(result.time_offset - scenario.latency - scenario.clock_offset)
    if result.intrinsics is not None:
        figures['focal_error'] = 100 * abs(result.intrinsics.focal / camera.true_lens.focal - 1)
    if result.depth_scale is not None:
        figures['depth_scale'] = result.depth_scale.value
    return figures


def _gain_in_prediction(result, simulator):
    """How many times nearer the truth the exported URDF puts the camera in another motion than the nominal URDF does.

    The nominal one is given the true mount. Each may turn about the first joint, which no camera on the arm can see.
    """
    other = Simulator(replace(simulator.scenario, take=1, rate=5.0))
    arm, true = other.world.arm, other.base_from_camera
    positions, first = arm.positions(other.times), arm.chain.between[0]
    exported = parse_urdf(export(result, 'robot')).chain(arm.chain.base, result.tf.child_frame)
    corrected = exported.forward(positions) @ other.device.root_from_camera

    def rms_error(predicted):
        def steps(turn):
            turned = first @ arm.chain.joints[0].motion(turn[0]) @ rigid.invert(first) @ predicted
            return rigid.step_between(turned, true)

        best = least_squares(lambda turn: (steps(turn) * np.repeat([1.0, 0.25], 3)).ravel(), [0.0]).x
        return np.sqrt((steps(best) ** 2).mean(axis=0).reshape(2, 3).sum(axis=1))

    return rms_error(arm.chain.forward(positions) @ other.truth) / rms_error(corrected)
