"""Bags whose images are stamped far from the robot's clock.

    python benchmarks/clock.py

Each is 20 s of simulated video, with and without times of receipt that give the offset away.
"""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

import handeye_ros
from handeye_ros.model import rigid
from handeye_ros.simulation.bag import write_bag
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator


def hide_receipt(bag: Path, offset: float) -> None:
    """Record the camera's messages at their own stamps, as a converted bag has them."""
    with closing(sqlite3.connect(next(bag.glob('*.db3')))) as database, database:
        cameras = "SELECT id FROM topics WHERE name LIKE '/camera/%'"
        database.execute(
            f'UPDATE messages SET timestamp = timestamp + ? WHERE topic_id IN ({cameras})', [round(1e9 * offset)]
        )


def main() -> None:
    print('| Stamps late by, s | Receipt helps | Status | mm | deg | Error of time_offset, ms |')
    for seed, offset in enumerate((-0.9, 4.0, -37.0)):
        scenario = Scenario(seed=seed, clock_offset=offset)
        with tempfile.TemporaryDirectory() as folder:
            bag = Path(folder) / 'run'
            write_bag(scenario, bag)
            for helps in ('yes', 'no'):
                if helps == 'no':
                    hide_receipt(bag, offset)
                result = handeye_ros.calibrate(bag)
                if result.transform is None or result.time_offset is None:
                    print(f'| {offset:g} | {helps} | {result.status}: {result.message} |')
                    continue
                metres, radians = rigid.difference(result.transform, Simulator(scenario).truth)
                figures = f'{1e3 * metres:.2f} | {np.degrees(radians):.3f} | {1e3 * (result.time_offset - offset):.2f}'
                print(f'| {offset:g} | {helps} | {result.status} | {figures} |')


if __name__ == '__main__':
    main()
