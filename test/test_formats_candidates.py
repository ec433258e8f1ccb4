"""Files that can be read in more than one way are read right, or refused with the reading that fits."""

import json
import random

import cv2
import numpy as np
import pytest
import yaml
from bag_writing import picture
from pose_sets import MOUNT, START, jitter, moves, write_poses
from scipy.io import savemat
from scipy.spatial.transform import Rotation
from test_formats_cell import CHAIN, URDF, angles, folder
from test_formats_poses import POSES, ROTVEC, RPY, STAMPS, XYZ, XYZW, table
from test_formats_users_files import each, saved  # noqa: F401

from handeye_ros import solve
from handeye_ros.analysis.diagnosis import diagnose
from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.documents import read_documents
from handeye_ros.formats.poses.files import read_poses, read_sides
from handeye_ros.formats.recordings.layout import find_camera_info
from handeye_ros.formats.robot.joints import read_joints
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.offline.gathering import gather
from handeye_ros.settings import Settings
from handeye_ros.settings.source import EULER_FORMATS

# ruff: noqa: F811
BOARD = START @ MOUNT @ rigid.make(rigid.exp([0.2, 0.1, 0.4]), [0.0, 0.0, 0.5])


def sides(seed=0, motion=None, noise=(2e-4, 0.02)):
    """base_from_effector and camera_from_board, for a camera on the wrist."""
    rng = np.random.default_rng(seed)
    robot = START @ (moves('general', 12, rng) if motion is None else motion)
    return robot, jitter(rigid.invert(robot @ MOUNT) @ BOARD, rng, *noise)


def is_right(result):
    return result.status == 'full' and np.less(rigid.difference(result.transform, MOUNT), (0.003, 0.005)).all()


@pytest.mark.parametrize(
    ('name', 'inverted'),
    [
        *((name, True) for name in ('T_base2gripper', 'base_in_tool0', 'flange_from_base', 'tcp_T_base', 'T_ee_base')),
        *((name, False) for name in ('T_gripper2base', 'T_base_ee', 'base_T_flange', 'T_base2tool', 'T_ee_base')),
        *(('base_to_tool', inverted) for inverted in (False, True)),
    ],
)
def test_a_name_and_the_motion_give_the_robots_direction(saved, name, inverted):
    robot, board = sides()
    both = {name: (rigid.invert(robot) if inverted else robot).tolist(), 'T_world2cam': board.tolist()}
    path = saved(json.dumps(both), 'pairs.json')
    assert is_right(solve(path))
    assert 'use --mount eye_in_hand' in solve(path, mount='eye_to_hand').message


def test_a_named_camera_file_is_inverted_once_with_or_without_the_flag(saved):
    robot, board = sides()
    path = saved(json.dumps({'target2cam': board.tolist()}), 'camera.json')
    assert all(is_right(solve(robot, path, target_in_camera=flag)) for flag in (False, True))


@pytest.mark.parametrize('seed', range(6))
def test_a_gimbal_that_hardly_tilts_is_told_from_its_inverse(seed):
    turns = np.random.default_rng(seed).uniform(-1, 1, (16, 2)) * np.radians([22, 4])
    robot = rigid.make(Rotation.from_euler('ZY', turns).as_matrix(), np.zeros((16, 3)))
    camera = jitter(robot @ MOUNT, np.random.default_rng(seed), 5e-4, 0.1)
    assert diagnose(robot, camera, 'eye_in_hand', camera_given=True) is None
    assert diagnose(rigid.invert(robot), camera, 'eye_in_hand', camera_given=True).code == 'poses_inverted'


@pytest.mark.parametrize('turns', [4, 6, 8])
def test_poses_on_a_grid_raise_no_alarm(turns):
    yaw, z, x = np.meshgrid(np.linspace(-0.6, 1.1, turns), np.arange(4) * 0.03, np.arange(6) * 0.05, indexing='ij')
    yaw, z, x = (part.T.ravel() for part in (yaw, z, x))
    robot = rigid.make(rigid.exp(np.outer(yaw, [0, 0, 1])), np.column_stack([x, 0 * x, z]))
    camera = jitter(robot @ MOUNT, np.random.default_rng(0), 1e-3, 0.2)
    assert diagnose(robot, camera, 'eye_in_hand', camera_given=True) is None


