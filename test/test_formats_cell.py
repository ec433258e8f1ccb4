"""Joints, depth, further cameras and several recordings, from the inputs to the keyframes."""

import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from bag_writing import START, Messages, arm_pose, picture
from test_formats_offline import make_folder, row

from handeye_ros.collection.cameras import cameras_of
from handeye_ros.collection.depth import smooth_cells
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.depth import decode_message
from handeye_ros.formats.recordings.episode_choice import choose_episodes
from handeye_ros.formats.recordings.recording import robot_transforms
from handeye_ros.initialize.sfm.views import MAX_RECORDINGS
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.offline.gathering import gather
from handeye_ros.settings import Settings

URDF = """<robot name="two"><link name="foot"/><link name="upper"/><link name="lower"/><link name="flange"/>
<joint name="pan" type="continuous"><parent link="foot"/><child link="upper"/><axis xyz="0 0 1"/></joint>
<joint name="lift" type="continuous"><parent link="upper"/><child link="lower"/><origin xyz="0.3 0 0.1"/></joint>
<joint name="end" type="fixed"><parent link="lower"/><child link="flange"/><origin xyz="0 0.2 0"/></joint></robot>"""
CHAIN = parse_urdf(URDF).chain('foot', 'flange')


def angles(time):
    return [0.3 * time, 0.5 - 0.2 * time]


def folder(path, count=5):
    images = [f'images/{index}.png' for index in range(count)]
    return make_folder(path, images, 'x,y,z,qx,qy,qz,qw', [row(arm_pose(index)) for index in range(count)])


@pytest.mark.parametrize('with_tf', [False, True])
def test_joints_split_over_messages_reach_the_keyframes_and_stand_in_for_tf(tmp_path, with_tf):
    messages = Messages().camera(10, start=0.5)
    messages.description(URDF)
    for time in np.arange(0, 2.5, 0.02).tolist():
        messages.joints(time, {'finger': 0.0, 'lift': angles(time)[1]})
        messages.joints(time + 0.007, {'pan': angles(time + 0.007)[0]})
        messages.joints(time, {'pan': 9.0, 'lift': 9.0}, '/joint_commands')
        if with_tf:
            messages.tf(time, 'foot', 'flange', CHAIN.forward(angles(time)))
    collected = gather(messages.write(tmp_path / 'run'), Settings())
    assert (collected.rig.robot_description, collected.rig.parent_frame) == (URDF, 'flange')
    assert len(collected.keyframes) >= 3
    for keyframe in collected.keyframes:
        time, joints = keyframe.tracks.stamp - START, keyframe.joints
        np.testing.assert_allclose(keyframe.base_from_effector, CHAIN.forward(angles(time)), atol=1e-5)
        assert (joints.names, np.ptp(joints.times) > 1) == (('finger', 'lift', 'pan'), True)
        np.testing.assert_allclose(joints.positions[:, [2, 1]].T, angles(time + joints.times), atol=1e-5)


def test_a_urdf_whose_joints_the_bag_does_not_name_is_refused(tmp_path):
    (tmp_path / 'arm.urdf').write_text(URDF)
    messages = Messages().camera()
    messages.joints(0, {'pan': 0.0, 'elbow': 0.0})
    with pytest.raises(HandEyeError, match=r"names only pan, elbow.*the URDF's lift"):
        gather(messages.write(tmp_path / 'run'), Settings(urdf=str(tmp_path / 'arm.urdf')))


def test_a_folder_with_joints_and_a_urdf_needs_neither_poses_nor_intrinsics(tmp_path):
    folder(tmp_path)
    (tmp_path / 'poses.csv').unlink()
    (tmp_path / 'camera_info.yaml').unlink()
    (tmp_path / 'arm.urdf').write_text(URDF)
    rows = [f'{index}.png,{angles(index)[1]},{angles(index)[0]}' for index in (3, 1, 0, 2, 4)]
    (tmp_path / 'joints.csv').write_text('\n'.join(['image,lift,pan', *rows]))
    keyframes = gather(tmp_path, Settings()).keyframes
    assert [keyframe.tracks.lens.calibrated for keyframe in keyframes] == [False] * 5
    for index, keyframe in enumerate(keyframes):
        np.testing.assert_allclose(keyframe.base_from_effector, CHAIN.forward(angles(index)), atol=1e-9)
        joints = keyframe.joints
        np.testing.assert_allclose(joints.positions[np.abs(joints.times).argmin(), ::-1], angles(index), atol=1e-9)


