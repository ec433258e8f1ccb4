"""The conventions in which poses are often mistaken, each with the poses that undo it and the words that name it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.spatial.transform import Rotation

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.findings.words import listed
from handeye_ros.initialize.motions import nearest_rows
from handeye_ros.initialize.observability import NOISE_FLOOR
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Candidate, Source
from handeye_ros.settings.source import EULER_FORMATS

#: Of the conventions for rotations under which both sides turn by the same angles, this many are fitted.
MOST_FITTED = 12
#: The share of a turn within which two angles are the same.
SAME_ANGLE = 0.005
#: A camera sees its target within this many radians of its axis.
HALF_FIELD = np.radians(45.0)


@dataclass(frozen=True, eq=False)
class Reading:
    """Another reading of both sides."""

    base_from_effector: Array  # (n, 4, 4)
    world_from_camera: Array  # (n, 4, 4)
    finding: Finding  # its message completes "Robot and camera agree only if ..."
    flags: str = ''  # those that ask for its rotations


def other_readings(
    robot: Array, camera: Array, mount: str, sources: tuple[Source, Source | None], tolerance: float
) -> Iterator[Reading]:
    """Readings to try besides the inverse, the commonest first. The camera has no source where its poses are our own.

    Conventions under which the sides' turns differ by more than `tolerance` radians are left out.
    """
    inverse = inverted(robot, camera, mount, sources[1], sources[0].computed).finding
    rotations = list(_rotation_readings(robot, camera, sources, tolerance))
    # Any mirror is a turn away from negating all three axes, and the mount absorbs the turn.
    mirrored = Mismatch.POSES_MIRRORED(
        'the image is mirrored or a frame is left-handed', "turn off the driver's flip, or mirror the whole poses back"
    )
    readings = [reading for reading in rotations if reading.flags]
    readings += [Reading(robot, rigid.scaled(camera, -1.0), mirrored), *rotations[len(readings) :]]
    yield from readings
    for reading in readings:
        both = inverse.after(f'{reading.finding.text[:-1]}; and also only if ')
        yield replace(reading, base_from_effector=rigid.invert(reading.base_from_effector), finding=both)
    for axis, signs in zip('xyz', 1.0 - 2.0 * np.eye(3), strict=True):
        fault = Mismatch.POSES_MIRRORED(
            f'{axis} is negated, so it is mirrored into a left-handed frame', 'change its sign'
        )
        if not sources[0].computed:
            yield Reading(rigid.make(robot[:, :3, :3], signs * robot[:, :3, 3]), camera, fault.after("the robot's "))
        if source := sources[1]:
            written = _undone(camera, source)
            negated = _undone(rigid.make(written[:, :3, :3], signs * written[:, :3, 3]), source)
            yield Reading(robot, negated, fault.after("the camera's "))


def robot_readings(robot: Array, source: Source) -> Iterator[tuple[Finding, Array]]:
    """The robot's poses (n, 4, 4) as its file's numbers could also be read."""
    for each in _offered(robot, source, 'robot'):
        remedy = ', and '.join(filter(None, (each.flags and f'pass {each.flags}', each.remedy)))
        yield Mismatch.POSES_MISREAD(each.meaning, remedy, flags=each.flags), each.poses


def joint_readings(chain: KinematicChain, positions: Array) -> Iterator[tuple[Finding, Array]]:
    """The poses (n, 4, 4) at reported positions (n, k), with each joint reversed and with each two swapped."""
    names, unit = chain.inputs, np.eye(len(chain.inputs))
    for name, own in zip(names, unit, strict=True):
        remedy = 'negate its column in the data, or its axis in the URDF'
        finding = Mismatch.JOINTS_MISREAD(f'{name} turns the other way', remedy, reversed=name)
        yield finding, chain.forward(positions * (1 - 2 * own))
    for first, second in combinations(range(len(names)), 2):
        pair, mirror = [names[first], names[second]], unit[first] - unit[second]
        finding = Mismatch.JOINTS_MISREAD(f'{listed(pair)} are swapped', 'swap their names in the data', swapped=pair)
        yield finding, chain.forward(positions @ (unit - np.outer(mirror, mirror)))


def direction_warning(written: Array, target_in_camera: bool) -> Finding | None:
    """The wrong direction of the camera's poses (n, 4, 4) fits the wrong mount; only the target's place shows it."""
    camera = rigid.invert(written) if target_in_camera else written
    if np.mean(_off_axis(camera) > np.pi / 2.0) < 0.9:
        return None
    if target_in_camera:
        return Mismatch.DIRECTION_IN_DOUBT(
            "The target is behind the camera in the camera's file",
            "if that holds the camera's pose in the target, drop --target-in-camera and use the other --mount",
        )
    if _looks_at_origin(rigid.invert(camera)):
        return Mismatch.DIRECTION_IN_DOUBT(
            "The camera's file looks like a target's pose in the camera, as solvePnP gives it",
            "if it is, this result is the target's pose and not the camera's, so pass --target-in-camera and use the "
            'other --mount',
        )
    return None


def _looks_at_origin(world_from_camera: Array) -> bool:
    """Whether the world's origin is in view from all these poses (n, 4, 4), as a marker is."""
    return bool(np.quantile(_off_axis(world_from_camera), 0.9) < HALF_FIELD)


