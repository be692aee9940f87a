"""Measures the response about one current, in pulses that carry a small test signal."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from ..coil.gains import GainSchedule
from ..coil.loop import Law
from ..coil.power_stage import Array
from ..driver import Result
from .bench import Bench, MeasurementError, Pulse
from .chain import Chain
from .curve import SETTLING, Curve
from .excitation import FADE, Tones, odd, odd_bins
from .heating import Heating
from .holding import Holding
from .response import Sweep
from .supply import Supply

Signal = Literal["multisine", "sine"]
SIGNALS: tuple[Signal, ...] = get_args(Signal)

#: The highest of the tones that are spread evenly, in cycles a sample.
_HIGHEST = 0.32
#: More tones, so that no resonance hides between those or above them.
_CLOSER = np.array([0.115, 0.15, 0.21, 0.28, 0.36, 0.41, 0.47])
#: A signal that is more than this share of the current could pass for a supply's droop.
_QUIET = 0.01
#: Seconds, and samples.
_SHORTEST_WINDOW, _MAX_WINDOW_SAMPLES = 0.12, 1 << 14


class _Part(NamedTuple):
    """The response to one signal with its relative errors, and the mean current and gate."""

    values: NDArray[np.complex128]
    errors: Array
    current: float
    gate: float


class Sweeper:
    """Adds the signal to a steady gate. This suits MOSFETs that stay cold."""

    #: The window's length over the usual.
    _windows, _tones = 1.0, 24

    def __init__(self, bench: Bench, curve: Curve, signal: Signal) -> None:
        self._bench, self._settings, self._curve = bench, bench.settings, curve
        self._signal = signal
        #: The currents at which a closed loop was seen to oscillate.
        self.oscillating: set[float] = set()
        self.supply = Supply(bench)
        #: The most volts by which the MOSFETs' heat has lowered their threshold in a pulse.
        self.largest_fall = 0.0

    def sweep(self, current: float, excitation: float) -> Sweep:
        curve, rate = self._curve, self._settings.sample_rate
        gate = curve.gate_for(current)
        lag = self._slowest_lag(current, gate)
        window = max(_SHORTEST_WINDOW * self._windows, 2 * np.pi * lag)
        samples = min(2 ** math.ceil(math.log2(window * rate)), _MAX_WINDOW_SAMPLES)
        spare = self._settings.max_on_time - self._ramps(current, gate) - 4 * FADE
        settling = min(SETTLING * lag + 0.005, samples / rate)
        while 1.5 * settling + samples / rate > spare and samples / rate > _SHORTEST_WINDOW / 4:
            samples //= 2

        rms = excitation * self._gate_swing(current, gate)
        bins = np.union1d(odd_bins(samples, _HIGHEST, self._tones), odd(_CLOSER * samples))
        if self._signal == "multisine":
            signals = [Tones.flat(rate, samples, bins, rms)]
        else:
            signals = [Tones.flat(rate, *_short_window(samples, each), rms) for each in bins]
        parts = [self._excite(current, gate, tones, settling) for tones in signals]
        return Sweep(
            float(np.mean([part.current for part in parts])),
            np.concatenate([tones.frequency for tones in signals]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.errors for part in parts]),
            float(np.mean([part.gate for part in parts])),
        )

    def _slowest_lag(self, current: float, gate: float) -> float:
        return self._curve.lag_at(gate)

    def _ramps(self, current: float, gate: float) -> float:
        """Seconds up to the current and down again."""
        return 2 * self._curve.ramp_time(gate)

    def _excite(self, current: float, gate: float, tones: Tones, settling: float) -> _Part:
        curve, duration = self._curve, _duration(tones, settling)
        amps = self._expected(gate, tones)
        scale = self._room(current, gate, tones, amps)
        pulse = self._bench.pulse()
        pulse.ramp(curve.ramp_time(gate), curve.threshold, gate)
        start = pulse.time + FADE + settling
        pulse.gate(duration, lambda t: gate + scale * tones.at(t, duration))
        pulse.ramp(curve.ramp_time(gate), gate, curve.threshold)
        result = self._bench.run(pulse)
        inside = self._window(result, start, tones, current)
        if scale * amps.peak < _QUIET * current and self.supply.drooped(
            result.current[: inside.stop]
        ):
            self.supply.look_into_droop(curve, gate)
        measured, gates = result.current[inside], result.gate[inside]
        values, errors = tones.response(gates * self._settings.amps_per_volt, measured)
        return _Part(values, errors, float(measured.mean()), float(gates.mean()))

    def _gate_swing(self, current: float, gate: float) -> float:
        """Volts rms: enough to stand above the supply's noise, little enough to stay linear."""
        curve = self._curve
        slope = curve.slope_at(gate)
        volts = (0.0012 * current + 2e-4 * curve.currents[-1]) / slope
        # Past the gain's peak the MOSFETs let more of that noise through, and are more linear.
        volts *= min(curve.steepest_up_to(gate) / slope, 3)
        return min(max(volts, 100 * self._settings.volts_per_gate_code), 0.05 * current / slope)

    def _expected(self, gate: float, tones: Tones) -> Tones:
        """The amperes that these tones on the gate should give."""
        lagging = 1 + 2j * np.pi * tones.frequency * self._curve.lag_at(gate)
        return tones.times(self._curve.slope_at(gate) / lagging)

    def _room(self, current: float, gate: float, volts: Tones, amps: Tones) -> float:
        """The share of a signal that keeps the gate, the current and its slew within limits."""
        (lowest, highest), limit = self._settings.gate_limits, self._settings.limits[1]
        return min(
            1.0,
            min(gate - lowest, highest - gate) / volts.peak,
            0.8 * min(current, limit - current) / amps.peak,
            0.9 * (self._settings.max_slew or math.inf) / amps.slew,
        )

    def _window(self, result: Result, start: float, tones: Tones, current: float) -> slice:
        """The samples to analyse, once it is sure that the current flowed in them."""
        first = int(np.searchsorted(result.t, start))
        inside = slice(first, first + tones.samples)
        mean = result.current[inside].mean()
        if mean < 0.2 * current - 0.002 * self._curve.currents[-1]:
            raise MeasurementError(
                f"{mean:.3g} A flows where {current:.3g} A did before: the supply has switched "
                "off, or a lead has come loose"
            )
        return inside


