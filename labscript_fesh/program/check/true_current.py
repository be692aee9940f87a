"""When current flows, and how much, where the set-point does not say."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import model_of
from ..plan.planner import fall_time
from ..track import Context, Track

#: Seconds that a current is taken to need to die away, if the schedule has no model of the coil.
UNKNOWN_DECAY = 0.01
#: A coil may be this many times slower than its model, and its gate may take these seconds to shut.
_SLOWER, _SHUTTING = 1.5, 1e-4


def expected_current(track: Track, context: Context) -> NDArray[np.float64]:
    """Amperes. In open loop they come from the schedule's `gate` column, or are 0 without one."""
    current = np.where(track.drive == Drive.CURRENT, track.value, 0.0)
    open_loop = track.drive == Drive.GATE
    for index in np.unique(track.schedule[open_loop]):
        schedule = context.schedules[index]
        if schedule.gate is not None:
            rows = open_loop & (track.schedule == index)
            rising = np.maximum.accumulate(schedule.gate)
            current[rows] = np.interp(track.value[rows], rising, schedule.current, left=0)
    return current


def fall_times(track: Track, context: Context) -> NDArray[np.float64]:
    """Seconds that each row's current needs to die away, by the model. NaN where there is none."""
    times = np.full(len(track), np.nan)
    for index, schedule in enumerate(context.schedules):
        if (model := model_of(schedule)) is not None:
            rows = track.schedule == index
            most = min(model.ceiling, context.settings.over_current)
            amps = np.where(track.drive == Drive.GATE, most, track.value)
            times[rows] = fall_time(schedule, amps[rows])
    return times


def decay_times(track: Track, context: Context) -> NDArray[np.float64]:
    """Seconds until each row's current would surely have gone, if the coil were then turned off."""
    times = _SLOWER * fall_times(track, context) + _SHUTTING + 2 * context.settings.sample_period
    return np.nan_to_num(times, nan=UNKNOWN_DECAY)


def union(starts: ArrayLike, stops: ArrayLike) -> NDArray[np.int64]:
    """Intervals that are sorted by their starts, as disjoint ones: a row for each."""
    starts, stops = np.asarray(starts, np.int64), np.maximum.accumulate(np.asarray(stops, np.int64))
    apart = starts[1:] > stops[:-1]
    if not len(starts):
        return np.empty((0, 2), np.int64)
    return np.column_stack([starts[np.append(True, apart)], stops[np.append(apart, True)]])


def inside(intervals: NDArray[np.int64], points: ArrayLike) -> NDArray[np.bool_]:
    """Whether each point is in one of the disjoint intervals, which leave out their stops."""
    return np.searchsorted(intervals.ravel(), points, side="right") % 2 == 1
