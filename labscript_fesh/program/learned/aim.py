"""Adds the learned corrections to a planned path.

The loop then aims beside the path by as much as it would have missed it. A correction is in
amperes, and not in gate volts, so that it dies away by itself: the integrator keeps what lasts.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.power_stage import Array
from ..plan.gate import Driven, feed_forward
from ..plan.pace import Pace, pace_of
from ..plan.survey import Rows
from ..track import Track
from ..written.script import Script
from .lessons import Learned, bounded, correction, mix
from .moves import MoveTable, arrival, can_learn

Samples = NDArray[np.int64]

#: Samples after a planned move in which the correction still changes too fast for the
#: controller's own feed-forward. Each costs two words to upload.
_FAST_AFTER = 40


def corrections(
    path: Track, script: Script, moves: MoveTable, learned: Learned, highest: float
) -> dict[int, Array]:
    """By a move's first sample, the amperes to add from there. No sum is above `highest`."""
    found: dict[int, Array] = {}
    table, stops = learned.table(), np.cumsum(path.count)
    paces = [pace_of(schedule, script.settings) for schedule in script.schedules]
    last_stop, last_amps = -1, 0.0
    for move in moves:
        parts = [(learned.lessons[row], weight) for row, weight in mix(table, move)]
        if not parts:
            continue
        first = int(move["first"])
        rows = np.searchsorted(stops, np.arange(first, move["stop"]), side="right")
        rows = rows[np.logical_and.accumulate(path.drive[rows] == Drive.CURRENT)]
        if not len(rows) or (pace := paces[path.schedule[rows[0]]]) is None:
            continue
        planned = path.value[rows]
        amps = correction(parts, move, arrival(move, planned), len(rows))
        # Nothing that the gate does from now on can change these samples.
        amps[: pace.lead] = last_amps if first == last_stop else 0.0
        amps = np.minimum(bounded(amps, move, planned), np.maximum(highest - planned, 0))
        if script.settings.max_slew is not None:
            amps = _within_slew(amps, planned, pace.slew)
        found[first] = np.trim_zeros(amps, "b")
        last_stop, last_amps = first + len(amps), amps[-1]
    return found


def _within_slew(amps: Array, planned: Array, slew: float) -> Array:
    """The correction gives way, and is 0 at both ends, where other instructions adjoin."""
    aim, ramp = planned + amps, slew * np.arange(len(planned))
    aim = np.clip(aim, planned[0] - ramp, planned[0] + ramp)
    aim = np.clip(aim, planned[-1] - ramp[::-1], planned[-1] + ramp[::-1])
    # The mean of the nearest curves below and above it that are nowhere too steep.
    below, above = (
        sign
        * np.minimum(
            np.minimum.accumulate(sign * aim - ramp) + ramp,
            np.minimum.accumulate((sign * aim + ramp)[::-1])[::-1] - ramp,
        )
        for sign in (1, -1)
    )
    return np.asarray((below + above) / 2 - planned)


def aimed(path: Track, script: Script, found: dict[int, Array]) -> Track:
    """The path with the corrections in its set-points, and in its trims."""
    if not any(map(len, found.values())):
        return path
    samples = np.concatenate([first + np.arange(len(amps)) for first, amps in found.items()])
    path, rows = with_rows_at(path, samples)
    aim = path.changed(value=path.value.copy(), trim=path.trim.copy())
    aim.value[rows] += np.concatenate(list(found.values()))

    trimmed = np.where(np.isnan(path.trim[rows]), -np.inf, samples)
    flat = np.diff(path.value, prepend=np.nan) == 0
    # The controller starts a trim on time only after a hold or another trim, as the plan had it.
    leading = flat[rows] & ~np.isnan(np.append(path.trim, np.nan)[rows + 1])
    fast = rows[leading | (samples - np.maximum.accumulate(trimmed) <= _FAST_AFTER)]
    for index, pace, own in by_schedule(path, script, fast):
        driven = Driven(own, np.zeros(len(own), bool), np.full(len(own), np.nan))
        before, after = (
            feed_forward(track, driven, script.schedules[index], pace, script.settings)[1]
            for track in (path, aim)
        )
        plain = np.where(np.isnan(path.trim[own]), before * ~flat[own], path.trim[own])
        aim.trim[own] = plain + after - before
    return aim


def with_rows_at(track: Track, samples: Samples) -> tuple[Track, Rows]:
    """The track with a row for each of these samples, and those rows."""
    track = track.split(np.column_stack([samples, samples + 1]).ravel())
    return track, np.searchsorted(np.cumsum(track.count), samples, side="right")


def by_schedule(track: Track, script: Script, rows: Rows) -> Iterator[tuple[int, Pace, Rows]]:
    """The rows that have a model, for each schedule in turn."""
    for index in np.flatnonzero(can_learn(script)).tolist():
        pace, own = pace_of(script.schedules[index], script.settings), track.schedule[rows] == index
        if pace is not None and own.any():
            yield index, pace, rows[own]
