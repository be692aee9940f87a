"""The lab's own switches: one in series with the coil, and a bridge that rewires it."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import model_of
from ...errors import InputError
from ..check.true_current import UNKNOWN_DECAY, decay_times, inside, union
from ..track import Context, Track
from .instructions import TICKS_PER_SECOND, Instruction, time_text, to_ticks
from .script import Line, Script

_EVER = 1 << 62


def line_of(name: str, changes: Iterable[tuple[float, Any]]) -> Line:
    """From (time, level) pairs in order. The first gives the level before the shot."""
    levels = [(to_ticks(f"the time of a change of {name}", t), bool(high)) for t, high in changes]
    if not levels or any(a[0] > b[0] for a, b in pairwise(levels)):
        raise InputError(f"give the levels of {name} in order, from the one before the shot")
    return Line(name, levels[0][1], [b[0] for a, b in pairwise(levels) if a[1] != b[1]])


def closed_between_shots(lines: Sequence[Line], start: int) -> bool:
    """After a shot, a line keeps its last level until the next shot starts."""
    return all(line.ends_high and line.since(start).starts_high for line in lines)


class OpenCircuit(NamedTuple):
    """The intervals in which a series switch is open, or still closing."""

    ticks: NDArray[np.int64]
    samples: NDArray[np.int64]
    #: The index among the context's instructions of the end of the first interval.
    first_source: int

    def before(self, ticks: Sequence[int]) -> NDArray[np.bool_]:
        return inside(self.ticks, np.array(ticks) - 1)

    def applied(self, track: Track, done: int) -> Track:
        """A piece that starts at the sample `done`, turned off while the circuit is open."""
        if not len(self.samples):
            return track
        track = track.split(self.samples.ravel() - done)
        first = done + track.first
        off = inside(self.samples, first)
        # The rise to a hold is the switch's doing, not that of the ramp which once led there.
        closing = np.minimum(np.searchsorted(self.samples[:, 1], first), len(self.samples) - 1)
        rises = (self.samples[closing, 1] == first) & (track.count > 1)
        return track.changed(
            drive=np.where(off, Drive.OFF, track.drive).astype(np.uint8),
            value=np.where(off, 0.0, track.value),
            source=np.where(rises, self.first_source + closing, track.source).astype(np.int32),
        )


def open_circuit(script: Script, context: Context) -> OpenCircuit:
    """Adds an instruction to the context for each time that the circuit closes."""
    grid, start = script.grid, int(script.grid.triggers[0])
    delay = to_ticks("switching_time", context.settings.switching_time)
    intervals = []
    for line in script.series_switches:
        line = line.since(start) if script.start_current else line
        if not line.starts_high:
            edges = [-_EVER, *line.edges]
        else:
            edges = line.edges if line.ends_high else [-_EVER, start, *line.edges]
        for opens, closes in zip(edges[::2], [*edges[1::2], _EVER], strict=False):
            intervals.append((opens, closes + delay))
    ticks = union(*np.array(sorted(intervals), np.int64).reshape(-1, 2).T)
    first_source = len(context.instructions)
    name = "closing of " + " and ".join(line.name for line in script.series_switches)
    for ready in ticks[:, 1].tolist():
        context.instructions.append(Instruction(ready - delay, ready - delay, Drive.OFF, 0.0, name))
    return OpenCircuit(ticks, grid.sample(ticks), first_source)


class BridgeCheck:
    """Refuses a change of a bridge's line while current flows, or too near such a time."""

    def __init__(self, script: Script, context: Context) -> None:
        self._script, self._context = script, context
        self._flowing: list[NDArray[np.int64]] = []
        if script.start_current and script.bridges:
            held = Track.of(1, Drive.CURRENT, script.start_current)
            start, decay = script.grid.triggers[0], decay_times(held, context)[0]
            self._flowing.append(union([start], [start + round(decay * TICKS_PER_SECOND)]))

    def follow(self, track: Track, done: int) -> None:
        if not self._script.bridges:
            return
        grid, settings = self._script.grid, self._context.settings
        least = np.where(
            track.drive == Drive.GATE,
            settings.gate_limits[0] + settings.volts_per_gate_code,
            settings.amps_per_code / 2,
        )
        flows = (track.drive != Drive.OFF) & (track.value > least)
        first, rows = done + track.first[flows], track[flows]
        seconds = decay_times(rows, self._context)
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
        flowing = union(*flowing[np.argsort(flowing[:, 0], kind="stable")].T)
        seconds = self._context.settings.switching_time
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
            if following.any() and not all(map(model_of, self._context.schedules)):
                self._context.warn(
                    f"its gains have no model of the coil, so the current is only assumed to have "
                    f"gone {UNKNOWN_DECAY:g} s after it is turned off, when {line.name} may "
                    "change: run `fesh measure` and `fesh tune` again"
                )

    def _refusal(self, line: Line, edge: int, start: int, gone: int, delay: int) -> str:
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
