"""The time that `step` returns, from the state in which the planner will find the coil.

That state depends on the calls before the step, and a script may give more of those later. So the
answer is kept with its `Approach`, and `check.promises` asks again once the script is complete.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gateware_amaranth.interface.law import DRIFT_ERROR_BITS
from gateware_amaranth.interface.records import Drive

from ...coil.gains import Gains, GainSchedule, model_of
from ...coil.loop import Law
from ...coil.static_curve import feedback_time, static_curve
from ...errors import InputError
from ..track import Track
from ..written.calls import Calls
from ..written.grid import Grid, period_ticks
from ..written.instructions import TICKS_PER_SECOND, Instruction, check_inside, in_order, to_ticks
from ..written.levels import OFF, Level
from ..written.sample import sample
from ..written.script import Script, silent
from ..written.switches import EVER, open_circuit
from . import constants as c
from .approach import Approach, Surroundings, approach_of
from .eddy_filter import field_settling_time
from .follower import Follower
from .moves import walk
from .pace import Pace, pace_of
from .survey import Survey


class Promise(NamedTuple):
    approach: Approach
    seconds: float

    @property
    def due(self) -> int:
        return self.approach.step.start + round(self.seconds * TICKS_PER_SECOND)


class StepTimer:
    """Times the steps of one coil, and keeps what it has said."""

    def __init__(self, calls: Calls) -> None:
        self._calls, self._settings = calls, calls.settings
        self._period = period_ticks(calls.settings)
        #: Both by the `id` of a schedule.
        self._memories: dict[int, int] = {}
        self._paces: dict[int, Pace | None] = {}
        #: By the `id` of the step.
        self.promises: dict[int, Promise] = {}

    def promise(self, step: Instruction, around: Surroundings) -> float:
        """Seconds from `step`, which is among the calls, until the field has settled."""
        approach = self.approach(step, around)
        self.promises[id(step)] = promise = Promise(approach, self.seconds(approach))
        return promise.seconds

    def approach(self, step: Instruction, around: Surroundings) -> Approach:
        levels, schedule = self._calls.levels, self._calls.gains.schedule_at(step.start)
        index = levels.index(step)
        last = self.promises.get(id(levels.instructions[index - 1])) if index else None
        # Half a sample is for the rounding of times. A promise has a whole one to spare.
        landed = last.due if last and last.due <= step.start + self._period // 2 else None
        return approach_of(step, self._calls, around, partial(self._longest_move, schedule), landed)

    def memory(self, ticks: int) -> int:
        """The ticks before a step within which anything can still matter to it."""
        schedule = self._calls.gains.schedule_at(ticks)
        if id(schedule) not in self._memories:
            longest = self._longest_move(schedule, self._settings.limits[1])
            self._memories[id(schedule)] = max(longest, 0)
        return self._memories[id(schedule)]

    def seconds(self, approach: Approach) -> float:
        calls, step = self._calls, approach.step
        _, final = calls.limits.final(step, OFF)
        of_current = partial(self._of_current, approach)
        if calls.eddy_currents is None:
            return of_current(final)
        # The correction depends on where the current starts, so take the worst that it may be.
        levels = [calls.levels.left_by(calls.levels.index(step) - 1)]
        levels += [approach.settled, OFF] if approach.triggers else []
        field_time = partial(
            field_settling_time, calls.eddy_currents, approach.schedule, self._settings
        )
        return max(field_time(self._amps(approach, each), final, of_current) for each in levels)

    def _of_current(self, approach: Approach, goal: float) -> float:
        pace, period = self._pace(approach.schedule), self._settings.sample_period
        if pace is None:
            return period
        goal = min(max(goal, pace.amps_per_code), self._settings.full_scale)
        level = self._amps(approach, approach.settled)
        planned = self._rehearsed(approach, goal) if approach.triggers else None
        if planned is None:
            planned = samples_from_rest(pace, level, goal) * period
        known = None if approach.triggers else level
        feedback = self._feedback_time(approach.schedule, approach.law, known, goal)
        if feedback:
            # The integrator alone moves the current, and is held whenever that goes any faster.
            levels = [0.0, self._settings.limits[1]] if known is None else [known]
            held = max(abs(goal - each) / pace.closing(each, goal) for each in levels)
            planned = max(planned, held * period)
        # What came before leaves an error for a while. Open loop leaves one for good, since the
        # model only estimates its current.
        rested = 0 if approach.settled[0] == Drive.GATE else approach.rested / TICKS_PER_SECOND
        if planned:
            planned += max(c.UNSETTLED_START * pace.slowest(goal) * period - rested, 0)
        # A sample is added, since the instruction may fall just after one.
        return planned + pace.settling(goal) + feedback + period

    def _rehearsed(self, approach: Approach, goal: float) -> float | None:
        """Seconds until the planner's own path has landed; None if the shot will be refused."""
        settings, t = self._settings, approach.step.start
        begins = min(approach.triggers[0], *(it.start for it in (*approach.recent, approach.step)))
        # A step to 0 A is not steered. It is timed as one to the least current that is.
        goal = max(goal, (c.NEGLIGIBLE_CODES + 1) * settings.amps_per_code)
        calls = [
            Instruction(begins - 1, begins - 1, *approach.settled, "start"),
            *approach.recent,
            replace(approach.step, waveform=goal),
        ]
        # A switch that is not yet known to close is taken to close with the step.
        closes = t + to_ticks("switching_time", settings.switching_time)
        opened = np.array([(a, b if b < EVER else closes) for a, b in approach.opened], np.int64)
        opened = opened.reshape(-1, 2)
        stop = opened.max(initial=t) + 2 * c.MOST_PLANNED_SAMPLES * self._period
        grid = Grid(approach.triggers, stop, settings)
        try:
            instructions = in_order(calls, silent)
            check_inside(instructions, [begins - 1, *approach.triggers[1:]], stop)
            script = Script(
                settings=settings,
                limits=self._calls.limits,
                grid=grid,
                instructions=instructions,
                open_circuit=open_circuit(opened, "switch", grid, settings, len(instructions)),
                start_current=0.0,
                schedules=[approach.schedule],
                warn=silent,
            )
            track = Track.join(list(sample(script)))
        except InputError:
            return None
        start = self._amps(approach, (Drive(track.drive[0]), track.value[0]))
        moves = walk(Survey(script, track, start)).moves
        landed = int(grid.ticks(moves[-1].stop - 1)) if moves else t
        seconds, eddy = max(landed - t, 0) / TICKS_PER_SECOND, self._calls.eddy_currents
        interrupts = bool(moves) and moves[-1].first < grid.sample(t) < moves[-1].stop
        if eddy is not None and (interrupts or Drive.GATE in track.drive):
            # The correction only estimates what flowed then, so its error must die away by itself.
            excess = np.abs(eddy.fraction).sum() / c.FEEDBACK_SETTLED
            seconds += float(eddy.time_constant.max() * np.log1p(excess))
        return seconds

    def _feedback_time(
        self, schedule: GainSchedule, gains: Gains | GainSchedule, level: float | None, goal: float
    ) -> float:
        """With no feed-forward, the integrator has yet to move the gate when the plan has landed.

        `level` is the current before the step, or None if that could be anything.
        """
        settings = self._settings
        if settings.feed_forward and schedule.gate is not None:
            return 0.0
        curve, law = static_curve(schedule), Law.of(gains, goal)
        levels = [0.0, settings.limits[1]] if level is None else [level]
        gates = np.clip(curve.gate_within(levels) * np.sign(levels), *settings.gate_limits)
        size = 0.0 if level is None else abs(goal - level)
        within = max(c.FEEDBACK_SETTLED * size, c.FEEDBACK_FLOOR * settings.limits[1])
        seconds = max(feedback_time(curve, law, settings, gate, goal, within) for gate in gates)
        if seconds and law.ki2:
            taken = min(size or math.inf, 2 ** (DRIFT_ERROR_BITS - 1) * settings.amps_per_code)
            overshoot = c.DRIFT_OVERSHOOT * taken / (c.FEEDBACK_SETTLED * size or within)
            seconds += math.log(max(overshoot, 1)) * law.ki / law.ki2
        return min(seconds, c.LONGEST_FEEDBACK)

    def _longest_move(self, schedule: GainSchedule, goal: float) -> int:
        """Ticks within which any move to `goal` is over."""
        if (pace := self._pace(schedule)) is None:
            return -EVER
        seconds = pace.longest_move(goal) * self._settings.sample_period
        seconds += self._feedback_time(schedule, schedule, None, goal)
        return round(min(seconds, c.LONGEST_REHEARSAL) * TICKS_PER_SECOND)

    def _amps(self, approach: Approach, level: Level) -> float:
        drive, value = level
        if drive != Drive.GATE:
            return value
        stage = model_of(approach.schedule)
        return min(float(stage.steady_current(value)), self._settings.full_scale) if stage else 0.0

    def _pace(self, schedule: GainSchedule) -> Pace | None:
        """None if the step will not be planned."""
        if id(schedule) not in self._paces:
            planning = self._settings.planning
            self._paces[id(schedule)] = pace_of(schedule, self._settings) if planning else None
        return self._paces[id(schedule)]


def samples_from_rest(pace: Pace, level: float, goal: float) -> int:
    """The samples of a step that nothing disturbs."""
    if abs(goal - level) <= c.NEGLIGIBLE_CODES * pace.amps_per_code:
        return 0
    follower = Follower(level)
    follower.begin_step(pace, goal)
    follower.follow(pace, goal, 0.0, 2 * c.MOST_PLANNED_SAMPLES)
    return len(follower.path)
