"""When current flows, and how much, where the set-point does not say."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import model_of
from ..track import Track
from ..written.script import Script

#: Seconds that a current is taken to need to die away, if the schedule has no model of the coil.
UNKNOWN_DECAY = 0.01
#: A coil may be this many times slower than its model, and its gate may take these seconds to shut.
_SLOWER, _SHUTTING = 1.5, 1e-4


def expected_current(track: Track, script: Script) -> NDArray[np.float64]:
    """Amperes. In open loop they come from the schedule's `gate` column, or are 0 without one."""
    current = np.where(track.drive == Drive.CURRENT, track.value, 0.0)
    open_loop = track.drive == Drive.GATE
    for index in np.unique(track.schedule[open_loop]):
        schedule = script.schedules[index]
        if schedule.gate is not None:
            rows = open_loop & (track.schedule == index)
            rising = np.maximum.accumulate(schedule.gate)
            current[rows] = np.interp(track.value[rows], rising, schedule.current, left=0)
    return current


def fall_times(track: Track, script: Script) -> NDArray[np.float64]:
    """Seconds that each row's current needs to die away, by the model. NaN where there is none."""
    times = np.full(len(track), np.nan)
    for index, schedule in enumerate(script.schedules):
        if (model := model_of(schedule)) is not None:
            rows = track.schedule == index
            most = min(model.ceiling, script.settings.over_current)
            amps = np.where(track.drive == Drive.GATE, most, track.value)
            times[rows] = model.fall_time(amps[rows])
    return times


def decay_times(track: Track, script: Script) -> NDArray[np.float64]:
    """Seconds until each row's current would surely have gone, if the coil were then turned off."""
    times = _SLOWER * fall_times(track, script) + _SHUTTING + 2 * script.settings.sample_period
    return np.nan_to_num(times, nan=UNKNOWN_DECAY)
