"""The arm, drawn over a fixed camera's images where a result puts it, which is how a person judges one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import PathLike
from handeye_ros.initialize.motions import spread_out
from handeye_ros.model import rigid
from handeye_ros.model.arm import MOVING, Mimic, corrected, parse_urdf
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.report.meshes import read_shapes
from handeye_ros.unknowns.registry import joint_corrections

_WIDTH = 640  # pixels across a picture, at the least
_COLOUR, _TINT = (26, 122, 255), 0.15  # blue, green and red; its share inside the outline
_NEAREST = 0.02  # metres from the camera; nothing nearer is drawn
_WIDEST = 3.0  # the tangent of the largest angle from the optical axis that is drawn
_MARGIN = 0.02  # of the canvas lies outside the image on each side, so that its own edge is not taken for an outline
_CANVAS = 1600  # pixels along its longer side, at the most
_BITS = 4  # of a pixel's fraction, for OpenCV's drawing
_BONE_SAMPLES = 24


class Picture(NamedTuple):
    """One view with the arm on it."""

    view: int  # its index among the keyframes
    jpeg: bytes


class Overlay(NamedTuple):
    """The arm at several moments."""

    pictures: list[Picture]
    outlined: bool  # whether any link has its shape
    note: str  # why a link that has one in the URDF is only a line; '' if none is


def overlay(
    camera: Result, description: str, keyframes: Sequence[Keyframe], near: Sequence[PathLike] = (), count: int = 6
) -> Overlay | None:
    """The arm on the views in which its poses differ most; None without a fixed camera's transform, joints and images.

    The views are of the last recording, whose time offset the result has. `near` is as in `read_shapes`.
    """
    usable = [
        index
        for index, view in enumerate(keyframes)
        if view.recording == keyframes[-1].recording and view.tracks.preview and view.joints and len(view.joints.times)
    ]
    if camera.mount != 'eye_to_hand' or camera.transform is None or not description or not usable:
        return None
    drawing, pictures = ArmDrawing(camera, description, near), []
    for row in sorted(spread_out(np.array([keyframes[index].base_from_effector[:3, 3] for index in usable]), count)):
        view = keyframes[usable[row]]
        image = cv2.imdecode(np.frombuffer(view.tracks.preview, np.uint8), cv2.IMREAD_COLOR)
        positions = reported_at(camera, view)
        if image is not None and len(drawing.links(positions)) > len(drawing.links({})):
            drawn = drawing.draw(image, positions, camera.intrinsics or view.tracks.lens)
            pictures.append(Picture(usable[row], cv2.imencode('.jpg', drawn)[1].tobytes()))
    shapes = drawing.shapes
    return Overlay(pictures, bool(shapes.triangles), next(iter(shapes.lacking.values()), '')) if pictures else None


def reported_at(camera: Result, view: Keyframe) -> dict[str, float]:
    """What each joint reported at the moment of a view's exposure."""
    assert view.joints is not None
    moment = 0.0 if camera.time_offset is None else view.clock_shift - camera.time_offset
    columns = zip(view.joints.names, view.joints.positions.T, strict=True)
    return {name: float(np.interp(moment, view.joints.times, column)) for name, column in columns}


