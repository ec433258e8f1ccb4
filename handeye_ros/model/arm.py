"""The arm as its URDF describes it: a tree of links and joints, and the kinematic chain between two links."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np
from numpy.typing import ArrayLike

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model import rigid
from handeye_ros.model.limits import Limit
from handeye_ros.model.rigid import Array

TURNING = ('revolute', 'continuous')
MOVING = (*TURNING, 'prismatic')
_KINDS = (*MOVING, 'fixed', 'planar', 'floating')
_MAX_NAMED = 12


@dataclass(frozen=True)
class Mimic:
    """A joint's position is multiplier * (that of `joint`) + offset."""

    joint: str
    multiplier: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Joint:
    """A joint of a URDF: parent_from_child is origin @ motion(position)."""

    name: str
    kind: str
    parent: str
    child: str
    origin: Array = field(default_factory=lambda: np.eye(4))
    axis: Array = field(default_factory=lambda: np.array([1.0, 0.0, 0.0]))  # of unit length, in the child's frame
    limits: tuple[float, float] | None = None  # lower and upper, in radians or metres
    mimic: Mimic | None = None

    @property
    def turns(self) -> bool:
        """Whether its position is an angle."""
        return self.kind in TURNING

    def motion(self, positions: ArrayLike) -> Array:
        """The transforms (..., 4, 4) that it makes at these positions (...)."""
        amount = np.asarray(positions, dtype=float)[..., None, None]
        twist = self._twist
        if not self.turns:
            return np.eye(4) + amount * twist
        return np.eye(4) + np.sin(amount) * twist + (1 - np.cos(amount)) * (twist @ twist)

    @cached_property
    def _twist(self) -> Array:
        twist = np.zeros((4, 4))
        if self.turns:
            twist[:3, :3] = rigid.skew(self.axis)
        elif self.kind == 'prismatic':
            twist[:3, 3] = self.axis
        return twist


@dataclass(frozen=True, eq=False)
class KinematicChain:
    """The joints between two links, with the fixed ones folded into their neighbours."""

    base: str
    effector: str
    joints: tuple[Joint, ...]  # those that move, from the base to the effector
    inputs: tuple[str, ...]  # the independent joints that drive them
    coupling: Array  # (j, len(inputs)); the joints' positions are positions @ coupling.T + bias
    bias: Array  # (j,)
    between: Array  # (j + 1, 4, 4) from the base or a joint's child to the next joint's origin, or to the effector

    def forward(self, positions: ArrayLike, corrections: Array | None = None) -> Array:
        """base_from_effector (..., 4, 4) at positions (..., len(inputs)). `corrections` is as in `frames`."""
        return self.frames(positions, corrections)[1]

    def links(self, positions: ArrayLike) -> Array:
        """base_from_link (..., j, 4, 4) of each joint's child, with the effector in place of the last."""
        origins, end = self.frames(positions)
        own = np.asarray(positions, dtype=float) @ self.coupling.T + self.bias
        inner = [origins[..., k, :, :] @ joint.motion(own[..., k]) for k, joint in enumerate(self.joints[:-1])]
        return np.stack([*inner, end], axis=-3)

    def frames(self, positions: ArrayLike, corrections: Array | None = None) -> tuple[Array, Array]:
        """base_from_joint (..., j, 4, 4), each before its own motion, and base_from_effector (..., 4, 4).

        Row i of `corrections` (j, 6) changes the origin of joint i as an `OriginCorrection` does.
        """
        own = np.asarray(positions, dtype=float) @ self.coupling.T + self.bias
        between = self.between
        if corrections is not None:
            between = np.concatenate([corrected(between[:-1], corrections), between[-1:]])
        origins = np.empty((*own.shape, 4, 4))
        pose = np.broadcast_to(between[0], (*own.shape[:-1], 4, 4)).copy()
        for index, joint in enumerate(self.joints):
            origins[..., index, :, :] = pose
            pose = ((pose @ joint.motion(own[..., index])).reshape(-1, 4) @ between[index + 1]).reshape(pose.shape)
        return origins, pose


def corrected(origin: Array, correction: ArrayLike) -> Array:
    """Origins (..., 4, 4) after corrections (..., 6): a shift, then a rotation vector, both in the joint's frame."""
    correction = np.asarray(correction, dtype=float)
    return origin @ rigid.make(rigid.exp(correction[..., 3:]), correction[..., :3])


