"""A camera driver and a robot in one node, for the tests and the benchmarks."""

from __future__ import annotations

from array import array
from collections.abc import Iterable

import numpy as np
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from tf2_msgs.msg import TFMessage

from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.nodes.ros import messages
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import TF_DEPTH, qos
from handeye_ros.simulation.camera import info_fields
from handeye_ros.simulation.simulator import CAMERA_INFO_TOPIC, IMAGE_TOPIC, Transform

_DEPTH = 32


class Player:
    """Publishes what it is given, at once."""

    def __init__(
        self,
        node: LoopNode,
        image_topic: str = IMAGE_TOPIC,
        info_topic: str = CAMERA_INFO_TOPIC,
        reliable: bool = True,
        latched_info: bool = False,
    ) -> None:
        """An image topic that ends in /compressed carries JPEG."""
        kind = CompressedImage if image_topic.endswith('/compressed') else Image
        self.images = node.create_publisher(kind, image_topic, qos(_DEPTH, reliable))
        self.infos = node.create_publisher(CameraInfo, info_topic, qos(_DEPTH, reliable or latched_info, latched_info))
        self.tf = node.create_publisher(TFMessage, '/tf', qos(TF_DEPTH))
        self.tf_static = node.create_publisher(TFMessage, '/tf_static', qos(1, latched=True))

    def is_heard(self) -> bool:
        """Whether the images, the CameraInfo and TF all have a subscriber."""
        return all(publisher.get_subscription_count() for publisher in (self.images, self.infos, self.tf))

    def send_static(self, transforms: Iterable[Transform]) -> None:
        """Latch these transforms, in place of any before."""
        self.tf_static.publish(TFMessage(transforms=[messages.transform(*each) for each in transforms]))

    def send_moving(self, transform: Transform) -> None:
        """One message on /tf."""
        self.tf.publish(TFMessage(transforms=[messages.transform(*transform)]))

    def send_info(self, lens: Lens, frame: str, stamp: float) -> None:
        """One CameraInfo."""
        self.infos.publish(
            messages.new_message('sensor_msgs/CameraInfo', header=messages.header(frame, stamp), **info_fields(lens))
        )

    def send_image(self, image: Array | bytes, frame: str, stamp: float) -> None:
        """Grey or BGR pixels, or the bytes of a JPEG."""
        header = messages.header(frame, stamp)
        if isinstance(image, bytes):
            self.images.publish(CompressedImage(header=header, format='jpeg', data=array('B', image)))
        else:
            self.images.publish(messages.image(image, header))


def matrix(message) -> Array:
    """The transform (4, 4) in a message."""
    shift, turn = message.translation, message.rotation
    return rigid.from_quaternion((shift.x, shift.y, shift.z), (turn.x, turn.y, turn.z, turn.w))


def camera_info(lens: Lens, head) -> CameraInfo:
    """What a driver would publish for this lens."""
    return CameraInfo(
        header=head,
        width=lens.width,
        height=lens.height,
        distortion_model=lens.model,
        d=list(lens.distortion),
        k=lens.matrix.ravel(),
        r=np.eye(3).ravel(),
        p=np.column_stack([lens.matrix, np.zeros(3)]).ravel(),
    )
