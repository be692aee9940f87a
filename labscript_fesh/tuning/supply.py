"""Tells a supply in its current limit from one that sags, and from one that has no more volts."""

import numpy as np

from ..coil.power_stage import Array
from .bench import Bench, MeasurementError
from .curve import Curve
from .edges import passing, throw_open

#: A current that falls by this share at a steady gate has lost its supply's voltage. The share is
#: of at least `_LOADED` of the upper limit, since less hardly loads a supply.
_DROOP, _LOADED = 0.02, 0.25
#: Seconds: a mean over which the test signal and any ringing vanish, and a hold that empties most
#: supplies' capacitors.
_SMOOTHING, _LONG_HOLD = 1e-3, 0.2
#: Seconds: a ramp that is too slow to set a gate or a damper ringing.
_GENTLE_RAMP = 0.02
#: Two currents within this share are the same limit.
_SAME_LIMIT = 0.003
#: Between these shares of its ceiling, a coil that takes the whole voltage rises at about an eighth
#: of its first rate. One that keeps `_SPARE` of that rate has voltage to spare.
_NEAR_CEILING, _SPARE = np.array([0.85, 0.9]), 0.25
#: A rise has stalled if it later speeds up again by this share of its first rate.
_REGAINED = 0.01

_SAG_CURE = (
    "Large steps will be slow and may overshoot: add capacitors across its output, raise its "
    "current limit, or raise its voltage"
)


class Supply:
    """Raises `MeasurementError` for a current limit. `sag` is a note for the user, or None."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._settings = bench, bench.settings
        self.sag: str | None = None
        #: The highest gate voltage that has been held for long.
        self._probed = -np.inf

    def drooped(self, held: Array) -> bool:
        """Whether the current has fallen again, in readings that end at a steady gate."""
        smooth = self._smoothed(held)
        return self._fell(float(smooth.max()), float(smooth[-1]))

    def _fell(self, peak: float, final: float) -> bool:
        return peak - final > _DROOP * max(peak, _LOADED * self._settings.limits[1])

    def look_into_droop(self, curve: Curve, gate: float) -> None:
        """Holds this gate voltage and a lower one for long. A limit gives both the same current."""
        if gate <= self._probed:
            return
        self._probed = gate
        peak, final = self._hold(curve, gate)
        # A step can ring back, but a gentle ramp does not.
        if not self._fell(peak, final):
            return
        lower = curve.gate_for((final + min(peak, curve.currents[-1])) / 2)
        if lower < gate and abs(self._hold(curve, lower)[1] - final) < _SAME_LIMIT * final:
            raise _limited(final)
        self.sag = (
            f"the supply sags under load: at a steady gate, the current fell back from {peak:.4g} "
            f"A. {_SAG_CURE}"
        )

    def check_ceiling(self, curve: Curve, ceiling: float, two_volts_lower: float) -> None:
        """For a current that no longer grows, with the gate at its highest or two volts lower."""
        if ceiling - two_volts_lower > _SAME_LIMIT / 3 * ceiling or self._settings.max_slew:
            return
        row = min(curve.row_under((1 - _SAME_LIMIT) * ceiling) + 1, len(curve.gates) - 1)
        levels, period = _NEAR_CEILING * ceiling, self._settings.sample_period
        rising = throw_open(self._bench, curve, curve.gates[row], levels[1])
        curve.saw(rising)
        rate = np.diff(levels)[0] / np.diff(passing(rising, levels, period))[0]
        if rising.max() > levels[1] and rate > _SPARE * curve.fastest_rise:
            raise _limited(ceiling)

    def check_rise(self, rising: Array) -> None:
        """With the gate thrown open, only a supply that recovers can speed the current up again."""
        smooth = self._smoothed(rising)
        rates = np.diff(smooth)
        if len(rates) < 2:
            return
        first = int(np.argmax(rates))
        regained = rates[first:] - np.minimum.accumulate(rates[first:])
        if regained.max() > _REGAINED * rates[first]:
            stall = first + int(np.argmin(rates[first : first + np.argmax(regained)]))
            self.sag = (
                f"the supply sags under load: a fast rise stalls at {smooth[stall]:.3g} A until "
                f"its voltage has recovered. {_SAG_CURE}"
            )

    def _hold(self, curve: Curve, gate: float) -> tuple[float, float]:
        """The highest current of a long pulse, and the last. It grows until a droop has ended."""
        ramp_time = max(curve.ramp_time(gate), _GENTLE_RAMP)
        longest = self._settings.max_on_time / 2
        length = min(_LONG_HOLD, longest)
        while True:
            pulse = self._bench.pulse()
            pulse.ramp(ramp_time, curve.threshold, gate)
            pulse.gate(length, gate)
            end = pulse.time
            pulse.ramp(ramp_time, gate, curve.threshold)
            result = self._bench.run(pulse)
            smooth = self._smoothed(result.current[result.t < end])
            falling = smooth[-len(smooth) // 5] - smooth[-1] > _SAME_LIMIT * smooth[-1]
            if not falling or 2 * length > longest:
                return float(smooth.max()), float(smooth[-1])
            length *= 2

    def _smoothed(self, readings: Array) -> Array:
        count = min(round(_SMOOTHING * self._settings.sample_rate), len(readings))
        return np.convolve(readings, np.full(count, 1 / count), "valid")


def _limited(amps: float) -> MeasurementError:
    return MeasurementError(
        f"the supply is in its current limit at {amps:.4g} A, where more gate voltage gives no "
        "more current: raise that limit, or measure with a highest current (--max-current) of "
        f"{0.95 * amps:.3g} A or less"
    )
