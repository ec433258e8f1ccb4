"""Files as particular programs and people write them."""

import io
import json
import pickle

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from test_formats_poses import NAMES, POSES, ROTVEC, RPY, STAMPS, WXYZ, XYZ, XYZW, table

from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.intrinsics import read_camera_info
from handeye_ros.formats.poses.files import read_poses, read_sides
from handeye_ros.formats.poses.tables import OpenAnglesError
from handeye_ros.formats.recordings.layout import find_camera_info, find_poses
from handeye_ros.model.lens import Lens
from handeye_ros.settings import Settings
from handeye_ros.settings.source import EULER_FORMATS


@pytest.fixture
def saved(tmp_path):
    def saved(content, name='poses.txt'):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return saved


def each(template, *columns):
    """The template for each pose, with its number as n."""
    rows = np.column_stack(columns).tolist()
    return ''.join(template.format(*row, n=n) + '\n' for n, row in enumerate(rows))


def npz(*arrays, **named):
    file = io.BytesIO()
    np.savez(file, *arrays, **named)
    return file.getvalue()


FLAT, ROWS = POSES.reshape(-1, 16), '{} {} {} {}\n' * 4
R = POSES[:, :3, :3]
LOGS = {
    'blocks': (each('{n}:\nRotation:\n[{}, {}, {}]\nTranslation:\n[{}, {}, {}]\n', ROTVEC, XYZ), 'rotvec'),
    'a line each': (each('Pose {n}: {}, {}, {}, {}, {}, {}', XYZ, ROTVEC), 'ur'),
    'words between': (each('rot {} {} {} trans {} {} {}', ROTVEC, XYZ), 'rotvec'),
    'assignments': (each('[10:15:{n:02}] x={} y={} z={} roll={} pitch={} yaw={}', XYZ, RPY), 'auto'),
    'tf2_echo': (
        '[INFO] [1.5] [tf2_echo]: Waiting for transform base -> tool0\n'
        + each(
            'At time {}\n- Translation: [{}, {}, {}]\n- Rotation: in Quaternion (xyzw) [{}, {}, {}, {}]\n'
            '- Rotation: in RPY (radian) [{}, {}, {}]\n- Rotation: in RPY (degree) [{}, {}, {}]\n- Matrix:\n' + ROWS,
            *(STAMPS, XYZ, XYZW, RPY, np.degrees(RPY), FLAT),
        ),
        'auto',
    ),
    'topic echo': (
        each(
            'header:\n  stamp:\n    sec: 17{n:02}\n    nanosec: 5\n  frame_id: base\npose:\n  position:\n    x: {}\n'
            '    y: {}\n    z: {}\n  orientation:\n    x: {}\n    y: {}\n    z: {}\n    w: {}\n---',
            *(XYZ, XYZW),
        ),
        'auto',
    ),
    'printed message': (
        each('Pose(position=msg.Point(x={}, y={}, z={}), orientation=Quaternion(x={}, y={}, z={}, w={}))', XYZ, XYZW),
        'auto',
    ),
    'KUKA': (
        each('DECL E6POS XP{n}={{X {},Y {},Z {},A {},B {},C {},S 6,T 27,E1 0.0}}', 1e3 * XYZ, np.degrees(RPY[:, ::-1])),
        'auto',
    ),
    'Fanuc': (
        each(
            'P[{n}]{{\n GP1:\n UF : 0, UT : 1,\n X = {} mm, Y = {} mm, Z = {} mm,\n'
            ' W = {} deg, P = {} deg, R = {} deg\n}};',
            1e3 * XYZ,
            np.degrees(RPY),
        ),
        'auto',
    ),
    'units and joints': (
        each(
            'Image: img_{n}.png\nJoints: 1 2 3 4 5 {n}\nPosition (mm): {} {} {}\nQuaternion (w, x, y, z): {} {} {} {}',
            1e3 * XYZ,
            WXYZ,
        ),
        'auto',
    ),
    'two lines': (each('{} {} {}\n{} {} {} {}\n', XYZ, XYZW), 'xyzw'),
    'foreign labels': (
        each('\u65cb\u8f6c:\n' + '{} {} {}\n' * 3 + '\u5e73\u79fb:\n{} {} {}', R.reshape(-1, 9), XYZ),
        'auto',
    ),
    'MATLAB slices': (each('T(:,:,{n}) =\n\n' + ROWS, FLAT), 'auto'),
    'MATLAB cells': (each('T{{{n}}} = [' + '{} {} {} {}; ' * 4 + '];', FLAT), 'auto'),
    'MATLAB rows': ('poses = [' + each('{} {} {} {} {} {};', XYZ, ROTVEC) + '];', 'rotvec'),
    'MATLAB lines': (each('[' + '{} {} {} {};' * 3 + '{} {} {} {}]', FLAT), 'auto'),
    'headings between rows': (each('Pose {n}\n{} {} {} {} {} {}', XYZ, ROTVEC), 'ur'),
    'bare numbering': (each('{n}\nrotation\n{} {} {}\ntranslation\n{} {} {}', ROTVEC, XYZ), 'ur'),
    'logging': (each('2024-03-01 10:15:{n:02},123 INFO pose {n}: ({}, {}, {}, {}, {}, {})', XYZ, ROTVEC), 'ur'),
    'ABB': (each('robtarget p{n}:=[[{},{},{}],[{},{},{},{}],[0,0,1,0],[9E9,9,9,9,9,9]];', 1e3 * XYZ, WXYZ), 'abb'),
    'R before t': (table('', R.reshape(-1, 9), XYZ), 'auto'),
    'joints beside': (table('A1,A2,A3,A4,A5,A6,x,y,z,roll,pitch,yaw', RPY, RPY, XYZ, RPY), 'auto'),
    'Python list': (str(POSES.tolist()), 'auto'),
    'NumPy repr': ('\n'.join(f'array({np.array2string(p, precision=12, separator=", ")})' for p in POSES), 'auto'),
    'numbered matrices': (each('{n}\n' + ROWS, FLAT), 'auto'),
    'decimal commas': (each(ROWS, FLAT).replace('.', ',').replace(' ', ';'), 'auto'),
    'lists in cells': ('image,pose\n' + each('img_{n}.png,"[{}, {}, {}, {}, {}, {}]"', XYZ, ROTVEC), 'ur'),
    'RTDE': (
        table(
            ','.join(
                [
                    'timestamp',
                    *(f'{name}_{n}' for name in ('actual_q', 'target_TCP_pose', 'actual_TCP_pose') for n in range(6)),
                ]
            ),
            STAMPS,
            RPY,
            RPY,
            RPY,
            XYZ,
            XYZ,
            ROTVEC,
        ),
        'ur',
    ),
    'R beside t': (table('r11,r12,r13,r21,r22,r23,r31,r32,r33,tx,ty,tz', R.reshape(-1, 9), XYZ), 'auto'),
    'sorted keys.yaml': (yaml.safe_dump({f'pose_{n}': pose.tolist() for n, pose in enumerate(POSES)}), 'auto'),
    'named stations.json': (
        json.dumps(
            {
                n: {'pos': p, 'quat_xyzw': q}
                for n, p, q in zip(
                    ['home', 'left', 'right', 'up', 'down', 'near', 'far', 'ab', 'cd', 'ef', 'gh', 'ij'],
                    XYZ.tolist(),
                    XYZW.tolist(),
                    strict=True,
                )
            }
        ),
        'auto',
    ),
    'a key for units.json': (
        json.dumps({'units': 'mm, deg', 'xyz': (1e3 * XYZ).tolist(), 'rpy': np.degrees(RPY).tolist()}),
        'auto',
    ),
    'attributes.xml': ('<poses>' + each('<pose xyz="{} {} {}" rpy="{} {} {}"/>', XYZ, RPY) + '</poses>', 'auto'),
    'unnamed.npz': (npz(*POSES), 'auto'),
    'unnamed parts.npz': (npz(R, XYZ), 'auto'),
    'along the last axis.npz': (
        npz(T=POSES.transpose(1, 2, 0), notes=np.array([{}]), image=np.zeros((300, 400))),
        'auto',
    ),
}


