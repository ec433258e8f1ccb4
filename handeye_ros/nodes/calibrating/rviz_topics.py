"""The topics that are for RViz."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import PoseArray, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import Image, PointCloud2

from handeye_ros.formats.stored.session import Setup
from handeye_ros.guidance.advisor import Guidance
from handeye_ros.model.records import Evidence, Tracks
from handeye_ros.model.result import Result
from handeye_ros.nodes.peers.channel import TRACKER, Channel
from handeye_ros.nodes.peers.records import View
from handeye_ros.nodes.ros import messages
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import qos
from handeye_ros.report.debug_image import draw

_LATCHED = qos(1, latched=True)


class Displays:
    """Everything but the debug image is latched. That is drawn only while somebody watches."""

    def __init__(self, node: LoopNode, channel: Channel) -> None:
        self._node, self._channel = node, channel
        self._suggestions = node.create_publisher(PoseArray, 'suggestions', _LATCHED)
        self._points = node.create_publisher(PointCloud2, 'points', _LATCHED)
        self._path = node.create_publisher(Path, 'camera_path', _LATCHED)
        self._result = node.create_publisher(PoseWithCovarianceStamped, 'result_pose', _LATCHED)
        self._image = node.create_publisher(Image, 'debug_image', qos(1))
        self._guidance: Guidance | None = None
        self._tracks: Tracks | None = None  # the tracker's latest view
        self._views = None  # the subscription to the tracker
        self._has_result = False

    def show_guidance(self, guidance: Guidance | None, problem: str, setup: Setup, latest: Tracks | None) -> None:
        """Publish the suggested poses and the debug image, which is of the latest keyframe until a view comes."""
        if guidance is not self._guidance:
            self._guidance = guidance
            poses = [messages.pose(pose) for pose in guidance.suggestions] if guidance else []
            self._suggestions.publish(PoseArray(header=messages.header(setup.base_frame), poses=poses))
        watched = self._image.get_subscription_count() > 0
        if watched and self._views is None:
            self._views = self._channel.listen(TRACKER, (View, self._note))
        elif not watched and self._views is not None:
            self._node.destroy_subscription(self._views)
            self._views = self._tracks = None
        if watched and (tracks := self._tracks or latest):
            head = messages.header(tracks.frame_id, tracks.stamp)
            self._image.publish(messages.image(draw(tracks, guidance, problem), head))

    def show_result(self, result: Result, evidence: Evidence | None, setup: Setup, last_view: float) -> None:
        """Publish a result and its scene. It is stamped now, or as its last view if simulated time has not begun."""
        self._show_scene(evidence, setup)
        if result.transform is not None and result.covariance is not None:
            stamp = self._node.get_clock().now().nanoseconds * 1e-9 or last_view
            message = PoseWithCovarianceStamped(header=messages.header(result.parent_frame, stamp))
            message.pose.pose = messages.pose(result.transform)
            message.pose.covariance = result.covariance.ravel().tolist()
            self._result.publish(message)
            self._has_result = True

    def clear(self, setup: Setup) -> None:
        """Take back what belongs to a session. No pose means "none", so that topic gets a new publisher."""
        self._tracks = None
        self._show_scene(None, setup)
        if self._has_result:
            self._node.destroy_publisher(self._result)
            self._result = self._node.create_publisher(PoseWithCovarianceStamped, 'result_pose', _LATCHED)
            self._has_result = False

    def _show_scene(self, evidence: Evidence | None, setup: Setup) -> None:
        scene = setup.base_frame if setup.mount == 'eye_in_hand' else setup.effector_frame
        cameras = list(evidence.scene_from_camera) if evidence else []
        self._points.publish(messages.cloud(evidence.points if evidence else np.zeros((0, 3)), scene))
        poses = [PoseStamped(header=messages.header(scene), pose=messages.pose(pose)) for pose in cameras]
        self._path.publish(Path(header=messages.header(scene), poses=poses))

    def _note(self, view: View) -> None:
        if not view.camera:
            self._tracks = view.tracks
