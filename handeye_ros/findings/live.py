"""Codes for the running nodes: their inputs, their services, the disk, and TF."""

from handeye_ros.findings.finding import Code


class Live(Code):
    ROS_UNAVAILABLE = 'error', 'ROS 2 cannot be imported, or did not start.'
    NODE_NOT_RUNNING = 'error', 'A node that is needed is not heard.'
    NODE_NOT_ANSWERING = 'error', 'A node is heard, but its answer does not come in time.'
    NODES_DISAGREE = 'error', 'The nodes were started with different names, cameras or versions.'
    INTERNAL_ERROR = 'error', 'A node met a fault of handeye_ros itself, and logged it.'
    BAD_TOPIC_NAME = 'error', "A parameter is not a topic's name."

    NO_IMAGES = 'error', 'No images come from a camera.'
    SEVERAL_IMAGE_TOPICS = 'error', 'There are several cameras, and `image_topic` names none.'
    NO_CAMERA_INFO = 'error', 'The images wait for a CameraInfo.'
    IMAGES_NOT_STAMPED = 'error', 'Every image has the same stamp.'
    ROBOT_SILENT = 'error', "TF has stopped bringing the robot's pose."
    NO_DEPTH = 'info', 'No depth comes, which the calibration can do without.'
    NO_ROBOT_DESCRIPTION = 'info', "There is no URDF, so the arm's own errors are not corrected."
    NO_JOINT_STATES = 'info', "Some joints' positions do not come, so the arm's own errors are not corrected."
    PAUSED = 'info', 'No views are kept until `resume` is called.'

    BUSY = 'error', 'Another call to the calibrator is still running.'
    CANCELLED = 'error', 'The call was cancelled, or the session was reset during it.'
    NOTHING_TO_ACT_ON = 'error', 'There is no such solve, result, view or file.'
    NO_VIEWS_YET = 'error', 'No views have been collected.'
    NEW_VIEWS_LACK_POSES = 'error', 'The only views that could confirm the saved ones still wait for TF.'
    NOT_CALIBRATED = 'error', 'A solve gave no full result.'
    WORSE_RESULT = 'error', 'A new result is less accurate than the standing one, and is held back.'
    CALIBRATION_UNCONFIRMED = 'error', 'The service `verify` cannot tell.'
    RESTS_ON_SAVED_VIEWS = 'warning', 'A result rests on views from before a restart, with few new ones.'
    EARLIER_VIEWS_UNUSED = 'warning', 'The views from before a known move of the camera are not used.'

    SESSION_IN_USE = 'error', 'Another collector has this session.'
    SESSION_NOT_SAVED = 'error', 'The session is only in memory.'
    RESULT_NOT_SAVED = 'error', 'A result or its report is not on disk.'
    NO_SAVED_CALIBRATION = 'error', 'There is no full result to publish or verify.'
    CALIBRATION_STALE = 'error', 'A camera has moved since it was calibrated.'
    TF_HAS_OTHER_VALUE = 'error', 'Another publisher attaches the camera, with a value that is wrong.'
    PAGE_UNAVAILABLE = 'error', "The operator's page cannot be served. Calibration works without it."
