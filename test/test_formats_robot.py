"""URDF files and joints files."""

import numpy as np
import pytest
from test_model_arm import joint, robot

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.robot.joints import read_joints
from handeye_ros.formats.robot.urdf import encode_urdf, find_ends, read_urdf
from handeye_ros.model.arm import parse_urdf
from handeye_ros.settings import Settings


def serial(names, root='base', prefix=''):
    links = [root, *(f'{prefix}l{index}' for index in range(1, len(names) + 1))]
    inside = '<origin xyz="0 0 0.1"/><limit lower="-2" upper="2"/>'
    return ' '.join(links[1:]), *(joint(name, 'revolute', *links[at : at + 2], inside) for at, name in enumerate(names))


LINKS, *JOINTS = serial(['pan', 'lift', 'wrist_roll'])
ARM = robot(f'base {LINKS} jaw', *JOINTS, joint('gripper', 'revolute', 'l3', 'jaw'))


def test_the_ends_are_found_short_of_the_gripper():
    assert find_ends(parse_urdf(ARM), Settings()) == ('base', 'l3')
    named = robot(f'base {LINKS} my_tcp', *JOINTS, joint('end', 'fixed', 'l3', 'my_tcp'))
    assert find_ends(parse_urdf(named), Settings()) == ('base', 'my_tcp')
    fingers = [joint(f'joint{side}', 'prismatic', 'l3', side) for side in '78']
    assert find_ends(parse_urdf(robot(f'base {LINKS} 7 8', *JOINTS, *fingers)), Settings()) == ('base', 'l3')


def test_of_two_arms_the_one_that_the_data_names_is_taken():
    links, *joints = serial(['a', 'b', 'c'], prefix='other_')
    arm = parse_urdf(robot(f'base {LINKS} {links}', *JOINTS, *joints))
    assert find_ends(arm, Settings(), named='abc') == ('base', 'other_l3')
    with pytest.raises(HandEyeError, match='several arms, which end at l3, other_l3'):
        find_ends(arm, Settings())


@pytest.mark.parametrize('encoding', ['utf-8', 'utf-8-sig', 'iso-8859-1'])
def test_a_urdf_comes_back_byte_for_byte(tmp_path, encoding):
    declared = encoding.removesuffix('-sig')
    data = f'<?xml version="1.0" encoding="{declared}"?>\r\n<!-- \xe9 -->\r\n{ARM}'.encode(encoding)
    (tmp_path / 'arm.urdf').write_bytes(data)
    text = read_urdf(tmp_path / 'arm.urdf')
    assert '\xe9' in text
    assert encode_urdf(text) == data


def read(tmp_path, text, urdf=ARM, **settings):
    (tmp_path / 'joints.csv').write_text(text)
    return read_joints(tmp_path / 'joints.csv', parse_urdf(urdf), Settings(**settings))


@pytest.mark.parametrize(
    'text',
    [
        'time,wrist_roll,gripper,pan,lift\n1.5,0.3,80,0.1,0.2\n1.6,0.6,90,0.4,0.5\n',
        'time;Pan.pos;lift.pos;wrist_roll.pos\n1,5;5,72958;11,45916;17,18873\n1,6;22,91831;28,64789;34,37747\n',
        't [ms],pan [deg],lift (rad),wrist roll,pan_v\n1500,5.72958,0.2,17.18873,9\n1600,22.91831,.5,34.37747,9',
    ],
)
def test_joints_are_read_by_name_in_either_unit(tmp_path, text):
    table = read(tmp_path, text)
    assert table.names == ('pan', 'lift', 'wrist_roll')
    assert table.positions == pytest.approx(np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]]), abs=1e-6)
    assert table.stamps == pytest.approx([1.5, 1.6])
    assert not table.warnings


def test_rows_may_name_images_and_the_unit_may_be_given(tmp_path):
    table = read(tmp_path, 'image,pan,lift,wrist_roll\na.png,1,2,3\nb.png,4,5,6\n', angle_unit='deg')
    assert (table.stamps, table.labels) == (None, ('a.png', 'b.png'))
    assert np.degrees(table.positions[1]) == pytest.approx([4, 5, 6])


def test_joints_far_past_their_limits_are_named(tmp_path):
    assert 'lift went far past' in read(tmp_path, 'pan,lift,wrist_roll\n0,3,0\n0,2.9,1\n').warnings[0].text


@pytest.mark.parametrize(
    ('text', 'words'),
    [
        ('pan,lift,roll\n1,2,3\n', "nothing for the URDF's wrist_roll"),
        ('1,2,3\n', 'has no names'),
        ('pan,pan,lift,wrist_roll\n1,2,3,4\n', 'could both be the joint pan'),
        ('pan,lift,wrist_roll\n2048,1900,3000\n', "encoder's counts"),
        ('pan [mm],lift,wrist_roll\n1,2,3\n', 'gives pan in mm'),
    ],
)
def test_a_bad_joints_file_gets_its_sentence(tmp_path, text, words):
    with pytest.raises(HandEyeError, match=words):
        read(tmp_path, text)


def test_joints_counted_from_zero_are_not_taken_for_those_counted_from_one(tmp_path):
    links, *joints = serial(['joint1', 'joint2', 'joint3'])
    urdf = robot(f'base {links}', *joints)
    assert read(tmp_path, 'J3,J1,J2\n1,0,0.5\n', urdf).positions.tolist() == [[0, 0.5, 1]]
    with pytest.raises(HandEyeError, match='same names in both'):
        read(tmp_path, 'joint_0,joint_1,joint_2,joint_3\n0,0,0,0\n', urdf)