def _off_axis(world_from_camera: Array) -> Array:
    origins = rigid.invert(world_from_camera)[:, :3, 3]
    return np.arctan2(np.linalg.norm(origins[:, :2], axis=1), origins[:, 2])


def inverted(robot: Array, camera: Array, mount: str, source: Source | None, computed: bool = False) -> Reading:
    """Inverting the robot's poses, inverting the camera's and changing the mount all fit equally well.

    Each gives another answer, so each remedy comes with its condition. A URDF's, which are `computed`, are right.
    """
    other, place = ('eye_to_hand', 'stands still') if mount == 'eye_in_hand' else ('eye_in_hand', 'rides on the arm')
    choices = [f'if the camera {place}, use --mount {other}']
    if source:
        choice = (
            "if the camera's file holds the camera's pose in the target, drop --target-in-camera"
            if source.inverted
            else "if the camera's file holds the target's pose in the camera, as solvePnP gives it, "
            'pass --target-in-camera'
        )
        inverse = rigid.invert(camera)
        likelier = _looks_at_origin(inverse) and np.mean(_off_axis(inverse)) < np.mean(_off_axis(camera))
        choices.insert(0 if likelier else 1, choice)
    choices += ['otherwise give the effector in the base, not the reverse'] * (not computed)
    cause = 'the poses are inverted or ' * bool(source or not computed) + 'the mount is the other one'
    finding = Mismatch.POSES_INVERTED(cause, '; '.join(choices))
    return Reading(rigid.invert(robot), camera, finding)


def _rotation_readings(
    robot: Array, camera: Array, sources: tuple[Source, Source | None], tolerance: float
) -> Iterator[Reading]:
    """Both sides turn by the same angle between two views, whatever the mount, which rules out most conventions."""
    robots = [Candidate(robot), *_variants(robot, sources[0], 'robot', '--pose-format')]
    cameras = [
        Candidate(camera),
        *(_variants(camera, sources[1], 'camera', '--camera-pose-format') if sources[1] else ()),
    ]
    first, second = np.triu_indices(len(robot), 1)
    angles = [
        np.array([_angles(variant.poses[first], variant.poses[second]) for variant in side])
        for side in (robots, cameras)
    ]
    # Poses with no turn between them agree under any convention, so the larger differences count.
    differences = {
        (row, column): float(np.quantile(np.abs(angles[0][row] - angles[1][column]), 0.6))
        for row, one in enumerate(robots)
        for column, other in enumerate(cameras)
        if (row or column) and _together(one, other, sources)
    }
    # As a share of the turns, since degrees in place of radians shrink every difference.
    turns = [np.quantile(side, 0.6, axis=1) for side in angles]
    shares = {pair: each / max(turns[0][pair[0]], turns[1][pair[1]], NOISE_FLOOR) for pair, each in differences.items()}
    alike = 2.0 * min(shares.values(), default=0.0) + SAME_ANGLE
    close = [pair for pair in differences if differences[pair] < tolerance and shares[pair] < alike]
    close.sort(key=lambda pair: (not (robots[pair[0]].flags or cameras[pair[1]].flags), min(pair) > 0, pair[::-1]))
    for row, column in close[:MOST_FITTED]:
        one, other = robots[row], cameras[column]
        confirming = sources[1].confirming if sources[1] and one.flags and not column else ''
        flags = ' '.join(filter(None, (one.flags, other.flags, confirming)))
        meaning = ' and '.join(filter(None, (one.meaning, other.meaning)))
        remedy = ', and '.join(dict.fromkeys(filter(None, (flags and f'pass {flags}', one.remedy, other.remedy))))
        yield Reading(one.poses, other.poses, Mismatch.POSES_MISREAD(meaning, remedy, flags=flags), flags)


