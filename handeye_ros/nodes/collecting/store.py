"""The collector's keyframes: bounded, numbered, and kept equal to the session on disk."""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from handeye_ros.collection.cameras import Camera
from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.common.files import read_bytes
from handeye_ros.formats.common.writing import write_atomic
from handeye_ros.formats.stored import session
from handeye_ros.model.limits import Limit
from handeye_ros.model.records import Keyframe, Rig

#: The share of max_keyframes left by a thinning, so that the reconstruction need not start anew for every keyframe.
THINNED_SHARE = 0.75
#: The share of those that earlier runs keep at least. They give way first, as the mount may have moved since.
_EARLIER_SHARE = 0.25
#: The launch files set this to a word that is new for each launch, and the same when a node is respawned.
LAUNCH_VARIABLE = 'HANDEYE_LAUNCH'
_NAME = re.compile(r'#([0-9]{1,9})')


class Shelf:
    """One camera's part of the session."""

    def __init__(self, folder: Path, camera: Camera, source: str, saved: session.Session | None) -> None:
        self.folder = folder
        self.writer = session.SessionWriter(folder, session.Setup.of(camera.settings), saved, source)
        self.rig = saved.rig if saved and saved.keys else Rig(camera.settings.parent_frame, 'camera', 'camera')
        self.keyframes = dict(zip(saved.keys, saved.keyframes, strict=True)) if saved else {}
        self.left_out = (
            {key: each for key, each in saved.left_out.items() if key not in self.keyframes} if saved else {}
        )
        self.warnings = saved.warnings if saved else []
        # Another session stays in place until this one has a keyframe, so a mistyped frame costs nothing.
        self.owns_folder = saved is not None

    def is_of_another_camera(self, keyframe: Keyframe) -> bool:
        """Whether a new recording's images come from another frame."""
        last = next(reversed(self.keyframes.values()), keyframe)
        return last.recording != keyframe.recording and last.tracks.frame_id != keyframe.tracks.frame_id

    def bound(self, limit: int, new_from: int) -> None:
        """Thin the keyframes in use if there are too many."""
        if len(self.keyframes) > limit:
            earlier = [keyframe for key, keyframe in self.keyframes.items() if key < new_from]
            new, room = list(self.keyframes.values())[len(earlier) :], int(limit * THINNED_SHARE)
            earlier = thin(earlier, max(room - len(new), int(room * _EARLIER_SHARE)))
            kept = {*earlier, *thin(new, room - len(earlier))}
            self.keyframes = {key: keyframe for key, keyframe in self.keyframes.items() if keyframe in kept}


