"""Leaves rows out of gain schedules, so that more of them fit the controller's table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .gains import GainSchedule, with_rows

Array = NDArray[np.float64]

#: Gains may change by this fraction, which costs the loop about a degree of phase margin.
_MOST_GAIN_CHANGE = 0.05
#: Volts by which the feed-forward may change. A warm MOSFET's threshold moves far more.
_MOST_GATE_CHANGE = 0.01
#: The cap that guards against a dead sensor is set by the next row up. That row's current may grow
#: by this fraction of itself plus `_SMALL` of the highest current.
_MOST_CAP_CHANGE = 0.25
#: A gain under this fraction of its column's median is judged as if it were that large.
_SMALL = 0.1
_GAINS = ("kp", "ki", "kd", "ki2", "slope")


class Thinned(NamedTuple):
    schedules: list[GainSchedule]
    #: The most that any gain has changed, as a fraction, and any `gate` value, in volts.
    gain_change: float
    gate_change: float


def thinned(schedules: Sequence[GainSchedule], rows: int) -> Thinned:
    """With at most `rows` in all. Raises `InputError` if that would change them too much."""
    if sum(map(len, schedules)) <= rows:
        return Thinned(list(schedules), 0.0, 0.0)
    kept = [np.isin(np.arange(len(each)), [0, len(each) - 1]) for each in schedules]
    errors = [_errors(each, keep) for each, keep in zip(schedules, kept, strict=True)]
    spare = rows - sum(int(keep.sum()) for keep in kept)
    # From the end rows alone, put back whichever row is missed most until the table is full.
    for _ in range(spare):
        worst = int(np.argmax([each.max() for each in errors]))
        missed = np.where(kept[worst], -1, errors[worst].max(axis=0))
        kept[worst][missed.argmax()] = True
        errors[worst] = _errors(schedules[worst], kept[worst])
    gain, gate, cap = np.max([each.max(axis=1) for each in errors], axis=0).tolist()
    if spare < 0 or max(gain, gate, cap) > 1:
        raise InputError(
            f"the gain schedules have {sum(map(len, schedules))} rows in all, and cannot be "
            f"thinned to the controller's {rows} within {_MOST_GAIN_CHANGE:.0%} of their gains and "
            f"{1e3 * _MOST_GATE_CHANGE:g} mV of their gate voltages: use fewer schedules in one "
            "shot, or fixed Gains, which need no rows"
        )
    thin = [with_rows(each, keep) for each, keep in zip(schedules, kept, strict=True)]
    return Thinned(thin, gain * _MOST_GAIN_CHANGE, gate * _MOST_GATE_CHANGE)


def _errors(schedule: GainSchedule, kept: NDArray[np.bool_]) -> Array:
    """The change of the gains, the gate and the cap at each row, each over what is allowed."""
    current = schedule.current

    def change(column: Array) -> Array:
        return np.abs(np.interp(current, current[kept], column[kept]) - column)

    gains, gate, cap = np.zeros((3, len(schedule)))
    for name in _GAINS:
        column = getattr(schedule, name)
        if column is not None and column.any():
            floor = _SMALL * np.median(column[column > 0])
            gains = np.maximum(gains, change(column) / np.maximum(column, floor))
    if schedule.gate is not None:
        gate = change(schedule.gate)
        above = current[kept][np.searchsorted(current[kept], current)]
        cap = (above - current) / (current + _SMALL * current[-1])
    return np.array([gains / _MOST_GAIN_CHANGE, gate / _MOST_GATE_CHANGE, cap / _MOST_CAP_CHANGE])
