#!/usr/bin/env python3
"""The offline command's time and memory, as a whole process, each figure beside its bar.

    benchmarks/speed.py [PART ...] [--peer-python PYTHON] [--sets NAME ...] [--cache FOLDER]

The parts are help, bags, scaling, stills, episodes and peer. Run it on a quiet machine: the bars are in wall time.
The peer needs a Python with pycolmap, SciPy and PyYAML, and takes ten minutes. The long bag takes 2 GB of disk.
"""

from __future__ import annotations

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get('HANDEYE_SHARED', ROOT.parent / 'shared'))
HANDEYE = (sys.executable, '-m', 'handeye_ros')
#: For each real set, COLMAP's matching, and how many times faster we must be.
PEER_SETS = {
    **dict.fromkeys(('workshop', 'kuka_lab', 'dark_fingers', 'carpet', 'tabletop'), ('exhaustive', 10)),
    'cr5': ('sequential', 50),
}
CR5, EPISODE = SHARED.resolve() / 'data/episodes/cr5', 8
DURATION = 20
STILLS = 20


@dataclass(frozen=True)
class Run:
    """What one process took."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    status: int
    output: str
    errors: str


def run(*command: object) -> Run:
    """Run a command to its end. A child's peak memory is never below this process's, which imports nothing heavy."""
    with tempfile.TemporaryFile('w+') as output, tempfile.TemporaryFile('w+') as errors:
        started = time.perf_counter()
        process = subprocess.Popen([str(part) for part in command], stdout=output, stderr=errors, cwd=ROOT)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        cpu_seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6
        return Run(seconds, cpu_seconds, megabytes, process.returncode, output.read(), errors.read())


class Benchmark:
    """The parts, which share their recordings and their runs."""

    def __init__(self, args: argparse.Namespace, folder: Path) -> None:
        self.missed = 0
        self._args, self._folder = args, folder
        self._runs: dict[tuple[object, ...], Run] = {}

    def help(self) -> None:
        seconds = sorted(run(*HANDEYE, '--help').seconds for _ in range(9))[4]
        self._judge('handeye --help, median of 9', seconds, 's', at_most=0.3)

    def bags(self) -> None:
        large = self._bag('720p', '--width', 1280, '--height', 720, '--jpeg', 90, '--readout', 0.03)
        for name, bag in (('640x480', self._bag('short')), ('1280x720 JPEG', large)):
            ours = self._calibrate(bag)
            self._judge(f'{DURATION} s bag, {name}: time', ours.seconds, 's', at_most=DURATION / 5)
            self._judge(f'{DURATION} s bag, {name}: memory', ours.megabytes, 'MB', at_most=500)

    def scaling(self) -> None:
        short, long = (self._calibrate(bag) for bag in (self._bag('short'), self._bag('long', duration=10 * DURATION)))
        self._judge('ten times the bag: time', long.seconds / short.seconds, 'times', at_most=11)
        self._judge('ten times the bag: memory', long.megabytes / short.megabytes, 'times', at_most=1.5)

    def stills(self) -> None:
        bags = (self._bag(f'stills_{count}', '--stills', count) for count in (STILLS, 10 * STILLS))
        few, many = (self._calibrate(bag) for bag in bags)
        self._judge(f'{10 * STILLS} stills against {STILLS}: time', many.seconds / few.seconds, 'times', at_most=11)

    def episodes(self) -> None:
        if not CR5.is_dir():
            print(f'episodes: skipped, as there is no {CR5}; set HANDEYE_SHARED')
            return
        few, enough, many = (
            self._calibrate(self._made('repeated', count), '--urdf', CR5 / 'robot.urdf') for count in (2, 20, 500)
        )
        self._judge('20 episodes against 2: time', enough.seconds / few.seconds, 'times', at_most=11)
        self._judge('500 episodes against 20: time', many.seconds / enough.seconds, 'times', at_most=1.1)
        self._judge('500 episodes: memory', many.megabytes, 'MB', at_most=2000)

    def peer(self) -> None:
        python = self._args.peer_python
        if not (SHARED / 'data').is_dir():
            print(f'peer: skipped, as there are no real recordings at {SHARED}; set HANDEYE_SHARED')
        elif run(python, '-c', 'import pycolmap, scipy, yaml').status:
            print(f'peer: skipped, as {python} lacks pycolmap, SciPy or PyYAML; give --peer-python')
        else:
            for name in self._args.sets:
                folder, (matching, bar) = SHARED.resolve() / 'data/images' / name, PEER_SETS[name]
                given: tuple[Any, ...] = (folder,)
                if name == 'cr5':  # the peer is given a nominal lens, and we are given none
                    folder = self._made('folder', EPISODE)
                    given = CR5, '--urdf', CR5 / 'robot.urdf', '--episodes', EPISODE
                ours, theirs = (
                    self._calibrate(*given),
                    run(python, ROOT / 'benchmarks/colmap_peer.py', folder, matching),
                )
                self._describe(f'{name}, pycolmap', theirs, theirs.output.strip() or theirs.errors.strip()[-200:])
                self.missed += theirs.status != 0
                self._judge(f'{name}: faster than pycolmap', theirs.seconds / ours.seconds, 'times', at_least=bar)

    def _bag(self, name: str, *flags: object, duration: int = DURATION) -> Path:
        bag = self._folder / name
        if not bag.exists() and (made := run(*HANDEYE, 'simulate', bag, '--duration', duration, *flags)).status:
            sys.exit(made.errors)
        return bag

    def _made(self, kind: str, number: int) -> Path:
        path, script = self._folder / f'{kind}_{number}', ROOT / 'benchmarks/episodes.py'
        if not path.exists() and (made := run(sys.executable, script, kind, CR5, number, path)).status:
            sys.exit(made.errors)
        return path

    def _calibrate(self, recording: Path, *flags: object) -> Run:
        """The run of median time. One that gives no transform counts as a miss, however quick it is."""
        if (key := (recording, *flags)) not in self._runs:
            runs = [run(*HANDEYE, 'calibrate', recording, *flags, '--json') for _ in range(self._args.repeats)]
            ours = self._runs[key] = sorted(runs, key=lambda each: each.seconds)[len(runs) // 2]
            if ours.status in (0, 3):
                result = json.loads(ours.output)
                self._describe(recording.name, ours, f'{result["status"]}, {result["views"]["used"]} views')
            else:
                self._describe(recording.name, ours, f'FAILED: {ours.errors.strip()[-200:]}')
                self.missed += 1
        return self._runs[key]

    def _describe(self, name: str, done: Run, outcome: str) -> None:
        print(f'  {name}: {done.seconds:.2f} s, {done.cpu_seconds:.2f} s of CPU, {done.megabytes:.0f} MB; {outcome}')

    def _judge(self, name: str, value: float, unit: str, at_least: float = 0, at_most: float = float('inf')) -> None:
        met = at_least <= value <= at_most
        self.missed += not met
        bar = f'at least {at_least:g}' if at_least else f'at most {at_most:g}'
        print(f'{name:42} {value:8.2f} {unit:6} {bar:13} {"ok" if met else "MISSED"}', flush=True)


PARTS: dict[str, Callable[[Benchmark], None]] = {
    part.__name__: part
    for part in (
        Benchmark.help,
        Benchmark.bags,
        Benchmark.scaling,
        Benchmark.stills,
        Benchmark.episodes,
        Benchmark.peer,
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('parts', nargs='*', metavar='PART', help='all if none is given')
    parser.add_argument('--peer-python', type=os.path.abspath, default=sys.executable, help='a Python with pycolmap')
    parser.add_argument('--sets', nargs='+', choices=PEER_SETS, default=list(PEER_SETS), help="the peer's real sets")
    parser.add_argument('--repeats', type=int, choices=range(1, 10), default=3, metavar='N', help='runs of ours')
    parser.add_argument('--cache', type=Path, help='a folder in which the simulated bags are kept for the next run')
    args = parser.parse_args()
    if set(args.parts) - set(PARTS):
        parser.error(f'choose parts from {", ".join(PARTS)}')
    compileall.compile_dir(ROOT / 'handeye_ros', quiet=1)  # as in an installed copy
    print(f'{len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f}, Python {sys.version.split()[0]}')
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.cache or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        benchmark = Benchmark(args, folder)
        for name in args.parts or PARTS:
            PARTS[name](benchmark)
    return int(benchmark.missed > 0)


if __name__ == '__main__':
    sys.exit(main())
