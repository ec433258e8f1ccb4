"""From a table's columns to poses. What the file does not settle comes from a flag, or is refused or warned of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime, timezone

import numpy as np
from scipy.spatial.transform import Rotation

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.tables import Table
from handeye_ros.formats.poses.columns import METRES, SECONDS, interpret
from handeye_ros.formats.stored.results import QUATERNION_TOLERANCE
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.settings.declare import listed
from handeye_ros.settings.source import EULER_FORMATS

#: How far an entry of a rotation matrix may be from the nearest true one: two decimals of rounding.
MATRIX_TOLERANCE = 0.02
#: No arm's effector travels this many metres, and any calibration moves it this many millimetres.
LONGEST_TRAVEL = 10.0
#: An effector's distance from its base, in millimetres. A vehicle starts at its origin, or on a map far from it.
REACH_MM = (50.0, 20_000.0)

#: For each convention, the axis that each of its three angles turns about. All compose as Rz Ry Rx.
_EULER_AXES = {'rpy': 'xyz', 'fanuc': 'xyz', 'kuka': 'zyx', 'abb': 'zyx'}
_IN_MM_AND_DEGREES = ('kuka', 'abb', 'fanuc')
_QUATERNION_ORDERS = {'xyzw': 'xyzw', 'wxyz': 'wxyz', 'abb': 'wxyz'}
#: Column names, in the order that their convention takes them ('': the names fit several).
_NAMED_ROTATIONS: tuple[tuple[tuple[str, ...], str], ...] = (
    (('qx', 'qy', 'qz', 'qw'), 'xyzw'),
    (('q0', 'qx', 'qy', 'qz'), 'wxyz'),
    (('q0', 'q1', 'q2', 'q3'), ''),
    (('q1', 'q2', 'q3', 'q4'), ''),
    (('roll', 'pitch', 'yaw'), 'rpy'),
    (('w', 'p', 'r'), 'fanuc'),
    (('ez', 'ey', 'ex'), 'abb'),
    (('a', 'b', 'c'), 'kuka'),
    (('vx', 'vy', 'vz'), 'rotvec'),
    (('rx', 'ry', 'rz'), ''),
)


@dataclass(frozen=True, eq=False)
class PoseTable:
    """The poses of a file, in its order."""

    poses: Array  # (n, 4, 4), in metres
    stamps: Array | None = None  # (n,) seconds; they may repeat or be out of order
    names: tuple[str, ...] | None = None  # of the images, or of the files that the poses came from
    warnings: tuple[str, ...] = ()  # what was assumed or left out
    angles: Array | None = None  # (n, 3) as written, if the file gives a rotation as three numbers
    remedies: tuple[tuple[str, str, str], ...] = ()  # for each other reading of them: its flags, format and unit

    def alternatives(self) -> list[tuple[str, Array]]:
        """Every other reading of the file's three angles: the flags that ask for it, and its poses (n, 4, 4)."""
        if self.angles is None:
            return []
        return [
            (flags, rigid.make(_from_angles(self.angles, convention, unit), self.poses[:, :3, 3]))
            for flags, convention, unit in self.remedies
        ]


class OpenAnglesError(HandEyeError):
    """A file does not say what its three angles mean. `table` has it as rotation vectors, and every alternative."""

    table: PoseTable


@dataclass(frozen=True)
class Spelling:
    """What the user said of a file, and the flags for saying more."""

    format: str = 'auto'
    length_unit: str = 'auto'
    angle_unit: str = 'auto'
    camera: bool = False
    robot_format: str = 'auto'  # for a camera's file: it applies if it fits

    def flag(self, name: str) -> str:
        """The flag for a setting of this file."""
        return f'--camera-{name}' if self.camera else f'--{name}'


def poses_from_table(table: Table, spelling: Spelling) -> PoseTable:
    """The poses in a table, by its column names or else by the number of its columns."""
    return _Reading(table, spelling).read()