@dataclass(frozen=True, eq=False)
class Arm:
    """A URDF's tree. `parse_urdf` makes one, and checks that it is a tree."""

    name: str
    root: str
    links: tuple[str, ...]
    joints: Mapping[str, Joint]  # by name, in the file's order

    def prefix_of(self, *frames: str) -> str:
        """What robot_state_publisher's frame_prefix puts before these links' names in TF; '' if nothing does.

        One that does not end in a slash counts only where two frames share it.
        """
        names = {frame.lstrip('/') for frame in frames}
        first = min(names)
        for prefix in (first[:end] for end in range(len(first))):
            fits = all(name.startswith(prefix) and name[len(prefix) :] in self.links for name in names)
            if fits and (not prefix or prefix.endswith('/') or len(names) > 1):
                return prefix
        return ''

    def lineage(self, link: str) -> list[Joint]:
        """The joints from the root down to a link."""
        link = link.lstrip('/')
        if link not in self.links:
            nearest = difflib.get_close_matches(link, self.links, _MAX_NAMED, 0.0)
            cause = f'The URDF has no link {link}'
            raise HandEyeError(Input.NAME_UNKNOWN(cause, f'name one of its links, such as {", ".join(nearest)}'))
        joints = []
        while link != self.root:
            joints.append(self._above[link])
            link = joints[-1].parent
        return joints[::-1]

    def driver(self, name: str) -> Mimic:
        """The independent joint that a joint follows in the end, and how; itself if it mimics none."""
        driver = Mimic(name)
        for _ in self.joints:
            step = self.joints[driver.joint].mimic
            if step is None:
                return driver
            if step.joint not in self.joints or self.joints[step.joint].kind not in MOVING:
                cause = f'In the URDF, {driver.joint} mimics {step.joint}, which is not a joint that moves'
                raise HandEyeError(Input.BAD_URDF(cause, 'correct it'))
            factor = driver.multiplier
            driver = Mimic(step.joint, factor * step.multiplier, factor * step.offset + driver.offset)
        raise HandEyeError(
            Input.BAD_URDF(f'In the URDF, the joints that {name} mimics form a loop', 'make one of them independent')
        )

    def chain(self, base: str, effector: str) -> KinematicChain:
        """The chain from one link to another. It may first climb fixed joints, as from a UR's `base`."""
        prefix = self.prefix_of(base, effector)
        up, down = (self.lineage(frame.lstrip('/').removeprefix(prefix)) for frame in (base, effector))
        shared = sum(a is b for a, b in zip(up, down, strict=False))
        between = [np.eye(4)]
        for joint in reversed(up[shared:]):
            if joint.kind != 'fixed':
                cause = (
                    f'In the URDF, the joint {joint.name} moves the base frame {base} and not the effector frame '
                    f'{effector}'
                )
                remedy = f'give a base frame that stands still, such as {self.root}'
                raise HandEyeError(Input.BAD_SETTING(cause, remedy))
            between[0] = between[0] @ rigid.invert(joint.origin)
        moving = []
        for joint in down[shared:]:
            between[-1] = between[-1] @ joint.origin
            if joint.kind in MOVING:
                moving.append(joint)
                between.append(np.eye(4))
            elif joint.kind != 'fixed':
                cause = f'In the URDF, the joint {joint.name} is {joint.kind}, which one position cannot describe'
                raise HandEyeError(Input.BAD_URDF(cause, f'give a base frame below it, such as {joint.child}'))
        drivers = [self.driver(joint.name) for joint in moving]
        inputs = tuple(dict.fromkeys(driver.joint for driver in drivers))
        coupling = np.zeros((len(moving), len(inputs)))
        for row, driver in enumerate(drivers):
            coupling[row, inputs.index(driver.joint)] = driver.multiplier
        bias = np.array([driver.offset for driver in drivers])
        return KinematicChain(base, effector, tuple(moving), inputs, coupling, bias, np.array(between))

    @cached_property
    def _above(self) -> dict[str, Joint]:
        return {joint.child: joint for joint in self.joints.values()}


def parse_urdf(text: str, source: str = 'robot_description') -> Arm:
    """The tree in a URDF's text. `source` names it in errors, and is a file's path if it came from one."""
    robot = urdf_tree(text, source)
    if _is_xacro(robot):
        file = 'robot.urdf.xacro' if source == 'robot_description' else source
        cause = f'{source} is a xacro that is not yet expanded'
        raise HandEyeError(Input.BAD_URDF(cause, f'run `xacro {file} -o expanded.urdf` first'))
    if robot.tag != 'robot':
        raise HandEyeError(
            Input.BAD_URDF(f'{source} is not a URDF, since it begins with <{robot.tag}> and not <robot>', 'give a URDF')
        )
    Limit.JOINTS.require(max(len(robot.findall('joint')), len(robot.findall('link')) - 1), source)
    links = _names(robot.findall('link'), 'link', source)
    names = _names(robot.findall('joint'), 'joint', source)
    joints = {name: _joint(name, item, source) for name, item in zip(names, robot.findall('joint'), strict=True)}
    return Arm(robot.get('name', ''), _root(links, joints.values(), source), links, joints)


def urdf_tree(text: str, source: str) -> Element:
    """Without namespaces, since ROS's own parser accepts prefixes that are not declared."""

    def refuse_entity(*_: object) -> None:
        raise HandEyeError(
            Input.BAD_URDF(f'{source} uses XML entities, which are not read', 'write their values out in full')
        )

    builder, parser = TreeBuilder(), expat.ParserCreate('utf-8')
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    body = text.lstrip('\ufeff \t\r\n')
    try:
        parser.Parse(body.rstrip('\x00\x1a').encode(errors='replace'), True)
    except expat.ExpatError as error:
        line = error.lineno + text[: len(text) - len(body)].count('\n')
        cause = f'{source} is not valid XML ({expat.ErrorString(error.code)}, line {line})'
        raise HandEyeError(Input.BAD_URDF(cause, 'give a whole URDF')) from None
    return builder.close()


