"""Turns a script's calls of `require` into what the record will be judged against.

It sets the program that the board will play against the script as it was written, so a plan that
lags its script shows as an error, whatever made it lag.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive, Kind

from ..coil.eddy import BLOCK_ROWS, EddyCurrents, relax
from ..coil.gains import as_schedule
from ..coil.settings import CoilSettings
from ..errors import InputError
from ..program import Program
from ..program.requirement import Requirement
from ..program.wire.playback import Playback, Section
from ..program.written.scripted import Scripted
from ..shot_file import CoilDescription
from .units import Conversion

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

#: Samples that are compared at once. It bounds the memory that a long ramp takes.
_PIECE_SAMPLES = 1 << 18
#: A requirement's table is exact to this fraction of its tolerance, which keeps it short.
_RESOLUTION = 1e-3
#: ADC steps by which a program may differ from its script through rounding alone.
_ROUNDING_STEPS = 2
#: Time constants after which an eddy current has gone: 2e-9 of it is left.
_EDDY_LIFE = 20
#: Seconds. Half of labscript's time step, so that a sample on a window's edge is on the right side.
_EDGE = 0.5e-10
#: A lower limit within this fraction of the upper one only lets a negative value mean off.
_MERELY_OFF = 0.05


class RequireCall(NamedTuple):
    start_time: float
    end_time: float
    within: float
    unit: str
    decimation: int
    to_amps: Conversion
    from_amps: Conversion
    origin: str

    def __str__(self) -> str:
        return f"the requirement at t = {self.start_time:g} s ({self.origin})"

    def tolerance(self, amps: Array) -> Array:
        """`within` in amperes, about these currents. A unit class may be flat on one side."""
        value = self.from_amps(amps)
        sides = [
            self.to_amps(value + step) - self.to_amps(value) for step in (self.within, -self.within)
        ]
        return np.asarray(np.fmax(*np.abs(sides)), float)


class _Compared(NamedTuple):
    """Runs of equal samples, which are numbered through the whole shot."""

    first: Indices
    #: Amperes, and NaN in open loop.
    asked: Array
    plan_error: Array


def asks_for_negative(settings: CoilSettings) -> bool:
    """Whether a negative set-point is a wish for that current, and not just a way to say off."""
    return settings.limits[0] < -_MERELY_OFF * settings.limits[1]


def compile_requirements(
    calls: Sequence[RequireCall], scripted: Scripted, program: Program, coil: CoilDescription
) -> tuple[Requirement, ...]:
    if not calls:
        return ()
    calls = sorted(calls, key=lambda call: (call.start_time, call.end_time))
    comparison = _Comparison(scripted, program, coil)
    spans = np.array([comparison.span(call) for call in calls])
    tables: list[list[Array]] = [[] for _ in calls]
    for runs in comparison.pieces(spans):
        touched = (spans[:, 0] <= runs.first[-1]) & (spans[:, 1] >= runs.first[0])
        for index in np.flatnonzero(touched):
            rows = slice(*np.searchsorted(runs.first, spans[index] + [0, 1]))
            times = comparison.times(runs.first[rows])
            inside = runs.asked[rows], runs.plan_error[rows]
            tables[index].append(_table(calls[index], times, *inside, coil.settings))
    return tuple(
        _requirement(call, np.concatenate(table), comparison.waits_in(call))
        for call, table in zip(calls, tables, strict=True)
    )


def _requirement(call: RequireCall, table: Array, waits: dict[int, float]) -> Requirement:
    times, plan_error, tolerance = table.T
    given = call.start_time, call.end_time, call.within, call.unit, call.decimation
    return Requirement(*given, times, plan_error, tolerance, waits)


def _table(
    call: RequireCall, times: Array, asked: Array, plan_error: Array, settings: CoilSettings
) -> Array:
    """The columns of a `Requirement`, with only the rows at which something changes."""
    if np.isnan(asked).any():
        raise _open_loop(call, times[np.isnan(asked).argmax()])
    with np.errstate(all="ignore"):
        tolerance = call.tolerance(asked)
    if not (usable := np.isfinite(tolerance) & (tolerance > 0)).all():
        raise InputError(
            f"{call} has within={call.within:g} {call.unit}, which its unit class makes no "
            f"current of at {asked[usable.argmin()]:.6g} A: give it with units='A'"
        )
    step = max(_RESOLUTION * tolerance.min(), _ROUNDING_STEPS * settings.amps_per_code)
    plan_error = np.trunc(plan_error / step) * step
    grade = np.rint(np.log(tolerance / tolerance[0]) / _RESOLUTION)
    changes = np.append(True, (np.diff(plan_error) != 0) | (np.diff(grade) != 0))
    changes[-1] = True
    return np.column_stack([times, plan_error, tolerance])[changes]


def _open_loop(call: RequireCall, t: float) -> InputError:
    return InputError(
        f"{call} covers t = {t:.6g} s, when the gate is driven in open loop and the script asks "
        "for no current: move the window"
    )


class _Comparison:
    """A program beside its script."""

    def __init__(self, scripted: Scripted, program: Program, coil: CoilDescription) -> None:
        self._scripted, self._coil, self._settings = scripted, coil, coil.settings
        self._sections = sections = Playback(program).sections
        self._starts = np.array(program.section_starts)
        self._firsts = np.cumsum([0, *(section.length for section in sections)])
        #: What has flowed for long as each section starts. A wait counts as long.
        self._before = [program.start_current]
        self._before += [float(self._played(it, np.array([it.length]))[0]) for it in sections[:-1]]
        self._asked_in_waits: list[float] = []
        self._eddies = coil.eddy_currents and _Eddies(coil.eddy_currents, coil.settings)

    def span(self, call: RequireCall) -> tuple[int, int]:
        """The window's first sample and its last."""
        first, stop = (self._samples_before(t - _EDGE) for t in (call.start_time, call.end_time))
        if stop - first < 3:
            raise InputError(
                f"{call} has fewer than three samples to judge: make it at least "
                f"{4e6 * self._settings.sample_period:.0f} us long"
            )
        return first, stop - 1

    def times(self, samples: Indices) -> Array:
        section = np.searchsorted(self._firsts, samples, "right") - 1
        position = samples - self._firsts[section] + 1
        return self._starts[section] + position * self._settings.sample_period

    def waits_in(self, call: RequireCall) -> dict[int, float]:
        """The plan's error in each wait inside the window. Call it after `pieces`."""
        errors, times = {}, self._starts[1:]
        for number in np.flatnonzero((call.start_time < times) & (times < call.end_time)).tolist():
            errors[number] = self._before[number + 1] - self._asked_in_waits[number]
            if np.isnan(errors[number]):
                raise _open_loop(call, times[number])
        return errors

    def pieces(self, spans: Indices) -> Iterator[_Compared]:
        """In order, as far as the spans need. Each end of a span starts a run."""
        edges, done = np.unique(spans), 0
        for track in self._scripted.pieces(asks_for_negative(self._settings)):
            asked = np.where(track.drive == Drive.GATE, np.nan, track.value)
            self._asked_in_waits += asked[track.count == 0].tolist()
            starts, asked = done + track.first[track.count > 0], asked[track.count > 0]
            stop = done + int(track.count.sum())
            cuts = np.union1d(
                np.arange(done, stop, _PIECE_SAMPLES), _between(self._firsts, done, stop)
            )
            for first, end in pairwise([*cuts.tolist(), stop]):
                wanted = ((spans[:, 0] < end) & (spans[:, 1] >= first)).any()
                # Eddy currents remember what came before a window.
                if wanted or (self._eddies and first <= edges[-1]):
                    own = np.append(_between(starts, first, end), _between(edges, first, end))
                    samples, field = self._planned(first, end, own)
                    written = asked[np.searchsorted(starts, samples, "right") - 1]
                    yield _Compared(samples, written, field - written)
            done = stop

    def _samples_before(self, t: float) -> int:
        number = max(int(np.searchsorted(self._starts, t)) - 1, 0)
        elapsed = (t - self._starts[number]) // self._settings.sample_period
        return int(self._firsts[number] + np.clip(elapsed, 0, self._sections[number].length))

    def _planned(self, first: int, end: int, also: Indices) -> tuple[Indices, Array]:
        """The samples of one section at which the plan may change, and its field as a current."""
        number = int(np.searchsorted(self._firsts, first, "right")) - 1
        section, origin = self._sections[number], self._firsts[number]
        tail = self._eddies.life if self._eddies else 1
        parts = [np.array([first]), also]
        low, high = np.searchsorted(section.edges, [first - origin, end - origin - 1], "right") - 1
        for segment, edge in zip(
            section.segments[low : high + 1], origin + section.edges[low : high + 1], strict=True
        ):
            moving = segment.samples if segment.kind != Kind.HOLD else min(tail, segment.samples)
            parts.append(np.arange(max(edge, first), min(edge + moving, end)))
        samples = np.sort(np.concatenate(parts), kind="stable")
        samples = samples[np.diff(samples, prepend=-1) > 0]
        amps = self._played(section, samples - origin)
        if not self._eddies:
            return samples, amps
        if first == origin:
            self._eddies.settle(self._before[number])
        field = self._eddies.field(amps, np.diff(samples, append=end))
        # At no current there is nothing to cancel them with, and none was promised.
        return samples, np.where(amps > 0, field, 0.0)

    def _played(self, section: Section, samples: Indices) -> Array:
        """Amperes. In open loop they are the schedule's guess, which the compiler uses too."""
        settings, schedule = self._settings, as_schedule(self._coil.gains)
        drive, codes = section.at(samples)
        amps = np.where(drive == Drive.CURRENT, codes * settings.amps_per_code, 0.0)
        if schedule.gate is not None and (open_loop := drive == Drive.GATE).any():
            volts, rising = (
                settings.gate_volts(codes[open_loop]),
                np.maximum.accumulate(schedule.gate),
            )
            amps[open_loop] = np.interp(volts, rising, schedule.current, left=0)
        return amps


class _Eddies:
    """Follows the eddy currents of a planned current, from one piece to the next."""

    def __init__(self, terms: EddyCurrents, settings: CoilSettings) -> None:
        rates = settings.sample_period / terms.time_constant
        self._kept = np.exp(-rates)[:, None]
        # A sample stands for its whole period, so it sees the mean of each term over that.
        self._fractions = terms.fraction * -np.expm1(-rates) / rates
        self._lagged = np.zeros(len(rates))
        #: Samples for which the field goes on changing in a hold.
        self.life = int(_EDDY_LIFE / rates.min()) + 2

    def settle(self, amps: float) -> None:
        self._lagged = np.full(len(self._lagged), amps)

    def field(self, amps: Array, counts: Indices) -> Array:
        """The steady current that would give the same field, at the start of each run."""
        field = amps * (1 - self._fractions.sum())
        for start in range(0, len(amps), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            lagged = relax(self._lagged, self._kept ** counts[rows], amps[rows])
            field[rows] += self._fractions @ lagged[:, :-1]
            self._lagged = lagged[:, -1]
        return field


def _between(samples: Indices, first: int, stop: int) -> Indices:
    """Of samples that are in order."""
    return samples[slice(*np.searchsorted(samples, [first, stop]))]
