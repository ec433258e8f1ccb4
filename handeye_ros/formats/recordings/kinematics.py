"""The transforms that robot_state_publisher would give for a URDF and its joints."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from handeye_ros.formats.recordings.recording import JointState, Transform
from handeye_ros.model import rigid
from handeye_ros.model.arm import MOVING, Arm
from handeye_ros.model.rigid import Array


def table_states(names: tuple[str, ...], stamps: Array, positions: Array) -> Iterator[JointState]:
    """The rows of positions (m, k), in the order of their stamps (m,)."""
    for row in np.argsort(stamps, kind='stable'):
        yield JointState(float(stamps[row]), names, positions[row].tolist())


def published(arm: Arm, states: Iterable[JointState]) -> Iterator[Transform]:
    """The fixed joints, then one transform for each position, so that joints may report at different times."""
    driven: dict[str, list[tuple[str, float, float]]] = {}
    for joint in arm.joints.values():
        if joint.kind == 'fixed':
            xyz, xyzw = joint.origin[:3, 3].tolist(), rigid.quaternion(joint.origin).tolist()
            yield Transform(joint.parent, joint.child, 0.0, xyz, xyzw, True)
        elif joint.kind in MOVING:
            driver = arm.driver(joint.name)
            driven.setdefault(driver.joint, []).append((joint.name, driver.multiplier, driver.offset))
    samples: dict[str, list[tuple[float, float]]] = {}
    for count, state in enumerate(states, 1):
        for name, position in zip(state.names, state.positions, strict=False):
            for follower, multiplier, offset in driven.get(name, ()):
                samples.setdefault(follower, []).append((state.stamp, multiplier * position + offset))
        if count % 1000 == 0:
            yield from _moved(arm, samples)
            samples = {}
    yield from _moved(arm, samples)


def _moved(arm: Arm, samples: dict[str, list[tuple[float, float]]]) -> list[Transform]:
    transforms = []
    for name, rows in samples.items():
        joint, table = arm.joints[name], np.array(rows)
        table = table[np.isfinite(table[:, 1])]
        poses = joint.origin @ joint.motion(table[:, 1])
        for row in (
            np.column_stack([table[:, 0], poses[:, :3, 3], rigid.quaternion(poses)]).tolist() if len(table) else ()
        ):
            transforms.append(Transform(joint.parent, joint.child, row[0], row[1:4], row[4:], False))
    return sorted(transforms, key=lambda transform: transform.stamp)