def _is_xacro(robot: Element) -> bool:
    """Whether it has xacro's tags, or its expressions in the joints. Plugins keep $(find ...) after expansion."""
    values = (value for joint in robot.findall('joint') for item in joint.iter() for value in item.attrib.values())
    return any(item.tag.startswith('xacro:') for item in robot.iter()) or any(
        '${' in value or '$(' in value for value in values
    )


def _names(elements: Sequence[Element], what: str, source: str) -> tuple[str, ...]:
    names: dict[str, None] = {}
    for element in elements:
        name = element.get('name', '').strip()
        name = name.lstrip('/') if what == 'link' else name
        if not name or name in names:
            problem = f'two {what}s named {name}' if name else f'a {what} with no name'
            raise HandEyeError(Input.BAD_URDF(f'{source} has {problem}', f'give each {what} a name of its own'))
        names[name] = None
    return tuple(names)


def _joint(name: str, element: Element, source: str) -> Joint:
    def text(tag: str, key: str) -> str:
        found = element.find(tag)
        return '' if found is None else found.get(key, '').strip()

    def numbers(tag: str, key: str, *default: float) -> list[float]:
        try:
            values = [float(word) for word in text(tag, key).split()] or list(default)
        except ValueError:
            values = []
        if len(values) != len(default) or not all(map(math.isfinite, values)):
            wanted = 'a number' if len(default) == 1 else 'three numbers with spaces between them'
            cause = f'In {source}, the joint {name} has {tag} {key}="{text(tag, key):.60}"'
            raise HandEyeError(Input.BAD_URDF(cause, f'give {wanted}'))
        return values

    kind = element.get('type', '').strip().lower()
    if kind not in _KINDS:
        raise HandEyeError(
            Input.BAD_URDF(f'In {source}, the joint {name} has the type "{kind}"', f'give one of {", ".join(_KINDS)}')
        )
    roll, pitch, yaw = rigid.exp(np.diag(numbers('origin', 'rpy', 0, 0, 0)))
    origin = rigid.make(yaw @ pitch @ roll, numbers('origin', 'xyz', 0, 0, 0))
    parent, child = text('parent', 'link').lstrip('/'), text('child', 'link').lstrip('/')
    if kind not in MOVING:
        return Joint(name, kind, parent, child, origin)
    axis = numbers('axis', 'xyz', 1, 0, 0)
    if not any(axis):
        raise HandEyeError(
            Input.BAD_URDF(f'In {source}, the joint {name} has an axis of zero length', 'give its direction')
        )
    lower, upper = numbers('limit', 'lower', 0)[0], numbers('limit', 'upper', 0)[0]
    limits = (lower, upper) if kind != 'continuous' and lower < upper else None
    followed = text('mimic', 'joint')
    mimic = Mimic(followed, *numbers('mimic', 'multiplier', 1), *numbers('mimic', 'offset', 0)) if followed else None
    return Joint(name, kind, parent, child, origin, np.array(axis) / math.hypot(*axis), limits, mimic)


def _root(links: Sequence[str], joints: Iterable[Joint], source: str) -> str:
    """The one link from which all others hang."""
    children: dict[str, list[str]] = {link: [] for link in links}
    above: dict[str, str] = {}
    for joint in joints:
        for role, link in (('parent', joint.parent), ('child', joint.child)):
            if link not in children:
                problem = f'the {role} {link}, which is not a link' if link else f'no {role}'
                raise HandEyeError(
                    Input.BAD_URDF(f'In {source}, the joint {joint.name} has {problem}', 'name one of the links')
                )
        if above.setdefault(joint.child, joint.name) != joint.name:
            cause = (
                f'{source} is not a tree, since {joint.child} is the child of both {above[joint.child]} and '
                f'{joint.name}'
            )
            raise HandEyeError(Input.BAD_URDF(cause, 'remove one of them'))
        children[joint.parent].append(joint.child)
    roots = [link for link in links if link not in above]
    if not links:
        raise HandEyeError(Input.BAD_URDF(f'{source} has no links', "give the robot's whole URDF"))
    if len(roots) > 1:
        cause = f'{source} is not a tree, since {", ".join(roots[:_MAX_NAMED])} have no parent'
        raise HandEyeError(Input.BAD_URDF(cause, 'join them with joints'))
    reached = list(roots)
    for link in reached:
        reached += children[link]
    if looped := sorted(set(links) - set(reached)):
        cause = f'{source} is not a tree, since {", ".join(looped[:_MAX_NAMED])} are in or below a loop'
        raise HandEyeError(Input.BAD_URDF(cause, 'remove one of its joints'))
    return roots[0]