@pytest.mark.parametrize('pose_format', ['rotvec', 'rpy', 'auto'])
def test_angles_before_the_position_are_named_and_the_remedy_works(saved, pose_format):
    robot, board = sides()
    turns = Rotation.from_matrix(robot[:, :3, :3].copy())
    columns = turns.as_euler('xyz') if pose_format == 'rpy' else turns.as_rotvec(), robot[:, :3, 3]
    options = {'target_in_camera': True, 'pose_format': pose_format}
    try:
        said = solve(saved(table('', *columns)), board, **options).message
    except HandEyeError as error:
        said = str(error)
    assert 'three angles come before the position' in said
    options['pose_format'] = pose_format.replace('auto', 'rotvec')
    assert is_right(solve(saved(table(said.rstrip('.').split()[-1], *columns)), board, **options))


YAW = np.linspace(-2.0, 2.5, 12)
LEVEL = rigid.make(rigid.exp(np.outer(YAW, [0, 0, 1])), XYZ)


@pytest.mark.parametrize(
    ('content', 'has_z'),
    [
        (table('x,y,yaw', XYZ[:, :2], YAW), False),
        (table('time,x,y,theta', STAMPS, XYZ[:, :2], YAW), False),
        (table('X [mm],Y [mm],Z [mm],R [deg]', 1e3 * XYZ, np.degrees(YAW)), True),
        (table('X,Y,Z,U', XYZ, np.degrees(YAW)), True),
        (table('x,y,z,rz', XYZ, YAW), True),
        (table('x,y,rot,v,w', XYZ[:, :2], YAW, XYZ[:, 1:]), False),
        (each('{{"x": {}, "y": {}, "theta": {}}}', XYZ[:, :2], YAW), False),
        (each('x={} y={} heading={}', XYZ[:, :2], YAW), False),
    ],
    ids=range(8),
)
def test_one_angle_is_about_z(saved, content, has_z):
    poses = read_poses(saved(content), Settings()).poses
    assert np.allclose(poses, rigid.make(LEVEL[:, :3, :3], XYZ * [1, 1, has_z]))


def test_a_bad_first_row_of_a_narrow_table_is_not_taken_for_a_title(saved):
    with pytest.raises(HandEyeError, match='line 2, column x'):
        read_poses(saved('x,y,yaw\nn/a,0.2,0.3\n0.1,0.2,0.3\n0.2,0.2,0.3\n'), Settings())


TURNS = Rotation.from_matrix(POSES[:, :3, :3].copy())
OPENING = np.linspace(0.08, 0.0, 12)
UR = 'p[{}, {}, {}, {}, {}, {}]'
TEXTS = {
    'quaternion first': (table('', STAMPS, XYZW, XYZ), 'xyzw'),
    'quaternion and gripper': (table('', XYZ, XYZW, OPENING), 'xyzw'),
    'angles and gripper': (each('{{"state": [{}, {}, {}, {}, {}, {}, {}]}}', XYZ, RPY, OPENING), 'rpy'),
    'stamp and angles': (table('', STAMPS, XYZ, RPY), 'rpy'),
    'seven under a key': (
        each('{{"q": [1, 2, 3, 4, 5, 6, {n}], "ee_pose_quaternion": [{}, {}, {}, {}, {}, {}, {}]}}', XYZ, XYZW),
        'auto',
    ),
    'angles named by the key': (each('{{"ee_pose_rpy": [{}, {}, {}, {}, {}, {}]}}', XYZ, RPY), 'auto'),
    'a list of angles': (each('{{"position": [{}, {}, {}], "angles": [{}, {}, {}]}}', XYZ, RPY), 'rpy'),
    'a column a pose': (json.dumps({'t': XYZ.T.tolist(), 'R': POSES[:, :3, :3].tolist()}), 'auto'),
    'order named by the key': (
        each('{{"pos_quat_wxyz": [{}, {}, {}, {}, {}, {}, {}]}}', XYZ, XYZW[:, [3, 0, 1, 2]]),
        'auto',
    ),
    'Greek angles': (table('x,y,z,phi,theta,psi', XYZ, RPY), 'rpy'),
    'UR moves': (
        'def run():\n set_tcp(p[0,0,0.1,0,0,0])\n movej([0, 1, 2, 3, 4, 5])\n # movel(p[1,1,1,0,0,0])\n'
        + each(f' movel({UR}, a=1.2, v=0.25)\n sleep(1.5)', XYZ, ROTVEC)
        + 'end',
        'auto',
    ),
    'UR waypoints': (
        each(f'global W{{n}}_p={UR}\nglobal W{{n}}_q=[1, 2, 3, 4, 5, 6]', XYZ, ROTVEC)
        + each('movej(get_inverse_kin(W{n}_p, qnear=W{n}_q), a=1.4)', XYZ),
        'ur',
    ),
}


