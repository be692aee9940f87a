"""Finds an unknown coil's static curve, by pulses that each go a little further."""

import math
from collections.abc import Callable

import numpy as np

from ..coil.power_stage import Array
from ..driver import Result
from .bench import PEAK_SLOPE, Bench, MeasurementError
from .curve import SETTLING, Curve
from .heating import Heating, lagged
from .oscillation import Oscillation, oscillation_in, refusal
from .supply import Supply
from .trips import REVERSED
from .warmth import SMALL_SHARE, Step, measure_heating

#: Gate steps in volts: the first, the largest while nothing flows, and the largest of all.
_FIRST_STEP, _BLIND_STEP, _LARGEST_STEP = 1e-3, 0.1, 0.5
#: Shares of the upper limit: the largest step, where to aim, and what is near enough.
_CURRENT_STEP, AIM, _NEAR_ENOUGH = 0.05, 0.996, 0.992
#: Creep makes a step's outcome less sure. So it goes only this share of the way, and stops sooner.
_WARM_STRIDE, _NEAR_ENOUGH_WARM = 0.5, 0.97
#: The largest step, as a multiple of the current so far.
_GROWTH = 3.0
#: Seconds for which a step is held. It must last `SETTLING` of the coil's time constants.
_SHORTEST_HOLD, _LONGEST_HOLD = 0.008, 0.52
#: Doubling a hold, and the wait before it, adds up to this many times the hold's own creep.
_LONGER_CREEP = 2.0
#: The creep that is foreseen from a small current may be too low by this factor.
_CREEP_MARGIN = 2.0
#: Seconds for which the sensor's zero is read.
_ZEROING = 0.002
#: Power MOSFETs conduct by this gate voltage, so a sensor that shows nothing there may be dead.
_SURELY_ON = 5.0
#: An oscillation is followed up to this share of the limit, and described where it is largest.
_ENOUGH_SEEN = 0.1
#: A current grows by more than this factor in a step near the threshold. Pick-up does not.
_CURRENT_LIKE = 1.2


