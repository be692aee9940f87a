"""Every place where we change labscript's own objects. Look here first after an upgrade of it.

Both patches concern the wire to the controller's trigger input. One replaces a `Trigger`'s
`do_checks`, to move instructions that labscript made. The other edits the master's compiled clock.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from labscript import Trigger, compiler

from ..errors import InputError
from .caller import script_errors
from .trigger import SHORTEST_PULSE, is_clock_line


def tidy_before_compiling(line: Trigger, servo_name: str) -> None:
    """Have the pulses put in order once the script has ended, before the clock is worked out.

    labscript has no hook there but each output's `do_checks`.
    """
    do_checks = line.do_checks

    def tidy_and_check(trigger_times: Sequence[float]) -> None:
        lines = [each for each in compiler.inventory if isinstance(each, Trigger)]
        for each in lines:
            if is_clock_line(each) and each.parent_clock_line is line.parent_clock_line:
                # Each change of this imaginary output would be one more tick on the real wire.
                each.instructions = {start: 1 for start, _ in each.triggerings}
        master = line.pseudoclock_device
        # In float32, the stop would miss the tick that labscript makes for it.
        master.stop_time = float(master.stop_time)
        with script_errors(servo_name):
            for pseudoclock in master.child_devices:
                _lengthen_pulses(pseudoclock)
        do_checks(trigger_times)

    line.do_checks = tidy_and_check


def _lengthen_pulses(pseudoclock: Any) -> None:
    """End each pulse that starts a clock where it is not too near another change of an output.

    The servo sets the length of them all, so without it the script would not have collided.
    """
    outputs, clock = pseudoclock.get_all_outputs(), pseudoclock.parent_device
    starts = {t for each in compiler.all_pseudoclocks for t in each.trigger_times}
    pulses = [
        (line, start, end)
        for line in outputs
        for start, length in getattr(line, "triggerings", ())
        if start in starts
        and length == compiler.trigger_duration
        and (end := round(start + length, 10)) in line.instructions
    ]
    if not pulses:
        return
    ours = {(line, end) for line, _, end in pulses}
    others = [t for each in outputs for t in each.instructions if (each, t) not in ours]
    others += [end for each in outputs for _, end in each.ramp_limits]
    others += [*clock.trigger_times, clock.stop_time]
    # In steps of the clock. One more than the least spacing, which rounding may refuse.
    step = pseudoclock.clock_resolution
    changes = np.unique(np.rint(np.array(others, float) / step))
    rate = min(each.clock_limit for each in [pseudoclock, *pseudoclock.child_devices])
    gap = np.floor(1 / rate / step + 1e-6) + 1

    def is_free(at: float) -> bool:
        first, stop = np.searchsorted(changes, [at - gap + 1, at + gap])
        return bool((changes[first:stop] == at).all())

    for line, start, end in pulses:
        at = round(end / step)
        if is_free(at):
            continue
        limit = min([clock.stop_time, *(t for t in line.instructions if t > end)]) / step
        later = changes[np.searchsorted(changes, at - gap) :]
        places = (place for change in later for place in (change, change + gap))
        free = next((place for place in places if place > at and is_free(place)), np.inf)
        if free < limit - SHORTEST_PULSE / step:
            line.instructions[round(free * step, 10)] = line.instructions.pop(end)
        elif 0 < np.abs(changes - at).min() < (1 - 1e-6) / line.clock_limit / step:
            raise InputError(
                f"the pulse on {line.name} at t = {start:.9g} s lasts at least "
                f"{compiler.trigger_duration * 1e6:.3g} us, and has no room to end among the "
                "changes that follow it: move them later"
            )


def drop_last_tick(line: Trigger) -> None:
    """labscript ticks a clock line once more at the stop, which would count as an extra trigger."""
    if not is_clock_line(line):
        return
    clock_line = line.parent_clock_line
    pseudoclock = clock_line.parent_device
    last = pseudoclock.clock[-1]
    if last["start"] >= pseudoclock.times[clock_line][-1] and clock_line in last["enabled_clocks"]:
        last["enabled_clocks"] = [each for each in last["enabled_clocks"] if each is not clock_line]
        if not last["enabled_clocks"]:
            pseudoclock.clock.pop()
