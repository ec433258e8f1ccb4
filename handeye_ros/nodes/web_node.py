"""web_node: serves the operator's page, as a client of the public topics and services."""

from __future__ import annotations

import asyncio
import os
import socket
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from nav_msgs.msg import Path
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.parameter import Parameter
from sensor_msgs.msg import CompressedImage, PointCloud2
from std_msgs.msg import Int64, String
from std_srvs.srv import Trigger

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.stored import session
from handeye_ros.nodes.calibrating import arm_pictures
from handeye_ros.nodes.cameras import preview
from handeye_ros.nodes.peers.channel import CALIBRATOR, COLLECTOR, not_running
from handeye_ros.nodes.peers.records import REQUESTS
from handeye_ros.nodes.ros import messages, parameters
from handeye_ros.nodes.ros.health import Health
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import qos
from handeye_ros.nodes.webapp import access
from handeye_ros.nodes.webapp.feed import IMAGE, Answer, Feed
from handeye_ros.nodes.webapp.mirror import Mirror
from handeye_ros.settings import Settings
from handeye_ros.settings.nodes import NodeSettings, WebSettings

#: Seconds between looks at the topics, with a page open and without.
_TURN, _IDLE_TURN = 0.05, 0.25
#: Seconds between tries, for a busy port or an unanswered request, and between signs of life to the pages.
_REPEAT, _PULSE = 1.0, 2.0
#: Seconds for which another node is waited for, and for which images still come after the last page asked for one.
_PATIENCE, _LINGER = 10.0, 2.0
#: Thumbnails that are kept, at some 10 kB each, and calls that may wait for their answers.
_CACHED_THUMBNAILS, _OPEN_CALLS = 500, 16


