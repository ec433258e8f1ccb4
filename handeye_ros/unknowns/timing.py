"""When a row was exposed: stamp - time_offset + jitter[view] + readout_time * (row / height - 1/2)."""

from __future__ import annotations

import numpy as np

from handeye_ros.findings.solving import Solving
from handeye_ros.model.records import UNTIMED_PERIOD
from handeye_ros.model.result import Result
from handeye_ros.optimize.problem import Prior
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import BAR, TIMING, Estimate, Rows, Unknown, with_bar

TIME_OFFSET, JITTER, READOUT, SIDEWAYS = 'time offset', 'stamp jitter', 'readout time', 'sideways readout time'
#: A time that is known no better than this, in seconds, was not shown by the motion.
_USEFUL = 0.02
_SHOWN = 'the motion shows it'


class TimeOffset(Unknown):
    """How late the stamps are. The prior is what the search leaves of it."""

    name, unit, per, source, order, key = TIME_OFFSET, 's', 'clock', TIMING, 10, 'time_offset'

    def priors(self, cell: Cell) -> dict[str, Prior]:
        shown = cell.find_offset and any(each.moving for each in cell.sensors)
        return {TIME_OFFSET: Prior(TIME_OFFSET, np.eye(len(cell.cameras) * cell.scenes), 0.3)} if shown else {}

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        sensor = estimate.cell.sensors[camera]
        if not (sensor.moving and estimate.cell.find_offset):
            return result
        late = sensor.shift + estimate.values[TIME_OFFSET][sensor.clock].item()
        if (sigma := estimate.sigmas(TIME_OFFSET)[sensor.clock].item()) > _USEFUL:
            return result
        if sensor.timed:
            return self.entered(result, late, _SHOWN, time_offset=sigma)
        rows = late / UNTIMED_PERIOD
        side = 'before' if rows > 0 else 'after'
        said = f'Each image fits the pose {abs(rows):.1f} rows {side} its own, and the result allows for that'
        return result.warned(Solving.ROWS_SHIFTED(said, rows=rows)) if abs(rows) > 0.25 else result

    def rows(self, result: Result) -> Rows:
        if result.time_offset is None:
            return []
        late = with_bar(abs(result.time_offset), (result.sigmas or {}).get(self.key), 1, 'ms', 1000)
        return [('camera stamps', f'{late} {"late" if result.time_offset >= 0 else "early"}')]


class Jitter(Unknown):
    """Each stamp's own error, which is typically 1 ms. From poses alone it is a part of their noise."""

    name, unit, per, source, order, key, applied = JITTER, 's', 'view', TIMING, 11, 'stamp_jitter', False

    def priors(self, cell: Cell) -> dict[str, Prior]:
        views = np.eye(len(cell.camera))
        return {
            f'{JITTER} {index}:': Prior(JITTER, views[:, cell.camera == index], 0.01, 0.001, 2.0)
            for index, sensor in enumerate(cell.sensors)
            if sensor.moving and sensor.lens
        }

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        sigma = estimate.choice.fit.sigmas.get(f'{JITTER} {camera}:')
        return result.with_value(self.key, sigma) if estimate.cell.sensors[camera].timed else result

    def rows(self, result: Result) -> Rows:
        jitter = result.stamp_jitter
        return [] if jitter is None else [('stamp jitter', f'{1000 * jitter:.1f} ms (1 sigma)')]


class Readout(Unknown):
    """From the first row's exposure to the last's. The prior is a slow sensor's."""

    name, unit, per, source, order, key = READOUT, 's', 'camera', TIMING, 12, 'readout_time'
    #: Seconds. No rolling shutter reads a whole image out faster.
    instant = 0.001

    def priors(self, cell: Cell) -> dict[str, Prior]:
        own = [cell.own(index) for index, sensor in enumerate(cell.sensors) if sensor.moving and sensor.lens]
        return {READOUT: Prior(READOUT, np.hstack(own), 0.03)} if own else {}

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        sensor = estimate.cell.sensors[camera]
        if not (sensor.moving and sensor.lens and sensor.timed):
            return result
        value, sigma = estimate.values[READOUT][camera].item(), estimate.sigmas(READOUT)[camera].item()
        return self.entered(result, value, _SHOWN, readout_time=sigma) if sigma < _USEFUL else result

    def rows(self, result: Result) -> Rows:
        if result.readout_time is None:
            return []
        sigma, kind = (result.sigmas or {}).get(self.key), ', last row first' * (result.readout_time < 0)
        if abs(result.readout_time) <= max(BAR * (sigma or 0.0), self.instant):
            kind = ', as of a global shutter' * (getattr(result, SidewaysReadout.key, None) is None)
        return [('readout time', with_bar(abs(result.readout_time), sigma, 1, 'ms', 1000) + kind)]


class SidewaysReadout(Unknown):
    """From the first column's exposure to the last's, in an image that was turned by 90 deg. Most have none."""

    name, unit, per, source, order, key = SIDEWAYS, 's', 'camera', TIMING, 13, 'sideways_readout_time'

    def priors(self, cell: Cell) -> dict[str, Prior]:
        return {
            f'{SIDEWAYS} {index}:': Prior(SIDEWAYS, cell.own(index), 0.03, 1e-4, 3.0)
            for index, sensor in enumerate(cell.sensors)
            if sensor.moving and sensor.lens
        }

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        if f'{SIDEWAYS} {camera}:' not in estimate.likeliest.sigmas or not estimate.cell.sensors[camera].timed:
            return result
        value, sigma = estimate.values[SIDEWAYS][camera].item(), estimate.sigmas(SIDEWAYS)[camera].item()
        turned = abs(value) > max(2 * BAR * sigma, Readout.instant, abs(estimate.values[READOUT][camera].item()))
        return self.entered(result, value, _SHOWN, **{self.key: sigma}) if turned else result

    def rows(self, result: Result) -> Rows:
        if (value := getattr(result, self.key, None)) is None:
            return []
        time = with_bar(abs(value), (result.sigmas or {}).get(self.key), 1, 'ms', 1000)
        return [('readout time, sideways', f'{time}, as in an image that was turned by 90 deg')]
