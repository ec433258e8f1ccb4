"""A simulated run's result against the truth, and many runs as lines of text."""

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
#: The further figures of a run, each with the way that its median is shown.
FIGURES = {
    'readout': 'readout {:.2f} ms',
    'readout_error': 'off by {:.2f} ms',
    'readout_sigmas': 'or {:.1f} sigmas',
    'offset_error': 'time offset off by {:.2f} ms',
    'jitter': 'jitter {:.2f} ms',
    'focal_error': 'focal length off by {:.3f} %',
    'joint_error': 'worst joint offset off by {:.3f} deg',
    'joint_sigmas': 'or {:.1f} sigmas',
    'depth_scale': 'depth scale {:.4f}',
    'nearer_mm': 'the exported URDF is nearer by {:.1f} times in position',
    'nearer_deg': '{:.1f} in rotation',
}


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


def score(result, scenario):
    """A dictionary of figures for each camera."""
    simulator = Simulator(scenario)
    scores = [_of_camera(*pair) for pair in zip(result.each_camera, simulator.cameras, strict=False)]
    arm = simulator.world.arm
    if result.joint_offsets:
        true = dict(zip(arm.chain.inputs, arm.offsets, strict=True))
        errors = np.array([(abs(each.value - true[name]), each.sigma) for name, each in result.joint_offsets.items()])
        scores[0]['joint_error'] = np.degrees(errors[:, 0].max())
        scores[0]['joint_sigmas'] = (errors[:, 0] / np.maximum(errors[:, 1], 1e-12)).max()
    if result.status == 'full' and (result.joint_offsets or result.link_corrections) and scenario.joint_offset:
        scores[0]['nearer_mm'], scores[0]['nearer_deg'] = _gain_in_prediction(result, simulator)
    return scores


def _of_camera(result, camera):
    scenario = camera.scenario
    figures = {
        'status': result.status,
        'message': result.message,
        'model': result.robot_model,
        'error': np.array(error_of(result, camera.truth)) * MM_AND_DEG,
        'bound': bounds_of(result),
        'lens_changed': result.intrinsics is not None,
        'arm_changed': bool(result.joint_offsets or result.link_corrections),
    }
    if result.transform is not None and result.covariance is not None:
        step = rigid.step_between(result.transform, camera.truth)
        figures['chi_square'], freedom = chi_square(step, result.covariance, result.unobservable)
        figures['inside'] = figures['chi_square'] <= chi2.ppf(0.95, freedom)
        figures['sigmas'] = np.abs(step / np.sqrt(np.diag(result.covariance))).max()
    if result.readout_time is not None:
        error = abs(result.readout_time - scenario.readout)
        figures |= {'readout': 1e3 * result.readout_time, 'readout_error': 1e3 * error}
        if sigma := (result.sigmas or {}).get('readout_time'):
            figures['readout_sigmas'] = error / sigma
    if result.time_offset is not None:
        figures['offset_error'] = 1e3 * abs(result.time_offset - scenario.latency - scenario.clock_offset)
    if result.stamp_jitter is not None:
        figures['jitter'] = 1e3 * result.stamp_jitter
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


def describe(name, runs, target=None):
    """The medians of one camera's runs."""

    def column(key, among=runs):
        return [run[key] for run in among if key in run]

    def counted(key):
        return ', '.join(f'{column(key).count(value)} {value}' for value in sorted(set(column(key)) - {None}))

    errors, full = np.array(column('error')), [run for run in runs if run['status'] == 'full']
    parts = ['{:.3f} mm {:.4f} deg'.format(*np.median(errors, axis=0))]
    parts += ['target {:g} {:g}'.format(*target)] if target else []
    parts += ['worst {:.2f} {:.3f}'.format(*errors.max(axis=0))] if len(runs) > 1 else []
    parts += ['bound {:.2f} {:.3f}'.format(*np.median(column('bound'), axis=0))]
    if inside := column('inside'):
        parts += [
            f'chi-square {np.median(column("chi_square")):.1f}',
            f'{sum(inside)}/{len(inside)} in the 95 % region',
        ]
    parts += [f'at most {max(column("sigmas", full)):.1f} sigmas'] if column('sigmas', full) else []
    parts += [f'{np.median(column("seconds")):.1f} s of CPU'] if column('seconds') else []
    details = [text.format(np.median(column(key))) for key, text in FIGURES.items() if column(key)]
    details += [f'{part} changed in {sum(column(f"{part}_changed"))}/{len(runs)}' for part in ('lens', 'arm')]
    details += [f'robot model: {counted("model")}'] if counted('model') else []
    details += [run['message'] for run in runs if run['status'] == 'failed'][:1]
    return f'{name:24} {counted("status")}; {"; ".join(parts)}\n{"":24} {"; ".join(details)}'
