"""From a series' cells to poses. What the file does not settle comes from a flag, or is refused or warned of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.poses.columns import METRES
from handeye_ros.formats.poses.rows import known_rows
from handeye_ros.formats.poses.series import Series
from handeye_ros.formats.stored.results import QUATERNION_TOLERANCE
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Candidate, Source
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
_HEADERS = {'rpy': 'roll,pitch,yaw', 'fanuc': 'w,p,r', 'kuka': 'a,b,c', 'abb': 'ez,ey,ex'}
_IN_MM_AND_DEGREES = ('kuka', 'abb', 'fanuc')
_QUATERNION_ORDERS = {'xyzw': 'xyzw', 'wxyz': 'wxyz', 'abb': 'wxyz'}


@dataclass(frozen=True, eq=False)
class PoseTable:
    """The poses of a file, in its order."""

    poses: Array  # (n, 4, 4), in metres
    stamps: Array | None = None  # (n,) seconds; they may repeat or be out of order
    names: tuple[str, ...] | None = None  # of the images, or of the files that the poses came from
    warnings: tuple[Finding, ...] = ()  # what was assumed or left out
    candidates: Callable[[], list[Candidate]] = list  # makes the other readings of its numbers
    name: str = ''  # FILE:NAME

    def inverted(self) -> PoseTable:
        """With each pose the other way round."""

        def candidates() -> list[Candidate]:
            return [replace(each, poses=rigid.invert(each.poses)) for each in self.candidates()]

        return replace(self, poses=rigid.invert(self.poses), candidates=candidates)

    def source(self) -> Source:
        """The poses with their candidates, for a diagnosis."""
        return Source(self.poses, self.candidates())


class OpenAnglesError(HandEyeError):
    """A file does not say what its three angles mean. `table` has it as rotation vectors, and every alternative."""

    def __init__(self, finding: Finding, table: PoseTable) -> None:
        super().__init__(finding)
        self.table = table

    def __reduce__(self) -> tuple[type, tuple[Finding, PoseTable]]:
        return type(self), (self.finding, self.table)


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


def poses_from_series(series: Series, spelling: Spelling) -> PoseTable:
    """The poses of a series, by the names of its columns or else by their number."""
    return _Reading(series, spelling).read()


class _Reading:
    """One series on its way to poses, with the warnings so far."""

    def __init__(self, series: Series, spelling: Spelling) -> None:
        self.series, self.spelling, self.table, self.source = series, spelling, series.table, series.table.source
        self.roles = list(series.roles)
        self.format = 'auto' if series.planar and spelling.format in EULER_FORMATS else spelling.format
        self.warnings: list[Finding] = []
        self.in_mm = self.format in _IN_MM_AND_DEGREES
        self.open = False

    def read(self) -> PoseTable:
        columns, named = self._named_columns() or self._unnamed_columns(), self.series.convention
        values = self.table.numbers(columns)
        rows, stamps, names, warnings = known_rows(self.table, values, self.roles)
        self.warnings += warnings
        self.places = [self.table.places[row] for row in rows]
        values, angles = values[rows], None
        positions, turns = values[:, :3], values[:, 3:]
        if len(columns) in (12, 16):
            rotations, positions = self._matrices(values)
        elif len(columns) == 7:
            rotations = self._quaternions(turns, named)
        else:
            angles = turns[:, np.argsort(columns[3:])]
            self.in_mm |= named in _IN_MM_AND_DEGREES and np.abs(positions).max() > LONGEST_TRAVEL
            convention, unit = self._angles(angles, named, columns[3:])
            rotations = _from_angles(angles if convention in EULER_FORMATS else turns, convention, unit)
        lengths = [column for column in columns if self.roles[column] in ('x', 'y', 'z')] or columns[:3]
        poses = rigid.make(rotations, positions * self._metres(positions, lengths))
        table = PoseTable(poses, stamps, names, tuple(self.warnings))
        if angles is not None:
            table = replace(table, candidates=partial(self._candidates, poses, positions, angles, columns, convention))
        if self.open:
            raise OpenAnglesError(self._open_message(), table)
        return table

    def _candidates(
        self, poses: Array, positions: Array, angles: Array, columns: list[int], read: str
    ) -> list[Candidate]:
        """Each convention and unit of the three angles; and where columns have no names, the angles coming first."""
        found = []
        for other in dict.fromkeys(('rotvec', 'euler:xyz', 'euler:ZYX', *EULER_FORMATS)):
            meaning = 'a rotation vector' if other == 'rotvec' else 'Euler angles of another order or unit'
            for unit in self._possible_units(angles, columns[3:]):
                turned = rigid.make(_from_angles(angles, other, unit), poses[:, :3, 3])
                if self.open or not np.allclose(turned, poses):
                    flags = self._flags(other, unit, angles, columns)
                    found.append(Candidate(turned, f'three angles are {meaning}', flags))
        for other in () if self.series.rotation else ('rotvec', 'rpy', 'kuka') if self.open else (read,):
            for unit in self._possible_units(positions, columns[:3]):
                swapped = rigid.make(_from_angles(positions, other, unit), _in_metres(angles))
                header = f'{_HEADERS.get(other, "rx,ry,rz")},x,y,z'
                remedy = f'put the position first in {self.source}, or add the header {header}'
                flags = f'{self.spelling.flag("pose-format")} {other}' * self.open
                found.append(Candidate(swapped, 'three angles come before the position', flags, remedy))
        return found

    def _open_message(self) -> Finding:
        return Input.SPELLING_AMBIGUOUS(
            f'The three angles in {self.source} can be read in several ways',
            f'give {self.spelling.flag("pose-format")} rotvec or ur (a rotation vector), rpy (roll, pitch, yaw), '
            'kuka (A, B, C), abb (Z, Y, X), fanuc (W, P, R), or an Euler order such as euler:ZYZ',
        )

    def _possible_units(self, angles: Array, columns: list[int]) -> tuple[str, ...]:
        stated = self._stated_unit(columns[0], False)
        return (stated,) if stated else ('deg',) if np.abs(angles).max() > 2 * np.pi + 0.01 else ('rad', 'deg')

    def _flags(self, convention: str, unit: str, angles: Array, columns: list[int]) -> str:
        flags = f'{self.spelling.flag("pose-format")} {convention}'
        if unit != self.spelling.angle_unit.replace('auto', self._possible_units(angles, columns[3:])[0]):
            flags += f' --angle-unit {unit}'
        if self.in_mm and self.spelling.length_unit == 'auto' and not self._stated_unit(columns[0], True):
            flags += f' {self.spelling.flag("length-unit")} mm'
        return flags

    def _named_columns(self) -> list[int]:
        """The columns of the position and the rotation, if the file names them; a matrix's row by row."""
        rotation = self.series.rotation
        if len(rotation) == 9:
            order = [role for row, axis in enumerate('xyz') for role in (*rotation[3 * row : 3 * row + 3], axis)]
        elif rotation == ('rx', 'ry', 'rz') and self.format in _EULER_AXES:  # each name gives its angle's axis
            order = [*'xyz', *(f'r{axis}' for axis in _EULER_AXES[self.format])]
        else:
            order = [*'xyz', *rotation] if rotation else []
        return [self.roles.index(role) for role in order]

    def _unnamed_columns(self) -> list[int]:
        """The columns of the pose, by their count. One more before them is the stamp."""
        free = [at for at, role in enumerate(self.roles) if role == 'pose' and self.table.is_numeric(at)]
        self.roles = [role * (role != 'pose' or at in free) for at, role in enumerate(self.roles)]
        if len(free) in (7, 8):
            free = self._likeliest_layout(free)
        elif len(free) in (13, 17) and 'time' not in self.roles:
            self.roles[free.pop(0)] = 'time'
        if len(free) not in (6, 7, 12, 16):
            cause = f'{self.source} has {len(free)} columns of numbers, and a pose has 6, 7, 12 or 16 after its stamp'
            raise HandEyeError(Input.SPELLING_AMBIGUOUS(cause, 'add a header such as x, y, z, qx, qy, qz, qw'))
        return free

    def _likeliest_layout(self, free: list[int]) -> list[int]:
        """The pose among 7 or 8 columns. A quaternion shows by its length, and a stamp by rising."""
        values, stamped = self.table.numbers(free), 'time' in self.roles
        unit = [abs(np.linalg.norm(values[:, at : at + 4], axis=1) - 1) <= QUATERNION_TOLERANCE for at in range(5)]
        lead = len(free) - 7
        order, spare = list(range(lead, len(free))), ''
        if unit[lead + 3].mean() >= 0.5:
            pass  # as in TUM's files
        elif unit[lead].all() and len(values) > 2:
            order = [*order[4:], *order[:4]]
            self._assume(f'In {self.source}, the quaternion is read as coming before the position', 'name the columns')
        elif lead and unit[3].mean() >= 0.5:
            order, spare = list(range(7)), 'eighth'
        elif not lead and self.format not in ('xyzw', 'wxyz'):
            is_stamp = not stamped and (
                10 * np.sum(np.diff(values[:, 0]) < 0) < len(values) or values[:, 0].min() > REACH_MM[1]
            )
            order, spare = (order[1:], '') if is_stamp else (order[:6], 'seventh')
        if spare:
            cause = f"In {self.source}, the {spare} number of each pose is taken for another thing, such as a gripper's"
            self._assume(f'{cause} opening', 'name the columns if it belongs to the pose')
        elif 0 not in order and not stamped:
            self.roles[free[0]] = 'time'
        return [free[at] for at in order]

    def _assume(self, cause: str, remedy: str = '') -> None:
        self.warnings.append(Input.SPELLING_ASSUMED(cause, remedy))

    def _stated_unit(self, column: int, length: bool) -> str:
        """The unit in a column's name, or under a key such as `units`. One name over a whole pose may give only one."""
        unit = self.series.units[column]
        if self.roles[column] == 'pose' and unit in (('deg', 'rad') if length else METRES):
            unit = ''
        return unit or self.series.stated_units.get(length, '')

    def _refuse_rows(self, bad: Array, fault: str, remedy: str) -> None:
        if bad.any():
            raise HandEyeError(Input.BAD_VALUE(f'In {self.source}, {self.places[int(np.argmax(bad))]} {fault}', remedy))

    def _matrices(self, values: Array) -> tuple[Array, Array]:
        matrices = values.reshape(len(values), -1, 4)
        square = values[:, :9].reshape(-1, 3, 3)
        if values.shape[1] == 12 and np.allclose(square @ square.transpose(0, 2, 1), np.eye(3), atol=MATRIX_TOLERANCE):
            return rigid.nearest_rotation(square), values[:, 9:]  # R, and then t
        if values.shape[1] == 16:
            if np.abs(matrices[:, 3, :3]).max() > 1e-6 > np.abs(matrices[:, :3, 3]).max():  # written by columns
                matrices = matrices.transpose(0, 2, 1)
            bottom = np.abs(matrices[:, 3] - (0, 0, 0, 1)).max(axis=1) > 1e-6
            self._refuse_rows(bottom, 'has a matrix whose last row is not 0 0 0 1', 'correct it')
        rotations = rigid.nearest_rotation(matrices[:, :3, :3])
        skewed = np.abs(rotations - matrices[:, :3, :3]).max(axis=(1, 2)) > MATRIX_TOLERANCE
        self._refuse_rows(skewed, 'has a matrix that is not a rotation and a translation', 'write it row by row')
        return rotations, matrices[:, :3, 3]

    def _convention(self, named: str, possible: tuple[str, ...]) -> str:
        """The convention that the user or the column names give; '' if neither does."""
        flag = f'{self.spelling.flag("pose-format")} {self.format}'
        if self.format == 'auto':
            return named or (self.spelling.robot_format if self.spelling.robot_format in possible else '')
        agrees = named in ('', self.format) or (named, self.format) == ('rotvec', 'ur')
        overrules = named == 'kuka' or self.format in ('rotvec', *EULER_FORMATS)  # other makers use A, B and C too
        if not agrees and not (overrules and self.format in possible):
            self._assume(f'{self.source} is read as its column names say, and not as {flag} says')
            return named
        if self.format not in possible:
            choices = ', '.join(listed(possible))
            raise HandEyeError(
                Input.BAD_SETTING(f'{flag} does not fit the columns of {self.source}', f'choose from {choices}')
            )
        return self.format

    def _quaternions(self, values: Array, named: str) -> Array:
        wrong = np.abs(np.linalg.norm(values, axis=1) - 1) > QUATERNION_TOLERANCE
        self._refuse_rows(
            wrong, 'has a quaternion whose length is not 1', 'correct it, or name the columns in a header'
        )
        order = _QUATERNION_ORDERS.get(self._convention(named, tuple(_QUATERNION_ORDERS)))
        flag = self.spelling.flag('pose-format')
        if order is None and 'q1' in self.roles:
            cause = f'The numbered quaternion columns of {self.source} may have w first or last'
            raise HandEyeError(Input.SPELLING_AMBIGUOUS(cause, f'give {flag} wxyz, {flag} xyzw, or {flag} abb'))
        if order is None:
            self._assume(
                f'{self.source} does not name its quaternion order, so it is read as x y z w, as in ROS and TUM files',
                f'give {flag} wxyz if w comes first, or {flag} xyzw to confirm',
            )
        return Rotation.from_quat(np.roll(values, -1, axis=1) if order == 'wxyz' else values).as_matrix()

    def _angles(self, values: Array, named: str, columns: list[int]) -> tuple[str, str]:
        convention = self._convention(named, ('rotvec', 'ur', *_EULER_AXES, *EULER_FORMATS))
        flag = self.spelling.flag('pose-format')
        if not convention:
            convention, self.open = 'rotvec', True
        if self.format == 'auto' and named in _IN_MM_AND_DEGREES:
            self._assume(f'The column names of {self.source} are read as {flag} {named}', 'give it to confirm')
            self.format, self.in_mm = named, True
        unit = self._unit(columns, self.spelling.angle_unit, '--angle-unit', ('rad', 'deg'))
        return convention, unit or self._angle_unit(values, convention)

    def _angle_unit(self, values: Array, convention: str) -> str:
        large = np.abs(values).max() > 2 * np.pi + 0.01
        if convention in _IN_MM_AND_DEGREES:
            if not large:
                self._assume(
                    f'The angles in {self.source} are all below 7 but are read as degrees',
                    'give --angle-unit rad if they are radians',
                )
            return 'deg'
        if large:
            self._assume(f'The angles in {self.source} pass 2 pi, so they are read as degrees')
        elif convention != 'ur':
            self._assume(
                f'The angles in {self.source} are read as radians', 'give --angle-unit deg if they are degrees'
            )
        return 'deg' if large else 'rad'

    def _unit(self, columns: list[int], given: str, flag: str, known: tuple[str, ...]) -> str:
        """The one unit that the header and the user give these columns; '' if neither does."""
        units = sorted({self._stated_unit(column, 'm' in known) for column in columns} - {''} | {given} - {'auto'})
        if len(units) > 1 or not set(units) <= set(known):
            cause = (
                f'The column {self.table.header[columns[0]]} of {self.source} and its neighbours are given in '
                f'{" and ".join(units)}'
            )
            remedy = f'make the header and {flag} agree on one of {", ".join(known)}'
            raise HandEyeError(Input.BAD_SETTING(cause, remedy))
        return units[0] if units else ''

    def _metres(self, positions: Array, columns: list[int]) -> float:
        """Metres per unit of the positions."""
        flag = self.spelling.flag('length-unit')
        if unit := self._unit(columns, self.spelling.length_unit, flag, tuple(METRES)):
            return METRES[unit]
        distances, travel = np.linalg.norm(positions, axis=1), np.ptp(positions, axis=0).max()
        if self.in_mm:
            if distances.max() < LONGEST_TRAVEL:
                cause = f'The positions in {self.source} are too small for the millimetres of {self.format}'
                raise HandEyeError(Input.SPELLING_AMBIGUOUS(cause, f'give {flag} m, or {flag} mm to confirm'))
            return METRES['mm']
        if travel > LONGEST_TRAVEL and not self.spelling.camera:
            if REACH_MM[0] < np.median(distances) < REACH_MM[1] and distances.min() > LONGEST_TRAVEL:
                if self.open:
                    self.in_mm = True
                    return METRES['mm']
                cause = (
                    f'The positions in {self.source} reach {distances.max():.0f}, which may be millimetres or metres'
                )
                raise HandEyeError(Input.SPELLING_AMBIGUOUS(cause, f'give {flag} mm or {flag} m'))
            self._assume(
                f'The positions in {self.source} span {travel:.0f} and are read as metres',
                f'give {flag} mm if they are millimetres',
            )
        return 1.0


def _in_metres(positions: Array) -> Array:
    """Positions (n, 3) in the unit that their size suggests, which is good enough to try a reading with."""
    return positions * METRES['mm' if np.abs(positions).max() > LONGEST_TRAVEL else 'm']


def _from_angles(angles: Array, convention: str, unit: str) -> Array:
    radians = np.radians(angles) if unit == 'deg' else angles
    if convention in ('rotvec', 'ur'):
        return rigid.exp(radians)
    order = convention.partition(':')[2] or _EULER_AXES[convention].replace('zyx', 'ZYX')
    return Rotation.from_euler(order, radians).as_matrix()
