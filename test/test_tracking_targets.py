"""Circle grids and marker grids, drawn here and photographed through a lens with distortion."""

import functools

import cv2
import numpy as np
import pytest
from test_tracking_boards import drawn, needs_aruco

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.intrinsics import read_camera_info
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.tracking.boards import parse_board

LENS = Lens(640, 480, 600, 600, 320, 240, 'plumb_bob', (-0.15, 0.05, 0, 0, 0))
PER_METRE = 2000  # pixels of a drawing


def circles(columns, rows, step, staggered=False):
    """`step` pixels between rows."""
    y, x = np.mgrid[:rows, :columns].reshape(2, -1)
    centres = step * (np.column_stack([2 * x + y % 2 if staggered else x, y]) + 1.5) - 0.5
    image = np.full((centres.max(axis=0) + 1.5 * step + 0.5).astype(int)[::-1], 255, np.uint8)
    for centre in centres:
        cv2.circle(
            image, (16 * centre).astype(int).tolist(), int(16 * step * (0.45 if staggered else 0.3)), 0, -1, 16, 4
        )
    return image


def markers(columns, rows, name, size, gap, kalibr=False):
    """As OpenCV prints a grid, or as Kalibr does: from the bottom left, with wide borders and squares between."""
    draw = getattr(cv2.aruco, 'generateImageMarker', None) or cv2.aruco.drawMarker
    dictionary, step = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, name)), size + gap
    image = np.full((rows * step + gap, columns * step + gap), 255, np.uint8)
    for number, (row, column) in enumerate(np.ndindex(rows, columns)):
        top, left = gap + step * (rows - 1 - row if kalibr else row), gap + step * column
        image[top : top + size, left : left + size] = draw(dictionary, number, size, borderBits=1 + kalibr)
    for row, column in np.ndindex(rows + 1, columns + 1) if kalibr else ():
        image[row * step :, column * step :][:gap, :gap] = 0
    return np.pad(image, 40, constant_values=255)


#: Each is about 240 by 180 mm.
TARGETS = {
    'charuco:8x6:30:18:4x4_50': lambda: drawn(8, 6, markers=True),
    'circles:8x6:30': lambda: circles(8, 6, 60),
    'asymmetric_circles:4x11:21': lambda: circles(4, 11, 42, True),
    'aruco:5x4:39:10:4x4_50': lambda: markers(5, 4, 'DICT_4X4_50', 78, 20),
    'apriltag:5x4:40:10:36h11': lambda: markers(5, 4, 'DICT_APRILTAG_36h11', 80, 20),
    'apriltag:4x4:40:12:t36h11': lambda: markers(4, 4, 'DICT_APRILTAG_36h11', 80, 24, kalibr=True),
}


@functools.cache
def rays():
    return LENS.rays(np.mgrid[:480, :640][::-1].reshape(2, -1).T.astype(float))


def photographed(drawing, seed, distance=0.5):
    """The image, under light that falls off across it, and camera_from_board."""
    rng = np.random.default_rng(seed)
    turn = rigid.exp([*rng.uniform(-0.5, 0.5, 2), 0]) @ rigid.exp([0, 0, rng.uniform(0, 2 * np.pi)])
    pose = rigid.make(turn, [*rng.uniform(-0.02, 0.02, 2), distance])
    on_board = rays() @ np.linalg.inv(pose[:3, [0, 1, 3]]).T
    places = PER_METRE * on_board[:, :2] / on_board[:, 2:] + (np.array(drawing.shape[::-1]) - 1) / 2
    blurred = cv2.GaussianBlur(drawing, (0, 0), 2.6 * distance)
    image = cv2.remap(blurred, places.reshape(480, 640, 2).astype(np.float32), None, cv2.INTER_LINEAR, borderValue=150)
    return (image * np.linspace(0.55, 0.8, 640) + 20 + rng.normal(0, 2, image.shape)).astype(np.uint8), pose


