"""What the robot publishes: TF, and if it has them, its joints' positions and its URDF."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

from sensor_msgs.msg import JointState
from std_msgs.msg import String

from handeye_ros.collection.collector import PoseCollector
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.robot.urdf import read_urdf
from handeye_ros.model.arm import parse_urdf
from handeye_ros.nodes.peers.records import MISSING, OK, OPTIONAL, Check
from handeye_ros.nodes.publishing import marks
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.messages import seconds
from handeye_ros.nodes.ros.subscriptions import QUIET, TF_DEPTH, Input, TransformListener
from handeye_ros.settings import Settings

_UNCORRECTED = "so the arm's own errors are not corrected"


class Robot:
    """Feeds every camera's collector. The first one's tree is the others' too."""

    def __init__(
        self, node: LoopNode, settings: Settings, collectors: Sequence[PoseCollector], saved_urdf: str
    ) -> None:
        self._settings, self._collectors = settings, collectors
        self._heard: dict[str, float] = {}  # when each joint was last reported
        self._joints: tuple[str, ...] = ()  # those from the base to the effector
        self._unusable = ''  # what is wrong with the URDF
        self.transforms = TransformListener(node, collectors[0].tree, {marks.of_calibrator(node)})
        Input(node, '/joint_states', (JointState,), self._add_joints, TF_DEPTH)
        self._describe(read_urdf(settings.urdf) if settings.urdf else saved_urdf)
        if not settings.urdf:
            Input(node, '/robot_description', (String,), lambda message: self._describe(message.data), 1)

    def checks(self) -> tuple[Check, ...]:
        """Of TF, the joints and the clock."""
        status, settings = self._collectors[0].status(), self._settings
        try:
            moves = self._collectors[0].tree.chain(settings.base_frame, settings.effector_frame).dynamic
            tf = '' if moves else status['problem']
        except HandEyeError as error:
            tf = str(error)
        if 'use_sim_time' in status['problem']:
            clock = Check('clock', MISSING, status['problem'])
        elif shift := status['clock_shift']:
            clock = Check('clock', OK, f"The images' stamps are {shift:+.1f} s off the robot's, which is allowed for.")
        else:
            clock = Check('clock', OK, "Any constant offset between the camera's and the robot's stamps is found.")
        return Check.of('tf', tf, f'{settings.base_frame} -> {settings.effector_frame}'), self._check_joints(), clock

    def _check_joints(self) -> Check:
        if not self._joints:
            cause = self._unusable or f'There is no /robot_description, {_UNCORRECTED}: publish it, or give urdf.'
            return Check('joints', OPTIONAL, cause)
        if silent := [name for name in self._joints if time.monotonic() - self._heard.get(name, -math.inf) > QUIET]:
            text = f'/joint_states does not bring {", ".join(silent)}, {_UNCORRECTED}: publish it, or remap the topic.'
            return Check('joints', OPTIONAL, text)
        return Check('joints', OK, f'The URDF, and the positions of its {len(self._joints)} joints.')

    def _describe(self, urdf: str) -> None:
        for collector in self._collectors:
            collector.robot_description = urdf
        settings, self._joints = self._settings, ()
        try:
            self._joints = parse_urdf(urdf).chain(settings.base_frame, settings.effector_frame).inputs if urdf else ()
            self._unusable = ''
        except HandEyeError as error:
            self._unusable = str(error)

    def _add_joints(self, message: JointState) -> None:
        self._heard.update(dict.fromkeys(set(message.name).intersection(self._joints), time.monotonic()))
        for collector in self._collectors:
            collector.add_joints(seconds(message.header.stamp), message.name, message.position)
