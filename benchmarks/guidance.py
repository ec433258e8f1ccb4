"""Does the guidance help? Planned against random poses, following the advice, and stopping at "enough".

    python benchmarks/guidance.py [--seeds N] [--jobs N] [planned] [predicted] [advice] [enough]

Every run renders images and goes through all four stages. Exit status 1 if a bar is missed.
"""

import argparse
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from handeye_ros.analysis.error_bars import error_bounds
from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.cli.main import limit_blas_threads
from handeye_ros.guidance import layout, planner
from handeye_ros.guidance.advisor import advise, layout_of
from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation.run import collect
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scoring import error_of
from handeye_ros.simulation.simulator import Simulator

SETTINGS = Settings()
POSES = 12
#: Two meanings of "random". The second is the harder to beat: half of its poses are past 0.79 of each limit.
RANDOM = {'uniform in angle and distance': 1.0, 'uniform over the allowed volume': 1 / 3}
#: A plan is claimed to be no worse than random poses within its limits, which cap the turns that help.
RATIO_BAR = 1.0
SUGGESTIONS_BAR = 3
PREDICTION_BAR = 1.5


def calibrated(scenario):
    keyframes, rig = collect(scenario, SETTINGS)
    return calibrate_keyframes(keyframes, rig, SETTINGS)[0], keyframes, rig


def random_poses(seed, scene, start, radius_power):
    """Poses that the planner might have chosen, each a random share of the way to the limits in a random direction."""
    random = np.random.default_rng(seed)
    steps = random.normal(size=(2000, 2, 3))
    radii = random.uniform(size=(2000, 2, 1)) ** radius_power * planner.limits_of(scene, SETTINGS)[:, None]
    poses = rigid.perturb(start, (steps * radii / np.linalg.norm(steps, axis=2, keepdims=True)).reshape(-1, 6))
    return poses[(planner.excess(scene, start, poses, SETTINGS) <= 0).all(axis=1)][:POSES]


def planned_and_random(seed):
    """The translation errors. The planner knows the mount only as a drawing would: 5 mm and 1 deg off."""
    scenario = Scenario(seed=seed)
    simulator = Simulator(scenario)
    start = simulator.motion.home
    scene = layout.facing(start, simulator.nominal, scenario.mount, simulator.lens)
    choices = [planner.plan(scene, start, SETTINGS, POSES)]
    choices += [random_poses(seed, scene, start, power) for power in RANDOM.values()]
    return [error_of(calibrated(replace(scenario, poses=poses))[0], simulator.truth)[0] for poses in choices]


def predicted_over_given(arm, seed):
    """A plan's predicted bounds over those that it gives: on the usual arm, or on a better one that was measured."""
    noise = np.sqrt(3) * np.array(layout.USUAL_ROBOT_NOISE)
    scenario = Scenario(seed=seed, **{'robot_error_m': noise[0], 'robot_error_rad': noise[1]} if arm == 'usual' else {})
    simulator = Simulator(scenario)
    scene, start = (
        layout.facing(simulator.motion.home, simulator.nominal, scenario.mount, simulator.lens),
        simulator.motion.home,
    )
    if arm == 'measured':
        keyframes, rig = collect(replace(scenario, take=1, stills=POSES), SETTINGS)
        measured = layout_of(keyframes, SETTINGS, rig, *calibrate_keyframes(keyframes, rig, SETTINGS))
        scene = replace(scene, robot_noise=measured.robot_noise, pixel_noise=measured.pixel_noise)
    poses = planner.plan(scene, start, SETTINGS, POSES)
    given = calibrated(replace(scenario, poses=poses))[0].covariance
    return np.divide(error_bounds(planner.forecast_for(scene, poses).error_bars.covariance), error_bounds(given))


def read_advice(words, first, now):
    """The pose that a person reaches from `now` by doing what the words say."""
    shift, turn = np.zeros(3), np.zeros(3)
    if said := re.search(r'move (\d+) cm .*?along ([+-])([xyz])', words):
        shift['xyz'.index(said[3])] = float(said[2] + said[1]) / 100
    if said := re.search(r'about ([xyz]) by ([+-]\d+) deg', words):
        turn['xyz'.index(said[1])] = np.radians(float(said[2]))
    return (first if 'go back' in words else now) @ rigid.make(rigid.exp(turn), shift)


def suggestions_needed(motion, follow, seed):
    """How many suggestions lead to a full result, and its error. The advisor is told of no solve."""
    scenario = Scenario(seed=seed, motion=motion, duration=6.0, rate=15.0)
    followed = []
    for count in range(SUGGESTIONS_BAR + 1):
        result, keyframes, rig = calibrated(replace(scenario, onward=np.array(followed).reshape(-1, 4, 4)))
        if result.status == 'full':
            return count, *error_of(result, Simulator(scenario).truth)
        guidance = advise(keyframes, SETTINGS, rig)
        first, now = keyframes[0].base_from_effector, keyframes[-1].base_from_effector
        followed.append(read_advice(guidance.advice, first, now) if follow == 'words' else guidance.suggestions[0])
    return np.inf, np.inf, np.inf


