"""One coil's calls, once they are complete: in order, checked, and set on the loop's samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from gateware_amaranth.interface.records import GAIN_ROWS, Drive

from ...coil.eddy import EddyCurrents
from ...coil.gains import GainSchedule
from ...coil.settings import CoilSettings
from ...coil.thinning import thinned
from ...errors import InputError
from .calls import Calls, Window
from .gain_changes import GainChange
from .grid import Grid
from .instructions import Instruction, check_inside, in_order, time_text
from .levels import OFF, Limits
from .switches import OpenCircuit, Switch, closed_between_shots, open_circuit, open_intervals

#: At 31.25 kS/s, a shot of 2.4 hours.
MAX_SHOT_SAMPLES = 1 << 28

Warn = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Script:
    """What every stage is given beside its `Track`. No stage changes it."""

    settings: CoilSettings
    limits: Limits
    grid: Grid
    #: In order and free of overlaps. The first is at the first trigger, or before it.
    instructions: Sequence[Instruction]
    open_circuit: OpenCircuit
    #: Amperes at the first trigger.
    start_current: float
    #: The default schedule is first.
    schedules: Sequence[GainSchedule]
    warn: Warn
    #: The same before any was thinned. Moves take their pace from these, as `step` has done.
    whole_schedules: Sequence[GainSchedule] = ()
    gain_changes: Sequence[GainChange] = ()
    windows: Sequence[Window] = ()
    required: Sequence[Window] = ()
    bridges: Sequence[Switch] = ()
    eddy_currents: EddyCurrents | None = None
    test_signal: bool = False

    @cached_property
    def sources(self) -> list[Instruction]:
        """What `Track.source` points to. `str` of one names it and its line."""
        return [*self.instructions, *self.open_circuit.closings]

    def warn_of(self, source: int, text: str) -> bool:
        """Warns of an instruction, whose name begins the sentence. False if that one is quiet."""
        instruction = self.sources[source]
        if not instruction.quiet:
            self.warn(f"{instruction} {text}")
        return not instruction.quiet


def silent(message: str) -> None:
    """In place of `warn`, for work whose warnings are given elsewhere."""


def script_of(calls: Calls, start: int, stop: int, warn: Warn) -> Script:
    """`start` and `stop` are the ticks of the first trigger and of the shot's end."""
    settings, triggers = calls.settings, [start, *sorted(calls.waits)]
    _check_times(calls, start, stop)
    lower, upper = settings.limits
    if lower <= -upper / 2:
        warn(
            f"limits={lower, upper} reach far below zero, but the current cannot reverse: a "
            "negative set-point means off. To reverse the field, switch a bridge (bridge=)"
        )
    name = "start" if calls.default == OFF else "default_value"
    instructions = [Instruction(start, start, *calls.default, name)]
    instructions += in_order(calls.instructions, warn)
    check_inside(instructions, triggers, stop)
    grid = Grid(triggers, stop, settings)
    _check_length(grid, settings)
    held = _start_current(calls, instructions, grid, warn)
    opened = open_intervals(calls.series_switches, start, settings, held > 0)
    names = " and ".join(line.name for line in calls.series_switches)
    return Script(
        settings=settings,
        limits=calls.limits,
        grid=grid,
        instructions=instructions,
        open_circuit=open_circuit(opened, names, grid, settings, len(instructions)),
        start_current=held,
        schedules=_fitted(calls.gains.schedules, warn),
        warn=warn,
        whole_schedules=calls.gains.schedules,
        gain_changes=calls.gains.on_grid(grid),
        windows=list(calls.windows),
        required=list(calls.required),
        bridges=list(calls.bridges),
        eddy_currents=calls.eddy_currents,
        test_signal=calls.test_signal,
    )


def _fitted(schedules: list[GainSchedule], warn: Warn) -> list[GainSchedule]:
    thin = thinned(schedules, GAIN_ROWS)
    if (rows := sum(map(len, schedules))) > GAIN_ROWS:
        warn(
            f"the shot's gain schedules have {rows} rows, and were thinned to the controller's "
            f"{GAIN_ROWS}. That changes a gain by at most {thin.gain_change:.2%}, and a gate "
            f"voltage by at most {1e3 * thin.gate_change:.2g} mV"
        )
    return thin.schedules


def _check_times(calls: Calls, start: int, stop: int) -> None:
    if stop <= start:
        raise InputError(
            f"the shot stops at {time_text(stop)}, no later than its first trigger at "
            f"{time_text(start)}: stop it later"
        )
    events = [("wait", wait, start < wait < stop) for wait in calls.waits]
    events += [("set_gains", t, start <= t <= stop) for t, _ in calls.gains.timed]
    for name, windows in (("acquisition", calls.windows), ("requirement", calls.required)):
        events += [(name, t, start <= t < end <= stop) for t, end, _ in windows]
    for name, ticks, inside in events:
        if not inside:
            raise InputError(
                f"the {name} at {time_text(ticks)} is not within the shot, which runs from "
                f"{time_text(start)} to {time_text(stop)}: move it, or lengthen the shot"
            )


def _check_length(grid: Grid, settings: CoilSettings) -> None:
    if grid.total > MAX_SHOT_SAMPLES:
        period = settings.sample_period
        raise InputError(
            f"the shot lasts {grid.total * period:.0f} s, and the most at {settings.sample_rate:g}"
            f" samples a second is {int(MAX_SHOT_SAMPLES * period)} s: stop it sooner"
        )


def _start_current(calls: Calls, instructions: list[Instruction], grid: Grid, warn: Warn) -> float:
    """The current that the script counts on at its first trigger."""
    if not closed_between_shots(calls.series_switches, instructions[0].start):
        return 0.0
    if calls.default != OFF or not calls.settings.hold_after_shot or len(instructions) < 2:
        return calls.default[1]
    first, (drive, held) = instructions[1], calls.levels.at(grid.stop)
    if drive != Drive.CURRENT or not held or first.drive != Drive.CURRENT:
        return 0.0
    # A shot that begins and ends on is one of a series, with the current held between them.
    value = calls.limits.resolved(first, OFF).value(first.start)
    _, value = calls.limits.level(first, value, first.start)
    if grid.sample(first.start) == 0:
        return value
    if value and not first.quiet:
        warn(
            f"the coil is off until {first}, so the {held:.6g} A that this shot leaves on will "
            f"drop out before the next: give default_value={held:.6g} to keep it"
        )
    return 0.0
