"""The URDF's tree and its chains."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf


def joint(name, kind, parent, child, inside=''):
    return f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>{inside}</joint>'


def robot(links, *joints):
    return (
        '<robot name="r">' + ''.join(f'<link name="{link}"/>' for link in links.split()) + ''.join(joints) + '</robot>'
    )


ARM = robot(
    'world base a b c d tool',
    joint('stand', 'fixed', 'world', 'base', '<origin xyz="0 0 1" rpy="0 0 3.141592653589793"/>'),
    joint('turn', 'revolute', 'world', 'a', '<origin xyz="0 0 1"/><axis xyz="0 0 2"/><limit lower="-2" upper="2"/>'),
    joint('slide', 'prismatic', 'a', 'b', '<origin xyz="0.5 0 0"/>'),
    joint('back', 'continuous', 'b', 'c', '<axis xyz="0 0 1"/><mimic joint="turn" multiplier="-1" offset="0.1"/>'),
    joint('again', 'continuous', 'c', 'd', '<axis xyz="0 0 1"/><mimic joint="back" multiplier="2" offset="0.2"/>'),
    joint('flange', 'fixed', 'd', 'tool', '<origin xyz="0 0 -0.25" rpy="0.1 0.2 0.3"/>'),
    '<transmission><joint name="turn"/></transmission><gazebo><sensor:x>$(find r)</sensor:x></gazebo>',
)


def test_every_kind_of_joint_moves_as_the_urdf_says():
    chain = parse_urdf(ARM).chain('/base', 'tool')
    assert chain.inputs == ('turn', 'slide')
    assert [each.name for each in chain.joints] == ['turn', 'slide', 'back', 'again']
    assert chain.joints[0].limits == (-2, 2)
    pose = chain.forward([[0.7, 0.3], [0, 0]])[0]
    assert pose[:3, 3] == pytest.approx([-0.8 * np.cos(0.7), -0.8 * np.sin(0.7), -0.25])
    yaw = np.pi + 0.7 + (-0.6) + (2 * -0.6 + 0.2)
    assert pose[:3, :3] == pytest.approx(Rotation.from_euler('xyz', [0.1, 0.2, 0.3 + yaw]).as_matrix())


def test_a_correction_follows_the_origin_and_comes_before_the_motion():
    chain = parse_urdf(ARM).chain('world', 'b')
    corrections = np.array([[0, 0, 0, 0, 0, 0], [0, 0.1, 0, 0, 0, np.pi / 2]])
    origins, pose = chain.frames([[0.0, 0.3]], corrections)
    assert origins[0, 1] == pytest.approx(rigid.make(rigid.exp([0, 0, np.pi / 2]), [0.5, 0.1, 1]))
    assert pose[0, :3, 3] == pytest.approx([0.5, 0.4, 1])


def test_a_chain_with_no_moving_joint_is_constant():
    assert parse_urdf(ARM).chain('world', 'base').forward(np.zeros((3, 0)))[:, 2, 3] == pytest.approx([1, 1, 1])


@pytest.mark.parametrize(
    ('text', 'words'),
    [
        ('<robot><xacro:include filename="a"/></robot>', '`xacro arm.urdf -o'),
        (robot('a b', joint('j', 'fixed', 'a', 'b', '<origin xyz="${x} 0 0"/>')), 'not yet expanded'),
        ('<!DOCTYPE robot [<!ENTITY a "b">]><robot name="&a;"/>', 'XML entities'),
        (ARM[:200], 'not valid XML'),
        ('<sdf/>', 'not a URDF'),
        ('<robot/>', 'no links'),
        (robot('a b'), 'a, b have no parent'),
        (robot('a a'), 'two links named a'),
        (robot('a b c', joint('j', 'fixed', 'a', 'c'), joint('k', 'fixed', 'b', 'c')), 'child of both j and k'),
        (robot('a b c', joint('j', 'fixed', 'b', 'c'), joint('k', 'fixed', 'c', 'b')), 'loop'),
        (robot('a', joint('j', 'fixed', 'a', 'b')), 'the child b, which is not a link'),
        (robot('a b', joint('j', 'hinge', 'a', 'b')), 'the type "hinge"'),
        (robot('a b', joint('j', 'fixed', 'a', 'b', '<origin xyz="0,1 0 0"/>')), 'three numbers'),
        (robot('a b', joint('j', 'revolute', 'a', 'b', '<axis xyz="0 0 0"/>')), 'zero length'),
        (robot('a b', joint('j', 'revolute', 'a', 'b', '<mimic joint="j"/>')), 'form a loop'),
        (robot('a b', joint('j', 'revolute', 'a', 'b', '<mimic joint="k"/>')), 'j mimics k'),
        (robot('a b', joint('j', 'revolute', 'b', 'a')), 'moves the base frame'),
        (robot('a b', joint('j', 'floating', 'a', 'b')), 'is floating'),
        (robot('a bb', joint('j', 'fixed', 'a', 'bb')), 'no link b: name one of its links, such as bb'),
    ],
)
def test_a_bad_urdf_gets_its_sentence(text, words):
    with pytest.raises(HandEyeError, match=words):
        parse_urdf(text, 'arm.urdf').chain('a', 'b')
