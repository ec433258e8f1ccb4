"""The paper's two-step solution: rotation, then translation and scale, with every partial case.

Each closed form proposes a rotation and the data picks one. What is determined is then read from the spectrum of
the motion against the noise that the fit leaves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize import closed_forms, observability
from handeye_ros.initialize.advice import Extent, advise
from handeye_ros.initialize.motions import Motions, between, check_poses, residuals, rms
from handeye_ros.initialize.observability import NOISE_FLOOR
from handeye_ros.model import rigid
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array

#: A robot that moved less than this, in metres and radians, stood still.
STILL = 1e-5
#: The log-likelihood by which one rotation must beat another to be the better one: four sigmas.
DECISIVE = 8.0
#: A turn of more than this many radians may fit several rotations.
HALF_TURN = 0.9 * np.pi
#: With the scale free, the camera is placed at least this far from the pivot, in metres, to keep a scale above zero.
MIN_PIVOT_DISTANCE = 0.05


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """A hand-eye transform, and what the motion leaves open. Free components hold harmless values."""

    transform: Array  # (4, 4) effector_from_camera
    scale: float | None  # metres per unit of the camera's poses
    unobservable: Unobservable
    covariance: Array  # (6, 6) in the coordinates of rigid.perturb
    advice: Finding | None
    rotation_rms: float  # radians per pose
    translation_rms: float  # metres per pose
    working_scale: float  # the scale, or where that is free, the positive one that goes with `transform`
    swung: Array  # (k, 3) the directions in which the turns show the translation, at a given scale
    pivot: Array  # (3,) the point of the effector's frame that moves least


@dataclass(frozen=True, eq=False)
class _Fit:
    """The second step, for one rotation."""

    transform: Array
    scale: float
    scale_known: bool
    scale_doubt: float  # relative: how far the scale depends on which side the noise is on
    directions: Array  # (k, 3) along which the turns show the translation
    effector_shifts: Array  # (m, 3) virtual pure translations of the robot
    camera_shifts: Array  # (m, 3) and of the camera, in the effector's axes and the camera's unit
    from_pivot: Array  # (3,) from the pivot to the camera, likewise
    rotation_noise: float  # radians per motion and axis
    translation_noise: float  # metres per motion and axis
    cost: float  # negative log-likelihood


def solve_linear(base_from_effector: Array, world_from_camera: Array, metric: bool = False) -> LinearSolution:
    """Solve from paired poses (n, 4, 4). `metric`: the camera's translations are in metres."""
    check_poses(base_from_effector, world_from_camera)
    return solve_motions(between(base_from_effector, world_from_camera), metric)


def solve_motions(motions: Motions, metric: bool = False) -> LinearSolution:
    """Solve from paired motions."""
    if max(rms(motions.effector[:, :3, 3]), rigid.angle(motions.effector).max()) < STILL:
        raise HandEyeError(
            Solving.TOO_LITTLE_MOTION(
                'The robot did not move', 'move the arm, turning it about two different axes, and try again'
            )
        )
    fit, rivals = _best_fit(motions, metric)
    free_rotation = observability.free_rotation(motions, fit.directions, fit.effector_shifts, fit.camera_shifts)
    if len(free_rotation) == 3:
        raise HandEyeError(
            Solving.TOO_LITTLE_MOTION(
                "The robot's motion is no larger than its disagreement with the camera's",
                'move the arm further, and check that the poses belong to these views',
            )
        )
    flips = _flip_axes(fit, rivals, free_rotation)
    free = Unobservable(
        np.eye(3) if len(flips) else _free_translation(fit, free_rotation),
        observability.span(np.vstack([free_rotation, flips])),
        not fit.scale_known,
    )
    shift, turn = residuals(motions, fit.transform, fit.scale)
    extent = Extent(
        closed_forms.turn_spectrum(motions.effector)[0],
        len(fit.directions),
        rms(motions.effector[:, :3, 3]),
        rms(fit.effector_shifts),
        bool(len(flips)) and rigid.angle(motions.effector).max() > HALF_TURN,
        rms(turn),
        rms(shift),
    )
    return LinearSolution(
        transform=fit.transform,
        scale=fit.scale if fit.scale_known else None,
        unobservable=free,
        covariance=observability.with_free(_covariance(motions, fit, free_rotation, metric), free),
        advice=advise(free, extent),
        rotation_rms=rms(turn) / np.sqrt(2.0),
        translation_rms=rms(shift) / np.sqrt(2.0),
        working_scale=fit.scale,
        swung=fit.directions,
        pivot=fit.transform[:3, 3] - fit.scale * fit.from_pivot,
    )


def _best_fit(motions: Motions, metric: bool) -> tuple[_Fit, list[_Fit]]:
    """The general solution unless a special case fits decisively better, and the fits that are as good."""
    null_space = closed_forms.kronecker_null_space(motions)
    rotations = [closed_forms.rotation_from_null_vector(null_space[0])]
    if rigid.angle(motions.effector).max() > HALF_TURN:
        rotations += closed_forms.rotations_from_half_turns(null_space)
    planar = closed_forms.rotations_from_planar_motion(motions)
    swings, axes = closed_forms.turn_spectrum(motions.effector)
    # A swing counts only as far as the camera saw it too.
    swings = np.minimum(swings, closed_forms.turn_spectrum(motions.camera)[0])
    noise = min(_rotation_noise(motions, rotation) for rotation in rotations + planar)
    count = observability.swung(swings, noise, motions.independent)
    rotations.append(closed_forms.from_translations(motions.effector[:, :3, 3], motions.camera[:, :3, 3])[0])
    while True:
        tilted = closed_forms.rotations_from_planar_motion(motions, tilted=True) if count == 3 else planar
        fits = [_second_step(motions, rotation, axes[:count], metric) for rotation in rotations + tilted]
        best = min(fits, key=lambda fit: fit.cost - DECISIVE * (fit is fits[0] and count == 3))
        if not count or observability.useful(swings[count - 1], best.translation_noise, motions.independent):
            return best, [fit for fit in fits if fit.cost < best.cost + DECISIVE]
        count = 2 if count == 3 else 0


