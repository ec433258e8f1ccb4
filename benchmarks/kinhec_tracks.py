"""Compare `handeye_ros.solve` with the eleven solvers of KinHEC on its small tier.

    .venv/bin/pip install kinhec
    python benchmarks/kinhec_tracks.py [FOLDER]

The sequences and the peers' scores are made once, which takes about a quarter of an hour, and kept in FOLDER.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import handeye_ros
from handeye_ros.model import rigid

#: The largest ratio of our median translation error to that of the best peer.
BARS = {'noise': 0.9, 'outliers': 0.9, 'temporal': 0.9, 'robot_error': 0.9, 'monocular': 0.25}
MOST_SIGMAS = 5.0


def prepare(folder):
    """Generate the sequences and score the peers, with KinHEC's own commands."""
    kinhec = [sys.executable, '-m', 'kinhec']
    if not (folder / 'benchmarks' / 'results.parquet').exists():
        tracks = ['--workers', '1', '--tracks', *BARS]
        subprocess.run([*kinhec, 'generate', '--tier', 'small', '--out', folder, *tracks, 'motion'], check=True)
        subprocess.run([*kinhec, 'benchmark', folder, *tracks], check=True)


def run(sequence, track):
    """Our result from the measured streams alone, and its error (6,) against KinHEC's X, or None."""
    seen = sequence.camera.has_measurement
    streams = sequence.robot.T_base_ee_meas, rigid.invert(sequence.camera.T_cam_target_meas[seen])
    result = handeye_ros.solve(
        *streams,
        robot_stamps=sequence.robot.t,
        camera_stamps=sequence.camera.t[seen],
        mount='eye_in_hand' if sequence.eye_in_hand else 'eye_to_hand',
        metric=track != 'monocular',
    )
    if result.transform is None:
        return result, None
    if sequence.eye_in_hand:
        return result, rigid.step_between(result.transform, sequence.X)
    # For a fixed camera KinHEC scores the marker on the effector, which follows from our camera in the base.
    return result, rigid.step_between(marker_in_effector(result.transform, streams[0][seen], streams[1]), sequence.X)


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
    folder = parser.parse_args().folder
    try:
        import kinhec
        import pandas
    except ImportError:
        print('Skipped: this benchmark needs `.venv/bin/pip install kinhec`.')
        return 0
    prepare(folder)
    manifest, scores = kinhec.load_manifest(folder), pandas.read_parquet(folder / 'benchmarks' / 'results.parquet')

    def results(track):
        names = manifest[manifest.track == track].sequence_id
        return [run(kinhec.load_sequence(folder, name, manifest), track) for name in names]

    met = True
    print(f'{"track":12}{"full":>9}{"ours, mm":>10}{"peer, mm":>10}  {"best peer":20}{"ratio":>6}{"bar":>6}')
    for track, bar in BARS.items():
        found = results(track)
        errors = [1e3 * np.linalg.norm(step[:3]) if result.status == 'full' else np.inf for result, step in found]
        name, peer = best_peer(scores, track)
        ours, full = np.median(errors), f'{np.isfinite(errors).sum()}/{len(errors)}'
        met &= ours <= bar * peer
        print(f'{track:12}{full:>9}{ours:10.3f}{peer:10.3f}  {name:20}{ours / peer:6.2f}{bar:6.2f}', flush=True)
    found = results('motion')
    full = [(result.covariance, step) for result, step in found if result.status == 'full']
    per_axis = max(np.max(np.abs(step) / np.sqrt(np.diag(covariance))) for covariance, step in full)
    overall = max(np.sqrt(step @ np.linalg.solve(covariance, step)) for covariance, step in full)
    print(
        f'motion: {len(full)} full, {sum(result.status == "partial" for result, _ in found)} partial of {len(found)}; '
        f'the worst full one is {per_axis:.1f} sigmas off on one axis, {overall:.1f} over all six (bar {MOST_SIGMAS:g})'
    )
    return 0 if met and overall <= MOST_SIGMAS else 1


if __name__ == '__main__':
    sys.exit(main())
