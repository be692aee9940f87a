"""The plan of one step by itself, for `fesh tune` to try on the measured bench."""

import numpy as np

from gateware_amaranth.interface.records import Drive

from ...coil.gains import GainSchedule
from ...coil.settings import CoilSettings
from ..track import Track
from ..written.calls import Calls
from ..written.instructions import TICKS_PER_SECOND
from ..written.script import script_of, silent
from .pace import pace_of
from .planner import plan
from .step_time import samples_from_rest


def lone_step(
    schedule: GainSchedule, settings: CoilSettings, start: float, goal: float, after: int
) -> tuple[Track, int]:
    """From rest at `start` amperes, where 0 is off, to `after` samples past the landing.

    The track has a row for each sample, of which the first is before the step. The number is the
    row at which `step` would say that the current has arrived, were there no settling.
    """
    pace = pace_of(schedule, settings)
    assert pace is not None
    landed = 1 + samples_from_rest(pace, start, goal)
    written = Track.of(
        [1, landed + after], [Drive.CURRENT if start else Drive.OFF, Drive.CURRENT], [start, goal]
    )
    empty = Calls(settings, schedule, 0.0, False, None, None)
    track = plan(script_of(empty, 0, TICKS_PER_SECOND, silent), written, start)
    return track[np.repeat(np.arange(len(track)), track.count)], landed