class ArmDrawing:
    """One fixed camera's result, with its corrections to the arm, for drawing on any number of images."""

    def __init__(self, camera: Result, description: str, near: Sequence[PathLike] = ()) -> None:
        assert camera.transform is not None
        self._camera, self._camera_from_base = camera, rigid.invert(camera.transform)
        self._arm, self.shapes = parse_urdf(description), read_shapes(description, near)
        self._joints = sorted(self._arm.joints.values(), key=lambda joint: len(self._arm.lineage(joint.child)))
        self._corrections = joint_corrections(camera)
        self._drivers: dict[str, Mimic] = {}
        for joint in self._joints:
            with suppress(HandEyeError):  # a finger that mimics no joint did not stop the calibration either
                self._drivers |= {joint.name: self._arm.driver(joint.name)} if joint.kind in MOVING else {}

    def links(self, reported: Mapping[str, float]) -> dict[str, Array]:
        """camera_from_link (4, 4) of each link that the reported positions place; none if the URDF lacks the base."""
        arm, fixes = self._arm, self._camera.link_corrections or {}
        poses = {arm.root: np.eye(4)}
        for joint in self._joints:
            origin = corrected(joint.origin, fixes[joint.name].value) if joint.name in fixes else joint.origin
            if joint.parent in poses and joint.kind == 'fixed':
                poses[joint.child] = poses[joint.parent] @ origin
            elif joint.parent in poses and (driver := self._drivers.get(joint.name)):
                gain, offset = self._corrections.get(driver.joint, (1.0, 0.0))
                position = gain * reported.get(driver.joint, np.nan) + offset
                if np.isfinite(position):
                    motion = joint.motion(driver.multiplier * position + driver.offset)
                    poses[joint.child] = poses[joint.parent] @ origin @ motion
        frame = self._camera.parent_frame
        base = poses.get(frame, poses.get(frame.rpartition('/')[2]))  # TF may give the links a prefix
        if base is None:
            return {}
        return {link: self._camera_from_base @ rigid.invert(base) @ pose for link, pose in poses.items()}

    def outline(self, links: Mapping[str, Array], lens: Lens) -> list[Array]:
        """Closed curves (n, 2) in the lens's pixels, round the links that have a shape and the gaps between them.

        The triangles are filled through an ideal lens, where their sides are straight, and the curves are then bent.
        """
        low, high = _field(lens)
        scale = min(lens.focal, _CANVAS / (high - low).max())
        canvas = np.zeros(np.ceil((high - low) * scale).astype(int)[::-1], np.uint8)
        for link in links.keys() & self.shapes.triangles.keys():
            corners = self.shapes.triangles[link] @ links[link][:3, :3].T + links[link][:3, 3]
            corners = corners[corners[:, :, 2].min(axis=1) > _NEAREST]
            places = (corners[:, :, :2] / corners[:, :, 2:] - low) * scale
            shown = (places.max(axis=1) >= 0).all(axis=1) & (places.min(axis=1) <= canvas.shape[::-1]).all(axis=1)
            for triangle in _fixed_point(places[shown]):
                cv2.fillConvexPoly(canvas, triangle, 1, cv2.LINE_8, _BITS)
        curves = cv2.findContours(canvas, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]
        return [lens.project(np.column_stack([each[:, 0] / scale + low, np.ones(len(each))])) for each in curves]

    def skeleton(self, links: Mapping[str, Array], lens: Lens) -> tuple[list[Array], Array]:
        """A line (n, 2) from each link that has no shape to the next, and the moving joints (m, 2) at their ends."""
        joints = [joint for joint in self._joints if joint.child in links]
        if self.shapes.triangles:
            joints = [joint for joint in joints if {joint.parent, joint.child} & self.shapes.lacking.keys()]
        bones = [np.linspace(links[each.parent][:3, 3], links[each.child][:3, 3], _BONE_SAMPLES) for each in joints]
        dots = np.array([links[each.child][:3, 3] for each in joints if each.kind in MOVING]).reshape(-1, 3)
        return [line for line in (_in_field(bone, lens) for bone in bones) if len(line)], _in_field(dots, lens)

    def draw(self, image: Array, reported: Mapping[str, float], lens: Lens) -> Array:
        """A new colour image of the whole view, from one (height, width, 3) uint8 of any size."""
        width = max(image.shape[1], _WIDTH)
        size = np.array([width, max(round(width * lens.height / lens.width), 1)])
        picture, links = cv2.resize(image, size.tolist(), interpolation=cv2.INTER_CUBIC), self.links(reported)

        def placed(pixels: Array) -> Array:
            return _fixed_point((pixels + 0.5) * size / [lens.width, lens.height] - 0.5)

        if curves := list(map(placed, self.outline(links, lens))):
            filled = cv2.fillPoly(picture.copy(), curves, _COLOUR, cv2.LINE_8, _BITS)
            picture = cv2.addWeighted(filled, _TINT, picture, 1 - _TINT, 0)
            cv2.polylines(picture, curves, True, _COLOUR, 1, cv2.LINE_AA, _BITS)
        lines, dots = self.skeleton(links, lens)
        cv2.polylines(picture, list(map(placed, lines)), False, _COLOUR, 2, cv2.LINE_AA, _BITS)
        for dot in placed(dots).tolist():
            cv2.circle(picture, dot, 5 << _BITS, _COLOUR, cv2.FILLED, cv2.LINE_AA, _BITS)
        return picture


@lru_cache(maxsize=4)
def _field(lens: Lens) -> tuple[Array, Array]:
    """The least and greatest x / z and y / z (2,) of the image. Far outside them, a distortion folds points back in."""
    grid = np.meshgrid(np.linspace(0, lens.width, 9), np.linspace(0, lens.height, 9))
    rays = lens.normalise(np.reshape(grid, (2, -1)).T - 0.5)
    rays = np.clip(np.vstack([rays[np.isfinite(rays).all(axis=1)], np.zeros(2)]), -_WIDEST, _WIDEST)
    margin = _MARGIN * np.ptp(rays, axis=0) + 1 / lens.focal
    return rays.min(axis=0) - margin, rays.max(axis=0) + margin


def _in_field(points: Array, lens: Lens) -> Array:
    (low, high), points = _field(lens), points[points[:, 2] > _NEAREST]
    rays = points[:, :2] / points[:, 2:]
    return lens.project(points[((low <= rays) & (rays <= high)).all(axis=1)])


def _fixed_point(pixels: Array) -> Array:
    return np.round(np.clip(pixels, -2e4, 2e4) * (1 << _BITS)).astype(np.int32)
