"""Feeds forward the voltage that a board's other coils induce in this one.

With L dI/dt + M dI2/dt across the coil, holding I takes the gate voltage that would otherwise
make it rise at (M / L) dI2/dt.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import model_of
from ...coil.loop import loop_delay
from ...coil.power_stage import Array, PowerStage
from ...coil.settings import CoilSettings
from ..plan.survey import Rows
from ..track import Track
from ..written.grid import union
from ..written.instructions import time_text
from ..written.script import Script
from .aim import by_schedule, with_rows_at
from .lessons import Coupling

#: Seconds: the lags with which heat, eddy currents and a shared supply follow the other coil.
_LAGS = (0.25e-3, 1e-3)
#: The rate itself, each lag, and the rate's change, which stands for a small delay.
TERMS = len(_LAGS) + 2
#: Seconds after a change for which it is fed forward, and samples before it that the gate leads.
_AFTER, BEFORE = 5 * max(_LAGS), 8
#: ADC steps. A smaller disturbance is left to the feedback, which needs no words to be uploaded.
_TOLERATED_CODES = 100
#: Samples in which the feedback answers a disturbance.
_FEEDBACK_SAMPLES = 4
#: The fraction of the fastest fall that a timed off begins with. Up to there, the rate is about
#: proportional to the trim.
_FIRST_FALL = 0.85


class Stir(NamedTuple):
    """A stretch in which a coil moves."""

    first: int
    #: The A/s that each sample's gate voltage asks for.
    rates: Array


class Neighbour(NamedTuple):
    coupling: Coupling
    path: Track
    script: Script
    #: It plays `with_timed_offs`.
    timed_offs: bool


def with_timed_offs(track: Track, script: Script) -> Track:
    """The first sample of each off becomes a trim that all but shuts the gate.

    An off begins at whichever loop step comes first, which no other coil can know of. A trim is
    interpolated to the steps, so the current starts to fall at the sample's own time.
    """
    rows = np.flatnonzero(
        (track.drive[1:] == Drive.OFF) & (track.drive[:-1] == Drive.CURRENT) & (track.count[1:] > 1)
    )
    # Not where a series switch opens, nor after a wait.
    rows = rows[(track.source[rows + 1] != track.source[rows]) & (track.count[rows] > 0)]
    rows = rows[[script.sources[it].drive == Drive.OFF for it in track.source[rows + 1]]]
    track, rows = with_rows_at(track, track.first[rows[track.value[rows] > 0] + 1])
    track = track[np.arange(len(track))]
    for _, pace, own in by_schedule(track, script, rows):
        amps = track.value[own - 1]
        falling = pace.stage.gate(amps, -_FIRST_FALL * pace.stage.fastest_fall(amps))
        track.drive[own], track.value[own] = Drive.CURRENT, amps
        track.trim[own] = falling - pace.stage.gate(amps)
        # A trim is interpolated only from a hold or another trim.
        track.trim[own - 1] = np.nan_to_num(track.trim[own - 1])
    return track


def stirs(
    path: Track, stage: PowerStage, settings: CoilSettings, timed_offs: bool = False
) -> Iterator[Stir]:
    stops = np.cumsum(path.count)
    amps = np.where(path.drive == Drive.CURRENT, path.value, 0.0)
    changes = np.flatnonzero(np.diff(amps)) + 1
    falling = stage.fall_time(amps[changes - 1]) * (amps[changes] == 0)
    after = np.ceil((falling + _AFTER) * settings.sample_rate).astype(np.int64)
    # A wait is taken to be long, so nothing reaches across one.
    edges = np.concatenate([[0], stops[path.count == 0], stops[-1:]])
    at = stops[changes - 1]
    section = np.minimum(np.searchsorted(edges, at, side="right"), len(edges) - 1)
    starts = np.maximum(at - BEFORE, edges[section - 1])
    for first, stop in union(starts, np.minimum(at + after, edges[section])).tolist():
        cuts = [first, *edges[(edges > first) & (edges < stop)].tolist(), stop]
        for begin, end in pairwise(cuts):
            rows = np.searchsorted(stops, np.arange(begin, end), side="right")
            if len(rows):
                rows = np.append(max(rows[0] - (stops[rows[0] - 1] == begin), 0), rows)
                yield Stir(begin, _rates(amps[rows], path.drive[rows], stage, settings, timed_offs))


def _rates(
    amps: Array, drive: NDArray[np.uint8], stage: PowerStage, s: CoilSettings, timed_offs: bool
) -> Array:
    """The arrays begin a sample early. A coil in open loop counts as still."""
    rates, delay = np.zeros(len(amps)), loop_delay(s.latency, s.sample_period) * s.sample_rate
    cuts = np.flatnonzero(np.diff(amps > 0)) + 1
    for first, stop in pairwise([0, *cuts.tolist(), len(amps)]):
        times = np.arange(stop - first + 1)
        if amps[first] > 0:
            # Twice the second difference over 12 is what the ADC's mean and the interpolation blur.
            run = np.pad(amps[first:stop], 1, "edge")
            flow = np.interp(times + delay - 0.5, times[:-1], run[1:-1] - np.diff(run, 2) / 6)
        elif first and drive[first] != Drive.GATE:
            currents = np.linspace(0, amps[first - 1], 64)
            left = stage.fall_time(currents)
            # An off that is not timed comes half a sample early, on average.
            early = 0.5 * (drive[first] == Drive.OFF and not timed_offs)
            flow = np.interp(left[-1] - (times + early) * s.sample_period, left, currents)
            rates[first - 1] += (flow[0] - currents[-1]) * s.sample_rate
        else:
            continue
        rates[first:stop] = np.diff(flow) * s.sample_rate
    return rates[1:]


def responses(rates: Array, period: float) -> Array:
    """A row for each of a `Coupling`'s terms."""
    # Not at the top: it takes longer to import than most shots take to compile.
    from scipy.signal import lfilter

    kept = np.exp(-period / np.array(_LAGS))
    lagged = [lfilter([1 - it], [1, -it], rates) for it in kept]
    padded = np.pad(rates, 1)
    return np.array([rates, *lagged, (padded[2:] - padded[:-2]) / 2])


