"""What a step finds when it comes: a coil at rest, or what may still be moving it."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import Gains, GainSchedule
from ..written.calls import Calls
from ..written.grid import period_ticks
from ..written.instructions import Instruction
from ..written.levels import Level
from ..written.switches import EVER
from . import constants as c


class Surroundings(NamedTuple):
    """What the rest of the shot does to a coil, in ticks."""

    #: The first trigger, and then the waits in order.
    triggers: Sequence[int]
    #: A row for each time that the circuit is open: when it opens, and when it has closed again.
    opened: NDArray[np.int64]
    #: The level before the first instruction.
    start: Level


class Approach(NamedTuple):
    """All that a step's time depends on. Times are in ticks."""

    step: Instruction
    schedule: GainSchedule
    law: Gains | GainSchedule
    #: The level that the coil had settled at.
    settled: Level
    #: What may still be moving it. If there is nothing, `triggers` is empty too.
    recent: tuple[Instruction, ...] = ()
    opened: tuple[tuple[int, int], ...] = ()
    #: Where the rehearsal starts, and then the waits since.
    triggers: tuple[int, ...] = ()
    #: For how long the coil has been at that level, if it is known to have only just got there.
    rested: int = EVER


def approach_of(
    step: Instruction,
    calls: Calls,
    around: Surroundings,
    longest_move: Callable[[float], int],
    landed: int | None,
) -> Approach:
    """`longest_move` gives the ticks within which any move to so many amperes is over.

    `landed` is when the instruction before has settled, if that is a step whose time has passed.
    """
    levels, t, upper = calls.levels, step.start, calls.settings.limits[1]
    schedule, law = calls.gains.schedule_at(t), calls.gains.law_at(t)
    index = levels.index(step)
    drive, value = level = levels.left_by(index - 1) if index else around.start
    ended = levels.instructions[index - 1].end if index else -EVER
    disturbed = max(ended, _last_disturbance(around, t))
    if landed is not None and disturbed == ended:
        return Approach(step, schedule, law, level, rested=t - landed)
    if t - disturbed >= longest_move(upper if drive == Drive.GATE else value):
        return Approach(step, schedule, law, level)

    since, period = t - longest_move(upper), period_ticks(calls.settings)
    first = max(min(levels.count_ended(since), index), index - c.MOST_REHEARSED)
    if first:
        since = max(since, levels.instructions[first - 1].end - period)
    # The rehearsal's samples fall where the shot's will.
    earlier = max(bisect_right(around.triggers, since), 1)
    since -= (since - around.triggers[earlier - 1]) % period
    overlaps = (around.opened[:, 1] > since) & (around.opened[:, 0] <= t)
    return Approach(
        step,
        schedule,
        law,
        settled=levels.left_by(first - 1) if first else around.start,
        recent=tuple(levels.instructions[first:index]),
        opened=tuple((opens, closed) for opens, closed in around.opened[overlaps].tolist()),
        triggers=(since, *around.triggers[earlier : bisect_right(around.triggers, t)]),
        rested=0,
    )


def _last_disturbance(around: Surroundings, t: int) -> int:
    """The last wait up to `t`, or the closing of the last switch to have opened by then."""
    waits = bisect_right(around.triggers, t) - 1
    latest = around.triggers[waits] if waits > 0 else -EVER
    if len(around.opened) and (opened := int(np.searchsorted(around.opened[:, 0], t, "right"))):
        latest = max(latest, around.opened.item(opened - 1, 1))
    return latest
