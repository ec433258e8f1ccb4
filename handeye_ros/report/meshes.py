"""The shapes of a URDF's links as triangles: its primitives, and those of its meshes that can be found and read."""

from __future__ import annotations

import io
import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import ConvexHull

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import PathLike, read_bytes
from handeye_ros.formats.common.optional import import_optional
from handeye_ros.model import rigid
from handeye_ros.model.arm import urdf_tree
from handeye_ros.model.rigid import Array

_FORMATS = ('stl', 'dae', 'obj', 'ply', 'glb')
#: A mesh with more triangles is thinned on a grid of so many cells along its longest side, since each is drawn singly.
_MOST_TRIANGLES, _CELLS = 4000, 48
_SIDES = 32  # of a round primitive


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each link's triangles (n, 3, 3) in its own frame, and by link why one that has a shape is not among them."""

    triangles: dict[str, Array]
    lacking: dict[str, str]


def read_shapes(description: str, near: Sequence[PathLike] = ()) -> Shapes:
    """A link's visual shapes, or else its collision shapes. Meshes are sought from the files or folders `near`."""
    paths = [Path(os.path.abspath(os.path.expanduser(each))) for each in near if each]
    folders, shapes = [each if os.path.isdir(each) else each.parent for each in paths], Shapes({}, {})
    for link in urdf_tree(description, 'robot_description').findall('link'):
        name = link.get('name', '').strip().lstrip('/')
        for parts in filter(None, (link.findall('visual'), link.findall('collision'))):
            try:
                shapes.triangles[name] = np.concatenate([_triangles(part, folders) for part in parts])
            except _Unusable as error:
                shapes.lacking.setdefault(name, str(error))
            else:
                shapes.lacking.pop(name, None)
                break
    return shapes


class _Unusable(Exception):
    """Its text is a sentence for the reader."""


def _triangles(part: Element, folders: Sequence[Path]) -> Array:
    origin, shape = part.find('origin'), part.find('geometry/*')
    if shape is None:
        raise _Unusable(f'The URDF has a <{part.tag}> with no shape in it.')
    if shape.tag == 'mesh':
        triangles = _mesh(shape.get('filename', '').strip(), folders) * _numbers(shape, 'scale', 3, '1')
    else:
        triangles = _primitive(shape)
    roll, pitch, yaw = rigid.exp(np.diag(_numbers(origin, 'rpy', 3)))
    return triangles @ (yaw @ pitch @ roll).T + _numbers(origin, 'xyz', 3)


def _numbers(element: Element | None, key: str, count: int, default: str = '0') -> Array:
    text = '' if element is None else element.get(key, '')
    try:
        return np.asarray_chkfinite(text.split() or [default] * count, dtype=float).reshape(count)
    except ValueError:
        raise _Unusable(f'The URDF has a shape with {key}="{text:.60}", which cannot be read.') from None


def _primitive(shape: Element) -> Array:
    turns = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)
    ring = np.column_stack([np.cos(turns), np.sin(turns), np.zeros(_SIDES)])
    up, (radius,) = np.array([0.0, 0.0, 1.0]), _numbers(shape, 'radius', 1)
    if shape.tag == 'box':
        unit, size = np.array(list(itertools.product([-0.5, 0.5], repeat=3))), _numbers(shape, 'size', 3)
    elif shape.tag == 'cylinder':
        unit, size = (
            np.vstack([ring - up / 2, ring + up / 2]),
            np.array([radius, radius, *_numbers(shape, 'length', 1)]),
        )
    elif shape.tag == 'sphere':
        unit, size = np.vstack([np.sin(each) * ring + np.cos(each) * up for each in turns[: _SIDES // 2 + 1]]), radius
    else:
        raise _Unusable(f'The URDF has a <{shape.tag}>, which is not drawn.')
    return unit[ConvexHull(unit).simplices] * size


def _mesh(name: str, folders: Sequence[Path]) -> Array:
    kind = name.rpartition('.')[2].lower()
    if kind not in _FORMATS:
        raise _Unusable(f'The mesh {name} is not in a format that is read: {", ".join(_FORMATS)}.')
    path = next(filter(os.path.isfile, _places(name, folders)), None)
    if path is None:
        remedy = "source its package's workspace, or give --urdf a file in that package"
        remedy = remedy if name.startswith('package://') else 'give --urdf the file from which that path leads to it'
        raise _Unusable(f'The mesh {name} was not found: {remedy}.')
    try:
        trimesh = import_optional('trimesh', "Drawing the arm's meshes", "'trimesh<5' pycollada")
        if kind == 'dae':
            import_optional('collada', "Drawing the arm's meshes", 'pycollada')
        data = read_bytes(path)
    except HandEyeError as error:
        raise _Unusable(str(error)) from None
    try:  # from its bytes, so that it opens none of the files that it names
        triangles = _flattened(trimesh, data, kind)
    except Exception:  # a reader raises whatever a damaged file leads it to
        triangles = np.zeros((0, 3, 3))
    if not len(triangles) or not np.isfinite(triangles).all():
        raise _Unusable(f'The mesh {name} is damaged or empty.')
    return _thinned(triangles) if len(triangles) > _MOST_TRIANGLES else triangles


def _flattened(trimesh: Any, data: bytes, kind: str) -> Array:
    """In metres. As in RViz, COLLADA's unit counts and its up axis does not."""
    scene, parts = trimesh.load(io.BytesIO(data), file_type=kind, force='scene', process=False), []
    for node in scene.graph.nodes_geometry:
        pose, key = scene.graph[node]
        if isinstance(mesh := scene.geometry[key], trimesh.Trimesh):
            metres = trimesh.units.unit_conversion(mesh.units, 'meters') if kind == 'dae' and mesh.units else 1.0
            parts.append(metres * rigid.apply(pose, np.asarray(mesh.vertices))[mesh.faces])
    return np.concatenate(parts)


def _places(name: str, folders: Sequence[Path]) -> Iterator[Path]:
    """Where a mesh may be, the likeliest first. Nothing is fetched."""
    if not name.startswith('package://'):
        path = Path(unquote(name.removeprefix('file://')))
        yield from [path] if path.is_absolute() else (folder / path for folder in folders)
        return
    package, _, rest = name.removeprefix('package://').partition('/')
    rest, above = rest.lstrip('/'), [each for folder in folders for each in (folder, *folder.parents)]
    prefixes, roots = (
        [Path(each) for each in os.environ.get(variable, '').split(os.pathsep) if each]
        for variable in ('AMENT_PREFIX_PATH', 'ROS_PACKAGE_PATH')
    )
    yield from (root / package / rest for root in [*above, *(each / 'share' for each in prefixes), *roots])
    yield from (root / rest for root in roots if root.name == package)
    yield from (root / rest for folder in folders for root in (folder, folder.parent))  # a copy, under another name


def _thinned(triangles: Array) -> Array:
    """The corners in each cell of a grid become their mean, and the triangles that then have no area or a twin go."""
    corners = triangles.reshape(-1, 3)
    cells = ((corners - corners.min(axis=0)) * (_CELLS / max(np.ptp(corners, axis=0).max(), 1e-12))).astype(int)
    _, cell = np.unique(np.ravel_multi_index(tuple(cells.T), (_CELLS + 1,) * 3), return_inverse=True)
    means = np.column_stack([np.bincount(cell, column) for column in corners.T]) / np.bincount(cell)[:, None]
    faces = np.sort(cell.reshape(-1, 3), axis=1)
    return means[np.unique(faces[(np.diff(faces, axis=1) > 0).all(axis=1)], axis=0)]