def fed_forward(track: Track, script: Script, others: list[Neighbour]) -> Track:
    """The track, with trims that answer the paths of the `others`."""
    settings = script.settings
    parts = [
        (first + np.arange(len(rates)), it.terms @ responses(rates, settings.sample_period))
        for it, path, other, timed_offs in others
        if (stage := model_of(other.schedules[0])) is not None
        for first, rates in stirs(path, stage, other.settings, timed_offs)
    ]
    stops = np.cumsum(track.count)
    parts = [_worth_it(track, stops, script, *part) for part in parts]
    if not any(len(samples) for samples, _ in parts):
        return track
    samples, which = np.unique(np.concatenate([it for it, _ in parts]), return_inverse=True)
    track, rows = with_rows_at(track, samples)
    track = track.changed(trim=track.trim.copy())
    induced = np.zeros(len(track))
    induced[rows] = np.bincount(which, np.concatenate([it for _, it in parts]))
    rates = np.diff(track.value, prepend=track.value[0]) * settings.sample_rate

    for index, pace, own in by_schedule(track, script, rows):
        schedule, amps = script.schedules[index], track.value[own]
        ahead = rates[np.minimum(own + round(pace.delay), len(track) - 1)]
        ahead = np.where(np.isnan(track.trim[own]), rates[own], ahead)
        with_it, without = (
            np.clip(pace.stage.gate(amps, rate), *settings.gate_limits)
            for rate in (ahead + induced[own], ahead)
        )
        # A trim takes the place of the controller's own feed-forward for the slope.
        slope = 0 if schedule.slope is None else np.interp(amps, schedule.current, schedule.slope)
        present = np.where(np.isnan(track.trim[own]), slope * rates[own], track.trim[own])
        track.trim[own] = present + with_it - without
        _warn_of_excess(track, script, pace.stage, own, induced[own])
    return track


def _worth_it(
    track: Track, stops: NDArray[np.int64], script: Script, samples: NDArray[np.int64], rates: Array
) -> tuple[NDArray[np.int64], Array]:
    """The samples in which this coil is steered, up to the last that feedback would not mend."""
    rows = np.searchsorted(stops, samples, side="right")
    steered = (track.drive[rows] == Drive.CURRENT) & (track.value[rows] > 0)
    if not steered.any() or (stage := model_of(script.schedules[0])) is None:
        return samples[:0], rates[:0]
    # The amperes by which the current would be off with no feedback at all.
    amps = rates * steered * stage.holding(track.value[rows].max())[1]
    tolerated = _TOLERATED_CODES * script.settings.amps_per_code
    if _FEEDBACK_SAMPLES * np.abs(np.diff(amps, prepend=0)).max() < tolerated:
        return samples[:0], rates[:0]
    steered &= np.logical_or.accumulate(np.abs(amps[::-1]) > tolerated)[::-1]
    return samples[steered], rates[steered]


def _warn_of_excess(
    track: Track, script: Script, stage: PowerStage, rows: Rows, induced: Array
) -> None:
    amps, settings = track.value[rows], script.settings
    rise, fall = stage.fastest_rise(amps, settings.gate_limits[1]), stage.fastest_fall(amps)
    excess = np.maximum(np.maximum(induced - rise, -induced - fall), 0) * settings.sample_period
    samples = track.first[rows]
    for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(samples) > 1) + 1):
        if (lost := excess[part].sum()) > _TOLERATED_CODES * settings.amps_per_code:
            at = part[np.argmax(excess[part] > 0)]
            script.warn(
                f"at {time_text(int(script.grid.ticks(int(samples[at]))))} another coil induces "
                f"more voltage than this one can answer at {amps[at]:.4g} A, so its current will "
                f"be off by up to about {lost:.2g} A: move the other coil more slowly, or raise "
                "this one's supply voltage"
            )