def _together(robot: Candidate, camera: Candidate, sources: tuple[Source, Source | None]) -> bool:
    """Whether these two are tried. Open angles need their flag, and two unlike rare mistakes are too rare."""
    if any(source and source.open and not each.flags for source, each in zip(sources, (robot, camera), strict=True)):
        return False
    same = robot.meaning.partition("'s ")[2] == camera.meaning.partition("'s ")[2]
    return bool(robot.flags and camera.flags) or same or not (robot.meaning and camera.meaning)


def _angles(first: Array, second: Array) -> Array:
    traces = np.einsum('nij,nij->n', first[:, :3, :3], second[:, :3, :3])
    return np.arccos(np.clip((traces - 1.0) / 2.0, -1.0, 1.0))


def _variants(poses: Array, source: Source, side: str, flag: str) -> Iterator[Candidate]:
    written = _undone(poses, source)

    def variant(rotations: Array, meaning: str, flags: str = '', remedy: str = '') -> Candidate:
        poses = _undone(rigid.make(rotations, written[:, :3, 3]), source)
        return Candidate(poses, f"the {side}'s {meaning}", flags, remedy)

    yield from _offered(poses, source, side)
    if source.computed:
        return
    if source.written is None or not source.candidates:
        for shift, order in ((-1, 'wxyz'), (1, 'xyzw')):
            rolled = Rotation.from_quat(np.roll(rigid.quaternion(written), shift, axis=1)).as_matrix()
            meaning = f'quaternions are in the order {" ".join(order)}'
            yield variant(rolled, meaning, f'{flag} {order}', 'correct a header that says otherwise')
        for rotations, words in _converted_wrongly(written[:, :3, :3]):
            remedy = f'correct that, or name the convention with {flag}'
            yield variant(rotations, f'rotations were converted wrongly, with {words}', remedy=remedy)
    transposed = np.swapaxes(written[:, :3, :3], 1, 2)
    yield variant(transposed, 'rotations are transposed while its positions are kept', remedy='check their export')


def _offered(poses: Array, source: Source, side: str) -> Iterator[Candidate]:
    """The reader's candidates, at the rows that these poses came from."""
    if source.written is not None and source.candidates:
        rows = nearest_rows(source.written, _undone(poses, source))
        for each in source.candidates:
            yield replace(each, poses=_undone(each.poses[rows], source), meaning=f"the {side}'s {each.meaning}")


def _converted_wrongly(rotations: Array) -> Iterator[tuple[Array, str]]:
    """Where the three numbers are not at hand, those that the usual conversions would have started from."""
    given = Rotation.from_matrix(rotations.copy())
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # at gimbal lock any of the equivalent angles will do
        taken = {order: given.as_euler(order) for order in ('xyz', 'ZYX', 'XYZ')}
    # The same rotation has a second set of angles, whose middle one is beyond a quarter turn.
    beyond = taken['xyz'] * [1.0, -1.0, 1.0] % (2.0 * np.pi) - np.pi
    for read, angles in (*taken.items(), ('xyz', beyond)):
        yield rigid.exp(angles), f'a rotation vector taken for Euler angles {read}'
        for meant in (name.partition(':')[2] for name in EULER_FORMATS):
            if meant != read:
                yield Rotation.from_euler(meant, angles).as_matrix(), f'Euler angles {meant} taken for {read}'
    for meant in ('xyz', 'ZYX'):
        yield (
            Rotation.from_euler(meant, given.as_rotvec()).as_matrix(),
            f'Euler angles {meant} taken for a rotation vector',
        )


def _undone(poses: Array, source: Source) -> Array:
    return rigid.invert(poses) if source.inverted else poses
