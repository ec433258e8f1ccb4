import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Frame
from handeye_ros.settings import Settings
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.tracking.boards import Board, parse_board
from handeye_ros.tracking.tracker import Tracker

LENS = Lens(640, 480, 600, 600, 320, 240)
SQUARE = 60  # pixels of a drawn board, for 30 mm
needs_aruco = pytest.mark.skipif(not hasattr(cv2, 'aruco'), reason='this OpenCV has no aruco module')


def drawn(columns, rows, white_first=False, markers=False):
    """A board of so many squares, with a white margin of one."""
    white = np.indices((rows, columns)).sum(axis=0) % 2 != white_first
    image = np.kron(np.pad(white, 1, constant_values=True), np.full((SQUARE, SQUARE), 255)).astype(np.uint8)
    for number, (top, left) in enumerate((np.argwhere(white) + 1) * SQUARE + 12 if markers else ()):
        draw = getattr(cv2.aruco, 'generateImageMarker', None) or cv2.aruco.drawMarker
        image[top : top + 36, left : left + 36] = draw(cv2.aruco.getPredefinedDictionary(0), number, 36)
    return image


def photographed(board, turn):
    """The image of a drawn board, and camera_from_board."""
    pose = rigid.make(rigid.exp([0.4, -0.2, 0.0]) @ rigid.exp([0.0, 0.0, turn]), [0.01, 0.0, 0.55])
    centre = (np.array(board.shape[::-1]) - 1) / 2
    board_from_drawing = np.diag([0.03 / SQUARE] * 2 + [1.0]) @ np.column_stack([np.eye(3, 2), [*-centre, 1.0]])
    homography = LENS.matrix @ pose[:3, [0, 1, 3]] @ board_from_drawing
    image = cv2.warpPerspective(cv2.GaussianBlur(board, (0, 0), 1.3), homography, (640, 480), borderValue=150)
    noisy = 0.7 * image + 20 + np.random.default_rng(0).normal(0, 2, image.shape)
    return noisy.astype(np.uint8), pose


def error_of(corners, pose, quarters=0):
    turned = corners.points @ rigid.exp([0.0, 0.0, quarters * np.pi / 2]).T
    return np.sqrt(np.mean((LENS.project(rigid.apply(pose, turned)) - corners.pixels) ** 2))


def test_spellings():
    assert parse_board('chessboard:9x6:25') == parse_board(' Chessboard: 9X6: 25.0mm') == Board(9, 6, 0.025)


@pytest.mark.parametrize(
    ('text', 'words'),
    [
        ('9x6', 'not understood'),
        ('charuco:7x5:40', 'not understood'),
        ('chessboard:7x5:40:30:5x5_100', 'not understood'),
        ('chessboard:2x6:25', 'counts from 3'),
        ('chessboard:9x6:0.025', 'in millimetres'),
        ('charuco:7x5:30:40:5x5_100', "square's size first"),
        pytest.param('charuco:7x5:40:30:9x9', '4x4_50', marks=needs_aruco),
    ],
)
def test_a_bad_spelling_is_explained(text, words):
    with pytest.raises(HandEyeError, match=words):
        Tracker(Settings(board=text))


NUMBERS = st.text('0123456789.-e ', max_size=4) | st.integers(0, 40).map(str)
ENDINGS = st.sampled_from(['', ':', ':3:4x4_50', ':0:4x4_50', ':3:board', '\n'])


@settings(derandomize=True, deadline=None)
@given(st.builds('{}:{}x{}:{}{}'.format, st.sampled_from(['chessboard', 'charuco']), *[NUMBERS] * 3, ENDINGS))
def test_any_text_gives_a_board_or_a_sentence(text):
    try:
        assert parse_board(text).square > 0
    except HandEyeError as error:
        assert str(error).endswith('.')


def test_without_aruco_the_remedy_is_named(monkeypatch):
    monkeypatch.delattr(cv2, 'aruco', raising=False)
    with pytest.raises(HandEyeError, match='no aruco module'):
        parse_board('charuco:7x5:40:30:DICT_5X5_100')


