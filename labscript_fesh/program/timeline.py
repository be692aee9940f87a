"""A shot for one coil, built call by call in SI units, with no need of labscript."""

import math
import warnings
from bisect import bisect_right, insort
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.records import GAIN_ROWS, Drive
from gateware_amaranth.interface.registers import MEMORY_WORDS, MIN_RING_WORDS, Board

from ..coil.eddy import as_eddy_currents
from ..coil.gains import Gains, GainSchedule, as_schedule
from ..coil.mains import as_mains
from ..coil.settings import CoilSettings
from ..errors import InputError
from .compiler import Compiled
from .plan.stage import settling_time
from .program import Program
from .track import Context
from .wire import records
from .wire.gain_table import gain_codes, gain_rows
from .wire.mains_table import Hold, mains_peak, mains_table
from .wire.memory import check_room
from .written.instructions import (
    TICKS_PER_SECOND,
    FromPresent,
    Function,
    Instruction,
    check_inside,
    in_order,
    instruction,
    number,
    time_text,
    to_ticks,
)
from .written.levels import OFF, Levels, Limits
from .written.script import GainChange, Grid, Line, Script
from .written.switches import closed_between_shots, line_of

BOARDS = {board.name.lower().replace("_", "-"): board for board in MEMORY_WORDS}


def board_named(name: str) -> Board:
    if not isinstance(name, str) or name not in BOARDS:
        raise InputError(f"board={name!r}: choose from {', '.join(map(repr, BOARDS))}")
    return BOARDS[name]