def pose_error(corners, pose):
    """Metres and radians by which the corners misplace the board, up to its symmetry."""
    _, turn, shift = cv2.solvePnP(corners.points, LENS.normalise(corners.pixels), np.eye(3), None)
    turns = rigid.exp(np.outer(np.arange(corners.symmetry), [0, 0, 2 * np.pi / corners.symmetry]))
    found = rigid.make(rigid.exp(turn.ravel()) @ turns, np.tile(shift.ravel(), (len(turns), 1)))
    return min((rigid.difference(each, pose) for each in found), key=lambda error: error[1])


@functools.cache
def typical_error(text):
    drawing, board = TARGETS[text](), parse_board(text)
    views = (photographed(drawing, seed) for seed in range(10))
    return np.sqrt(np.mean(np.square([pose_error(board.find(image, LENS), pose) for image, pose in views]), axis=0))


@needs_aruco
@pytest.mark.parametrize('text', list(TARGETS)[1:])
def test_each_target_is_within_twice_the_error_of_charuco(text):
    assert (typical_error(text) < 2 * typical_error(next(iter(TARGETS)))).all()


@pytest.mark.parametrize(
    ('text', 'drawing', 'symmetry'),
    [
        ('circles:6x6:30', circles(6, 6, 60), 4),
        ('circles:7x5:30', ~circles(7, 5, 60), 2),
        ('asymmetric_circles:9x4:20', circles(4, 9, 40, True), 1),
    ],
    ids=['square', 'light on dark', 'counts swapped'],
)
def test_circles_are_right_up_to_their_symmetry(text, drawing, symmetry):
    for seed in range(4):
        image, pose = photographed(drawing, seed)
        corners = parse_board(text).find(image, LENS)
        assert (corners.symmetry, np.less(pose_error(corners, pose), 0.002).all()) == (symmetry, True)


@pytest.mark.parametrize('stated', ['7x6', '8x5', '9x6'])
def test_circles_of_other_counts_are_not_found(stated):
    assert parse_board(f'circles:{stated}:30').find(photographed(circles(8, 6, 60), 0)[0], LENS) is None


@needs_aruco
@pytest.mark.parametrize('text', list(TARGETS)[3:])
def test_a_marker_grid_may_be_half_hidden(text):
    image, pose = photographed(TARGETS[text](), 1)
    whole = parse_board(text).find(image, LENS)
    image[:, 350:] = 90
    part = parse_board(text).find(image, LENS)
    assert 12 <= len(part.ids) < len(whole.ids)
    assert np.less(pose_error(part, pose), 0.004).all()


@needs_aruco
def test_kalibrs_ratio_is_not_taken_for_millimetres():
    with pytest.raises(HandEyeError, match='tagSpacing times'):
        parse_board('apriltag:6x6:88:0.3:36h11')


def test_a_small_chessboard_in_a_large_cluttered_image():
    clutter = cv2.resize(np.random.default_rng(0).integers(0, 256, (90, 160), np.uint8), (1920, 1080))
    image, pose = photographed(drawn(10, 7), 2, distance=2.4)
    clutter[160:320, 240:400] = image[160:320, 240:400]
    lens = Lens(1920, 1080, LENS.fx, LENS.fy, LENS.cx, LENS.cy)
    assert np.less(pose_error(parse_board('chessboard:9x6:30').find(clutter, lens), pose), 0.02).all()


def test_real_circles_fit_a_pose(shared):
    folder = shared / 'data/images/carpet'
    for path in sorted((folder / 'images').iterdir())[::4]:
        image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
        lens = read_camera_info(folder / 'camera_info.yaml').lens(*image.shape[::-1], False)
        corners = parse_board('circles:10x10:20').find(image, lens)
        _, turn, shift = cv2.solvePnP(corners.points, lens.normalise(corners.pixels), np.eye(3), None)
        seen = lens.project(rigid.apply(rigid.make(rigid.exp(turn.ravel()), shift.ravel()), corners.points))
        assert np.sqrt(np.mean((seen - corners.pixels) ** 2)) < 0.15
