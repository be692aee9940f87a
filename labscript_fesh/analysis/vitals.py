"""The few numbers of one shot that show a coil's health."""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..shot_file import read_coils, servo_names
from .inputs import GAP, Array, Window
from .shot import Shot, load_shot, opened, trace_labels
from .summary import settled_part, shot_holds

#: In seconds: a shorter hold says more about the step before it than about the coil.
_SHORTEST_HOLD = 2e-3
#: Seconds into a hold between which its gate is read. The MOSFETs warm up all through a hold, so a
#: later reading would change with the hold's length.
_GATE_TIMES = (0.01, 0.05)
#: A zero needs this many samples, and its halves may differ by this many standard errors.
_ZERO_SAMPLES, _AT_REST = 16, 4.0


class HoldVitals(NamedTuple):
    """In amperes and volts. The sensors' difference is NaN with one ADC."""

    amps: float
    gate: float
    #: What is left of the gate's range, where the settled hold takes most of it.
    headroom: float
    #: Validation less feedback.
    difference: float
    noise: float


@dataclass(frozen=True)
class Vitals:
    """Of one coil in one shot."""

    name: str
    run_time: datetime | None
    simulated: bool
    missed: str
    failure: str
    #: In the order in which they came.
    holds: list[HoldVitals]
    #: What the feedback and the validation sensor read with the coil off, or NaN.
    zeros: tuple[float, float]


def read_vitals(path: Path) -> dict[str, Vitals]:
    """By the coil's name, from all of its traces."""
    traces: dict[str, list[Shot]] = defaultdict(list)
    for label in trace_labels(path):
        shot = load_shot(path, label)
        traces[shot.coil].append(shot)
    with opened(path) as file:
        coils = [coil for servo in servo_names(file) for coil in read_coils(file, servo).values()]
    highest = {coil.name: coil.settings.gate_limits[1] for coil in coils}
    return {coil: _vitals(shots, highest.get(coil, math.nan)) for coil, shots in traces.items()}


def _vitals(traces: list[Shot], highest_gate: float) -> Vitals:
    status = traces[0]
    # A missed shot's holds count, since a coil that runs out of headroom misses first.
    whole = status.complete and not (status.error or status.fault or status.overrun)
    usable = [trace for trace in traces if whole and len(trace.t) > 1]
    zeros = [found for trace in usable for found in _zeros(trace)]
    return Vitals(
        name=status.name,
        run_time=status.run_time,
        simulated=status.simulated,
        missed=status.missed,
        failure="" if whole else status.error or status.fault or "the record is incomplete",
        holds=[_measured(trace, hold, highest_gate) for hold, trace in _holds(usable)],
        zeros=max(zeros, default=(0, (math.nan, math.nan)), key=lambda found: found[0])[1],
    )


def _holds(traces: list[Shot]) -> list[tuple[Window, Shot]]:
    """Each hold once, from the trace that has most of it."""
    found = [(hold, trace) for trace in traces for hold in shot_holds(trace)]
    kept: list[tuple[Window, Shot]] = []
    for (start, end), trace in sorted(found, key=lambda each: each[0][0] - each[0][1]):
        is_new = all(end <= other[0] or other[1] <= start for other, _ in kept)
        if is_new and end - start >= _SHORTEST_HOLD:
            kept.append(((start, end), trace))
    return sorted(kept, key=lambda each: each[0])


def _measured(trace: Shot, hold: Window, highest_gate: float) -> HoldVitals:
    def between(start: float, end: float) -> slice:
        first = int(trace.t.searchsorted(start))
        return slice(first, max(int(trace.t.searchsorted(end, "right")), first + 1))

    start, end = settled_part(hold)
    settled = between(start, end)
    early = between(min(start, hold[0] + _GATE_TIMES[0]), min(end, hold[0] + _GATE_TIMES[1]))
    difference = math.nan
    if trace.validation is not None:
        difference = float(np.mean(trace.validation[settled] - trace.current[settled]))
    return HoldVitals(
        amps=float(trace.setpoint[settled].mean()),
        gate=float(trace.gate[early].mean()),
        headroom=highest_gate - float(trace.gate[settled].max()),
        difference=difference,
        noise=float(np.std(trace.witness[settled] - trace.setpoint[settled])),
    )


def _zeros(trace: Shot) -> list[tuple[int, tuple[float, float]]]:
    """From the end of each stretch with the coil off and at rest: its samples, and both zeros."""
    steps, off = np.diff(trace.t), trace.setpoint == 0
    edges = np.flatnonzero(np.diff(off) | (steps > GAP * np.median(steps))) + 1
    found = []
    for stretch in np.split(np.arange(len(off)), edges):
        # The last samples are left out too: the next pulse may already have begun in them.
        rows = stretch[len(stretch) * 2 // 3 : -2]
        if len(rows) >= _ZERO_SAMPLES and off[rows[0]] and _at_rest(trace.current[rows]):
            second = math.nan if trace.validation is None else trace.validation[rows].mean()
            found.append((len(rows), (float(trace.current[rows].mean()), float(second))))
    return found


def _at_rest(amps: Array) -> bool:
    """A current that still decays would pass for an offset."""
    first, second = np.array_split(amps, 2)
    noise = np.diff(amps).std() / math.sqrt(2)
    return bool(abs(first.mean() - second.mean()) <= _AT_REST * 2 * noise / math.sqrt(len(amps)))
