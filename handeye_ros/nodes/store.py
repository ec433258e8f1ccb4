"""The collector's keyframes: bounded, numbered, and kept equal to the session on disk."""

from __future__ import annotations

import fcntl
import os
import time
from collections.abc import Callable
from pathlib import Path

from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored import session
from handeye_ros.model.records import Keyframe, Rig
from handeye_ros.settings import Settings

#: The share of max_keyframes left by a thinning, so that the reconstruction need not start anew for every keyframe.
THINNED_SHARE = 0.75
#: Seconds between a resumed session's last keyframe and the restart, after which the camera may have been handled.
LONG_PAUSE = 600.0


class Store:
    """When the disk fails, collecting goes on in memory, `error` says why, and every `save` tries again."""

    def __init__(self, name: str, settings: Settings, resume: bool, log: Callable[[str], None]) -> None:
        self.setup = session.Setup.of(settings)
        self.rig = Rig(settings.parent_frame, 'camera', 'camera')
        self.error = ''
        self._limit, self._log = settings.max_keyframes, log
        self._folder = session.home(name) / session.SESSION_FOLDER
        self.keyframes: dict[int, Keyframe] = {}
        self._last_key = 0
        self._resumed_camera = ''  # the images' frame in a resumed session, until a new keyframe confirms it
        _claim(self._folder.parent)
        saved = self._read() if resume else None
        self._begin(saved)
        if not resume:
            self._make_way()

    @property
    def id(self) -> str:
        """The session's identity, which a reset changes and a restart does not."""
        return self._writer.id

    def add(self, keyframes: list[Keyframe], rig: Rig) -> list[int]:
        """Keep and save new keyframes, and return their keys."""
        if self._resumed_camera not in ('', keyframes[0].tracks.frame_id):
            self._log('The saved session is of another camera.')
            self._begin(None)
        self._resumed_camera = ''
        first = max(self._last_key + 1, time.time_ns() // 10**6)
        added = dict(enumerate(keyframes, first))
        self.keyframes.update(added)
        self._last_key = max(added)
        if len(self.keyframes) > self._limit:
            kept = set(thin(list(self.keyframes.values()), int(self._limit * THINNED_SHARE)))
            self.keyframes = {key: keyframe for key, keyframe in self.keyframes.items() if keyframe in kept}
        self.save(rig)
        return list(added)

    def save(self, rig: Rig) -> None:
        """Bring the disk up to date."""
        self.rig = rig
        try:
            if self.keyframes and not self._owns_folder:
                self._make_way()
            self._writer.sync(self.keyframes, rig)
            self.error = ''
        except HandEyeError as error:
            self.error = f'The session is only in memory, as {error}'

    def reset(self) -> Path | None:
        """Begin a new session, and return where the old one went."""
        place = session.set_aside(self._folder)
        self._begin(None)
        return place

    def _make_way(self) -> None:
        if place := session.set_aside(self._folder):
            self._log(f'The saved session is set aside in {place}.')
        self._owns_folder = True

    def _read(self) -> session.Session | None:
        if not session.is_session(self._folder):
            return None
        try:
            saved = session.read_session(self._folder)
        except HandEyeError as error:
            self._log(str(error))
            return None
        if saved.setup != self.setup:
            self._log('The saved session has other frames, or another mount, board or marker: a new one begins.')
            return None
        return saved

    def _begin(self, saved: session.Session | None) -> None:
        self._writer = session.SessionWriter(self._folder, self.setup, saved)
        self.keyframes = dict(zip(saved.keys, saved.keyframes, strict=True)) if saved else {}
        # Another session stays in place until this one has a keyframe, so a mistyped frame costs nothing.
        self._owns_folder = saved is not None
        self.warnings = list(saved.warnings) if saved else []
        self._resumed_camera = ''
        if saved and saved.keys:
            self.rig, self._last_key = saved.rig, saved.keys[-1]
            self._resumed_camera = saved.keyframes[-1].tracks.frame_id
            when = time.strftime('%Y-%m-%d %H:%M', time.localtime(self._last_key / 1000))
            notice = (
                f'The session carries on from {len(saved.keys)} keyframes saved by {when}: '
                'call reset if the camera or the scene has been moved since.'
            )
            for line in (*self.warnings, notice):
                self._log(line)
            if time.time() - self._last_key / 1000 > LONG_PAUSE:
                self.warnings.append(notice)


def _claim(folder: Path) -> None:
    """Lock the folder for the life of this process, however it ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise HandEyeError(
            f'Another pose_collector_node is using {folder}: stop it, or give this one another name.'
        ) from None
    except OSError:
        return  # a disk that cannot be written is reported with the first keyframe
