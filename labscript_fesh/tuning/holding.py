"""A slow, safe loop from the static curve alone, which holds a current against thermal creep."""

import numpy as np

from gateware_amaranth.interface.records import MIN_ROW_SPACING

from ..coil.gains import GainSchedule
from ..coil.power_stage import Array
from .bench import Bench, Pulse, Waveform, smooth_step
from .chain import Chain
from .curve import Curve
from .design import largest_gains
from .heating import Heating

#: The loop's crossover in rad/s: far above the rate of a thermal runaway, and far below a damper's
#: resonance. It is lowered until the chain's delay costs no more than `_DELAY_PHASE` radians.
_CROSSOVER, _DELAY_PHASE = 1500.0, 0.15
#: Its ramps ask for at most this share of `max_slew` and of the voltage that is left.
_EFFORT = 0.7
#: At least this share of the supply's voltage is left at any current that is measured.
_LEAST_LEFT = 0.03


class Holding:
    """`curve` is that of cold MOSFETs, and `heating` says how far they leave it."""

    def __init__(self, bench: Bench, curve: Curve, heating: Heating) -> None:
        self._bench, self._curve, self._heating = bench, curve, heating
        delay = Chain.of(bench.settings).delay
        #: The loop's own time constant.
        self.lag = max(1 / _CROSSOVER, delay / _DELAY_PHASE)
        self.schedule = _schedule(curve, 1 / self.lag)

    def ramp_time(self, current: float) -> float:
        curve, slew, x = self._curve, self._bench.settings.max_slew, np.linspace(0, 1, 101)
        path = current * smooth_step(x)
        left = np.maximum(1 - path / self._heating.ceiling, _LEAST_LEFT)
        needed = np.gradient(path, x) / (_EFFORT * left * curve.fastest_rise)
        needed = np.maximum(needed, np.gradient(path, x) / (_EFFORT * (slew or np.inf)))
        return max(float(needed.max()), curve.ramp_time(curve.gate_for(current)))

    def pulse(self, current: float, duration: float, added: Waveform = np.zeros_like) -> Pulse:
        """A ramp to `current`, and `duration` seconds there with `added` to the set-point."""
        settings, ramp_time = self._bench.settings, self.ramp_time(current)
        t = np.arange(0, ramp_time + duration + 2 * settings.sample_period, settings.sample_period)
        path = current * smooth_step(t / ramp_time)
        # An integrator trails a drift by its rate over the gain, so aim that much lower.
        drift = np.gradient(self._heating.fall(path), t)
        ki = self.schedule.at(current).ki
        aim = path - np.clip(drift * settings.amps_per_volt / ki, 0, path / 2)

        def setpoint(times: Array) -> Array:
            wiggle = added(np.maximum(times - ramp_time, 0))
            return np.clip(np.interp(times, t, aim) + wiggle, 0, settings.limits[1])

        pulse = self._bench.pulse(self.schedule)
        pulse.current(ramp_time + duration, setpoint)
        return pulse

    def end(self, pulse: Pulse, current: float) -> None:
        pulse.descend(self._curve.ramp_time(self._curve.gate_for(current)))


def _schedule(curve: Curve, crossover: float) -> GainSchedule:
    """The curve as feed-forward, with a PI law whose zero is on the coil's lag."""
    settings, chain = curve.settings, Chain.of(curve.settings)
    currents, gates = np.array(curve.currents), np.array(curve.gates)
    g0 = np.gradient(currents, gates) / settings.amps_per_volt
    lags = np.maximum(np.array(curve.lags) - chain.delay, 0)
    largest = largest_gains(chain)
    # The coil can change much from one row to the next, so each takes its neighbours' least.
    kp = np.minimum(_least_nearby(crossover * lags / g0), largest.kp)
    well_damped = (1 + kp * g0) ** 2 / (2 * g0 * (lags + chain.delay))
    ki = np.minimum(_least_nearby(np.minimum(crossover / g0, well_damped)), largest.ki)
    # The controller needs some room between its rows.
    spacing, rows = 2 * MIN_ROW_SPACING * settings.amps_per_code, [0]
    for row, current in enumerate(currents):
        if current - currents[rows[-1]] >= spacing:
            rows.append(row)
    return GainSchedule(currents[rows], kp[rows], ki[rows], 0, gates[rows])


def _least_nearby(values: Array) -> Array:
    padded = np.pad(values, 1, mode="edge")
    return np.min([padded[:-2], values, padded[2:]], axis=0)
