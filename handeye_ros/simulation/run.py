"""A simulated recording through the tracker and the pose collector, as `handeye calibrate` takes a bag."""

from __future__ import annotations

from handeye_ros.collection.cameras import cameras_of, cell_views
from handeye_ros.errors import HandEyeError
from handeye_ros.model.records import CameraViews, Keyframe, Rig
from handeye_ros.offline.replay import Progress, Replay, Tally
from handeye_ros.settings import Settings
from handeye_ros.simulation.recording import SimulatedRecording, settings_for
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator


def collect(scenario: Scenario, settings: Settings, progress: Progress | None = None) -> tuple[list[Keyframe], Rig]:
    """The first camera's keyframes and rig; raises HandEyeError if a known cause left too few."""
    first = collect_cell(scenario, settings, progress)[0]
    if first.problem:
        raise HandEyeError(first.problem)
    return list(first.keyframes), first.rig


def collect_cell(scenario: Scenario, settings: Settings, progress: Progress | None = None) -> list[CameraViews]:
    """Every camera's views. Only the images that a tracker wants are rendered."""
    simulator, found = Simulator(scenario), []
    tally = Tally(sum(len(each.stamps) for each in simulator.cameras), progress)
    for camera, simulated in zip(cameras_of(settings_for(simulator, settings)), simulator.cameras, strict=True):
        name, mount, frame = camera.source, camera.settings.mount, simulated.device.optical_frame
        try:
            keyframes, rig = Replay(SimulatedRecording(simulator, camera.settings), camera, tally).run()
            found.append(CameraViews(name, mount, tuple(keyframes), rig))
        except HandEyeError as error:
            found.append(CameraViews(name, mount, (), Rig(simulated.parent_frame, frame, frame), problem=error.finding))
    return cell_views(found)
