"""The stage that cancels eddy currents: it asks for the current whose field is the script's.

With `lagged` the current through a low-pass filter for each term, the field is that of

    current - sum(fraction * (current - lagged))

So the current that is needed follows from `lagged`, which in turn follows the current that really
flows. Where a limit or the planner holds the current back, the filter makes up for it afterwards.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.eddy import BLOCK_ROWS, Array, EddyCurrents, relax
from ...coil.gains import GainSchedule, model_of
from ...coil.settings import CoilSettings
from ..check.true_current import expected_current
from ..track import PIECE_ROWS, Track
from ..written.instructions import SLEW_ROUNDING
from ..written.script import Script
from .pace import pace_of

#: A track and the amperes before it, to the track that will be played, with no warnings.
Planner = Callable[[Track, float], Track]

#: The correction keeps to this share of what the supply can drive, so that the loop has room.
_SUPPLY_SHARE = 0.95
#: Seconds over which what is left of the correction is withdrawn before a wait.
WITHDRAWAL = 1e-3
#: An error of the field is worth a warning above this share of the coil's upper limit.
_NOTICED = 3e-6
#: The field has settled within this share of itself, or else this many amperes.
_SETTLED_SHARE, _SETTLED_AMPS = 100e-6, 0.01
#: A wait is taken to be this many samples long, after which the eddy currents are gone.
_WAIT_SAMPLES = 10**9
#: Times that the filter is run again on what will flow. Each shrinks the error by the fractions.
_ROUNDS = 2
#: Amperes. A smaller correction is only the rounding of floats.
_ROUNDING = 1e-8
#: The filter keeps several arrays for each row, so its pieces are smaller than others'.
_PIECE_ROWS = PIECE_ROWS // 4


def cancel_eddy_currents(
    pieces: Iterator[Track], script: Script, mains_peak: float, planner: Planner | None
) -> Iterator[Track]:
    """The result has yet to be planned: `planner` only tells what will then flow."""
    s, start, done = script.settings, script.start_current, 0
    assert script.eddy_currents is not None
    inverse = _Inverse(script.eddy_currents, s)
    ceilings = np.array([_ceiling(each, s, mains_peak) for each in script.schedules])
    lagged = np.full(len(script.eddy_currents.fraction), start)
    # The controller holds the written value at a wait, and after a shot that stays on.
    pauses = script.grid.firsts[1 : None if s.hold_after_shot else -1]
    # The eddy currents of a planned move only begin to die away when that has landed.
    paces = [pace_of(each, s) for each in script.schedules if planner is not None]
    longest_move = max((pace.longest_move(s.limits[1]) for pace in paces if pace), default=0)
    for written in _opened(pieces, inverse.tail_samples + math.ceil(longest_move)):
        wanted = expected_current(written, script)
        free = (written.drive == Drive.CURRENT) & (wanted > 0) & (written.count > 0)
        lowest = np.where(free, np.minimum(wanted, max(s.limits[0], s.amps_per_code)), wanted)
        highest = np.where(free, np.maximum(wanted, ceilings[written.schedule]), wanted)
        counts = np.where(written.count > 0, written.count, _WAIT_SAMPLES)
        ahead = _samples_before(pauses - done, written)

        behind = np.zeros(len(written))
        for last in (*[False] * _ROUNDS, True):
            needed, after = inverse.follow(lagged, wanted, lowest, highest, counts, behind)
            clipped = np.clip(needed, lowest, highest)
            allowed = _within_slew(clipped, wanted, start, s)
            change = _withdrawn((allowed - wanted) * free, ahead, s)
            change = _within_slew(wanted + change, wanted, start, s) - wanted
            change *= free & (np.abs(change) > _ROUNDING)
            asked = written.changed(value=written.value + change)
            if last:
                break
            before, behind = behind, (wanted + change - clipped) * free
            if planner is not None:
                behind += _mean_difference(planner(_joined(asked), start), asked) * free
            if np.abs(behind - before).max() < _NOTICED * s.limits[1]:
                break
        done += int(written.count.sum())
        _warn_of_limits(written, needed, np.where(free, allowed, needed), script)
        _warn_of_pauses(written, needed, done == script.grid.total and s.hold_after_shot, script)
        lagged, start = after, float(wanted[-1] + change[-1])
        yield _joined(asked)


def field_settling_time(
    terms: EddyCurrents,
    schedule: GainSchedule,
    settings: CoilSettings,
    initial: float,
    final: float,
    current_settling_time: Callable[[float], float],
) -> float:
    """Seconds from a step until the field is there. The last argument times a step to a current."""
    lowest = min(final, max(settings.limits[0], 0.0))
    highest = max(final, _ceiling(schedule, settings, 0.0)) if final > 0 else final
    first = min(max(initial + (final - initial) / (1 - terms.fraction.sum()), lowest), highest)
    landed, taus = current_settling_time(first), terms.time_constant
    if first not in (lowest, highest):
        return landed
    # The current waits at its limit. Its way there counts as a straight ramp.
    times = np.geomspace(settings.sample_period, 20 * taus.max(), 1000)
    left = terms.fraction * -np.expm1(-landed / taus) * taus / landed
    behind = np.exp(-times[:, None] / taus) @ left
    short = (final - first + (first - initial) * behind) * np.sign(final - initial)
    unsettled = np.flatnonzero(short[:-1] > max(_SETTLED_SHARE * final, _SETTLED_AMPS))
    return landed + (float(times[unsettled[-1] + 1]) if len(unsettled) else 0.0)


class _Inverse:
    """The filter in samples. While no limit holds the current, it is a sum of independent modes."""

    def __init__(self, terms: EddyCurrents, settings: CoilSettings) -> None:
        rates = settings.sample_period / terms.time_constant
        self._kept = np.exp(-rates)
        # A sample stands for its whole period, so it sees the mean of each term over that.
        fractions = terms.fraction * (1 - self._kept) / rates
        self._gain = 1 / (1 - fractions.sum())
        self._pull = fractions * self._gain
        step = np.diag(self._kept) - np.outer(1 - self._kept, self._pull)
        self._modes_kept, self._from_modes = np.linalg.eig(step)
        self._to_modes = np.linalg.inv(self._from_modes)
        largest = 2 * np.abs(self._pull).sum() * settings.limits[1] / settings.amps_per_code
        slowest = max(np.abs(self._modes_kept).max(), self._kept.max(), 0.5)
        #: After this many samples of a hold, the correction is under half a step of the ADC.
        self.tail_samples = math.ceil(math.log(2 + 2 * largest) / -math.log(slowest))

    def follow(
        self,
        lagged: Array,
        wanted: Array,
        lowest: Array,
        highest: Array,
        counts: Array,
        offset: Array,
    ) -> tuple[Array, Array]:
        """The current that each row needs, and `lagged` after the last.

        What flows is that current, kept between `lowest` and `highest`, plus `offset`.
        """
        needed, row, size = np.empty(len(wanted)), 0, 64
        while row < len(wanted):
            rows = slice(row, row + size)
            low, high = lowest[rows], highest[rows]
            first = self._gain * wanted[row] - self._pull @ lagged
            side = _side(first, low[0], high[0])
            if side == 0:
                goal = self._to_modes.sum(axis=1)[:, None] * (
                    wanted[rows] + offset[rows] / self._gain
                )
                kept = self._modes_kept[:, None] ** counts[rows]
                states = (self._from_modes @ relax(self._to_modes @ lagged, kept, goal)).real
            else:
                kept = self._kept[:, None] ** counts[rows]
                states = relax(lagged, kept, (high if side > 0 else low) + offset[rows])
            needed[rows] = self._gain * wanted[rows] - self._pull @ states[:, :-1]
            changed = np.flatnonzero(_side(needed[rows], low, high)[1:] != side)
            done = changed[0] + 1 if len(changed) else len(low)
            lagged, row, size = states[:, done], row + done, min(max(4 * done, 64), BLOCK_ROWS)
        return needed, lagged


def _side(needed: Array, lowest: Array, highest: Array) -> Array:
    """1 at the upper limit or where there is no choice, -1 at the lower, and 0 between."""
    return np.where((needed >= highest) | (lowest == highest), 1, -1 * (needed <= lowest))


def _ceiling(schedule: GainSchedule, s: CoilSettings, mains_peak: float) -> float:
    ceiling = s.limits[1] - mains_peak - s.amps_per_code
    if s.supply_voltage is not None and s.coil_resistance is not None:
        ceiling = min(ceiling, _SUPPLY_SHARE * s.supply_voltage / s.coil_resistance)
    if (model := model_of(schedule)) is not None:
        ceiling = min(ceiling, _SUPPLY_SHARE * float(model.steady_current(s.gate_limits[1])))
    return ceiling


def _opened(pieces: Iterator[Track], tail: int) -> Iterator[Track]:
    """With a row for each of the first `tail` samples of a hold, in pieces of a bounded size."""
    for track in pieces:
        closed = (track.drive == Drive.CURRENT) & (track.value > 0)
        extra = np.where(closed, np.clip(track.count - 1, 0, tail), 0)
        stops = np.cumsum(extra + 1)
        starts, at = stops - extra - 1, 0
        while at < stops[-1]:
            stop = min(at + _PIECE_ROWS, stops[-1])
            # A cut just before a hold leaves the step to it in one piece.
            row = min(stops.searchsorted(stop, "right"), len(track) - 1)
            stop = starts[row] if at < starts[row] and stop < stops[-1] else stop
            rows = stops.searchsorted(np.arange(at, stop), "right")
            rest = np.arange(at, stop) == stops[rows] - 1
            yield track[rows].changed(count=np.where(rest, (track.count - extra)[rows], 1))
            at = stop


def _samples_before(pauses: NDArray[np.int64], written: Track) -> Array:
    """From the end of each row to the next pause."""
    first, ends = written.first, np.append(pauses, np.inf)
    return ends[ends.searchsorted(first, "right")] - first - written.count


def _withdrawn(change: Array, ahead: Array, s: CoilSettings) -> Array:
    """Brought smoothly to 0 before a pause, and left out where it is under half an ADC step."""
    seconds = ahead * s.sample_period
    change = change * np.sin(np.pi / 2 * np.minimum(seconds / WITHDRAWAL, 1)) ** 2
    if s.max_slew is not None:
        change = np.clip(change, -s.max_slew * seconds, s.max_slew * seconds)
    return change * (np.abs(change) > s.amps_per_code / 2)


def _within_slew(amps: Array, wanted: Array, start: float, s: CoilSettings) -> Array:
    """No steeper than `max_slew`. Where the script itself is, the later stages deal with it."""
    if s.max_slew is None:
        return amps
    most, written = s.max_slew * s.sample_period, np.abs(np.diff(wanted, prepend=start))
    reach = np.cumsum(np.where(written > most * SLEW_ROUNDING, s.limits[1], most))
    amps = reach + np.minimum(np.minimum.accumulate(amps - reach), start)
    return np.maximum(np.maximum.accumulate(amps + reach), start) - reach


def _joined(track: Track) -> Track:
    """With equal neighbours in one row again."""
    new = track.count == 0
    new[1:] |= track.count[:-1] == 0
    for column in (track.drive, track.value, track.source, track.schedule):
        new[1:] |= column[1:] != column[:-1]
    new[0] = True
    starts = np.flatnonzero(new)
    return track[starts].changed(count=np.add.reduceat(track.count, starts))


def _mean_difference(planned: Track, asked: Track) -> Array:
    """For each row of `asked`, by how many amperes `planned` is above it."""
    both = planned[planned.count > 0].split(asked.first)
    rows = asked.first.searchsorted(both.first, "right") - 1
    above = np.where(both.drive == asked.drive[rows], both.value, 0.0) - asked.value[rows]
    return np.bincount(rows, above * both.count, len(asked)) / np.maximum(asked.count, 1)


def _warn_of_limits(written: Track, needed: Array, allowed: Array, script: Script) -> None:
    s, source = script.settings, written.source
    noticed, missing = _NOTICED * s.limits[1], np.abs(needed - allowed)
    # On the way to zero there is never room, and the field there is of no interest.
    ends = np.flatnonzero(np.append(np.diff(source) != 0, True))
    final = np.repeat(written.value[ends], np.diff(ends, prepend=-1))
    short = np.flatnonzero((missing > noticed) & (final > noticed))
    for rows in np.split(short, np.flatnonzero(np.diff(source[short])) + 1) if len(short) else ():
        worst = rows[missing[rows].argmax()]
        script.warn_of(
            source[worst],
            f"needs {needed[worst]:.6g} A to cancel the eddy "
            f"currents, but the limits and the supply allow {allowed[worst]:.6g} A, so the field "
            f"lags for {written.count[rows].sum() * s.sample_period * 1e3:.3g} ms: ramp more "
            "slowly, or leave more room",
        )


def _warn_of_pauses(written: Track, needed: Array, held_after: bool, script: Script) -> None:
    paused, left = written.count == 0, np.abs(needed - written.value)
    paused[-1] |= held_after and written.count[-1] == 1
    paused &= (written.drive == Drive.CURRENT) & (written.value > 0)
    for row in np.flatnonzero(paused & (left > _NOTICED * script.settings.limits[1])):
        event = "the shot's end" if written.count[row] else "a wait"
        script.warn_of(
            written.source[row],
            f"is followed by {event} before the eddy "
            "currents have died away. Their correction ends there, so the field is then off by as "
            f"much as {left[row]:.2g} A would give, which decays by itself: leave more time before "
            f"{event}, or after it",
        )
