"""Settings of the tracker and the pose collector."""

from dataclasses import dataclass

from handeye_ros.settings.declare import setting


@dataclass(frozen=True)
class CollectionSettings:
    """What is tracked, and which views are kept."""

    board: str = setting(
        '',
        'A board in view, with sizes in mm: chessboard:9x6:25 (inner corners, square), charuco:7x5:40:30:5x5_100 '
        '(squares, square, marker, dictionary), circles:7x6:30, asymmetric_circles:4x11:20, aruco:5x7:40:10:4x4_50 or '
        'apriltag:6x6:88:26.4:36h11 (markers, marker, gap, dictionary). Empty: none.',
    )
    marker_frame: str = setting('', 'The TF frame of a marker that another program tracks, used in place of images.')
    max_keyframes: int = setting(400, 'Keyframes kept; past this, the most redundant are thinned.', within=(10, 2000))
