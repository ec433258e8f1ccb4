"""URDF files, and the base and the effector in one."""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import preferred
from handeye_ros.formats.common.files import PathLike, read_bytes, read_text
from handeye_ros.model.arm import MOVING, Arm, Joint, parse_urdf
from handeye_ros.model.limits import Limit
from handeye_ros.settings import Settings

_DECLARED_ENCODING = re.compile(r'\W*<\?xml[^>]*encoding\s*=\s*["\']([\w.-]+)')
#: The usual names of an effector, the most telling first.
_EFFECTORS = ('tool0$', 'flange$|link_?8$', r'(^|_)(ee|eef|tcp|tool|(end_?)?effector|gripper_frame)(_link|_frame)?$')
_FINGER = re.compile('finger|jaw|knuckle|claw|thumb', re.IGNORECASE)


def read_urdf(path: PathLike) -> str:
    """The text of a URDF that has been checked, with its own line ends, so that `encode_urdf` gives the file back."""
    path = Path(path).expanduser()
    data = read_bytes(path, Limit.URDF)
    try:
        text = data.decode(_encoding(data[:200].decode('utf-8', 'replace')))
    except UnicodeDecodeError:
        text = '\x00'
    if '\x00' in text:  # not what it declares, or UTF-16, which ROS does not read
        text = read_text(path, Limit.URDF)
        if declared := _DECLARED_ENCODING.match(text):
            text = f'{text[: declared.start(1)]}utf-8{text[declared.end(1) :]}'
    parse_urdf(text, str(path))
    return text


def encode_urdf(text: str) -> bytes:
    """A URDF's text in the encoding that it declares."""
    return text.encode(_encoding(text), 'xmlcharrefreplace')


def _encoding(text: str) -> str:
    """The declared encoding, if it is one in which the declaration itself reads as ASCII."""
    declared = None if text.startswith('\ufeff') else _DECLARED_ENCODING.match(text[:200])
    try:
        return declared[1] if declared and codecs.encode('<?xml', declared[1]) == b'<?xml' else 'utf-8'
    except (LookupError, TypeError, ValueError):
        return 'utf-8'


def descriptions_of_the_arm(texts: Iterable[str], settings: Settings, named: Collection[str] = ()) -> list[str]:
    """Of the descriptions that were published, those most likely to be the arm's: a camera's driver may have its own.

    That one holds the chain; failing that it has the most of the joints that are `named`, and then of any that move.
    """

    def rank(text: str) -> tuple[bool, int, int]:
        try:
            arm = parse_urdf(text)
        except HandEyeError:
            return False, 0, 0
        moving = [name for name, joint in arm.joints.items() if joint.kind in MOVING]
        with suppress(HandEyeError):
            if arm.chain(settings.base_frame, settings.effector_frame).inputs:
                return True, 0, 0
        return False, sum(name in named for name in moving), len(moving)

    ranks = {text: rank(text) for text in texts}
    return [text for text, own in ranks.items() if own == max(ranks.values())]


def find_ends(
    arm: Arm, settings: Settings, given: Collection[str] = (), named: Collection[str] = ()
) -> tuple[str, str]:
    """The base and the effector: as given, else the defaults if the URDF has them, else the two ends of its arm.

    `named` are the joints whose positions are known, which tell one arm of several.
    """
    base, effector = settings.base_frame.lstrip('/'), settings.effector_frame.lstrip('/')
    if 'effector_frame' not in given and effector == Settings.effector_frame and effector not in arm.links:
        effector = _find_effector(arm, named)
    if 'base_frame' not in given and base == Settings.base_frame:
        above = arm.lineage(effector)
        first = next((joint.parent for joint in above if joint.kind in MOVING), arm.root)
        if base not in arm.links or _body(arm, base) != _body(arm, first):
            base = first
    return base, effector


def _body(arm: Arm, link: str) -> list[Joint]:
    """The joints that move a link. Links that are fixed to each other have the same."""
    return [joint for joint in arm.lineage(link) if joint.kind != 'fixed']


def _find_effector(arm: Arm, named: Collection[str]) -> str:
    """The link after the arm's last joint, or one that is fixed to it and has an effector's name."""
    bodies = {link: _body(arm, link) for link in arm.links}
    runs = [joints for link, joints in bodies.items() if joints and joints[-1].child == link]
    runs = [joints for joints in runs if not any(map(_is_finger, joints))]
    if not runs:
        raise HandEyeError(Input.BAD_URDF('The URDF has no joint that moves an arm', "give the arm's own URDF"))
    inner = {joint for joints in runs for joint in joints[:-1]}
    longest = max(map(len, runs))
    runs = [joints for joints in runs if joints[-1] not in inner and 2 * len(joints) > longest]
    runs = preferred(runs, lambda joints: _all_named(arm, joints, named))
    shared = [joint for joint in runs[0] if all(joint in joints for joints in runs)]
    if 2 * len(shared) <= max(map(len, runs)):  # what branches late is a hand, and what branches early is two arms
        ends = ', '.join(joints[-1].child for joints in runs)
        cause = f'The URDF has several arms, which end at {ends:.200}'
        raise HandEyeError(Input.SEVERAL_CANDIDATES(cause, 'choose one with --effector-frame'))
    links = [link for link, joints in bodies.items() if joints and joints[-1] is shared[-1]]
    usual = (link for pattern in _EFFECTORS for link in links if re.search(pattern, link.lower()))
    return next(usual, shared[-1].child)


def _is_finger(joint: Joint) -> bool:
    return bool(_FINGER.search(f'{joint.name} {joint.child}')) or 'gripper' in joint.name.lower()


def _all_named(arm: Arm, joints: Sequence[Joint], named: Collection[str]) -> bool:
    return all(arm.driver(joint.name).joint in named for joint in joints if joint.kind in MOVING)
