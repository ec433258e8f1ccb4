"""Compare `handeye_ros.solve` with the eleven solvers of KinHEC on its small tier.

    .venv/bin/pip install kinhec
    python benchmarks/kinhec_tracks.py [--half] [FOLDER]

The sequences and the peers' scores are made once, which takes about a quarter of an hour, and kept in FOLDER.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import handeye_ros
from handeye_ros.model import rigid

TRACKS = ('noise', 'outliers', 'temporal', 'robot_error', 'monocular', 'motion')
MOST_SIGMAS = 5.0
#: The radius of the 95 % region in six dimensions.
SIGMAS_FOR_95 = 3.55


def prepare(folder, peers):
    """Generate the sequences and score the peers, with KinHEC's own commands."""
    kinhec, tracks = [sys.executable, '-m', 'kinhec'], ['--workers', '1', '--tracks', *TRACKS[:-1]]
    if not (folder / 'sequences.parquet').exists():
        subprocess.run([*kinhec, 'generate', '--tier', 'small', '--out', folder, *tracks, TRACKS[-1]], check=True)
    if peers and not (folder / 'benchmarks' / 'results.parquet').exists():
        subprocess.run([*kinhec, 'benchmark', folder, *tracks], check=True)


def run(sequence, track):
    """The millimetres and sigmas by which our result from the measured streams is off, if it is full."""
    seen = sequence.camera.has_measurement
    streams = sequence.robot.T_base_ee_meas, rigid.invert(sequence.camera.T_cam_target_meas[seen])
    result = handeye_ros.solve(
        *streams,
        robot_stamps=sequence.robot.t,
        camera_stamps=sequence.camera.t[seen],
        mount='eye_in_hand' if sequence.eye_in_hand else 'eye_to_hand',
        metric=track != 'monocular',
    )
    if result.status != 'full':
        return np.inf, np.nan
    step = rigid.step_between(result.transform, sequence.X if sequence.eye_in_hand else sequence.Y)
    scored = result.transform
    if not sequence.eye_in_hand:  # KinHEC scores the marker on the effector, which follows from our camera in the base
        scored = marker_in_effector(result.transform, streams[0][seen], streams[1])
    return 1e3 * rigid.difference(scored, sequence.X)[0], np.sqrt(step @ np.linalg.solve(result.covariance, step))


def marker_in_effector(base_from_camera, base_from_effector, marker_from_camera):
    """The plain mean over the views."""
    mean = np.mean(rigid.invert(base_from_effector) @ base_from_camera @ rigid.invert(marker_from_camera), axis=0)
    return rigid.make(rigid.nearest_rotation(mean[:3, :3]), mean[:3, 3])


def best_peer(scores, track):
    """The name and median millimetres of the best peer. Given the true clock offset too, it counts at its best."""
    medians = scores[scores.track == track].groupby(['solver', 'eval_sync']).X_trans_err_mm.median()
    return medians.idxmin()[0], medians.min()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('folder', nargs='?', type=Path, default=Path(tempfile.gettempdir()) / 'handeye_kinhec')
    parser.add_argument('--half', action='store_true', help='no peers, and no second repeats but for robot_error')
    args = parser.parse_args()
    folder = args.folder
    try:
        import kinhec
        import pandas
    except ImportError:
        print('Skipped: this benchmark needs `.venv/bin/pip install kinhec`.')
        return 0
    prepare(folder, peers=not args.half)
    manifest, worst = kinhec.load_manifest(folder), 0.0
    if args.half:
        first = [not json.loads(text)['tags']['repeat'] for text in manifest.config_json]
        manifest = manifest[(manifest.track == 'robot_error') | np.array(first)]
    print(f'{"track":12}{"full":>9}{"median, mm":>12}{"in 95 %":>9}{"worst sigmas":>14}  best peer')
    for track in TRACKS:
        names = manifest[manifest.track == track].sequence_id
        errors, sigmas = np.transpose([run(kinhec.load_sequence(folder, name, manifest), track) for name in names])
        sigmas, peer = sigmas[np.isfinite(errors)], ''
        if not args.half and track != 'motion':
            peer = '{}, {:.2f} mm'.format(
                *best_peer(pandas.read_parquet(folder / 'benchmarks' / 'results.parquet'), track)
            )
        full, held, worst = f'{len(sigmas)}/{len(errors)}', np.mean(sigmas < SIGMAS_FOR_95), max(worst, sigmas.max())
        print(f'{track:12}{full:>9}{np.median(errors):12.2f}{held:9.0%}{sigmas.max():14.1f}  {peer}', flush=True)
    return int(worst > MOST_SIGMAS)


if __name__ == '__main__':
    sys.exit(main())
