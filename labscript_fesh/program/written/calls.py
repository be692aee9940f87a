"""All that a script has said of one coil so far, in the order that it said it."""

from typing import NamedTuple

from gateware_amaranth.interface.records import Drive

from ...coil.eddy import EddyCurrents
from ...coil.gains import GainSchedule
from ...coil.mains import Mains
from ...coil.settings import CoilSettings
from ...errors import InputError
from .gain_changes import GainChanges
from .instructions import Instruction, number, time_text, to_ticks
from .levels import OFF, Levels, Limits
from .switches import Switch


class Window(NamedTuple):
    """A stretch to record, in ticks, and the samples to each of its points."""

    start: int
    end: int
    decimation: int


class Calls:
    """A `Timeline` fills it, and the compiler reads it. Times are in ticks unless they say."""

    def __init__(
        self,
        settings: CoilSettings,
        gains: GainSchedule,
        default_value: float,
        zero_is_off: bool,
        eddy_currents: EddyCurrents | None,
        mains: Mains | None,
    ) -> None:
        self.settings, self.limits = settings, Limits(settings, zero_is_off)
        self.eddy_currents, self.mains = eddy_currents, mains
        self.default = OFF
        if default_value > 0:
            default = Instruction(0, 0, Drive.CURRENT, default_value, "default_value")
            self.default = self.limits.level(default, default_value, 0)
        self.instructions: list[Instruction] = []
        self.levels = Levels(self.limits, self.default)
        self.gains = GainChanges(gains)
        self.waits: set[int] = set()
        #: From `acquire`, which ends the default record, and from `require`, which adds to it.
        self.windows: list[Window] = []
        self.required: list[Window] = []
        self.series_switches: list[Switch] = []
        self.bridges: list[Switch] = []
        #: While this is set, new instructions are quiet: they get no warnings.
        self.quiet = False
        #: A test signal is made for the samples, and is meant to be too fast to follow.
        self.test_signal = False

    def add(self, instruction: Instruction) -> None:
        if isinstance(instruction.waveform, float):
            self.limits.level(instruction, instruction.waveform, instruction.start)
        instruction.quiet = self.quiet
        self.instructions.append(instruction)
        self.levels.add(instruction)

    def require(self, start_time: float, end_time: float, decimation: int = 1) -> None:
        """Record this window, in seconds, whatever else is recorded."""
        self.required.append(window("requirement", start_time, end_time, decimation))

    def present(self, drive: Drive, t: float, name: str) -> float:
        """The value that an instruction at `t` seconds would start from, by the calls so far."""
        ticks = to_ticks("t", t)
        asking = Instruction(ticks, ticks, drive, 0.0, name)
        return self.limits.starting_value(asking, self.levels.at(ticks))


def window(name: str, start_time: float, end_time: float, decimation: int) -> Window:
    """From a call's arguments, which it checks."""
    start, end = to_ticks("start_time", start_time), to_ticks("end_time", end_time)
    if end <= start:
        raise InputError(
            f"the {name} at {time_text(start)} ends at {time_text(end)}: give an end_time after "
            "its start_time"
        )
    samples = number("decimation", decimation)
    if not (1 <= samples < 2**32 and samples.is_integer()):
        raise InputError(f"decimation={decimation!r}: give a whole number of samples")
    return Window(start, end, int(samples))