class WarmSweeper(Sweeper):
    """Holds the current with a slow loop, and gives the response that the MOSFETs have cold.

    The gate then drifts by far more than the signal. So there are two pulses of half the length,
    with opposite signals, in whose difference the drift cancels.
    """

    _windows = 0.5

    def __init__(self, bench: Bench, cold: Curve, signal: Signal, heating: Heating) -> None:
        super().__init__(bench, cold, signal)
        self._heating, self._holding = heating, Holding(bench, cold, heating)

    def _slowest_lag(self, current: float, gate: float) -> float:
        return max(self._curve.lag_at(gate), self._holding.lag)

    def _ramps(self, current: float, gate: float) -> float:
        return self._holding.ramp_time(current) + self._curve.ramp_time(gate)

    def _excite(self, current: float, gate: float, tones: Tones, settling: float) -> _Part:
        settings, duration = self._settings, _duration(tones, settling)
        # The set-point whose feed-forward and feedback together put these tones on the gate.
        law = Law.of(self._holding.schedule, current).response(
            tones.frequency, settings.sample_period
        )
        feedback, forward = law / settings.amps_per_volt, 1 / self._curve.slope_at(gate)
        gain = self._expected(gate, tones).amplitudes / tones.amplitudes
        amps = tones.times((1 + feedback * gain) / (forward + feedback))
        scale = self._room(current, gate, tones, amps)
        start = self._holding.ramp_time(current) + FADE + settling

        def run(size: float) -> tuple[Array, Array]:
            pulse = self._holding.pulse(current, duration, lambda t: size * amps.at(t, duration))
            self._holding.end(pulse, current)
            result = self._bench.run(pulse)
            inside = self._window(result, start, tones, current)
            # A gate voltage acts on the readings of a little later.
            later = result.t + Chain.of(settings).delay
            fall = np.interp(later, result.t, self._heating.fall(result.current))
            self.largest_fall = max(self.largest_fall, float(fall.max()))
            return (result.gate + fall)[inside], result.current[inside]

        gates, measured = np.stack([run(scale), run(-scale)], axis=1)
        values, errors = tones.response(
            (gates[0] - gates[1]) * settings.amps_per_volt, measured[0] - measured[1]
        )
        return _Part(values, errors, float(measured.mean()), float(gates.mean()))


class LoopSweeper(Sweeper):
    """Adds the signal to the set-point of the user's own loop."""

    # The closed loop's one figure, its bandwidth, rests on a few tones: it gets more of them.
    _windows, _tones = 4.0, 48

    def __init__(self, bench: Bench, curve: Curve, signal: Signal, schedule: GainSchedule) -> None:
        super().__init__(bench, curve, signal)
        self._schedule = schedule

    def _slowest_lag(self, current: float, gate: float) -> float:
        g0 = self._curve.slope_at(gate) / self._settings.amps_per_volt
        crossover = self._schedule.at(current).ki * g0
        return max(self._curve.lag_at(gate), 1 / crossover if crossover else 0.0)

    def _excite(self, current: float, gate: float, tones: Tones, settling: float) -> _Part:
        curve, duration = self._curve, _duration(tones, settling)
        # These ask as little of the gate and of the supply's headroom, however fast the loop is.
        amps = self._expected(gate, tones)
        scale = self._room(current, gate, tones, amps)
        # The compiler cannot know the current at which the loop closes, and would call it a jump.
        pulse = Pulse(replace(self._settings, max_slew=None), self._schedule)
        pulse.ramp(curve.ramp_time(gate), curve.threshold, gate)
        pulse.gate(0.0025 + SETTLING / 2 * curve.lag_at(gate), gate)
        start = pulse.time + FADE + settling
        pulse.current(duration, lambda t: current + scale * amps.at(t, duration))
        # Not by the gate: on MOSFETs that have warmed, its old voltage would give more current.
        pulse.descend(curve.ramp_time(gate))
        result = self._bench.run(pulse)
        inside = self._window(result, start, tones, current)
        measured = result.current[inside]
        # An oscillation sits at one frequency, where the tones' own noise does not show it.
        if measured.std() > amps.peak * 3 + 0.002 * current:
            self.oscillating.add(current)
        values, errors = tones.response(result.setpoint[inside], measured)
        return _Part(values, errors, current, float(result.gate[inside].mean()))


def _duration(tones: Tones, settling: float) -> float:
    return FADE + settling + tones.window + 2 * FADE


def _short_window(samples: int, cycles: int) -> tuple[int, NDArray[np.int64]]:
    """A single fast sine needs no long window: about the same frequency, in fewer samples."""
    shorter = min(max(2 ** int(math.log2(max(cycles // 16, 1))), 1), 4)
    return samples // shorter, np.array([cycles // shorter])
