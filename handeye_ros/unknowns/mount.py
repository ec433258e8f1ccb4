"""Each camera's pose on its link."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Prior
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import Source, Unknown

MOUNT = 'mount'
SLIP = Source(
    'mount',
    'the doubt whether the camera stayed where it was put',
    'tighten its mount, check any edge between the cameras, and record again',
    swung=False,
)
#: A calibrated edge between the cameras of one device is true to this many metres and radians. One from a drawing is
#: worse, so the factor on that is learnt, with this standard deviation of its logarithm.
_EDGE_SIGMAS, _EDGE_SPREAD = np.repeat([1e-4, np.radians(0.02)], 3), 1.5


class CameraMount(Unknown):
    """A step from where the camera starts. It is free in what its motion determines, or follows a known edge."""

    name, unit, per, order = MOUNT, 'm and rad', 'camera', 0
    source = SLIP

    def size(self, chain: KinematicChain | None) -> int:
        return 6

    def priors(self, cell: Cell) -> dict[str, Prior]:
        columns: list[Array] = []
        edges = {}
        for index, camera in enumerate(cell.cameras):
            shape = np.zeros((len(cell.cameras), 6, 6))
            for half, held in enumerate((camera.free.translation, camera.free.rotation)):
                free = null_space(held) if len(held) else np.eye(3)
                shape[index, 3 * half : 3 * half + 3, 3 * half : 3 * half + free.shape[1]] = free
            if camera.first_from_camera is not None:
                shape[index] = 0.0
                edge = cell.own(index, 6) * _EDGE_SIGMAS
                edges[f'{MOUNT} {index}: edge'] = Prior(MOUNT, edge, 1.0, 1.0, _EDGE_SPREAD)
                columns[0][index] = rigid.lever(camera.mount[:3, 3] - cell.cameras[0].mount[:3, 3]) @ columns[0][0]
            columns.append(shape)
        return {MOUNT: Prior(MOUNT, np.hstack([shape.reshape(-1, 6) for shape in columns]), 1.0), **edges}
