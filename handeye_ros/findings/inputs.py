"""Codes for what a user gives: files, bags, data sets, settings and the command line."""

from handeye_ros.findings.finding import Code


class Input(Code):
    BAD_INPUT = 'error', 'An input cannot be used.'
    BAD_SETTING = 'error', 'A flag or setting has a value that it cannot take, or contradicts the input.'
    FILE_UNREADABLE = 'error', 'A file or folder is not there, or may not be read.'
    FILE_UNWRITABLE = 'error', 'The disk refused a write.'
    FILE_DAMAGED = 'error', 'A file is cut off, or breaks the rules of its format.'
    FORMAT_UNSUPPORTED = 'error', 'A file or an image is of a kind or a version that is not read.'
    PAST_LIMIT = 'error', 'An input is past one of the limits in input_files.md.'
    PACKAGE_MISSING = 'error', 'A Python package that this input needs is absent or broken.'
    INPUT_INCOMPLETE = 'error', 'The input lacks something that is needed, such as images, poses, stamps or a URDF.'
    NAME_UNKNOWN = 'error', 'A topic, camera, episode, link or joint that was named is not in the input.'
    SEVERAL_CANDIDATES = 'error', 'Several topics, frames, files or series could be the one meant.'
    SPELLING_AMBIGUOUS = 'error', 'A file leaves a convention or a unit open, and a flag must say it.'
    BAD_VALUE = 'error', 'A cell or an entry of a file is not what its place needs.'
    INPUTS_UNPAIRED = 'error', 'Images, poses, joints or recordings cannot be matched with each other.'
    IMAGE_UNUSABLE = 'error', 'An image cannot be decoded, or shows nothing.'
    BAD_INTRINSICS = 'error', 'The intrinsics are incomplete, or do not suit the images.'
    BAD_URDF = 'error', 'The URDF is not a valid description of an arm.'
    FRAME_UNKNOWN = 'error', 'TF does not have a frame, or does not join two frames.'
    TF_OUT_OF_RANGE = 'error', "TF has no pose at an image's stamp."
    RECORDING_TOO_SHORT = 'error', 'The input has too few images or rows.'
    RECORDING_STILL = 'error', 'The robot, or the camera that was looked for, does not move in the input.'
    STAMPS_OUT_OF_ORDER = 'error', "The images' stamps repeat or run backwards."
    NOT_EXPORTABLE = 'error', 'The result cannot be written in the format that was asked for.'
    PLAN_IMPOSSIBLE = 'error', 'No plan can be made from what was given.'
    SPELLING_ASSUMED = 'warning', 'A file leaves a convention or a unit open, and the usual one was taken.'
    CANDIDATE_CHOSEN = 'warning', 'A topic, frame, series or episode was chosen for you.'
    PAIRING_ASSUMED = 'warning', 'Images and poses were paired by something less sure than their names or stamps.'
    PART_LEFT_OUT = 'warning', 'Some rows, images, messages or files could not be used.'
    DEPTH_UNALIGNED = 'warning', 'The depth is not registered to the images, and is left out.'
    JOINTS_UNUSED = 'warning', 'The URDF or the joints were not used, so the arm is not corrected.'
    JOINTS_PAST_LIMITS = 'warning', "Joints go far past the URDF's limits, as with another zero or unit."
    FRAMES_IN_DOUBT = 'warning', 'The frames in the input may not be what they seem.'
    MOTION_WILL_FALL_SHORT = 'warning', '`inspect` finds that the motion cannot determine the whole mount.'
