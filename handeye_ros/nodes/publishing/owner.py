"""Who else publishes an edge of TF, and how to make it give our value."""

from __future__ import annotations

from contextlib import suppress

from rclpy.node import Node

from handeye_ros.errors import HandEyeError
from handeye_ros.model.arm import parse_urdf
from handeye_ros.nodes.publishing import marks

_URDF_NODE = 'robot_state_publisher'


def owner_of(node: Node, frame: str, mark: int | None, urdf: str) -> tuple[str, str]:
    """The owner of the edge above a frame, and the remedy.

    `mark` is the nanoseconds of the edge's stamp on /tf_static, or None if it comes on /tf. Only the graph and the
    URDF tell who sent it, so several nodes may have to be named.
    """
    senders = {
        f'{sender.node_namespace.rstrip("/")}/{sender.node_name}'
        for sender in node.get_publishers_info_by_topic('/tf' if mark is None else '/tf_static')
    } - {node.get_fully_qualified_name()}
    publishers, calibrators = (
        {name for name in senders if name.endswith(f'/{n}')} for n in ('publisher', 'calibrator')
    )
    stop = 'or stop it' + " and restart handeye_ros's nodes, which keep the session" * (mark is None)
    if mark in marks.PUBLISHERS:
        return (
            f'publisher_node {_either(publishers)}',
            f'copy this result.json over the file that it reads, which it then takes up, {stop}',
        )
    if mark in marks.CALIBRATORS:
        return f'calibrator_node {_either(calibrators)}', f'calibrate there, {stop}'
    senders -= publishers | calibrators
    with suppress(HandEyeError):
        if urdf and (joints := parse_urdf(urdf).joints.values()):
            if joint := next((joint for joint in joints if joint.child == frame), None):
                return (
                    f"the URDF's joint {joint.name!r}",
                    f'give that joint the origin of the URDF export, and restart {_URDF_NODE}',
                )
            senders = {name for name in senders if not name.endswith(_URDF_NODE)}
    if any(name.endswith(_URDF_NODE) for name in senders):
        return (
            _either(senders),
            f'if it is in the URDF, replace its joint with the URDF export and restart {_URDF_NODE}; '
            f'else give its publisher that value and restart it, {stop}',
        )
    return _either(senders), f'give that publisher the value of the URDF export and restart it, {stop}'


def _either(names: set[str]) -> str:
    return ' or '.join(sorted(names)) or '(a node that has since stopped)'
