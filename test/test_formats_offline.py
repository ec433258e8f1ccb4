"""`handeye calibrate` and `handeye_ros.calibrate`, from each kind of input to the answer."""

import json
import os
import subprocess
import sys
from contextlib import closing
from functools import partial

import cv2
import numpy as np
import pytest
from bag_writing import Messages, arm_pose, picture

import handeye_ros
from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.inputs import open_recording
from handeye_ros.formats.recordings.prefetch import READ_AHEAD, wanted_frames
from handeye_ros.formats.recordings.recording import Shot
from handeye_ros.formats.stored.session import SessionWriter, Setup
from handeye_ros.model import rigid
from handeye_ros.model.records import UNTIMED_PERIOD
from handeye_ros.model.tree import TransformTree
from handeye_ros.offline import calibrating
from handeye_ros.settings import Settings
from handeye_ros.simulation import run, synthetic
from handeye_ros.simulation.bag import write_bag
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

VIDEO = Scenario(width=320, height=240, duration=6.0, rate=20.0)
LENS = '{fx: 50, fy: 50, cx: 32, cy: 24}'


def row(pose):
    return ','.join(map(repr, [*pose[:3, 3].tolist(), *rigid.quaternion(pose).tolist()]))


def make_folder(path, images, header, rows):
    for index, name in enumerate(images):
        (path / name).parent.mkdir(exist_ok=True, parents=True)
        cv2.imwrite(str(path / name), picture(index))
    (path / 'poses.csv').write_text('\n'.join([header, *rows]))
    (path / 'camera_info.yaml').write_text(LENS)
    return path


def paired(path, **settings):
    """The recording, its frames, and the y of each pose, which arm_pose makes a tenth of its time."""
    with closing(open_recording(path, Settings(**settings))) as recording:
        recording.require_usable()
        frames = [shot.load() for shot in recording.shots()]
        return recording, frames, [round(10 * transform.translation[1], 6) for transform in recording.transforms()]


def test_images_pair_with_rows_in_natural_order(tmp_path):
    names = [f'rgb/View{index}.PNG' for index in range(12)]
    make_folder(
        tmp_path, [*names, 'depth/0.png', 'rgb/.hidden.png'], 'x,y,z,qx,qy,qz,qw', [row(arm_pose(n)) for n in range(12)]
    )
    _, frames, times = paired(tmp_path)
    assert [(frame.label, frame.stamp, frame.timed) for frame in frames] == [
        (f'View{index}.PNG', index * UNTIMED_PERIOD, False) for index in range(12)
    ]
    assert times == list(range(12))


def test_images_pair_by_name_and_those_left_over_are_named(tmp_path):
    rows = [f'{index}.png,{row(arm_pose(index))}' for index in (7, 3, 0, 1)]
    make_folder(tmp_path, [f'images/{index}.png' for index in range(4)], 'image,x,y,z,qx,qy,qz,qw', rows)
    recording, frames, times = paired(tmp_path)
    assert ([frame.label for frame in frames], times) == (['0.png', '1.png', '3.png'], [0, 1, 3])
    assert [warning.text.rpartition(': ')[2] for warning in recording.warnings] == ['2.png.', '7.png.']


def test_images_named_by_their_stamps_take_a_stream_of_poses(tmp_path):
    names = [f'images/{1_700_000_000_000_000_000 + index * 250_000_000}.png' for index in range(3)]
    make_folder(tmp_path, names, 't,x,y,z,qx,qy,qz,qw', [f'{1.7e9 + n / 10},{row(arm_pose(n))}' for n in range(9)])
    _, frames, times = paired(tmp_path)
    assert [frame.stamp - 1.7e9 for frame in frames] == pytest.approx([0, 0.25, 0.5], abs=1e-6)
    assert (frames[0].timed, len(times)) == (True, 9)


def test_stills_named_by_stamps_with_one_late_pose_each_pair_in_order(tmp_path):
    names = [f'images/{1_700_000_000 + 10 * index}.png' for index in range(4)]
    rows = [f'{1.7e9 + 10 * index + 0.2},base,{row(arm_pose(index))}' for index in range(4)]
    recording, frames, times = paired(make_folder(tmp_path, names, 't,frame,x,y,z,qx,qy,qz,qw', rows))
    assert (frames[0].timed, times, recording.warnings) == (False, [0, 1, 2, 3], [])


def test_counts_that_differ_are_refused_until_a_pattern_selects_the_images(tmp_path):
    names = [f'{side}_{index}.png' for side in ('left', 'right') for index in range(3)]
    make_folder(tmp_path, names, 'x,y,z,qx,qy,qz,qw', [row(arm_pose(index)) for index in range(3)])
    with pytest.raises(HandEyeError, match=r'6 images .* but 3 poses .*--images'):
        paired(tmp_path)
    assert paired(tmp_path, images='right_*')[1][0].label == 'right_0.png'