class Survey:
    """`curve` grows as it runs, from the first current. It is as measured, so it may be warm."""

    def __init__(self, bench: Bench, confirm: Callable[[str], bool]) -> None:
        self._bench, self._settings, self._confirm = bench, bench.settings, confirm
        self.curve = Curve(self._settings, self._settings.gate_limits[0])
        #: One for each row of the curve.
        self.steps: list[Step] = []
        #: What the supply can give, if that is less than the upper limit.
        self.ceiling: float | None = None
        #: None if the MOSFETs stay cold.
        self.heating: Heating | None = None
        self.supply = Supply(bench)
        self._oscillations: list[Oscillation] = []
        #: Each step's gate and settled current, even where that did not grow.
        self._settled: list[tuple[float, float]] = []
        self._hold = _SHORTEST_HOLD
        self._zero = self._validation_zero = self._detectable = self._last_flowing = 0.0
        self._watched = self._surely_cold = False

    def run(self, progress: Callable[[float, str], None]) -> None:
        limit, highest_gate = self._settings.limits[1], self._settings.gate_limits[1]
        self._read_zero()
        curve, confirmed = self.curve, self._watched
        gate, current, step = curve.threshold, self._zero, _FIRST_STEP
        while current < (_NEAR_ENOUGH_WARM if self.heating else _NEAR_ENOUGH) * limit:
            if gate >= highest_gate:
                self._ran_out(current)
                break
            step = min(step, highest_gate - gate)
            if gate + step > _SURELY_ON and not (confirmed or self._flows(current)):
                self._ask(gate)
                confirmed = True
            before, gate = current, min(gate + step, highest_gate)
            current = self._step_to(gate, step, before)
            progress(max(current / limit, 0), f"static curve: {current:.3g} A at {gate:.2f} V")
            if self._oscillations and current > _ENOUGH_SEEN * limit:
                break
            if current - self._zero > 3 * SMALL_SHARE * limit:
                self._look_for_heat()
            # A trickle may be pick-up, with the threshold still ahead.
            largest = _LARGEST_STEP if current - self._zero > 0.01 * limit else _BLIND_STEP
            step = min(step * (self._stride(before, current) if curve.gates else 2), largest)
        if self._oscillations:
            raise refusal(self._bench, curve, max(self._oscillations))
        if len(curve.gates) < 4:
            raise MeasurementError(
                f"the current reaches {current:.3g} A within {len(curve.gates)} of the smallest "
                "steps, too few to measure on: check the supply, the highest current and "
                "amps_per_volt"
            )

    def _look_for_heat(self) -> bool:
        """Whether this has just found the MOSFETs to warm up."""
        if self.heating or self._surely_cold or len(self.curve.gates) < 3:
            return False
        self.heating = measure_heating(self._bench, self.curve, self.steps, self._zero)
        small = 3 * SMALL_SHARE * self._settings.limits[1]
        self._surely_cold = not self.heating and self.curve.currents[-1] - self._zero > small
        return self.heating is not None

    def _stride(self, before: float, current: float) -> float:
        """The next gate step over the last, taking the growth as exponential: none is faster."""
        limit = self._settings.limits[1]
        flowing = max(current - self._zero, self._detectable)
        growth = math.log(flowing / max(before - self._zero, self._detectable / 10))
        room = (AIM * limit - current) * (_WARM_STRIDE if self.heating else 1)
        rise = min(_GROWTH * flowing, _CURRENT_STEP * limit, room)
        return min(math.log1p(max(rise, 0) / flowing) / max(growth, 1e-9), 2.0)

    def _read_zero(self) -> None:
        pulse = self._bench.pulse()
        pulse.gate(0.02, self.curve.threshold)
        result = self._bench.run(pulse)
        limit, validation = self._settings.limits[1], result.validation
        self._zero = float(result.current.mean())
        self._detectable = max(3 * float(result.current.std()), 2e-5 * limit)
        if validation is not None:
            self._validation_zero = float(validation.mean())
        if abs(self._zero) > 0.02 * limit:
            raise MeasurementError(
                f"the sensor reads {self._zero:.3g} A with the gate at {self.curve.threshold:g} V, "
                "its lowest: look for a shorted MOSFET, a sensor's offset, or a wrong gate_limits"
            )
        noiseless_rig = (
            self._bench.controller.identity.simulated
            and validation is not None
            and not np.ptp(validation)
        )
        # A validation ADC whose reading never changes would show no current either.
        self._watched = noiseless_rig or (validation is not None and bool(np.ptp(validation)))
        if not np.ptp(result.current) and not noiseless_rig:
            raise MeasurementError(
                "the feedback reading never changes, not even by noise, so it would not show a "
                "current: check the ADC's data line"
            )

    def _step_to(self, gate: float, step: float, before: float) -> float:
        """Holds this gate voltage for as long as the coil needs. Returns the current it reached."""
        curve, limit = self.curve, self._settings.limits[1]
        while True:
            result, held = self._pulse(gate - step, gate, before)
            tail = slice(held.stop - (held.stop - held.start) // 5, held.stop)
            current = float(result.current[tail].mean())
            lag = self._lag(result, held, tail)
            drooped = self.supply.drooped(result.current[: held.stop])
            # Warm MOSFETs would creep in so long a hold. Their sweeps run into the limit instead.
            if drooped and curve.gates and not self.heating:
                self.supply.look_into_droop(curve, gate)
            if SETTLING * lag <= self._hold or self._hold * 2 > _LONGEST_HOLD:
                break
            if self._look_for_heat():
                continue
            creep = np.polyfit(result.t[tail], result.current[tail], 1)[0] * self._hold
            if self.heating and result.current.max() + _LONGER_CREEP * creep > AIM * limit:
                break
            self._hold *= 2

        if not curve.gates:
            # The sensor's drift must not pass for the first current.
            self._zero = float(result.current[result.t < _ZEROING].mean())
        flowing, rate = current - self._zero, self._settings.sample_rate
        self._settled.append((gate, current))
        found = oscillation_in(result.current[held] - self._zero, gate, rate, 5 * self._detectable)
        if found and flowing > self._detectable:
            self._oscillations.append(found)
        if flowing < self._detectable and not curve.gates:
            curve.threshold = gate
            self._check_unseen(flowing, result, held)
        elif flowing < 0.5 * (before - self._zero) - self._detectable:
            raise MeasurementError(
                f"the current fell from {before:.3g} A to {current:.3g} A as the gate rose: the "
                "supply has switched off, or a lead has come loose"
            )
        elif current > max(curve.currents, default=0.0):
            curve.add(gate, current, lag)
            curve.saw(result.current)
            self.steps.append(Step(result.current[: held.stop], tail))
        return float(result.current.max()) if self.heating or drooped else current

    def _pulse(self, last: float, gate: float, before: float) -> tuple[Result, slice]:
        """Ramps to the last gate voltage and steps to this one. Also gives the hold's samples."""
        curve, slew, limit = self.curve, self._settings.max_slew, self._settings.limits[1]
        rise = 2 * min(_GROWTH * max(before, self._detectable), _CURRENT_STEP * limit)
        rise_time, brisk = PEAK_SLOPE * rise / slew if slew else 0.0, self.heating and not slew
        ramp_time = curve.plain_ramp_time(last) if brisk else curve.ramp_time(last)
        pulse = self._bench.pulse()
        if not curve.gates:
            pulse.gate(_ZEROING, self._settings.gate_limits[0])
        pulse.ramp(ramp_time, curve.threshold, last)
        if brisk:
            # This shows the creep without the step.
            pulse.gate(self._hold / 2, last)
        pulse.ramp(rise_time, last, gate)
        start = pulse.time
        pulse.gate(self._hold, gate)
        pulse.ramp(rise_time, gate, last)
        if brisk:
            # A smooth ramp would linger near its start, while the current creeps on.
            pulse.slide(ramp_time / 2, last, curve.threshold)
        else:
            pulse.ramp(ramp_time, last, curve.threshold)
        result = self._bench.run(pulse)
        return result, slice(*np.searchsorted(result.t, [start, start + self._hold]).tolist())

    def _lag(self, result: Result, held: slice, tail: slice) -> float:
        """The step's time constant, or the last one's if this step is lost in noise."""
        curve, current, period = self.curve, result.current, self._settings.sample_period
        if self.heating and self._settings.max_slew:
            # A slow step cannot be told from creep, so take out the most that there can be.
            grown = max(float(current[tail].mean()) / curve.currents[-1], 1)
            slope = _CREEP_MARGIN * grown * curve.slope_at(curve.gates[-1])
            current = current - slope * self.heating.fall(current)
        trace, final = current[held], float(current[tail].mean())
        noise = max(float(np.diff(current[tail]).std()) * 10, 1e-4 * final, self._detectable)
        if final - trace[0] < 5 * noise:
            return curve.lags[-1] if curve.lags else 0.0
        if self.heating and not self._settings.max_slew:
            around = slice(held.start - len(trace) // 2 + 1, held.stop)
            return _lag_under_creep(result.gate[around], current[around], period)
        # The area above a step response is its height times its time constant.
        return max(float(np.sum(final - trace)) * period / (final - trace[0]), 0.0)

    def _check_unseen(self, flowing: float, result: Result, held: slice) -> None:
        """Looks for a current that flows while the feedback shows none."""
        last, self._last_flowing = self._last_flowing, flowing
        if last < -self._detectable and flowing < min(_CURRENT_LIKE * last, -10 * self._detectable):
            raise MeasurementError(REVERSED)
        if result.validation is None or flowing < -self._detectable:
            return
        seen = abs(float(result.validation[held].mean()) - self._validation_zero)
        if seen > 100 * self._detectable:
            raise MeasurementError(
                f"the validation ADC reads {seen:.3g} A and the feedback ADC nothing: check the "
                "feedback transducer's power and leads"
            )

    def _flows(self, current: float) -> bool:
        return bool(self.curve.gates) and current - self._zero >= 50 * self._detectable

    def _ask(self, gate: float) -> None:
        warning = (
            f"no current flows with the gate at up to {gate:.2f} V: the supply is off, the gate "
            "lead is open, the MOSFETs' threshold is unusually high, or the sensor has no power. "
            "If it is the sensor, a higher gate voltage lets the supply's whole current through"
        )
        if not self._confirm(warning):
            raise MeasurementError(warning)

    def _ran_out(self, current: float) -> None:
        if not self._flows(current):
            raise MeasurementError(
                f"no current flows with the gate at up to {self._settings.gate_limits[1]:g} V: "
                "the supply is off, or the gate lead is open. The sensor cannot tell which: a "
                "voltmeter across the MOSFETs reads 0 V if it is the supply. If both are sound, "
                "check that the sensor has power"
            )
        gates, currents = np.transpose(self._settled)
        self.ceiling, lower = float(currents[-1]), float(np.interp(gates[-1] - 2, gates, currents))
        self.supply.check_ceiling(self.curve, self.ceiling, lower)


def _lag_under_creep(gate: Array, current: Array, period: float) -> float:
    """The time constant with which the current follows a step of the gate, on a smooth creep."""
    t = np.arange(len(gate)) * period
    lags = np.geomspace(period / 2, t[-1], 80)
    creep = np.vander(t / t[-1], 4)
    misfits = []
    for lag, followed in zip(lags, lagged(gate - gate[0], lags, period), strict=True):
        # The last term is what is left of the ramp before the step.
        terms = np.column_stack([creep, followed, np.exp(-t / lag)])
        misfits.append(np.std(terms @ np.linalg.lstsq(terms, current)[0] - current))
    return float(lags[np.argmin(misfits)])
