"""Finds the ramps that the coil can follow, but only with the model's gate voltage.

The controller has a feed-forward of its own: the schedule's `slope` column, times the set-point's
last change. It costs nothing to upload, but it is linear and it comes late. A ramp is *fast* if it
is too steep for the first, or bends too sharply for the second.
"""

import numpy as np

from ...coil.power_stage import Array
from . import constants as c
from .survey import Flags, Rows, Survey, before


def fast_ramps(survey: Survey) -> Flags:
    """Their rows. A ramp is helped from its start, as a change of feed-forward leaves a mark."""
    track, ramping = survey.track, survey.ramping
    delay = max((pace.delay for pace in survey.paces if pace), default=0.0)
    if not delay or not ramping.any():
        return np.zeros(len(track), bool)
    # The first row of each instruction, and its number of rows.
    starts = np.flatnonzero(np.diff(track.source, prepend=-1))
    lengths = np.diff(starts, append=len(track))

    slope = np.where(survey.steered, survey.slope, 0.0)
    bend = _bends(slope, track.count == 1, starts)
    error = c.LAG_ERROR * delay * _recent_sum(np.abs(bend), np.repeat(starts, lengths))
    tolerated = c.TOLERATED_ERROR * np.add.reduceat(np.abs(slope), starts)
    tolerated[_oscillating(survey, bend, starts)] = 0.0
    sharp = np.maximum.reduceat(error, starts) > np.maximum(tolerated, survey.negligible)
    steep = np.maximum.reduceat(survey.effort * ramping, starts) > c.STEEP_EFFORT

    # The long tail of an exponential needs no help.
    rows = np.arange(len(track))
    busy = (error > c.CALM_ERROR * survey.negligible) | (survey.effort > c.CALM_EFFORT)
    last = np.where(sharp | steep, np.maximum.reduceat(rows * busy, starts), -1)
    # A wave's crest may fall between two equal samples.
    crest = before(ramping, False) & np.append(ramping[1:], False) & (track.count == 1)
    return (rows <= np.repeat(last, lengths)) & (ramping | crest) & (track.count > 0)


def _bends(slope: Array, single: Flags, starts: Rows) -> Array:
    """The change of slope after each row's first sample. A row of many samples is then flat."""
    bend = np.where(single, np.append(slope[1:], 0.0), 0.0) - slope
    # The corner at which a ramp begins is its own, and not that of the hold before it.
    corner = (slope - before(slope * single, 0.0))[starts]
    bend[starts] = np.where(np.abs(corner) > np.abs(bend[starts]), corner, bend[starts])
    return bend


def _recent_sum(values: Array, earliest: Rows) -> Array:
    """Over the last `LAG_SAMPLES` rows, but from no row before `earliest`."""
    sums = np.append(0.0, np.cumsum(values))
    stops = np.arange(1, len(sums))
    return sums[1:] - sums[np.maximum(stops - c.LAG_SAMPLES, earliest)]


def _oscillating(survey: Survey, bend: Array, starts: Rows) -> Flags:
    """For each instruction, whether it bends to and fro faster than `FAST_OSCILLATION`."""
    # A straight ramp's bends are only the rounding of floats.
    sign = np.sign(bend) * (np.abs(bend) > c.ROUNDING_CODES * survey.settings.amps_per_code)
    reversals = np.add.reduceat(sign * before(sign, 0) < 0, starts, dtype=int)
    seconds = np.add.reduceat(survey.ramping, starts, dtype=int) * survey.settings.sample_period
    return (reversals >= c.OSCILLATION_BENDS) & (reversals > 2 * c.FAST_OSCILLATION * seconds)
