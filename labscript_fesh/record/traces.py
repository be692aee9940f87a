"""Joins a record and its program into traces, piece by piece while the shot runs."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.converters import ADC_MAX, CLOCK_HZ
from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import RATE_FRACTION

from ..program import Program
from ..program.wire.config import config_registers
from ..program.wire.mains_table import correction
from ..program.wire.memory import MOST_HISTORY
from ..program.wire.playback import Playback
from .result import Samples
from .stream import Decoder, Rows, joined
from .timing import Timing

#: Words decoded, and steps played, at once. It bounds the memory that the work takes.
_PIECE = 1 << 16
_RAMP_DOWN_ROWS = 4096
_TYPES = dict.fromkeys(("t", "current", "validation", "setpoint", "gate"), "f8")
_TYPES |= {"drive": "u1", "counts": "i2"}


class _Columns:
    """Arrays that grow at their ends. Room that is never written costs no memory."""

    def __init__(self, room: int = 0) -> None:
        self._arrays = {name: np.empty(room, kind) for name, kind in _TYPES.items()}
        self._length, self._averaged = 0, False

    def extend(self, columns: dict[str, NDArray[Any]], rows: slice) -> None:
        first, self._length = self._length, self._length + len(columns["t"][rows])
        self._averaged |= bool((columns["counts"][rows] > 1).any())
        for name, array in self._arrays.items():
            if self._length > len(array):
                self._arrays[name] = np.empty(2 * self._length, array.dtype)
                self._arrays[name][:first] = array[:first]
            self._arrays[name][first : self._length] = columns[name][rows]

    def samples(self, validated: bool) -> Samples:
        absent = {"validation": not validated, "counts": not self._averaged}
        arrays: dict[str, Any] = {
            name: None if absent.get(name) else array[: self._length]
            for name, array in self._arrays.items()
        }
        return Samples(**arrays)


class Tracer:
    """The traces do not depend on how the record is cut into pieces."""

    def __init__(self, program: Program, validated: bool, line_period: float | None = None) -> None:
        """`line_period` is for a shot that is too short to show the mains' own."""
        self.program, self.validated, self._line_period = program, validated, line_period
        playback = Playback(program)
        self._decoder = Decoder(program.settings.period_cycles)
        self.timing = Timing(self._decoder.events, playback.sections)
        self._script = _Columns(
            playback.recorded_rows + playback.recorded_rows // 64 + _RAMP_DOWN_ROWS
        )
        self._waits: dict[int, _Columns] = defaultdict(_Columns)
        self._untimed = self._decoder.feed(np.zeros(0, np.uint32))
        self._history, self._recent = self._untimed, self._untimed.step
        #: Samples at the end of each ADC's range.
        self.clips = [0, 0]
        #: The feedback and validation codes at the steps of trips.
        self.readings: dict[int, tuple[float, float]] = {}

    def script(self) -> Samples:
        """The samples outside the waits, so far. Later ones change none of these."""
        return self._script.samples(self.validated)

    def wait(self, index: int) -> Samples:
        return self._waits[index].samples(self.validated)

    def missing(self, first: int, stop: int) -> NDArray[np.int64]:
        """Which of those recent steps the record has left out or averaged."""
        return np.setdiff1d(np.arange(first, stop), self._recent)

    def fill_in(self, history: Rows) -> None:
        """Call it first. These samples fill the record's gaps, and replace its blocks."""
        self._history = history

    def feed(self, words: NDArray[np.uint32]) -> None:
        for at in range(0, len(words), _PIECE):
            new = self._decoder.feed(words[at : at + _PIECE])
            self._recent = np.append(self._recent, new.step[new.length == 1])[-MOST_HISTORY:]
            rows = joined([self._untimed, new])
            timed = np.searchsorted(rows.step + rows.length, self._settled_step(), "right")
            self._untimed = rows.take(np.s_[timed:])
            self._trace(rows.take(np.s_[:timed]))

    def _settled_step(self) -> int:
        """Nothing still to come can change the traces before this step."""
        events = self.timing.events
        # A step's time is known once a later step's is, and the line's phase once later edges are.
        known = events.last_step
        if self.program.mains is not None:
            edge = events.line_edges[-3] if len(events.line_edges) > 3 else -np.inf
            known -= int(min((events.clock(known) - edge) / events.period, known))
        return int(self._history.step[:1].min(initial=known))

    def close(self) -> None:
        rows, history = self._untimed, self._history
        if len(history.step):
            ends = rows.step + rows.length - 1
            rows = rows.take(~(np.isin(rows.step, history.step) & np.isin(ends, history.step)))
            # A block that began before the history did stays whole.
            kept = np.repeat(rows.step, rows.length) + _counting(rows.length)
            rows = joined([rows, history.take(~np.isin(history.step, kept))])
        self._untimed = self._history = rows.take(np.s_[:0])
        self._trace(rows)

    def _trace(self, rows: Rows) -> None:
        timing = self.timing
        timing.update()
        if not len(rows.step):
            return
        for index, codes in enumerate((rows.feedback, rows.validation)):
            self.clips[index] += int(rows.length[np.abs(codes) >= ADC_MAX].sum())
        for step in (o.step for o in timing.events.outcomes[-8:] if o.fault):
            # A gentle trip outside every window is recorded only from its next step.
            at = int(np.searchsorted(rows.step, step))
            if at < len(rows.step) and rows.step[at] <= step + 1:
                self.readings.setdefault(step, (rows.feedback[at], rows.validation[at]))

        sections = range(max(timing.section_at(rows.step[0]), 0), len(timing.placed))
        cuts = np.searchsorted(rows.step, [timing.placed[i].first_step for i in sections]).tolist()
        for index, first, stop in zip(sections, cuts, [*cuts[1:], len(rows.step)], strict=False):
            size = _PIECE // int(rows.length[first:stop].max(initial=1))
            for at in range(first, stop, size):
                self._trace_section(index, rows.take(np.s_[at : min(at + size, stop)]))

    def _trace_section(self, index: int, rows: Rows) -> None:
        timing, settings = self.timing, self.program.settings
        placed, amps = timing.placed[index], settings.amps_per_code
        averaged = rows.length.max() > 1
        steps = (
            np.repeat(rows.step, rows.length) + _counting(rows.length) if averaged else rows.step
        )
        position, drive, value = timing.played(placed, steps)
        self._follow_stop(steps, drive, value)
        setpoint = value * amps
        if (table := self.program.mains) is not None:
            # From the section's start, so that the rounding does not depend on the board's age.
            events, first = timing.events, placed.first_step - 1
            times = (steps - first) * events.period + events.drift(steps, events.drift(first))
            edges = timing.line_clocks() - events.clock(first)
            line = edges / CLOCK_HZ, self._line_period
            setpoint += correction(table, settings, times / CLOCK_HZ, setpoint, *line)
        setpoint[drive == Drive.GATE] = np.nan
        if averaged:
            firsts = np.cumsum(rows.length) - rows.length
            position = np.add.reduceat(position, firsts) / rows.length
            setpoint = np.add.reduceat(setpoint, firsts) / rows.length
            drive = np.maximum.reduceat(drive, firsts)

        t, cut = (position + 1) * timing.period, len(position)
        if placed.wait_step is not None:
            cut = int(np.searchsorted(rows.step, placed.wait_step))
            t[cut:] = (position[cut:] - timing.position(placed, placed.wait_step)) * timing.period
        t[:cut] += placed.section.start
        columns = {
            "t": t,
            "current": rows.feedback * amps,
            "validation": rows.validation * amps,
            "setpoint": setpoint,
            "gate": settings.gate_volts(rows.gate),
            "drive": drive,
            "counts": rows.length,
        }
        self._script.extend(columns, np.s_[:cut])
        if cut < len(t):
            self._waits[index].extend(columns, np.s_[cut:])

    def _follow_stop(self, steps: NDArray[np.int64], drive: Any, value: Any) -> None:
        """After the program, the controller ramps down from its last value, or is off."""
        timing, stop = self.timing, self.timing.stop
        if stop is None or steps[-1] < stop.step:
            return
        idle = next((o.step for o in timing.events.outcomes if o.state is State.IDLE), np.inf)
        begin, end = np.searchsorted(steps, [stop.step, idle])
        last_drive, last_value = Drive.OFF, 0
        if (index := timing.section_at(stop.step - 1)) >= 0:
            before = np.array([stop.step - 1])
            _, (last_drive,), (last_value,) = timing.played(timing.placed[index], before)
        fall = config_registers(self.program.settings)["current_fall"] + 1
        fallen = (steps[begin:end] - stop.step + 1) * fall
        drive[begin:end] = last_drive
        remaining = np.maximum((int(last_value) << RATE_FRACTION) - fallen, 0)
        value[begin:end] = remaining >> RATE_FRACTION
        drive[end:], value[end:] = Drive.OFF, 0


def _counting(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    """From 0 to each length less one, in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
