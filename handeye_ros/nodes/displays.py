"""The topics that are for people and for RViz."""

from __future__ import annotations

import math
import time

import numpy as np
from geometry_msgs.msg import PoseArray, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import String

from handeye_ros.formats.stored.session import Setup
from handeye_ros.guidance.advisor import Guidance
from handeye_ros.model.records import Evidence, Tracks
from handeye_ros.model.result import Result
from handeye_ros.nodes import messages
from handeye_ros.nodes.channel import TRACKER, Channel
from handeye_ros.nodes.inputs import qos
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.report.debug_image import draw

#: Seconds between debug images, and the least between two lines of guidance in the log.
_IMAGE_PERIOD, _LOG_PERIOD = 0.2, 3.0


class Displays:
    """Everything but the debug image is latched. That is drawn only while somebody watches."""

    def __init__(self, node: LoopNode, channel: Channel) -> None:
        self.guidance: Guidance | None = None
        self.problem = ''
        self._tracks: Tracks | None = None
        self._node, self._channel = node, channel
        latched = qos(1, latched=True)
        self._status = node.create_publisher(String, 'status', latched)
        self._suggestions = node.create_publisher(PoseArray, 'suggestions', latched)
        self._points = node.create_publisher(PointCloud2, 'points', latched)
        self._path = node.create_publisher(Path, 'camera_path', latched)
        self._result = node.create_publisher(PoseWithCovarianceStamped, 'result_pose', latched)
        self._image = node.create_publisher(Image, 'debug_image', qos(1))
        self._views = None  # the subscription to the tracker
        self._shown = self._logged = ''
        self._logged_at = -math.inf
        node.every(_IMAGE_PERIOD, self._show_status)
        node.every(_IMAGE_PERIOD, self._show_image)

    def show_guidance(self, guidance: Guidance, setup: Setup, latest: Tracks | None) -> None:
        """Publish the suggested poses. The latest keyframe's view is drawn until the tracker sends a newer one."""
        self.guidance = guidance
        if self._views is None or self._tracks is None:
            self._tracks = latest
        poses = [messages.pose(pose) for pose in guidance.suggestions]
        self._suggestions.publish(PoseArray(header=messages.header(setup.base_frame), poses=poses))

    def show_result(self, result: Result | None, evidence: Evidence | None, setup: Setup) -> None:
        """Publish a result and its scene. Without them, the scene is cleared."""
        scene = setup.base_frame if setup.mount == 'eye_in_hand' else setup.effector_frame
        cameras = list(evidence.scene_from_camera) if evidence else []
        self._points.publish(messages.cloud(evidence.points if evidence else np.zeros((0, 3)), scene))
        poses = [PoseStamped(header=messages.header(scene), pose=messages.pose(pose)) for pose in cameras]
        self._path.publish(Path(header=messages.header(scene), poses=poses))
        if result and result.transform is not None and result.covariance is not None:
            message = PoseWithCovarianceStamped(header=messages.header(result.parent_frame))
            message.pose.pose = messages.pose(result.transform)
            message.pose.covariance = result.covariance.ravel().tolist()
            self._result.publish(message)

    def _show_status(self) -> None:
        advice = self.guidance.text if self.guidance else ''
        if (text := f'{self.problem} {advice}'.strip()) != self._shown:
            self._shown = text
            self._status.publish(String(data=text))
        # The node that has a problem logs it itself.
        if advice != self._logged and time.monotonic() - self._logged_at >= _LOG_PERIOD:
            self._logged, self._logged_at = advice, time.monotonic()
            self._node.get_logger().info(advice)

    def _show_image(self) -> None:
        watched = self._image.get_subscription_count() > 0
        if watched and self._views is None:
            self._views = self._channel.listen(TRACKER, (Tracks, self._note))
        elif not watched and self._views is not None:
            self._node.unsubscribe(self._views)
            self._views = None
        if watched and self._tracks:
            head = messages.header(self._tracks.frame_id, self._tracks.stamp)
            self._image.publish(messages.image(draw(self._tracks, self.guidance, self.problem), head))

    def _note(self, tracks: Tracks) -> None:
        self._tracks = tracks