@pytest.mark.parametrize(
    ('name', 'poses'), [('carpet', ''), ('dark_fingers', ''), ('tabletop', ''), ('kuka_lab', 'RobotPosesVec.txt')]
)
def test_real_spellings_give_each_image_the_same_pose(shared, name, poses):
    def pairs(**settings):
        recording = open_recording(shared / 'data' / 'images' / name, Settings(**settings))
        recording.require_usable()
        return [[item.stamp, *item.translation] for item in recording.transforms()]

    assert np.allclose(pairs(poses=str(shared / 'data' / 'pose_spellings' / name / poses)), pairs(), atol=1e-8)


def test_a_bag_gives_the_keyframes_of_the_stages_driven_directly_and_the_true_mount(tmp_path):
    write_bag(VIDEO, tmp_path / 'run', 'mcap')
    keyframes, rig, warnings = calibrating.collect(tmp_path / 'run', Settings())
    direct, _ = run.collect(VIDEO, Settings())
    assert (len(keyframes), rig.root_frame, warnings) == (len(direct), 'camera_link', [])
    for ours, theirs in zip(keyframes, direct, strict=True):
        assert np.allclose(ours.base_from_effector, theirs.base_from_effector, atol=1e-5)
    result = handeye_ros.calibrate(tmp_path / 'run')
    metres, radians = rigid.difference(result.transform, Simulator(VIDEO).truth)
    assert (result.status, metres < 0.003, np.degrees(radians) < 0.3) == ('full', True, True)


def test_a_video_file_with_stamped_poses(tmp_path):
    simulator = Simulator(VIDEO)
    writer = cv2.VideoWriter(str(tmp_path / 'run.avi'), cv2.VideoWriter_fourcc(*'MJPG'), VIDEO.rate, (320, 240))
    for frame in simulator.frames():
        writer.write(cv2.cvtColor(frame.image, cv2.COLOR_GRAY2BGR))
    writer.release()
    with open(tmp_path / 'run.csv', 'w') as file:
        print('time,x,y,z,qx,qy,qz,qw', file=file)
        tree = TransformTree()
        for transform in simulator.static_transforms():
            tree.add(*transform, static=True)
        for transform in simulator.transforms():
            tree.add(*transform)
        for stamp in (simulator.stamps[0] + np.arange(-0.5, VIDEO.duration + 0.5, 0.01)).tolist():
            print(stamp, row(tree.lookup('base_link', 'tool0', stamp)), sep=',', file=file)
    lens = simulator.lens
    (tmp_path / 'lens.json').write_text(json.dumps({'K': lens.matrix.tolist(), 'D': lens.distortion}))
    result = handeye_ros.calibrate(tmp_path / 'run.avi', video_start=simulator.stamps[0] + 0.04)
    assert rigid.difference(result.transform, simulator.truth)[0] < 0.005
    assert result.time_offset == pytest.approx(0.04, abs=0.003)
    assert '--video-start' in paired(tmp_path)[0].warnings[0].text


@pytest.fixture(scope='module')
def session(tmp_path_factory):
    folder = tmp_path_factory.mktemp('session')
    keyframes, rig = synthetic.keyframes(Scenario(), views=12, points=60)
    setup = Setup('robot_base', rig.parent_frame, 'eye_in_hand')
    SessionWriter(folder, setup).sync(dict(enumerate(keyframes)), rig)
    return folder


def test_a_session_is_solved_again_with_the_frames_that_it_was_collected_with(session, tmp_path, capsys):
    assert main(['calibrate', str(session), '--json', '--output', str(tmp_path)]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads((tmp_path / 'result.json').read_text())
    assert printed == handeye_ros.to_dict(handeye_ros.calibrate(session))
    assert printed['base_frame'] == 'robot_base'
    assert rigid.difference(handeye_ros.read_result(tmp_path).transform, Simulator(Scenario()).truth)[0] < 0.002
    with pytest.raises(HandEyeError, match="collected with base_frame 'robot_base'"):
        handeye_ros.calibrate(session, base_frame='base_link')


def test_bad_input_leaves_a_failed_result_and_report_and_keeps_the_good_ones(session, tmp_path, capsys):
    assert main(['calibrate', str(session), '--output', str(tmp_path)]) == 0
    assert 'x y z, mm' in capsys.readouterr().out
    assert main(['calibrate', str(tmp_path / 'absent'), '--json', '--output', str(tmp_path)]) == 1
    printed = capsys.readouterr()
    failed = json.loads(printed.out)
    assert (failed['status'], failed['transform'], printed.err) == ('failed', None, failed['message'] + '\n')
    assert 'There is no' in (tmp_path / 'report.html').read_text()
    report, result = sorted((tmp_path / 'previous').iterdir())
    assert (report.suffix, handeye_ros.read_result(result).status) == ('.html', 'full')


@pytest.mark.parametrize(
    ('flags', 'status'),
    [(['--strict'], 0), (['--tolerance-mm', '0.01'], 0), (['--strict', '--tolerance-mm', '0.01'], 4)],
)
def test_only_strict_makes_the_tolerance_an_exit_status(session, flags, status):
    assert main(['calibrate', str(session), *flags]) == status


def spoil_blank(path):
    for image in path.glob('images/*'):
        cv2.imwrite(str(image), np.zeros((48, 64), np.uint8))


@pytest.mark.parametrize(
    ('spoil', 'sentence'),
    [
        (spoil_blank, 'too dark'),
        (lambda path: (path / 'poses.csv').write_text('x,y,z,qx,qy,qz,qw\n' + '0,0,0,0,0,0,1\n' * 5), 'did not move'),
        (lambda path: (path / 'poses.csv').unlink(), '--poses'),
        (lambda path: (path / 'camera_info.yaml').write_text('{fx: -5, fy: 5, cx: 32, cy: 24}'), 'not calibrated'),
        (lambda path: [image.write_bytes(b'') for image in path.glob('images/*')], 'cannot be decoded'),
    ],
)
def test_bad_input_gets_one_sentence(tmp_path, capsys, spoil, sentence):
    images = [f'images/{index}.png' for index in range(5)]
    spoil(make_folder(tmp_path, images, 'x,y,z,qx,qy,qz,qw', [row(arm_pose(index)) for index in range(5)]))
    assert main(['calibrate', str(tmp_path)]) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count('\n')) == ('', 1)
    assert sentence in printed.err


