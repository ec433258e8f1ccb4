"""Codes for what a solve finds, from images or from poses."""

from handeye_ros.findings.finding import Code


class Solving(Code):
    CALIBRATED = 'info', 'The result is full, and within the tolerance.'
    OUTSIDE_TOLERANCE = 'warning', 'The result is full, but its bound is outside the tolerance.'
    COMPLETED = 'info', 'What the motion left open was filled from the values that you supplied.'
    UNDETERMINED = 'warning', 'The motion leaves a part of the mount open, so the result is partial.'
    SUPPLIED_UNUSED = 'warning', 'A value that you supplied contradicts the motion or cannot complete it.'

    TOO_FEW_POSES = 'error', 'There are too few different poses, or too few that have a partner.'
    BAD_POSES = 'error', 'The two lists of poses differ in length, or hold what is no number.'
    TOO_LITTLE_MOTION = 'error', 'The motion is too small, or too uniform, to give a useful mount.'
    NO_FIT = 'error', "No mount makes the robot's motion explain what the camera saw."
    MODEL_MISFIT = 'error', "Views that took no part in the fit are missed by more than an arm's own error explains."
    RIVAL_MOUNT = 'error', 'Another mount, far from the best one, explains the tracks about as well.'
    CLOCKS_UNALIGNED = 'error', "The offset between the camera's clock and the robot's could not be found."
    NOT_CONVERGED = 'warning', 'The last adjustment stopped before it had converged.'

    MOUNT_MOVED = 'warning', 'The camera moved on its mount, so only the later views were used.'
    MOVED_TOO_LATE = 'error', 'The camera or its scene moved, and the views since then give no answer.'
    SCENE_MOVED = 'warning', "A board, a marker or the camera's world moved, and the result allows for that."
    SLIP_OR_NUDGE = 'warning', 'The scene was nudged or the mount slipped, and the error bars cover both.'
    VIEWS_DROPPED = 'warning', 'Some views or poses were left out.'
    RECORDINGS_DROPPED = 'warning', 'Some recordings were left out.'
    LENS_CHANGED_LATE = 'error', 'CameraInfo changed, and too few views have the latest.'
    LENS_CHANGED = 'warning', 'CameraInfo changed, so the earlier views were left out.'

    LENS_CORRECTED = 'warning', 'The images contradict CameraInfo, and the result goes with another lens.'
    LENS_DOUBTED = 'warning', 'The images suggest another lens, but CameraInfo was kept.'
    ARM_CORRECTED = 'warning', 'The arm differs from its URDF, and the mount belongs to the corrected arm.'
    ARM_UNCHECKED = 'warning', "The URDF or the joints could not be used to check the arm's model."
    JOINTS_UNSEEN = 'warning', "The motion cannot tell some joints' zeros from the mount."
    SLOPPY_ROBOT = 'warning', 'Robot and camera disagree by more than is usual, which the error bars allow for.'
    TARGET_UNSEEN = 'warning', 'The board or the marker was seen in too few views.'
    DEPTH_SCALE = 'warning', 'The depth images read too far or too near.'
    DEPTH_UNUSED = 'warning', 'The depth images do not fit the tracks, and were not used.'
    CLOCKS_APART = 'warning', 'The two clocks are far apart, and the motion was used to line them up.'
    ROWS_SHIFTED = 'warning', 'The images fit other rows of the pose file than their own.'
    METHOD_LIMITED = 'warning', 'A method that was asked for could not be run as it is.'

    EDGE_UNUSED = 'warning', "The cameras' own motion contradicts the stated edge between them."
    FIXED_CAMERA_UNPLACED = 'error', 'A fixed camera could not be placed in the scene that a wrist camera saw.'
    WRONG_CALIBRATION = 'error', 'A stored calibration holds no transform, or is of another camera or mount.'
