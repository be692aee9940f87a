"""A shot for one coil, built call by call in SI units, with no need of labscript."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import MEMORY_WORDS, Board

from ..coil.eddy import EddyCurrents, as_eddy_currents
from ..coil.gains import Gains, GainSchedule, as_schedule
from ..coil.mains import Mains, as_mains
from ..coil.settings import CoilSettings
from ..errors import InputError
from .compiler import BoardShot, Given, compile_board
from .learned.file import load_learned, part_for
from .learned.lessons import Learned, setup_of
from .plan.approach import Surroundings
from .plan.step_time import StepTimer
from .program import Program
from .wire.gain_table import gain_codes, gain_rows
from .written.calls import Calls, window
from .written.instructions import (
    FromPresent,
    Function,
    Instruction,
    instruction,
    number,
    time_text,
    to_ticks,
)
from .written.scripted import Scripted
from .written.switches import EVER, Switch, open_intervals, switch_of

BOARDS = {board.name.lower().replace("_", "-"): board for board in MEMORY_WORDS}
_NEVER = np.empty((0, 2), np.int64)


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
    `learned` is a file from `fesh learn`.
    """

    def __init__(
        self,
        settings: CoilSettings,
        gains: Gains | GainSchedule,
        *,
        default_value: float | None = None,
        zero_is_off: bool = False,
        eddy_currents: EddyCurrents | str | PathLike[str] | None = None,
        mains: Mains | str | PathLike[str] | None = None,
        learned: Learned | str | PathLike[str] | None = None,
    ) -> None:
        self.settings = settings
        gain_rows(gains, settings)  # Refuses gains that the controller cannot represent.
        default = 0.0 if default_value is None else number("default_value", default_value)
        schedule, eddies = as_schedule(gains), as_eddy_currents(eddy_currents)
        if learned is not None and not isinstance(learned, Learned):
            setup = setup_of(settings, schedule, eddies)
            learned = part_for(load_learned(learned), learned, setup)
        self._learned = learned
        if learned is not None:
            schedule = learned.slowed(schedule)
        self._calls = Calls(settings, schedule, default, zero_is_off, eddies, as_mains(mains))
        self._timer = StepTimer(self._calls)
        self._scripted: Scripted | None = None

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
        self._calls.add(instruction(Drive.CURRENT, t, duration, waveform, name, origin))

    def step(self, t: float, final: float, *, origin: str = "") -> float:
        """Go to `final` amperes, and return the seconds that the field is planned to need.

        The time allows for the calls so far. The compiler warns if a later one makes it untrue.
        """
        step, lines = (
            instruction(Drive.CURRENT, t, 0, final, "step", origin),
            self._calls.series_switches,
        )
        return timed_step(
            self, step, sorted(self._calls.waits), lambda t: [it.since(t) for it in lines]
        )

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
        self._calls.add(instruction(Drive.GATE, t, duration, waveform, name, origin))

    def off(self, t: float, *, origin: str = "") -> None:
        self._calls.add(instruction(Drive.OFF, t, 0, 0.0, "off instruction", origin))

    def set_gains(self, t: float, gains: Gains | GainSchedule) -> None:
        """Fixed gains keep the feed-forward of the schedule that they replace."""
        ticks = to_ticks("the time of set_gains", t)
        try:
            if isinstance(gains, Gains):
                gain_codes(gains, self.settings)
            elif gains not in self._calls.gains.schedules:
                gain_rows(gains, self.settings)
        except InputError as error:
            raise InputError(f"set_gains at {time_text(ticks)}: {error}") from None
        self._calls.gains.add(ticks, gains)

    def wait(self, t: float) -> None:
        """Hold the value from just before `t` until the next trigger."""
        ticks = to_ticks("the time of a wait", t)
        if ticks in self._calls.waits:
            raise InputError(f"there are two waits at {time_text(ticks)}: remove one")
        self._calls.waits.add(ticks)

    def acquire(self, start_time: float, end_time: float, *, decimation: int = 1) -> None:
        """Record this window, at least finely enough to give the mean of each `decimation` samples.

        With no window, the time that the coil is on is recorded, and its decay after that.
        """
        self._calls.windows.append(window("acquisition", start_time, end_time, decimation))

    def series_switch(self, changes: Iterable[tuple[float, bool]], *, name: str = "switch") -> None:
        """A line that closes the circuit while it is high. The coil is off while any is open.

        `changes` has (time, level) pairs in order. The first gives the level before the shot.
        """
        self._calls.series_switches.append(switch_of(name, changes))

    def bridge(self, changes: Iterable[tuple[float, bool]], *, name: str = "bridge") -> None:
        """A line that must not change while current flows. `changes` is as in `series_switch`."""
        self._calls.bridges.append(switch_of(name, changes))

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
        return scripted_of(self).at(times)


def calls_of(timeline: Timeline) -> Calls:
    """For the labscript device, which needs more of a timeline than its users do."""
    return timeline._calls


def timed_step(
    timeline: Timeline,
    step: Instruction,
    waits: Sequence[int],
    switches_since: Callable[[int], Sequence[Switch]],
) -> float:
    """`Timeline.step`, for a caller that knows of waits and switches before the timeline does.

    The waits are ticks in order. The switches need only have their changes since the given ticks.
    """
    calls, timer = timeline._calls, timeline._timer
    calls.add(step)
    switches = switches_since(step.start - timer.memory(step.start))
    # How a line ends the shot is not yet known, so it is taken to start as it is.
    opened = open_intervals(switches, -EVER, calls.settings, held=False) if switches else _NEVER
    return timer.promise(step, Surroundings([0, *waits], opened, calls.default))


def scripted_of(timeline: Timeline) -> Scripted:
    if timeline._scripted is None:
        raise InputError("the timeline has no samples yet: compile it first")
    return timeline._scripted


def compile_together(
    timelines: Mapping[int, Timeline],
    stop_time: float,
    *,
    start_time: float = 0.0,
    board: str = "ulx3s",
    warn: Callable[[int, str], None] = lambda _, message: warnings.warn(message, stacklevel=2),
    tell: Callable[[int, str], None] | None = None,
    names: Mapping[int, str] | None = None,
    reference_clock: float | None = None,
    trigger_edge_type: str = "rising",
    baud_rate: float = 3e6,
) -> dict[int, Program]:
    """The programs of one board's coils by channel. They share its memory and its link.

    With `names`, an error starts with the name of its coil. `tell` takes what is only news, which
    otherwise goes to `warn`.
    """
    start, stop = to_ticks("start_time", start_time), to_ticks("the stop time", stop_time)
    shot = BoardShot(start, stop, board_named(board), baud_rate, reference_clock, trigger_edge_type)
    given = {n: Given(each._calls, each._timer, each._learned) for n, each in timelines.items()}
    compiled = compile_board(given, shot, warn, tell or warn, names)
    for n, timeline in timelines.items():
        timeline._scripted = compiled[n].scripted
    return {n: each.program for n, each in compiled.items()}
