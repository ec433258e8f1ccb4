"""What particular drivers and transports publish."""

import gzip
import json
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from bag_writing import Messages, arm_pose, picture
from test_formats_cell import CHAIN, URDF, angles

from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.depth import decode_message
from handeye_ros.formats.common.optional import zstd
from handeye_ros.formats.common.topic_names import depth_topics
from handeye_ros.formats.inputs import open_recording
from handeye_ros.formats.robot.editing import with_camera
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.result import Edge
from handeye_ros.offline.gathering import gather
from handeye_ros.settings import Settings

DEPTH = np.full((48, 64), 700, np.uint16)
CAMERAS_OWN = '<robot name="camera"><link name="camera_body"/></robot>'


def opened(messages, tmp_path, **settings):
    recording = open_recording(messages.write(tmp_path / 'run'), Settings(**settings), settings)
    recording.require_usable()
    return recording


def with_joints(prefix=''):
    messages = Messages().camera(10, start=0.5)
    for time in np.arange(0, 2.5, 0.02).tolist():
        messages.joints(time, dict(zip(CHAIN.inputs, angles(time), strict=True)))
        messages.tf(time, f'{prefix}foot', f'{prefix}flange', CHAIN.forward(angles(time)))
    return messages


@pytest.mark.parametrize('texts', [(URDF, CAMERAS_OWN), (CAMERAS_OWN, URDF, 'no URDF')])
def test_a_cameras_own_description_does_not_replace_the_arms(tmp_path, texts):
    messages = with_joints()
    for text in texts:
        messages.description(text)
    assert opened(messages, tmp_path).robot_description == URDF


@pytest.mark.parametrize('prefix', ['left/', 'left_'])
def test_a_frame_prefix_keeps_the_arm_and_tfs_own_names(tmp_path, prefix):
    messages = with_joints(prefix)
    messages.description(URDF)
    collected = gather(messages.write(tmp_path / 'run'), Settings())
    frames = collected.settings.base_frame, collected.rig.parent_frame
    assert (frames, collected.keyframes[0].joints.names) == ((f'{prefix}foot', f'{prefix}flange'), ('lift', 'pan'))
    assert parse_urdf(URDF).chain(*frames).inputs == ('pan', 'lift')
    exported = parse_urdf(with_camera(URDF, Edge(frames[1], f'{prefix}lens', np.eye(4)), frames[0]))
    assert exported.lineage('lens')[-1].parent == 'flange'
    with pytest.raises(HandEyeError, match='no link my_flange'):
        parse_urdf(URDF).chain('foot', 'my_flange')


def as_zstd(pixels, encoding, compress):
    header = struct.pack('<IIBII', *pixels.shape, 0, pixels[0].nbytes, len(encoding))
    return np.frombuffer(header + encoding.encode() + compress(pixels.tobytes()), np.uint8)


@pytest.mark.parametrize('compress', [gzip.compress, lambda data: zstd().compress(data)], ids=['zlib', 'zstd'])
def test_zstd_images_and_depth(tmp_path, compress):
    messages = Messages().arm()
    messages.info(0)
    for index in range(5):
        messages.compressed(0.1 * index, as_zstd(picture(index), 'mono8', compress), '/camera/image_raw/zstd', 'zstd')
        messages.compressed(0.1 * index, as_zstd(DEPTH, '16UC1', compress), '/camera/depth/image_raw/zstd', 'zstd')
    recording = opened(messages, tmp_path)
    frame = list(recording.shots())[3].load()
    assert (np.array_equal(frame.image, picture(3)), frame.lens.fx) == (True, 50)
    assert next(recording.depth_shots()).load() == pytest.approx(0.7)
    with pytest.raises(HandEyeError):
        decode_message(SimpleNamespace(format='zstd', data=as_zstd(DEPTH, '16UC1', compress)[:30]))


def test_rvl_depth():
    # Worked by hand: 1 hole; 2 pixels, stepping by +1000 and -1; 2 holes; 1 pixel, stepping by +4.
    # 1000 is folded to 2000, which is 3720 in octal, and 4 to 8, which is 10.
    nibbles = '1' + '2' + '8af3' + '1' + '2' + '1' + '81' + '00000'
    data = bytes(12) + struct.pack('<4I', 3, 2, int(nibbles[:8], 16), int(nibbles[8:], 16))
    message = SimpleNamespace(format='16UC1; compressedDepth rvl', data=data)
    assert decode_message(message) == pytest.approx(np.array([[0, 1.0, 0.999], [0, 0, 1.003]]))
    for cut in range(len(data)):
        with pytest.raises(HandEyeError):
            decode_message(SimpleNamespace(format=message.format, data=data[:cut]))


