"""A shot's mains correction, which must allow for the gains that hold each of its currents."""

from collections.abc import Iterator

from gateware_amaranth.interface.records import Drive

from ..written.calls import Calls
from ..written.instructions import TICKS_PER_SECOND
from ..written.script import Script
from .mains_table import Hold, Table, mains_table


def mains_correction(calls: Calls, script: Script) -> Table | None:
    if calls.mains is None:
        return None
    holds = list(_holds(calls, script)) if script.gain_changes else []
    return mains_table(
        calls.mains, script.schedules[0], script.settings, script.eddy_currents, script.warn, holds
    )


def _holds(calls: Calls, script: Script) -> Iterator[Hold]:
    ends = [*(each.start for each in script.instructions[1:]), script.grid.stop]
    for each, end in zip(script.instructions, ends, strict=True):
        drive, amps = calls.levels.at(each.end)
        if drive != Drive.CURRENT or not amps:
            continue
        laws = [(each.end, calls.gains.law_at(each.end)), *calls.gains.between(each.end, end)]
        for (since, law), until in zip(laws, [*(at for at, _ in laws[1:]), end], strict=True):
            yield Hold(since / TICKS_PER_SECOND, (until - since) / TICKS_PER_SECOND, amps, law)