@pytest.mark.parametrize('name', LOGS)
def test_poses(saved, name):
    content, pose_format = LOGS[name]
    found = read_poses(saved(content, name if '.' in name else 'log.txt'), Settings(pose_format=pose_format))
    assert np.allclose(found.poses, POSES, atol=1e-8)


def test_a_log_gives_its_stamps_and_images(saved):
    assert np.array_equal(read_poses(saved(LOGS['tf2_echo'][0]), Settings()).stamps, STAMPS)
    assert list(read_poses(saved(LOGS['units and joints'][0]), Settings()).names) == NAMES


BLOCKS = LOGS['blocks'][0]


@pytest.mark.parametrize(
    ('content', 'sentence'),
    [
        (BLOCKS[: BLOCKS.rindex('Translation')], 'the pose at line 69 lacks its Translation'),
        (BLOCKS[: BLOCKS.rindex(',')], 'the pose at line 69 lacks its Translation'),
        (BLOCKS.replace('Translation', 'Oops', 1), 'the pose at line 3 lacks its Translation'),
        (each(ROWS, FLAT)[:-20], 'line'),
        (pickle.dumps(POSES), 'is a pickle'),
        (
            table(
                'tcp_x,tcp_y,tcp_z,tcp_a,tcp_b,tcp_c,flange_x,flange_y,flange_z,flange_a,flange_b,flange_c',
                XYZ,
                RPY,
                RPY,
                XYZ,
            ),
            r'several series of poses \(tcp, flange\)',
        ),
    ],
    ids=range(6),
)
def test_what_is_incomplete_or_ambiguous_is_refused(saved, content, sentence):
    with pytest.raises(HandEyeError, match=sentence):
        read_poses(saved(content), Settings(pose_format='rotvec'))