@pytest.mark.parametrize('name', TEXTS)
def test_the_pose_is_found_among_other_numbers(saved, name):
    content, pose_format = TEXTS[name]
    assert np.allclose(read_poses(saved(content), Settings(pose_format=pose_format)).poses, POSES)


def test_a_pose_that_a_program_works_out_is_refused(saved):
    with pytest.raises(HandEyeError, match='line 2 moves to a pose that is worked out'):
        read_poses(saved('movel(p[1, 2, 3, 0, 0, 0])\nmovel(pose_trans(a, p[0, 0, 1, 0, 0, 0]))'), Settings())


def test_halcons_files_state_their_convention(saved, tmp_path):
    turns = {0: TURNS.as_euler('XYZ', True) % 360, 2: TURNS.as_euler('xyz', True), 4: XYZW[:, :3] / XYZW[:, 3:]}
    for row, code in enumerate([0, 2, 4] * 4):
        saved('# type\nf {}\n\nr {} {} {}\n\nt {} {} {}\n'.format(code, *turns[code][row], *XYZ[row]), f'p_{row}.dat')
    assert np.allclose(read_poses(tmp_path, Settings()).poses, POSES)
    with pytest.raises(HandEyeError, match='pose type 9'):
        read_poses(saved('f 9\nr 1 2 3\nt 1 2 3'), Settings())


def test_matlabs_files(tmp_path):
    cells = np.empty(12, object)
    cells[:] = list(POSES)
    variables = {'robot': POSES.transpose(1, 2, 0), 'run': {'camera': cells[::-1]}, 'image': np.zeros((300, 400))}
    savemat(path := tmp_path / 'poses.mat', variables, do_compression=True)
    found = read_sides(path, Settings())
    assert np.allclose([found.robot.poses, found.camera.poses], [POSES, POSES[::-1]])
    for content, words in ((path.read_bytes()[:400], 'cut off'), (b'MATLAB 7.3 MAT-file', '-v7')):
        path.write_bytes(content)
        with pytest.raises(HandEyeError, match=words):
            read_poses(path, Settings())


def test_a_folder_with_both_sides(tmp_path):
    for row, (robot, board) in enumerate(zip(*sides(), strict=True)):
        np.savetxt(tmp_path / f'pose{row}.txt', robot)
        np.savez(tmp_path / f'tagpose{row}', rvec=rigid.log(board[:3, :3])[:, None], tvec=board[:3, 3:])
    assert is_right(solve(tmp_path))


@pytest.mark.parametrize('robot', ['pose.txt', 'joints.json'])
def test_a_folder_for_each_view(tmp_path, robot):
    (tmp_path / 'arm.urdf').write_text(URDF)
    for index in range(11):
        (view := tmp_path / f'view_{index}').mkdir()
        for name, pixels in {
            'rgb': picture(index),
            'mask': picture(0),
            'depth': np.full((48, 64), 100 + index, 'u2'),
        }.items():
            cv2.imwrite(str(view / f'{name}.png'), pixels)
        joints = json.dumps(dict(zip(CHAIN.inputs, angles(index), strict=True)))
        if index != 4:
            (view / robot).write_text(joints if 'joints' in robot else table('', CHAIN.forward(angles(index))))
    keyframes, indices = gather(tmp_path, Settings()).keyframes, [index for index in range(11) if index != 4]
    assert [keyframe.label for keyframe in keyframes] == [f'view_{index}' for index in indices]
    assert np.allclose([each.base_from_effector for each in keyframes], CHAIN.forward(list(map(angles, indices))))
    assert [round(1e3 * each.depth.depths[5, 5]) - 100 for each in keyframes] == indices


def test_other_runs_beside_a_video_are_not_its_views(saved, tmp_path):
    for name in ('run1', 'run2', 'run3'):
        folder(tmp_path / name)
    saved('', 'run4.mp4')
    with pytest.raises(HandEyeError, match='has no camera_info'):
        find_camera_info(tmp_path)


RECORDS = {
    'named.json': lambda pan, lift: json.dumps({'lift': lift, 'pan': pan, 'gripper': 0.5}),
    'state.yaml': lambda pan, lift: yaml.safe_dump(
        {'name': ['lift', 'pan'], 'position': [lift, pan], 'effort': [3, 4]}
    ),
    'headed.csv': lambda pan, lift: f'lift,gripper,pan\n{lift},0.5,{pan}\n',
    'lines.txt': lambda pan, lift: f'lift: {lift}\npan: {pan}\n',
    'bare.txt': lambda pan, lift: f'{pan} {lift}\n',
    'column.txt': lambda pan, lift: f'{pan}\n{lift}\n',
    'list.json': lambda pan, lift: json.dumps({'joint_positions': [pan, lift, 0.5], 'joint_vel': [1, 2, 3]}),
}


