"""Complete a partial result with what the user has measured. What the motion determines is never overruled."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import listed
from handeye_ros.initialize import observability
from handeye_ros.initialize.advice import direction_name, missing_parts
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.model import rigid
from handeye_ros.model.result import Result, Unobservable
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: A measurement fixes an open direction if it has this share along it; less would magnify its error fivefold.
LEAST_SHARE = 0.2
#: The standard deviation of a nominal mount's rotation, in radians: what a printed bracket holds.
NOMINAL_TURN_SIGMA = np.radians(1.0)
#: A supplied value this many sigmas from what the motion shows is reported.
CONFLICT_SIGMAS = 4.0


@dataclass
class _Draft:
    """A result while it is being completed."""

    transform: Array
    covariance: Array
    open: Array  # (k, 3) directions of translation
    sigma: float  # metres, of each supplied length
    supplied: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    def fix(self, normal: Array, step: Array, miss: float) -> None:
        """Move along the open direction `step` (3,) until a measurement along `normal` (3,) grows by `miss`."""
        gain = np.append(step / (normal @ step), np.zeros(3))
        carry = np.eye(6) - np.outer(gain, np.append(normal, np.zeros(3)))
        self.transform = rigid.perturb(self.transform, miss * gain)
        self.covariance = carry @ self.covariance @ carry.T + self.sigma**2 * np.outer(gain, gain)
        self.open = observability.span(linalg.null_space((self.open @ step)[None]).T @ self.open)

    def measure(self, normal: Array, miss: float, name: str) -> None:
        """Use a measurement along `normal` (3,) if that is open, and else check it."""
        step = normal @ self.open.T @ self.open
        if np.linalg.norm(step) >= LEAST_SHARE:
            self.fix(normal, step, miss)
            self.supplied.append(name)
        elif abs(miss) > CONFLICT_SIGMAS * np.sqrt(self.sigma**2 + normal @ self.covariance[:3, :3] @ normal):
            cause = f'The {name} is {1e3 * abs(miss):.1f} mm from what the motion shows, and was not used'
            remedy = "check that it is measured to the camera's optical centre, in the parent frame"
            self.warnings.append(Solving.SUPPLIED_UNUSED(cause, remedy, miss=float(abs(miss))))


def pivot_record(solution: LinearSolution) -> dict[str, Any]:
    """The entry for `Result.extra` from which a supplied length also gives the scale; empty if there is no pivot."""
    if not solution.unobservable.scale or len(solution.unobservable.rotation):
        return {}
    to_camera = (solution.transform[:3, 3] - solution.pivot) / solution.working_scale
    return {'pivot': {'position': solution.pivot.tolist(), 'to_camera': to_camera.tolist()}}


def complete(result: Result, settings: Settings) -> Result:
    """Fill what the motion left open: from coordinates, then a distance, then the nominal mount."""
    coordinates, nominal = settings.known_coordinates(), _nominal(settings.nominal_numbers())
    if result.transform is None or result.covariance is None:
        return result
    free = result.unobservable
    draft = _Draft(result.transform, result.covariance, free.translation, settings.known_sigma_mm / 1e3)
    for axis in sorted(coordinates, key=lambda axis: -np.linalg.norm(free.translation[:, axis])):
        draft.measure(np.eye(3)[axis], coordinates[axis] - draft.transform[axis, 3], f'measured {"xyz"[axis]}')
    if settings.known_distance_mm:
        _use_distance(draft, settings.known_distance_mm / 1e3, result.extra.get('pivot'), nominal)
    if nominal is not None:
        _use_nominal(draft, nominal, free.rotation)
    result = result.warned(*draft.warnings)
    if not draft.supplied:
        return result
    free_rotation = free.rotation if nominal is None else np.zeros((0, 3))
    unfinished = bool(len(draft.open) or len(free_rotation))
    left = Unobservable(draft.open, free_rotation, free.scale and unfinished)
    if unfinished:
        cause = f'Even with the {listed(draft.supplied)}, {listed(missing_parts(left))} stays open'
        outcome = Solving.UNDETERMINED(cause, 'supply that too, or turn the robot about two different axes and move it')
    else:
        outcome = Solving.COMPLETED(
            f'The motion left {listed(missing_parts(free))} open; the {listed(draft.supplied)} completed it'
        )
    return replace(
        result.saying(outcome),
        status='partial' if unfinished else 'full',
        transform=draft.transform,
        covariance=(draft.covariance + draft.covariance.T) / 2.0,
        unobservable=left,
        scale=_scale(draft.transform[:3, 3], result.extra.get('pivot')) if free.scale and not left else result.scale,
        supplied=(*result.supplied, *draft.supplied),
    )


def _nominal(numbers: list[float]) -> Array | None:
    if len(numbers) == 6:
        return rigid.make(Rotation.from_euler('xyz', numbers[3:]).as_matrix(), numbers[:3])
    return rigid.from_quaternion(numbers[:3], numbers[3:]) if numbers else None


def _scale(position: Array, pivot: dict[str, Any] | None) -> float | None:
    """The scale that puts the camera at this position (3,), if the pivot is known and the scale is positive."""
    if pivot is None or not np.any(pivot['to_camera']):
        return None
    to_camera = np.array(pivot['to_camera'])
    scale = float((position - pivot['position']) @ to_camera / (to_camera @ to_camera))
    return scale if scale > 0 else None


def _use_distance(draft: _Draft, distance: float, pivot: dict[str, Any] | None, nominal: Array | None) -> None:
    """Place the camera where its one open line meets a sphere around the parent's origin."""
    position = draft.transform[:3, 3]
    if not len(draft.open):
        length = float(np.linalg.norm(position))
        draft.measure(position / max(length, 1e-12), distance - length, 'measured distance')
        return
    line = draft.open[0]
    foot = position - (position @ line) * line
    half_chord = np.sqrt(max(distance**2 - foot @ foot, 0.0))
    places = [foot + half_chord * line, foot - half_chord * line]
    if pivot is not None:
        places = [place for place in places if _scale(place, pivot)] or places
    if nominal is not None:
        places = [min(places, key=lambda place: float(np.linalg.norm(place - nominal[:3, 3])))]
    if len(draft.open) > 1:
        reason = 'more than one direction is open: give known_position_mm or nominal_mount'
    elif half_chord < LEAST_SHARE * distance:
        reason = f'the motion already puts the camera {1e3 * np.linalg.norm(foot):.0f} mm away: give known_position_mm'
    elif len(places) > 1:
        both = ' and '.join('({:.0f}, {:.0f}, {:.0f})'.format(*1e3 * place) for place in places)
        reason = f'it fits both {both} mm: give known_position_mm, or a rough nominal_mount'
    else:
        normal = places[0] / distance
        draft.fix(normal, line, normal @ (places[0] - position))
        draft.supplied.append('measured distance')
        return
    why, _, remedy = reason.partition(': ')
    draft.warnings.append(Solving.SUPPLIED_UNUSED(f'The measured distance was not used, because {why}', remedy))