def test_numbered_pairs_give_both_sides_and_a_name_chooses_one(saved):
    matrix = '{}: !!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: d\n  data: {}\n'
    pairs = [matrix.format(f'T{side + 1}_{n}', FLAT[~n if side else n].tolist()) for n in range(12) for side in (0, 1)]
    path = saved('%YAML:1.0\nframeCount: 12\n' + ''.join(pairs), 'pairs.yml')
    sides = read_sides(path, Settings())
    assert np.allclose(sides.robot.poses, POSES)
    assert np.allclose(sides.camera.poses, POSES[::-1])
    assert (sides.labels, sides.target_in_camera) == (('t1', 't2'), None)
    assert np.allclose(read_poses(f'{path}:T2', Settings()).poses, POSES[::-1])
    assert 't1 is read as the robot' in read_poses(path, Settings()).warnings[0].text


def test_a_folder_may_have_a_file_for_each_part_but_no_empty_one(saved, tmp_path):
    for n, pose in enumerate(POSES):
        saved(table('', pose[:3, :3]), f'R_{n}.txt')
        saved(table('', pose[:3, 3]), f't_{n}.txt')
    assert np.allclose(read_poses(tmp_path, Settings()).poses, POSES)
    saved('', 'R_4.txt')
    with pytest.raises(HandEyeError, match=r't_4\.txt lacks its R'):
        read_poses(tmp_path, Settings())
    saved('', 't_4.txt')
    with pytest.raises(HandEyeError, match=r't_4\.txt holds no poses'):
        read_poses(tmp_path, Settings())


@pytest.mark.parametrize('header', ['x,y,z,a,b,c', 'x,y,z,rx,ry,rz', ''])
def test_the_flags_of_each_alternative_give_its_poses(saved, header):
    path = saved(table(header, 1e3 * XYZ, Rotation.from_matrix(R).as_euler('ZYZ', True)))
    try:
        first = read_poses(path, Settings())
    except OpenAnglesError as error:
        first = error.table
    alternatives = {each.flags: each.poses for each in first.candidates() if not each.remedy}
    assert np.allclose(alternatives['--pose-format euler:ZYZ --length-unit mm'], POSES)
    assert len(alternatives) >= len(EULER_FORMATS)
    for flags, poses in alternatives.items():
        words = flags.split()
        settings = {flag[2:].replace('-', '_'): value for flag, value in zip(words[::2], words[1::2], strict=True)}
        assert np.allclose(read_poses(path, Settings(**settings)).poses, poses)


