"""`handeye simulate`: write a bag with a known answer."""

from __future__ import annotations

import argparse
import math
import os
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from handeye_ros.simulation.scenario import CHOICES, OWN_ARM, Scenario
from handeye_ros.simulation.settings import SimulatorSettings

#: The knobs of a Scenario that are flags of the same name, with their help.
_KNOBS = {
    'seed': 'Chooses the mount, the lens, the scene and the motion.',
    'take': 'Another number gives another motion of the same robot and camera.',
    'mount': 'Whether the camera rides on the arm, or stands still. In the demos it then watches the bare arm.',
    'bare_arm': 'A fixed camera stands on a tripod in a room and watches the arm itself, which holds nothing.',
    'motion': 'How the arm moves.',
    'duration': 'Seconds of video.',
    'rate': 'Images a second.',
    'speed': 'The arm moves this many times faster than usual.',
    'shake': 'RMS degrees by which a guiding hand shakes the arm.',
    'tf_rate': "The robot's reports a second.",
    'stills': 'This many far-apart views, in place of video.',
    'width': 'Pixels across.',
    'height': 'Pixels down.',
    'stretch': 'The image was resized to be this many times taller than square pixels would make it.',
    'turned': 'The image was turned by 90 degrees, so that the shutter runs from left to right.',
    'lens_model': 'The distortion model; equidistant is a fisheye.',
    'field_of_view': "Degrees across the image; 0 is the model's usual one.",
    'k1': "The first distortion coefficient of a plumb_bob lens; 0 keeps the model's usual one.",
    'intrinsics': 'What CameraInfo says; none is a K of zeros.',
    'readout': 'Seconds that a rolling shutter takes from the first row to the last; negative runs upwards.',
    'exposure': 'Seconds over which each row is blurred.',
    'contrast': 'Below 1, the scene is dim.',
    'jpeg': 'Write CompressedImage of this JPEG quality; 0 writes raw images.',
    'latency': "Seconds by which the images' stamps are late.",
    'stamp_jitter': 'Their standard deviation about that, in seconds.',
    'clock_offset': "Seconds by which the camera's clock is ahead of the robot's and the recorder's.",
    'depth': 'Add aligned depth images with this encoding.',
    'depth_rate': 'Depth images a second.',
    'depth_noise': "The depth's noise at a metre, in metres.",
    'depth_scale': 'The depth that the sensor reports, over the true one.',
    'second_camera': 'Add a camera on the wrist: a stereo pair joined in TF, a rectified pair, or another view.',
    'fixed_camera': 'Add a camera a metre above the table.',
    'urdf': f'Move the arm of this file, or the built-in {OWN_ARM}, and report its joints.',
    'joint_offset': "RMS degrees by which the joints' zeros are off.",
    'end_offsets': 'The zeros of the first and last joints are off too, which no motion can show.',
    'joint_gain': "The RMS share by which the joints' gains are off, such as 0.03.",
    'link_error_mm': "The standard deviation of each joint's origin along each axis.",
    'link_error_deg': "The standard deviation of each joint's origin about each axis.",
    'backlash': 'Degrees of play in each joint.',
    'fingers': 'Put a gripper in view.',
    'gripper': 'Fill a third of the view with a dark gripper, which closes on what it picks up.',
    'plain_table': 'Make the table pale, with a faint pattern and a few specks.',
    'second_arm': 'Let another arm work across the table from a bare one.',
    'person': 'Let someone pass every 10 s.',
    'changing_light': 'Change the light every 6 s.',
    'moving_object': 'Let an object drift through the scene.',
    'board': 'Add a chessboard with 9x6 inner corners and 25 mm squares.',
    'loose_mount': 'Degrees by which a wrist camera can flop.',
    'rocking_base': "Degrees by which the robot's base can tip.",
    'autofocus': 'The share by which the focal length can grow, such as 0.02.',
    'stabilisation': "Degrees by which a stabiliser can hold a wrist camera's view back.",
    'dropped_frames': "The share of the images that is lost, while the stamps count on as a video file's do.",
    'repeated_frames': 'The share of the images that shows the one before again.',
    'commanded': 'The joints report their commands, which they follow with a time constant of so many seconds.',
    'conveyor': "Metres a second of a belt that fills most of a wrist camera's view.",
}
#: The knobs that the demos have too.
DEMO_KNOBS = tuple(field.name for field in fields(SimulatorSettings))


def add_knobs(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add a flag for each of these knobs of the simulator."""
    for name in names:
        default = getattr(Scenario, name)
        options: dict[str, Any] = {'action': 'store_true', 'help': _KNOBS[name]}
        if not isinstance(default, bool):
            text = f'{_KNOBS[name]} Default: {"none" if default == "" else default}.'
            options = {'type': type(default), 'default': default, 'choices': CHOICES.get(name), 'help': text}
        parser.add_argument(f'--{name.replace("_", "-")}', **options)


def knobs_from(args: argparse.Namespace) -> dict[str, Any]:
    """The knobs that `add_knobs` added."""
    return {name: getattr(args, name) for name in _KNOBS if hasattr(args, name)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument('bag', metavar='OUT', help='The bag folder to make. The answer goes to OUT_truth.json.')
    parser.add_argument('--storage', choices=('sqlite3', 'mcap'), default='sqlite3', help='Default: sqlite3.')
    add_knobs(parser, *_KNOBS)
    for unit, default in (('mm', 1000 * Scenario.robot_error_m), ('deg', math.degrees(Scenario.robot_error_rad))):
        text = f"The RMS error of the robot's poses, in {unit}. Default: {default:g}."
        parser.add_argument(f'--robot-error-{unit}', type=float, default=default, metavar=unit.upper(), help=text)
    for unit, verb in (('mm', 'shifts'), ('deg', 'turns')):
        text = f'A knock {verb} the first camera by so many {unit}. The answer is from before it. Default: 0.'
        parser.add_argument(f'--knock-{unit}', type=float, default=0.0, metavar=unit.upper(), help=text)
    parser.add_argument('--knock-at', type=float, metavar='SECONDS', help='When it comes. Default: halfway.')


def run(args: argparse.Namespace) -> int:
    """Write the bag, and the truth beside it in the format of result.json."""
    from tqdm import tqdm

    from handeye_ros.formats.common.writing import write_atomic
    from handeye_ros.formats.stored.results import to_json
    from handeye_ros.simulation.bag import write_bag
    from handeye_ros.simulation.simulator import Simulator

    errors = {'robot_error_m': args.robot_error_mm / 1000, 'robot_error_rad': math.radians(args.robot_error_deg)}
    scenario = Scenario(**knobs_from(args), **errors).knocked(args.knock_mm, args.knock_deg, args.knock_at)
    bag = Path(os.path.normpath(os.path.expanduser(args.bag)))
    write_bag(scenario, bag, args.storage, partial(tqdm, desc='Rendering', unit='image', disable=None, leave=False))
    truth = bag.with_name(f'{bag.name}_truth.json')
    write_atomic(truth, to_json(Simulator(scenario).answer()).encode())
    print(f'Wrote the bag {bag}, and its answer to {truth}.')
    return 0
