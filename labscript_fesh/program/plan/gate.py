"""The gate voltages that make the readings follow a set-point, from the inverse of the model."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import GainSchedule
from ...coil.mosfets import Array
from ...coil.settings import CoilSettings
from ..track import Track
from .path import Pace

#: A wait counts as this many samples, which is further than the gate ever looks ahead.
_WAIT = 64


def feed_forward(
    track: Track,
    rows: NDArray[np.intp],
    before: Array,
    planned: NDArray[np.bool_],
    schedule: GainSchedule,
    pace: Pace,
    settings: CoilSettings,
) -> tuple[Array, Array]:
    """The set-points and trims of `rows`, which have one sample each.

    The readings lag the gate, so each gate voltage is for the set-point a little later. `before`
    is the current at rest before a row, or else NaN. The set-point of a `planned` row becomes the
    reading that these voltages should give, so that a corner is no error to the feedback.
    """
    assert schedule.gate is not None
    count = np.where(track.count == 0, _WAIT, track.count)
    first = np.cumsum(count) - count
    # The gate must not see a switch-off coming.
    ends = (track.drive != Drive.CURRENT) | ((track.value == 0) & (track.count > 1))
    ends[rows] = False
    horizon = np.minimum.accumulate(np.where(ends, first, first[-1] + count[-1])[::-1])[::-1] - 1

    # With a row for each sample, a corner shows in two second differences, and a curve in all.
    change = np.diff(track.value, prepend=track.value[0], append=track.value[-1])
    bend = np.pad(np.where((track.count == 1) & ~ends, np.diff(change), 0), 2)
    low, high = np.minimum(bend[:-4], bend[4:]), np.maximum(bend[:-4], bend[4:])
    bend = np.clip(bend[2:-2], np.minimum(low, 0), np.maximum(high, 0))
    # Straight lines between samples, and the ADC's average, would each flatten a curve.
    share = (pace.delay - 0.5) % 1
    sharpened = track.value - (share * (1 - share) / 2 + 1 / 8) * bend
    corners = np.column_stack([first, first + count - 1]).ravel()

    def current(lead: float) -> Array:
        at = np.minimum(first[rows] + lead, horizon[rows])
        return np.interp(at, corners, np.repeat(sharpened, 2))

    start = np.where(np.isnan(before), current(pace.delay - 0.5), before)
    end = current(pace.delay + 0.5)
    mean, rate = np.maximum(start + end, 0) / 2, (end - start) * settings.sample_rate
    moving = np.clip(pace.model.gate(mean, rate), *settings.gate_limits)
    steady = np.clip(pace.model.gate(mean), *settings.gate_limits)

    value = track.value[rows]
    if planned.any():
        at, own = first[rows], rows[planned]
        edges = np.column_stack([at, at + 1 - 1e-6]).ravel(), np.column_stack([start, end]).ravel()
        reading = _reading(at[planned] - pace.delay, *edges)
        beside = track.value[np.clip(own + np.array([[-1], [0], [1]]), 0, len(track) - 1)]
        reading = np.clip(reading, beside.min(axis=0), beside.max(axis=0))
        # Near `max_slew`, moving a value could take it over.
        roomy = 3 * np.abs(np.diff(beside, axis=0)).max(axis=0) < pace.slew
        value[planned] = np.where(roomy, reading, value[planned])
    # The measured `gate` column knows the steady voltages better than the model does.
    ahead, now = (np.interp(i, schedule.current, schedule.gate) for i in (mean, value))
    return value, moving - steady + ahead - now


def _reading(begin: Array, times: Array, currents: Array) -> Array:
    """The mean over one sample from `begin`, of a current that bends only at whole samples."""
    corner = np.ceil(begin)
    first, middle, last = (np.interp(t, times, currents) for t in (begin, corner, begin + 1))
    return (middle + last + (corner - begin) * (first - last)) / 2