def test_the_command_line_keeps_the_case_of_an_euler_order(saved, capsys):
    robot = saved(table('', XYZ, Rotation.from_matrix(R).as_euler('ZYX')), 'robot.csv')
    mount = POSES[0]
    camera = POSES @ mount
    camera = saved(table('', camera[:, :3, 3], Rotation.from_matrix(camera[:, :3, :3]).as_euler('zxz')), 'camera.csv')
    flags = ['--pose-format', 'Euler:ZYX', '--camera-pose-format', 'euler:zxz', '--metric', '--json']
    assert main(['solve', str(robot), str(camera), *flags]) == 0
    found = json.loads(capsys.readouterr().out)['transform']['translation']
    assert np.allclose([found[axis] for axis in 'xyz'], mount[:3, 3])


def test_day_numbers_become_seconds_but_seconds_of_that_size_stay(saved):
    def stamps(values):
        return read_poses(saved(table('time,x,y,z,qx,qy,qz,qw', values, XYZ, XYZW)), Settings()).stamps

    assert np.allclose(stamps(25569 + STAMPS / 86400), STAMPS, rtol=0, atol=1e-5)
    assert np.array_equal(stamps(45000 + 0.25 * np.arange(12)), 45000 + 0.25 * np.arange(12))


@pytest.mark.parametrize(
    ('page', 'word', 'on_disk'),
    [
        ('cp1252', 'Gr\xf6\xdfe', False),
        ('cp1251', '\u0421\u043d\u0438\u043c\u043e\u043a', False),
        ('gbk', '\u56fe\u50cf', False),
        ('cp932', '\u753b\u50cf\u30bd', False),
        ('cp949', '\uc774\ubbf8\uc9c0', False),
        ('cp1253', '\u03b5\u03b9\u03ba\u03cc\u03bd\u03b1', True),
        ('cp1250', 'zdj\u0119cie', True),
        ('cp950', '\u5716\u7247', True),
    ],
)
def test_names_in_a_code_page(saved, page, word, on_disk):
    if on_disk:
        saved('', f'images/{word}_0.png')
    text = 'image,x,y,z,qx,qy,qz,qw\n' + each(word + '_{n}.png' + ',{}' * 7, XYZ, XYZW)
    assert read_poses(saved(text.encode(page)), Settings()).names[3] == f'{word}_3.png'


def test_only_what_holds_poses_is_taken_for_them(saved, tmp_path):
    saved('', 'images_robot/0.png')
    saved('Bought in May.', 'robot_manual/notes.txt')
    path = saved(BLOCKS, 'log.txt')
    assert find_poses(tmp_path) == path
    path = saved(BLOCKS, 'robot_poses.txt')
    saved(BLOCKS, 'camera_poses.txt')
    assert find_poses(tmp_path) == path


