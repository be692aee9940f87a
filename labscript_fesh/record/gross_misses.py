"""Finds where a recorded current plainly did not do what its program asked, with no `require`.

A current may be late: the coil may be slow, or the loop. It has missed only if it never got there,
or if it left a set-point that it had been holding. docs/scripting.md gives the rules in words.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ..coil.settings import CoilSettings
from ..program import Program
from ..program.wire.playback import Section
from .result import Result, Samples

Array = NDArray[np.float64]

#: Seconds. The record is judged in blocks of this length, by their lowest and highest values.
_BLOCK = 0.5e-3
#: An error is gross above this fraction of the set-point, and this one of the upper limit.
_OF_SETPOINT, _OF_LIMIT = 0.01, 0.005
#: The time that a current has to settle is `saturation_time`, which a slow coil has to raise
#: anyway, and at least these seconds. The next three are fractions of that time.
_LEAST_SETTLING = 0.05
#: No error counts until it has lasted this long: a slow supply or gate drive needs some ms.
_GRACE = 0.1
#: From then on it must shrink with this time constant, or it is not on its way.
_TIME_CONSTANT = 0.125
#: A pulse of this length has missed if less than `_NO_CURRENT` of its set-point ever flowed.
_SHORTEST_PULSE, _NO_CURRENT = 0.02, 0.1
#: Blocks after an error in which the current may still arrive, as it does after `off`.
_FOLLOWING = 3
#: A set-point is moving if it changes by this fraction of a gross error from block to block.
_MOVING = 0.02


class _Blocks(NamedTuple):
    """A record in blocks, in the order in which it was taken, with its waits."""

    #: The script's time at the start of each, and its seconds.
    t: Array
    duration: Array
    #: Something just before it, or inside it, was not recorded.
    after_gap: NDArray[np.bool_]
    #: The set-point's extremes, which are NaN unless the loop was closed all through the block.
    least_asked: Array
    most_asked: Array
    least_read: Array
    most_read: Array


class _Miss(NamedTuple):
    block: int
    #: What an ADC read, less the set-point, in amperes.
    error: float
    #: Whether it was at the set-point before.
    strayed: bool


def gross_miss(result: Result, program: Program, sections: Sequence[Section]) -> str:
    """The first in words, or ''. Inside a required window, the script's own tolerance rules."""
    settings = program.settings
    for adc in ("current", "validation"):
        if getattr(result, adc) is None or (blocks := _blocks(result, adc, sections)) is None:
            continue
        tolerance = _tolerance(np.abs(blocks.most_asked), adc == "validation", settings)
        misses = list(_Judge(blocks, tolerance, program, sections).misses())
        if misses:
            block, error, strayed = min(misses)
            subject = "the current" if adc == "current" else "the validation ADC's reading"
            asked, t = blocks.most_asked[block], blocks.t[block]
            if strayed:
                return (
                    f"{subject} left its set-point of {asked:.4g} A by {error:+.3g} A at "
                    f"t = {t:.4f} s"
                )
            return (
                f"{subject} never reached the {asked:.4g} A that was set at t = {t:.4f} s: it "
                f"stayed {abs(error):.3g} A {'above' if error > 0 else 'short'}"
            )
    return ""


def _tolerance(amps: Array, is_validation: bool, settings: CoilSettings) -> Array:
    upper = settings.limits[1]
    tolerance = np.maximum(_OF_SETPOINT * amps, _OF_LIMIT * upper)
    # The lab has said by how much its two sensors may differ at the upper limit.
    allowance = settings.disagreement_tolerance / (_OF_SETPOINT * upper) if is_validation else 0
    return tolerance * (1 + allowance)