class Timeline:
    """Instructions for one coil, given in any order. Times are in seconds.

    The coil is off until the first instruction, or carries `default_value` amperes if that is
    above 0. Each instruction's last value holds until the next. A waveform is a number, or a
    function of an array of times since the instruction began. `name` and `origin` are what errors
    call an instruction. With `zero_is_off`, a set-point of 0 A means off, as a negative one does.
    """

    def __init__(
        self,
        settings: CoilSettings,
        gains: Gains | GainSchedule,
        *,
        default_value: float | None = None,
        zero_is_off: bool = False,
        eddy_currents: Any = None,
        mains: Any = None,
    ) -> None:
        self.settings = settings
        self._tables = [gain_rows(gains, settings)]
        self._schedules = [as_schedule(gains)]
        self._zero_is_off, self._limits = zero_is_off, Limits(settings, zero_is_off)
        self._eddy_currents, self._mains = as_eddy_currents(eddy_currents), as_mains(mains)
        self._default = OFF
        if default_value is not None and (value := number("default_value", default_value)) > 0:
            default = Instruction(0, 0, Drive.CURRENT, value, "default_value")
            self._default = self._limits.level(default, value, 0)
        self._instructions: list[Instruction] = []
        self._levels = Levels(self._limits, self._default)
        self._gain_changes: list[GainChange] = []
        self._in_force = [(-math.inf, self._schedules[0])]
        self._laws: dict[int, Gains | GainSchedule] = {}
        self._waits: set[int] = set()
        self._windows: list[tuple[int, int, int]] = []
        self._series_switches: list[Line] = []
        self._bridges: list[Line] = []
        self._compiled: Compiled | None = None

    def current(
        self,
        t: float,
        duration: float,
        waveform: float | Function | FromPresent,
        *,
        name: str = "current instruction",
        origin: str = "",
    ) -> None:
        """Closed loop, in amperes. A negative set-point that the limits allow means off."""
        self._add(Drive.CURRENT, t, duration, waveform, name, origin)

    def step(self, t: float, final: float, *, origin: str = "") -> float:
        """Go to `final` amperes, and return the seconds that the field is planned to need.

        The time is that from the level which the calls so far leave at `t`.
        """
        ticks = to_ticks("the time of the step", t)
        before = self._levels.at(ticks)
        self._add(Drive.CURRENT, t, 0, final, "step", origin)
        after = self._limits.final(self._instructions[-1], before)
        _, schedule = self._in_force[bisect_right(self._in_force, ticks, key=itemgetter(0)) - 1]
        return settling_time(before, after, schedule, self.settings, self._eddy_currents)

    def gate(
        self,
        t: float,
        duration: float,
        waveform: float | Function | FromPresent,
        *,
        name: str = "gate instruction",
        origin: str = "",
    ) -> None:
        """Open loop, in volts."""
        self._add(Drive.GATE, t, duration, waveform, name, origin)

    def off(self, t: float, *, origin: str = "") -> None:
        self._add(Drive.OFF, t, 0, 0.0, "off instruction", origin)

    def set_gains(self, t: float, gains: Gains | GainSchedule) -> None:
        """Fixed gains keep the feed-forward of the schedule that they replace."""
        ticks = to_ticks("the time of set_gains", t)
        try:
            if isinstance(gains, Gains):
                change = GainChange(ticks, None, records.gains(*gain_codes(gains, self.settings)))
            else:
                change = GainChange(ticks, *self._select(as_schedule(gains)))
                insort(self._in_force, (ticks, gains), key=itemgetter(0))
        except InputError as error:
            raise InputError(f"set_gains at {time_text(ticks)}: {error}") from None
        self._gain_changes.append(change)
        self._laws[ticks] = gains

    def wait(self, t: float) -> None:
        """Hold the value from just before `t` until the next trigger."""
        ticks = to_ticks("the time of a wait", t)
        if ticks in self._waits:
            raise InputError(f"there are two waits at {time_text(ticks)}: remove one")
        self._waits.add(ticks)

    def acquire(self, start_time: float, end_time: float, *, decimation: int = 1) -> None:
        """Record this window, at least finely enough to give the mean of each `decimation` samples.

        With no window, the time that the coil is on is recorded, and its decay after that.
        """
        start, end = to_ticks("start_time", start_time), to_ticks("end_time", end_time)
        if end <= start:
            raise InputError(
                f"the acquisition at {time_text(start)} ends at {time_text(end)}: give an "
                "end_time after its start_time"
            )
        samples = number("decimation", decimation)
        if not (1 <= samples < 2**32 and samples.is_integer()):
            raise InputError(f"decimation={decimation!r}: give a whole number of samples")
        self._windows.append((start, end, int(samples)))

    def series_switch(self, changes: Iterable[tuple[float, bool]], *, name: str = "switch") -> None:
        """A line that closes the circuit while it is high. The coil is off while any is open.

        `changes` has (time, level) pairs in order. The first gives the level before the shot.
        """
        self._series_switches.append(line_of(name, changes))

    def bridge(self, changes: Iterable[tuple[float, bool]], *, name: str = "bridge") -> None:
        """A line that must not change while current flows. `changes` is as in `series_switch`."""
        self._bridges.append(line_of(name, changes))

    def compile(
        self,
        stop_time: float,
        *,
        start_time: float = 0.0,
        board: str = "ulx3s",
        warn: Callable[[str], None] = warnings.warn,
        reference_clock: float | None = None,
        trigger_edge_type: str = "rising",
        baud_rate: float = 3e6,
    ) -> Program:
        """`start_time` is the first trigger's time, and `board` decides how much memory there is.

        Raises `InputError`, naming the instruction, for a shot that cannot or must not be run.
        """
        return compile_together(
            {0: self},
            stop_time,
            start_time=start_time,
            board=board,
            warn=lambda _, message: warn(message),
            reference_clock=reference_clock,
            trigger_edge_type=trigger_edge_type,
            baud_rate=baud_rate,
        )[0]

    def scripted(self, times: ArrayLike) -> NDArray[np.float64]:
        """The amperes that the compiled script wrote for these times, before any planning.

        They are 0 while the coil is off or its circuit is open, and NaN in open loop.
        """
        if self._compiled is None:
            raise InputError("the timeline has no samples yet: compile it first")
        return self._compiled.scripted(times)

    def _present(self, drive: Drive, t: float, name: str) -> float:
        """The value that an instruction at `t` would start from, by the calls made so far."""
        ticks = to_ticks("t", t)
        asking = Instruction(ticks, ticks, drive, 0.0, name)
        return self._limits.starting_value(asking, self._levels.at(ticks))

    def _add(
        self,
        drive: Drive,
        t: float,
        duration: float,
        waveform: float | Function | FromPresent,
        name: str,
        origin: str,
    ) -> None:
        each = instruction(drive, t, duration, waveform, name, origin)
        if isinstance(each.waveform, float):
            self._limits.level(each, each.waveform, each.start)
        self._instructions.append(each)
        self._levels.add(each)

    def _select(self, schedule: GainSchedule) -> tuple[int, list[int]]:
        """A schedule's index, and the record that selects it. The table holds each one once."""
        if schedule not in self._schedules:
            rows = gain_rows(schedule, self.settings)
            if (total := len(rows) + sum(map(len, self._tables))) > GAIN_ROWS:
                raise InputError(
                    f"the shot's gain schedules have {total} rows in all, and the controller "
                    f"holds {GAIN_ROWS}: thin them out, or use Gains, which need no rows"
                )
            self._schedules.append(schedule)
            self._tables.append(rows)
        index = self._schedules.index(schedule)
        first = sum(map(len, self._tables[:index]))
        return index, records.schedule(first, len(self._tables[index]))

    def _program(
        self, start: int, stop: int, capacity: int, warn: Callable[[str], None], **board: Any
    ) -> Program:
        triggers = [start, *sorted(self._waits)]
        self._check_times(start, stop)
        lower, upper = self.settings.limits
        if lower <= -upper / 2 and not self._zero_is_off:
            warn(
                f"limits={lower, upper} reach far below zero, but the current cannot reverse: a "
                "negative set-point means off. To reverse the field, switch a bridge (bridge=)"
            )
        first = Instruction(start, start, *self._default, "start")
        if self._default != OFF:
            first.name = "default_value"
        instructions = [first, *in_order(self._instructions, warn)]
        check_inside(instructions, triggers, stop)
        grid = Grid(triggers, stop, self.settings)
        mains = None
        if self._mains is not None:
            holds = list(self._holds(instructions, stop)) if self._laws else []
            mains = mains_table(
                self._mains, self._schedules[0], self.settings, self._eddy_currents, warn, holds
            )
        script = Script(
            grid,
            instructions,
            self._gain_changes,
            self._windows,
            self._series_switches,
            self._bridges,
            self._start_current(instructions, grid, stop, warn),
            self._zero_is_off,
            self._eddy_currents,
            0.0 if mains is None else mains_peak(mains, self.settings),
        )
        context = Context(self.settings, list(instructions), self._schedules, warn)
        self._compiled = Compiled(script, context, capacity)
        return Program(
            self.settings,
            self._compiled.words,
            np.concatenate(self._tables),
            len(self._tables[0]),
            tuple(ticks / TICKS_PER_SECOND for ticks in triggers),
            start_current=script.start_current,
            mains=mains,
            **board,
        )

    def _holds(self, instructions: list[Instruction], stop: int) -> Iterator[Hold]:
        changes = sorted(self._laws)
        laws = [self._schedules[0], *(self._laws[ticks] for ticks in changes)]
        for each, end in zip(
            instructions, [*(it.start for it in instructions[1:]), stop], strict=True
        ):
            drive, amps = self._levels.at(each.end)
            first, last = bisect_right(changes, each.end), bisect_right(changes, end)
            edges = np.array([each.end, *changes[first:last], end]) / TICKS_PER_SECOND
            for n, (t, until) in enumerate(pairwise(edges), first):
                if drive == Drive.CURRENT and amps:
                    yield Hold(t, until - t, amps, laws[n])

    def _check_times(self, start: int, stop: int) -> None:
        if stop <= start:
            raise InputError(
                f"the shot stops at {time_text(stop)}, no later than its first trigger at "
                f"{time_text(start)}: stop it later"
            )
        events = [("wait", wait, start < wait < stop) for wait in self._waits]
        events += [("set_gains", t, start <= t <= stop) for t, _, _ in self._gain_changes]
        events += [("acquisition", t, start <= t < end <= stop) for t, end, _ in self._windows]
        for name, ticks, inside in events:
            if not inside:
                raise InputError(
                    f"the {name} at {time_text(ticks)} is not within the shot, which runs from "
                    f"{time_text(start)} to {time_text(stop)}: move it, or lengthen the shot"
                )

    def _start_current(
        self, instructions: list[Instruction], grid: Grid, stop: int, warn: Callable[[str], None]
    ) -> float:
        """The current that the script counts on at its first trigger."""
        if not closed_between_shots(self._series_switches, instructions[0].start):
            return 0.0
        if self._default != OFF or not self.settings.hold_after_shot or len(instructions) < 2:
            return self._default[1]
        first, (drive, held) = instructions[1], self._levels.at(stop)
        if drive != Drive.CURRENT or not held or first.drive != Drive.CURRENT:
            return 0.0
        # A shot that begins and ends on is one of a series, with the current held between them.
        value = self._limits.resolved(first, OFF).value(first.start)
        _, value = self._limits.level(first, value, first.start)
        if grid.sample(first.start) == 0:
            return value
        if value:
            warn(
                f"the coil is off until {first}, so the {held:.6g} A that this shot leaves on will "
                f"drop out before the next: give default_value={held:.6g} to keep it"
            )
        return 0.0


