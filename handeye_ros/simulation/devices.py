"""The cameras of a scenario: where each is, what its driver calls it, and how it differs from the first."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import camera
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.scenario import WRIST_KNOBS, Scenario
from handeye_ros.simulation.scene import TABLE_CENTRE
from handeye_ros.simulation.world import World

BASELINE = 0.06  # metres between the cameras of a stereo pair
FIXED_HEIGHT = 1.0  # metres above the table
FIXED_RATE = 5.0
_FIXED_ASIDE = 0.2  # metres from above the table's middle, away from the robot
_SIDE_TILT, _SIDE_RATE = np.radians(30.0), 0.8


@dataclass(frozen=True, eq=False)
class Device:
    """One camera."""

    namespace: str  # of its topics
    scenario: Scenario  # with its own mount, rate and latency, and the seed of its lens and noise
    parent_from_camera: Array
    lens: Lens
    optical_frame: str
    root_frame: str
    static_edges: tuple[tuple[str, str, Array], ...] = ()  # that its driver publishes: parent, child and transform
    root_from_camera: Array = field(default_factory=lambda: np.eye(4))
    delay: float = 0.0  # seconds from the first camera's first image to its own
    first_from_camera: Array | None = None  # for the right camera of a stereo pair, which has the first's stamps
    baseline: float = 0.0  # that its CameraInfo's P gives

    @property
    def image_topic(self) -> str:
        """The topic of its raw images."""
        return f'{self.namespace}/image_raw'

    @property
    def info_topic(self) -> str:
        """The topic of its CameraInfo."""
        return f'{self.namespace}/camera_info'


def devices(world: World) -> list[Device]:
    """The first camera, then the second on the wrist and the fixed one, if the scenario has them."""
    scenario, lens = world.scenario, camera.true_lens(world.scenario)
    if scenario.second_camera == 'stereo_rectified':
        lens = replace(lens, model='plumb_bob', distortion=())
    edges = (
        (camera.ROOT_FRAME, camera.COLOR_FRAME, camera.ROOT_FROM_COLOR),
        (camera.COLOR_FRAME, camera.OPTICAL_FRAME, camera.COLOR_FROM_OPTICAL),
    )
    mount = world.motion.parent_from_camera
    if not scenario.eye_in_hand:
        mount = world.base_from_scene @ (world.tripod[0] if scenario.bare_arm else mount)
    frames = camera.OPTICAL_FRAME, camera.ROOT_FRAME, edges, camera.ROOT_FROM_OPTICAL
    found = [Device(camera.NAMESPACE, scenario, mount, lens, *frames)]
    if scenario.second_camera != 'none':
        found.append(_side(found[0]) if scenario.second_camera == 'side' else _right(found[0]))
    return [*found, _fixed(world)] if scenario.fixed_camera else found


def _another(scenario: Scenario, name: str) -> Scenario:
    """Another camera of the same make."""
    return replace(scenario, seed=int(stream(name, scenario.seed).integers(2**32)), nominal_mount=False)


def _right(left: Device) -> Device:
    scenario, frame = _another(left.scenario, 'right'), 'camera_right_optical_frame'
    rectified = scenario.second_camera == 'stereo_rectified'
    toe_in = stream('toe in', scenario.seed).normal(0, 0.0 if rectified else 0.004, 3)
    edge = rigid.make(rigid.exp(toe_in), [BASELINE, 0.0, 0.0])
    right = Device('/camera/right', scenario, left.parent_from_camera @ edge, left.lens, frame, frame)
    if rectified:
        return replace(right, first_from_camera=edge, baseline=BASELINE)
    root_from_camera = left.root_from_camera @ edge
    return replace(
        right,
        lens=camera.true_lens(scenario),
        root_frame=left.root_frame,
        static_edges=((left.root_frame, frame, root_from_camera),),
        root_from_camera=root_from_camera,
        first_from_camera=edge,
    )


def _side(first: Device) -> Device:
    scenario = _another(first.scenario, 'side')
    around, roll = stream('place', scenario.seed).uniform(-np.pi, np.pi, 2)
    outward = np.array([np.cos(around), np.sin(around), 0.0])
    turn = rigid.exp(_SIDE_TILT * np.cross(outward, [0.0, 0.0, 1.0])) @ rigid.exp([0.0, 0.0, roll])
    mount = first.parent_from_camera @ rigid.make(turn, 0.1 * outward)
    return _separate('side_camera', scenario, mount, _SIDE_RATE * scenario.rate, 0.013)


def _fixed(world: World) -> Device:
    of_the_wrist = {name: getattr(Scenario, name) for name in (*WRIST_KNOBS, 'motion', 'board')}
    scenario = replace(_another(world.scenario, 'fixed'), mount='eye_to_hand', **of_the_wrist)
    if scenario.bare_arm:
        return _separate('fixed_camera', scenario, world.base_from_scene @ world.tripod[0], scenario.rate, 0.021)
    bearing, roll = stream('place', scenario.seed).uniform(-0.8, 0.8, 2)
    x, y, _ = TABLE_CENTRE - rigid.invert(world.base_from_scene)[:3, 3]
    bearing += np.arctan2(y, x)
    place = TABLE_CENTRE + np.array([_FIXED_ASIDE * np.cos(bearing), _FIXED_ASIDE * np.sin(bearing), FIXED_HEIGHT])
    tilt = np.pi + np.arctan2(_FIXED_ASIDE, FIXED_HEIGHT)
    heading, pitch, spin = rigid.exp([[0.0, 0.0, bearing], [0.0, tilt, 0.0], [0.0, 0.0, roll + np.pi / 2]])
    mount = world.base_from_scene @ rigid.make(heading @ pitch @ spin, place)
    return _separate('fixed_camera', scenario, mount, FIXED_RATE, 0.071)


def _separate(name: str, scenario: Scenario, mount: Array, rate: float, delay: float) -> Device:
    """A camera with a driver, frames and stamps of its own."""
    scenario = replace(scenario, rate=max(rate, 0.1), latency=min(scenario.latency + 0.02, 0.5))
    root, frame, edge = f'{name}_link', f'{name}_optical_frame', camera.COLOR_FROM_OPTICAL
    lens = camera.true_lens(scenario)
    return Device(f'/{name}', scenario, mount, lens, frame, root, ((root, frame, edge),), edge, delay)
