"""What runviewer draws: the samples that the controller will play, from the one decoder."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import labscript_utils.h5_lock  # noqa: F401

# isort: split
import h5py
import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import ROWS, Drive, Kind

from . import shot_file
from .coil.gains import TERMS, GainSchedule
from .program import Program
from .program.wire.gain_table import code_scales, schedule_from_rows
from .program.wire.playback import Playback

__all__ = ["ClockInputParser", "DummyCardParser", "FeshbachServoParser"]

Trace = tuple[NDArray[np.float64], NDArray[Any]]
#: runviewer puts SI prefixes on a unit: k/s can be read, and k1/s cannot.
_UNITS = {"": "A", ".gate": "V", ".field": "G", ".learned": "A", ".ki": "/s", ".kd": "s"}


class _Parser:
    def __init__(self, path: str, device: Any) -> None:
        self.path, self.name, self.device = path, device.name, device


class FeshbachServoParser(_Parser):
    """Adds `<coil>`, `<coil>.gate`, `<coil>.kp`, `.ki` and `.kd`, and `.field` if calibrated.

    The set-point is the planned one. It is zero when off and has a gap in open loop. The gate has
    a gap in closed loop. With `learned=`, `<coil>.learned` is what that adds to the set-point.
    """

    def get_traces(
        self, add_trace: Callable[..., None], clock: Trace | None = None
    ) -> dict[str, Trace]:
        with h5py.File(self.path, "r") as file:
            coils = shot_file.read_coils(file, self.name)
            programs = shot_file.read_programs(file, self.name)
        for channel, coil in coils.items():
            for suffix, (t, values) in _traces(coil, programs[channel], clock).items():
                trace = (*_changes(t, values), *([_UNITS[suffix]] if suffix in _UNITS else []))
                # runviewer stores a trace, then fails if its name is not in the connection table.
                with suppress(AttributeError):
                    add_trace(coil.name + suffix, trace, self.name, f"ch{channel}")
        return {}


class ClockInputParser(_Parser):
    """Passes a clock line on to the servo that is wired to it."""

    def get_traces(self, add_trace: Callable[..., None], clock: Trace) -> dict[str, Trace]:
        return dict.fromkeys(self.device.child_list, clock)


class DummyCardParser(_Parser):
    """For labscript's DummyIntermediateDevice. It has none, which hides all that it triggers."""

    def get_traces(self, add_trace: Callable[..., None], clock: Trace) -> dict[str, Trace]:
        with h5py.File(self.path, "r") as file:
            outputs = file[f"devices/{self.name}/OUTPUTS"][()]
        ticks = _edges(clock)
        triggers = {}
        for name, child in self.device.child_list.items():
            trace = ticks[: len(outputs)], outputs[name][: len(ticks)]
            add_trace(name, trace, self.name, child.parent_port)
            if child.device_class == "Trigger":
                triggers[name] = trace
        return triggers


def _edges(clock: Trace, rising: bool = True) -> NDArray[np.float64]:
    # A card's parser may give a last level that has no clock tick.
    count = min(len(clock[0]), len(clock[1]))
    times, levels = np.asarray(clock[0][:count]), np.asarray(clock[1][:count], bool)
    return times[np.diff((levels == rising).astype(int), prepend=0) > 0]


def _traces(
    coil: shot_file.CoilDescription, program: Program, clock: Trace | None
) -> dict[str, Trace]:
    # The master clock's own parser decides how long a wait is drawn.
    edges = [] if clock is None else _edges(clock, program.trigger_edge_type == "rising").tolist()
    triggers = edges if len(edges) == len(program.section_starts) else program.section_starts
    traces = _joined(list(_pieces(program, triggers, corrected=False)))
    if program.path is not None:
        both = _joined(list(_pieces(program, triggers, corrected=True)))[""], traces[""]
        t = np.union1d(both[0][0], both[1][0])
        played, path = (amps[np.searchsorted(times, t, "right") - 1] for times, amps in both)
        traces[".learned"] = t, played - path
    if coil.calibration is not None:
        t, amps = traces[""]
        if coil.eddy_currents is not None:
            t, amps = _with_eddy_currents(coil.eddy_currents, t, amps)
        traces[".field"] = t, coil.calibration.gauss(amps)
    return traces


def _joined(pieces: list[tuple[Any, dict[str, Any]]]) -> dict[str, Trace]:
    t = np.concatenate([times for times, _ in pieces])
    return {key: (t, np.concatenate([part[key] for _, part in pieces])) for key in pieces[0][1]}


def _with_eddy_currents(eddy_currents: Any, t: Any, amps: Any) -> Trace:
    """The current that would give the same field without them. They go on decaying in a hold."""
    steps = np.geomspace(1e-4, 100, 120)
    holds = np.flatnonzero(np.diff(t) > steps[0])
    added = t[holds, None] + steps
    times = np.sort(np.concatenate([t, added[added < t[holds + 1, None]]]))
    amps = amps[np.searchsorted(t, times, "right") - 1]
    return times, np.where(np.isnan(amps), np.nan, eddy_currents.seen(times, np.nan_to_num(amps)))


def _changes(t: NDArray[np.float64], values: NDArray[np.float64]) -> Trace:
    """Only the points where a value changes, and the last: runviewer draws steps."""
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    keep = np.concatenate([[True], ~same[:-1], [True]])
    return t[keep], values[keep]


def _pieces(
    program: Program, triggers: Any, corrected: bool
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Times and traces, for each stretch of the program that has one set of gains."""
    settings = program.settings
    schedule = schedule_from_rows(program.gain_table[: program.default_rows], settings)
    held = np.array([program.start_current / settings.amps_per_code])
    yield _piece(program, schedule, np.zeros(1), np.where(held, Drive.CURRENT, Drive.OFF), held)
    sections, period = Playback(program, corrected).sections, settings.sample_period
    for section, trigger, following in zip(sections, triggers, [*triggers[1:], 0], strict=True):
        first = 0
        corners = np.union1d(section.corners(), [n for n, _ in section.gain_changes]).astype(int)
        for stop, change in [*section.gain_changes, (section.length, None)]:
            rows = corners[slice(*np.searchsorted(corners, [first, stop]))]
            yield _piece(program, schedule, trigger + (rows + 1) * period, *section.at(rows))
            first = stop
            if change is not None and change.kind == Kind.GAINS:
                scales = code_scales(settings)
                gains = (
                    code / scales[name] for name, code in zip(TERMS, change.payload, strict=True)
                )
                schedule = GainSchedule([0], *gains)
            elif change is not None:
                start, count = ROWS.unpack(int(change.payload[0])).values()
                schedule = schedule_from_rows(program.gain_table[start : start + count], settings)
        if section.wait_drive is not None:
            at = np.array([min(trigger + (first + 1) * period, following)])
            yield _piece(program, schedule, at, *section.at(np.array([section.length])))


def _piece(
    program: Program, schedule: GainSchedule, t: Any, drive: Any, value: Any
) -> tuple[Any, dict[str, Any]]:
    settings = program.settings
    amps = np.where(drive == Drive.CURRENT, value * settings.amps_per_code, 0.0)
    traces = {
        "": np.where(drive == Drive.GATE, np.nan, amps),
        ".gate": np.where(drive == Drive.CURRENT, np.nan, settings.gate_volts(value)),
    }
    for name in TERMS:
        traces[f".{name}"] = np.interp(amps, schedule.current, getattr(schedule, name))
    return t, traces
