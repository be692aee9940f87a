"""One sample of a plant and its converters.

All the compiled code is in this file, because numba's cache does not notice a change in another.

The chain's fixed delays are all applied to the DAC's updates, which is the same to anyone at the
pins. A reading is then the signal's mean over the period that has just been stepped.
"""

import math
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numpy as np
from numba import njit, objmode

DRIFT_TERMS, JUNCTION_TERMS = 12, 4
#: The temperatures, in kelvin above cold, are the terms of a junction and then the copper.
_COPPER = JUNCTION_TERMS
_QUEUE_LENGTH, _MOST_COILS = 8, 4


def _record(floats: str, whole: str, **arrays: tuple[int, ...]) -> np.dtype[Any]:
    fields: list[Any] = [(name, np.float64) for name in floats.split()]
    fields += [(name, np.int64) for name in whole.split()]
    fields += [(name, np.float64, shape) for name, shape in arrays.items()]
    return np.dtype(fields, align=True)


PARAMETERS = _record(
    "period delay blur dac_min dac_step codes_per_unit feedback_noise validation_noise "
    "feedback_gain validation_gain rc_gain rc_rate supply ripple_rms ripple_kept ripple_fresh "
    "resistance inductance square_law threshold softness modulation clamp_volts clamp_siemens "
    "gate_resistance gate_capacitance miller_capacitance mosfets copper_resistance "
    "threshold_per_kelvin resistance_per_kelvin drift_amplitude",
    "is_coil heats dac_mask supply_off open_gate open_circuit shorted_mosfet open_sense_resistor "
    "circuit channel coupled",
    mutual=(_MOST_COILS,),  # henries, to each other coil
    sensor_offsets=(2,),
    drift_rates=(2, DRIFT_TERMS),
    drift_phases=(2, DRIFT_TERMS),
    kelvin_per_watt=(JUNCTION_TERMS + 1,),
    cooling=(JUNCTION_TERMS + 1,),  # the share of a temperature that goes in one period
)
#: `mean` is the true output's over the last period, and `peak` its largest since that was zeroed.
#: `sense` and `validation` are a circuit's mean volts at the ADCs, which stand while it is `idle`.
#: A `coupled` coil's period so far has lasted `span`, and `area` is its current's integral.
STATE = _record(
    "output mean peak slope drain gate ripple threshold resistance clock drift_due last_driven "
    "sense validation area span first_slope",
    "dac_code key draws queued idle last_frame",
    offsets=(2,),
    recent_slopes=(2,),  # a coupled coil's mean rate in the last substep, and in this one
    kelvin=(JUNCTION_TERMS + 1,),
    kelvin_when_driven=(JUNCTION_TERMS + 1,),
    queued_times=(_QUEUE_LENGTH,),  # of the DAC's updates that are still on their way
    queued_codes=(_QUEUE_LENGTH,),
)

#: The gate voltage at which a MOSFET counts as fully on.
FULL_GATE = 10.0
_ADC_MAX = (1 << 23) - 1
#: Keeps the drain's voltage defined when the MOSFETs are off.
_LEAKAGE_SIEMENS = 1e-7
_SUBSTEP, _COUPLED_SUBSTEP = 2e-6, 1e-6
_DRIFT_INTERVAL = 0.05
#: Less current than this does not count as driving the coil.
_IDLE_AMPS = 0.01

# Nothing here allocates, so nothing needs reference counts.
_compiled: Any = njit(cache=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]
_inlined = njit(inline="always", error_model="numpy")


class _Circuit(Protocol):
    def solve(self, coil: int) -> None: ...


#: The circuits that ngspice solves, by the number that their plants have as `circuit`.
CIRCUITS: WeakValueDictionary[int, _Circuit] = WeakValueDictionary()


def _solve(circuit: int, channel: int) -> None:
    CIRCUITS[circuit].solve(channel)


@njit(cache=True)
def _solve_in_python(circuit: int, channel: int) -> None:
    with objmode():
        _solve(circuit, channel)


