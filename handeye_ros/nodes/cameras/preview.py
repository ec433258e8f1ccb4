"""The camera's latest image with its tracks, small enough to send to a browser."""

from __future__ import annotations

from array import array

import cv2
import numpy as np
from sensor_msgs.msg import CompressedImage

from handeye_ros.model.records import Frame
from handeye_ros.model.rigid import Array
from handeye_ros.nodes.ros import messages
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import qos

TOPIC = 'preview/compressed'
#: Seconds between images, and the most pixels along their longer side.
_PERIOD, _SIZE = 0.125, 800
#: The JPEG's quality, at which a VGA image is some 40 kB.
_QUALITY = 75
_GREEN = (140, 235, 70)


class Preview:
    """Publishes a JPEG while somebody watches. The tracking thread only leaves its latest image here."""

    def __init__(self, node: LoopNode, topic: str = TOPIC) -> None:
        self._publisher = node.create_publisher(CompressedImage, topic, qos(1))
        self._latest: tuple[Frame, Array, Array] | None = None
        self._shown: tuple[Frame, Array, Array] | None = None
        node.every(_PERIOD, self._publish)

    def show(self, frame: Frame, ids: Array, pixels: Array) -> None:
        """Take an image, and the ids (n,) and pixels (n, 2) of the points followed in it. Any thread may call this."""
        self._latest = frame, ids, pixels

    def _publish(self) -> None:
        latest = self._latest
        if latest is None or latest is self._shown or not self._publisher.get_subscription_count():
            return
        frame, ids, pixels = latest
        _, earlier_ids, earlier = self._shown or latest
        self._shown = latest
        starts = pixels.copy()
        _, here, there = np.intersect1d(ids, earlier_ids, return_indices=True)
        starts[here] = earlier[there]
        jpeg = cv2.imencode('.jpg', _draw(frame.image, starts, pixels), [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])[1]
        header = messages.header(frame.frame_id, frame.stamp)
        self._publisher.publish(CompressedImage(header=header, format='jpeg', data=array('B', jpeg.tobytes())))


def _draw(image: Array, starts: Array, ends: Array) -> Array:
    """A grey image as BGR, with a dot at each end (n, 2) and a line from its start (n, 2)."""
    scale = min(_SIZE / max(image.shape), 1.0)
    size = [max(round(side * scale), 1) for side in image.shape[::-1]]
    picture = cv2.cvtColor(cv2.resize(image, size), cv2.COLOR_GRAY2BGR)
    if len(ends):
        lines = np.round((np.stack([starts, ends], axis=1) + 0.5) * scale - 0.5).astype(np.int32)
        cv2.polylines(picture, list(lines), False, _GREEN)
        cv2.polylines(picture, list(lines[:, 1:].repeat(2, axis=1)), False, _GREEN, 4)
    return picture
