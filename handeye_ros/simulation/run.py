"""A simulated recording through the real tracker and pose collector, with no bag in between."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from handeye_ros.collection.collector import PoseCollector
from handeye_ros.collection.thinning import thin
from handeye_ros.model.records import PATH_SPAN, Keyframe, Rig
from handeye_ros.settings import Settings
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.tracking.tracker import Tracker


def collect(
    scenario: Scenario, settings: Settings, progress: Callable[[range], Iterable[int]] = iter
) -> tuple[list[Keyframe], Rig]:
    """The keyframes and the rig. Only the images that the tracker wants are rendered; `progress` wraps their loop."""
    simulator, tracker, collector = Simulator(scenario), Tracker(settings), PoseCollector(settings)
    for transform in simulator.static_transforms():
        collector.tree.add(*transform, static=True)
    transforms = simulator.transforms()
    keyframes: list[Keyframe] = []
    for index in progress(range(len(simulator.stamps))):
        stamp = float(simulator.stamps[index])
        if not tracker.wants(stamp) or (tracks := tracker.process(simulator.frame(index))) is None:
            continue
        for transform in transforms:
            collector.tree.add(*transform)
            if transform.stamp > stamp + PATH_SPAN:
                break
        collector.add(tracks)
        keyframes += collector.poll()
    keyframes += collector.flush()
    return thin(keyframes, settings.max_keyframes), collector.rig()
