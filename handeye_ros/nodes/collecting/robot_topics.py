"""What the robot publishes: TF, and if it has them, its joints' positions and its URDF."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress

from sensor_msgs.msg import JointState
from std_msgs.msg import String

from handeye_ros.collection.collector import PoseCollector
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.robot.urdf import descriptions_of_the_arm, read_urdf
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.tree import Chain
from handeye_ros.nodes.peers.records import Check
from handeye_ros.nodes.publishing import marks
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.messages import seconds
from handeye_ros.nodes.ros.subscriptions import GRAPH_PERIOD, QUIET, TF_DEPTH, Input, TransformListener
from handeye_ros.settings import Settings

#: Publishers of /robot_description whose latched messages may come at once: the arm's, a gripper's, cameras'.
_DESCRIPTIONS = 10
_UNCORRECTED = "so the arm's own errors are not corrected"


class Robot:
    """Feeds every camera's collector. The first one's tree is the others' too."""

    def __init__(
        self, node: LoopNode, settings: Settings, collectors: Sequence[PoseCollector], saved_urdf: str
    ) -> None:
        self._settings, self._collectors = settings, collectors
        self._heard: dict[str, float] = {}  # when each joint was last reported
        self._joints: tuple[str, ...] = ()  # those from the base to the effector
        self._unusable: Finding | None = None  # what is wrong with the URDF
        self.stamp = -math.inf  # up to which TF gives the effector
        self.heard = time.monotonic()  # when that last changed
        node.every(GRAPH_PERIOD, self._listen)
        self.transforms = TransformListener(node, collectors[0].tree, {marks.of_calibrator(node)})
        Input(node, '/joint_states', (JointState,), self._add_joints, TF_DEPTH)
        self._describe(read_urdf(settings.urdf) if settings.urdf else saved_urdf)
        if not settings.urdf:
            Input(node, '/robot_description', (String,), self._hear_description, _DESCRIPTIONS)

    def silence(self) -> Finding | None:
        """Why TF does not give the robot's present pose."""
        try:
            if not self._chain().dynamic:
                return self._collectors[0].status()['problem']
        except HandEyeError as error:
            return error.finding
        self._listen()
        if time.monotonic() - self.heard <= QUIET:
            return None
        return Live.ROBOT_SILENT(
            f'TF has stopped bringing the pose of {self._settings.effector_frame}',
            'check that the robot is on, and that its driver and robot_state_publisher are running',
        )

    def checks(self) -> tuple[Check, ...]:
        """Of TF, the joints and the clock."""
        status, settings = self._collectors[0].status(), self._settings
        problem, shift = status['problem'], status['clock_shift']
        clocks_differ = problem if problem and problem.code == Collecting.CLOCKS_DIFFER.code else None
        offset = "Any constant offset between the camera's and the robot's stamps is found."
        if shift:
            offset = f"The images' stamps are {shift:+.1f} s off the robot's, which is allowed for."
        joints = f'The URDF, and the positions of its {len(self._joints)} joints.'
        return (
            Check.of('tf', self.silence(), f'{settings.base_frame} -> {settings.effector_frame}'),
            Check.of('joints', self._no_joints(), joints, needed=False),
            Check.of('clock', clocks_differ, offset),
        )

    def _chain(self) -> Chain:
        return self._collectors[0].tree.chain(self._settings.base_frame, self._settings.effector_frame)

    def _listen(self) -> None:
        """Other frames may go on coming, so only a new stamp on the arm's own chain counts."""
        with suppress(HandEyeError):
            if (newest := self._chain().span[1]) != self.stamp:
                self.stamp, self.heard = newest, time.monotonic()

    def _no_joints(self) -> Finding | None:
        if not self._joints:
            absent = f'There is no /robot_description, {_UNCORRECTED}'
            return self._unusable or Live.NO_ROBOT_DESCRIPTION(absent, 'publish it, or give urdf')
        if silent := [name for name in self._joints if time.monotonic() - self._heard.get(name, -math.inf) > QUIET]:
            absent = f'/joint_states does not bring {", ".join(silent)}, {_UNCORRECTED}'
            return Live.NO_JOINT_STATES(absent, 'publish it, or remap the topic')
        return None

    def _hear_description(self, message: String) -> None:
        heard = filter(None, [self._collectors[0].robot_description, message.data])
        self._describe(['', *descriptions_of_the_arm(heard, self._settings)][-1])

    def _describe(self, urdf: str) -> None:
        for collector in self._collectors:
            collector.robot_description = urdf
        settings, self._joints = self._settings, ()
        try:
            self._joints = parse_urdf(urdf).chain(settings.base_frame, settings.effector_frame).inputs if urdf else ()
            self._unusable = None
        except HandEyeError as error:
            self._unusable = error.finding

    def _add_joints(self, message: JointState) -> None:
        self._heard.update(dict.fromkeys(set(message.name).intersection(self._joints), time.monotonic()))
        for collector in self._collectors:
            collector.add_joints(seconds(message.header.stamp), message.name, message.position)
