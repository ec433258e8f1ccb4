"""Every input of a run as keyframes: each camera's, numbered by recording."""

from __future__ import annotations

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields, replace
from pathlib import Path

from handeye_ros.collection.cameras import Camera, cameras_of, cell_views, changes_made
from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import listing
from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.inputs import open_other_camera, open_recording
from handeye_ros.formats.poses.tables import PoseTable
from handeye_ros.formats.recordings.episode_choice import choose_episodes
from handeye_ros.formats.recordings.recording import Recording
from handeye_ros.formats.robot.urdf import read_urdf
from handeye_ros.formats.stored.session import Session, is_session, read_session
from handeye_ros.model.records import CameraViews, Keyframe, Rig
from handeye_ros.model.written import one_after_another
from handeye_ros.offline.replay import Progress, Replay, Tally
from handeye_ros.settings import Settings
from handeye_ros.tracking.guide import Guide

_log = logging.getLogger(__name__)

#: Keyframes that each of many recordings may keep. With fewer, the views no longer share their points.
_MIN_SHARE = 40

#: For a second reading, by the camera's place in the cell and the recording's number.
Guides = Mapping[tuple[int, int], Guide]


@dataclass(frozen=True, eq=False)
class Collected:
    """What the inputs gave, and the settings with the frames and the mount that were found in them."""

    cameras: list[CameraViews]
    camera_warnings: list[list[Finding]]
    settings: Settings
    has_images: bool = True  # which can be read again; a session has none

    @property
    def keyframes(self) -> list[Keyframe]:
        """The first camera's."""
        return list(self.cameras[0].keyframes)

    @property
    def rig(self) -> Rig:
        """The first camera's."""
        return self.cameras[0].rig

    @property
    def warnings(self) -> list[Finding]:
        """The first camera's, and those of the others that are their own."""
        first, *others = self.camera_warnings
        named = zip(self.cameras[1:], others, strict=True)
        return first + [each.after(f'{camera.name}: ') for camera, own in named for each in own if each not in first]


@dataclass(frozen=True, eq=False)
class _Part:
    """What one camera collected in one recording."""

    camera: int
    recording: int
    views: CameraViews
    warnings: Sequence[Finding]
    episode: str = ''  # its name, if the input has several
    input: str = ''  # its name, if the run has several

    @property
    def name(self) -> str:
        return f'{self.input} {self.episode}'.strip()