LENS = Lens(640, 480, 500, 510, 320, 240, 'plumb_bob', (0.1, -0.2, 0.01, 0.02, 0.0))
K, D = LENS.matrix, np.array(LENS.distortion)
REALSENSE = {'width': 640, 'height': 480, 'fx': 500, 'fy': 510, 'ppx': 320, 'ppy': 240, 'coeffs': D.tolist()}
LENSES = {
    'streams.json': json.dumps(
        {'depth': REALSENSE | {'fx': 380, 'coeffs': [0] * 5}, 'color': REALSENSE, 'depth_scale': 0.001}
    ),
    'printed.txt': '[ 640x480  p[320 240]  f[500 510]  Inverse Brown Conrady [0.1 -0.2 0.01 0.02 0] ]',
    'ost.txt': '# oST version 5.0 parameters\n[image]\nwidth\n640\n\nheight\n480\n\n[narrow_stereo]\n\ncamera matrix\n'
    '500 0 320\n0 510 240\n0 0 1\n\ndistortion\n0.1 -0.2 0.01 0.02 0\n\nrectification\n1 0 0\n0 1 0\n0 0 1\n\n'
    'projection\n490 0 320 0\n0 490 240 0\n0 0 1 0\n',
    'orb_slam.yaml': '%YAML:1.0\nCamera.type: "PinHole"\nCamera1.fx: 500\nCamera1.fy: 510\n'
    'Camera1.cx: 320\nCamera1.cy: 240\n'
    'Camera1.k1: 0.1\nCamera1.k2: -0.2\nCamera1.p1: 0.01\nCamera1.p2: 0.02\nCamera.width: 640\nCamera.height: 480\n'
    'Camera.fps: 30\nViewer.ViewpointF: 500\nViewer.CameraSize: 0.08\nViewer.PointSize: 2\nViewer.GraphLineWidth: 0.9',
    'table.txt': 'fx,fy,cx,cy,k1,k2,p1,p2\n500,510,320,240,0.1,-0.2,0.01,0.02',
    'product.json': json.dumps(REALSENSE | {'model': 'D435i'}),
    'bare.txt': '500 0 320\n0 510 240\n0 0 1\n0.1 -0.2 0.01 0.02 0\n',
    'tutorial.npz': npz(
        ret=0.3,
        mtx=K,
        dist=D[None],
        newcameramtx=K * [0.9, 0.9, 1],
        roi=[3, 4, 630, 470],
        rvecs=np.ones((5, 3, 1)),
        tvecs=np.array([[1], [1, 2]], object),
    ),
    'unnamed.npz': npz(K, D),
    'in a list.json': json.dumps({'cameras': [{'name': 'wrist', 'size': '640x480', 'K': K.tolist(), 'D': D.tolist()}]}),
}


@pytest.mark.parametrize('name', LENSES)
def test_intrinsics(saved, tmp_path, name):
    path = saved(LENSES[name], name)
    assert read_camera_info(path).lens(640, 480, False) == LENS
    assert find_camera_info(tmp_path) == path


def test_a_bare_matrix_takes_the_distortion_beside_it(tmp_path):
    for name, array in {'left_camera_matrix': K, 'left_dist': D[None], 'a_right_dist': 2 * D}.items():
        np.save(tmp_path / name, array)
    assert read_camera_info(tmp_path / 'left_camera_matrix.npy').lens(640, 480, False) == LENS


def test_one_of_several_cameras_is_chosen_by_name(saved):
    path = saved(npz(K1=K * [0.9, 0.9, 1], D1=2 * D, K2=K, D2=D, R=np.eye(3), image_size=[640, 480]), 'stereo.npz')
    with pytest.raises(HandEyeError, match=r'several cameras \(K1, K2\)'):
        read_camera_info(path)
    assert read_camera_info(f'{path}:K2').lens(640, 480, False) == LENS


@pytest.mark.parametrize('content', [npz(K1=K, K2=2 * K - np.diag([0, 0, 1])), npz(K=K)[:100]], ids=['two', 'cut'])
def test_faulty_intrinsics_in_a_folder_are_not_passed_over(saved, tmp_path, content):
    path = saved(content, 'calibration.npz')
    assert find_camera_info(tmp_path) == path


@pytest.mark.parametrize(('name', 'of_target'), [('T_cam_board', True), ('T_board_cam', None), ('tvecs', True)])
def test_only_a_clear_name_gives_the_cameras_direction(saved, name, of_target):
    path = saved(npz(robot=POSES, **{name: POSES}), 'pairs.npz')
    assert read_sides(path, Settings()).target_in_camera is of_target


def test_a_pickled_dictionary_of_intrinsics_is_refused(tmp_path):
    np.save(tmp_path / 'lens.npy', {'K': K})
    with pytest.raises(HandEyeError, match=r'numpy\.savez'):
        read_camera_info(tmp_path / 'lens.npy')
