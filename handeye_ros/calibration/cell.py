"""Every camera of a cell in one call: each alone first, then all that belong together in one adjustment."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from handeye_ros.analysis.change import Change
from handeye_ros.analysis.conclude import failed
from handeye_ros.calibration.arm import chain_of
from handeye_ros.calibration.calibrator import Attempt, Calibrator
from handeye_ros.calibration.images import joining
from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.calibration.images.estimates import Estimates
from handeye_ros.calibration.images.one_camera import USEFUL_SIGMA, Solution
from handeye_ros.calibration.images.refinement import likeliest, settled
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import mm_and_deg
from handeye_ros.initialize.sfm.views import is_video
from handeye_ros.model import rigid
from handeye_ros.model.records import CameraViews, Evidence, Reconstruction
from handeye_ros.model.result import Result, Unobservable
from handeye_ros.optimize.linear_model import selecting
from handeye_ros.settings import Settings
from handeye_ros.unknowns.mount import MOUNT

_log = logging.getLogger(__name__)
#: A stated edge between two cameras is wrong if their own mounts certainly miss it by these metres or radians.
_WRONG_EDGE = np.array([0.002, np.radians(0.3)])


def calibrate_cell(
    cameras: Sequence[CameraViews], settings: Settings, reconstruction: Reconstruction | None = None
) -> tuple[Result, list[Evidence | None]]:
    """The first camera's result, with every camera's in `cameras` if there are several, and what each rests on.

    `reconstruction` is the first camera's, if the SfM stage has already made it.
    """
    cell = _Cell(cameras, settings, reconstruction)
    answers = cell.finish()
    results = [result for result, _ in answers]
    for index, result in enumerate(results):  # the cameras of one device share one edge
        same = [
            each.tf
            for each in results
            if each.status == 'full' and each.tf and result.tf and each.tf.child_frame == result.tf.child_frame
        ]
        results[index] = replace(result, tf=same[0]) if same else result
    first = replace(results[0], robot_description=cameras[0].rig.robot_description)
    return replace(first, cameras=tuple(results) if len(results) > 1 else ()), [evidence for _, evidence in answers]


def _of_bare_arm(attempt: Attempt) -> Solution | None:
    return attempt.outcome if isinstance(attempt.outcome, Solution) and attempt.outcome.adjustment.on_arm else None


class _Cell:
    def __init__(
        self, cameras: Sequence[CameraViews], settings: Settings, reconstruction: Reconstruction | None
    ) -> None:
        self._cameras, self._settings = cameras, settings
        # What the user has measured is of the first camera.
        others = replace(settings, known_position_mm='', known_distance_mm=0.0, nominal_mount='')
        self._own = [replace(others if index else settings, mount=each.mount) for index, each in enumerate(cameras)]
        on_wrist = [index for index, each in enumerate(cameras) if each.mount == 'eye_in_hand']
        self._fixed = [index for index in range(len(cameras)) if on_wrist and index not in on_wrist]
        self._attempts = [self._alone(index, None if index else reconstruction) for index in range(len(cameras))]
        self._by_arm = {index: each for index in self._fixed if (each := _of_bare_arm(self._attempts[index]))}
        outcomes = {index: self._attempts[index].outcome for index in on_wrist}
        self._wrist = {
            i: each for i, each in outcomes.items() if isinstance(each, Solution) and not each.adjustment.board
        }

    def finish(self) -> list[tuple[Result, Evidence | None]]:
        """Each camera's result and evidence. If they cannot be adjusted together, each stands alone."""
        attempts, estimates = self._attempts, None
        members: list[int] = []
        if self._wrist and len(self._wrist) + len(self._fixed) > 1:
            try:
                attempts, members, estimates = self._together()
            except (HandEyeError, np.linalg.LinAlgError) as error:
                _log.info('The cameras stay apart: %s', error)
        return [
            Calibrator(own).finish(
                attempt, camera.keyframes, camera.rig, *((estimates, members.index(index)) if index in members else ())
            )
            for index, (own, camera, attempt) in enumerate(zip(self._own, self._cameras, attempts, strict=True))
        ]

    def _alone(self, index: int, reconstruction: Reconstruction | None) -> Attempt:
        camera = self._cameras[index]
        if camera.problem:
            return self._failure(index, camera.problem)
        if index in self._fixed:
            if is_video(camera.keyframes) and chain_of(camera.keyframes, camera.rig, self._settings)[0]:
                own = Calibrator(self._own[index]).attempt(camera.keyframes, None, camera.rig, camera.robot_file)
                if _of_bare_arm(own) or not any(each.tracks.features for each in camera.keyframes[1:]):
                    return own
            cause = (
                f'The fixed camera {camera.name} is placed in the scene that a wrist camera maps with no board, and '
                'none gave a full result'
            )
            remedy = 'turn the arm about two axes and move it, looking at what both see'
            return self._failure(index, Solving.FIXED_CAMERA_UNPLACED(cause, remedy))
        return Calibrator(self._own[index]).attempt(camera.keyframes, reconstruction, camera.rig, camera.robot_file)

    def _failure(self, index: int, finding: Finding) -> Attempt:
        return Attempt(failed(finding, self._own[index], self._cameras[index].rig))

    def _together(self) -> tuple[list[Attempt], list[int], Estimates | None]:
        """The attempts, the cameras that are in the one adjustment in its order, and its estimates."""
        attempts = list(self._attempts)
        cell, members = self._on_wrist(attempts)
        lead, scene_map = self._wrist[members[0]], joining.map_of(cell)
        seen = joining.seen_by_wrist_cameras(cell, scene_map)
        for index in [] if cell.cameras[0].free else self._fixed:
            try:
                if not (self._cameras[index].problem or index in self._by_arm):
                    cell, observations = joining.with_fixed_camera(cell, scene_map, self._cameras[index])
                    attempts[index] = Attempt(Solution(cell, lead.fit, (), lead.motion, None, lead.scale))
                    members, seen = [*members, index], [*seen, observations]
            except HandEyeError as error:
                attempts[index] = self._failure(index, error.finding)
        cell = joining.with_map(cell, scene_map, seen)
        for index, own in self._by_arm.items() if cell.setup.chain and not cell.cameras[0].free else ():
            if {*own.adjustment.recordings} <= {*cell.recordings} and not own.motion.unobservable:
                cell, members = joining.with_own_adjustment(cell, own.adjustment, None), [*members, index]
        if len(members) == 1:
            return attempts, [], None
        cell = settled(settled(cell))
        fit = likeliest(cell)
        spread = np.linalg.eigvalsh(fit.covariance(selecting(fit.model.problem, MOUNT)[:3]))[-1]
        if len(set(cell.camera.tolist())) < len(members) or (lead.motion.unobservable and spread > USEFUL_SIGMA**2):
            raise HandEyeError(Solving.TOO_LITTLE_MOTION('Together they determine no more than apart'))
        for place, index in enumerate(members):
            solution = attempts[index].outcome
            if isinstance(solution, Solution) and solution.motion.unobservable and not cell.cameras[place].free:
                motion = replace(solution.motion, unobservable=Unobservable(), advice=None)
                attempts[index] = replace(attempts[index], outcome=replace(solution, motion=motion, doubts=()))
        return attempts, members, Estimates(cell, fit, self._settings)

    def _on_wrist(self, attempts: list[Attempt]) -> tuple[Adjustment, list[int]]:
        """The wrist cameras that have the first one's recordings and arm, in one adjustment; and which they are."""
        (first, lead), *others = self._wrist.items()
        cell, members = lead.adjustment, [first]
        others = [
            (index, each)
            for index, each in others
            if {*each.adjustment.recordings} <= {*cell.recordings}
            and (each.adjustment.setup.chain or not cell.setup.chain)
        ]
        edges = {index: self._edge(index, attempts) if first == 0 else None for index, _ in others}
        free = lead.motion.unobservable
        for index, other in others if free.scale and len(free.translation) == 1 and not len(free.rotation) else ():
            if (edge := edges[index]) is not None and cell.cameras[0].free:
                scaled = joining.at_scale_of_edge(lead, other, edge)
                cell, edges[index] = (scaled, edge) if scaled else (cell, self._unused(index, 'opposite to', attempts))
        for index, other in others:
            edge, adjustment = edges[index], other.adjustment
            if edge is not None and adjustment.cameras[0].free and not cell.cameras[0].free:
                adjustment = joining.remounted(adjustment, cell.mount() @ edge)
            if bool(adjustment.cameras[0].free) == bool(cell.cameras[0].free):
                cell = joining.with_own_adjustment(cell, adjustment, None if cell.cameras[0].free else edge)
                members.append(index)
        return (cell.solved(iterations=20, tolerance=1e-2) if len(members) > 1 else cell), members

    def _edge(self, index: int, attempts: list[Attempt]) -> rigid.Array | None:
        """A camera's stated edge from the first, unless their own motion contradicts it."""
        edge, pair = self._cameras[index].first_from_camera, (self._wrist[0], self._wrist[index])
        if edge is None:
            return None
        first, own = (each.mount for each in pair)
        if any(each.unobservable.scale for each in (first, own)):  # an edge's length then says nothing
            own = replace(own, unobservable=replace(own.unobservable, translation=np.eye(3)))
        change = Change.between(replace(first, transform=first.transform @ edge), own)
        if not change.matters(_WRONG_EDGE):
            return edge
        return self._unused(index, f'{mm_and_deg(change.size)} from', attempts)

    def _unused(self, index: int, where: str, attempts: list[Attempt]) -> rigid.Array | None:
        """No edge, and a warning in that camera's attempt."""
        cause = (
            f'The motion puts {self._cameras[index].name} {where} where TF or its P has it beside the first camera, '
            'so that edge was not used'
        )
        warning = Solving.EDGE_UNUSED(cause, 'check it')
        attempts[index] = replace(attempts[index], warnings=(*attempts[index].warnings, warning))
        return None
