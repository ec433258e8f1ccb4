"""The arm drawn over each fixed camera's image, where the last result puts it."""

from __future__ import annotations

from array import array
from collections.abc import Sequence

from sensor_msgs.msg import CompressedImage

from handeye_ros.model.records import Evidence
from handeye_ros.model.result import Result
from handeye_ros.nodes.ros import messages
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import qos
from handeye_ros.report.overlay import overlay

TOPIC = 'overlay/compressed'
#: One message is latched for each camera, of up to so many.
QOS = qos(16, latched=True)


class ArmPictures:
    """A picture's frame_id is its camera's optical frame, and an empty one takes that camera's last back."""

    def __init__(self, node: LoopNode) -> None:
        self._publisher = node.create_publisher(CompressedImage, TOPIC, QOS)
        self._shown: dict[str, bytes] = {}

    def show(self, pictures: dict[str, bytes]) -> None:
        """Publish these JPEGs, by their frames, in place of all before."""
        for frame, jpeg in (dict.fromkeys(self._shown, b'') | pictures).items():
            self._publisher.publish(
                CompressedImage(header=messages.header(frame), format='jpeg', data=array('B', jpeg))
            )
        self._shown = pictures


def draw(result: Result, evidence: Sequence[Evidence | None]) -> dict[str, bytes]:
    """A JPEG for each camera that stands still and has the arm's joints, by its frame."""
    pictures = {}
    for camera, own in zip(result.each_camera, evidence, strict=False):
        if own and (drawn := overlay(camera, result.robot_description, own.keyframes, count=1)):
            pictures[camera.child_frame] = drawn.pictures[0].jpeg
    return pictures