class Store:
    """When the disk fails, collecting goes on in memory, `error` says why, and every `save` tries again."""

    def __init__(self, name: str, cameras: Sequence[Camera], resume: bool, log: Callable[[str], None]) -> None:
        self.setup = session.Setup.of(cameras[0].settings)
        self.error: Finding | None = None
        self._cameras, self._log = cameras, log
        self._folder = session.home(name) / session.SESSION_FOLDER
        _claim(self._folder.parent)
        respawned, self._pause_file = _is_respawned(self._folder.parent), self._folder.with_name('.paused')
        self.note_pause(respawned and os.path.isfile(self._pause_file))
        resume = resume or respawned
        self.shelves: list[Shelf] = []
        for number in range(len(cameras)):
            carries_on = self.shelves[0].owns_folder if number else resume
            self.shelves.append(self._shelf(number, self._read(number) if carries_on else None))
        if not resume:
            self._make_way(self.shelves[0])
        keys = [key for shelf in self.shelves for key in (*shelf.keyframes, *shelf.left_out)]
        self.last_key = max(keys, default=0)
        self.new_from = self.last_key + 1
        self._name_saved_views()
        for warning in self.warnings:
            log(warning.text)
        if keys:
            when = time.strftime('%Y-%m-%d %H:%M', time.localtime(self.last_key / 1000))
            log(f'The session carries on from {len(keys)} keyframes saved by {when}.')

    @property
    def id(self) -> str:
        """The session's identity, which a reset changes and a restart does not."""
        return self.shelves[0].writer.id

    @property
    def warnings(self) -> list[Finding]:
        """What was damaged."""
        return [warning for shelf in self.shelves for warning in shelf.warnings]

    def add(self, camera: int, keyframes: list[Keyframe], rig: Rig) -> dict[int, Keyframe]:
        """Keep and save a camera's new keyframes, and return them by their keys."""
        if self.shelves[camera].is_of_another_camera(keyframes[0]):
            self._log(f'The saved views are not of {keyframes[0].tracks.frame_id}.')
            self._begin([camera] if camera else range(len(self.shelves)))
        shelf = self.shelves[camera]
        added = dict(enumerate(map(self._named, keyframes), max(self.last_key + 1, time.time_ns() // 10**6)))
        shelf.keyframes.update(added)
        shelf.rig, self.last_key = rig, max(added)
        shelf.bound(self._cameras[camera].settings.max_keyframes, self.new_from)
        self.save()
        return {key: keyframe for key, keyframe in added.items() if key in shelf.keyframes}

    def note_pause(self, paused: bool) -> None:
        """Keep `paused` for a collector that is respawned, if the disk allows."""
        self.paused = paused
        with contextlib.suppress(OSError):
            self._pause_file.touch() if paused else self._pause_file.unlink()

    def retract(self, camera: int, recording: int, stamps: Collection[float]) -> None:
        """Forget keyframes that were paired wrongly."""
        shelf = self.shelves[camera]
        for held in (shelf.keyframes, shelf.left_out):
            for key in [
                key for key, each in held.items() if each.recording == recording and each.tracks.stamp in stamps
            ]:
                del held[key]

    def leave_out(self, key: int, out: bool) -> bool:
        """Leave a view out of the solves, or put it back. False if there is no such key."""
        for shelf in self.shelves:
            if keyframe := shelf.keyframes.pop(key, None) or shelf.left_out.pop(key, None):
                (shelf.left_out if out else shelf.keyframes)[key] = keyframe
                shelf.keyframes = dict(sorted(shelf.keyframes.items()))
                self.save()
                return True
        return False

    def get(self, key: int) -> Keyframe | None:
        """The keyframe with this key, in use or not."""
        return next(
            (held[key] for each in self.shelves for held in (each.keyframes, each.left_out) if key in held), None
        )

    def save(self) -> None:
        """Bring the disk up to date."""
        try:
            for shelf in self.shelves:
                if shelf.keyframes or shelf.left_out:
                    self._make_way(self.shelves[0])
                    self._make_way(shelf)
                    shelf.writer.sync(shelf.keyframes, shelf.rig, shelf.left_out)
            self.error = None
        except HandEyeError as error:
            self.error = Live.SESSION_NOT_SAVED(
                f'The session is only in memory, as {error.finding.message}', error.finding.remedy
            )

    def reset(self) -> Path | None:
        """Begin a new session, and return where the old one went."""
        place = session.set_aside(self._folder)
        self._begin(range(len(self.shelves)))
        return place

    def _name_saved_views(self) -> None:
        """Carry on after the saved names, and name the views of a session that has none."""
        parts = [held for shelf in self.shelves for held in (shelf.keyframes, shelf.left_out)]
        names = (_NAME.fullmatch(keyframe.tracks.label) for held in parts for keyframe in held.values())
        self._numbers = count(max((int(name[1]) for name in names if name), default=0) + 1)
        holders = {key: held for held in parts for key in held}
        for key in sorted(holders):
            holders[key][key] = self._named(holders[key][key])

    def _named(self, keyframe: Keyframe) -> Keyframe:
        """The page, the report and every message call a view by its label, which thinning does not change."""
        if keyframe.tracks.label:
            return keyframe
        return replace(keyframe, tracks=replace(keyframe.tracks, label=f'#{next(self._numbers)}'))

    def _begin(self, cameras: Collection[int]) -> None:
        for number in cameras:
            self.shelves[number] = self._shelf(number, None)
        self._name_saved_views()

    def _shelf(self, number: int, saved: session.Session | None) -> Shelf:
        camera = self._cameras[number]
        return Shelf(session.camera_folder(self._folder, number), camera, camera.source, saved)

    def _make_way(self, shelf: Shelf) -> None:
        if not shelf.owns_folder and (place := session.set_aside(shelf.folder)):
            self._log(f'The saved session is set aside in {place}.')
        shelf.owns_folder = True

    def _read(self, number: int) -> session.Session | None:
        folder, camera = session.camera_folder(self._folder, number), self._cameras[number]
        if not session.is_session(folder):
            return None
        try:
            saved = session.read_camera(folder)
        except HandEyeError as error:
            self._log(str(error))
            return None
        if saved.setup != session.Setup.of(camera.settings) or (number and saved.source != camera.source):
            self._log(f'{folder} has other frames, or another camera, mount, board or marker: a new session begins.')
            return None
        return saved


def _is_respawned(home: Path) -> bool:
    """Whether this launch has started a collector before, so that the saved session is its own."""
    launch, path = os.environ.get(LAUNCH_VARIABLE, '').encode(), home / '.launch'
    with contextlib.suppress(HandEyeError):
        if launch and os.path.isfile(path) and read_bytes(path, Limit.DOCUMENT) == launch:
            return True
        if launch:
            write_atomic(path, launch)
    return False


def _claim(folder: Path) -> None:
    """Hold a lock for the life of this process, however it ends. The folder's own is for those who write results."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        fcntl.flock(os.open(folder / '.collector', os.O_RDONLY | os.O_CREAT, 0o644), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise HandEyeError(
            Live.SESSION_IN_USE(
                f'Another pose_collector_node is using {folder}', 'stop it, or give this one another name'
            )
        ) from None
    except OSError:
        return  # a disk that cannot be written is reported with the first keyframe
