"""Finds where a set-point is held."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .inputs import GAP, Array, Window, sample_period

_MIN_SAMPLES = 10
#: Seconds by which two holds of one length may differ: two samples at the slowest rate.
_SAME_LENGTH = 3e-4
#: A hold with a correction on it must last this many seconds.
_MIN_CORRECTED = 0.01
#: A correction, from peak to peak, is small within this fraction of the set-point or these amperes.
_SMALL_FRACTION, _SMALL_AMPS = 2e-4, 0.04
#: A set-point that stays this near a level, as a fraction or in amperes, has not really left it.
_NEAR_FRACTION, _NEAR_AMPS = 2e-6, 1e-3


def find_hold(t: ArrayLike, setpoint: ArrayLike) -> Window | None:
    """The longest stretch in which the loop holds one set-point, or None if it never does.

    A small correction that oscillates or dies away leaves it one hold. The crest of a wave is none.
    """
    return longest(find_holds(t, setpoint))


def longest(holds: Sequence[Window]) -> Window | None:
    """Of holds that are equally long, the first, whichever has a sample more in this shot."""
    most = max((end - start for start, end in holds), default=0)
    return next((hold for hold in holds if hold[1] - hold[0] > most - _SAME_LENGTH), None)


def find_holds(t: ArrayLike, setpoint: ArrayLike, corrected: bool = False) -> list[Window]:
    """Every hold, in order. If the shot is known to be `corrected`, short ones are found too."""
    t, setpoint = np.asarray(t, dtype=float), np.asarray(setpoint, dtype=float)
    if t.shape != setpoint.shape or t.ndim != 1:
        raise InputError("give one set-point for each time")
    if len(t) < _MIN_SAMPLES:
        return []
    gaps = np.diff(t) > GAP * sample_period(t)
    level = np.where(setpoint != 0, setpoint, np.nan)
    exact = [run for run in _runs(level, gaps) if not _is_crest(level, gaps, run)]
    # The gentle end of a ramp is like a correction too, and is no part of the hold.
    ranked = [(2 * len(run), run) for run in exact]
    ranked += [(len(run), run) for run in _corrected(t, level, gaps, corrected)]
    holds, taken = [], np.zeros(len(t), bool)
    for _, run in sorted(ranked, key=lambda each: -each[0]):
        if not taken[run.start : run.stop].any():
            start = run.start - _tail(level, gaps, run)
            start += int(taken[start : run.start].sum())
            taken[start : run.stop] = True
            holds.append((float(t[start]), float(t[run[-1]])))
    return sorted(holds)


def _runs(values: Array, gaps: NDArray[np.bool_]) -> Iterator[range]:
    """Of equal values."""
    starts = np.flatnonzero(np.append(True, (np.diff(values) != 0) | gaps))
    stops = np.append(starts[1:], len(values))
    wanted = stops - starts >= _MIN_SAMPLES
    return map(range, starts[wanted].tolist(), stops[wanted].tolist())


def _grown(level: Array, gaps: NDArray[np.bool_], run: range, margin: float) -> range:
    """The run, with the neighbours that stay within `margin` of it: at most its length a side."""
    inside = level[run.start : run.stop]
    low, high = inside.min() - margin, inside.max() + margin

    def count(values: Array, breaks: NDArray[np.bool_]) -> int:
        values, breaks = values[: len(run)], breaks[: len(run)]
        return int(np.append((low <= values) & (values <= high) & ~breaks, False).argmin())

    before = count(level[: run.start][::-1], gaps[: run.start][::-1])
    return range(run.start - before, run.stop + count(level[run.stop :], gaps[run.stop - 1 :]))


def _is_crest(level: Array, gaps: NDArray[np.bool_], run: range) -> bool:
    """Rounding makes equal values wherever a curve is flat, but there it leaves them slowly."""
    return len(_grown(level, gaps, run, _near(level[run.start]))) >= 1.8 * len(run)


def _near(amps: float) -> float:
    return max(_NEAR_FRACTION * abs(amps), _NEAR_AMPS * min(abs(amps), 1.0))


def _tail(level: Array, gaps: NDArray[np.bool_], run: range) -> int:
    """Samples before a hold in which a small correction dies away.

    An exponential takes equally long over each factor of 8. The end of a ramp does not.
    """
    near = _near(level[run.start])
    low, middle, high = (run.start - _grown(level, gaps, run, near * x).start for x in (0.5, 4, 32))
    return high if middle - low >= 3 * _MIN_SAMPLES and high - middle < 1.4 * (middle - low) else 0


def _corrected(t: Array, level: Array, gaps: NDArray[np.bool_], known: bool) -> Iterator[range]:
    """Holds with a small correction on them. One may come twice."""
    # In units of a small correction, which near zero is at most a tenth of the set-point.
    size = np.abs(level)
    knee, foot = _SMALL_AMPS / _SMALL_FRACTION, 10 * _SMALL_AMPS
    scaled = np.clip(size, foot, knee) / _SMALL_AMPS + 10 * np.log(np.minimum(size / foot, 1))
    scaled += np.log(np.maximum(size / knee, 1)) / _SMALL_FRACTION
    # Whatever spans one unit lies in a single cell of one of these two grids.
    for shift in (0.0, 0.5):
        for run in _runs(np.floor(scaled / 2 + shift), gaps):
            core = run[len(run) // 5 : -(len(run) // 5)]
            if np.ptp(scaled[core.start : core.stop]) > 1:
                continue
            ripple = np.ptp(level[core.start : core.stop])
            hold = _grown(level, gaps, core, ripple / 4)
            lasts = t[hold[-1]] - t[hold[0]] >= _MIN_CORRECTED
            if lasts and _stays(level[hold.start : hold.stop - len(hold) // 20]):
                yield hold
            elif known:
                # Part of a cycle is like a crest, but the set-point comes and goes abruptly.
                whole = _grown(level, gaps, core, 2 * ripple)
                if len(_grown(level, gaps, whole, 8 * ripple)) < 1.3 * len(whole):
                    yield whole


def _stays(values: Array) -> bool:
    """Whether they oscillate about one level, or close on one faster than a crest could."""
    first, second, third = np.diff([part.mean() for part in np.array_split(values, 4)])
    crossings = np.count_nonzero(np.diff(values > values.mean()))
    if crossings >= 3 and abs(first + 2 * second + third) < np.ptp(values) / 2:
        return True
    return bool(first and abs(second / first) < 0.45 and -0.03 < third / first < 0.2)
