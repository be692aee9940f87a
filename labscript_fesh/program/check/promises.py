"""Warns where the finished script makes the time that `step` returned untrue."""

from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from gateware_amaranth.interface.records import Drive

from ...coil.gains import GainSchedule
from ..plan.approach import Surroundings
from ..plan.eddy_filter import WITHDRAWAL
from ..plan.step_time import Promise, StepTimer
from ..written.calls import Calls
from ..written.instructions import TICKS_PER_SECOND, time_text
from ..written.levels import OFF
from ..written.script import Script


def check_promises(timer: StepTimer, calls: Calls, script: Script) -> None:
    promises = [each for each in timer.promises.values() if not each.approach.step.quiet]
    if promises and not script.settings.planning:
        script.warn(
            f"{promises[0].approach.step} is not planned, as planning=False, so the time that it "
            "returned is no settling time: use constant, and allow a time that you have measured"
        )
        return
    start = (Drive.CURRENT, script.start_current) if script.start_current else OFF
    around = Surroundings(script.grid.triggers.tolist(), script.open_circuit.ticks, start)
    for promise in promises:
        reason = next(_reasons(promise, timer, calls, around, script), None)
        if reason:
            step, said = promise.approach.step, 1e3 * promise.seconds
            script.warn(
                f"{step} returned {said:.3g} ms, but will not have settled by then: {reason}"
            )


def _reasons(
    promise: Promise, timer: StepTimer, calls: Calls, around: Surroundings, script: Script
) -> Iterator[str]:
    """A wait or the shot's end that comes too soon has the planner's own warning."""
    # A promise has a sample to spare.
    step, due = promise.approach.step, promise.due - script.grid.period
    following = calls.levels.index(step) + 1
    for other in calls.levels.instructions[following : following + 1]:
        if other.start < due:
            yield f"{other} cuts it short. Move that later, or use constant in place of step"
    if len(around.opened):
        opens, closed = around.opened.T
        for ticks in opens[(step.start < opens) & (opens < due)].tolist():
            yield f"a series switch opens at {time_text(ticks)}. Open it later"
        if np.any((opens <= step.start) & (closed > script.grid.stop)):
            yield "its series switch never closes. Close it before the step"

    if script.eddy_currents is not None:
        until = promise.due + round(WITHDRAWAL * TICKS_PER_SECOND)
        for ticks in around.triggers[bisect_right(around.triggers, step.start) :][:1]:
            if ticks < until:
                yield f"its eddy correction fades before the wait at {time_text(ticks)}. Wait later"

    approach = timer.approach(step, around)
    schedules = [
        it for _, it in calls.gains.between(step.start, due) if isinstance(it, GainSchedule)
    ]
    for each in (approach, *(approach._replace(schedule=it, law=it) for it in schedules)):
        seconds = promise.seconds if each == promise.approach else timer.seconds(each)
        if seconds > promise.seconds + script.settings.sample_period:
            yield (
                f"calls that came after it make it need {1e3 * seconds:.3g} ms. Call step after "
                "the instructions, gains and switchings that lead up to it"
            )
