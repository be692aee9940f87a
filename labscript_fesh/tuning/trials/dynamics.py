"""Runs a replica in time, under the controller's law.

All the compiled code is in this file, because numba's cache does not notice a change in another.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from ...coil.power_stage import Array

#: Seconds: the longest time step. It damps a resonance at 10 kHz by under 1 % of critical.
_TIME_STEP = 4e-6
#: Volts: how closely the drain's voltage is solved for, and more than it can ever be.
_SOLVED, _HIGHEST_DRAIN = 1e-7, 1e5
#: What a replica remembers. The currents of the sections' inductors and the voltages of their
#: capacitors follow, in pairs.
_CURRENT, _GATE, _DRAIN, _DAMPER, _SECTIONS = range(5)

_compiled = njit(cache=True, error_model="numpy")


class Replica(NamedTuple):
    """A `CoilModel`'s transistors, in a `Network` that has been given its inductance."""

    supply: float
    resistance: float
    inductance: float
    threshold: float
    square_law: float
    softness: float
    modulation: float
    clamp_voltage: float
    clamp_resistance: float
    gate_lag: float
    damper_farads: float
    damper_time: float
    #: A row for each section: its ohms, and its `low` and `high`.
    sections: Array
    #: The model's gate voltage that holds the same current as the bench's, at even steps of the
    #: bench's from `lowest_gate` on.
    model_gates: Array
    lowest_gate: float
    gate_step: float
    #: How much more the drain acts on the current than in the model, at even steps of the current.
    drain_effects: Array
    #: `Network.millers` in seconds, at the steady drain voltages of those currents.
    millers: Array
    current_step: float


class Commands(NamedTuple):
    """What the controller is given in each sample. Its gains are in volts for an ampere."""

    setpoint: Array
    #: The feed-forward that passes through the law's sum, and that which is added after it.
    gate: Array
    trim: Array
    kp: Array
    ki: Array
    kd: Array
    #: 0 while the second integrator pauses.
    ki2: Array
    #: The amperes in a sample that hold the first integrator, or infinity.
    closing: Array


class Wiring(NamedTuple):
    period: float
    #: Seconds from a reading until its DAC write acts, with the ADC's short filters counted in.
    delay: float
    lowest_gate: float
    highest_gate: float
    #: Amperes: the second integrator is emptied at a larger error.
    largest_drift_error: float


@_compiled
def _look_up(table: Array, place: float) -> float:
    """Beyond its ends, a table goes on in a straight line."""
    index = min(max(int(place), 0), len(table) - 2)
    return table[index] + (place - index) * (table[index + 1] - table[index])


@_compiled
def _soft_square(volts: float, softness: float) -> float:
    x = volts / softness
    return volts**2 if x > 30 else 0.0 if x < -30 else (softness * math.log1p(math.exp(x))) ** 2


@njit(inline="always")
def _passed(r: Replica, gate: float, drain: float, steady_drain: float, effect: float) -> float:
    """The amperes in the transistors and their clamps."""
    over = _look_up(r.model_gates, (gate - r.lowest_gate) / r.gate_step) - r.threshold
    # This has the measured slope at the steady drain voltage, and fades into the model towards 0 V.
    felt = drain + (effect - 1) * (drain - steady_drain) * min(drain / steady_drain, 1.0) ** 4
    channel = _soft_square(over, r.softness) - _soft_square(over - felt, r.softness)
    clamped = max(drain - r.clamp_voltage, 0.0) / r.clamp_resistance
    return r.square_law * channel * (1 + r.modulation * felt) + clamped


