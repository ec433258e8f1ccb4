"""The one problem of a cell: its views, their observations, and today's value of every unknown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.factors.arm import MovingArm
from handeye_ros.factors.camera_poses import CameraPoses
from handeye_ros.factors.depth import Depth
from handeye_ros.factors.near_link import NearLink
from handeye_ros.factors.reprojection import Reprojection
from handeye_ros.factors.seen_points import POINTS, POSES
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.observations import no_observations
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.lens import Lens
from handeye_ros.model.path import RobotPath
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Source
from handeye_ros.optimize.blocks import Points
from handeye_ros.optimize.linear_model import NOISE
from handeye_ros.optimize.problem import Factor, Problem
from handeye_ros.optimize.solver import UNSOLVED, Summary, solve
from handeye_ros.unknowns import registry
from handeye_ros.unknowns.cell import BASE, EFFECTOR, Camera, Cell, Sensor, links_of
from handeye_ros.unknowns.lens import LENS, changed_lens, lens_basis
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.robot_error import ROBOT_ERROR
from handeye_ros.unknowns.scene import BOARD_SIZE_SIGMA, SCALE, WORLD
from handeye_ros.unknowns.timing import TIME_OFFSET

#: A view shows the timing if the effector moves by these metres or radians a second, and this many views must.
_MOVING, _MIN_MOVING_VIEWS = np.array([0.005, np.radians(0.5)]), 6


@dataclass(frozen=True, eq=False)
class Setup:
    """What holds for every view."""

    mount: str  # the first camera's
    find_offset: bool = True
    chain: KinematicChain | None = None
    robot_file: Source | None = None

    @property
    def source(self) -> Source:
        """How the robot's poses came about. A chain is only kept if it gives them."""
        return Source(computed=True) if self.chain else self.robot_file or Source()

    @property
    def link(self) -> int:
        """The link that carries the scene, which SfM reconstructs. Points ride on it unless they are given another."""
        return links_of(self.mount)[1]

    @property
    def held(self) -> bool:
        """Whether the scene is what the arm holds."""
        return self.link == EFFECTOR


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Each recording is a scene, and each camera has a clock in each. Views are in order of camera, then of time."""

    setup: Setup
    cameras: tuple[Camera, ...]
    lenses: tuple[Lens, ...]  # as stated
    recordings: tuple[int, ...]
    worlds: Array  # (recordings, 4, 4) link_from_world
    shifts: Array  # (clocks,) seconds; the time offset is this plus its block
    values: Mapping[str, Array]
    sigmas: Mapping[str, float]  # those that differ from the priors' own
    board: bool = False  # the points are a board's corners
    keyframes: tuple[Keyframe, ...] = ()
    camera: Array = field(default_factory=lambda: np.zeros(0, int))  # (n,) of each view
    path: RobotPath | None = None
    observations: Observations = field(default_factory=no_observations)  # in order of view, with a first guess at sigma
    links: Array = field(default_factory=lambda: np.zeros(0, int))  # (p,) that each point rides on
    scatter: Array = field(default_factory=lambda: np.zeros(0))  # (m,) the residuals' sigma over that guess
    weighed: bool = False  # `scatter` is that of a solution
    depths: tuple[Depth, ...] = ()
    on_arm: bool = False  # the points that move are on the arm itself, and so near their links
    summary: Summary = UNSOLVED
    dropped: int = 0  # observations, since they were last found afresh

    @staticmethod
    def of(
        mount: Array,
        keyframes: Sequence[Keyframe],
        offsets: Mapping[int, float],
        setup: Setup,
        free: Unobservable | None = None,
    ) -> Adjustment:
        """One camera's, with no points yet. `offsets` is the time offset of each recording, less its `clock_shift`."""
        recordings = tuple(sorted({keyframe.recording for keyframe in keyframes}))
        groups = [[keyframe for keyframe in keyframes if keyframe.recording == each] for each in recordings]
        robot = np.array([keyframe.base_from_effector for keyframe in keyframes])
        # Homogeneous points lose digits far from the origin.
        centre = ((rigid.invert(robot) if setup.held else robot) @ mount)[:, :3, 3].mean(axis=0)
        worlds = rigid.make(np.eye(3), np.tile(centre, (len(groups), 1)))
        shifts = np.array([np.median([keyframe.clock_shift for keyframe in group]) for group in groups])
        values = registry.zeros(setup.chain, 0, len(groups)) | {POINTS: np.zeros((0, 4))}
        values[TIME_OFFSET] = np.array([[offsets.get(each, 0.0)] for each in recordings])
        camera, lens = Camera(mount, links_of(setup.mount)[0], free or Unobservable()), keyframes[0].tracks.lens
        empty = Adjustment(setup, (camera,), (lens,), recordings, worlds, shifts, values, {})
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
    def arm(self) -> MovingArm:
        """The links' poses as a function of the blocks."""
        assert self.path is not None
        return MovingArm(self.path, self._moments, self.clock, self.setup.chain)

    @property
    def poses(self) -> CameraPoses:
        """The cameras' poses as a function of the blocks. The first n sights are the views' own, of the scene."""
        return self._sights[0]

    @property
    def sight(self) -> Array:
        """Each observation's (m,)."""
        return self._sights[1]

    @cached_property
    def _sights(self) -> tuple[CameraPoses, Array]:
        count, sight, links = len(self.camera), self.observations.view.copy(), self.links[self.observations.point]
        elsewhere = links != self.setup.link
        codes, further = np.unique(links[elsewhere] * count + sight[elsewhere], return_inverse=True)
        sight[elsewhere] = count + further
        view, link = np.append(np.arange(count), codes % count), np.append([self.setup.link] * count, codes // count)
        return CameraPoses(self.arm, self.cameras, self.worlds, view, self.camera[view], self.scene[view], link), sight

    @cached_property
    def _moments(self) -> Array:
        return np.array([keyframe.clock_shift for keyframe in self.keyframes]) - self.shifts[self.clock]

    @cached_property
    def base_from_effector(self) -> Array:
        """The corrected arm's poses (n, 4, 4) when the images were taken."""
        return self.arm.corrected(self.values, [EFFECTOR], np.zeros(1))[0, :, 0]

    @cached_property
    def moving(self) -> Array:
        """Which cameras (cameras,) have enough views that were taken in motion to show their timing."""
        assert self.path is not None
        poses = self.path.poses(self.arm.times(self.values)[:, None] + np.array([-0.05, 0.05]))
        speeds = np.linalg.norm(rigid.step_between(poses[:, 0], poses[:, 1]).reshape(-1, 2, 3), axis=2) / 0.1
        counts = np.bincount(self.camera, (speeds > _MOVING).any(axis=1), len(self.cameras))
        return (counts >= _MIN_MOVING_VIEWS) & (np.bincount(self.poses.camera, ~self.poses.still, len(counts)) > 0)

    @property
    def cell(self) -> Cell:
        """What the unknowns' declarations are told."""
        sensors, seen_by = [], self.camera[self.observations.view]
        for index, lens in enumerate(self.lenses):
            last = int(np.flatnonzero(self.camera == index).max(initial=0))
            clock, timed = int(self.clock[last]), self.keyframes[last].tracks.timed
            pixels, depth = self.observations.pixels[seen_by == index], any(d.camera == index for d in self.depths)
            sensors.append(
                Sensor(bool(self.moving[index]), clock, float(self.shifts[clock]), timed, lens, pixels, depth)
            )
        parts = self.cameras, tuple(sensors), self.camera, self.base_from_effector, self.setup.chain, len(self.worlds)
        return Cell(*parts, self.setup.find_offset, self.board, BOARD_SIZE_SIGMA * self.board)

    def mount(self, camera: int = 0) -> Array:
        """A camera's parent_from_camera (4, 4)."""
        return rigid.perturb(self.cameras[camera].mount, self.values[MOUNT][camera])

    def lens(self, camera: int = 0) -> Lens:
        """A camera's lens as estimated."""
        return changed_lens(self.lenses[camera], self.values[LENS][camera])

    def world_from_camera(self) -> Array:
        """Each view's camera (n, 4, 4) among the scene's points."""
        return self.poses.evaluate(self.values)[0].value[: len(self.camera)]

    def scene_from_camera(self) -> Array:
        """Each view's camera (n, 4, 4) in the scene, in metres."""
        poses = rigid.scaled(self.world_from_camera(), np.exp(self.values[SCALE].item()))
        return rigid.perturb(self.worlds, self.values[WORLD])[self.scene] @ poses

    def scene_points(self) -> Array:
        """The homogeneous points (p, 4) on their links, in metres; a board's are where it lay last."""
        scene = self._scene_of_points()
        points = self.values[POINTS] * np.append(np.full(3, np.exp(self.values[SCALE].item())), 1.0)
        return np.einsum('pij,pj->pi', rigid.perturb(self.worlds, self.values[WORLD])[scene], points)

    def _scene_of_points(self) -> Array:
        scene = np.zeros(len(self.values[POINTS]), int)
        scene[self.observations.point] = self.scene[self.observations.view]
        return scene

    def typical_depth(self) -> float:
        """Metres from the first camera to what it sees."""
        table = replace(self.observations, view=self.sight).select(self.camera[self.observations.view] == 0)
        bundle = Bundle(self.poses.evaluate(self.values)[0].value, self.values[POINTS], table, self.lens())
        return bundle.typical_depth() * float(np.exp(self.values[SCALE].item()))

    def bundle(self, camera: int = 0) -> Bundle:
        """All the views and points, with one camera's lens and observations of the scene, as by a global shutter."""
        view = self.observations.view
        table = self.observations.select((self.camera[view] == camera) & (self.sight == view))
        return Bundle(self.world_from_camera(), self.values[POINTS], table, self.lens(camera), self.board)

    @cached_property
    def reprojections(self) -> list[Reprojection]:
        """One factor for each camera; their observations, end to end, are `observations` by sight."""
        table = replace(self.observations, view=self.sight, sigma=self.observations.sigma * self.scatter)
        motion, seen_by = self.poses.motion(self.values) if self.moving.any() else None, self.poses.camera[table.view]
        return [
            Reprojection(table.select(seen_by == index), lens, index, motion if self.moving[index] else None)
            for index, lens in enumerate(self.lenses)
        ]

    @cached_property
    def _near_links(self) -> list[NearLink]:
        point = np.flatnonzero(self.links != BASE)
        if not (self.on_arm and self.setup.chain and len(point)):
            return []
        worlds = self.worlds[self._scene_of_points()[point]]
        return [NearLink.of(point, self.links[point], self.setup.chain, worlds, self.sigmas.get(NOISE, 1.0))]

    def residuals(self) -> Array:
        """Predicted less observed pixels (m, 2)."""
        values = {**self.values, POSES: self.poses.evaluate(self.values)[0].value}
        return np.vstack([(each.evaluate(values)[0] * each.observations.sigma).T for each in self.reprojections])

    def problem(self) -> Problem:
        """The blocks, factors and priors."""
        blocks, priors = registry.assemble(self.cell, self.values, self.sigmas)
        blocks[POINTS] = Points(self.values[POINTS], free=not self.board)
        factors: list[Factor] = [*self.reprojections, *self.depths, *self._near_links]
        return Problem(blocks, factors, priors, {POSES: self.poses}, self.sigmas.get(NOISE, 1.0), self.on_arm)

    def with_values(self, values: Mapping[str, Array]) -> Adjustment:
        """With these blocks changed."""
        return replace(self, values={**self.values, **values})

    def with_sigmas(self, sigmas: Mapping[str, float]) -> Adjustment:
        """With these priors changed."""
        return replace(self, sigmas={**self.sigmas, **sigmas})

    def with_lens(self, lens: Lens) -> Adjustment:
        """With this as the estimate of the first camera's lens."""
        changes = self.values[LENS].copy()
        changes[0] = np.linalg.solve(lens_basis(self.lenses[0]), lens.parameters - self.lenses[0].parameters)
        return self.with_values({LENS: changes})

    def with_lenses_free(self) -> Adjustment:
        """With the lenses' priors as wide as they start."""
        return replace(self, sigmas={name: sigma for name, sigma in self.sigmas.items() if not name.startswith(LENS)})

    def remounted(self, mount: Array, free: Unobservable) -> Adjustment:
        """With one camera at another mount, where the robot alone puts it."""
        return replace(self.through_robot(), cameras=(replace(self.cameras[0], mount=mount, free=free),))

    def at(self, problem: Problem) -> Adjustment:
        """With the values and sigmas of a problem that came from this one."""
        sigmas = {name: prior.sigma for name, prior in problem.priors.items()} | {NOISE: problem.noise}
        return self.with_values({name: block.value for name, block in problem.blocks.items()}).with_sigmas(sigmas)

    def solved(self, iterations: int = 10, tolerance: float = 1e-3) -> Adjustment:
        """At the least cost under today's weights."""
        problem, summary = solve(self.problem(), iterations, tolerance)
        return replace(self.at(problem), summary=self.summary.then(summary)).anchored()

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
        values = {name: np.pad(self.values[name], ((0, 1), (0, 0)))[rows] for name in registry.per('view')}
        renumbered = np.full(len(self.keyframes), -1)
        renumbered[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        moved = replace(self.with_values(values), keyframes=tuple(keyframes), camera=camera, depths=())
        moments, chain = moved._moments - self.values[TIME_OFFSET][moved.clock, 0], self.setup.chain
        path = RobotPath.around(keyframes, moments, chain.inputs if chain else ())
        table = replace(self.observations, view=renumbered[self.observations.view])
        return replace(moved, path=path, observations=table).keeping(table.view >= 0)

    def of_views(self, keep: Array) -> Adjustment:
        """Only the views of this mask (n,)."""
        if keep.all():
            return self
        if (keep & (self.camera == 0)).sum() < MIN_VIEWS:
            remedy = 'check that each image has the pose it was taken at, and that the scene stood still'
            raise HandEyeError(Solving.NO_FIT("Too few views agree with the robot's poses", remedy))
        return self.over(list(compress(self.keyframes, keep)), self.camera[keep])

    def observing(
        self, observations: Observations, points: Array, scatter: Array | float = 1.0, links: Array | None = None
    ) -> Adjustment:
        """With other points and their observations. The points ride on these links (p,), or else with the scene."""
        links = np.full(len(points), self.setup.link) if links is None else links
        order = np.lexsort((links[observations.point], observations.view))
        scatter, table = np.broadcast_to(scatter, order.shape)[order], observations.select(order)
        changed = replace(self, observations=table, links=links, scatter=scatter, weighed=False, depths=(), dropped=0)
        return changed.with_values({POINTS: points})

    def keeping(self, rows: Array) -> Adjustment:
        """Only the observations of this mask (m,), less those of points that no second view sees."""
        point = self.observations.point
        if not self.board:
            rows = rows & (np.bincount(point, rows)[point] >= 2)
        used, renumbered = np.unique(point[rows], return_inverse=True)
        table = replace(self.observations.select(rows), point=renumbered)
        kept = self.observing(table, self.values[POINTS][used], self.scatter[rows], self.links[used])
        return replace(kept, weighed=self.weighed, dropped=self.dropped + int((~rows).sum()))

    def cut_before(self, views: Sequence[int]) -> Adjustment:
        """With each point that is seen on both sides of one of these views taken as two."""
        table, parts = self.observations, len(views) + 1
        part = np.searchsorted(sorted(views), table.view, side='right')
        pieces, point = np.unique(table.point * parts + part, return_inverse=True)
        cut = replace(self, observations=replace(table, point=point), links=self.links[pieces // parts], depths=())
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
        return self.with_values({name: np.zeros_like(self.values[name]) for name in registry.unapplied()})