@pytest.mark.parametrize('turn', [0.2, 1.7, 3.3, 4.9])
@pytest.mark.parametrize(('columns', 'rows', 'symmetry'), [(7, 4, 1), (7, 5, 2), (6, 4, 2), (5, 5, 2), (6, 6, 4)])
def test_a_chessboard_is_right_handed_and_right_up_to_its_symmetry(columns, rows, symmetry, turn):
    image, pose = photographed(drawn(columns + 1, rows + 1), turn)
    corners = parse_board(f'chessboard:{columns}x{rows}:30').find(image, LENS)
    assert (len(corners.ids), corners.symmetry) == (columns * rows, symmetry)
    assert min(error_of(corners, pose, quarters) for quarters in range(0, 4, 4 // symmetry)) < 0.03


@pytest.mark.parametrize('stated', ['6x4', '7x3', '8x5', '5x3'])
def test_a_chessboard_of_other_counts_is_not_found(stated):
    assert parse_board(f'chessboard:{stated}:30').find(photographed(drawn(8, 5), 0.2)[0], LENS) is None


@needs_aruco
@pytest.mark.parametrize(
    ('columns', 'rows', 'legacy', 'stated'),
    [(7, 5, False, '7x5'), (7, 5, False, '5x7'), (8, 4, False, '8x4'), (7, 4, True, '7x4'), (6, 6, True, '6x6')],
)
def test_charuco_of_either_layout_is_found_even_half_hidden(columns, rows, legacy, stated):
    image, pose = photographed(drawn(columns, rows, legacy, markers=True), 2.5)
    board = parse_board(f'charuco:{stated}:30:18:4x4_50')
    whole = board.find(image, LENS)
    image[:, 400:] = 90
    part = board.find(image, LENS)
    assert 6 <= len(part.ids) < len(whole.ids) == (columns - 1) * (rows - 1)
    np.testing.assert_array_equal(part.points, whole.points[part.ids])
    assert max(error_of(whole, pose), error_of(part, pose)) < 0.08


@needs_aruco
def test_charuco_whose_markers_fit_both_layouts_is_refused():
    drawing = drawn(7, 4, markers=True)
    drawing[:, : 2 * SQUARE] = 255  # without its first column, it is the other layout moved along by one square
    assert parse_board('charuco:7x4:30:18:4x4_50').find(photographed(drawing, 0.2)[0], LENS) is None


@needs_aruco
def test_charuco_as_this_opencv_prints_it():
    dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50)
    if hasattr(cv2.aruco, 'CharucoBoard_create'):
        drawing = cv2.aruco.CharucoBoard_create(7, 4, 30, 18, dictionary).draw((7 * SQUARE, 4 * SQUARE))
    else:
        drawing = cv2.aruco.CharucoBoard((7, 4), 30, 18, dictionary).generateImage((7 * SQUARE, 4 * SQUARE))
    image, pose = photographed(np.pad(drawing, SQUARE, constant_values=255), 1.0)
    assert error_of(parse_board('charuco:7x4:30:18:4x4_50').find(image, LENS), pose) < 0.08


def test_the_tracker_finds_corners_through_a_fisheye_and_reports_a_missing_board():
    simulator = Simulator(Scenario(board=True, stills=3, lens_model='equidistant'))
    tracker = Tracker(Settings(board='chessboard:9x6:25'))
    image = photographed(drawn(6, 5), 0.0)[0]
    assert tracker.process(Frame(0.0, image, LENS)).corners is None
    assert 'board has not been found' in tracker.status()['problem']
    for index, tracks in enumerate(tracker.process_all(simulator.frames())):
        in_camera = rigid.apply(rigid.invert(simulator.base_from_camera[index]), simulator.scene.board_corners)
        distances = np.linalg.norm(tracks.corners.pixels[:, None] - simulator.lens.project(in_camera), axis=2)
        assert distances.min(axis=1).mean() < 0.06
    assert (tracker.status()['boards'], tracker.status()['problem']) == (3, '')


@pytest.mark.parametrize(
    ('name', 'text', 'rms'),
    [
        pytest.param('workshop', 'charuco:6x5:55:41:5x5_100', 0.25, marks=needs_aruco),
        pytest.param('fixed_camera', 'charuco:5x7:36.195:18.256:6x6_250', 0.8, marks=needs_aruco),
        ('kuka_lab', 'chessboard:28x17:20', 0.1),
        ('dark_fingers', 'chessboard:11x9:20.2', 0.2),
    ],
)
def test_real_boards_fit_a_pose(shared, name, text, rms):
    folder = shared / 'data/images' / name
    info = yaml.safe_load((folder / 'camera_info.yaml').read_text())
    matrix, distortion = np.reshape(info['camera_matrix']['data'], (3, 3)), info['distortion_coefficients']['data']
    size, intrinsics = (info['image_width'], info['image_height']), matrix[[0, 1, 0, 1], [0, 1, 2, 2]]
    lens = Lens(*size, *intrinsics, info['distortion_model'], tuple(distortion))
    for path in sorted((folder / 'images').iterdir())[1::4]:
        corners = parse_board(text).find(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE), lens)
        _, turn, shift = cv2.solvePnP(corners.points, lens.normalise(corners.pixels), np.eye(3), None)
        pose = rigid.make(rigid.exp(turn.ravel()), shift.ravel())
        assert pose[:3, 2] @ pose[:3, 3] > 0
        assert np.sqrt(np.mean((lens.project(rigid.apply(pose, corners.points)) - corners.pixels) ** 2)) < rms
