"""Tests for faults of the rig itself: a frozen robot, and a joint left out."""

from __future__ import annotations

import numpy as np

from handeye_ros.initialize import closed_forms
from handeye_ros.initialize.motions import Motions, between, relative, residuals, rms
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Reported poses closer than this, in metres and radians, are the same pose.
SAME_POSE = 1e-6
#: The camera moved while the robot stood if it turned this far, in radians, or covered this share of its range.
CAMERA_TURNED, CAMERA_TRAVELLED = np.radians(2.0), 0.25
#: Fewer poses than this in a row are outliers, not a fault.
MIN_RUN = 3
#: Poses that the search for a joint needs, and how much better than a rigid mount it must fit.
MIN_FOR_JOINT, JOINT_GAIN = 7, 5.0


def frozen_run(robot: Array, camera: Array) -> tuple[int, int] | None:
    """The first and last of a run of poses (n, 4, 4) over which the robot reports no motion and the camera moves."""
    still = np.abs(rigid.step_between(robot[:-1], robot[1:])).max(axis=1) < SAME_POSE
    edges = np.flatnonzero(np.diff(np.concatenate([[0], still, [0]])))
    extent = np.linalg.norm(np.ptp(camera[:, :3, 3], axis=0))
    for first, last in edges.reshape(-1, 2):
        if last - first + 1 < max(MIN_RUN, len(robot) // 10):
            continue
        moves = relative(camera[first : last + 1], camera[(first + last) // 2])
        travel = np.quantile(np.linalg.norm(moves[:, :3, 3], axis=1), 0.6)  # outliers are not motion
        turned = np.quantile(rigid.angle(moves), 0.6) > CAMERA_TURNED
        if turned or (2.0 * travel > CAMERA_TRAVELLED * extent > 0 and not still.all()):
            return int(first), int(last)
    return None


def hides_joint(robot: Array, camera: Array) -> bool:
    """Whether the rotations fit far better with one more revolute joint between the effector and the camera.

    The joint's axis, a in the effector and b in the camera, then swings alike in both: a' Rb a = b' Ra b.
    """
    if len(robot) < MIN_FOR_JOINT:
        return False
    motions = between(robot, camera)
    rows, columns = np.triu_indices(3)
    sides = [side + np.swapaxes(side, 1, 2) for side in map(closed_forms.levers, (motions.effector, motions.camera))]
    design = np.hstack([side[:, rows, columns] for side in sides])
    null = np.linalg.svd(design, full_matrices=False)[2][-1]
    paths = []
    for poses, entries in zip((robot, camera), null.reshape(2, 6), strict=True):
        outer = np.zeros((3, 3))
        outer[rows, columns] = entries
        paths.append(poses[:, :3, :3] @ np.linalg.svd(outer + outer.T)[0][:, 0])
    left, _, right = np.linalg.svd(paths[0].T @ paths[1])
    miss = rms(paths[0] - paths[1] @ (left @ right).T)
    return bool(JOINT_GAIN * miss < min(rms(paths[0] - paths[0].mean(axis=0)), _rigid_miss(motions)))


def _rigid_miss(motions: Motions) -> float:
    """Radians per pose by which the best rigid mount misses the turns."""
    rotation = closed_forms.rotation_from_null_vector(closed_forms.kronecker_null_space(motions)[0])
    return rms(residuals(motions, rigid.make(rotation, np.zeros(3)), 1.0)[1]) / np.sqrt(2.0)
