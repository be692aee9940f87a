"""The script's instructions, evaluated at the loop's samples."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ..track import PIECE_ROWS, Track
from .instructions import TICKS_PER_SECOND
from .levels import OFF, Level
from .script import Script

#: A ramp that goes below zero by this share of the upper limit was meant to reverse the current.
_FAR_BELOW_ZERO = 0.05


def sample(script: Script, signed: bool = False) -> Iterator[Track]:
    """The shot as written, piece by piece, with its waits and its changes of schedule.

    A row that is off has the value 0. With `signed`, it keeps a negative set-point that made it so.
    """
    sampler = _Sampler(script, signed)
    opened = script.open_circuit
    changes = [(it.sample, it.schedule) for it in script.gain_changes if it.schedule is not None]
    change_samples, schedules = np.array([(0, 0), *changes]).T
    waits = script.grid.firsts[1:-1]
    done, schedule_before = 0, 0
    for row in range(0, sampler.rows, PIECE_ROWS):
        track = sampler.piece(row, min(row + PIECE_ROWS, sampler.rows))
        if not len(track):
            continue
        stop = done + int(track.count.sum())
        track = opened.applied(track, done).split(np.append(waits, change_samples) - done)
        first = done + track.first
        in_force = schedules[np.searchsorted(change_samples, first, side="right") - 1]
        track = track.changed(schedule=in_force.astype(np.uint8))

        inside = np.flatnonzero((done <= waits) & (waits < stop))
        if len(inside):
            rows = np.searchsorted(first, waits[inside])
            times = script.grid.triggers[inside + 1].tolist()
            sources, levels = zip(*map(sampler.level_before, times), strict=True)
            drives, values = np.where(opened.before(times)[:, None], OFF, levels).T
            held = Track.of(0, drives, values, sources, np.append(schedule_before, in_force)[rows])
            order = np.insert(np.arange(len(track)), rows, len(track) + np.arange(len(held)))
            track = Track.join([track, held])[order]
        done, schedule_before = stop, in_force[-1]
        yield track


class _Sampler:
    """Each instruction has a row for each sample of its ramp, and then one for its final value."""

    def __init__(self, script: Script, signed: bool) -> None:
        self._script, self._grid = script, script.grid
        self._limits = script.limits
        self._signed = signed
        self._instructions = each = list(script.instructions)
        self._start = np.array([it.start for it in each], np.int64)
        self._end = np.array([it.end for it in each], np.int64)
        self._reach = np.array([it.reach for it in each])
        self._drive = np.array([it.drive for it in each], np.uint8)
        self._first = self._grid.sample(self._start)
        flat = np.array([isinstance(it.waveform, float) for it in each])
        self._ramp_rows = np.where(flat, 0, self._grid.sample(self._end) - self._first)
        self._held = np.diff(self._first, append=self._grid.total) - self._ramp_rows
        self._row_stops = np.cumsum(self._ramp_rows + 1)
        self.rows = int(self._row_stops[-1])
        #: What each instruction leaves, as far as they have been evaluated.
        self._finals: list[Level] = []
        self._warned = False

    def piece(self, start: int, stop: int) -> Track:
        """Rows `start` to `stop`, less those that have no sample. Pieces must come in order."""
        low, high = np.searchsorted(self._row_stops, [start, stop - 1], side="right").tolist()
        which = slice(low, high + 1)
        row_stops = self._row_stops[which] - start
        sizes = np.diff(np.minimum(row_stops, stop - start), prepend=0)
        source = np.repeat(np.arange(low, high + 1, dtype=np.int32), sizes)
        # A ramp lies inside one section, so its samples are evenly spaced.
        lead = self._grid.ticks(self._first[which]) - self._start[which]
        lead -= (row_stops - self._ramp_rows[which] - 1) * self._grid.period
        ticks = np.repeat(lead, sizes) + np.arange(stop - start) * self._grid.period
        finals = row_stops[row_stops <= stop - start] - 1
        ticks[finals] = (self._end - self._start)[source[finals]]
        elapsed = np.clip(ticks / TICKS_PER_SECOND, 0, self._reach[source])

        value = self._evaluate(low, row_stops.tolist(), elapsed)
        drive = self._drive[source]
        self._check(source, drive, value, ticks)
        # A hold that rounds to nothing is exactly 0 A. A ramp keeps its curve, for the encoder.
        least = np.zeros(len(value))
        least[finals] = self._limits.zero_below
        nothing = (drive == Drive.CURRENT) & (value < np.maximum(least, self._limits.off_below))
        drive[nothing & (value < self._limits.off_below)] = Drive.OFF
        if not self._signed:
            value[nothing] = 0
        count = np.ones(stop - start, np.int64)
        count[finals] = self._held[source[finals]]
        return Track.of(count, drive, value, source)[count > 0]

    def level_before(self, ticks: int) -> tuple[int, Level]:
        """What a wait holds, which is the script's value just before it, and whose value it is."""
        index = max(int(np.searchsorted(self._start, ticks)) - 1, 0)
        each = self._instructions[index]
        if each.end == ticks and callable(each.waveform):
            # A square wave's last edge may fall on its end, and so belongs after the wait.
            earlier, before, final = each.values(ticks - np.array([self._grid.period, 2, 0]))
            if abs(final - before) > abs(before - earlier):
                return index, self._limits.level(each, before, ticks)
        return index, self._finals[index]

    def _evaluate(
        self, low: int, row_stops: list[int], elapsed: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The one loop over instructions, since each has a function of its own."""
        value, finals, limits = np.empty(len(elapsed)), self._finals, self._limits
        at = 0
        with np.errstate(all="ignore"):
            for index, stop in enumerate(row_stops, low):
                each = limits.resolved(self._instructions[index], finals[-1] if finals else OFF)
                self._instructions[index] = each
                value[at:stop] = each.after(elapsed[at:stop])
                if stop <= len(value):
                    finals.append(limits.level(each, value.item(stop - 1), each.end))
                at = stop
        return value

    def _check(
        self,
        source: NDArray[np.int32],
        drive: NDArray[np.uint8],
        value: NDArray[np.float64],
        ticks: NDArray[np.int64],
    ) -> None:
        """What is written must obey the limits too, or planning could hide a mistake."""
        limits = self._limits
        excess = np.maximum(
            np.take(limits.lowest, drive) - value, value - np.take(limits.highest, drive)
        )
        if (bad := ~(excess <= 0)).any():
            index = source[bad.argmax()]
            row = np.where(source == index, excess, -np.inf).argmax()
            each = self._instructions[index]
            limits.refuse(each, value[row], each.start + ticks[row])
        far = value < -_FAR_BELOW_ZERO * self._script.settings.limits[1]
        if far.any():
            far &= (drive == Drive.CURRENT) & (self._ramp_rows[source] > 0)
            self._warn_of_reversal(source[far], value[far])

    def _warn_of_reversal(self, source: NDArray[np.int32], value: NDArray[np.float64]) -> None:
        """Once in a shot. The arguments are the rows of ramps that are far below zero."""
        for index in np.unique(source).tolist():
            self._warned = self._warned or self._script.warn_of(
                index,
                f"goes down to {value[source == index].min():.6g} A, but the current cannot "
                "reverse: the coil is off while its set-point is negative. To reverse the field, "
                "ramp to zero and switch a bridge (bridge=)",
            )