def test_every_encoding_of_depth_gives_metres():
    metres = np.array([[0.5, 1.25, 0.0], [2.0, 0.0, 4.0]], np.float32)
    millimetres, (gain, bias) = (1000 * metres).astype(np.uint16), (10100.0, -1009.0)
    quantised = np.where(metres > 0, gain / np.maximum(metres, 1e-3) + bias, 0).astype(np.uint16)

    def raw(pixels, encoding):
        sizes = {'height': 2, 'width': 3, 'step': pixels[0].nbytes, 'is_bigendian': pixels.dtype.byteorder == '>'}
        return SimpleNamespace(data=pixels.tobytes(), encoding=encoding, **sizes)

    def packed(pixels, format, header):
        return SimpleNamespace(data=header + cv2.imencode('.png', pixels)[1].tobytes(), format=format)

    for message in (
        raw(np.pad(millimetres, ((0, 0), (0, 1))), '16UC1'),
        raw(millimetres.astype('>u2'), 'mono16'),
        raw(np.where(metres > 0, metres, np.float32('nan')), '32FC1'),
        packed(millimetres, '16UC1; compressedDepth png', bytes(12)),
        packed(quantised, '32FC1; compressedDepth', struct.pack('<iff', 0, gain, bias)),
        packed(millimetres, '16UC1; png compressed', b''),
    ):
        np.testing.assert_allclose(np.nan_to_num(decode_message(message)), metres, rtol=1e-3)


def test_cells_on_edges_and_in_holes_are_left_out_and_a_noisy_slope_is_kept():
    def slope(x):
        return 1 / (2 - x / 500)

    rng = np.random.default_rng(0)
    metres = np.tile(slope(np.arange(640.0)), (480, 1))
    metres[202:] *= 0.88
    metres += 0.004 * metres**2 * rng.standard_normal(metres.shape)
    metres[rng.random(metres.shape) < 0.02] = 0
    metres[::3] = metres[:, ::3] = 0  # as registration to a larger image leaves it
    metres[40:60, 40:60] = np.nan
    cells = smooth_cells(metres.astype(np.float32))
    assert (cells.shape, np.isfinite(cells).mean() > 0.9) == ((120, 160), True)
    assert np.isnan(cells[10:15, 10:15]).all()
    assert np.isnan(cells[50]).mean() > 0.95  # the row that the edge runs through
    assert abs(np.nanmean(cells[:48] / slope(4 * np.arange(160) + 1.5)) - 1) < 2e-4


@pytest.mark.parametrize('frame', ['optical', 'depth_optical'])
def test_depth_beside_the_images_is_found_at_its_own_rate_or_named_if_it_is_not_aligned(tmp_path, frame):
    messages = Messages().arm().camera(namespace='/camera/color')
    for time in (0.03, 1.03):
        depth = np.full((48, 64), 500 + 1000 * time, np.uint16)
        messages.image(time, depth, '/camera/depth/image_rect_raw', '16UC1', frame=frame)
    path = messages.write(tmp_path / 'run')
    collected = gather(path, Settings())
    found = [
        (each.tracks.stamp - START + each.depth.delay, each.depth.depths[5, 5])
        for each in collected.keyframes
        if each.depth
    ]
    assert {(round(time, 2), round(float(metres), 2)) for time, metres in found} == (
        {(0.03, 0.53), (1.03, 1.53)} if frame == 'optical' else set()
    )
    assert any('not aligned' in warning.text for warning in collected.warnings) == (frame != 'optical')
    assert not any(keyframe.depth for keyframe in gather(path, Settings(depth='none')).keyframes)


def test_a_still_takes_its_own_depth_file_or_none(tmp_path):
    (folder(tmp_path) / 'depth').mkdir()
    for index in (0, 1, 3):
        cv2.imwrite(str(tmp_path / 'depth' / f'depth_{index:03}.png'), np.full((24, 32), 1000 * (index + 1), np.uint16))
    depths = [each.depth and round(float(each.depth.depths[3, 3])) for each in gather(tmp_path, Settings()).keyframes]
    assert depths == [1, 2, None, 4, None]


