#!/usr/bin/env python3
"""Inputs for speed.py that are made from a LeRobot v2 data set with one camera and a robot.urdf.

benchmarks/episodes.py folder DATA_SET EPISODE OUTPUT     one episode as images and poses, for the peer
benchmarks/episodes.py repeated DATA_SET COUNT OUTPUT     a data set of so many episodes, which link to its own
"""

import itertools
import shutil
import sys
from pathlib import Path

import av
import cv2
import numpy as np
import yaml

from handeye_ros.formats.datasets.lerobot import STATE, DataSet
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf

NOMINAL_LENS = [610.0, 0.0, 319.5, 0.0, 610.0, 239.5, 0.0, 0.0, 1.0]


def folder(data, number, output):
    episode = next(each for each in data.episodes if each.number == number)
    arm = parse_urdf((data.root / 'robot.urdf').read_text())
    joints = list(arm.joints.values())
    chain = arm.chain(joints[0].parent, joints[-1].child)
    rows = data.rows(episode, STATE, list(range(len(chain.inputs))))
    (output / 'images').mkdir(parents=True)
    lines = []
    with av.open(str(next(iter(episode.clips.values())).path)) as video:
        for index, (frame, pose) in enumerate(zip(video.decode(video=0), chain.forward(rows.values), strict=False)):
            if rows.valid[index]:
                cv2.imwrite(str(output / 'images' / f'{index:04}.png'), frame.to_ndarray(format='gray'))
                lines.append(','.join([f'{index:04}.png', *map(str, np.r_[pose[:3, 3], rigid.quaternion(pose)])]))
    (output / 'poses.csv').write_text('\n'.join(lines))
    lens = {'camera_matrix': {'data': NOMINAL_LENS}, 'distortion_coefficients': {'data': []}}
    (output / 'camera_info.yaml').write_text(yaml.safe_dump(lens))


def repeated(data, count, output):
    shutil.copytree(data.root / 'meta', output / 'meta')
    for number, episode in zip(range(count), itertools.cycle(data.episodes)):
        for path in (episode.table, *(clip.path for clip in episode.clips.values())):
            link = (output / path.relative_to(data.root)).with_stem(f'episode_{number:06}')
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path)


if __name__ == '__main__':
    command, source, number, output = sys.argv[1:]
    {'folder': folder, 'repeated': repeated}[command](DataSet(Path(source).resolve()), int(number), Path(output))
