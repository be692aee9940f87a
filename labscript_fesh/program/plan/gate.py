"""The gate voltages that make the readings follow a set-point, from the inverse of the model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import GainSchedule
from ...coil.power_stage import Array
from ...coil.settings import CoilSettings
from ..track import Track
from .pace import Pace
from .survey import Flags, Rows

#: A wait counts as this many samples, which is further than the gate ever looks ahead.
_WAIT_SAMPLES = 64


class Driven(NamedTuple):
    """Rows of one sample each that get their gate voltage from the model."""

    rows: Rows
    #: Whether the row is part of a move, and not of a fast ramp.
    planned: Flags
    #: The amperes at which the coil was at rest before the row, or NaN if it was moving.
    rest: Array


class _Pushes(NamedTuple):
    """Each gate voltage lasts a sample, and is to take the current from `start` to `end`."""

    sample: NDArray[np.int64]
    start: Array
    end: Array


def feed_forward(
    track: Track, driven: Driven, schedule: GainSchedule, pace: Pace, settings: CoilSettings
) -> tuple[Array, Array]:
    """The set-points of the driven rows, and their trims.

    The controller adds a trim to the schedule's `gate` at the set-point, and to its feedback.
    """
    assert schedule.gate is not None
    pushes = _pushes(track, driven, pace.delay)
    setpoint = track.value[driven.rows]
    if driven.planned.any():
        setpoint[driven.planned] = _expected_readings(track, driven, pushes, pace)

    mean = np.maximum(pushes.start + pushes.end, 0) / 2
    rate = (pushes.end - pushes.start) * settings.sample_rate
    moving = np.clip(pace.stage.gate(mean, rate), *settings.gate_limits)
    steady = np.clip(pace.stage.gate(mean), *settings.gate_limits)
    # The model gives only the extra volts for moving. The measured column knows the steady ones.
    needed = np.interp(mean, schedule.current, schedule.gate) + moving - steady
    return setpoint, needed - np.interp(setpoint, schedule.current, schedule.gate)


def _pushes(track: Track, driven: Driven, delay: float) -> _Pushes:
    """The readings lag the gate by `delay` samples, so it works on the set-point that far ahead."""
    count = np.where(track.count == 0, _WAIT_SAMPLES, track.count)
    first = np.cumsum(count) - count
    # The gate must not see a switch-off coming.
    cut = (track.drive != Drive.CURRENT) | ((track.value == 0) & (track.count > 1))
    cut[driven.rows] = False
    next_cut = np.minimum.accumulate(np.where(cut, first, count.sum())[::-1])[::-1]

    corners = np.column_stack([first, first + count - 1]).ravel()
    values = np.repeat(_sharpened(track, ~cut, delay), 2)
    sample, horizon = first[driven.rows], next_cut[driven.rows] - 1
    start = np.interp(np.minimum(sample + delay - 0.5, horizon), corners, values)
    end = np.interp(np.minimum(sample + delay + 0.5, horizon), corners, values)
    return _Pushes(sample, np.where(np.isnan(driven.rest), start, driven.rest), end)


def _sharpened(track: Track, steered: Flags, delay: float) -> Array:
    """The set-points, with each curve exaggerated by as much as it will be flattened."""
    single = (track.count == 1) & steered
    bend = np.pad(np.diff(track.value, 2) * (single[:-2] & single[1:-1] & single[2:]), 3)[
        : len(track) + 4
    ]
    # A corner must not be sharpened. It shows in two second differences at most, and a curve in
    # all, so none may be larger than those two samples away.
    low, high = np.minimum(bend[:-4], bend[4:]), np.maximum(bend[:-4], bend[4:])
    curve = np.clip(bend[2:-2], np.minimum(low, 0), np.maximum(high, 0))
    # A straight line between two samples misses x (1 - x) / 2 of the second difference at x. The
    # current's own straight lines and the ADC's mean over a sample miss 1/12 and 1/24 more.
    x = (delay - 0.5) % 1
    return track.value - (x * (1 - x) / 2 + 1 / 12 + 1 / 24) * curve


def _expected_readings(track: Track, driven: Driven, pushes: _Pushes, pace: Pace) -> Array:
    """What the ADC should read in a move. With that as the set-point, a corner is no error."""
    times = np.column_stack([pushes.sample, pushes.sample + 1 - 1e-6]).ravel()
    currents = np.column_stack([pushes.start, pushes.end]).ravel()
    # The mean over one sample, of a current that bends only at whole samples.
    begin = pushes.sample[driven.planned] - pace.delay
    corner = np.ceil(begin)
    early, middle, late = (np.interp(t, times, currents) for t in (begin, corner, begin + 1))
    reading = (middle + late + (corner - begin) * (early - late)) / 2

    # A reading stays between its neighbours on the path. Even so it could triple one sample's
    # change, so the path itself is kept wherever that would pass `max_slew`.
    rows = driven.rows[driven.planned]
    beside = track.value[np.clip(rows + np.array([[-1], [0], [1]]), 0, len(track) - 1)]
    within_slew = 3 * np.abs(np.diff(beside, axis=0)).max(axis=0) < pace.slew
    reading = np.clip(reading, beside.min(axis=0), beside.max(axis=0))
    return np.where(within_slew, reading, track.value[rows])