def gather(
    inputs: PathLike | Sequence[PathLike],
    settings: Settings,
    given: Collection[str] = (),
    progress: Progress | None = None,
    guides: Guides | None = None,
    by_arm: Collection[int] = (),
) -> Collected:
    """Run the inputs through the trackers and the pose collectors, or read what a session kept of that.

    The settings that differ from their defaults, and those named in `given`, are the user's choice.
    The others give way to what the inputs show. The fixed cameras `by_arm` follow the arm, and not the scene.
    """
    paths = [Path(each).expanduser() for each in ([inputs] if isinstance(inputs, (str, os.PathLike)) else inputs)]
    if not paths:
        raise HandEyeError(
            Input.INPUT_INCOMPLETE('No input is given', 'give a bag, a saved session, a video or a folder of images')
        )
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise HandEyeError(
            Input.BAD_SETTING('An input is given twice, which would only make the result too sure', 'give each once')
        )
    chosen = {*given, *(field.name for field in fields(settings) if getattr(settings, field.name) != field.default)}
    with ExitStack() as stack:
        sources = [
            _Saved(path, settings, chosen) if is_session(path) else _Recorded(path, settings, chosen) for path in paths
        ]
        for source in sources:
            stack.callback(source.close)
            source.open()
        _require_one_rig(paths, [source.settings for source in sources])
        tally = Tally(sum(source.count for source in sources), progress)
        share = max(settings.max_keyframes // sum(source.recordings for source in sources), _MIN_SHARE)
        parts: list[_Part] = []
        for source, name in zip(sources, _names(paths), strict=True):
            first = max((part.recording + 1 for part in parts), default=0)
            ours = {(camera, number - first): guide for (camera, number), guide in (guides or {}).items()}
            parts += [
                replace(part, recording=first + part.recording, input=name)
                for part in source.collect(tally, share, ours, by_arm)
            ]
    merged = [_merged([part for part in parts if part.camera == at]) for at in sorted({part.camera for part in parts})]
    if all(views.problem for views, _ in merged):
        raise HandEyeError(merged[0][0].problem)
    cameras = cell_views([views for views, _ in merged])
    changes = changes_made([views for views, _ in merged], cameras)
    warnings = [own + more for (_, own), more in zip(merged, changes, strict=True)]
    warnings[0][:0] = dict.fromkeys(text for source in sources for text in source.warnings)
    files = one_after_another([each.pose_table.source() for each in sources if each.pose_table])
    cameras = [replace(views, robot_file=files) for views in cameras]
    return Collected(cameras, warnings, sources[-1].settings, any(source.count for source in sources))


class _Recorded:
    """A bag, a video, a folder or a data set, with its other cameras."""

    def __init__(self, path: Path, settings: Settings, chosen: Collection[str]) -> None:
        self.settings, self.count, self.recordings = settings, 0, 0
        self._path, self._chosen, self._stack = path, chosen, ExitStack()
        self.pose_table: PoseTable | None = None
        self._notes: list[Finding] = []
        self._opened: list[Recording] = []
        self._episodes: list[list[Recording] | HandEyeError] = []  # for each camera

    @property
    def warnings(self) -> list[Finding]:
        """Those of the input as a whole, complete once it is closed."""
        return [*self._opened[0].warnings, *self._notes]

    def open(self) -> None:
        """Find what the input holds, or raise what would stop a calibration of the first camera."""
        whole = self._own(open_recording(self._path, self.settings, self._chosen))
        self.settings, self.pose_table, episodes = whole.settings, whole.pose_table, whole.episodes()
        picked = list(range(len(episodes))) if self.settings.episodes else choose_episodes(episodes)
        if len(picked) < len(episodes):
            cause = (
                f'{len(picked)} varied ones of the {len(episodes)} episodes are used, since more would hardly '
                f'help ({listing(episodes[index].name for index in picked)})'
            )
            self._notes.append(Input.CANDIDATE_CHOSEN(cause, 'name others with --episodes'))
        self.recordings, self._episodes = len(picked), [[episodes[index] for index in picked]]
        for camera in cameras_of(self.settings)[1:]:
            try:
                others = {each.name: each for each in self._own(open_other_camera(whole, camera.settings)).episodes()}
                same = [others[each.name] for each in map(episodes.__getitem__, picked) if each.name in others]
                if len(episodes) > 1 and len(same) < len(picked):
                    cause = f"{camera.source} lacks the data set's episodes"
                    raise HandEyeError(Input.NAME_UNKNOWN(cause, 'give one of its own cameras'))
                self._episodes.append(same or list(others.values())[:1])
            except HandEyeError as error:
                self._episodes.append(error)
        self.count = sum(each.count for found in self._episodes if isinstance(found, list) for each in found)

    def collect(self, tally: Tally, share: int, guides: Guides, by_arm: Collection[int]) -> list[_Part]:
        """Replay every camera in every episode, keeping `share` keyframes of each."""
        parts = []
        for index, (camera, found) in enumerate(zip(cameras_of(self.settings), self._episodes, strict=True)):
            if isinstance(found, HandEyeError):
                parts.append(_Part(index, 0, _failed(camera, found), ()))
                continue
            camera = replace(camera, watches_scene=False, shares_scene=False) if index in by_arm else camera
            for number, episode in enumerate(found):
                views, warnings = self._replay(episode, replace(camera, guide=guides.get((index, number))), tally)
                views = replace(views, keyframes=tuple(thin(views.keyframes, share)))
                parts.append(_Part(index, number, views, warnings, episode.name * (episode not in self._opened)))
        return parts

    def close(self) -> None:
        """Free what was opened."""
        self._stack.close()

    def _own(self, recording: Recording) -> Recording:
        self._opened.append(self._stack.enter_context(closing(recording)))
        recording.require_usable()
        return recording

    def _replay(self, episode: Recording, camera: Camera, tally: Tally) -> tuple[CameraViews, list[Finding]]:
        replay = None
        try:
            episode.require_usable()
            replay = Replay(episode, replace(camera, settings=episode.settings), tally)
            keyframes, rig = replay.run()
            rig = replace(rig, episodic=episode not in self._opened)
            views = CameraViews(camera.source or episode.name, camera.settings.mount, tuple(keyframes), rig)
        except HandEyeError as error:
            views = _failed(camera, error)
        finally:
            if episode not in self._opened:
                episode.close()
        _log.info('%s: %d keyframes from %d images.', episode.name, len(views.keyframes), episode.count)
        own = [] if episode is self._opened[0] else episode.warnings
        return views, [*own, *(replay.warnings if replay else ())]


class _Saved:
    """A session, which has been through the first two stages."""

    def __init__(self, path: Path, settings: Settings, chosen: Collection[str]) -> None:
        self.settings, self.count, self.recordings = settings, 0, 1
        self.warnings: list[Finding] = []
        self._path, self._chosen = path, chosen
        self._parts: list[_Part] = []
        self.pose_table: PoseTable | None = None

    def open(self) -> None:
        """Read it. Its frames cannot be changed, and its mount can."""
        session, settings = read_session(self._path), self.settings
        found = session.setup.over(settings)
        for name in ('base_frame', 'effector_frame', 'board', 'marker_frame'):
            if name in self._chosen and getattr(found, name) != getattr(settings, name):
                cause = (
                    f'The session {self._path} was collected with {name} {getattr(found, name)!r}, which cannot '
                    'be changed now'
                )
                raise HandEyeError(Input.BAD_SETTING(cause, f'leave out --{name.replace("_", "-")}, or collect again'))
        if 'mount' in self._chosen and settings.mount != found.mount:
            found = replace(found, mount=settings.mount)
            rig = replace(
                session.rig, parent_frame=found.parent_frame, parent_from_camera=None, parent_from_holder=None
            )
            session = replace(session, rig=rig, setup=replace(session.setup, mount=found.mount))
        self.settings = found
        self._parts = [part for at, camera in enumerate((session, *session.others)) for part in self._split(at, camera)]

    def collect(self, tally: Tally, share: int, guides: Guides, by_arm: Collection[int]) -> list[_Part]:
        """Each camera's keyframes, by the run of the nodes that collected them."""
        return self._parts

    def close(self) -> None:
        """Nothing is held open."""

    def _split(self, index: int, session: Session) -> list[_Part]:
        keyframes, rig = session.keyframes, session.rig
        if self.settings.urdf:
            rig = replace(rig, robot_description=read_urdf(self.settings.urdf))
        if self.settings.depth.lower() == 'none':
            keyframes = [replace(keyframe, depth=None) for keyframe in keyframes]
        empty = Input.RECORDING_TOO_SHORT(f'The session {self._path} has no keyframes', 'collect again, moving the arm')
        problem = None if keyframes else empty
        views = CameraViews(session.source or rig.camera_frame, session.setup.mount, (), rig, problem=problem)
        runs: dict[int, list[Keyframe]] = {} if keyframes else {0: []}
        for keyframe in keyframes:
            runs.setdefault(keyframe.recording, []).append(keyframe)
        return [
            _Part(index, number, replace(views, keyframes=tuple(run)), session.warnings) for number, run in runs.items()
        ]


def _failed(camera: Camera, error: HandEyeError) -> CameraViews:
    settings = camera.settings
    frame = settings.camera_frame or camera.source.strip('/') or 'camera'
    return CameraViews(
        camera.source, settings.mount, (), Rig(settings.parent_frame, frame, frame), problem=error.finding
    )


def _require_one_rig(paths: Sequence[Path], found: Sequence[Settings]) -> None:
    for path, settings in zip(paths, found, strict=True):
        if (settings.mount, settings.parent_frame.lstrip('/')) != (found[0].mount, found[0].parent_frame.lstrip('/')):
            cause = (
                f'{paths[0]} is {found[0].mount} in {found[0].parent_frame}, and {path} is {settings.mount} in '
                f'{settings.parent_frame}'
            )
            remedy = 'give recordings of one rig, and name its frames with --effector-frame and --base-frame'
            raise HandEyeError(Input.INPUTS_UNPAIRED(cause, remedy))


def _names(paths: Sequence[Path]) -> list[str]:
    """For each of several inputs, as much of the end of its path as tells it from the others."""
    if len(paths) == 1:
        return ['']
    whole = [Path(os.path.abspath(path)).parts for path in paths]

    def telling(own: tuple[str, ...]) -> str:
        ends = (own[-count:] for count in range(1, len(own)))
        return os.path.join(*next((end for end in ends if [each[-len(end) :] for each in whole].count(end) == 1), own))

    return list(map(telling, whole))


def _merged(parts: Sequence[_Part]) -> tuple[CameraViews, list[Finding]]:
    """One camera's views of all recordings, and their warnings. A recording that gave none is left out."""
    good = [part for part in parts if not part.views.problem]
    if not good:
        return parts[0].views, list(parts[0].warnings)
    told: dict[Finding, dict[str, None]] = {}
    for part in parts:
        problem = part.views.problem
        for warning in [problem.survived('This recording is left out. ')] if problem else part.warnings:
            told.setdefault(warning, {})[part.name] = None
    everyone = {part.name for part in parts}
    warnings = [each if names.keys() == everyone else each.after(f'{listing(names)}: ') for each, names in told.items()]
    keyframes = tuple(_numbered(each, part) for part in good for each in part.views.keyframes)
    rigs = [part.views.rig for part in good]
    description = next((rig.robot_description for rig in reversed(rigs) if rig.robot_description), '')
    return replace(good[-1].views, keyframes=keyframes, rig=replace(rigs[-1], robot_description=description)), warnings


def _numbered(keyframe: Keyframe, part: _Part) -> Keyframe:
    tracks = replace(keyframe.tracks, label=f'{part.input} {keyframe.label}') if part.input else keyframe.tracks
    return replace(keyframe, tracks=tracks, recording=part.recording)
