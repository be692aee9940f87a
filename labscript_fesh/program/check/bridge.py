"""A bridge must not change while current flows."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import model_of
from ...errors import InputError
from ..track import Track
from ..written.grid import union
from ..written.instructions import TICKS_PER_SECOND, time_text, to_ticks
from ..written.script import Script
from ..written.switches import Switch
from .true_current import UNKNOWN_DECAY, decay_times


class BridgeCheck:
    """Refuses a change of a bridge's line while current flows, or too near such a time."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self._flowing: list[NDArray[np.int64]] = []
        if script.start_current and script.bridges:
            held = Track.of(1, Drive.CURRENT, script.start_current)
            start, decay = script.grid.triggers[0], decay_times(held, script)[0]
            self._flowing.append(union([start], [start + round(decay * TICKS_PER_SECOND)]))

    def follow(self, track: Track, done: int) -> None:
        if not self._script.bridges:
            return
        grid, settings = self._script.grid, self._script.settings
        least = np.where(
            track.drive == Drive.GATE,
            settings.gate_limits[0] + settings.volts_per_gate_code,
            settings.amps_per_code / 2,
        )
        flows = (track.drive != Drive.OFF) & (track.value > least)
        first, rows = done + track.first[flows], track[flows]
        seconds = decay_times(rows, self._script)
        if not settings.feed_forward:
            # At a set-point of 0 A, feedback alone is slow to take the last of the current away.
            idles = np.append((track.drive == Drive.CURRENT)[1:] & ~flows[1:], False)
            seconds += UNKNOWN_DECAY * idles[flows]
        decay = np.rint(seconds * TICKS_PER_SECOND).astype(np.int64)
        starts = grid.ticks(first) - grid.period * (rows.count == 0)
        self._flowing.append(union(starts, grid.ticks(first + rows.count) + decay))

    def end(self, held_after: bool) -> None:
        if not self._script.bridges:
            return
        flowing = np.concatenate(self._flowing)
        flowing = union(*flowing.T)
        seconds = self._script.settings.switching_time
        delay = to_ticks("switching_time", seconds)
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
        if gone > self._script.grid.ticks(self._script.grid.total):
            return f"{subject}, {when}, which has not gone when the shot stops: turn the coil off"
        gone = -(-gone // 10**4) * 10**4
        return (
            f"{subject}, {when}. The current will have gone at {time_text(gone)}: change the "
            f"line at {time_text(gone + delay)} or later, or turn the coil off sooner"
        )
