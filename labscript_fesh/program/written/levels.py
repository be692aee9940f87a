"""What an instruction's values mean: whether the limits allow them, and whether they are off."""

import math
from bisect import bisect_right
from dataclasses import replace
from typing import NoReturn

from gateware_amaranth.interface.records import Drive

from ...coil.settings import CoilSettings
from ...errors import InputError
from .instructions import FromPresent, Instruction, number, time_text

#: A drive, and its amperes or volts.
Level = tuple[Drive, float]
OFF: Level = (Drive.OFF, 0.0)


class Limits:
    """The limits apply to the rounded codes, so each lies half a code further out."""

    def __init__(self, settings: CoilSettings, zero_is_off: bool = False) -> None:
        self._settings = settings
        step, (gate_min, gate_max) = settings.amps_per_code, settings.gate_limit_codes
        lowest, highest = settings.gate_volts([gate_min - 0.5, gate_max + 0.5]).tolist()
        #: By `Drive`.
        self.lowest = (0.0, (round(settings.limits[0] / step) - 0.5) * step, lowest)
        self.highest = (0.0, (settings.setpoint_max_code + 0.5) * step, highest)
        #: A set-point below this is exactly 0 A, whatever the rounding of floats made of it.
        self.zero_below = 0.5 * step
        #: The current cannot reverse, so a set-point below this means off.
        self.off_below = self.zero_below if zero_is_off else -self.zero_below

    def level(self, instruction: Instruction, value: float, ticks: int) -> Level:
        drive = instruction.drive
        if not self.lowest[drive] <= value <= self.highest[drive]:
            self.refuse(instruction, value, ticks)
        if drive != Drive.CURRENT:
            return drive, value
        if value < self.off_below:
            return OFF
        return drive, 0.0 if value < self.zero_below else value

    def refuse(self, instruction: Instruction, value: float, ticks: int) -> NoReturn:
        if not math.isfinite(value):
            raise InputError(
                f"{instruction} gives {value} at {time_text(ticks)}: check its arguments, and "
                "that its function is finite from start to end"
            )
        keyword = "gate_limits" if instruction.drive == Drive.GATE else "limits"
        high = value > self.highest[instruction.drive]
        when = f" at {time_text(ticks)}" if callable(instruction.waveform) else ""
        cure = f"change the instruction, or {keyword}="
        if not high and value < 0 and instruction.drive == Drive.CURRENT:
            cure = (
                "the current cannot reverse. Call off(t) to turn the coil off, or give limits= a "
                "negative lower end, and any negative set-point within it will mean off"
            )
        limit, unit = getattr(self._settings, keyword)[int(high)], instruction.unit
        raise InputError(
            f"{instruction} reaches {value:.8g} {unit}{when}, {'above' if high else 'below'} its "
            f"limit of {limit:g} {unit}: {cure}"
        )

    def starting_value(self, instruction: Instruction, before: Level) -> float:
        """The value that an instruction finds, after one that left this level."""
        drive, present = before
        if drive == Drive.OFF:
            return self._settings.gate_limits[0] if instruction.drive == Drive.GATE else 0.0
        if drive != instruction.drive:
            loop, what = ("open", "current") if drive == Drive.GATE else ("closed", "gate voltage")
            raise InputError(
                f"{instruction} starts from the present {what}, which is not known while the loop "
                f"is {loop}: give its initial value"
            )
        return present

    def resolved(self, instruction: Instruction, before: Level) -> Instruction:
        """The instruction with its waveform known."""
        if not isinstance(instruction.waveform, FromPresent):
            return instruction
        waveform = instruction.waveform.make(self.starting_value(instruction, before))
        if not callable(waveform):
            waveform = number("the value", waveform, instruction)
        return replace(instruction, waveform=waveform)

    def final(self, instruction: Instruction, before: Level) -> Level:
        """The level that an instruction leaves."""
        instruction = self.resolved(instruction, before)
        return self.level(instruction, instruction.value(instruction.end), instruction.end)


class Levels:
    """The level at any time, by the instructions so far. Each is evaluated about once."""

    def __init__(self, limits: Limits, default: Level) -> None:
        self._limits, self._default = limits, default
        self._times: list[tuple[int, int]] = []
        #: In order of time, and then of the calls.
        self.instructions: list[Instruction] = []
        self._finals: list[Level | None] = []

    def add(self, instruction: Instruction) -> None:
        times = (instruction.start, instruction.end)
        index = bisect_right(self._times, times)
        self._times.insert(index, times)
        self.instructions.insert(index, instruction)
        self._finals.insert(index, None)
        for later in range(index + 1, len(self._finals)):
            if self._finals[later] is None or not self._follows(later):
                break
            self._finals[later] = None

    def index(self, instruction: Instruction) -> int:
        index = bisect_right(self._times, (instruction.start, instruction.end)) - 1
        while self.instructions[index] is not instruction:
            index -= 1
        return index

    def count_ended(self, ticks: int) -> int:
        """How many instructions there are up to the last one that has ended by then."""
        count = bisect_right(self._times, (ticks, ticks))
        while count and self._times[count - 1][1] > ticks:
            count -= 1
        return count

    def at(self, ticks: int) -> Level:
        """What the last instruction to have ended by then leaves."""
        return self.left_by(self.count_ended(ticks) - 1)

    def left_by(self, last: int) -> Level:
        """What the instruction of this index leaves. Before the first there is the default."""
        first = last
        while first > 0 and self._finals[first] is None and self._follows(first):
            first -= 1
        level = self._default
        for index in range(max(first, 0), last + 1):
            level = self._finals[index] or self._limits.final(self.instructions[index], level)
            self._finals[index] = level
        return level

    def _follows(self, index: int) -> bool:
        return isinstance(self.instructions[index].waveform, FromPresent)
