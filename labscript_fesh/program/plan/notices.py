"""Tells the user where the plan is not what the script asked for."""

import numpy as np

from ..written.script import Script
from . import constants as c
from .moves import Move, Walk
from .survey import Survey


def warn_of_changes(script: Script, survey: Survey, found: Walk) -> None:
    source = survey.track.source
    _warn_of_unplanned(script, survey)
    _warn_of_slowed(script, survey, found.moves)
    for row, level in found.waits.items():
        script.warn_of(
            source[row],
            f"has only reached {level:.6g} A of {survey.goal[row]:.6g} A at the wait after it, so "
            "the coil waits there: leave more time before the wait",
        )
    for move in found.moves[-1:]:
        if not move.arrived and move.rows.stop == len(source):
            script.warn_of(
                source[-1],
                f"has only reached {move.path[-1]:.6g} A when the shot ends: stop the shot later",
            )


def _warn_of_unplanned(script: Script, survey: Survey) -> None:
    """Once, since the cure is the same for all."""
    for source in survey.track.source[survey.step & survey.steered & ~survey.modelled()]:
        if script.warn_of(
            source,
            "is a step, and its gains have no model of the coil to plan it with, so it may "
            "overshoot: run `fesh measure` and `fesh tune` again, or give planning=False to accept "
            "that",
        ):
            return


def _warn_of_slowed(script: Script, survey: Survey, moves: list[Move]) -> None:
    source, period = survey.track.source, script.settings.sample_period
    lengths = np.array([each.reach for each in script.sources])[source]
    brief = lengths < max(c.BRIEF_RAMP * period, c.SUDDEN_TIME + period)
    hurried = (lengths > 0) & (survey.too_fast | (survey.step & brief))
    if not hurried.any():
        return
    #: By instruction, the samples by which its last move lands after its last change.
    late: dict[int, int] = {}
    changing, hurried_before = survey.step | survey.ramping, np.append(0, np.cumsum(hurried))
    for move in moves:
        if hurried_before[move.rows.stop] > hurried_before[move.rows.start]:
            slowed = {source.item(row) for row in move.rows if hurried[row]}
            for row in move.rows:
                if changing[row] and source.item(row) in slowed:
                    late[source.item(row)] = move.stop - survey.first.item(row) - 1
    limit = "" if script.settings.max_slew is None else " within max_slew"
    for index, samples in late.items():
        lands = f"lands {1e3 * samples * period:.3g} ms late"
        if samples <= 0:
            lands = "catches up before its end"
        script.warn_of(
            index,
            f"is faster than the coil can follow{limit}, so it was slowed and {lands}: "
            "lengthen it, or write a step",
        )
