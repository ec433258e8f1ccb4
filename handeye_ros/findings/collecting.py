"""Codes for why images and the robot's poses give no views, and for what was assumed on the way to them."""

from handeye_ros.findings.finding import Code


class Collecting(Code):
    IMAGES_UNCHANGING = 'error', 'The arm moves and the images do not change.'
    ARM_NOT_MOVED = 'error', 'The arm has stayed in one pose.'
    ROBOT_POSE_FROZEN = 'error', "The images move and the robot's reported pose does not."
    NO_JOINT_BETWEEN_FRAMES = 'error', 'TF joins the base to the effector by fixed transforms only.'
    NO_POSE_AT_STAMP = 'error', "The robot's poses end before an image, start after it, or have a gap around it."
    CLOCKS_DIFFER = 'error', "The images' or the marker's stamps are on another clock than the robot's."
    MARKER_NOT_SEEN = 'error', 'TF has no recent pose of the marker.'
    MARKER_AWAITS_REST = 'info', 'A marker is sampled only when the arm rests at a new pose.'
    BAD_OTHER_CAMERA = 'error', '`other_camera` names a camera twice, or a mount that does not exist.'
    STAMPS_SHIFTED = 'warning', "The images' stamps are far off the robot's, which is allowed for."
    DEPTH_OF_OTHER_SHAPE = 'warning', 'The depth has another aspect ratio than the images, and is left out.'
    RECTIFICATION_OVERRULED = 'warning', "The images are raw or rectified against what their topic's name says."
    OPTICAL_FRAME_ASSUMED = 'warning', "TF does not settle which frame is the camera's optical one."
