"""The `state` topic, from which a script or a page knows all that the calibrator does. docs/state.md is its schema."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from std_msgs.msg import String

from handeye_ros.findings.finding import Finding
from handeye_ros.formats.stored.results import to_dict
from handeye_ros.guidance import coverage
from handeye_ros.guidance.advisor import Guidance
from handeye_ros.model import rigid
from handeye_ros.model.records import Evidence
from handeye_ros.model.result import Result
from handeye_ros.nodes.peers.records import MISSING, Check, Connections, Manifest
from handeye_ros.nodes.publishing.edges import Publication, is_as_good
from handeye_ros.nodes.ros.job import Job
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.parameters import names_of
from handeye_ros.nodes.ros.subscriptions import qos
from handeye_ros.settings import Settings
from handeye_ros.settings.guidance import GuidanceSettings
from handeye_ros.settings.refinement import RefinementSettings
from handeye_ros.settings.solving import SolvingSettings

SCHEMA = 1
#: The calibrator's parameters that may change while it runs.
TUNABLE = names_of(SolvingSettings, RefinementSettings, GuidanceSettings)


class TextTopic:
    """A latched string that is sent when it changes."""

    def __init__(self, node: LoopNode, topic: str) -> None:
        self._publisher = node.create_publisher(String, topic, qos(1, latched=True))
        self._text = ''

    def show(self, text: str) -> None:
        """Publish this, unless it is there already."""
        if text != self._text:
            self._text = text
            self._publisher.publish(String(data=text))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result, and where it came from and went."""

    result: Result
    evidence: tuple[Evidence | None, ...] = ()  # for each camera
    keys: frozenset[int] = frozenset()  # the keyframes that it was offered
    number: int = 0  # of the solve, since this node started
    folder: Path | None = None
    previous: Result | None = None  # the last full result before it
    held_back: Finding | None = None  # why a full result has not replaced that one


@dataclass(frozen=True)
class Reply:
    """An answer of `calibrate` or `verify`."""

    number: int
    service: str
    success: bool
    message: str
    code: str = ''  # of the finding, if it failed


@dataclass(eq=False)
class History:
    """What has been done with a session."""

    session: str = ''
    outcome: Outcome | None = None
    reply: Reply | None = None
    verification: dict[str, str] | None = None
    verified_to: int = 0  # the last key that a conclusive `verify` used
    tried_to: int = 0  # the last key that auto_calibrate has tried
    unsaved: Finding | None = None  # why the result is not on disk


