"""`handeye_ros.solve` on the small tier of KinHEC: its first repeat, and both of `robot_error`.

Run by itself, this prints the best of KinHEC's eleven solvers on each track, which takes a quarter of an hour at first.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scores import SIGMAS_BAR, outcome
from trials import Row, seeded, timed

import handeye_ros
from handeye_ros.model import rigid

#: How many sequences each has.
TRACKS = {'noise': 72, 'outliers': 28, 'temporal': 24, 'robot_error': 24, 'monocular': 16, 'motion': 42}
#: The radius of the 95 % region in six dimensions.
SIGMAS_FOR_95 = 3.55


def folder():
    return Path(os.environ.get('HANDEYE_CACHE') or tempfile.gettempdir()).resolve() / 'handeye_kinhec'


def _command(*words):
    with tempfile.TemporaryDirectory() as scratch:  # it leaves its logs where it is run
        subprocess.run([sys.executable, '-m', 'kinhec', *words], check=True, stdout=sys.stderr, cwd=scratch)


def generate():
    """Make the sequences if they are not there yet, or say why they cannot be made."""
    if not find_spec('kinhec'):
        return 'it needs `.venv/bin/pip install kinhec`'
    if not (folder() / 'sequences.parquet').exists():
        _command('generate', '--tier', 'small', '--out', folder(), '--workers', '1', '--tracks', *TRACKS)
    return ''


@cache
def _manifest():
    import kinhec

    manifest = kinhec.load_manifest(folder())
    first = [not json.loads(text)['tags']['repeat'] for text in manifest.config_json]
    return manifest[(manifest.track == 'robot_error') | np.array(first)]


def run(track, number):
    """From the measured streams. Sigmas are over all six parameters."""
    import kinhec

    manifest = _manifest()
    sequence = kinhec.load_sequence(folder(), manifest[manifest.track == track].sequence_id.iloc[number], manifest)
    seen = sequence.camera.has_measurement
    streams = sequence.robot.T_base_ee_meas, rigid.invert(sequence.camera.T_cam_target_meas[seen])
    result, seconds = timed(
        handeye_ros.solve,
        *streams,
        robot_stamps=sequence.robot.t,
        camera_stamps=sequence.camera.t[seen],
        mount='eye_in_hand' if sequence.eye_in_hand else 'eye_to_hand',
        metric=track != 'monocular',
    )
    figures = {**outcome(result), 'seconds': seconds, 'error_mm': np.inf}
    if result.status != 'full':
        return figures
    step = rigid.step_between(result.transform, sequence.X if sequence.eye_in_hand else sequence.Y)
    scored = result.transform
    if not sequence.eye_in_hand:  # KinHEC scores the marker on the effector, which follows from our camera in the base
        scored = marker_in_effector(result.transform, streams[0][seen], streams[1])
    error, sigmas = rigid.difference(scored, sequence.X)[0], np.sqrt(step @ np.linalg.solve(result.covariance, step))
    return {**figures, 'error_mm': 1e3 * error, 'sigmas': sigmas, 'inside': sigmas < SIGMAS_FOR_95}


def marker_in_effector(base_from_camera, base_from_effector, marker_from_camera):
    """The plain mean over the views."""
    mean = np.mean(rigid.invert(base_from_effector) @ base_from_camera @ rigid.invert(marker_from_camera), axis=0)
    return rigid.make(rigid.nearest_rotation(mean[:3, :3]), mean[:3, 3])


def print_best_peers():
    """A peer is also scored with the true clock offset, and counts at its best."""
    import pandas

    tracks, path = [track for track in TRACKS if track != 'motion'], folder() / 'benchmarks' / 'results.parquet'
    if not path.exists():
        _command('benchmark', folder(), '--workers', '1', '--tracks', *tracks)
    scores = pandas.read_parquet(path)
    for track in tracks:
        medians = scores[scores.track == track].groupby(['solver', 'eval_sync']).X_trans_err_mm.median()
        print(f'{track:12}{medians.idxmin()[0]}, {medians.min():.2f} mm')


ROWS = {f'kinhec_{name}': Row(seeded(count, run, name), SIGMAS_BAR, generate) for name, count in TRACKS.items()}
ROWS['kinhec'] = Row([trial for row in ROWS.values() for trial in row.trials], obstacle=generate)

if __name__ == '__main__':
    sys.exit(f'Skipped, as {obstacle}.' if (obstacle := generate()) else print_best_peers())
