"""Codes for images that cannot be tracked, and tracks that give no start."""

from handeye_ros.findings.finding import Code


class Tracking(Code):
    BAD_IMAGE = 'error', 'An image has a type, a size or a stamp that cannot be tracked.'
    IMAGES_TOO_DARK = 'error', 'The images are too dark to track.'
    IMAGES_TOO_PLAIN = 'error', 'The images, or the parts of them that move, have too little texture.'
    BOARD_NOT_FOUND = 'error', 'A board was named, and no image shows it.'
    VIEWS_UNLINKED = 'error', 'Too few views share points.'
    MOTION_UNEXPLAINED = 'error', "No mount makes the robot's motion explain that of the images."
