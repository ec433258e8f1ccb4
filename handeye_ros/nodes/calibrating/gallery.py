"""The session's views for a page or a script: their list with residuals, and a thumbnail on request."""

from __future__ import annotations

import json
from array import array
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from sensor_msgs.msg import CompressedImage
from std_msgs.msg import Int64

from handeye_ros.nodes.calibrating.state import SCHEMA, Outcome, TextTopic
from handeye_ros.nodes.peers.records import REQUESTS, Manifest
from handeye_ros.nodes.peers.replica import Replica
from handeye_ros.nodes.ros import messages
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import qos

#: Seconds between lists, each of which holds every view.
_PERIOD = 1.0


class Gallery:
    """Publishes `views`, and answers `want_thumbnail`."""

    def __init__(self, node: LoopNode, replica: Replica, outcome: Callable[[], Outcome | None]) -> None:
        self._replica, self._outcome = replica, outcome
        self._views = TextTopic(node, 'views')
        self._thumbnails = node.create_publisher(CompressedImage, 'thumbnail', qos(REQUESTS))
        self._listed: object = None
        node.subscribe(Int64, 'want_thumbnail', self._send_thumbnail, qos(REQUESTS))
        node.every(_PERIOD, self._list)

    def _send_thumbnail(self, request: Int64) -> None:
        tracks = next((keyframe.tracks for keyframe in self._replica.keyframes([request.data])), None)
        header, jpeg = messages.header(str(request.data)), tracks.preview if tracks else b''
        self._thumbnails.publish(CompressedImage(header=header, format='jpeg', data=array('B', jpeg)))

    def _list(self) -> None:
        manifest, outcome = self._replica.manifest, self._outcome()
        if manifest is None or not self._replica.complete:
            return
        if (listed := (manifest.session, manifest.in_use, manifest.left_out, outcome)) != self._listed:
            self._listed = listed
            views = self._describe(manifest, outcome)
            self._views.show(json.dumps({'schema': SCHEMA, 'session': manifest.session, 'views': views}))

    def _describe(self, manifest: Manifest, outcome: Outcome | None) -> list[dict[str, object]]:
        residuals, views = _residuals(outcome), []
        for number, camera in enumerate(manifest.cameras):
            keys = sorted(camera.keys + camera.left_out)
            for key, keyframe in zip(keys, self._replica.keyframes(keys), strict=True):
                view = number, keyframe.recording, keyframe.tracks.stamp
                judged = outcome and key in outcome.keys and any(outcome.evidence[number : number + 1])
                views.append(
                    {
                        'key': key,
                        'stamp': keyframe.tracks.stamp,
                        'label': keyframe.tracks.label,
                        'camera': number,
                        'recording': keyframe.recording,
                        'left_out': key in camera.left_out,
                        'used': view in residuals if judged else None,
                        'residual': residuals.get(view),
                    }
                )
        return views


@lru_cache(1)
def _residuals(outcome: Outcome | None) -> dict[tuple[int, int, float], float | None]:
    """RMS pixels of each view that was used, by its camera, recording and stamp."""
    residuals = {}
    for number, evidence in enumerate(outcome.evidence if outcome else ()):
        if evidence:
            table, count = evidence.observations, len(evidence.keyframes)
            squares = np.bincount(table.view, ((evidence.predicted - table.pixels) ** 2).sum(axis=1), count)
            with np.errstate(invalid='ignore'):
                errors = np.sqrt(squares / np.bincount(table.view, minlength=count))
            for keyframe, error in zip(evidence.keyframes, errors.tolist(), strict=True):
                view = number, keyframe.recording, keyframe.tracks.stamp
                residuals[view] = round(error, 3) if np.isfinite(error) else None
    return residuals
