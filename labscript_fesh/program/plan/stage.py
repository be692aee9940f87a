"""What was written becomes what the coil will be asked to do."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from gateware_amaranth.interface.records import Drive

from ...coil.eddy import EddyCurrents
from ...coil.gains import GainSchedule
from ...coil.settings import CoilSettings
from ..track import Track
from ..written.levels import Level
from ..written.script import Script
from . import planner
from .eddy_filter import cancel_eddy_currents, field_settling_time
from .seams import overlapped


def correct(pieces: Iterator[Track], script: Script, mains_peak: float) -> Iterator[Track]:
    """Asks for the current whose field, behind the eddy currents, is the one that was written."""
    if script.eddy_currents is None:
        return pieces
    silent = replace(script, warn=lambda _: None)
    rehearse = partial(planner.plan, silent) if script.settings.planning else None
    return cancel_eddy_currents(pieces, script, mains_peak, rehearse)


def plan(pieces: Iterator[Track], script: Script) -> Iterator[Track]:
    """Replaces what the coil cannot follow by the fastest path that it can."""
    if not script.settings.planning:
        return pieces
    return overlapped(pieces, partial(planner.plan, script), script.start_current)


def settling_time(
    before: Level,
    after: Level,
    schedule: GainSchedule,
    settings: CoilSettings,
    eddy_currents: EddyCurrents | None,
) -> float:
    """Seconds from a step until the field has settled."""
    initial, final = (value if drive == Drive.CURRENT else 0.0 for drive, value in (before, after))

    def of_current(goal: float) -> float:
        time = planner.settling_time(schedule, settings, initial, goal) if settings.planning else 0
        return max(time, settings.sample_period)

    if eddy_currents is None:
        return of_current(final)
    return field_settling_time(eddy_currents, schedule, settings, initial, final, of_current)
