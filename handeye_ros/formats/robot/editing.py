"""Changing a URDF's text in place, so that all that is not changed stays byte for byte."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model import rigid
from handeye_ros.model.arm import MOVING, Joint, Mimic, corrected, parse_urdf
from handeye_ros.model.result import Edge, OriginCorrection
from handeye_ros.model.rigid import Array

#: Decimals of a metre, a radian or a quaternion in what people paste: a tenth of a micrometre.
DECIMALS = 7

_ATTRIBUTE = re.compile(r'([^\s=<]+)\s*=\s*("[^"]*"|\'[^\']*\')')
_TAG = re.compile(r'<(?:[^>"\']|"[^"]*"|\'[^\']*\')*>')


def digits(value: float, decimals: int = DECIMALS) -> str:
    """A number with a decimal point, no exponent and no trailing zeros."""
    return np.format_float_positional(round(float(value), decimals) + 0.0, trim='0')


def roll_pitch_yaw(transform: Array) -> tuple[float, float, float]:
    """URDF's angles, with R = Rz(yaw) Ry(pitch) Rx(roll), exact at and near a pitch of 90 deg too.

    There the yaw is ill determined, so the other two are read from what is left once that yaw is undone.
    """
    level = math.hypot(transform[0, 0], transform[1, 0])
    yaw = math.atan2(transform[1, 0], transform[0, 0]) if level > 1e-12 else 0.0
    rest = rigid.exp([0.0, 0.0, -yaw]) @ transform[:3, :3]
    return math.atan2(-rest[1, 2], rest[1, 1]), math.atan2(-rest[2, 0], rest[0, 0]), yaw


def fixed_joint(edge: Edge, name: str = '') -> str:
    """The lines of a fixed joint."""
    return (
        f'<joint name={quoteattr(name or f"{edge.child_frame}_joint")} type="fixed">\n'
        f'  <parent link={quoteattr(edge.parent_frame)}/>\n'
        f'  <child link={quoteattr(edge.child_frame)}/>\n'
        f'  {_origin_tag(edge.transform)}\n'
        '</joint>\n'
    )


def with_corrections(
    text: str, joints: Mapping[str, tuple[float, float]], links: Mapping[str, OriginCorrection]
) -> str:
    """The URDF with these gains and offsets, and origins, so that it takes the positions as they are reported."""
    arm = parse_urdf(text)
    if unknown := [name for name in (*joints, *links) if name not in arm.joints]:
        raise HandEyeError(
            Input.NAME_UNKNOWN(f'The URDF has no joint {unknown[0]}', 'give the URDF that the arm was calibrated with')
        )
    for name, joint in arm.joints.items():
        origin = corrected(joint.origin, links[name].value) if name in links else joint.origin
        if joint.kind in MOVING and (joint.mimic is None or joint.mimic.joint in arm.joints):
            driver = arm.driver(name)
            gain, offset = joints.get(driver.joint, (1.0, 0.0))
            origin = origin @ joint.motion(driver.multiplier * offset) if offset else origin
            if abs(gain - 1) > 10.0**-DECIMALS:
                text = _geared(text, joint, Mimic(driver.joint, driver.multiplier * (gain - 1)))
        if origin is not joint.origin:
            text = _with_origin(text, name, joint.origin, origin)
    return text


def with_camera(text: str, edge: Edge, *frames: str) -> str:
    """The URDF with a link at this edge: a new one, or the one of that name moved there.

    `frames` are others of the robot's in TF, which help to show a frame_prefix.
    """
    arm = parse_urdf(text)
    prefix = arm.prefix_of(edge.parent_frame, *frames) or arm.prefix_of(edge.parent_frame)
    parent, child = (frame.lstrip('/').removeprefix(prefix) for frame in (edge.parent_frame, edge.child_frame))
    if parent not in arm.links:
        raise HandEyeError(
            Input.NAME_UNKNOWN(f'The URDF has no link {parent} to fix the camera to', 'give the URDF that has it')
        )
    if child not in arm.links:
        name = f'{child}_joint'
        while name in arm.joints:
            name += '_'
        lines = f'<link name={quoteattr(child)}/>\n{fixed_joint(Edge(parent, child, edge.transform), name)}'
        return _appended(text, lines.splitlines())
    above, beside = arm.lineage(child), arm.lineage(parent)
    moving = [[joint for joint in joints if joint.kind != 'fixed'] for joints in (above, beside)]
    if not above or above[-1] in beside or moving[0] != moving[1]:
        cause = f'The URDF already has a link {child}, which does not hang from {parent} by fixed joints alone'
        raise HandEyeError(Input.NOT_EXPORTABLE(cause, 'remove it, or calibrate with the frame that it is fixed to'))
    origin = arm.chain(above[-1].parent, parent).between[0] @ edge.transform
    return _with_origin(text, above[-1].name, above[-1].origin, origin)


def _geared(text: str, joint: Joint, rest: Mimic) -> str:
    """A URDF has no gains, so a second joint on the same axis mimics the first, and makes the rest of its motion."""
    tag, link = _TAG.match(text, _places(text)[joint.name, 'child']), f'{joint.name}_gain_link'
    assert tag is not None
    text = f'{text[: tag.start()]}<child link={quoteattr(link)}{"/" * tag[0].endswith("/>")}>{text[tag.end() :]}'
    lines = [
        f'<link name={quoteattr(link)}/>',
        f'<joint name={quoteattr(f"{joint.name}_gain")} type="{"continuous" if joint.turns else "prismatic"}">',
        f'  <parent link={quoteattr(link)}/>',
        f'  <child link={quoteattr(joint.child)}/>',
        f'  <axis xyz="{" ".join(map(digits, joint.axis))}"/>',
        *['  <limit lower="-10" upper="10" effort="0" velocity="10"/>'] * (not joint.turns),
        f'  <mimic joint={quoteattr(rest.joint)} multiplier="{digits(rest.multiplier)}"/>',
        '</joint>',
    ]
    return _appended(text, lines)


def _attributes(origin: Array) -> dict[str, str]:
    return {'xyz': ' '.join(map(digits, origin[:3, 3])), 'rpy': ' '.join(map(digits, roll_pitch_yaw(origin)))}


def _origin_tag(origin: Array) -> str:
    return '<origin xyz="{xyz}" rpy="{rpy}"/>'.format(**_attributes(origin))


def _with_origin(text: str, joint: str, old: Array, new: Array) -> str:
    """Only the attributes whose numbers change are written anew."""
    before = _attributes(old)
    changed = {key: value for key, value in _attributes(new).items() if value != before[key]}
    if not changed:
        return text
    places = _places(text)
    tag = _TAG.match(text, places.get((joint, 'origin'), places[joint, 'joint']))
    assert tag is not None
    if (joint, 'origin') not in places:
        after = text[tag.end() :]
        return text[: tag.end()] + after[: len(after) - len(after.lstrip())] + _origin_tag(new) + after
    edited = _ATTRIBUTE.sub(lambda old: f'{old[1]}="{changed.pop(old[1])}"' if old[1] in changed else old[0], tag[0])
    end = len(edited.rstrip('/> \t\r\n'))
    added = ''.join(f' {key}="{value}"' for key, value in changed.items())
    return text[: tag.start()] + edited[:end] + added + edited[end:] + text[tag.end() :]


def _appended(text: str, lines: Iterable[str]) -> str:
    """The URDF with lines before </robot>, indented and ended as its own are."""
    end = _places(text)['', 'end']
    if not text.startswith('</', end):
        raise HandEyeError(Input.BAD_URDF('The URDF is empty', "give the robot's whole URDF"))
    indent = re.search(r'^[ \t]*(?=<link)', text, re.MULTILINE)
    newline = '\r\n' if '\r\n' in text else '\n'
    return text[:end] + ''.join(f'{indent[0] if indent else ""}{line}{newline}' for line in lines) + text[end:]


def _places(text: str) -> dict[tuple[str, str], int]:
    """Where in the text each (joint's name, 'joint', 'origin' or 'child') starts, and ('', 'end'): the last tag."""
    body = text.lstrip('\ufeff \t\r\n')
    data, parser = body.rstrip('\x00\x1a').encode(errors='replace'), expat.ParserCreate('utf-8')
    opened: list[tuple[str, str]] = []
    places: dict[tuple[str, str], int] = {}

    def note(name: str, what: str) -> None:
        places.setdefault((name, what), len(text) - len(body) + len(data[: parser.CurrentByteIndex].decode()))

    def start(tag: str, attributes: dict[str, str]) -> None:
        opened.append((tag, attributes.get('name', '').strip()))
        if [each for each, _ in opened[1:4]] in (['joint'], ['joint', 'origin'], ['joint', 'child']):
            note(opened[1][1], tag)

    def end(_: str) -> None:
        opened.pop()
        if not opened:
            note('', 'end')

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.Parse(data, True)
    return places