def test_one_unreadable_image_is_left_out_by_name(tmp_path):
    images = [f'images/{index}.png' for index in range(6)]
    make_folder(tmp_path, images, 'x,y,z,qx,qy,qz,qw', [row(arm_pose(index)) for index in range(6)])
    (tmp_path / 'images' / '0.png').write_bytes(b'cut short')
    keyframes, _, warnings = calibrating.collect(tmp_path, Settings())
    assert [keyframe.label for keyframe in keyframes] == [f'{index}.png' for index in range(1, 6)]
    assert np.allclose(keyframes[0].base_from_effector, arm_pose(1))
    assert '0.png' in warnings[0]


def test_images_after_a_reset_of_the_clock_never_take_poses_from_before_it(tmp_path):
    messages = Messages().arm().camera(10)
    for index in range(5):
        messages.image(3 + index, picture(50 + index), stamp=0.05 + 0.1 * index)
    keyframes, _, warnings = calibrating.collect(messages.write(tmp_path / 'run'), Settings())
    assert len(keyframes) <= 10
    assert warnings[0].startswith('5 of the 15 images have a stamp no later')


def test_a_marker_on_tf_stands_in_for_images(tmp_path):
    messages, mount = Messages(), rigid.make(rigid.exp([0.1, 0.2, 1.0]), [0.03, -0.05, 0.1])
    for time in np.arange(0, 12, 0.05):
        pose = arm_pose(2.0 * (time // 1.5))
        messages.tf(time, 'base_link', 'tool0', pose)
        messages.tf(time, 'optical', 'tag', rigid.invert(pose @ mount) @ rigid.make(np.eye(3), [0.5, 0, 1.5]))
    result = handeye_ros.calibrate(messages.write(tmp_path / 'run'), marker_frame='tag')
    assert (result.status, result.child_frame, result.views_total) == ('full', 'optical', 8)
    assert np.allclose(result.transform, mount, atol=1e-6)


def test_an_unknown_keyword_names_the_nearest_setting():
    with pytest.raises(HandEyeError, match='nearest is effector_frame'):
        handeye_ros.calibrate('.', efector_frame='flange')


def test_reading_ahead_is_bounded_and_skipped_images_are_hardly_ever_decoded():
    read, decoded = [], []

    def load(index):
        decoded.append(index)
        return f'frame {index}'

    def shots():
        for index in range(300):
            read.append(index)
            yield Shot(index, partial(load, index))

    for number, frame in enumerate(wanted_frames(shots(), lambda stamp: stamp % 5 == 0)):
        assert frame == f'frame {5 * number}'
        assert len(read) <= 5 * number + READ_AHEAD + 1
    assert len(decoded) <= 62  # two guesses are made before the pace is known


def run_python(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.endswith('_NUM_THREADS')}
    done = subprocess.run([sys.executable, '-c', code], env=inherited | environment, capture_output=True, text=True)
    return done.stdout.splitlines()[-1]


def test_help_imports_nothing_heavy_and_blas_gets_one_thread_unless_the_user_chose():
    code = """
import contextlib, os, sys
from handeye_ros.cli.main import COMMANDS, main
for command in [[], *([name] for name in COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main([*command, '--help'])
print({'numpy', 'scipy', 'cv2', 'yaml'} & set(sys.modules) or 'light', os.environ.get('OPENBLAS_NUM_THREADS'))
"""
    assert run_python(code) == 'light 1'
    assert run_python(code, OMP_NUM_THREADS='4') == 'light None'


def test_a_session_needs_neither_rosbags_nor_the_report(session):
    code = f"""
import sys
from handeye_ros.cli.main import main
main(['calibrate', {str(session)!r}])
print({{'rosbags', 'matplotlib', 'jinja2', 'tqdm', 'rclpy'}} & set(sys.modules) or 'light')
"""
    assert run_python(code) == 'light'
