"""What the nodes send each other over the channel."""

from __future__ import annotations

import math
from dataclasses import dataclass

from handeye_ros.findings.finding import Finding
from handeye_ros.formats.stored.session import Setup
from handeye_ros.model.records import Keyframe, Reconstruction, Rig, Tracks
from handeye_ros.model.rigid import Array

OK, MISSING, OPTIONAL = 'ok', 'missing', 'optional'
#: A client's requests about single views that may wait.
REQUESTS = 100


@dataclass(frozen=True)
class Check:
    """Whether one input is there."""

    name: str
    state: str  # OK, MISSING, or OPTIONAL for what is absent and can be done without
    text: str  # what is there, or what to do
    code: str = ''  # of the finding, if something is absent

    @staticmethod
    def of(name: str, problem: Finding | None, well: str = '', needed: bool = True) -> Check:
        """From what is wrong with an input, or else the words for what is there."""
        return (
            Check(name, MISSING if needed else OPTIONAL, problem.text, problem.code)
            if problem
            else Check(name, OK, well)
        )


@dataclass(frozen=True)
class Connections:
    """The inputs, every second: the tracker sends the cameras', and the collector passes them on with the robot's."""

    checks: tuple[Check, ...] = ()
    problems: tuple[Finding | None, ...] = ()  # why each camera gives no views
    image_topic: str = ''
    image_topics: tuple[str, ...] = ()  # all that there are
    frames: tuple[str, ...] = ()
    image_age: float = math.inf  # seconds since the first camera's last image came
    image_stamp: float = math.nan  # that image's


@dataclass(frozen=True, eq=False)
class View:
    """What the tracker found in one image."""

    camera: int
    tracks: Tracks
    driver: str = ''  # names the images' publisher, and changes when that is restarted


@dataclass(frozen=True, eq=False)
class Depth:
    """A depth image that is near a view in time, made small."""

    camera: int
    topic: str
    stamp: float
    frame_id: str
    image_frame: str
    metres: Array  # (h, w) float32


@dataclass(frozen=True, eq=False)
class Entry:
    """One keyframe of a session. Its key is when it was accepted, in milliseconds, and no other camera's has it."""

    session: str
    key: int
    keyframe: Keyframe


@dataclass(frozen=True, eq=False)
class Holding:
    """One camera's part of a session."""

    source: str  # its image topic; '' for a first camera that is left to be found
    mount: str
    rig: Rig
    keys: tuple[int, ...]  # those in use, oldest first
    left_out: tuple[int, ...] = ()
    problem: Finding | None = None  # why no keyframes come


@dataclass(frozen=True, eq=False)
class Manifest:
    """What the session holds now. The collector sends it after every change, and every second."""

    session: str
    setup: Setup
    cameras: tuple[Holding, ...]
    new_from: int  # keys below this are from before the collector or the camera last started
    last_key: int  # the highest that has been given out
    warnings: tuple[Finding, ...] = ()
    paused: bool = False
    silence: Finding | None = None  # that the robot's TF, or a video, has stopped

    @property
    def first(self) -> Holding:
        """The camera whose result is the top level of result.json."""
        return self.cameras[0]

    @property
    def guided(self) -> Holding:
        """The camera that guidance is about: a fixed one needs no motion if another maps the scene."""
        return next((camera for camera in self.cameras if camera.mount == 'eye_in_hand'), self.first)

    @property
    def in_use(self) -> tuple[int, ...]:
        """Every camera's keys, but for those that the user has left out."""
        return tuple(key for camera in self.cameras for key in camera.keys)

    @property
    def left_out(self) -> tuple[int, ...]:
        """The keys that the user has left out."""
        return tuple(key for camera in self.cameras for key in camera.left_out)


@dataclass(frozen=True, eq=False)
class Solution:
    """A reconstruction, and the keyframes that it was made from."""

    session: str
    keys: tuple[int, ...]
    reconstruction: Reconstruction