@_inlined
def _normal_pair(s: Any) -> tuple[float, float]:
    """Marsaglia's polar method on SplitMix64, whose whole state is a count."""
    while True:
        s.draws += 1
        z = np.uint64(s.key + s.draws) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
        x = (np.int64(z >> np.uint64(32)) + 0.5) * 2.0**-31 - 1
        y = (np.int64(z & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-31 - 1
        radius = x * x + y * y
        if radius < 1:
            scale = math.sqrt(-2 * math.log(radius) / radius)
            return x * scale, y * scale


@_inlined
def _soft_square(volts: float, softness: float) -> tuple[float, float]:
    """volts**2 well above zero and an exponential tail below it, and the derivative."""
    x = volts / softness
    if x > 30:
        return volts * volts, 2 * volts
    if x < -20:
        return 0.0, 0.0
    grown = math.exp(x)
    soft = softness * math.log(1 + grown)
    return soft * soft, 2 * soft * grown / (1 + grown)


@_inlined
def _bank(p: Any, overdrive: float, forward: float, drain: float) -> tuple[float, float]:
    """The current in the MOSFETs (the EKV model) and clamps, and its slope against `drain`."""
    reverse, reverse_slope = _soft_square(overdrive - drain, p.softness)
    channel = p.square_law * (forward - reverse)
    shortening = 1 + p.modulation * max(drain, 0.0)
    amps = channel * shortening + _LEAKAGE_SIEMENS * drain
    siemens = p.square_law * reverse_slope * shortening + _LEAKAGE_SIEMENS
    siemens += p.modulation * max(channel, 0.0)
    if drain > p.clamp_volts:
        amps += p.clamp_siemens * (drain - p.clamp_volts)
        siemens += p.clamp_siemens
    return amps, siemens


@_inlined
def _relax(p: Any, start: float, goal: float, rate: float, time: float) -> tuple[float, ...]:
    """An exponential approach: its last value, its mean and its last slope."""
    x = rate * time
    covered = 1 - math.exp(-x) if x > 1e-5 else x * (1 - x / 2)
    end = start + (goal - start) * covered
    # What is faster than the ADC's short filters must not pass for a steep slope.
    return end, goal - (goal - start) * covered / x, (goal - end) * min(rate, 1 / p.blur)


@_compiled
def _coil_in_substeps(p: Any, s: Any, supply: float, driver: float, time: float) -> float:
    """Backward Euler, which stays stable through a hard turn-on or a cut into the clamps."""
    count = math.ceil(time / _SUBSTEP)
    ohms = p.inductance * count / time
    # Behind a resistor the gate lags its driver, and the drain pulls it along.
    lag = p.gate_resistance * p.gate_capacitance * count / time
    pull = p.gate_resistance * p.miller_capacitance * count / time / (1 + lag)
    threshold = math.inf if p.open_circuit else s.threshold
    current, drain, total = s.output, s.drain, 0.0
    overdrive = driver - threshold
    forward, forward_slope = _soft_square(overdrive, p.softness)
    for _ in range(count):
        drive = supply + ohms * current
        unpulled = (driver + lag * s.gate) / (1 + lag) - pull * drain
        low, high = min(drive, 0.0), max(drive, 0.0)
        drain = min(max(drain, low), high)
        for _ in range(100):
            if lag:
                overdrive = unpulled + pull * drain - threshold
                forward, forward_slope = _soft_square(overdrive, p.softness)
            amps, siemens = _bank(p, overdrive, forward, drain)
            siemens += pull * p.square_law * forward_slope * (1 + p.modulation * max(drain, 0.0))
            excess = (ohms + s.resistance) * amps + drain - drive
            change = excess / ((ohms + s.resistance) * siemens + 1)
            if abs(change) < 1e-6:
                drain -= change
                break
            if excess > 0:
                high = drain
            else:
                low = drain
            drain = drain - change if low < drain - change < high else (low + high) / 2
        following = (drive - drain) / (ohms + s.resistance)
        total += (current + following) / 2
        s.slope = (following - current) / max(time / count, p.blur)
        current, s.gate = following, unpulled + pull * drain
    s.output, s.drain = current, drain
    return total / count


@_inlined
def _coil(p: Any, s: Any, gate: float, time: float) -> float:
    """L dI/dt = supply - R I - drain, solved exactly along the MOSFETs' tangent where it holds."""
    supply = 0.0 if p.supply_off else p.supply * (1 + s.ripple)
    # A series switch that opens stops the current as MOSFETs that cut off do: through a clamp.
    overdrive, drain = -math.inf if p.open_circuit else gate - s.threshold, s.drain
    forward, _ = _soft_square(overdrive, p.softness)
    amps, siemens = _bank(p, overdrive, forward, drain)
    ohms = 1 / siemens
    loop_ohms = s.resistance + ohms
    goal = (supply - drain + amps * ohms) / loop_ohms
    end, mean, slope = _relax(p, s.output, goal, loop_ohms / p.inductance, time)

    end_drain, mean_drain = drain + (end - amps) * ohms, drain + (mean - amps) * ohms
    lowest, highest = min(drain, end_drain, mean_drain), max(drain, end_drain, mean_drain)
    saturated = lowest > max(overdrive, 0.0) + 3 * p.softness and highest < p.clamp_volts
    if (saturated or highest - lowest < 0.25 * p.softness) and not p.gate_resistance:
        s.output, s.slope, s.drain = end, slope, end_drain
        return mean
    return _coil_in_substeps(p, s, supply, gate, time)


@_inlined
def _advance(p: Any, s: Any, time: float) -> float:
    """Lets `time` pass at a steady DAC voltage, and returns the output's integral."""
    gate = p.dac_min + (s.dac_code & p.dac_mask) * p.dac_step
    gate = FULL_GATE if p.shorted_mosfet else 0.0 if p.open_gate else gate
    if p.is_coil:
        return _coil(p, s, gate, time) * time
    goal = 0.0 if p.supply_off or p.open_circuit else p.rc_gain * gate
    s.output, mean, s.slope = _relax(p, s.output, goal, p.rc_rate, time)
    return mean * time


@_inlined
def _warm(p: Any, s: Any) -> None:
    clamped = p.clamp_siemens * max(s.drain - p.clamp_volts, 0.0)
    junction_watts = 0.0 if p.open_circuit else s.drain * (s.output - clamped) / p.mosfets
    copper_watts = s.mean**2 * (s.resistance - p.resistance + p.copper_resistance)
    junction = 0.0
    for term in range(JUNCTION_TERMS + 1):
        watts = copper_watts if term == _COPPER else junction_watts
        s.kelvin[term] += (watts * p.kelvin_per_watt[term] - s.kelvin[term]) * p.cooling[term]
        junction += 0.0 if term == _COPPER else s.kelvin[term]
        if s.mean > _IDLE_AMPS:
            s.kelvin_when_driven[term], s.last_driven = s.kelvin[term], s.clock
    s.threshold = p.threshold + p.threshold_per_kelvin * junction
    s.resistance = p.resistance + p.copper_resistance * p.resistance_per_kelvin * s.kelvin[_COPPER]


@_inlined
def _drift(p: Any, s: Any) -> None:
    for sensor in range(2):
        total = 0.0
        for term in range(DRIFT_TERMS):
            total += math.sin(p.drift_rates[sensor, term] * s.clock + p.drift_phases[sensor, term])
        s.offsets[sensor] = p.sensor_offsets[sensor] + p.drift_amplitude * total
    s.drift_due = s.clock + _DRIFT_INTERVAL


@_inlined
def _convert(codes: float) -> int:
    return math.floor(min(max(codes + 0.5, -_ADC_MAX - 1), _ADC_MAX))


@_inlined
def _begin_period(p: Any, s: Any) -> None:
    if p.ripple_fresh:
        s.ripple = p.ripple_kept * s.ripple + p.ripple_fresh * _normal_pair(s)[0]
    if p.heats:
        _warm(p, s)


@_inlined
def queue_frame(p: Any, s: Any, code: int, at: float) -> None:
    """A DAC frame that ends `at` seconds from the time up to which the plant is solved."""
    s.queued = min(s.queued + 1, _QUEUE_LENGTH)
    s.queued_times[s.queued - 1], s.queued_codes[s.queued - 1] = at + p.delay, code


@_inlined
def _age_queue(s: Any, time: float) -> None:
    """Lets `time` pass, after which the DAC has the last code that has arrived."""
    kept = 0
    for entry in range(s.queued):
        if s.queued_times[entry] <= time:
            s.dac_code = s.queued_codes[entry]
        else:
            s.queued_times[kept] = s.queued_times[entry] - time
            s.queued_codes[kept] = s.queued_codes[entry]
            kept += 1
    s.queued = kept


@_compiled
def advance_coupled(parameters: Any, states: Any, time: float) -> None:
    """Lets `time` pass for all of a board's coils, in substeps.

    Each has, beside its supply, the voltage that the others induced in the substep before.
    """
    while time > 0:
        substep = min(time, _COUPLED_SUBSTEP)
        for coil in range(len(states)):
            if states[coil].queued:
                substep = min(substep, max(states[coil].queued_times[0], _COUPLED_SUBSTEP / 100))
        for coil in range(len(states)):
            p, s, induced = parameters[coil], states[coil], 0.0
            for other in range(len(states)):
                induced -= p.mutual[other] * states[other].recent_slopes[0]
            supply, before = p.supply, s.output
            p.supply += induced / (1 + s.ripple)
            s.area += _advance(p, s, substep)
            p.supply, s.span, s.peak = supply, s.span + substep, max(s.peak, s.output)
            s.recent_slopes[1] = (s.output - before) / substep
            _age_queue(s, substep)
        for coil in range(len(states)):
            # A sliver of a substep counts for only its share of a whole one.
            slopes = states[coil].recent_slopes
            slopes[0] += (slopes[1] - slopes[0]) * substep / _COUPLED_SUBSTEP
        time -= substep


@_inlined
def _coupled_signal(p: Any, s: Any) -> float:
    """As `_own_signal`, for a period that `advance_coupled` has been through."""
    s.mean = s.area / s.span
    signal = s.mean + p.blur**2 / 2 * (s.slope - s.first_slope) / s.span
    s.area, s.span, s.first_slope = 0.0, 0.0, s.slope
    _begin_period(p, s)
    return signal


@_inlined
def _own_signal(p: Any, s: Any, code: int, at: float) -> float:
    """One period of the `coil` or `rc` plant, and what its sensors give the ADCs' filters."""
    if code >= 0:
        queue_frame(p, s, code, at)
    _begin_period(p, s)
    period, queued = p.period, s.queued

    first_slope, now, area, done = s.slope, 0.0, 0.0, 0
    while now < period:
        until = min(s.queued_times[done], period) if done < queued else period
        if until > now:
            area += _advance(p, s, until - now)
            s.peak = max(s.peak, s.output)
            now = until
        if until < period:
            s.dac_code = s.queued_codes[done]
            done += 1
    for entry in range(queued - done):
        s.queued_times[entry] = s.queued_times[entry + done] - period
        s.queued_codes[entry] = s.queued_codes[entry + done]
    s.queued, s.mean = queued - done, area / period

    # The short sinc stages round the edges of the average: this is their second moment.
    return (area + p.blur**2 / 2 * (s.slope - first_slope)) / period


@_compiled
def step(parameters: Any, state: Any, code: int, at: float) -> tuple[int, int]:
    """From one DRDY to the next; returns the feedback and validation codes of the second.

    `parameters` and `state` are arrays of one record. A DAC frame with the offset-binary `code`
    ends `at` seconds in, unless `code` is negative.
    """
    p, s = parameters[0], state[0]
    if s.clock >= s.drift_due:
        _drift(p, s)
    s.clock += p.period
    feedback_noise = validation_noise = 0.0
    if p.feedback_noise:
        feedback_noise, validation_noise = _normal_pair(s)
    if p.circuit:
        if not s.idle or (code >= 0 and code != s.dac_code):
            _solve_in_python(p.circuit, p.channel)
        s.dac_code = code if code >= 0 else s.dac_code
        feedback, validation = s.sense, s.validation
    elif p.coupled:
        feedback = validation = _coupled_signal(p, s)
    else:
        feedback = validation = _own_signal(p, s, code, at)

    feedback = math.inf if p.open_sense_resistor else (feedback + s.offsets[0]) * p.feedback_gain
    validation = (validation + s.offsets[1]) * p.validation_gain
    return (
        _convert(feedback * p.codes_per_unit + p.feedback_noise * feedback_noise),
        _convert(validation * p.codes_per_unit + p.validation_noise * validation_noise),
    )