def compile_together(
    timelines: Mapping[int, Timeline],
    stop_time: float,
    *,
    start_time: float = 0.0,
    board: str = "ulx3s",
    warn: Callable[[int, str], None] = lambda _, message: warnings.warn(message, stacklevel=2),
    names: Mapping[int, str] | None = None,
    reference_clock: float | None = None,
    trigger_edge_type: str = "rising",
    baud_rate: float = 3e6,
) -> dict[int, Program]:
    """The programs of one board's coils by channel. They share its memory and its link.

    With `names`, an error starts with the name of its coil.
    """
    start, stop = to_ticks("start_time", start_time), to_ticks("the stop time", stop_time)
    capacity = MEMORY_WORDS[board_named(board)] - MIN_RING_WORDS
    shared = {"reference_clock": reference_clock, "trigger_edge_type": trigger_edge_type}
    programs, concerned = {}, []
    try:
        for channel, timeline in timelines.items():
            concerned = [channel]
            once = cache(partial(warn, channel))
            programs[channel] = timeline._program(start, stop, capacity, once, **shared)
        concerned = list(timelines)
        check_room(programs, board_named(board), baud_rate)
    except InputError as error:
        if names is None:
            raise
        subject = " and ".join(names[channel] for channel in concerned)
        raise InputError(f"{subject}: {error}") from error.__cause__
    return programs
