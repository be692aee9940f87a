"""The second stage: what was written becomes what the coil will be asked to do."""

from collections.abc import Iterator
from dataclasses import replace

from gateware_amaranth.interface.records import Drive

from ...coil.eddy import EddyCurrents
from ...coil.gains import GainSchedule
from ...coil.settings import CoilSettings
from ..track import Context, Track
from ..written.levels import Level
from ..written.script import Script
from . import planner
from .eddy_filter import cancel_eddy_currents, field_settling_time
from .seams import overlapped


def plan(pieces: Iterator[Track], script: Script, context: Context) -> Iterator[Track]:
    planning, silent = context.settings.planning, replace(context, warn=lambda _: None)

    def rehearsed(track: Track, start: float) -> Track:
        return planner.plan(track, silent, start)

    def planned(track: Track, start: float) -> Track:
        return planner.plan(track, context, start)

    if script.eddy_currents is not None:
        pieces = cancel_eddy_currents(pieces, script, context, rehearsed if planning else None)
    return overlapped(pieces, planned, script.start_current) if planning else pieces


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
