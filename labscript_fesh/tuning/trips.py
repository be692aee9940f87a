"""What a pulse's readings prove about the sensors, and what its trip means in a measurement."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..coil.power_stage import Array
from ..coil.settings import CoilSettings
from ..driver import Fault, Result

REVERSED = (
    "the sensor is reversed: the reading goes negative as the gate rises. Swap its leads, or set "
    "polarity=-1 (--polarity -1)"
)
#: A sensor misses the coil's current if it reads this share of the pulse's peak too little, for
#: longer than a snubber carries it: this many seconds.
_MISSED, FREEWHEELING = 0.1, 2.5e-4
#: Pulses under this share of the upper limit are too near the sensors' offsets to compare them.
_FAINT = 0.05


def outside_the_loop(sensor: str, evidence: str) -> str:
    return (
        f"the {sensor} sensor is outside the freewheel loop: {evidence}. It misses the current "
        "that goes round the diode or the clamp across the coil. Move it into the coil's own "
        "lead, between the coil and that part"
    )


def missed_current(result: Result, settings: CoilSettings) -> str | None:
    """Names a sensor that agrees with the other while the MOSFETs conduct, and then falls first."""
    if result.validation is None or not len(result.t):
        return None
    top = int(np.argmax(result.current))
    peak = result.current[top]
    beyond = {
        "feedback": _beyond(result.validation, result.current),
        "validation": _beyond(result.current, result.validation),
    }
    agreed = all(missed[: top + 1].max() < _MISSED * peak for missed in beyond.values())
    if peak < _FAINT * settings.limits[1] or not agreed:
        return None
    for sensor, missed in beyond.items():
        apart = missed > _MISSED * peak
        lasting = np.count_nonzero(apart) * settings.sample_period > FREEWHEELING
        # A sensor that fails at a steady gate, or stays apart from then on, has another fault.
        shutting = result.gate[np.argmax(apart)] < result.gate[top]
        closing = missed[-1] < (1 - _MISSED) * missed.max()
        if lasting and shutting and closing:
            evidence = f"as the gate shuts, it reads up to {missed.max():.3g} A less than the other"
            return outside_the_loop(sensor, evidence)
    return None


def _beyond(readings: Array, others: Array) -> Array:
    """By how much `readings` exceed the other ADC's, whose own clock may be a sample off."""
    return readings - maximum_filter1d(others, 3)


def cause_of_trip(result: Result, earlier_peak: float) -> str | None:
    """None if the controller's own words say it. `earlier_peak` is that of the pulses before."""
    forwards = float(result.current.max(initial=earlier_peak))
    if result.fault == Fault.REVERSED:
        backwards = -float(result.current.min(initial=0))
        if forwards < backwards / 2:
            return REVERSED
        return (
            f"the current read {backwards:.3g} A backwards, after {forwards:.3g} A forwards. So "
            "the sensor was the right way round: do not swap its leads. If the coil rings with a "
            "capacitor across it, damp that; then clear the trip"
        )
    if result.fault == Fault.SATURATED and len(result.t):
        amps = float(result.current[np.flatnonzero(result.gate == result.gate.max())[-1]])
        if _MISSED * forwards < amps < forwards:
            return (
                f"the supply gives only {amps:.4g} A for long, after {forwards:.4g} A in short "
                "pulses, so it is in its current limit or it sags: raise its limit or its "
                "voltage, or lower the highest current (--max-current); then clear the trip"
            )
    return None