@pytest.mark.parametrize('name', RECORDS)
def test_a_folder_of_joint_files(saved, tmp_path, name):
    (folder(tmp_path) / 'poses.csv').unlink()
    saved(URDF, 'arm.urdf')
    for index in range(5):
        saved(RECORDS[name](*angles(index)), f'joints/{index:03}_{name}')
    collected = gather(tmp_path, Settings())
    assert np.allclose(
        [each.base_from_effector for each in collected.keyframes], CHAIN.forward(list(map(angles, range(5))))
    )
    assert any("URDF's order" in each.text for each in collected.warnings) == (name in list(RECORDS)[4:])


def test_joints_as_json_lines(saved):
    lines = each('{{"joint_positions": [{}, {}], "ee_pose": [1, 2, 3, 4, 5, 6], "timestamp": 1.{n}}}', [[0.1, 0.2]] * 3)
    joints = read_joints(saved(lines, 'states.jsonl'), parse_urdf(URDF), Settings())
    assert (joints.positions.tolist(), joints.stamps.tolist()) == ([[0.1, 0.2]] * 3, [1.0, 1.1, 1.2])


def test_warnings_tell_apart_inputs_of_one_name(tmp_path):
    paths = [folder(tmp_path / day / 'run') for day in ('monday', 'friday')]
    (paths[1] / 'images' / '2.png').write_bytes(b'')
    collected = gather(paths, Settings())
    assert collected.warnings[0].text.startswith('friday/run: 1 of the images')
    assert collected.keyframes[0].label == 'monday/run 0.png'


def test_what_is_past_a_limit_is_called_so_in_the_result_too(saved, capsys):
    links = ''.join(f'<link name="{n}"/><joint name="{n}"/>' for n in range(5000))
    urdf = saved(f'<robot>{links}</robot>', 'arm.urdf')
    assert main(['solve', str(urdf), '--urdf', str(urdf), '--json']) == 1
    (finding,) = json.loads(capsys.readouterr().out)['findings']
    assert (finding['code'], finding['figures']) == ('past_limit', {'limit': 1000})
    with pytest.raises(HandEyeError, match='past the limit of 4,000,000 values'):
        read_documents(saved('- [1, 2, 3, 4]\n' * 2_000_000, 'long.yaml'))


@pytest.mark.parametrize('seed', range(60))
def test_any_spelling_unit_and_direction_is_read_right_or_refused_with_its_cause(tmp_path, seed):
    """The writer picks a spelling, and the user tells of it truly, or not at all, or with one mistake."""
    chance, (robot, board) = random.Random(seed), sides(seed)
    spelling = chance.choice(['xyzw', 'wxyz', 'rotvec', 'rpy', chance.choice(EULER_FORMATS)])
    length, angle = chance.choice(['m', 'mm', 'cm']), chance.choice(['rad', 'deg'])
    mistake = chance.choice(['', '', 'inverted', 'pose_format', 'length_unit', 'angle_unit', 'target_in_camera'])
    written = rigid.scaled(
        rigid.invert(robot) if mistake == 'inverted' else robot, {'m': 1, 'cm': 100, 'mm': 1e3}[length]
    )
    turns = Rotation.from_matrix(written[:, :3, :3].copy())
    if spelling in ('xyzw', 'wxyz'):
        numbers = np.roll(turns.as_quat(), int(spelling == 'wxyz'), axis=1)
    else:
        numbers = turns.as_rotvec() if spelling == 'rotvec' else turns.as_euler(spelling.partition(':')[2] or 'xyz')
        numbers = np.degrees(numbers) if angle == 'deg' else numbers
    told = {'pose_format': spelling, 'length_unit': length, 'angle_unit': angle, 'target_in_camera': True}
    told.pop(mistake, None)
    try:
        result = solve(write_poses(tmp_path / 'robot.csv', written, '', numbers), board, metric=True, **told)
    except HandEyeError as error:
        assert mistake
        assert error.finding.code == 'spelling_ambiguous'
        return
    named = ('Robot and camera agree only if' in result.message) and result.status == 'failed' and mistake
    assert is_right(result) or named