def stop_at_enough(seed):
    """Seconds until "enough", and the error of a calibration made then, with a robot of 0.5 mm and 0.05 deg."""
    scenario = Scenario(seed=seed, duration=8.0, robot_error_m=5e-4, robot_error_rad=np.radians(0.05))
    keyframes, rig = collect(scenario, SETTINGS)
    count = next((n for n in range(len(keyframes)) if advise(keyframes[:n], SETTINGS, rig).enough), len(keyframes))
    result = calibrate_keyframes(keyframes[:count], rig, SETTINGS)[0]
    error = error_of(result, Simulator(scenario).truth) if result.status == 'full' else (np.inf, np.inf)
    return keyframes[count - 1].tracks.stamp - keyframes[0].tracks.stamp, *error


def show(text, bar, met):
    print(f'{text}; bar: {bar}: {"met" if met else "MISSED"}', flush=True)
    return met


def planned(run, seeds):
    errors = 1000 * run(planned_and_random, seeds or 50)
    (ours, *others), failures = np.median(errors, axis=0), np.isinf(errors).sum(axis=0)
    print(f'{POSES} planned poses, {len(errors)} seeds: median {ours:.3f} mm, {failures[0]} failed')
    met = []
    for name, theirs, failed in zip(RANDOM, others, failures[1:], strict=True):
        text = f'  Random, {name}: median {theirs:.3f} mm, {failed} failed; ratio {ours / theirs:.2f}'
        met.append(show(text, f'at most {RATIO_BAR}', ours / theirs <= RATIO_BAR))
    return all(met)


def predicted(run, seeds):
    met = []
    for arm in ('usual', 'measured'):
        ratios = run(partial(predicted_over_given, arm), seeds or 20)
        middle, within = np.median(ratios, axis=0), (np.abs(np.log(ratios)) < np.log(PREDICTION_BAR)).all(axis=1)
        text = (
            f'Predicted over given bound, {arm} arm: a median of {middle[0]:.2f} in mm and {middle[1]:.2f} in deg, '
            f'both within the bar in {within.sum()} of {len(within)}'
        )
        met.append(show(text, f'a factor of {PREDICTION_BAR}', np.abs(np.log(middle)).max() < np.log(PREDICTION_BAR)))
    return all(met)


def advice(run, seeds):
    met = []
    for motion in ('orbit', 'gantry'):
        for follow in ('words', 'poses'):
            counts, metres, radians = run(partial(suggestions_needed, motion, follow), seeds or 10).T
            text = (
                f'From {motion} motion, following the {follow}, {len(counts)} seeds: full after {counts.min():g} to '
                f'{counts.max():g} suggestions, '
                f'at worst {1000 * metres.max():.2f} mm and {np.degrees(radians.max()):.3f} deg off'
            )
            met.append(show(text, f'at most {SUGGESTIONS_BAR}', counts.min() > 0 and counts.max() <= SUGGESTIONS_BAR))
    return all(met)


def enough(run, seeds):
    seconds, metres, radians = run(stop_at_enough, seeds or 20).T
    worst = 1000 * metres.max(), np.degrees(radians.max())
    text = (
        f'Stopping at "enough", {len(seconds)} seeds: after {seconds.min():.1f} to {seconds.max():.1f} s, '
        f'at worst {worst[0]:.2f} mm and {worst[1]:.3f} deg off'
    )
    within = worst[0] <= SETTINGS.tolerance_mm and worst[1] <= SETTINGS.tolerance_deg
    return show(text, f'{SETTINGS.tolerance_mm:g} mm and {SETTINGS.tolerance_deg:g} deg', within)


def main():
    parts = {'planned': planned, 'predicted': predicted, 'advice': advice, 'enough': enough}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('parts', nargs='*', metavar='PART', help=f'Any of {", ".join(parts)}. Default: all.')
    parser.add_argument('--seeds', type=int, help='Default: 50, 20, 10 and 20.')
    parser.add_argument('--jobs', type=int, default=2, help='Processes. Default: 2.')
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f'there is no part {unknown.pop()}')
    limit_blas_threads()  # for the workers, which start afresh
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context('spawn'), cv2.setNumThreads, (1,)) as pool:

        def run(trial, seeds):
            return np.array(list(pool.map(trial, range(seeds))))

        met = [parts[name](run, args.seeds) for name in args.parts or parts]
    return 0 if all(met) else 1


if __name__ == '__main__':
    sys.exit(main())
