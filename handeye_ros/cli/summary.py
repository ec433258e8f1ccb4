"""A result in a few lines for a terminal, in millimetres and degrees."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.report import estimates

_MAX_NAMED_VIEWS = 8


def summary(result: Result) -> str:
    """Each camera's message, transform with its error bars, and warnings. A failure is its message alone."""
    first, *others = result.each_camera
    parts = [_camera(first, _arm(first), ())]
    for number, camera in enumerate(others, 2):
        title = f'Camera {number}, {camera.child_frame}{", failed" * (camera.status == "failed")}'
        parts.append(f'{title}\n{_camera(camera, [], first.warnings)}')
    return '\n\n'.join(parts)


def _camera(result: Result, arm: list[str], said: tuple[str, ...]) -> str:
    warnings = [f'Warning: {warning}' for warning in result.warnings if warning not in said]
    if result.status == 'failed' or result.transform is None:
        return '\n'.join([*warnings, result.message])
    lines = [f'{result.status.capitalize()} result. {result.message}', '']
    lines += [f'{result.child_frame} in {result.parent_frame} ({result.mount})', *_pose(result.transform)]
    lines += [_row(label, text) for label, text in [*_accuracy(result), *_facts(result)]]
    if result.tf and result.tf.child_frame != result.child_frame:
        lines += ['', f'To publish: {result.tf.child_frame} in {result.tf.parent_frame}', *_pose(result.tf.transform)]
    if lens := estimates.lens(result):
        lines += ['', 'The lens, with 95 % error bars (export --format camera_info)', *(_row(*row) for row in lens)]
    return '\n'.join([*lines, *arm, *([''] if warnings else []), *warnings])


def _arm(result: Result) -> list[str]:
    rows = estimates.arm(result)
    title = 'Corrections to the arm, with 95 % error bars; the mount needs them (export --format robot)'
    return ['', title, *(_row(*row) for row in rows)] if rows else []


def _row(label: str, text: str) -> str:
    return f'  {label:<17} {text}'


def _columns(values: Iterable[float], decimals: int, hidden: Iterable[bool] = (False,) * 4) -> str:
    cells = ('open' if hide else f'{value:.{decimals}f}' for value, hide in zip(values, hidden, strict=False))
    return ' '.join(f'{cell:>9}' for cell in cells)


def _pose(transform: Array) -> list[str]:
    return [
        _row('x y z, mm', _columns(1000 * transform[:3, 3], 2)),
        _row('qx qy qz qw', _columns(rigid.quaternion(transform), 6)),
    ]


def _accuracy(result: Result) -> list[tuple[str, str]]:
    rows = []
    free = result.unobservable
    if result.covariance is not None:
        sigma = np.sqrt(np.abs(np.diag(result.covariance)))
        shift, turn = free.open_axes.reshape(2, 3)
        rows.append(('sigma, mm', _columns(1000 * sigma[:3], 2, shift)))
        rows.append(('sigma, deg', _columns(np.degrees(sigma[3:]), 3, turn)))
    for word, axes, at, unit in (('along', free.translation, 0, 'mm'), ('about', free.rotation, 3, 'deg')):
        rows += [(f'open {word}', _columns(axis, 3)) for axis in axes]
        if result.covariance is not None and 0 < len(axes) < 3:
            across = np.eye(3) - axes.T @ axes
            variance = np.linalg.norm(across @ result.covariance[at : at + 3, at : at + 3] @ across, 2)
            largest = np.sqrt(variance) * (1000 if unit == 'mm' else np.degrees(1))
            rows.append(('across that', f'{largest:9.2f} {unit} sigma at most'))
    if (verdict := result.verdict) and result.status == 'full' and '95 %' not in result.message:
        bound = f'{1000 * verdict.translation_bound:.2f} mm and {np.degrees(verdict.rotation_bound):.3f} deg'
        asked = f'{1000 * verdict.translation_tolerance:g} mm and {np.degrees(verdict.rotation_tolerance):g} deg'
        rows.append(('95 % bound', f'{bound}: {"within" if verdict.within_tolerance else "NOT within"} {asked}'))
    return rows


def _facts(result: Result) -> list[tuple[str, str]]:
    views = f'{result.views_used} of {result.views_total} used'
    if dropped := result.dropped_views:
        views += f'; dropped {", ".join(dropped[:_MAX_NAMED_VIEWS])}{", ..." * (len(dropped) > _MAX_NAMED_VIEWS)}'
    rows = [('views', views)]
    if result.held_out_error is not None:
        rows.append(('held-out error', f'{result.held_out_error:.2f} px'))
    rows += estimates.sensor(result)
    if shares := [f'{source} {100 * share:.0f} %' for source, share in estimates.budget(result) if share >= 0.005]:
        rows.append(('error budget', ', '.join(shares)))
    if result.unobservable.scale:
        rows.append(('scale', 'open'))
    elif result.scale is not None:
        rows.append(('scale', f'{result.scale:.5g} m per unit of the reconstruction'))
    if result.supplied:
        rows.append(('supplied by you', ', '.join(result.supplied)))
    return rows
