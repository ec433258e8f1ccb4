"""Where the camera's own frames end and the robot's begin."""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from handeye_ros.model.records import Rig
from handeye_ros.model.tree import Chain, TransformTree

#: A time later than any stamp, at which every edge holds its latest value.
_LATEST = np.array([1e18])


def find_rig(tree: TransformTree, parent_frame: str, camera_frame: str) -> Rig:
    """The frames around the camera.

    The camera's own tree reaches up through edges that never move, and stops below the first frame that is also
    above the robot. Whatever its root hangs from is named, so that nobody gives the root a second parent.
    """
    parent_frame, camera_frame = parent_frame.lstrip('/'), camera_frame.lstrip('/')
    above_camera = tree.ancestry(camera_frame)
    robot = {parent_frame, *(edge.parent for edge in tree.ancestry(parent_frame))}
    joined = camera_frame in robot or any(edge.parent in robot for edge in above_camera)
    parent_from_camera = tree.lookup(parent_frame, camera_frame) if joined and camera_frame != parent_frame else None
    if camera_frame in robot:
        return Rig(parent_frame, camera_frame, camera_frame, np.eye(4), parent_frame, parent_from_camera)
    own = tuple(takewhile(lambda edge: edge.parent not in robot and not edge.moves(), above_camera))
    return Rig(
        parent_frame,
        camera_frame,
        root_frame=own[-1].parent if own else camera_frame,
        root_from_camera=Chain((), own).at(_LATEST)[0],
        attached_to=above_camera[len(own)].parent if len(own) < len(above_camera) else '',
        parent_from_camera=parent_from_camera,
    )