def test_the_topics_of_a_zed_from_5_1(tmp_path):
    messages, image, depth = Messages().arm(), '/zed/node/rgb/color/rect/image', '/zed/node/depth/depth_registered'
    messages.info(0, topic='/zed/node/rgb/color/rect/camera_info')
    messages.image(0, picture(0), image)
    lens = next(opened(messages, tmp_path).shots()).load().lens
    assert (lens.fx, any(lens.distortion), depth in depth_topics(image)) == (45, False, True)


@pytest.mark.parametrize('registered', [False, True])
def test_an_orbbecs_unaligned_depth_is_never_taken(tmp_path, registered):
    messages = Messages().arm().camera(namespace='/camera/color')
    messages.image(0, DEPTH, '/camera/depth/image_unaligned', '16UC1')
    messages.image(0, np.dstack([picture(0)] * 3), '/camera/depth_to_color/image_raw', 'rgb8')
    messages.image(0, DEPTH, '/camera/depth/image_raw', '16UC1', frame='optical' if registered else 'depth_optical')
    messages.static('optical', 'depth_optical')
    messages.info(0, 50 if registered else 35, '/camera/depth/camera_info')
    recording = opened(messages, tmp_path)
    assert recording.facts.get('depth') == ('1 images on /camera/depth/image_raw' if registered else None)
    assert [each.code for each in recording.warnings] == ['depth_unaligned'] * (not registered)


@pytest.mark.parametrize('on_tf', [False, True])
@pytest.mark.parametrize(
    ('shifts', 'warned'), [((0, -1), False), ((0, 1), True), ((1, 0), False)], ids=['ROS', 'other sign', 'right first']
)
def test_a_stereo_pair_has_the_length_of_p_and_its_true_side(tmp_path, shifts, warned, on_tf):
    messages, names = Messages().arm(), ('a', 'b') if on_tf else ('left', 'right')
    for name, shift, nominal in zip(names, shifts, (0.0, 0.075), strict=True):
        frame = f'{name}_optical' if on_tf else 'optical'
        messages.static('device', frame, rigid.make(np.eye(3), [nominal * on_tf, 0, 0]))
        messages.info(0, topic=f'/{name}/camera_info')
        messages.items[-1][2].p[3] = shift * 45 * 0.0738
        for index in range(6):
            messages.image(0.2 * index, picture(index), f'/{name}/image_rect', frame=frame)
    topics = {'image_topic': f'/{names[0]}/image_rect', 'other_camera': f'/{names[1]}/image_rect'}
    collected = gather(messages.write(tmp_path / 'run'), Settings(**topics))
    assert collected.cameras[1].first_from_camera[:3, 3] == pytest.approx([0.0738, 0, 0])
    assert any('opposite sign' in each.text for each in collected.warnings) == warned


def test_a_baseline_whose_side_nothing_shows_is_not_used(tmp_path):
    messages = Messages().arm().camera(8, namespace='/a').camera(8, namespace='/b')
    for _, topic, message in messages.items:
        if topic.endswith('camera_info'):
            message.d[0], message.p[3] = 0, 3.0 * topic.startswith('/b')
    collected = gather(
        messages.write(tmp_path / 'run'), Settings(image_topic='/a/image_raw', other_camera='/b/image_raw')
    )
    assert collected.cameras[1].first_from_camera is None
    assert 'baseline is not used' in collected.warnings[-1].text


def orbit(time):
    turn = arm_pose(time)[:3, :3]
    return rigid.make(turn, [0.5, 0, 0] - turn @ [0, 0, 0.4])


def scara(time):
    return rigid.make(rigid.exp([0, 0, 0.3 * np.sin(time)]), arm_pose(time)[:3, 3])


@pytest.mark.parametrize(
    ('pose', 'flags', 'short'),
    [(arm_pose, [], False), (scara, [], True), (orbit, [], True), (orbit, ['--board', 'chessboard:9x6:25'], False)],
)
def test_inspect_knows_a_motion_that_will_fall_short(tmp_path, capsys, pose, flags, short):
    messages = Messages().camera()
    for time in np.arange(0, 6, 0.05):
        messages.tf(time, 'base_link', 'tool0', pose(time))
    command = ['inspect', str(messages.write(tmp_path / 'run')), *flags]
    assert main(command) == 0
    assert ('Nothing stops' in capsys.readouterr().out) != short
    main([*command, '--json'])
    assert [each['code'] for each in json.loads(capsys.readouterr().out)['findings']] == [
        'motion_will_fall_short'
    ] * short