def _use_nominal(draft: _Draft, nominal: Array, free_rotation: Array) -> None:
    """Take every direction that is still open from the nominal mount (4, 4)."""
    if len(draft.open):
        draft.supplied += [f'nominal {part[4:]}' for part in missing_parts(Unobservable(draft.open))]
    for direction in draft.open:
        draft.fix(direction, direction, direction @ (nominal[:3, 3] - draft.transform[:3, 3]))
    if len(free_rotation):
        # The nearest rotation among those about the open axes keeps only the quaternion's part along them.
        wanted = rigid.quaternion(nominal[:3, :3] @ draft.transform[:3, :3].T)
        wanted = np.append(wanted[:3] @ free_rotation.T @ free_rotation, wanted[3] + 1e-12)
        turn = rigid.log(rigid.from_quaternion(np.zeros(3), wanted)[:3, :3])
        draft.transform = rigid.perturb(draft.transform, np.append(np.zeros(3), turn))
        axes = np.pad(free_rotation, ((0, 0), (3, 0)))
        keep = np.eye(6) - axes.T @ axes
        draft.covariance = keep @ draft.covariance @ keep + NOMINAL_TURN_SIGMA**2 * axes.T @ axes
        draft.supplied.append(f'nominal rotation about {" and ".join(map(direction_name, free_rotation))}')
