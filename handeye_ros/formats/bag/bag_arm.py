"""The arm of a bag: its URDF and its joints, from topics or from files."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.bag.inventory import JOINTS_TYPE, TEXT_TYPE, Inventory
from handeye_ros.formats.common.candidates import listing, preferred
from handeye_ros.formats.recordings.kinematics import table_states
from handeye_ros.formats.recordings.recording import JointState, MissingError
from handeye_ros.formats.robot.joints import JointTable, read_joints
from handeye_ros.formats.robot.urdf import descriptions_of_the_arm, read_urdf
from handeye_ros.model.arm import Arm, parse_urdf
from handeye_ros.settings import Settings

#: Topics of JointState that say where the joints should be, and not where they are.
_COMMANDS = re.compile('command|cmd|target|desired|goal|leader|setpoint')


class BagArm:
    """What is known of the arm. `model` is None if there is no URDF."""

    def __init__(self, inventory: Inventory, settings: Settings, given: Collection[str], path: Path) -> None:
        self._inventory = inventory
        self._table: JointTable | None = None
        self._topics: dict[str, str] = {}  # by joint
        self.warnings: list[Finding] = []
        self.model: Arm | None = None
        self.description, self.source = (
            (read_urdf(settings.urdf), settings.urdf) if settings.urdf else self._recorded(settings)
        )
        if self.description:
            self.model = parse_urdf(self.description)
        elif settings.joints:
            raise MissingError(path, '/robot_description', "give the arm's URDF with --urdf FILE")
        topics = inventory.of_type(JOINTS_TYPE)
        named = f'/{settings.joints.strip("/")}'
        if self.model and settings.joints and named not in topics:
            self._table = read_joints(settings.joints, self.model, settings, given)
            self.warnings += self._table.warnings
            if self._table.stamps is None:
                cause = f"{settings.joints} has no stamps to pair with a bag's images"
                raise HandEyeError(Input.INPUT_INCOMPLETE(cause, 'add a column of times in seconds'))
        elif self.model:
            reported = [name for name in topics if not _COMMANDS.search(name)]
            for topic in [named] if settings.joints else sorted(reported, key=lambda name: name == '/joint_states'):
                self._topics.update(dict.fromkeys(topics[topic].joints, topic))

    @property
    def names(self) -> Collection[str]:
        """The joints whose positions are known."""
        return self._table.names if self._table else self._topics.keys()

    @property
    def from_file(self) -> bool:
        """Whether a file gives the joints."""
        return self._table is not None

    def states(self) -> Iterator[JointState]:
        """The joints, each from one source only."""
        if self._table and self._table.stamps is not None:
            yield from table_states(self._table.names, self._table.stamps, self._table.positions)
        for topic, state in self._inventory.joint_states(set(self._topics.values())):
            own = [
                pair
                for pair in zip(state.names, state.positions, strict=False)
                if self._topics.get(pair[0], topic) == topic
            ]
            yield JointState(state.stamp, [name for name, _ in own], [position for _, position in own])

    def require_chain(self, base: str, effector: str, path: Path) -> int:
        """How many joints move the effector; raises HandEyeError unless the positions of all are known."""
        inputs = self.model.chain(base, effector).inputs if self.model else ()
        if missing := [name for name in inputs if name not in self.names]:
            has = f'names only {listing(self.names)}' if self.names else 'has no JointState'
            cause = f"{path} {has}, and so no position for the URDF's {listing(missing)}"
            remedy = 'record /joint_states, and give the joints the same names in both'
            raise HandEyeError(Input.INPUT_INCOMPLETE(cause, remedy))
        return len(inputs)

    def _recorded(self, settings: Settings) -> tuple[str, str]:
        """The text and the topic of the arm's description. A camera or a second robot may have one too."""
        heard = [(text, name) for name, each in self._inventory.of_type(TEXT_TYPE).items() for text in each.texts]
        named = {joint for each in self._inventory.of_type(JOINTS_TYPE).values() for joint in each.joints}
        best = descriptions_of_the_arm([text for text, _ in heard], settings, named)
        heard = preferred(
            (pair for pair in heard if pair[0] in best),
            lambda pair: pair[1] == f'/{settings.effector_frame.strip("/").rpartition("/")[0]}/robot_description',
            lambda pair: pair[1] == '/robot_description',
        )
        if not heard or (len({name for _, name in heard}) > 1 and len({text for text, _ in heard}) > 1):
            return '', ''
        try:
            parse_urdf(*heard[-1])
        except HandEyeError as error:
            self.warnings.append(error.finding.survived('The arm is taken as TF gives it. '))
            return '', ''
        return heard[-1]
