"""What the name of a series says of its direction, as in `R_base2gripper`, `marker_in_camera` or `T_cam_board`."""

from __future__ import annotations

import re

from handeye_ros.formats.common.entries import words_of
from handeye_ros.formats.poses.columns import CAMERA, ROBOT, TARGET

_BASE = '(?:base|world)(?: link| frame)?'
_HAND = f'(?:{"|".join(sorted(ROBOT - {"base", "bases", "robot", "robots", "arm", "arms"}))})(?: effector| [0-9])?'
_TARGET = f'(?:{"|".join(sorted(TARGET))})'
_CAMERA = f'(?:{"|".join(sorted(CAMERA - TARGET))})'


def _spaced(name: str) -> str:
    """OpenCV's 2 is kept apart from `to`: base2tool is the base in the tool, and TF's base_to_tool the reverse."""
    return ' '.join(words_of(re.sub(r'(?<=[a-zA-Z0]{2})2(?=[a-zA-Z]{2})', ' in ', name)))


def _states(name: str, child: str, parent: str) -> bool:
    """In flange_T_base_ee, the first word only says whose pose it is."""
    return bool(
        re.search(
            rf'\b({child} (in|wrt) (robot )?{parent}|{parent} (from|t|h) {child}\b(?!(?: link)? {parent}))\b',
            _spaced(name),
        )
    )


def base_in_effector(name: str) -> bool:
    """Whether the name of a robot's poses says outright that they are the inverses of the usual ones."""
    return _states(name, _BASE, _HAND)


def names_both_ends(name: str) -> bool:
    """Whether a name has the base and the effector in an order that some read as the base in the effector."""
    return base_in_effector(name) or bool(re.search(rf'\b({_BASE} to {_HAND}|[thr] {_HAND} {_BASE})\b', _spaced(name)))


def target_in_camera(name: str) -> bool:
    """Whether the name of a camera's poses says outright that they are the target's, or the world's, in the camera."""
    usual = rf'\b({_TARGET} (to|in|wrt) {_CAMERA}|t {_CAMERA} {_TARGET})\b'
    return _states(name, f'(?:{_TARGET}|world)', _CAMERA) or bool(re.search(usual, _spaced(name)))


def of_target(name: str) -> bool:
    """Whether poses beside a robot's are named after the target alone, as those of solvePnP are."""
    words = set(words_of(name))
    return bool(words & {*TARGET, 'tvec', 'tvecs'}) and not words & (CAMERA - TARGET)