@_compiled
def _advance(r: Replica, now: Array, before: Array, dac: float, span: float) -> None:
    """One time step by Gear's second-order formula, which is a backward Euler step from `past`."""
    h, past = 2 * span / 3, before
    for index in range(len(now)):
        past[index] = (4 * now[index] - before[index]) / 3

    # Everything but the transistors is linear in the drain's voltage.
    ohms = r.resistance + r.inductance / h
    volts = r.supply + r.inductance / h * past[_CURRENT]
    for n in range(len(r.sections)):
        size, low, high = r.sections[n, 0], r.sections[n, 1], r.sections[n, 2]
        own = size / (1 + low * h + high / h)
        ohms += own
        volts += own * (past[_SECTIONS + 2 * n] - high / size / h * past[_SECTIONS + 2 * n + 1])
    place = max(r.supply - now[_DRAIN], 0.0) / r.resistance / r.current_step
    pull = _look_up(r.millers, place) / (h + r.gate_lag)
    free_gate = (h * dac + r.gate_lag * past[_GATE]) / (h + r.gate_lag) - pull * past[_DRAIN]
    damping = r.damper_farads / (h + r.damper_time)
    steady = max(r.supply - r.resistance * now[_CURRENT], 1e-3)
    effect = _look_up(r.drain_effects, max(now[_CURRENT], 0.0) / r.current_step)

    # The secant method, kept within a bracket. The body diodes keep the drain from going below 0.
    drain, low, high = now[_DRAIN], 0.0, _HIGHEST_DRAIN
    last_drain, last_excess, least_slope = drain, 0.0, 1 / ohms + damping
    for attempt in range(80):
        excess = _passed(r, free_gate + pull * drain, drain, steady, effect)
        excess += damping * (drain - past[_DAMPER]) - (volts - drain) / ohms
        slope = (excess - last_excess) / (drain - last_drain) if attempt else 0.0
        change = excess / max(slope, least_slope)
        low, high = (low, drain) if excess > 0 else (drain, high)
        if abs(change) < _SOLVED or high - low < _SOLVED:
            break
        last_drain, last_excess = drain, excess
        drain = drain - change if low < drain - change < high else (low + high) / 2

    current = (volts - drain) / ohms
    for n in range(len(r.sections)):
        size, low, high = r.sections[n, 0], r.sections[n, 1], r.sections[n, 2]
        at = _SECTIONS + 2 * n
        across = (size * (current - past[at]) + high / h * past[at + 1]) / (1 + low * h + high / h)
        past[at], past[at + 1] = past[at] + low * h * across / size, across
    past[_DAMPER] += (drain - past[_DAMPER]) * h / (h + r.damper_time)
    past[_CURRENT], past[_GATE], past[_DRAIN] = current, free_gate + pull * drain, drain
    for index in range(len(now)):
        now[index], before[index] = past[index], now[index]


@_compiled
def run(r: Replica, wiring: Wiring, commands: Commands, current: float, gate: float) -> Array:
    """The reading in each sample, from a steady `current` that `gate` volts hold.

    The law is that of `gateware_amaranth.interface.law`, in floats. With no gains, it is open loop.
    """
    now = np.zeros(_SECTIONS + 2 * len(r.sections))
    now[_CURRENT], now[_GATE], now[_SECTIONS::2] = current, gate, current
    now[_DRAIN] = now[_DAMPER] = r.supply - r.resistance * current
    before, c = now.copy(), commands
    steps = math.ceil(wiring.period / _TIME_STEP - 1e-6)
    whole, part = divmod(wiring.delay / wiring.period, 1.0)

    readings, dacs = np.full(len(c.setpoint), current), np.empty(len(c.setpoint))
    # From off, the law's sum starts at the feed-forward.
    total, last_gate = (gate, c.gate[0]) if current else (0.0, 0.0)
    drift = last_error = last_difference = 0.0
    for n in range(len(readings) - 1):
        error, rise = c.setpoint[n] - readings[n], readings[n] - readings[max(n - 1, 0)]
        difference, drifting = error - last_error, abs(error) < wiring.largest_drift_error
        total += drift + c.gate[n] - last_gate
        total += c.kp[n] * difference + c.kd[n] * (difference - last_difference)
        if (rise if error >= 0 else -rise) < c.closing[n]:
            total += c.ki[n] * (error + last_error)
            drift += c.ki2[n] * error
        if not (drifting and wiring.lowest_gate <= total < wiring.highest_gate):
            drift = 0.0
        total = min(max(total, wiring.lowest_gate), wiring.highest_gate)
        last_error, last_difference, last_gate = error, difference, c.gate[n]
        dacs[n] = min(max(total + c.trim[n], wiring.lowest_gate), wiring.highest_gate)

        written = n - int(whole)
        new, old = (
            dacs[written] if written >= 0 else gate,
            dacs[written - 1] if written > 0 else gate,
        )
        area = now[_CURRENT] / 2
        for step in range(steps):
            share = min(max(step + 1 - part * steps, 0.0), 1.0)
            _advance(r, now, before, old + share * (new - old), wiring.period / steps)
            area += now[_CURRENT]
        readings[n + 1] = (area - now[_CURRENT] / 2) / steps
    return readings
