"""Collected keyframes on disk, so that the estimator can be run again with no rendering or tracking.

The folder is $HANDEYE_CACHE; with none, nothing is kept. Empty it after changing the simulator, the tracker or the
pose collector. It holds pickles, so use only a folder of your own.
"""

from __future__ import annotations

import os
import pickle
from dataclasses import replace
from pathlib import Path

from handeye_ros.formats.common.writing import write_atomic
from handeye_ros.model.lens import Lens

SHARED = Path(os.environ.get('HANDEYE_SHARED', Path(__file__).resolve().parents[2] / 'shared')).resolve()


def cached(key, recipe, collect):
    """What `collect` gives. An entry that was made from another recipe is made again."""
    if not os.environ.get('HANDEYE_CACHE'):
        return collect()
    path = Path(os.environ['HANDEYE_CACHE']) / f'{key}.pickle'
    if path.is_file():
        made_from, value = pickle.loads(path.read_bytes())
        if made_from == recipe:
            return value
    value = collect()
    write_atomic(path, pickle.dumps((recipe, value)))
    return value


def _changed(cameras, change):
    return [replace(camera, keyframes=tuple(map(change, camera.keyframes))) for camera in cameras]


def with_lens(cameras, lens):
    return _changed(cameras, lambda keyframe: replace(keyframe, tracks=replace(keyframe.tracks, lens=lens)))


def without_intrinsics(cameras):
    lens = cameras[0].keyframes[0].tracks.lens
    return with_lens(cameras, Lens.guess(lens.width, lens.height))


def without_joints(cameras):
    cameras = [replace(camera, rig=replace(camera.rig, robot_description='')) for camera in cameras]
    return _changed(cameras, lambda keyframe: replace(keyframe, joints=None))


def without_depth(cameras):
    return _changed(cameras, lambda keyframe: replace(keyframe, depth=None))


def without_other_cameras(cameras):
    return cameras[:1]
