"""Nothing is lost, and nothing is half written."""

import json
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pytest
from test_formats_robot import ARM

from handeye_ros.cli.common import finish
from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.optional import import_optional
from handeye_ros.formats.stored.results import read_result, write_result

FIXTURE = Path(__file__).parent / 'fixtures' / 'result_format_1.json'
RESULT = replace(read_result(FIXTURE), status='full')
FILES = ['report.html', 'result.json', 'uncorrected.urdf']
FORK = multiprocessing.get_context('fork')

pytestmark = pytest.mark.filterwarnings('ignore:.*fork:DeprecationWarning')


def write(folder, name):
    result = replace(RESULT, message=name, robot_description=f'{ARM}<!--{name}-->')
    write_result(result, folder / 'result.json', {'report.html': name.encode()})


def held(folder):
    """The one run that all three files are of."""
    result = read_result(folder)
    assert result.robot_description.endswith(f'<!--{result.message}-->')
    assert (folder / 'report.html').read_text() == result.message
    return result.message


def write_until_step(folder, steps):
    """Die before the call that would change the folder for the `steps`-th time."""
    left = [steps]

    def counted(call):
        def counting(*args, **options):
            left[0] -= 1
            if left[0] < 0:
                os.kill(os.getpid(), signal.SIGKILL)
            return call(*args, **options)

        return counting

    for name in ('replace', 'link', 'symlink', 'unlink', 'mkdir', 'rmdir', 'fsync'):
        setattr(os, name, counted(getattr(os, name)))
    write(folder, 'new')


def test_killed_before_any_step_the_folder_holds_one_whole_result_and_the_next_run_tidies_up(tmp_path):
    seen = []
    for steps in range(200):
        write(folder := tmp_path / str(steps), 'old')
        child = FORK.Process(target=write_until_step, args=(folder, steps))
        child.start()
        child.join()
        seen.append(held(folder))
        write(folder, 'next')
        assert (held(folder), sorted(os.listdir(folder))) == ('next', ['previous', *FILES])
        assert not any(path.is_symlink() for path in folder.iterdir())
        assert {json.loads(path.read_text())['message'] for path in folder.glob('previous/result*')} >= {
            'old',
            seen[-1],
        }
        if child.exitcode == 0:
            break
    assert seen == sorted(seen, reverse=True)
    assert min(seen.count('old'), seen.count('new')) > 5


def test_killed_at_fifty_random_moments(tmp_path):
    def forever():
        for count in range(10**6):
            write(tmp_path, str(count))

    write(tmp_path, 'first')
    chance = random.Random(0)
    for _ in range(50):
        child = FORK.Process(target=forever)
        child.start()
        time.sleep(chance.uniform(0.005, 0.04))
        child.kill()
        child.join()
        assert held(tmp_path)


def test_runs_at_once_lose_no_result(tmp_path):
    children = [FORK.Process(target=write, args=(tmp_path, str(number))) for number in range(8)]
    for act in (FORK.Process.start, FORK.Process.join):
        list(map(act, children))
    kept = [json.loads(path.read_text())['message'] for path in tmp_path.glob('previous/result*')]
    assert sorted([*kept, held(tmp_path)]) == list('01234567')


def test_a_file_system_without_links_is_written_too(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    write(tmp_path, 'old')
    monkeypatch.setattr(os, 'symlink', refuse)
    write(tmp_path, 'new')
    assert (held(tmp_path), sorted(os.listdir(tmp_path))) == ('new', ['previous', *FILES])


def test_a_linked_urdf_keeps_its_link_and_its_contents(tmp_path):
    (tmp_path / 'mine.urdf').write_text(ARM)
    (tmp_path / 'uncorrected.urdf').symlink_to('mine.urdf')
    write(tmp_path, 'new')
    assert (held(tmp_path), (tmp_path / 'uncorrected.urdf').is_symlink()) == ('new', True)
    assert (tmp_path / 'mine.urdf').read_text() == ARM


def test_an_export_goes_through_a_link(tmp_path):
    (tmp_path / 'source.urdf').write_text('before')
    (tmp_path / 'source.urdf').chmod(0o640)
    (link := tmp_path / 'installed.urdf').symlink_to('source.urdf')
    write(tmp_path / 'out', 'new')
    assert main(['export', str(tmp_path / 'out'), '--format', 'urdf', '--output', str(link)]) == 0
    assert (link.is_symlink(), link.read_text()[:6], link.stat().st_mode & 0o777) == (True, '<joint', 0o640)
    assert [path.read_text() for path in tmp_path.glob('previous/*')] == ['before']


@pytest.mark.parametrize('unbuffered', ['', '1'])
def test_a_full_disk_under_standard_output_gets_one_sentence(tmp_path, unbuffered):
    write(tmp_path, 'new')
    with open('/dev/full', 'w') as full:
        command = [sys.executable, '-m', 'handeye_ros', 'export', str(tmp_path), '--format', 'urdf']
        environment = os.environ | {'PYTHONUNBUFFERED': unbuffered}
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, env=environment, check=False)
    assert (done.returncode, done.stderr.count('\n'), 'No space left' in done.stderr) == (1, 1, True)


def test_a_further_camera_that_failed_is_no_success(capsys):
    failed = replace(RESULT, status='failed', message='It is dark.', child_frame='side', transform=None)
    args = Namespace(output=None, json=True, strict=False)
    assert [finish(replace(RESULT, cameras=(RESULT, other)), None, args) for other in (RESULT, failed)] == [0, 3]
    assert capsys.readouterr().err == 'side: It is dark.\n'


def test_a_package_that_is_there_but_broken_is_not_called_absent(tmp_path, monkeypatch):
    (tmp_path / 'broken_package.py').write_text('raise ImportError("requires NumPy 2.0\\nor newer")')
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(HandEyeError, match=r'installed but fails to load \(requires NumPy 2.0 or newer\).*numpy=='):
        import_optional('broken_package', 'Reading', 'it')
    with pytest.raises(HandEyeError, match='package absent_package: run'):
        import_optional('absent_package.part', 'Reading', 'it')