def known_rows(table: Table, values: Array) -> tuple[Array, Array | None, tuple[str, ...] | None, list[str]]:
    """The rows of a table whose `values` hold no NaN, their stamps and image names if it has any, and warnings."""
    reading = _Reading(table, Spelling())
    stamps, names = reading._stamps(), reading._names()
    rows = reading._known_rows(values, stamps)
    labels = None if names is None else tuple(names[row] for row in rows)
    return rows, None if stamps is None else stamps[rows], labels, reading.warnings


class _Reading:
    """One table on its way to poses, with the warnings so far."""

    def __init__(self, table: Table, spelling: Spelling) -> None:
        self.table, self.spelling, self.source = table, spelling, table.source
        self.columns = interpret(table.header)
        self.warnings: list[str] = []
        self.format = spelling.format
        self.stamp_column = self._find('time')
        self.in_mm = self.format in _IN_MM_AND_DEGREES
        self.open = False

    def read(self) -> PoseTable:
        columns, convention = self._named_columns() or (self._unnamed_columns(), '')
        values = self.table.numbers(columns)
        stamps, names = self._stamps(), self._names()
        rows = self._known_rows(values, stamps)
        self.places = [self.table.places[row] for row in rows]
        angles = None
        if len(columns) in (12, 16):
            rotations, positions = self._matrices(values[rows])
        elif len(columns) == 7:
            rotations, positions = self._quaternions(values[rows, 3:], convention), values[rows, :3]
        else:
            angles, positions = values[rows, 3:][:, np.argsort(columns[3:])], values[rows, :3]
            self.in_mm |= convention in _IN_MM_AND_DEGREES and np.abs(positions).max() > LONGEST_TRAVEL
            convention, unit = self._angles(angles, convention, columns[3:])
            rotations = _from_angles(angles if convention in EULER_FORMATS else values[rows, 3:], convention, unit)
        metres = self._metres(positions, columns[:3])
        table = PoseTable(
            rigid.make(rotations, positions * metres),
            None if stamps is None else stamps[rows],
            None if names is None else tuple(names[row] for row in rows),
            tuple(self.warnings),
        )
        if angles is None:
            return table
        remedies = [
            (self._flags(other, unit, angles, columns), other, unit)
            for other in dict.fromkeys(('rotvec', 'euler:xyz', 'euler:ZYX', *EULER_FORMATS))
            for unit in self._possible_units(angles, columns[3:])
            if self.open or not np.allclose(_from_angles(angles[:50], other, unit), rotations[:50])
        ]
        table = replace(table, angles=angles, remedies=tuple(remedies))
        if self.open:
            error = OpenAnglesError(self._open_message())
            error.table = table
            raise error
        return table

    def _open_message(self) -> str:
        return (
            f'The three angles in {self.source} can be read in several ways: give {self.spelling.flag("pose-format")} '
            'rotvec or ur (a rotation vector), rpy (roll, pitch, yaw), kuka (A, B, C), abb (Z, Y, X), fanuc (W, P, R), '
            'or an Euler order such as euler:ZYZ.'
        )

    def _possible_units(self, angles: Array, columns: list[int]) -> tuple[str, ...]:
        stated = self.columns[columns[0]].unit
        return (stated,) if stated else ('deg',) if np.abs(angles).max() > 2 * np.pi + 0.01 else ('rad', 'deg')

    def _flags(self, convention: str, unit: str, angles: Array, columns: list[int]) -> str:
        flags = f'{self.spelling.flag("pose-format")} {convention}'
        if unit != self.spelling.angle_unit.replace('auto', self._possible_units(angles, columns[3:])[0]):
            flags += f' --angle-unit {unit}'
        if self.in_mm and self.spelling.length_unit == 'auto' and not self.columns[columns[0]].unit:
            flags += f' {self.spelling.flag("length-unit")} mm'
        return flags

    def _find(self, role: str) -> int | None:
        found = [index for index, column in enumerate(self.columns) if column.role == role]
        if len(found) > 1 and role != 'image':
            names = ' and '.join(self.table.header[index] for index in found[:2])
            raise HandEyeError(f'In {self.source}, the columns {names} mean the same: keep one of them.')
        return found[0] if found else None

    def _find_all(self, roles: tuple[str, ...]) -> list[int]:
        found = [index for role in roles if (index := self._find(role)) is not None]
        return found if len(found) == len(roles) else []

    def _named_columns(self) -> tuple[list[int], str] | None:
        """The columns of the position and the rotation, and the convention, if the header names them."""
        roles = {column.role for column in self.columns}
        position = self._find_all(('x', 'y', 'z'))
        for names, convention in _NAMED_ROTATIONS:
            if position and set(names) <= roles:
                if names[0] == 'rx' and self.format in _EULER_AXES:  # each name gives its angle's axis
                    names = tuple(f'r{axis}' for axis in _EULER_AXES[self.format])
                return position + self._find_all(names), convention
        matrix = sum(self.table.is_numeric(index) for index in range(len(self.columns))) >= 12
        named = {'qx', 'qy', 'qz', 'qw', 'roll', 'pitch', 'yaw', 'rx', 'ry', 'rz'} & roles
        if named or (position and matrix and position != list(range(position[0], position[0] + 9, 4))):
            raise HandEyeError(
                f'The columns of {self.source} ({", ".join(self.table.header):.150}) do not name a whole pose: '
                'name them x, y, z, qx, qy, qz, qw.'
            )
        return None

    def _unnamed_columns(self) -> list[int]:
        """The columns of the pose, by their count. One more before them is the stamp."""
        apart = ('time', 'nanoseconds', 'image', 'label')
        free = [at for at, column in enumerate(self.columns) if column.role not in apart and self.table.is_numeric(at)]
        stamped = len(free) in (8, 13, 17)
        if len(free) == 7 and self.format not in ('xyzw', 'wxyz'):
            lengths = np.linalg.norm(self.table.numbers(free[3:]), axis=1)
            stamped = np.mean(np.abs(lengths - 1) > QUATERNION_TOLERANCE) > 0.5
        if stamped and self.stamp_column is None:
            self.stamp_column = free.pop(0)
        if len(free) not in (6, 7, 12, 16):
            raise HandEyeError(
                f'{self.source} has {len(free)} columns of numbers, and a pose has 6, 7, 12 or 16 after its stamp: '
                'add a header such as x, y, z, qx, qy, qz, qw.'
            )
        return free

    def _stamps(self) -> Array | None:
        column = self.stamp_column
        if column is None:
            return None
        if not self.table.is_numeric(column):
            return self._dates(column)
        stamps = self.table.numbers([column])[:, 0]
        if (fraction := self._find('nanoseconds')) is not None:
            return stamps + 1e-9 * self.table.numbers([fraction])[:, 0]
        unit = self.columns[column].unit
        return stamps * SECONDS[unit] if unit in SECONDS else to_seconds(stamps)

    def _dates(self, column: int) -> Array | None:
        try:
            dates = [datetime.fromisoformat(cell.replace('Z', '+00:00')) for cell in self.table.text(column)]
        except ValueError:
            self.warnings.append(f'The times in {self.source} are not seconds or ISO dates, so they are not used.')
            return None
        return np.array([date.replace(tzinfo=date.tzinfo or timezone.utc).timestamp() for date in dates])

    def _names(self) -> list[str] | None:
        texts = [at for at, column in enumerate(self.columns) if not column.role and not self.table.is_numeric(at)]
        unique = [at for at in texts if len(set(self.table.text(at))) == len(self.table.rows)]
        labels = [at for at, column in enumerate(self.columns) if column.role == 'label']
        varying = [at for at in labels if len(set(self.table.text(at))) > 1]
        column = next((at for at in (self._find('image'), *varying, *unique) if at is not None), None)
        return None if column is None else self.table.text(column)

    def _known_rows(self, values: Array, stamps: Array | None) -> Array:
        """The rows without NaN. Rows that are paired by their order cannot be left out."""
        unknown = np.isnan(values).any(axis=1) | (False if stamps is None else np.isnan(stamps))
        if unknown.any():
            first = self.table.places[int(np.argmax(unknown))]
            if stamps is None or unknown.all():
                raise HandEyeError(f'In {self.source}, {first} holds NaN: correct it, or delete it and its partner.')
            self.warnings.append(f'{unknown.sum()} rows of {self.source} hold NaN and are left out, from {first}.')
        return np.flatnonzero(~unknown)

    def _refuse_rows(self, bad: Array, fault: str) -> None:
        if bad.any():
            raise HandEyeError(f'In {self.source}, {self.places[int(np.argmax(bad))]} {fault}.')

    def _matrices(self, values: Array) -> tuple[Array, Array]:
        matrices = values.reshape(len(values), -1, 4)
        if values.shape[1] == 16:
            if np.abs(matrices[:, 3, :3]).max() > 1e-6 > np.abs(matrices[:, :3, 3]).max():  # written by columns
                matrices = matrices.transpose(0, 2, 1)
            bottom = np.abs(matrices[:, 3] - (0, 0, 0, 1)).max(axis=1) > 1e-6
            self._refuse_rows(bottom, 'has a matrix whose last row is not 0 0 0 1: correct it')
        rotations = rigid.nearest_rotation(matrices[:, :3, :3])
        skewed = np.abs(rotations - matrices[:, :3, :3]).max(axis=(1, 2)) > MATRIX_TOLERANCE
        self._refuse_rows(skewed, 'has a matrix that is not a rotation and a translation: write it row by row')
        return rotations, matrices[:, :3, 3]

    def _convention(self, named: str, possible: tuple[str, ...]) -> str:
        """The convention that the user or the column names give; '' if neither does."""
        flag = f'{self.spelling.flag("pose-format")} {self.format}'
        if self.format == 'auto':
            return named or (self.spelling.robot_format if self.spelling.robot_format in possible else '')
        agrees = named in ('', self.format) or (named, self.format) == ('rotvec', 'ur')
        overrules = named == 'kuka' or self.format in ('rotvec', *EULER_FORMATS)  # other makers use A, B and C too
        if not agrees and not (overrules and self.format in possible):
            self.warnings.append(f'{self.source} is read as its column names say, and not as {flag} says.')
            return named
        if self.format not in possible:
            choices = ', '.join(listed(possible))
            raise HandEyeError(f'{flag} does not fit the columns of {self.source}: choose from {choices}.')
        return self.format

    def _quaternions(self, values: Array, named: str) -> Array:
        wrong = np.abs(np.linalg.norm(values, axis=1) - 1) > QUATERNION_TOLERANCE
        self._refuse_rows(wrong, 'has a quaternion whose length is not 1: correct it, or name the columns in a header')
        order = _QUATERNION_ORDERS.get(self._convention(named, tuple(_QUATERNION_ORDERS)))
        flag = self.spelling.flag('pose-format')
        if order is None and any(column.role in ('q1', 'q2') for column in self.columns):
            raise HandEyeError(
                f'The numbered quaternion columns of {self.source} may have w first or last: '
                f'give {flag} wxyz, {flag} xyzw, or {flag} abb.'
            )
        if order is None:
            self.warnings.append(
                f'{self.source} does not name its quaternion order, so it is read as x y z w, as in ROS and TUM '
                f'files: give {flag} wxyz if w comes first, or {flag} xyzw to confirm.'
            )
        return Rotation.from_quat(np.roll(values, -1, axis=1) if order == 'wxyz' else values).as_matrix()

    def _angles(self, values: Array, named: str, columns: list[int]) -> tuple[str, str]:
        convention = self._convention(named, ('rotvec', 'ur', *_EULER_AXES, *EULER_FORMATS))
        flag = self.spelling.flag('pose-format')
        if not convention:
            convention, self.open = 'rotvec', True
        if self.format == 'auto' and named in _IN_MM_AND_DEGREES:
            self.warnings.append(f'The column names of {self.source} are read as {flag} {named}: give it to confirm.')
            self.format, self.in_mm = named, True
        unit = self._unit(columns, self.spelling.angle_unit, '--angle-unit', ('rad', 'deg'))
        return convention, unit or self._angle_unit(values, convention)

    def _angle_unit(self, values: Array, convention: str) -> str:
        large = np.abs(values).max() > 2 * np.pi + 0.01
        if convention in _IN_MM_AND_DEGREES:
            if not large:
                self.warnings.append(
                    f'The angles in {self.source} are all below 7 but are read as degrees: '
                    'give --angle-unit rad if they are radians.'
                )
            return 'deg'
        if large:
            self.warnings.append(f'The angles in {self.source} pass 2 pi, so they are read as degrees.')
        elif convention != 'ur':
            self.warnings.append(
                f'The angles in {self.source} are read as radians: give --angle-unit deg if they are degrees.'
            )
        return 'deg' if large else 'rad'

    def _unit(self, columns: list[int], given: str, flag: str, known: tuple[str, ...]) -> str:
        """The one unit that the header and the user give these columns; '' if neither does."""
        units = sorted({self.columns[column].unit for column in columns} - {''} | {given} - {'auto'})
        if len(units) > 1 or not set(units) <= set(known):
            raise HandEyeError(
                f'The column {self.table.header[columns[0]]} of {self.source} and its neighbours are given in '
                f'{" and ".join(units)}: make the header and {flag} agree on one of {", ".join(known)}.'
            )
        return units[0] if units else ''

    def _metres(self, positions: Array, columns: list[int]) -> float:
        """Metres per unit of the positions."""
        flag = self.spelling.flag('length-unit')
        if unit := self._unit(columns, self.spelling.length_unit, flag, tuple(METRES)):
            return METRES[unit]
        distances, travel = np.linalg.norm(positions, axis=1), np.ptp(positions, axis=0).max()
        if self.in_mm:
            if distances.max() < LONGEST_TRAVEL:
                raise HandEyeError(
                    f'The positions in {self.source} are too small for the millimetres of {self.format}: '
                    f'give {flag} m, or {flag} mm to confirm.'
                )
            return METRES['mm']
        if travel > LONGEST_TRAVEL and not self.spelling.camera:
            if REACH_MM[0] < np.median(distances) < REACH_MM[1] and distances.min() > LONGEST_TRAVEL:
                if self.open:
                    self.in_mm = True
                    return METRES['mm']
                raise HandEyeError(
                    f'The positions in {self.source} reach {distances.max():.0f}, which may be millimetres or metres: '
                    f'give {flag} mm or {flag} m.'
                )
            self.warnings.append(
                f'The positions in {self.source} span {travel:.0f} and are read as metres: '
                f'give {flag} mm if they are millimetres.'
            )
        return 1.0


def _from_angles(angles: Array, convention: str, unit: str) -> Array:
    radians = np.radians(angles) if unit == 'deg' else angles
    if convention in ('rotvec', 'ur'):
        return rigid.exp(radians)
    order = convention.partition(':')[2] or _EULER_AXES[convention].replace('zyx', 'ZYX')
    return Rotation.from_euler(order, radians).as_matrix()


def to_seconds(stamps: Array) -> Array:
    """Seconds from stamps that may count nano-, micro- or milliseconds since 1970, which their size shows."""
    size = np.abs(np.nan_to_num(stamps)).max()
    return stamps / (1e9 if size > 1e17 else 1e6 if size > 1e14 else 1e3 if size > 1e11 else 1.0)