def _noise(misses: Array, independent: int, fitted: int) -> float:
    """The standard deviation per axis behind each motion's residuals that `fitted` parameters have shrunk."""
    return max(rms(misses) * np.sqrt(independent / max(3 * independent - fitted, 1)), NOISE_FLOOR)


def _rotation_noise(motions: Motions, rotation: Array) -> float:
    misses = motions.effector[:, :3, :3] @ rotation - rotation @ motions.camera[:, :3, :3]
    return _noise(misses / np.sqrt(2.0), motions.independent, 3)  # a small turn's matrix holds each angle twice


def _second_step(motions: Motions, rotation: Array, directions: Array, metric: bool) -> _Fit:
    """Translation and scale for a given rotation.

    Least squares with the camera's noisy translations in the design matrix would shrink the scale. It is taken
    from the lengths of the virtual translations, which treats robot and camera alike and is never negative.
    """
    turned = rigid.make(rotation, np.zeros(3))
    camera = turned @ motions.camera @ turned.T
    pivot, effector_shifts = closed_forms.pivot(motions.effector, directions)
    to_pivot, camera_shifts = closed_forms.pivot(camera, directions)
    known = metric or observability.shared(effector_shifts, camera_shifts, motions, len(directions) + 1, np.eye(3))
    scale, doubt = 1.0, 0.0
    if known and not metric:
        scale = closed_forms.from_translations(effector_shifts, camera_shifts)[1]
        doubt = 1.0 - observability.correlation(effector_shifts, camera_shifts)
    elif not known:
        scale = _harmless_scale(motions, pivot, to_pivot)
    shifts = scale * camera[:, :3, 3] - motions.effector[:, :3, 3]
    translation = closed_forms.offset(motions.effector, shifts, directions, witness=camera)
    misses = closed_forms.levers(motions.effector) @ translation - shifts
    noise = _noise(misses, motions.independent, len(directions) + (not metric) + (len(directions) < 3))
    rotation_noise = _rotation_noise(motions, rotation)
    return _Fit(
        rigid.make(rotation, translation),
        scale,
        known,
        doubt,
        directions,
        effector_shifts,
        camera_shifts,
        -to_pivot,
        rotation_noise,
        noise,
        3.0 * (motions.independent - 1) * float(np.log(rotation_noise) + np.log(noise)),
    )


def _harmless_scale(motions: Motions, pivot: Array, to_pivot: Array) -> float:
    """A scale that puts the camera about as far from the pivot as the effector is, whatever the rotation."""
    radius = max(float(np.linalg.norm(to_pivot)), rms(motions.camera[:, :3, 3]) / 2.0)
    return max(float(np.linalg.norm(pivot)), MIN_PIVOT_DISTANCE) / radius if radius > NOISE_FLOOR else 1.0


def _free_translation(fit: _Fit, free_rotation: Array) -> Array:
    """Rows (k, 3): the directions that no turn swings, and those in which a free scale or rotation moves the camera."""
    directions = observability.complement(fit.directions)
    if len(free_rotation):
        return np.eye(3)  # the camera is somewhere on a circle around the axis
    if fit.scale_known or np.linalg.norm(fit.from_pivot) < NOISE_FLOOR:
        return directions
    return observability.span(np.vstack([directions, fit.from_pivot]))


def _flip_axes(fit: _Fit, rivals: list[_Fit], free_rotation: Array) -> Array:
    """The axes (k, 3) of half turns that lead to another solution which fits as well."""
    turns = rigid.log(np.array([rival.transform[:3, :3] for rival in rivals]) @ fit.transform[:3, :3].T)
    turns = turns - turns @ free_rotation.T @ free_rotation
    return turns[np.linalg.norm(turns, axis=1) > np.pi / 2] if len(fit.directions) else np.zeros((0, 3))


def _covariance(motions: Motions, fit: _Fit, free_rotation: Array, metric: bool) -> Array:
    """The covariance (6, 6) of what is determined, with the free parameters held."""
    count, levers = len(motions.effector), closed_forms.levers(motions.effector)
    travel = fit.scale * motions.camera[:, :3, 3] @ fit.transform[:3, :3].T
    jacobian = np.zeros((count, 6, 7))  # by translation, rotation and the logarithm of the scale
    jacobian[:, :3] = np.concatenate([levers, rigid.skew(travel), -travel[..., None]], axis=2)
    jacobian[:, 3:, 3:6] = np.swapaxes(levers, 1, 2) @ fit.directions.T @ fit.directions
    basis = observability.basis(fit.directions, observability.complement(free_rotation), fit.scale_known and not metric)
    weights = np.repeat([1.0 / fit.translation_noise, 1.0 / fit.rotation_noise], 3)
    solver = basis @ np.linalg.pinv((jacobian * weights[:, None]).reshape(-1, 7) @ basis)
    covariance = solver @ solver.T * count / motions.independent * observability.widening(3 * motions.independent - 4)
    # Two steps fall short of the joint optimum, and the distance to it is part of their error.
    shortfall = solver @ (np.hstack(residuals(motions, fit.transform, fit.scale)) * weights).ravel()
    bias = np.concatenate([fit.scale_doubt * fit.scale * fit.from_pivot, np.zeros(4)])
    return (covariance + np.outer(shortfall, shortfall) + np.outer(bias, bias))[:6, :6]
