"""The lab's own digital lines in a coil's circuit: `series_switch` and `bridge`."""

from bisect import bisect_right
from typing import Any

import numpy as np
from labscript import DigitalQuantity

from ..errors import InputError

#: Times and levels. The first is the level before the shot.
Changes = list[tuple[float, bool]]


class SwitchLine:
    """Reads a digital output's instructions, and adds none."""

    def __init__(self, output: Any) -> None:
        self.name: str = output.name
        self._output = output
        # Compiling gives the output a new dictionary, in its own clock's time. This one stays.
        self._instructions = output.instructions

    @property
    def used(self) -> bool:
        return bool(self._instructions)

    def changes(self, repeated: bool = False, since: float = 0.0) -> Changes:
        """True is high, or low for an output that is `inverted`.

        A line keeps its last level between shots. If the shot is `repeated`, a line that ends
        as it starts does not change at t = 0. Otherwise it comes from its `default_value`.
        Changes before `since` may be left out, which keeps a long script quick.
        """
        output = self._output
        levels = {0.0: bool(output.default_value)}
        times = sorted(self._instructions)
        for t in times[max(bisect_right(times, since) - 1, 0) if since else 0 :]:
            instruction = self._instructions[t]
            # A secondary clock starts a little late, with the level that it already had.
            start = 0.0 if t <= _first_time(output) else float(t)
            if not isinstance(instruction, dict):
                levels[start] = bool(instruction)
                continue
            length, period = instruction["end time"] - t, 1 / instruction["clock rate"]
            ticks = np.arange(0, length - 1e-10, period)
            pulses = instruction["function"](np.append((ticks + [*ticks[1:], length]) / 2, length))
            edges = np.round(start + np.append(ticks, length), 10)
            levels.update(zip(edges.tolist(), map(bool, pulses), strict=True))
        timed = [(t, level != output.inverted) for t, level in sorted(levels.items())]
        idle = bool(output.default_value) != output.inverted
        changes = [(0.0, timed[0][1] if repeated and timed[-1][1] == timed[0][1] else idle)]
        for t, level in timed:
            if level != changes[-1][1]:
                changes.append((t, level))
        return changes


def _first_time(output: Any) -> float:
    clock = output.pseudoclock_device
    if clock is None or clock.is_master_pseudoclock:
        return 0.0
    return round(clock.trigger_delay, 10) if not clock.initial_trigger_time else 0.0


def lines(keyword: str, given: Any) -> list[SwitchLine]:
    """From one digital output, or several."""
    outputs = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for output in outputs:
        if not isinstance(output, DigitalQuantity):
            raise InputError(
                f"{keyword}={given!r}: give the DigitalOut itself, or a list of them, and make "
                "them before the coil"
            )
    return [SwitchLine(output) for output in outputs]
