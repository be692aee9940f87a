"""Replaces what a coil cannot follow by the fastest path that it can.

1. `survey` finds the steps, and the ramps that are too fast.
2. `moves` walks from each of those with a `follower`, which gives the path its shape.
3. `integrators` says what the feedback may do meanwhile.
4. `gate` works out the voltages for the moves, and for the `fast_ramps`.

Feedback is then left with only the model's errors. `constants` has every number.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..track import Track
from ..written.script import Script
from . import integrators
from .fast_ramps import fast_ramps
from .gate import Driven, feed_forward
from .integrators import Stretch
from .moves import Walk, walk
from .notices import warn_of_changes
from .survey import Flags, Rows, Survey


def plan(script: Script, track: Track, start: float) -> Track:
    """`start` is the current before the first row. What needs no planning is left as it is."""
    survey = Survey(script, track, start)
    found = walk(survey)
    warn_of_changes(script, survey, found)

    fed = survey.modelled() & _has(script, track, "gate")
    fast = np.flatnonzero(fast_ramps(survey) & fed)
    fresh = survey.first[integrators.restarts(survey) & fed]
    # A step with no model is played as written, but the `slope` column must not kick the gate.
    bare = survey.step & survey.steered & ~survey.modelled() & (track.count == 1)
    unkicked = survey.first[bare & _has(script, track, "slope")]
    if not (found.moves or len(fast) or len(fresh) or len(unkicked)):
        return track

    stretches = integrators.stretches(survey, found.moves)
    pauses = integrators.pauses(survey, fast)
    singles = np.concatenate([found.samples(), survey.first[fast], fresh])
    stops = [each.stop for each in (*stretches, *pauses)]
    track = _with_paths(track, found, np.append(singles + 1, stops))
    track.move[:] = _move_words(track, stretches) | _move_words(track, pauses)
    track.move[_rows_at(track, fresh)] |= integrators.FRESH
    track.trim[_rows_at(track, unkicked)] = 0.0
    _drive_gate(script, survey, track, _driven(survey, track, found, fast))
    return track


def _has(script: Script, track: Track, column: str) -> Flags:
    """The rows whose schedule has this column of the feed-forward, and uses it."""
    has = [getattr(schedule, column) is not None for schedule in script.schedules]
    return np.array(has)[track.schedule] & script.settings.feed_forward


def _rows_at(track: Track, samples: ArrayLike) -> Rows:
    return np.searchsorted(track.first, samples, side="right") - 1


def _with_paths(track: Track, found: Walk, cuts: ArrayLike) -> Track:
    """A copy with the planned set-points, in which a row starts at each of the `cuts`."""
    track = track[np.arange(len(track))]
    track.value[list(found.waits)] = list(found.waits.values())
    track = track.split(cuts)
    track.value[_rows_at(track, found.samples())] = found.path()
    return track


def _move_words(track: Track, stretches: list[Stretch]) -> NDArray[np.int64]:
    if not stretches:
        return np.zeros(len(track), np.int64)
    first, stop, word = np.array(stretches).T
    index = np.searchsorted(first, track.first, side="right") - 1
    return np.where((index >= 0) & (track.first < stop[index]) & (track.count > 0), word[index], 0)


def _driven(survey: Survey, track: Track, found: Walk, fast: Rows) -> Driven:
    """`fast` has rows of the survey. The result has rows of the planned `track`."""
    planned, driven = np.zeros((2, len(track)), bool)
    planned[_rows_at(track, found.samples())] = True
    driven[_rows_at(track, survey.first[fast])] = True

    rest = np.full(len(track), np.nan)
    begins = fast[survey.from_rest[fast] & (np.diff(survey.first[fast], prepend=-2) > 1)]
    rest[_rows_at(track, survey.first[begins])] = survey.goal_before[begins]
    rest[planned] = np.nan
    resting = [move for move in found.moves if survey.from_rest[move.rows.start]]
    rest[_rows_at(track, [move.first for move in resting])] = [it.legs[0].level for it in resting]

    rows = np.flatnonzero(planned | driven)
    return Driven(rows, planned[rows], rest[rows])


def _drive_gate(script: Script, survey: Survey, track: Track, driven: Driven) -> None:
    """Writes the trims into the track, one schedule at a time."""
    fed = _has(script, track, "gate")[driven.rows]
    for index, (schedule, pace) in enumerate(zip(script.schedules, survey.paces, strict=True)):
        chosen = fed & (track.schedule[driven.rows] == index)
        if pace is not None and chosen.any():
            own = Driven(*(column[chosen] for column in driven))
            found = feed_forward(track, own, schedule, pace, script.settings)
            track.value[own.rows], track.trim[own.rows] = found
