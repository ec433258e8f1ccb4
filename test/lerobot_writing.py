"""Small LeRobot data sets in both layouts, with a camera that pans with the arm and one that stands still."""

import json

import cv2
import numpy as np
import pytest

pytest.importorskip('av')  # rosdep installs neither, so `colcon test` goes without
pytest.importorskip('pyarrow')

import av
import pyarrow as pa
import pyarrow.parquet as pq
from test_formats_robot import ARM

RATE, ROWS = 10, 24
NAMES = ['gripper', 'pan', 'lift', 'wrist_roll']
WRIST, FIXED = 'observation.images.top', 'observation.images.wrist'  # the keys mislead
WALL = cv2.resize(np.random.default_rng(0).integers(40, 220, (30, 60), np.uint8), (480, 240))


def angles(episode):
    """The true positions (ROWS, 3) in radians."""
    phase = np.arange(ROWS)[:, None] / 8 + episode
    return np.sin(phase + np.arange(3)) * [0.9, 0.7, 0.5]


def images(episode, key):
    """Each has its row and its episode in the grey levels of two corners."""
    for row, (pan, _, _) in enumerate(angles(episode)):
        left = 160 + round(100 * pan) * (key == WRIST)
        image = WALL[:120, left : left + 160].copy()
        if key == FIXED:
            image[40:80, 60 + round(40 * pan) : 100 + round(40 * pan)] = WALL[-40:, :40]
        image[:16, :16], image[:16, -16:] = 8 * row, 20 * episode
        yield image


def write_video(path, frames, codec='mpeg4', **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), 'w', options=options) as container:
        stream = container.add_stream(codec, RATE, width=160, height=120, pix_fmt='yuv420p', bit_rate=2_000_000)
        for image in frames:
            planes = np.vstack([image, np.full((60, 160), 128, np.uint8)])
            container.mux(stream.encode(av.VideoFrame.from_ndarray(planes, format='yuv420p')))
        container.mux(stream.encode())


def write_table(path, table):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, row_group_size=17)


def write(root, version='v2.1', episodes=(1, 4), stored=lambda radians: radians, embedded=False, **info):
    tables = []
    for episode in episodes:
        state = np.column_stack([np.full(ROWS, 50), stored(angles(episode))]).astype(np.float32)
        state[0] = state[-1]
        columns = {
            'observation.state': pa.FixedSizeListArray.from_arrays(state.ravel(), 4),
            'action': (0 * state).tolist(),
            'timestamp': np.arange(ROWS, dtype=np.float32) / RATE,
            'episode_index': [episode] * ROWS,
        }
        for key in (FIXED, WRIST) * embedded:
            columns[key] = [{'bytes': cv2.imencode('.png', each)[1].tobytes()} for each in images(episode, key)]
        tables.append(pa.table(columns))
    videos = () if embedded else (FIXED, WRIST)
    if version == 'v3.0':
        paths = ['data/chunk-{chunk_index:03d}/file-{file_index:03d}.parquet']
        paths += ['videos/{video_key}/chunk-{chunk_index:03d}/file-{file_index:03d}.mp4']
        write_table(root / 'data/chunk-000/file-000.parquet', pa.concat_tables(tables))
        index = {'episode_index': [*episodes, 9], 'length': [ROWS] * (len(episodes) + 1)}
        files = {'chunk_index': [0] * (len(episodes) + 1), 'file_index': [0] * len(episodes) + [1]}
        index |= {f'data/{part}': values for part, values in files.items()}
        for key in videos:
            frames = (image for episode in episodes for image in images(episode, key))
            write_video(root / f'videos/{key}/chunk-000/file-000.mp4', frames)
            starts = np.arange(len(episodes) + 1) * ROWS / RATE
            parts = files | {'from_timestamp': starts, 'to_timestamp': starts + ROWS / RATE}
            index |= {f'videos/{key}/{part}': values for part, values in parts.items()}
        write_table(root / 'meta/episodes/chunk-000/file-000.parquet', pa.table(index))
    else:
        paths = ['data/chunk-{episode_chunk:03d}/episode_{episode_index:06d}.parquet']
        paths += ['videos/chunk-{episode_chunk:03d}/{video_key}/episode_{episode_index:06d}.mp4']
        for episode, table in zip(episodes, tables, strict=True):
            place = {'episode_index': episode, 'episode_chunk': episode // 3}
            write_table(root / paths[0].format(**place), table)
            for key in videos:
                write_video(root / paths[1].format(video_key=key, **place), images(episode, key))
    features = {key: {'dtype': 'image' if embedded else 'video'} for key in (FIXED, WRIST)}
    features['observation.state'] = {'dtype': 'float32', 'shape': [4], 'names': info.pop('names', NAMES)}
    about = {'codebase_version': version, 'fps': RATE, 'chunks_size': 3, 'total_episodes': 10, 'features': features}
    (root / 'meta').mkdir(exist_ok=True)
    (root / 'meta/info.json').write_text(json.dumps(about | {'data_path': paths[0], 'video_path': paths[1]} | info))
    (root / 'arm.urdf').write_text(ARM)
    return root