class WebNode(LoopNode):
    """ROS and HTTP take turns on one thread. What keeps the page from being served is said once, and ends nothing."""

    def __init__(self) -> None:
        super().__init__('web')
        self._settings: WebSettings = parameters.declare(self, WebSettings, parameters.names_of(WebSettings))
        self._feed = Feed()
        self._mirror = mirror = Mirror(self._feed)
        latched = qos(1, latched=True)
        self._state = self.subscribe(String, 'state', lambda message: mirror.note_state(message.data), latched)
        self.subscribe(String, 'views', lambda message: mirror.note_views(message.data), latched)
        self.subscribe(PointCloud2, 'points', self._note_points, latched)
        self.subscribe(Path, 'camera_path', self._note_path, latched)
        self.subscribe(CompressedImage, 'thumbnail', self._note_thumbnail, qos(REQUESTS))
        self.subscribe(CompressedImage, arm_pictures.TOPIC, self._note_picture, arm_pictures.QOS)
        self._asks = {
            topic: self.create_publisher(Int64, topic, qos(REQUESTS))
            for topic in ('leave_out', 'put_back', 'want_thumbnail')
        }
        self._triggers = {service: self.create_client(Trigger, service) for service in access.SERVICES}
        self._setter = self.create_client(SetParametersAtomically, f'{CALIBRATOR}/set_parameters_atomically')
        self._calls: dict[Any, tuple[Any, Answer]] = {}  # by future: its client, and who waits
        self._wishes: dict[
            int, tuple[bool, float, Answer]
        ] = {}  # by key: whether to leave it out, until when, for whom
        self._thumbnails: dict[int, bytes] = {}
        self._images, self._image_wanted = None, 0.0
        self.every(_IDLE_TURN, lambda: mirror.note_calibrator(self.count_publishers(self._state.topic_name) > 0))
        self.every(0.0, self._follow_demand)
        self.every(0.0, self._hand_on_answers)
        self.every(_REPEAT, self._repeat_wishes)
        self.every(_PULSE, lambda: self._feed.post('pulse', time.monotonic()))
        self._problem: Finding | None = None
        Health(self, lambda: {'pages': len(self._feed.clients), 'problem': self._problem}, None)

    def spin(self, done: Callable[[], object]) -> None:
        """Serve until `done` says so."""
        asyncio.set_event_loop(loop := asyncio.new_event_loop())
        serving = loop.create_task(self._serve())
        while not done():
            self.turn(0.0)
            loop.run_until_complete(asyncio.sleep(_TURN if self._feed.clients else _IDLE_TURN))
            if serving.done():
                serving.result()

    async def _serve(self) -> None:
        try:
            from handeye_ros.nodes.webapp.server import Server
        except ImportError as error:
            self._problem = Live.PAGE_UNAVAILABLE(
                f'There is no page without aiohttp ({error})', 'run `sudo apt install python3-aiohttp`'
            )
            return
        listener = await self._listen()
        self._problem = None
        token_file = session.home(NodeSettings.name).with_name('.web_token')
        rules = access.access_to(listener, self._settings.web_host, token_file)
        await Server(self, self._feed, rules).start(listener)
        # Printed and not logged, since /rosout would carry the token to the whole ROS network.
        print("The operator's page is at", '\n  or at '.join(access.addresses_of(listener, rules)), flush=True)

    async def _listen(self) -> socket.socket:
        if access.SOCKET_VARIABLE in os.environ:
            return socket.socket(fileno=int(os.environ[access.SOCKET_VARIABLE]))
        host, port = self._settings.web_host, self._settings.web_port
        while True:
            try:
                return access.listen(host, port)
            except HandEyeError as error:
                self._problem = error.finding.after(
                    'The page starts as soon as it can, and calibration works without it. '
                )
            await asyncio.sleep(_REPEAT)

    def call(self, service: str, answer: Answer) -> None:
        """Call a service, and hand on its answer."""
        self._request(self._triggers[service], Trigger.Request(), answer)

    def set(self, values: dict[str, str], answer: Answer) -> None:
        """Set all of these parameters of the calibrator, or none."""
        request = SetParametersAtomically.Request()
        for name, text in values.items():
            try:
                value = type(getattr(Settings, name))(text)
            except ValueError:
                return answer(False, f'{name} is {text!r}: give a number.')
            request.parameters.append(Parameter(name, value=value).to_parameter_msg())
        self._request(self._setter, request, answer)

    def _request(self, client: Any, request: Any, answer: Answer) -> None:
        """A call that dies with a restarted node holds up no later one."""
        if not client.service_is_ready():
            return answer(False, self._absence(client))
        self._calls[client.call_async(request)] = client, answer
        if len(self._calls) > _OPEN_CALLS:
            self._give_up(next(iter(self._calls)))

    def _hand_on_answers(self) -> None:
        for call, (client, answer) in list(self._calls.items()):
            if call.done():
                del self._calls[call]
                if client is self._setter:
                    answer(call.result().result.successful, call.result().result.reason or 'The values are set.')
                else:
                    answer(call.result().success, call.result().message)
            elif not client.service_is_ready():
                self._give_up(call)

    def _give_up(self, call: Any) -> None:
        client, answer = self._calls.pop(call)
        client.remove_pending_request(call)
        answer(False, self._absence(client))

    def _absence(self, client: Any) -> str:
        return not_running(f'The node that offers {client.srv_name}', self.get_namespace()).text

    def leave_out(self, key: int, left_out: bool, answer: Answer) -> None:
        """Leave a view out, or put it back, and answer once that shows."""
        self._wishes[key] = left_out, time.monotonic() + _PATIENCE, answer
        self._pursue(key)

    def _repeat_wishes(self) -> None:
        for key in list(self._wishes):
            self._pursue(key)

    def _pursue(self, key: int) -> None:
        left_out, deadline, answer = self._wishes[key]
        if key not in self._mirror.left_out:
            answer(False, 'The session no longer has that view.')
        elif self._mirror.left_out[key] == left_out:
            answer(True, '')
        elif time.monotonic() > deadline:
            answer(False, f'The view is unchanged. {not_running(f"{COLLECTOR}_node", self.get_namespace()).text}')
        else:
            return self._ask('leave_out' if left_out else 'put_back', key)
        del self._wishes[key]

    def _ask(self, topic: str, key: int) -> None:
        """This is lost if the two nodes have not yet found each other, so callers repeat it until it shows."""
        self._asks[topic].publish(Int64(data=key))

    async def thumbnail(self, key: int) -> bytes:
        """A view's JPEG; empty if it has none, or if none comes."""
        for turn in range(round(_PATIENCE / _TURN)):
            if key in self._thumbnails or key not in self._mirror.left_out:
                break
            if turn % round(_REPEAT / _TURN) == 0:
                self._ask('want_thumbnail', key)
            await asyncio.sleep(_TURN)
        return self._thumbnails.get(key, b'')

    def report(self, role: str) -> bytes:
        """The report of the standing result, or of the last attempt."""
        return self._mirror.report(role)

    def download(self, name: str) -> bytes:
        """One of its exports."""
        return self._mirror.download(name)

    def _note_thumbnail(self, message: CompressedImage) -> None:
        self._thumbnails[int(message.header.frame_id)] = message.data.tobytes()
        if len(self._thumbnails) > _CACHED_THUMBNAILS:
            del self._thumbnails[next(iter(self._thumbnails))]

    def _follow_demand(self) -> None:
        """The tracker draws its preview only for a subscriber, so there is one only while a page shows it."""
        if any(client.wants_image for client in self._feed.clients):
            self._image_wanted = time.monotonic() + _LINGER
        wanted = time.monotonic() < self._image_wanted
        if wanted and self._images is None:
            self._images = self.subscribe(CompressedImage, preview.TOPIC, self._note_image, qos(1))
        elif not wanted and self._images is not None:
            self.destroy_subscription(self._images)
            self._images = None
            self._feed.withdraw(IMAGE)

    def _note_image(self, message: CompressedImage) -> None:
        self._feed.post(IMAGE, message.data.tobytes())

    def _note_picture(self, message: CompressedImage) -> None:
        self._mirror.note_picture(message.header.frame_id, message.data.tobytes())

    def _note_points(self, cloud: PointCloud2) -> None:
        self._mirror.note_points(np.frombuffer(cloud.data, '<f4').reshape(-1, cloud.point_step // 4)[:, :3])

    def _note_path(self, path: Path) -> None:
        poses = [messages.pose_matrix(each.pose) for each in path.poses]
        self._mirror.note_cameras(path.header.frame_id, np.reshape(poses, (-1, 4, 4)))