@dataclass(frozen=True, eq=False)
class State:
    """One moment of the calibrator."""

    name: str
    settings: Settings
    manifest: Manifest | None
    connections: Connections
    history: History
    guidance: Guidance | None
    job: Job | None
    absence: Finding | None  # which other node is down
    staleness: Finding | None
    error: Finding | None
    standing: Result | None  # the last full result that was adopted, in whichever session
    standing_folder: Path | None
    publications: list[Publication] = field(default_factory=list)

    @property
    def problem(self) -> Finding | None:
        """Why no views come."""
        return self.absence or (self.manifest.first.problem if self.manifest else None)

    @property
    def status(self) -> str:
        """The one line that matters."""
        error = f'ERROR: {self.error.text}' if self.error else ''
        parts = error, text_of(self.problem), self.guidance.text if self.guidance else ''
        return ' '.join(' '.join(parts).split())

    def to_json(self) -> str:
        """The text of the topic."""
        manifest, job, history = self.manifest, self.job, self.history
        keys = manifest.in_use if manifest else ()
        checks = Check.of('nodes', self.absence, 'All are running.'), *self.connections.checks
        data = {
            'schema': SCHEMA,
            'name': self.name,
            'session': manifest and manifest.session,
            'phase': self._phase(keys, checks),
            'status': self.status,
            'level': 'error' if self.error else 'warn' if self.problem else 'ok',
            'problem': text_of(self.problem),
            'error': text_of(self.error),
            'findings': [asdict(each) for each in (self.error, self.problem) if each],
            'paused': bool(manifest and manifest.paused),
            'silence': asdict(manifest.silence) if manifest and manifest.silence else None,
            'settings': {name: getattr(self.settings, name) for name in TUNABLE},
            'progress': job and {'stage': job.progress[0], 'done': round(job.progress[1], 2)},
            'setup': manifest and self._setup(manifest),
            'checks': {check.name: {'state': check.state, 'text': check.text, 'code': check.code} for check in checks},
            'available': {'image_topics': self.connections.image_topics, 'frames': self.connections.frames},
            'counts': {
                'views': len(keys),
                'new_views': sum(key >= manifest.new_from for key in keys) if manifest else 0,
                'left_out': len(manifest.left_out) if manifest else 0,
            },
            'advice': self.guidance and _advice(self.guidance, self.settings),
            **_outcome(history.outcome),
            'standing': self.standing
            and {
                'result': _as_dict(self.standing),
                'folder': self.standing_folder and str(self.standing_folder),
                'on_tf': self._is_on_tf(self.standing),
            },
            'published': [_publication(each) for each in self.publications],
            'stale': bool(self.staleness),
            'reply': history.reply and asdict(history.reply),
            'verification': history.verification,
        }
        return json.dumps(data, allow_nan=False)

    def _phase(self, keys: tuple[int, ...], checks: tuple[Check, ...]) -> str:
        outcome = self.history.outcome
        if self.job:
            return 'solving' if self.job.name == 'calibrate' else 'verifying'
        if outcome and outcome.result is self.standing and outcome.keys == set(keys):
            return 'done'
        if self.guidance and self.guidance.enough:
            return 'ready'
        new = self.manifest and max(keys, default=-1) >= self.manifest.new_from
        return 'waiting' if not new and any(check.state == MISSING for check in checks) else 'collecting'

    def _is_on_tf(self, result: Result) -> bool:
        """By this node, or as the collector hears it from a publisher_node or a URDF."""
        if self.publications:
            return all(each.in_effect for each in self.publications)
        rig = self.manifest and self.manifest.first.rig
        if not rig or (rig.parent_frame, rig.camera_frame) != (result.parent_frame, result.child_frame):
            return False
        return is_as_good(rig.parent_from_camera, result)

    def _setup(self, manifest: Manifest) -> dict[str, str]:
        return {
            **{key: getattr(manifest.setup, key) for key in ('base_frame', 'effector_frame', 'mount')},
            'camera_frame': manifest.first.rig.camera_frame,
            'image_topic': self.connections.image_topic,
        }


def text_of(finding: Finding | None) -> str:
    """Its sentence, or '' for none."""
    return finding.text if finding else ''


#: The state is made five times a second, from the same few results.
_as_dict = lru_cache(4)(to_dict)


def _advice(guidance: Guidance, settings: Settings) -> dict[str, Any]:
    move = guidance.move
    in_camera = None if move is None or move.in_camera is None else move.in_camera.tolist()
    return {
        'text': guidance.advice,
        'accuracy': guidance.accuracy,
        'enough': guidance.enough,
        'move': move and {'words': move.words, 'in_camera': in_camera},
        'coverage': dict(zip(coverage.NAMES, guidance.coverage.tolist(), strict=True)),
        'sigma': guidance.sigma.tolist(),
        'bound': _pair(*guidance.bound),
        'tolerance': _pair(settings.tolerance_mm / 1000, np.radians(settings.tolerance_deg)),
    }


def _outcome(outcome: Outcome | None) -> dict[str, Any]:
    if outcome is None:
        return {'result_number': 0, **dict.fromkeys(('result', 'result_folder', 'previous', 'change', 'held_back'))}
    result, previous, change = outcome.result, outcome.previous, None
    alike = previous and (previous.parent_frame, previous.child_frame) == (result.parent_frame, result.child_frame)
    if previous and alike and result.status == 'full':
        assert previous.transform is not None and result.transform is not None
        change = _pair(*rigid.difference(previous.transform, result.transform))
    return {
        'result': _as_dict(result),
        'result_number': outcome.number,
        'result_folder': outcome.folder and str(outcome.folder),
        'previous': previous and _as_dict(previous),
        'change': change,
        'held_back': outcome.held_back and asdict(outcome.held_back),
    }


def _publication(publication: Publication) -> dict[str, Any]:
    frames = {'parent_frame': publication.edge.parent_frame, 'child_frame': publication.edge.child_frame}
    return {**frames, 'in_effect': publication.in_effect, 'text': publication.text}


def _pair(metres: float, radians: float) -> dict[str, float]:
    return {'translation': float(metres), 'rotation': float(radians)}
