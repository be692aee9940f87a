"""The pulses that measure how the MOSFETs warm up, and the static curve that they have cold."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..coil.power_stage import Array
from .bench import PEAK_SLOPE, Bench
from .curve import SETTLING, Curve
from .edges import throw_open
from .heating import TIMES, Heating, fit_heating, lagged
from .holding import Holding

#: Seconds: about as long as the longest pulse of a sweep, whose heat is to be foreseen.
_PULSE = 0.12
#: The share of the upper limit at which the heating is measured: too little current for the
#: supply or eddy currents to creep as well. It is less if a step of the survey crept by `_CREEP`.
SMALL_SHARE, _CREEP = 0.01, 0.015
#: Volts. MOSFETs count as cold if half the upper limit would lower their threshold by less, from
#: `_SLOW` seconds into a pulse until its end.
_NEGLIGIBLE, _SLOW = 0.005, 0.02
#: The share of the highest current at which the voltage that the coil takes is measured.
_LARGE_SHARE = 0.6
#: Seconds for a damper's ringing to die, and for the holding loop to settle.
_RINGING, _SETTLED = 1e-3, 0.015


class Step(NamedTuple):
    """The current of a survey's pulse until its hold ends, and the samples that give its value."""

    current: Array
    tail: slice


def measure_heating(bench: Bench, curve: Curve, steps: list[Step], zero: float) -> Heating | None:
    """Holds the gate at a small current, whose creep the curve turns into volts. None if cold."""
    settings, period = bench.settings, bench.settings.sample_period
    # The curve must go on above this row, as far as the current creeps.
    row = min(curve.row_under(zero + SMALL_SHARE * settings.limits[1]), len(steps) - 2)
    while row > 1 and _creep(steps[row], zero) > _CREEP:
        row -= 1
    gate, amps = curve.gates[row], np.array(curve.currents) - zero
    rise_time = 3 * PEAK_SLOPE * amps[row] / settings.max_slew if settings.max_slew else 0.0
    unsettled = _RINGING + SETTLING * curve.lags[row]
    length = min(_PULSE, settings.max_on_time / 2)
    if unsettled > length / 2:
        return None
    pulse = bench.pulse()
    pulse.ramp(rise_time, curve.threshold, gate)
    pulse.gate(length, gate)
    pulse.ramp(2 * rise_time, gate, curve.threshold)
    result = bench.run(pulse)

    current = result.current - zero
    held = (result.t > rise_time + unsettled) & (result.t < rise_time + length)
    # Each row of the curve was itself a little warm, by its own pulse.
    own = [lagged(each.current - zero, TIMES, period)[:, each.tail].mean(axis=1) for each in steps]
    by_current = PchipInterpolator(np.log(amps), np.column_stack([curve.gates, own]))
    volts, *loads = by_current(np.log(np.clip(current[held], amps[0], amps[-1]))).T
    heating = fit_heating(period, volts, lagged(current, TIMES, period)[:, held] - loads, unsettled)
    fall = heating.fall(np.full(round(_PULSE / period), settings.limits[1] / 2))
    return heating if fall[-1] - fall[round(_SLOW / period)] > _NEGLIGIBLE else None


def _creep(step: Step, zero: float) -> float:
    """The share by which the current grew in about the last half of the hold."""
    tail = step.current[step.tail]
    earlier = step.current[-3 * len(tail) : -2 * len(tail)]
    return float((tail.mean() - earlier.mean()) / (tail.mean() - zero))


def at_large_currents(bench: Bench, curve: Curve, steps: list[Step], heating: Heating) -> Heating:
    """Adds what the coil takes of the supply's voltage, by its inductance and its resistance."""
    settings, row = bench.settings, curve.row_under(_LARGE_SHARE * curve.currents[-1])
    current = curve.currents[row]
    if settings.max_slew is None:
        curve.saw(throw_open(bench, curve, curve.gates[row], current / 2))
        heating = replace(heating, fastest_rise=curve.fastest_rise)
    # The least that the ceiling can be. The loop makes up for what is wrong with this guess.
    guess = replace(heating, ceiling=curve.currents[-1])
    cold = cold_curve(curve, steps, guess)
    holding = Holding(bench, cold, guess)
    pulse = holding.pulse(current, min(_PULSE, settings.max_on_time) / 2)
    start, end = holding.ramp_time(current) + _SETTLED, pulse.time
    holding.end(pulse, current)
    result = bench.run(pulse)
    gate = result.gate - (result.current - current) / cold.slope_at(cold.gate_for(current))
    found = heating.with_ceiling(
        result.current, gate, slice(*np.searchsorted(result.t, [start, end]))
    )
    return replace(found, ceiling=max(found.ceiling, guess.ceiling))


def cold_curve(curve: Curve, steps: list[Step], heating: Heating) -> Curve:
    """Each row's gate is raised by what the threshold had fallen when the row was measured."""
    cold = Curve(curve.settings, curve.threshold, fastest_rise=curve.fastest_rise)
    for gate, current, lag, step in zip(
        curve.gates, curve.currents, curve.lags, steps, strict=True
    ):
        volts = gate + float(heating.fall(step.current)[step.tail].mean())
        if volts > max(cold.gates, default=-np.inf):
            cold.add(volts, current, lag)
    return cold
