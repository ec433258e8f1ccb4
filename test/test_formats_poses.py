import json

import numpy as np
import pytest
import yaml

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.poses.files import read_poses, read_sides
from handeye_ros.formats.poses.pairing import pair_by_name
from handeye_ros.formats.stored.results import read_result, transform_to_dict
from handeye_ros.model import rigid
from handeye_ros.settings import Settings


def turn(axis, angles):
    return rigid.exp(np.outer(angles, np.eye(3)[axis]))


_RANDOM = np.random.default_rng(0)
ROLL, PITCH, YAW = _RANDOM.uniform(-1.4, 1.4, (3, 12))
POSES = rigid.make(turn(2, YAW) @ turn(1, PITCH) @ turn(0, ROLL), _RANDOM.uniform(0.3, 1.3, (12, 3)))
XYZ, XYZW, STAMPS = POSES[:, :3, 3], rigid.quaternion(POSES), 1.7e9 + 0.25 * np.arange(12)
WXYZ, ROTVEC, RPY = np.roll(XYZW, 1, axis=1), rigid.log(POSES[:, :3, :3]), np.c_[ROLL, PITCH, YAW]
NAMES = [f'img_{index}.png' for index in range(12)]


def table(header, *columns, separator=','):
    rows = [separator.join(map(repr, row)) for row in np.column_stack(columns).tolist()]
    return '\n'.join([header] * bool(header) + rows) + '\n'


CLEAN = table('x,y,z,qx,qy,qz,qw', XYZ, XYZW)


@pytest.fixture
def read(tmp_path):
    def read(text, name='poses.csv', camera=False, **settings):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_poses(tmp_path / name, Settings(**settings), camera)

    return read


SAVED_AS = {
    'byte-order mark': CLEAN.encode('utf-8-sig'),
    'UTF-16': CLEAN.replace(',', '\t').replace('\n', '\r\n').encode('utf-16'),
    'UTF-16 with no mark': CLEAN.encode('utf-16-le'),
    'code page': f'Größe der Zelle\n{CLEAN}'.encode('cp1252'),
    'semicolons and decimal commas': 'sep=;\n' + CLEAN.replace(',', ';').replace('.', ','),
    'spaces and decimal commas': CLEAN.replace(',', ' ').replace('.', ','),
    'quoted decimal commas': '\n'.join(
        '"' + row.replace(',', '"|"').replace('.', ',').replace('|', ',') + '"' for row in CLEAN.split()
    ),
    'title and blank rows': 'Robot poses, cell 4, 2024-03-01\n,,,,,,\n\n' + CLEAN.replace('\n', '\n\n,,,,,,\n') + 'End',
    'whole lines quoted': ''.join(f'"{line}";;\n' for line in CLEAN.split()),
    'remarks': table(
        '# the base frame of the robot at each time, as it was\n# format: x y z qw qx qy qz (metric)',
        XYZ,
        WXYZ,
        separator=' ',
    ),
    'MATLAB': '[' + table('', POSES.reshape(-1, 4), separator=' ').replace('\n', ';\n') + ']',
    'upper case': CLEAN.upper(),
    'old Mac line ends': CLEAN.replace('\n', '\r'),
    'trailing separators': CLEAN.replace('\n', ',,\n'),
    'minus signs': CLEAN.replace('-', '\u2212'),
    'a row of sums': table('name,x,y,z,qx,qy,qz,qw', range(12), XYZ, XYZW) + 'Total,9,9,9,1,1,1,9\n',
    'other order': table('qw,qx,qy,qz,speed,tz,ty,tx', WXYZ, STAMPS, XYZ[:, ::-1]),
    'commented header': table('# timestamp tx ty tz qw qx qy qz', STAMPS, XYZ, WXYZ, separator=' '),
    'bare letters': table('x,y,z,w,x,y,z', XYZ, WXYZ),
    'millimetres': table('X [mm]\tY [mm]\tZ [mm]\tQx\tQy\tQz\tQw', 1000 * XYZ, XYZW, separator='\t'),
    'degrees': table(
        'x (cm) y (cm) z (cm) roll (deg) pitch (deg) yaw (deg)', 100 * XYZ, np.degrees(RPY), separator=' '
    ),
    'units in cells': 'x,y,z,roll,pitch,yaw\n'
    + '\n'.join('{} mm,{} mm,{} mm,{}°,{}°,{}°'.format(*row) for row in np.c_[1000 * XYZ, np.degrees(RPY)].tolist()),
    'rostopic': table(
        '%time,field.header.seq,field.header.stamp,'
        + ','.join([f'field.pose.position.{a}' for a in 'xyz'] + [f'field.pose.orientation.{a}' for a in 'xyzw']),
        *(STAMPS * 1e9 + 5e6, range(12), STAMPS * 1e9, XYZ, XYZW),
    ),
    'EuRoC': table(
        '#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], v_x',
        *(STAMPS * 1e9, XYZ, WXYZ, ROLL),
    ),
    'KITTI': table('', POSES[:, :3].reshape(-1, 12), separator=' '),
    'matrix a line': table('', STAMPS, POSES.reshape(-1, 16)),
    'matrix by columns': table('', POSES.transpose(0, 2, 1).reshape(-1, 16)),
    'pandas': table(','.join(map(str, range(16))), POSES.reshape(-1, 16)),
    'labelled matrices': ''.join(table(f'Pose {n}:', pose, separator='  ') + '\n' for n, pose in enumerate(POSES)),
    '3x4 matrices': table('', POSES[:, :3].reshape(-1, 4), separator=' '),
    'printed by NumPy': '\n'.join(np.array2string(pose, precision=12, max_line_width=200) for pose in POSES),
}


