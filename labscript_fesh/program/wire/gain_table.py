"""Gains as rows of the gateware's gain table, and back."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.converters import ADC_MAX, ADC_VOLTS_PER_CODE
from gateware_amaranth.interface.law import BLIND_SHIFT, DRIFT_FRACTION, ROW_START
from gateware_amaranth.interface.records import (
    GAIN_FRACTION,
    GAIN_ROW,
    GAIN_ROWS,
    MIN_ROW_SPACING,
    RECIPROCAL_FRACTION,
    SLOPE_FRACTION,
)

from ...coil.gains import TERMS, Gains, GainSchedule, as_schedule
from ...coil.settings import CoilSettings
from ...coil.static_curve import has_measured_gate
from ...coil.thinning import thinned
from ...errors import InputError

#: With no current seen, the gate may go as far as holds this multiple of the set-point and this
#: share of the schedule's highest current. It may always go these volts past what holds half the
#: set-point, at which the cap lifts, so that a threshold which has risen does not trip it.
_BLIND_FACTOR, _BLIND_SHARE, _BLIND_VOLTS = 1.15, 0.02, 0.33


def code_scales(settings: CoilSettings) -> dict[str, float]:
    """What turns each of kp, ki, kd, ki2 and slope from SI into the table's integer."""
    period, gate_step = settings.sample_period, settings.volts_per_gate_code
    scale = ADC_VOLTS_PER_CODE / gate_step * (1 << GAIN_FRACTION)
    return {
        "kp": scale,
        "ki": scale * period / 2,
        "kd": scale / period,
        "ki2": scale * period**2 * (1 << DRIFT_FRACTION),
        "slope": settings.amps_per_code / period / gate_step * (1 << SLOPE_FRACTION),
    }


def gain_codes(gains: Gains, settings: CoilSettings) -> tuple[int, int, int]:
    """kp, ki and kd as the gateware takes them."""
    kp, ki, kd = (int(_codes(name, getattr(gains, name), settings)) for name in TERMS)
    return kp, ki, kd


def gain_rows(gains: Gains | GainSchedule, settings: CoilSettings) -> NDArray[np.uint32]:
    """One schedule's rows. Raises `InputError` for gains that the hardware cannot represent."""
    (schedule,) = thinned([as_schedule(gains)], GAIN_ROWS).schedules
    starts = _starts(schedule, settings)
    currents = starts * settings.amps_per_code
    # A row within the ADC's range keeps its own values exactly.
    currents = np.where(starts < ADC_MAX, schedule.current[: len(starts)], currents)

    def resampled(column: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.interp(currents, schedule.current, column)

    gate_min, gate_max = settings.gate_limit_codes
    caps = _blind_caps(schedule, currents, settings) << ROW_START.place("blind")[0]
    columns: dict[str, ArrayLike] = {"start": starts | caps, "gate": gate_min}
    columns["reciprocal"] = np.append((1 << RECIPROCAL_FRACTION) // np.diff(starts), 0)
    for name in TERMS:
        columns[name] = _codes(name, resampled(getattr(schedule, name)), settings)
    if schedule.ki2 is not None:
        columns["ki2"] = _codes("ki2", resampled(schedule.ki2), settings)
    if settings.feed_forward and schedule.gate is not None:
        gate = np.rint(settings.gate_codes(resampled(schedule.gate)))
        columns["gate"] = np.clip(gate, gate_min, gate_max)
    if settings.feed_forward and schedule.slope is not None:
        columns["slope"] = _codes("slope", resampled(schedule.slope), settings)

    rows = np.zeros((len(starts), len(GAIN_ROW)), np.uint32)
    for name, column in columns.items():
        rows[:, GAIN_ROW.index(name)] = column
    return rows


class GainTable(NamedTuple):
    rows: NDArray[np.uint32]
    #: The first row of each schedule, and its number of rows.
    places: list[tuple[int, int]]


def gain_table(schedules: Sequence[GainSchedule], settings: CoilSettings) -> GainTable:
    """All of a shot's schedules, one after another. They have been thinned to fit."""
    parts = [gain_rows(schedule, settings) for schedule in schedules]
    lengths = [len(part) for part in parts]
    firsts = accumulate([0, *lengths[:-1]])
    return GainTable(np.concatenate(parts), list(zip(firsts, lengths, strict=True)))


def schedule_from_rows(rows: NDArray[np.uint32], settings: CoilSettings) -> GainSchedule:
    """The schedule that the gateware applies, in SI units."""
    columns = {
        name: rows[:, GAIN_ROW.index(name)] / scale for name, scale in code_scales(settings).items()
    }
    if not columns["ki2"].any():
        del columns["ki2"]
    starts = rows[:, GAIN_ROW.index("start")] & ROW_START.largest("start")
    return GainSchedule(
        current=starts * settings.amps_per_code,
        gate=settings.gate_volts(rows[:, GAIN_ROW.index("gate")]),
        **columns,
    )


def _blind_caps(
    schedule: GainSchedule, currents: NDArray[np.floating], settings: CoilSettings
) -> NDArray[np.int64]:
    """Each row's cap on the gate while the reading is under half the set-point; 0 for none."""
    gate, top = schedule.gate, schedule.current[-1]
    the_papers_law = not (settings.feed_forward or settings.planning)
    if gate is None or not has_measured_gate(schedule) or the_papers_law:
        return np.zeros(len(currents), np.int64)
    upto = np.append(currents[1:], max(settings.limits[1], currents[-1]))
    volts = np.maximum(
        np.interp(_BLIND_FACTOR * upto + _BLIND_SHARE * top, schedule.current, gate),
        np.interp(upto / 2, schedule.current, gate) + _BLIND_VOLTS,
    )
    caps = np.ceil(settings.gate_codes(volts) / (1 << BLIND_SHIFT)).astype(np.int64)
    known = (upto / 2 <= top) & (volts > settings.gate_limits[0])
    return np.where(known & (caps <= ROW_START.largest("blind")), caps, 0)


def _starts(schedule: GainSchedule, settings: CoilSettings) -> NDArray[np.int64]:
    """Each row's set-point. Rows past the ADC's range become one row at its end."""
    codes = np.rint(np.minimum(schedule.current / settings.amps_per_code, ADC_MAX))
    starts = codes.astype(np.int64)[: np.count_nonzero(codes < ADC_MAX) + 1]
    if len(starts) > 1 and starts[-1] == ADC_MAX and ADC_MAX - starts[-2] < MIN_ROW_SPACING:
        starts = starts[:-1]
    close = np.flatnonzero(np.diff(starts) < MIN_ROW_SPACING)
    if close.size:
        lower, upper = schedule.current[close[0] : close[0] + 2]
        raise InputError(
            f"the gain schedule's rows at {lower:.8g} A and {upper:.8g} A are too close: keep "
            f"rows at least {(MIN_ROW_SPACING + 1) * settings.amps_per_code:.3g} A apart"
        )
    return starts


def _codes(name: str, values: ArrayLike, settings: CoilSettings) -> NDArray[np.float64]:
    scale, largest = code_scales(settings)[name], GAIN_ROW.largest(name)
    peak = float(np.max(np.asarray(values)))
    if peak * scale > largest:
        raise InputError(
            f"{name} = {peak:g} is more than the controller can represent: "
            f"give {0.999 * largest / scale:.4g} or less"
        )
    if name in TERMS and 0 < peak * scale <= 0.5:
        raise InputError(
            f"{name} = {peak:g} is less than the controller can represent: "
            f"give 0, or at least {1 / scale:.2g}"
        )
    return np.rint(np.asarray(values) * scale)
