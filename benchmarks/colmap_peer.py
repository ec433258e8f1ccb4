#!/usr/bin/env python3
"""What a user would do instead: pycolmap with fixed intrinsics, then the linear solver.

    benchmarks/colmap_peer.py FOLDER exhaustive|sequential

FOLDER holds images/, poses.csv and camera_info.yaml. Prints the number of views placed and the translation in mm.
"""

import csv
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pycolmap
import yaml

sys.path.append(str(Path(__file__).resolve().parents[1]))
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize.linear import solve_linear
from handeye_ros.model import rigid


def reader_options(folder: Path) -> pycolmap.ImageReaderOptions:
    """The folder's intrinsics. COLMAP puts the centre of the first pixel at (0.5, 0.5)."""
    info = yaml.safe_load((folder / 'camera_info.yaml').read_text())
    fx, _, cx, _, fy, cy, *_ = info['camera_matrix']['data']
    distortion = [*info['distortion_coefficients']['data'], *[0.0] * 8][:8]
    model, count = ('FULL_OPENCV', 8) if any(distortion[4:]) else ('OPENCV', 4)
    values = (fx, fy, cx + 0.5, cy + 0.5, *distortion[:count])
    return pycolmap.ImageReaderOptions(camera_model=model, camera_params=','.join(map(str, values)))


def reconstruct(folder: Path, matching: str) -> dict[str, np.ndarray]:
    """world_from_camera (4, 4) by image name, in the largest model."""
    with tempfile.TemporaryDirectory() as scratch:
        database, images = Path(scratch) / 'database.db', folder / 'images'
        single = pycolmap.CameraMode.SINGLE
        pycolmap.extract_features(database, images, camera_mode=single, reader_options=reader_options(folder))
        {'exhaustive': pycolmap.match_exhaustive, 'sequential': pycolmap.match_sequential}[matching](database)
        options = pycolmap.IncrementalPipelineOptions(
            ba_refine_focal_length=False, ba_refine_principal_point=False, ba_refine_extra_params=False
        )
        models = pycolmap.incremental_mapping(database, images, scratch, options)
    if not models:
        sys.exit('COLMAP made no model.')
    model = max(models.values(), key=lambda each: each.num_reg_images())
    placed = {image.name: image.cam_from_world().matrix() for image in model.images.values() if image.has_pose}
    return {name: rigid.invert(rigid.make(pose[:, :3], pose[:, 3])) for name, pose in placed.items()}


def main() -> None:
    folder, matching = Path(sys.argv[1]), sys.argv[2]
    cameras = reconstruct(folder, matching)
    with (folder / 'poses.csv').open() as file:
        rows = [row for row in csv.reader(file) if row[0] in cameras]
    poses = np.array([row[1:8] for row in rows], dtype=float)
    robot = rigid.from_quaternion(poses[:, :3], poses[:, 3:])
    try:
        solution = solve_linear(robot, np.array([cameras[row[0]] for row in rows]))
    except HandEyeError as error:  # the time counts all the same
        print(json.dumps({'views': len(rows), 'refused': str(error)}))
    else:
        print(json.dumps({'views': len(rows), 'translation_mm': (1e3 * solution.transform[:3, 3]).round(1).tolist()}))


if __name__ == '__main__':
    main()