@pytest.mark.parametrize('name', SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(read, name):
    found = read(SAVED_AS[name])
    assert np.allclose(found.poses, POSES, atol=1e-9)
    assert found.stamps is None or np.allclose(found.stamps, STAMPS, rtol=0, atol=1e-6)
    assert found.warnings == ()


@pytest.mark.parametrize(
    ('text', 'settings'),
    [
        (table('', XYZ, WXYZ), {'pose_format': 'wxyz'}),
        (table('', STAMPS, 1000 * XYZ, XYZW), {'pose_format': 'xyzw', 'length_unit': 'mm'}),
        (table('', XYZ, ROTVEC), {'pose_format': 'ur'}),
        (''.join(f'p{row}\n' for row in np.c_[XYZ, ROTVEC].tolist()), {'pose_format': 'ur'}),
        (table('X,Y,Z,RX,RY,RZ', 1000 * XYZ, ROTVEC), {'pose_format': 'ur', 'length_unit': 'mm'}),
        (table('', STAMPS, XYZ, np.degrees(ROTVEC)), {'pose_format': 'rotvec', 'angle_unit': 'deg'}),
        (table('', XYZ, RPY), {'pose_format': 'rpy', 'angle_unit': 'rad'}),
        (table('', 1000 * XYZ, np.degrees(RPY[:, ::-1])), {'pose_format': 'kuka'}),
        (table('X;Y;Z;C;B;A', 1000 * XYZ, np.degrees(RPY), separator=';'), {'pose_format': 'kuka'}),
        (table('', 1000 * XYZ, np.degrees(RPY)), {'pose_format': 'fanuc'}),
        (table('X,Y,Z,W,P,R', 1000 * XYZ, np.degrees(RPY)), {'pose_format': 'fanuc'}),
        (table('', 1000 * XYZ, np.degrees(RPY[:, ::-1])), {'pose_format': 'abb'}),
        (table('x,y,z,rx,ry,rz', 1000 * XYZ, np.degrees(RPY)), {'pose_format': 'abb'}),
        (table('x,y,z,q1,q2,q3,q4', 1000 * XYZ, WXYZ), {'pose_format': 'abb'}),
    ],
    ids=lambda value: '-'.join(value.values()) if isinstance(value, dict) else '',
)
def test_flags_give_each_makers_convention(read, text, settings):
    found = read(text, **settings)
    assert np.allclose(found.poses, POSES, atol=1e-9)
    assert found.warnings == ()


@pytest.mark.parametrize(
    ('text', 'flag'),
    [
        (table('', STAMPS, XYZ, XYZW), '--pose-format wxyz'),
        (table('x,y,z,roll,pitch,yaw', XYZ, RPY), '--angle-unit deg'),
        (table('X,Y,Z,A,B,C', 1000 * XYZ, np.degrees(RPY[:, ::-1])), '--pose-format kuka'),
    ],
    ids=['order', 'radians', 'maker'],
)
def test_an_assumed_convention_is_named_with_its_flag(read, text, flag):
    found = read(text)
    assert np.allclose(found.poses, POSES)
    assert [flag in warning.text for warning in found.warnings] == [True]


LINES = CLEAN.splitlines(keepends=True)
REFUSED = {
    r'--pose-format rotvec or ur.*kuka.*fanuc': table('x,y,z,rx,ry,rz', XYZ, ROTVEC),
    r'--pose-format wxyz, --pose-format xyzw': table('x,y,z,q1,q2,q3,q4', XYZ, XYZW),
    r'--length-unit mm or --length-unit m': table('x,y,z,qx,qy,qz,qw', 1000 * XYZ, XYZW),
    r'in ft': table('x [ft],y [ft],z [ft],qx,qy,qz,qw', XYZ, XYZW),
    r'line 2, column x is .n/a': LINES[0] + 'n/a,0,0,0,0,0,1\n' + LINES[2],
    r'line 2, column x is .\(1.5\)': LINES[0] + '(1.5),0,(1.5),(0.5),(0.5),0.5,0.5\n' + LINES[2],
    r'line 2, column x is .#DIV': LINES[0] + '#DIV/0!,0,0,0,0,0,1\n' + LINES[2],
    r'line 14, column qw is empty': CLEAN + '0,0,0,0,0,0',
    r'line 14 has 8 columns': CLEAN + '0,5,0,0,0,0,0,1',
    r'line 14 holds NaN': CLEAN + 'nan,0,0,0,0,0,1',
    r'line 14 has a quaternion whose length': CLEAN + '0,0,0,0,0,0,0',
    r'one decimal mark': 'x;y;z;qx;qy;qz;qw\n0,5;0.5;0;0;0;0;1',
    r'decimals or thousands': 'x;y;z;qx;qy;qz;qw\n1,204;5;0;0;0;0;1',
    r'do not name a whole pose': table('x,y,z,qx,qy,qz', XYZ, XYZW[:, :3]),
    r'mean the same': table('x,y,z,tx,qx,qy,qz,qw', XYZ, ROLL, XYZW),
    r'not a rotation': table('', (POSES * [2, 1, 1, 1]).reshape(-1, 16)),
    r'has no numbers': LINES[0],
    r'not a text file': b'PK\x03\x04\x14\x00',
}


@pytest.mark.parametrize('message', REFUSED)
def test_what_is_ambiguous_or_wrong_is_refused_with_the_place_and_the_remedy(read, message):
    with pytest.raises(HandEyeError, match=message):
        read(REFUSED[message])


def test_stamped_rows_with_nan_are_left_out_with_a_warning(read):
    found = read(table('t,x,y,z,qx,qy,qz,qw', STAMPS, XYZ * np.r_[np.nan, np.ones(11)][:, None], XYZW))
    assert np.allclose(found.poses, POSES[1:])
    assert 'line 2' in found.warnings[0].text


def test_the_camera_file_follows_the_robots_format_only_where_it_fits(read):
    assert np.allclose(read(table('', XYZ, WXYZ), camera=True, pose_format='wxyz').poses, POSES)
    beside_kuka = read(table('', XYZ, XYZW), camera=True, pose_format='kuka', length_unit='mm')
    assert np.allclose(beside_kuka.poses, POSES)
    assert '--camera-pose-format wxyz' in beside_kuka.warnings[0].text


def test_colmap_images_are_inverted_and_put_in_natural_order(read):
    inverse = rigid.invert(POSES)
    values = np.c_[np.roll(rigid.quaternion(inverse), 1, axis=1), inverse[:, :3, 3]].tolist()
    lines = [f'{99 - n} {" ".join(map(repr, values[n]))} 1 {NAMES[n]}\n' + '1.5 2.5 -1 ' * n for n in range(11, -1, -1)]
    found = read('# Image list with two lines of data per image:\n' + '\n'.join(lines), 'images.txt', camera=True)
    assert np.allclose(found.poses, POSES)
    assert list(found.names) == NAMES


def _message(pose):
    parts = transform_to_dict(pose)
    return {
        'header': {'frame_id': 'base'},
        'pose': {'position': parts['translation'], 'orientation': parts['rotation']},
    }


DOCUMENTS = {
    'transforms': yaml.safe_dump([transform_to_dict(pose) for pose in POSES]),
    'echoed messages': yaml.safe_dump_all(map(_message, POSES)) + '---\n',
    'JSON lines': '\n'.join(json.dumps(_message(pose)) for pose in POSES),
    'matrices': json.dumps(POSES.tolist()),
    'under a key': json.dumps(
        {'robot': 'x', 'frames': [{'file': n, 'T': p.tolist()} for n, p in zip(NAMES, POSES, strict=True)]}
    ),
    'by name': json.dumps(dict(zip(NAMES, POSES.tolist(), strict=True))),
    'lists': json.dumps([{'position': p, 'quat_wxyz': q} for p, q in zip(XYZ.tolist(), WXYZ.tolist(), strict=True)]),
    'R and t': json.dumps([{'R': pose[:3, :3].tolist(), 't': pose[:3, 3].tolist()} for pose in POSES]),
}


@pytest.mark.parametrize('name', DOCUMENTS)
def test_poses_in_yaml_and_json(read, name):
    found = read(DOCUMENTS[name], 'poses.yaml')
    assert np.allclose(found.poses, POSES)
    assert found.warnings == ()


WRITERS = {
    '.txt': np.savetxt,
    '.npy': np.save,
    '.yaml': lambda path, pose: path.write_text(
        f'%YAML:1.0\n---\npose: !!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: d\n  data: {pose.ravel().tolist()}'
    ),
}


@pytest.mark.parametrize('suffix', WRITERS)
def test_one_matrix_a_file_in_natural_order(tmp_path, suffix):
    for index, pose in enumerate(POSES):
        WRITERS[suffix](tmp_path / f'pose{index}{suffix}', pose)
    (tmp_path / 'notes.txt').write_text('Taken on Monday.')
    assert np.allclose(read_poses(tmp_path, Settings()).poses, POSES)


def test_a_stack_of_matrices_is_read_and_a_pickle_is_not(tmp_path):
    np.save(tmp_path / 'poses.npy', POSES.astype('>f4'))
    assert np.allclose(read_poses(tmp_path / 'poses.npy', Settings()).poses, POSES, atol=1e-6)
    np.save(tmp_path / 'poses.npy', np.array([{'x': 1}]), allow_pickle=True)
    with pytest.raises(HandEyeError, match='array of numbers'):
        read_poses(tmp_path / 'poses.npy', Settings())


def test_names_pair_by_file_then_stem_then_number():
    def pairs(first, second):
        found = pair_by_name(first, second)
        return found and np.column_stack(found).tolist()

    assert pairs(['A.png', 'b.png'], ['C:\\run\\b.png', 'run/a.PNG']) == [[0, 1], [1, 0]]
    assert pairs(['a.png', 'b.png'], ['b.jpg']) == [[1, 0]]
    assert pairs(['img_1.png', 'img_2.png'], ['002_pose.txt', '001_pose.txt', '003_pose.txt']) == [[0, 1], [1, 0]]
    assert pairs(['0.png', '1.png', '2.png'], ['1.txt', '2.txt', '3.txt']) is None
    assert pairs(['img_0.png', 'img_1.png'], ['pose_1.txt', 'pose_2.txt']) is None


def test_moveit_samples_are_never_inverted(tmp_path):
    path = tmp_path / 'samples.yaml'
    flat = POSES.reshape(-1, 16).tolist()
    path.write_text(
        yaml.safe_dump(
            [{'effector_wrt_world': a, 'object_wrt_sensor': b} for a, b in zip(flat, flat[::-1], strict=True)]
        )
    )
    for mount in ('eye_in_hand', 'eye_to_hand'):
        sides = read_sides(path, Settings(mount=mount))
        assert np.allclose(sides.robot.poses, POSES)
        assert np.allclose(sides.camera.poses, POSES[::-1])
        assert (sides.target_in_camera, sides.metric) == (True, True)


@pytest.mark.parametrize(('name', 'mount'), [('eih', 'eye_in_hand'), ('eob', 'eye_to_hand')])
def test_real_easy_handeye2_samples_agree_with_its_own_result(shared, name, mount):
    folder = shared / 'data' / 'poses' / 'easy_handeye2'
    sides = read_sides(folder / f'{name}.samples', Settings(mount=mount))
    result = read_result(folder / f'{name}.calib')
    carrier = sides.robot.poses if mount == 'eye_in_hand' else rigid.invert(sides.robot.poses)
    marker = carrier @ result.transform @ sides.camera.poses
    assert result.mount == mount
    assert np.ptp(marker, axis=0).max() < 0.01


@pytest.mark.parametrize(
    ('name', 'file'), [('carpet', ''), ('dark_fingers', ''), ('tabletop', ''), ('kuka_lab', 'RobotPosesVec.txt')]
)
def test_real_spellings_equal_the_clean_poses(shared, name, file):
    clean = read_poses(shared / 'data' / 'images' / name / 'poses.csv', Settings())
    spelled = read_poses(shared / 'data' / 'pose_spellings' / name / file, Settings())
    assert np.abs(spelled.poses - clean.poses).max() < 1e-8
