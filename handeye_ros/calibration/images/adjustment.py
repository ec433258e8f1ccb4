"""The one problem of a cell: its views, their observations, and today's value of every unknown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.factors.camera_poses import JITTER, MOUNT, SCALE, TIME_OFFSET, WORLD, CameraPoses
from handeye_ros.factors.depth import Depth
from handeye_ros.factors.kinematics import BACKLASH, Kinematics
from handeye_ros.factors.lens import changed_lens, lens_basis, lens_priors
from handeye_ros.factors.reprojection import Reprojection
from handeye_ros.factors.robot_error import ROBOT_ERROR, robot_priors
from handeye_ros.factors.seen_points import POINTS, POSES
from handeye_ros.initialize.observability import complement
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.observations import no_observations
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model import rigid
from handeye_ros.model.lens import REFINABLE, Lens
from handeye_ros.model.path import RobotPath
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Source
from handeye_ros.optimize.blocks import Block, Points
from handeye_ros.optimize.linear_model import NOISE
from handeye_ros.optimize.problem import Factor, Prior, Problem
from handeye_ros.optimize.solver import solve

#: The priors' sigmas in seconds: what the search leaves of the time offset, a slow sensor's readout, and a jitter that
#: is generous to start with, with the typical one.
_OFFSET_SIGMA, _READOUT_SIGMA, _JITTER_SIGMAS = 0.3, 0.03, (0.01, 0.001)
#: A depth sensor's scale is true to this share.
DEPTH_SCALE_SIGMA = 0.015
#: A printer is true to this share. A board whose stated size is wrong is so by far more, which the motion may show.
BOARD_SIZE_SIGMA = 0.002
#: An edge between the cameras of one device is true to this many metres and radians.
_EDGE_SIGMAS = np.repeat([1e-4, np.radians(0.02)], 3)
#: A view shows the timing if the effector moves by these metres or radians a second, and this many views must.
_MOVING, _MIN_MOVING_VIEWS = np.array([0.005, np.radians(0.5)]), 6
_PER_VIEW = {JITTER: 1, ROBOT_ERROR: 6}


def lens_block(camera: int) -> str:
    """The name of a camera's lens block."""
    return f'lens {camera}'


def readout_block(camera: int) -> str:
    """The name of a camera's readout time."""
    return f'readout {camera}'


def depth_block(camera: int) -> str:
    """The name of a camera's depth scale."""
    return f'depth scale {camera}'


@dataclass(frozen=True, eq=False)
class Setup:
    """What holds for every view."""

    mount: str
    find_offset: bool = True
    kinematics: Kinematics | None = None
    robot_file: Source | None = None

    @property
    def held(self) -> bool:
        """Whether the scene is what the arm holds."""
        return self.mount == 'eye_to_hand'