class _Judge:
    def __init__(
        self, blocks: _Blocks, tolerance: Array, program: Program, sections: Sequence[Section]
    ) -> None:
        self._blocks, self._tolerance, self._sections = blocks, tolerance, sections
        self._settling = max(program.settings.saturation_time, _LEAST_SETTLING)
        #: Seconds of the record before each block, and in all.
        self._elapsed = np.append(0, np.cumsum(blocks.duration))
        self._required = np.zeros(len(blocks.t), bool)
        for each in program.requirements:
            first, stop = np.searchsorted(blocks.t, [each.start_time - _BLOCK, each.end_time])
            self._required[first:stop] = True

    def misses(self) -> Iterator[_Miss]:
        blocks, tolerance = self._blocks, self._tolerance
        astray = (blocks.least_read < blocks.least_asked - tolerance) | (
            blocks.most_read > blocks.most_asked + tolerance
        )
        if not astray.any():
            return
        held = self._held()
        # With the signs reversed, too much current is judged as too little is.
        sides = (
            (1, blocks.least_asked, blocks.most_read),
            (-1, -blocks.most_asked, -blocks.least_read),
        )
        for sign, asked, read in sides:
            short = read < asked - tolerance
            firsts, stops = _runs(short, blocks.after_gap)
            for first, stop in self._suspects(firsts, stops, asked, read):
                yield from self._never_reached(first, stop, sign, asked, read)
            # The way to a set-point is no straying from it, however long it takes.
            astray[short] &= np.repeat(held[firsts], stops - firsts)
        yield from self._strayed(np.flatnonzero(astray & held & ~self._required))

    def _suspects(
        self, firsts: NDArray[np.intp], stops: NDArray[np.intp], asked: Array, read: Array
    ) -> list[list[int]]:
        """The runs that are worth a closer look. A fast modulation has thousands that are not."""
        lasted = self._elapsed[stops] - self._elapsed[firsts]
        empty = read[stops - 1] < _NO_CURRENT * np.maximum(asked[(firsts + stops) // 2 - 1], 0)
        worth = (lasted >= _GRACE * self._settling) | empty | self._blocks.after_gap[firsts]
        return np.column_stack([firsts, stops])[worth].tolist()

    def _never_reached(
        self, first: int, stop: int, sign: int, asked: Array, read: Array
    ) -> Iterator[_Miss]:
        """In these blocks the current is short. Does it arrive before the set-point gives way?"""
        blocks, run = self._blocks, slice(first, stop)
        if self._required[run].any():
            return
        arrival = slice(first, stop + _FOLLOWING)
        best = np.maximum.accumulate(read[arrival][::-1])[::-1][: stop - first]
        shortfall = asked[run] - best
        unreached = shortfall > self._tolerance[run]
        if not unreached.any():
            return
        lasted = blocks.duration[run][unreached].sum()
        if unreached[0] and blocks.after_gap[first]:
            lasted += self._asked_before(blocks.t[first], sign, best[0] + self._tolerance[first])
        # The first block that comes near the worst, so that in a hold noise does not choose.
        worst = int((shortfall > 0.99 * shortfall.max()).argmax())
        level, short, spent = asked[first + worst], shortfall[worst], lasted / self._settling

        empty = spent >= _SHORTEST_PULSE and 0 < level and best[worst] < _NO_CURRENT * level
        largest = (asked[run] - read[run]).max()
        too_slow = short > largest * math.exp((_GRACE - spent) / _TIME_CONSTANT)
        # At a supply's limit the current comes quickly, and then stops short.
        last = first + np.flatnonzero(unreached)[-1]
        earlier = np.searchsorted(self._elapsed, self._elapsed[last] - _GRACE * self._settling)
        stalled = (
            sign > 0 and spent >= 2 * _GRACE and read[last] - read[max(earlier, first)] < short
        )
        if empty or too_slow or stalled:
            yield _Miss(first + worst, -sign * short, strayed=False)

    def _asked_before(self, t: float, sign: int, level: float) -> float:
        """Seconds for which the program had been beyond `level` when the record began at `t`."""
        section = next(each for each in reversed(self._sections) if each.start < t + 1e-9)
        period = section.settings.sample_period
        now = min(int((t - section.start) / period), section.length)
        drive, codes = section.at(np.arange(max(now - round(self._settling / period), 0), now))
        beyond = (drive == Drive.CURRENT) & (sign * codes * section.settings.amps_per_code > level)
        return float(np.append(beyond[::-1], False).argmin() * period)

    def _held(self) -> NDArray[np.bool_]:
        """Whether the set-point has stood still for the settling time, at each block."""
        blocks, tolerance = self._blocks, self._tolerance
        change = blocks.most_asked - np.append(np.nan, blocks.least_asked[:-1])
        moving = ~(np.abs(change) < _MOVING * tolerance) | blocks.after_gap
        moved = np.maximum.accumulate(np.where(moving, np.arange(len(moving)), 0))
        crept = blocks.most_asked - blocks.most_asked[np.minimum(moved + 1, len(moved) - 1)]
        stood = self._elapsed[:-1] - self._elapsed[moved]
        return (stood >= self._settling) & (np.abs(crept) < tolerance / 2)

    def _strayed(self, astray: NDArray[np.intp]) -> Iterator[_Miss]:
        """A miss if those blocks fill half of twice the grace, as a dropout or a ringing does."""
        blocks, grace = self._blocks, _GRACE * self._settling
        starts, total = self._elapsed[astray], np.append(0, np.cumsum(blocks.duration[astray]))
        stops = np.searchsorted(starts, starts + 2 * grace)
        for first in np.flatnonzero(total[stops] - total[:-1] >= grace)[:1]:
            which = astray[first : stops[first]]
            low = (blocks.least_read[which] - blocks.least_asked[which]).min()
            high = (blocks.most_read[which] - blocks.most_asked[which]).max()
            yield _Miss(int(which[0]), max(low, high, key=abs), strayed=True)


def _runs(
    flags: NDArray[np.bool_], after_gap: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first block of each run of flagged ones, and the one after its last."""
    joined = flags[1:] & flags[:-1] & ~after_gap[1:]
    firsts = np.flatnonzero(flags & ~np.append(False, joined))
    return firsts, np.flatnonzero(flags & ~np.append(joined, False)) + 1


def _blocks(result: Result, adc: str, sections: Sequence[Section]) -> _Blocks | None:
    """Up to the program's end, after which the controller ramps down by itself."""
    period, last = sections[0].settings.sample_period, sections[-1]
    ends = [*(each.start for each in sections[1:]), last.start + last.length * period]
    cuts, parts = [0, *np.searchsorted(result.t, ends).tolist()], []
    for number, end in enumerate(ends):
        if cuts[number] < cuts[number + 1]:
            parts.append(_part(result, adc, slice(*cuts[number : number + 2]), period))
        if number < len(result.waits) and len((wait := result.waits[number]).t):
            part = _part(wait, adc, slice(0, len(wait.t)), period)
            parts.append(part._replace(t=np.full(len(part.t), end)))
    return _Blocks(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _part(samples: Samples, adc: str, rows: slice, period: float) -> _Blocks:
    t, size = samples.t, max(math.ceil(_BLOCK / period), 1)
    if samples.counts is None:
        firsts = np.arange(0, rows.stop - rows.start, size)
        duration = np.diff(firsts, append=rows.stop - rows.start) * period
    else:
        counts = samples.counts[rows].astype(np.int64)
        firsts = np.flatnonzero(np.diff((np.cumsum(counts) - counts) // size, prepend=-1))
        duration = np.add.reduceat(counts, firsts) * period

    def extremes(values: Array) -> list[Array]:
        return [pick.reduceat(values[rows], firsts) for pick in (np.minimum, np.maximum)]

    def half_row(row: NDArray[np.intp]) -> Array:
        return np.asarray(period / 2 * (1 if samples.counts is None else samples.counts[row]))

    first, last = rows.start + firsts, np.append(rows.start + firsts[1:], rows.stop) - 1
    before = np.maximum(first - 1, 0)
    previous_end = np.where(first > 0, t[before] + half_row(before), 0.0)
    after_gap = t[last] + half_row(last) - previous_end > 1.01 * duration + _BLOCK
    lowest_drive = np.minimum.reduceat(samples.drive[rows], firsts)
    asked = [np.where(lowest_drive == Drive.OFF, np.nan, it) for it in extremes(samples.setpoint)]
    return _Blocks(t[first], duration, after_gap, *asked, *extremes(getattr(samples, adc)))
