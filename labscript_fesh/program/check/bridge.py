"""A bridge must not change while current flows."""

import math

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import model_of
from ...coil.loop import Law
from ...coil.static_curve import StaticCurve, feedback_time, static_curve
from ...errors import InputError
from ..plan.constants import NEGLIGIBLE_CODES
from ..track import Track
from ..written.grid import union
from ..written.instructions import TICKS_PER_SECOND, time_text, to_ticks
from ..written.script import Script
from ..written.switches import Switch
from .true_current import UNKNOWN_DECAY, decay_times

#: Amperes that count as none. In a coil of 1 mH that is half a microjoule, which harms no switch.
_GONE = 0.03
#: Volts that the integrator may have added at the upper limit, on a coil that has changed since it
#: was tuned. They are still on the gate just after a step to 0 A.
_INTEGRATOR_VOLTS = 1.0


class BridgeCheck:
    """Refuses a change of a bridge's line while current flows, or too near such a time."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self._flowing: list[NDArray[np.int64]] = []
        self._curves = [static_curve(it) for it in script.schedules if script.bridges]
        #: Whether a current has outlasted a set-point of 0 A, and the highest set-point so far.
        self._lingered, self._highest = False, 0.0
        drive = Drive.CURRENT if script.start_current else Drive.OFF
        self._last, self._ends_flowing = Track.of(1, drive, script.start_current), False
        if script.start_current and script.bridges:
            start = script.grid.triggers[0]
            self._flowing.append(union([start], start + self._decays(self._last)))

    def follow(self, track: Track, done: int) -> None:
        """`done` is the number of the piece's first sample."""
        if not self._script.bridges:
            return
        grid, first = self._script.grid, done + track.first
        # The controller's steps fall between the samples, so a current may start a sample early.
        starts = grid.ticks(first) - grid.period
        stops = grid.ticks(first + track.count)
        decays = self._decays(Track.join([self._last, track]))
        shut = np.array([self._shuts(curve) for curve in self._curves])[track.schedule]
        floor = self._script.settings.gate_limits[0] + self._script.settings.volts_per_gate_code
        asked = track.value > NEGLIGIBLE_CODES * self._script.settings.amps_per_code
        flows = np.where(track.drive == Drive.GATE, (track.value > floor) | ~shut, asked)
        self._flowing.append(union(starts[flows], (stops + decays[1:])[flows]))

        # A set-point of 0 A is not off: the loop has yet to take the last of the current away.
        idle = np.concatenate([[False], (track.drive == Drive.CURRENT) & ~flows, [False]])
        for row, end in np.flatnonzero(np.diff(idle)).reshape(-1, 2).tolist():
            before = track[row - 1 : row] if row else self._last
            seconds = self._lingering(before, track[row:end], starts[row], stops[end - 1])
            gone = min(starts[row] + seconds * TICKS_PER_SECOND, stops[end - 1])
            if seconds:
                self._flowing.append(union([starts[row]], [round(gone) + decays[row]]))
                flows[end - 1], self._lingered = gone == stops[end - 1], True
        self._last, self._ends_flowing = track[-1:], bool(flows[-1])

    def _decays(self, track: Track) -> NDArray[np.int64]:
        """Ticks until each row's current would have gone, if the coil were then turned off."""
        script, closed = self._script, track.drive == Drive.CURRENT
        fed = script.settings.feed_forward and all(it.gate is not None for it in script.schedules)
        if not (fed and script.settings.planning):
            # The current may be far behind a falling set-point.
            highest = np.maximum.accumulate(np.maximum(track.value * closed, self._highest))
            track, self._highest = track.changed(value=highest), highest[-1]
        return np.rint(decay_times(track, script) * TICKS_PER_SECOND).astype(np.int64)

    def _shuts(self, curve: StaticCurve) -> bool:
        """Whether the lowest gate voltage that the loop may give is known to stop the current."""
        return curve.most_current(self._script.settings.gate_limits[0]) <= _GONE

    def _lingering(self, before: Track, idle: Track, start: int, stop: int) -> float:
        """Seconds for which current may flow at a set-point of 0 A, after the row `before`."""
        settings, index = self._script.settings, idle.schedule[0]
        schedule, curve = self._script.schedules[index], self._curves[index]
        if not all(self._shuts(self._curves[each]) for each in set(idle.schedule.tolist())):
            return math.inf
        if settings.feed_forward and schedule.gate is not None:
            was = 1.0 if before.drive[0] == Drive.GATE else before.value[0] / settings.limits[1]
            gate = schedule.gate[0] + _INTEGRATOR_VOLTS * was
        else:
            gate = settings.gate_limits[int(before.drive[0] != Drive.OFF)]
            gate = min(gate, curve.gate_reaching(settings.over_current))
        changes = self._script.gain_changes
        laws = [schedule, *(it.gains for it in changes if it.ticks <= start)][-1:]
        laws += [it.gains for it in changes if start < it.ticks < stop]
        return max(feedback_time(curve, Law.of(it, 0.0), settings, gate, 0.0, _GONE) for it in laws)

    def end(self, held_after: bool) -> None:
        if not self._script.bridges:
            return
        flowing = np.concatenate(self._flowing)
        flowing = union(*flowing.T)
        seconds = self._script.settings.switching_time
        delay = to_ticks("switching_time", seconds)
        held_after &= self._ends_flowing
        held_before = self._script.start_current > 0
        for line in self._script.bridges:
            running = line.since(int(self._script.grid.triggers[0]))
            line = running if held_before else line
            if running.starts_high != line.ends_high and (held_before or held_after):
                raise InputError(
                    f"{line.name} ends the shot at another level than it starts with, and the "
                    "coil is on between shots, so the next shot would switch it under current: "
                    "switch it back in this shot, while the coil is off"
                )
            following = np.searchsorted(flowing[:, 1] + delay, line.edges, side="right")
            for edge, index in zip(line.edges, following.tolist(), strict=True):
                if index < len(flowing) and flowing[index, 0] < edge + delay:
                    start, gone = flowing[index].tolist()
                    raise InputError(self._refusal(line, edge, start, gone, delay))
            if following.any() and not all(map(model_of, self._script.schedules)):
                self._script.warn(
                    f"its gains have no model of the coil, so the current is only assumed to have "
                    f"gone {UNKNOWN_DECAY:g} s after it is turned off, when {line.name} may "
                    "change: run `fesh measure` and `fesh tune` again"
                )

    def _refusal(self, line: Switch, edge: int, start: int, gone: int, delay: int) -> str:
        subject = f"the bridge's line {line.name} changes at {time_text(edge)}"
        margin = f"switching_time={delay / TICKS_PER_SECOND:g} s"
        if edge <= start:
            return (
                f"{subject}, and the current starts at {time_text(start)}, within {margin} of "
                f"that: start the current at {time_text(edge + delay)} or later"
            )
        when = "while current flows" if edge < gone else f"within {margin} of the current's end"
        idled = ". A set-point of 0 A is slower than off(t) to end a current" * self._lingered
        if gone > self._script.grid.ticks(self._script.grid.total):
            cure = f"turn the coil off{idled}"
            return f"{subject}, {when}, which has not gone when the shot stops: {cure}"
        gone = -(-gone // 10**4) * 10**4
        return (
            f"{subject}, {when}. The current will have gone at {time_text(gone)}: change the "
            f"line at {time_text(gone + delay)} or later, or turn the coil off sooner{idled}"
        )