@dataclass(frozen=True, eq=False)
class Camera:
    """What is assumed of one camera."""

    lens: Lens  # as stated
    mount: Array  # (4, 4) parent_from_camera, from which its block is a step
    free: Unobservable = field(default_factory=Unobservable)  # the mount is held in these directions
    still: bool = False  # it stands in the scene that the first camera moves through
    first_from_camera: Array | None = None  # (4, 4) if that edge is known


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Each recording is a scene, and each camera has a clock in each. Views are in order of camera, then of time."""

    setup: Setup
    cameras: tuple[Camera, ...]
    recordings: tuple[int, ...]
    worlds: Array  # (recordings, 4, 4) scene_from_world
    shifts: Array  # (clocks,) seconds; the time offset is this plus its block
    values: Mapping[str, Array]
    sigmas: Mapping[str, float]  # those that differ from the priors' own
    board: bool = False  # the points are a board's corners
    keyframes: tuple[Keyframe, ...] = ()
    camera: Array = field(default_factory=lambda: np.zeros(0, int))  # (n,) of each view
    path: RobotPath | None = None
    observations: Observations = field(default_factory=no_observations)  # in order of view, with a first guess at sigma
    scatter: Array = field(default_factory=lambda: np.zeros(0))  # (m,) the residuals' sigma over that guess
    weighed: bool = False  # `scatter` is that of a solution
    depths: tuple[Depth, ...] = ()

    @staticmethod
    def of(camera: Camera, keyframes: Sequence[Keyframe], offsets: Mapping[int, float], setup: Setup) -> Adjustment:
        """One camera's, with no points yet. `offsets` is the time offset of each recording, less its `clock_shift`."""
        recordings = tuple(sorted({keyframe.recording for keyframe in keyframes}))
        groups = [[keyframe for keyframe in keyframes if keyframe.recording == each] for each in recordings]
        robot = np.array([keyframe.base_from_effector for keyframe in keyframes])
        # Homogeneous points lose digits far from the origin.
        centre = ((rigid.invert(robot) if setup.held else robot) @ camera.mount)[:, :3, 3].mean(axis=0)
        worlds = rigid.make(np.eye(3), np.tile(centre, (len(groups), 1)))
        shifts = np.array([np.median([keyframe.clock_shift for keyframe in group]) for group in groups])
        values = {
            MOUNT: np.zeros((1, 6)),
            TIME_OFFSET: np.array([[offsets.get(each, 0.0)] for each in recordings]),
            WORLD: np.zeros((len(groups), 6)),
            SCALE: np.zeros((1, 1)),
            POINTS: np.zeros((0, 4)),
            **{name: np.zeros((0, size)) for name, size in _PER_VIEW.items()},
            **camera_values(0),
        }
        values |= {name: block.value for name, block in setup.kinematics.blocks().items()} if setup.kinematics else {}
        empty = Adjustment(setup, (camera,), recordings, worlds, shifts, values, {})
        return empty.over(keyframes, np.zeros(len(keyframes), int))

    @cached_property
    def scene(self) -> Array:
        """Each view's recording (n,), as an index."""
        return np.searchsorted(self.recordings, [keyframe.recording for keyframe in self.keyframes])

    @property
    def clock(self) -> Array:
        """Each view's clock (n,)."""
        return self.camera * len(self.recordings) + self.scene

    @cached_property
    def poses(self) -> CameraPoses:
        """The cameras' poses as a function of the blocks."""
        assert self.path is not None
        mounts, still = (np.array([getattr(each, name) for each in self.cameras]) for name in ('mount', 'still'))
        parts = self.camera, self.clock, self.scene, mounts, self.worlds, self.setup.held
        return CameraPoses(self.path, self._moments, *parts, still[self.camera], self.setup.kinematics)

    @cached_property
    def _moments(self) -> Array:
        return np.array([keyframe.clock_shift for keyframe in self.keyframes]) - self.shifts[self.clock]

    @cached_property
    def base_from_effector(self) -> Array:
        """The corrected arm's poses (n, 4, 4) when the images were taken."""
        return self.poses.effector(self.values, np.zeros(1))[:, 0]

    @cached_property
    def moving(self) -> Array:
        """Which cameras (cameras,) have enough views that were taken in motion to show their timing."""
        assert self.path is not None
        poses = self.path.poses(self.poses.times(self.values)[:, None] + np.array([-0.05, 0.05]))
        speeds = np.linalg.norm(rigid.step_between(poses[:, 0], poses[:, 1]).reshape(-1, 2, 3), axis=2) / 0.1
        counts = np.bincount(self.camera, (speeds > _MOVING).any(axis=1), len(self.cameras))
        return (counts >= _MIN_MOVING_VIEWS) & ~np.array([camera.still for camera in self.cameras])

    def mount(self, camera: int = 0) -> Array:
        """A camera's parent_from_camera (4, 4)."""
        return rigid.perturb(self.cameras[camera].mount, self.values[MOUNT][camera])

    def lens(self, camera: int = 0) -> Lens:
        """A camera's lens as estimated."""
        return changed_lens(self.cameras[camera].lens, self.values[lens_block(camera)][0])

    def scene_from_camera(self) -> Array:
        """Each view's camera (n, 4, 4) in the scene, in metres."""
        poses = rigid.scaled(self.poses.evaluate(self.values)[0].value, np.exp(self.values[SCALE].item()))
        return rigid.perturb(self.worlds, self.values[WORLD])[self.scene] @ poses

    def scene_points(self) -> Array:
        """The homogeneous points (p, 4) in the scene, in metres; a board's are where it lay last."""
        scene = np.zeros(len(self.values[POINTS]), int)
        scene[self.observations.point] = self.scene[self.observations.view]
        points = self.values[POINTS] * np.append(np.full(3, np.exp(self.values[SCALE].item())), 1.0)
        return np.einsum('pij,pj->pi', rigid.perturb(self.worlds, self.values[WORLD])[scene], points)

    def typical_depth(self) -> float:
        """Metres from the first camera to the scene."""
        return self.bundle().typical_depth() * float(np.exp(self.values[SCALE].item()))

    def bundle(self, camera: int = 0) -> Bundle:
        """All the views and points, with one camera's lens and observations, as if its shutter were global."""
        table = self.observations.select(self.camera[self.observations.view] == camera)
        poses = self.poses.evaluate(self.values)[0].value
        return Bundle(poses, self.values[POINTS], table, self.lens(camera), self.board)

    @cached_property
    def reprojections(self) -> list[Reprojection]:
        """One factor for each camera; their observations, end to end, are `observations`."""
        table = replace(self.observations, sigma=self.observations.sigma * self.scatter)
        motion = self.poses.motion(self.values) if self.moving.any() else None
        return [
            Reprojection(
                table.select(self.camera[table.view] == index),
                camera.lens,
                lens_block(index),
                readout_block(index) if self.moving[index] else '',
                motion,
            )
            for index, camera in enumerate(self.cameras)
        ]

    def residuals(self) -> Array:
        """Predicted less observed pixels (m, 2)."""
        values = {**self.values, POSES: self.poses.evaluate(self.values)[0].value}
        return np.vstack([(each.evaluate(values)[0] * each.observations.sigma).T for each in self.reprojections])

    def problem(self) -> Problem:
        """The blocks, factors and priors."""
        timed = bool(self.moving.any())
        free = {TIME_OFFSET: timed and self.setup.find_offset, JITTER: timed, WORLD: self.board, SCALE: self.board}
        priors = {
            **robot_priors(self.base_from_effector, (1e-3, 2e-3)),
            **self._mount_priors(),
            TIME_OFFSET: Prior(TIME_OFFSET, np.eye(len(self.shifts)), _OFFSET_SIGMA),
            SCALE: Prior(SCALE, np.eye(1), BOARD_SIZE_SIGMA, BOARD_SIZE_SIGMA, 2.0),
            **(self.setup.kinematics.priors() if self.setup.kinematics else {}),
        }
        for index, camera in enumerate(self.cameras):
            readout, depth, views = readout_block(index), depth_block(index), np.eye(len(self.camera))
            free |= {readout: bool(self.moving[index]), depth: any(each.scale_block == depth for each in self.depths)}
            priors |= lens_priors(lens_block(index), camera.lens)
            priors[readout] = Prior(readout, np.eye(1), _READOUT_SIGMA)
            priors[depth] = Prior(depth, np.eye(1), DEPTH_SCALE_SIGMA, DEPTH_SCALE_SIGMA, 0.5)
            if self.moving[index]:
                priors[f'{JITTER} {index}'] = Prior(JITTER, views[:, self.camera == index], *_JITTER_SIGMAS, 2.0)
        priors = {name: replace(prior, sigma=self.sigmas.get(name, prior.sigma)) for name, prior in priors.items()}
        blocks = {name: Block(value, free.get(name, True)) for name, value in self.values.items()}
        blocks[POINTS] = Points(self.values[POINTS], free=not self.board)
        factors: list[Factor] = [*self.reprojections, *self.depths]
        return Problem(blocks, factors, priors, {POSES: self.poses}, self.sigmas.get(NOISE, 1.0))

    def _mount_priors(self) -> dict[str, Prior]:
        """Each mount is free in what its motion determines. One that a known edge ties to the first follows that."""
        columns: list[Array] = []
        first = self.cameras[0]
        for index, camera in enumerate(self.cameras):
            shape = np.zeros((len(self.cameras), 6, 6))
            for half, held in enumerate((camera.free.translation, camera.free.rotation)):
                shape[index, 3 * half : 3 * half + 3, 3 * half : 3 * half + 3 - len(held)] = complement(held).T
            if camera.first_from_camera is not None:
                shape[index] = np.diag(_EDGE_SIGMAS)
                columns[0][index] = rigid.lever(camera.mount[:3, 3] - first.mount[:3, 3]) @ columns[0][0]
            columns.append(shape)
        return {MOUNT: Prior(MOUNT, np.hstack([shape.reshape(-1, 6) for shape in columns]), 1.0)}

    def with_values(self, values: Mapping[str, Array]) -> Adjustment:
        """With these blocks changed."""
        return replace(self, values={**self.values, **values})

    def with_sigmas(self, sigmas: Mapping[str, float]) -> Adjustment:
        """With these priors changed."""
        return replace(self, sigmas={**self.sigmas, **sigmas})

    def with_lens(self, lens: Lens, camera: int = 0) -> Adjustment:
        """With this as the estimate of a camera's lens."""
        stated = self.cameras[camera].lens
        change = np.linalg.solve(lens_basis(stated), lens.parameters - stated.parameters)
        return self.with_values({lens_block(camera): change[None]})

    def with_lenses_free(self) -> Adjustment:
        """With the lenses' priors as wide as they start."""
        lenses = {name for index, each in enumerate(self.cameras) for name in lens_priors(lens_block(index), each.lens)}
        return replace(self, sigmas={name: sigma for name, sigma in self.sigmas.items() if name not in lenses})

    def at(self, problem: Problem) -> Adjustment:
        """With the values and sigmas of a problem that came from this one."""
        sigmas = {name: prior.sigma for name, prior in problem.priors.items()} | {NOISE: problem.noise}
        return self.with_values({name: block.value for name, block in problem.blocks.items()}).with_sigmas(sigmas)

    def solved(self, iterations: int = 10, tolerance: float = 1e-3) -> Adjustment:
        """At the least cost under today's weights."""
        return self.at(solve(self.problem(), iterations, tolerance).problem).anchored()

    def anchored(self) -> Adjustment:
        """The same estimate, with the mounts' and the worlds' steps taken into what they start from."""
        mounts = [self.mount(index) for index in range(len(self.cameras))]
        cameras = tuple(
            replace(each, mount=mount if each.first_from_camera is None else mounts[0] @ each.first_from_camera)
            for each, mount in zip(self.cameras, mounts, strict=True)
        )
        steps = rigid.step_between(np.array([camera.mount for camera in cameras]), np.array(mounts))
        moved = replace(self, cameras=cameras, worlds=rigid.perturb(self.worlds, self.values[WORLD]))
        return moved.with_values({MOUNT: steps, WORLD: np.zeros_like(self.values[WORLD])})

    def over(self, keyframes: Sequence[Keyframe], camera: Array) -> Adjustment:
        """For these views, with the path taken afresh around their moments. New ones are where the robot puts them."""
        known = {keyframe: view for view, keyframe in enumerate(self.keyframes)}
        rows = np.array([known.get(keyframe, -1) for keyframe in keyframes], int)
        values = {name: np.vstack([self.values[name], np.zeros(size)])[rows] for name, size in _PER_VIEW.items()}
        renumbered = np.full(len(self.keyframes), -1)
        renumbered[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        moved = replace(self.with_values(values), keyframes=tuple(keyframes), camera=camera, depths=())
        moments, kinematics = moved._moments - self.values[TIME_OFFSET][moved.clock, 0], self.setup.kinematics
        path = RobotPath.around(keyframes, moments, kinematics.chain.inputs if kinematics else ())
        table = replace(self.observations, view=renumbered[self.observations.view])
        return replace(moved, path=path, observations=table).keeping(table.view >= 0)

    def of_views(self, keep: Array) -> Adjustment:
        """Only the views of this mask (n,)."""
        if keep.all():
            return self
        if (keep & (self.camera == 0)).sum() < MIN_VIEWS:
            raise HandEyeError(
                "Too few views agree with the robot's poses: check that each image has the pose it was taken at, "
                'and that the scene stood still.'
            )
        return self.over(list(compress(self.keyframes, keep)), self.camera[keep])

    def observing(self, observations: Observations, points: Array, scatter: Array | float = 1.0) -> Adjustment:
        """With other points and their observations."""
        order = np.argsort(observations.view, kind='stable')
        scatter = np.broadcast_to(scatter, order.shape)[order]
        changed = replace(self, observations=observations.select(order), scatter=scatter, weighed=False, depths=())
        return changed.with_values({POINTS: points})

    def keeping(self, rows: Array) -> Adjustment:
        """Only the observations of this mask (m,), less those of points that no second view sees."""
        point = self.observations.point
        if not self.board:
            rows = rows & (np.bincount(point, rows)[point] >= 2)
        used, renumbered = np.unique(point[rows], return_inverse=True)
        table = replace(self.observations.select(rows), point=renumbered)
        return replace(self.observing(table, self.values[POINTS][used], self.scatter[rows]), weighed=self.weighed)

    def cut_before(self, views: Sequence[int]) -> Adjustment:
        """With each point that is seen on both sides of one of these views taken as two."""
        table, parts = self.observations, len(views) + 1
        part = np.searchsorted(sorted(views), table.view, side='right')
        pieces, point = np.unique(table.point * parts + part, return_inverse=True)
        cut = replace(self, observations=replace(table, point=point), depths=())
        return cut.with_values({POINTS: self.values[POINTS][pieces // parts]}).keeping(np.ones(len(point), bool))

    def placed_at(self, world_from_camera: Array, views: Array) -> Adjustment:
        """With the robot's errors such that the cameras of these views (k,) have these poses (k, 4, 4)."""
        scale = float(np.exp(self.values[SCALE].item()))
        cameras = rigid.perturb(self.worlds, self.values[WORLD])[self.scene[views]] @ rigid.scaled(
            world_from_camera, scale
        )
        parents, errors = cameras @ rigid.invert(self.mount()), self.values[ROBOT_ERROR].copy()
        errors[views] = rigid.step_between(
            self.base_from_effector[views], rigid.invert(parents) if self.setup.held else parents
        )
        return self.with_values({ROBOT_ERROR: errors})

    def through_robot(self) -> Adjustment:
        """With each camera where the corrected arm and the mount alone put it."""
        return self.with_values(
            {name: np.zeros_like(self.values[name]) for name in (*_PER_VIEW, BACKLASH) if name in self.values}
        )


def camera_values(camera: int) -> dict[str, Array]:
    """A camera's own blocks, for a lens as stated, a global shutter and a true depth."""
    sizes = {lens_block(camera): REFINABLE, readout_block(camera): 1, depth_block(camera): 1}
    return {name: np.zeros((1, size)) for name, size in sizes.items()}
