"""What was written becomes what the coil will be asked to do."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ..track import Track
from ..written.script import Script, silent
from . import planner
from .eddy_filter import cancel_eddy_currents
from .seams import overlapped


def correct(pieces: Iterator[Track], script: Script, mains_peak: float) -> Iterator[Track]:
    """Asks for the current whose field, behind the eddy currents, is the one that was written."""
    if script.eddy_currents is None:
        return pieces
    quiet = replace(script, warn=silent)
    rehearse = partial(planner.plan, quiet) if script.settings.planning else None
    return cancel_eddy_currents(pieces, script, mains_peak, rehearse)


def plan(pieces: Iterator[Track], script: Script) -> Iterator[Track]:
    """Replaces what the coil cannot follow by the fastest path that it can."""
    if not script.settings.planning:
        return pieces
    return overlapped(pieces, partial(planner.plan, script), script.start_current)