def test_other_cameras_get_their_edges_and_one_that_is_absent_spoils_nothing(tmp_path):
    messages = Messages().arm(8).camera(8, namespace='/left')
    messages.static('device', 'optical')
    messages.static('device', 'ir_optical', rigid.make(np.eye(3), [0.0, 0.02, 0.0]))
    for index in range(8):
        messages.image(0.1 * index, picture(index), '/ir/image', frame='ir_optical')
        messages.image(0.1 * index, picture(index), '/right/image_rect')
        messages.image(index + 500, picture(0), '/top/image', frame='top')
    messages.info(0, topic='/right/camera_info')
    messages.items[-1][2].p[3] = -45 * 0.06
    others = '/ir/image,/right/image_rect,/top/image=eye_to_hand,/absent'
    first, ir, right, top, absent = gather(
        messages.write(tmp_path / 'run'), Settings(other_camera=others, rectified='yes')
    ).cameras
    np.testing.assert_allclose(
        [ir.first_from_camera[:3, 3], right.first_from_camera[:3, 3]], [[0, 0.02, 0], [0.06, 0, 0]]
    )
    assert (first.name, right.rig.camera_frame, right.rig.root_frame) == ('/left/image_raw', 'optical_right', 'device')
    assert (top.rig.parent_frame, top.first_from_camera, top.keyframes[0].tracks.lens.calibrated) == (
        'base_link',
        None,
        False,
    )
    assert [keyframe.tracks.features is not None for keyframe in top.keyframes] == [True, True]
    assert (absent.keyframes, 'no messages on /absent' in absent.problem.text) == ((), True)


def test_another_camera_in_a_folder_takes_the_poses_of_the_first(tmp_path):
    (folder(tmp_path / 'side') / 'poses.csv').unlink()
    first, side = gather(folder(tmp_path / 'run'), Settings(other_camera=str(tmp_path / 'side'))).cameras
    assert (first.rig.camera_frame, side.rig.camera_frame) == ('camera', 'side')
    np.testing.assert_allclose(side.keyframes[3].base_from_effector, arm_pose(3), atol=1e-9)


@pytest.mark.parametrize('text', ['/a=fixed', '/a,/a', '=eye_to_hand'])
def test_a_mistaken_other_camera_is_refused(text):
    with pytest.raises(HandEyeError, match='camera'):
        cameras_of(Settings(other_camera=text))


def test_several_inputs_are_numbered_in_order_and_one_that_gives_nothing_is_named(tmp_path):
    paths = [folder(tmp_path / 'monday'), folder(tmp_path / 'dark'), folder(tmp_path / 'friday', 4)]
    for image in paths[1].glob('images/*'):
        cv2.imwrite(str(image), np.zeros((48, 64), np.uint8))
    seen = []
    collected = gather(paths, Settings(), progress=lambda *counts: seen.append(counts))
    assert [keyframe.recording for keyframe in collected.keyframes] == [0] * 5 + [2] * 4
    assert (collected.keyframes[-1].label, seen[-1]) == ('friday 3.png', (14, 14))
    assert collected.warnings[0].text.startswith('dark: This recording is left out. The images are too dark')
    with pytest.raises(HandEyeError, match='twice'):
        gather([paths[0], paths[0]], Settings())


def test_of_many_episodes_the_varied_ones_are_taken():
    def episode(index):
        axis = {13: [1, 0, 0], 31: [0, 1, 0]}.get(index, [0, 0, 1])
        poses = rigid.make(rigid.exp(np.outer(np.linspace(0, 0.5, 5), axis)), np.zeros((5, 3)))
        return SimpleNamespace(transforms=lambda: robot_transforms(np.arange(5.0), poses, Settings()))

    chosen = choose_episodes([episode(index) for index in range(50)])
    assert (len(chosen), {13, 31} <= set(chosen)) == (MAX_RECORDINGS, True)


def test_a_video_that_shows_only_the_gripper_is_named_as_blank(tmp_path):
    messages = Messages().arm(4)
    gripper = np.pad(cv2.resize(picture(0)[:20, :20], (100, 100)), ((140, 0), (110, 110)), constant_values=150)
    for index in range(30):
        messages.image(0.1 * index, gripper)
    with pytest.raises(HandEyeError, match='blank scene or only the gripper'):
        gather(messages.write(tmp_path / 'run'), Settings())
