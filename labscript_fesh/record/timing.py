"""Places a program's sections and waits among the loop steps, by the board's clock."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.converters import CLOCK_HZ
from gateware_amaranth.interface.faults import State

from ..program.wire.playback import Section
from .stream import Events, Outcome, Trigger

#: The board's crystal may trail the master's by this much, so a retrigger may come early.
_CLOCK_TOLERANCE = 500e-6
_SLACK_STEPS = 2


@dataclass
class Placed:
    """A section that began."""

    section: Section
    first_step: int
    trigger: Trigger
    #: The cycles by which its first step was already into the section.
    head_start: int
    #: The first step of its wait, if that has come.
    wait_step: int | None = None


class Timing:
    """It holds for the steps up to the latest that `events` has, and `update` takes it further."""

    def __init__(self, events: Events, sections: list[Section]) -> None:
        self.events, self._sections = events, sections
        self.period = sections[0].settings.sample_period
        self.placed: list[Placed] = []
        #: The steps of triggers that no wait was due for.
        self.extra_triggers: list[int] = []
        #: The first outcome in which the program no longer runs.
        self.stop: Outcome | None = None
        #: The controller remembers one trigger until its wait comes, and no more.
        self._pending: Trigger | None = None
        self._triggers_seen = self._outcomes_seen = 0

    def update(self) -> None:
        outcomes, triggers = self.events.outcomes, self.events.triggers
        new: list[Outcome | Trigger] = [*outcomes[self._outcomes_seen :]]
        new += triggers[self._triggers_seen :]
        self._outcomes_seen, self._triggers_seen = len(outcomes), len(triggers)
        for event in sorted(new, key=lambda event: event.step):
            if isinstance(event, Trigger):
                self._take(event)
            elif self.stop is None:
                self._follow(event)

    def _take(self, trigger: Trigger) -> None:
        due = self._pending is None and len(self.placed) < len(self._sections)
        if due:
            self._pending = trigger
        if due and self.placed and (last := self.placed[-1]).wait_step is None:
            length = last.section.length
            slack = _SLACK_STEPS + self.offset(last) / self.period + _CLOCK_TOLERANCE * length
            due = length - self.position(last, trigger.step + 1) <= slack
        if not due:
            self.extra_triggers.append(trigger.step)

    def _follow(self, outcome: Outcome) -> None:
        count, started = len(self.placed), outcome.state is State.RUNNING or outcome.completed
        begins = outcome.section == bool(count % 2) if count else started
        if begins and self._pending is not None:
            trigger, self._pending = self._pending, None
            since = int(self.events.clock(trigger.step)) - trigger.clock
            head_start = min(since, self.events.period) if trigger.step + 1 == outcome.step else 0
            self.placed.append(Placed(self._sections[count], outcome.step, trigger, head_start))
        if outcome.waiting and self.placed and self.placed[-1].wait_step is None:
            self.placed[-1].wait_step = outcome.step
        if outcome.state not in (State.ARMED, State.RUNNING):
            self.stop = outcome

    def position(self, placed: Placed, steps: Any) -> Any:
        """Where in its section those steps were, in samples."""
        drift = self.events.drift(steps - 1, self.events.drift(placed.first_step - 1))
        return steps - placed.first_step + (drift + placed.head_start) / self.events.period

    def _origin(self, placed: Placed) -> float:
        """The clock's count at which the section began to play."""
        return float(self.events.clock(placed.first_step - 1)) - placed.head_start

    def offset(self, placed: Placed) -> float:
        """How late a section played: not at all, unless its trigger came before its wait did."""
        return (self._origin(placed) - placed.trigger.clock) / CLOCK_HZ

    def section_at(self, step: int) -> int:
        """Its place in `placed`, or -1 before the first trigger."""
        return bisect_right(self.placed, step, key=lambda placed: placed.first_step) - 1

    def wait_length(self, index: int) -> float:
        if index + 1 >= len(self.placed):
            return math.nan
        before, after = self.placed[index : index + 2]
        scripted = after.section.start - before.section.start
        return max((after.trigger.clock - before.trigger.clock) / CLOCK_HZ - scripted, 0.0)

    def reached_wait(self, index: int) -> bool:
        """A trigger that came early leaves a wait with no step."""
        return self.placed[index].wait_step is not None or index + 1 < len(self.placed)

    def script_time(self, step: int) -> tuple[float | None, bool]:
        """A step's time in the script, or None before the first trigger, and if it is in a wait."""
        if (index := self.section_at(step)) < 0:
            return None, False
        placed = self.placed[index]
        waiting = placed.wait_step is not None and step >= placed.wait_step
        position = placed.section.length if waiting else float(self.position(placed, step))
        return placed.section.start + (position + 1) * self.period, waiting

    def played(self, placed: Placed, steps: NDArray[np.int64]) -> tuple[Any, Any, Any]:
        """Each step's position in that section, and the drive and the code that it was given."""
        position, length = self.position(placed, steps), placed.section.length
        within = np.clip(position, 0, max(length - 1, 0))
        if placed.wait_step is not None:
            within[steps >= placed.wait_step] = length
        return position, *placed.section.between(within)

    def when(self, step: int) -> str:
        t, waiting = self.script_time(step)
        if t is None:
            return " before the first trigger"
        return f" {'during the wait ' if waiting else ''}at t = {t:.4f} s"

    def line_clocks(self) -> NDArray[np.float64]:
        """From the last edge before the shot. How many came earlier depends on the host's speed."""
        edges = np.array(self.events.line_edges)
        if not self.placed:
            return edges
        return edges[max(int(edges.searchsorted(self.placed[0].trigger.clock)) - 1, 0) :]

    def line_edges(self) -> NDArray[np.float64]:
        """In the script's time, and so without those that came during a wait."""
        edges, times = self.line_clocks(), [np.zeros(0)]
        for index, placed in enumerate(self.placed):
            origin, section = self._origin(placed), placed.section
            end = math.inf if section.wait_drive is None else section.length + 1
            first, stop = np.searchsorted(edges, [origin, origin + end * self.events.period])
            times.append(section.start + (edges[first if index else 0 : stop] - origin) / CLOCK_HZ)
        return np.concatenate(times)
