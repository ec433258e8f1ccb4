"""The `board` setting, and finding that board in an image. Each kind of board has a module here."""

from __future__ import annotations

import re
from dataclasses import dataclass

import cv2

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.boards.chessboard import find_chessboard
from handeye_ros.tracking.boards.circles import find_circles
from handeye_ros.tracking.boards.markers import find_charuco, find_marker_grid
from handeye_ros.tracking.boards.pattern import Pattern

#: Most corners or squares along one side.
MAX_COUNT = 100
#: Millimetres. A smaller square was surely given in metres.
MIN_SQUARE_MM = 0.5

_FINDERS = {
    'chessboard': find_chessboard,
    'charuco': find_charuco,
    'circles': find_circles,
    'asymmetric_circles': find_circles,
    'aruco': find_marker_grid,
    'apriltag': find_marker_grid,
}
_WITH_MARKERS = ('charuco', 'aruco', 'apriltag')
_NUMBER = r'(\d+(?:\.\d*)?|\.\d+)(?:mm)?'
_SPELLING = re.compile(rf'({"|".join(_FINDERS)}):(\d{{1,6}})x(\d{{1,6}}):{_NUMBER}(?::{_NUMBER}:(?:dict_)?(\w+))?')
_EXAMPLES = (
    "write 'chessboard:9x6:25' (inner corners, square in mm), "
    "'charuco:7x5:40:30:5x5_100' (squares, square and marker in mm, dictionary), "
    "'circles:7x6:30' or 'asymmetric_circles:4x11:20' (circles in a row, rows, and mm between rows), "
    "or 'aruco:5x7:40:10:4x4_50' or 'apriltag:6x6:88:26.4:36h11' (markers, marker and gap in mm, dictionary)"
)


@dataclass(frozen=True)
class Board(Pattern):
    """A pattern that can be looked for."""

    def find(self, image: Array, lens: Lens) -> Corners | None:
        """The board's corners or centres in a grey image, or None if it is not seen. Thread-safe."""
        return _FINDERS[self.kind](self, image, lens)


def parse_board(text: str) -> Board:
    """The board that the setting describes."""
    match = _SPELLING.fullmatch(text.lower().replace(' ', ''))
    if not match or (match[1] in _WITH_MARKERS) != bool(match[5]):
        raise HandEyeError(Input.BAD_SETTING(f'The board {text!r} is not understood', _EXAMPLES))
    kind, columns, rows, square = match[1], int(match[2]), int(match[3]), float(match[4])
    if not (min(columns, rows) >= 3 and max(columns, rows) <= MAX_COUNT):
        raise HandEyeError(
            Input.BAD_SETTING(f'The board {text!r} is {columns} by {rows}', f'give counts from 3 to {MAX_COUNT}')
        )
    if not MIN_SQUARE_MM <= square <= 1e4:
        raise HandEyeError(
            Input.BAD_SETTING(f'The board {text!r} has squares of {square:g} mm', 'give their size in millimetres')
        )
    if not match[5]:
        return Board(columns, rows, square / 1e3, kind=kind)
    marker = float(match[5])
    if kind != 'charuco':
        if not square / 20 <= marker <= 5 * square or marker < 1.0:
            cause = f'The board {text!r} has gaps of {marker:g} mm between markers of {square:g} mm'
            raise HandEyeError(
                Input.BAD_SETTING(
                    cause, "give the gap in millimetres, which is Kalibr's tagSpacing times the marker's size"
                )
            )
        square, marker = square + marker, square
    elif not square / 10 < marker < square:
        raise HandEyeError(
            Input.BAD_SETTING(
                f'The board {text!r} has markers of {marker:g} mm in squares of {square:g} mm',
                "give the square's size first, then the marker's, both in millimetres",
            )
        )
    return Board(columns, rows, square / 1e3, marker / 1e3, _dictionary_name(match[6]), kind)


def _dictionary_name(spelling: str) -> str:
    if not hasattr(getattr(cv2, 'aruco', None), 'getPredefinedDictionary'):
        cause = f'This OpenCV ({cv2.__version__}) has no aruco module, which markers need'
        raise HandEyeError(Input.PACKAGE_MISSING(cause, "install apt's python3-opencv, or opencv-python 4.7 or later"))
    names = {name[5:].lower(): name for name in dir(cv2.aruco) if name.startswith('DICT_')}
    spelling = re.sub(r'^(tag|t)?(?=\d+h\d+$)', 'apriltag_', spelling)
    if spelling not in names:
        cause = f'The marker dictionary {spelling!r} is unknown'
        raise HandEyeError(Input.BAD_SETTING(cause, f'choose one of {", ".join(sorted(names))}'))
    return names[spelling]
