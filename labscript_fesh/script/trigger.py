"""The wire to the controller's trigger input: making it, and checking what it will carry.

The controller needs one edge at the start and one after each wait, and fails the shot on any
other.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from labscript import (
    ClockLine,
    Device,
    IntermediateDevice,
    Output,
    Trigger,
    WaitMonitor,
)

from ..errors import InputError

#: The gateware takes a pulse of under 80 ns for a glitch.
SHORTEST_PULSE = 100e-9
_EDGES = ("rising", "falling")
#: PrawnDO's name, and ours, for the connection of a trigger that is really a clock line.
_NO_WIRE = "internal"


class FeshbachClockInput(IntermediateDevice):
    """labscript lets only an intermediate device hang on a clock line. This one is just a wire."""

    description = "clock line to a Feshbach coil servo"
    allowed_children = [Trigger]


def trigger_line(name: str, device: Any, connection: Any, clock_line: Any, edge: Any) -> Trigger:
    """The `Trigger` that the servo `name` hangs on, from the keywords of `FeshbachServo`."""
    if not isinstance(edge, str) or edge not in _EDGES:
        raise InputError(f"trigger_edge_type={edge!r}: give 'rising' or 'falling'")
    if clock_line is not None:
        if device is not None or connection is not None:
            raise InputError("give trigger_device and trigger_connection, or clock_line: not both")
        _check_clock_line(clock_line, edge)
        device, connection = FeshbachClockInput(f"{name}_clock_input", clock_line), _NO_WIRE
    else:
        _check_device(device, connection, edge)
    if not isinstance(device, Trigger):
        device = Trigger(f"{name}_trigger", device, connection, edge)
    return device


def _check_clock_line(line: Any, edge: str) -> None:
    if not isinstance(line, ClockLine):
        raise InputError(
            f"clock_line={line!r} is not a clock line: give one such as prawnblaster.clocklines[1]"
        )
    _check_on_master(line)
    if line == getattr(line.pseudoclock_device, "_direct_output_clock_line", None):
        raise InputError(
            f"{line.name} has no output of its own: give trigger_device="
            f"{line.pseudoclock_device.name}.direct_outputs and a free flag as trigger_connection"
        )
    if edge != "rising":
        raise InputError("a clock line marks the time by rising: leave out trigger_edge_type")


def _check_device(device: Any, connection: Any, edge: str) -> None:
    if isinstance(device, ClockLine):
        raise InputError(
            f"{device.name} is a clock line: give it as clock_line=, in place of trigger_device "
            "and trigger_connection"
        )
    if isinstance(device, WaitMonitor):
        raise InputError(
            f"{device.name} is the wait monitor, whose line labscript keeps to itself: give a "
            "card and a free digital line of it"
        )
    if isinstance(device, Output) and not isinstance(device, Trigger):
        parent = _spelled(device.parent_device)
        raise InputError(
            f"trigger_device={device.name} is an output, which labscript would never pulse: remove "
            f"{device.name}, and give trigger_device={parent}, "
            f"trigger_connection={device.connection!r}"
        )
    if not isinstance(device, Device) or (connection is None and not isinstance(device, Trigger)):
        raise InputError(
            "give trigger_device and trigger_connection: the card, and its digital line that is "
            "wired to the controller's trigger input. For a spare clock line, give clock_line"
        )
    _check_on_master(device)
    for outputs in ("direct_outputs", "outputs", "clocklines"):
        if device is device.pseudoclock_device and hasattr(device, outputs):
            cure = f"trigger_device={device.name}.{outputs}"
            if outputs == "clocklines":
                cure = f"a spare one of {device.name}.clocklines as clock_line"
            raise InputError(f"{device.name} is a clock, and has no lines itself: give {cure}")
    if isinstance(device, Trigger) and device.trigger_edge_type != edge:
        raise InputError(
            f"{device.name} triggers on its {device.trigger_edge_type} edge: to share it, give "
            f"trigger_edge_type={device.trigger_edge_type!r}"
        )


def _check_on_master(device: Any) -> None:
    clock = device.pseudoclock_device
    if clock is None:
        raise InputError(f"{device.name} has no clock, so it cannot time a pulse: give another")
    if not clock.is_master_pseudoclock:
        line = clock.trigger_device
        if is_clock_line(line):
            cure = f"clock_line={_spelled(line.parent_clock_line)}, or a spare one of the master"
        else:
            cure = (
                f"trigger_device={clock.name}.trigger_device, trigger_edge_type="
                f"{line.trigger_edge_type!r}, or a free digital line on the master's clock"
            )
        raise InputError(
            f"{clock.name} is not the master clock, and labscript lets only the master trigger "
            f"a device that keeps its own time. Wire the controller to the line that starts "
            f"{clock.name}, and give {cure}"
        )


def _spelled(part: Any) -> str:
    """As a connection table names it. A clock makes its own parts, and gives them odd names."""
    clock = part.pseudoclock_device
    if part is getattr(clock, "direct_outputs", None):
        return f"{clock.name}.direct_outputs"
    if part in (lines := list(getattr(clock, "clocklines", ()))):
        return f"{clock.name}.clocklines[{lines.index(part)}]"
    return part.name


def is_clock_line(line: Trigger) -> bool:
    """Whether the wire is the clock line that `line` hangs on."""
    return line.connection == _NO_WIRE and not isinstance(line, WaitMonitor)


def check_pulses(line: Trigger, wanted: Sequence[float]) -> None:
    """Refuse a shot unless the compiled wire has edges at the `wanted` times, and no others."""
    clock_line = line.parent_clock_line
    pseudoclock = clock_line.parent_device
    ticks = np.asarray(getattr(pseudoclock, "times", {}).get(clock_line, ()))
    if is_clock_line(line):
        # Without the tick at the stop, which `labscript_patches.drop_last_tick` takes off the wire.
        wire, edges = clock_line.name, ticks[:-1]
        _check_tick_lengths(pseudoclock, clock_line)
        cure = (
            "a clock line ticks whenever one of its devices changes. Give the servo a clock line "
            "of its own, or a digital line of one of those devices"
        )
    else:
        _check_alone(line)
        active = np.asarray(line.raw_output) == (line.trigger_edge_type == "rising")
        # Between shots the line keeps its last level.
        wire, edges = line.name, ticks[active & ~np.roll(active, 1)]
        _check_lengths(line, ticks[active != np.roll(active, 1)])
        cure = (
            "the controller takes every pulse for the start or the end of a wait. Leave the line "
            "to labscript, and share it only with clocks that start at the same time"
        )
    found, due = (np.append(np.sort(np.array(t, float)), np.inf) for t in (edges, wanted))
    for edge, t in zip(found, due, strict=False):
        # labscript works in the script's own number type, which may be float32.
        if not np.isclose(edge, t, rtol=3e-7, atol=pseudoclock.clock_resolution):
            kind = "an extra" if edge < t else "no"
            raise InputError(f"{wire} would have {kind} pulse at t = {min(edge, t):.9g} s: {cure}")


def _check_lengths(line: Trigger, changes: Any) -> None:
    """The gap between two pulses can be taken for a glitch as well as a pulse can."""
    lengths = np.diff(changes)
    if (short := lengths < SHORTEST_PULSE * (1 - 1e-3)).any():
        t, length = changes[short.argmax()], lengths[short.argmax()]
        raise InputError(
            f"{line.name} changes at t = {t:.9g} s and again {length * 1e9:.0f} ns later, and the "
            f"controller needs each level for {SHORTEST_PULSE * 1e9:.0f} ns: leave the line to "
            "labscript, and put each wait a little later after the last trigger"
        )


def _check_alone(line: Trigger) -> None:
    def pin(output: Any) -> str:
        return "".join(str(output.connection).lower().split()).strip("/")

    for other in line.parent_device.child_devices:
        if other is not line and pin(other) == pin(line):
            raise InputError(
                f"{other.name} is also connected to {line.connection!r} of "
                f"{line.parent_device.name}: give the servo a line of its own"
            )


def _check_tick_lengths(pseudoclock: Any, line: ClockLine) -> None:
    width = getattr(pseudoclock.parent_device, "pulse_width", None)
    for each in pseudoclock.clock[:-1]:
        if each != "WAIT" and line in each["enabled_clocks"]:
            high = width if isinstance(width, float) else each["step"] / 2
            if high < SHORTEST_PULSE * (1 - 1e-6):
                raise InputError(
                    f"the tick of {line.name} at t = {each['start']:.9g} s lasts {high * 1e9:.0f} "
                    f"ns, and the controller needs {SHORTEST_PULSE * 1e9:.0f}: give the clock a "
                    "longer pulse_width, or use a digital line as the trigger"
                )
