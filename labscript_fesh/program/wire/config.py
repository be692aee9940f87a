"""`CoilSettings` as the gateware's configuration registers."""

import math

from gateware_amaranth.interface import registers
from gateware_amaranth.interface.registers import CONFIG

from ...coil.settings import CoilSettings
from ...errors import InputError

#: The share of the gate's range above which it counts as having no more to give.
_SATURATED = 0.98
#: Seconds past `max_on_time` at which a ramp-down that has not finished is cut.
_ON_GRACE = 0.098
#: The gateware counts on-time in the ADC's samples, but a program follows the board's clock. So
#: it allows for an ADC that is this much too fast, by up to this many seconds of the grace.
_ADC_CLOCK_ERROR, _MOST_SLACK = 3e-4, 0.05
#: Seconds in which the allowance for backward ringing falls to 1/e. A damped coil rings out sooner.
_RINGING_TIME = 2e-3


def config_registers(settings: CoilSettings) -> dict[str, int]:
    """Every register that the settings alone decide.

    Raises `InputError` for a setting that its register cannot hold.
    """
    s = settings
    gate_min, gate_max = s.gate_limit_codes
    values = {
        "period": s.period_cycles,
        "adc_divider": s.adc_divider,
        "dac_divider": s.dac_divider,
        "bipolar": int(s.dac_range[0] < 0),
        "invert_feedback": int(s.polarity < 0),
        "invert_validation": int(s.validation_polarity < 0),
        "use_interlock": int(s.interlock),
        "setpoint_max": s.setpoint_max_code,
        "gate_min": gate_min,
        "gate_max": gate_max,
        "gate_saturated": round(gate_min + _SATURATED * (gate_max - gate_min)),
        "on_samples": CONFIG.largest("on_samples"),
        "on_grace": int(_ON_GRACE * s.sample_rate),
        "continuous": round(s.continuous_current / s.amps_per_code),
    }
    losses = 1 << registers.RINGING_DECAY_SHIFT
    values["ringing_samples"] = round(_RINGING_TIME * s.sample_rate / losses) - 1
    coarse_step = s.amps_per_code * (1 << registers.COARSE_SHIFT)
    for name in ("over_current", "tracking_tolerance", "disagreement_tolerance"):
        values[name] = min(int(getattr(s, name) / coarse_step), CONFIG.largest(name))
    scaled = [
        ("tracking_samples", "tracking_time", s.sample_rate),
        ("saturation_samples", "saturation_time", s.sample_rate),
        ("disagreement_samples", "disagreement_time", s.sample_rate),
        ("heartbeat_samples", "heartbeat_timeout", s.sample_rate),
    ]
    for register, name, scale in scaled:
        values[register] = _register(register, name, getattr(s, name), scale)
    if math.isfinite(s.max_on_time):
        longest = _register("on_samples", "max_on_time", s.max_on_time, s.sample_rate)
        slack = int(min(longest * _ADC_CLOCK_ERROR, _MOST_SLACK * s.sample_rate))
        values["on_samples"] = min(longest + slack, CONFIG.largest("on_samples") - 1)
        values["on_grace"] -= slack
    values["current_fall"] = rate_code(s, s.ramp_down_rate, s.amps_per_code)
    values["gate_fall"] = rate_code(s, s.gate_ramp_down_rate, s.volts_per_gate_code)
    return values | _heat_registers(s)


def rate_code(settings: CoilSettings, rate: float, step: float) -> int:
    """A ramp's rate as the gateware takes it; `step` is one code in the rate's own unit."""
    code = rate * settings.sample_period / step * (1 << registers.RATE_FRACTION)
    return int(min(max(code - 1, 0), CONFIG.largest("current_fall")))


def _register(register: str, name: str, value: float, scale: float) -> int:
    code = math.ceil(value * scale - 1e-6)
    if code >= CONFIG.largest(register):  # The largest would mean no limit.
        raise InputError(
            f"{name}={value:g} is more than the controller can count: "
            f"give {0.999 * CONFIG.largest(register) / scale:.4g} or less"
        )
    return code


def _heat_registers(s: CoilSettings) -> dict[str, int]:
    values = {"full_current": 0}
    amps = s.amps_per_code * (1 << registers.COARSE_SHIFT)
    for part, budget in (("coil", s.coil_budget), ("mosfet", s.mosfet_budget)):
        cooling, store = f"{part}_cooling", f"{part}_budget"
        values[cooling], values[store] = CONFIG.largest(cooling), CONFIG.largest(store)
        if budget is not None and s.coil_resistance is not None:
            watts = s.coil_resistance * amps**2 * (1 << registers.HEAT_POWER_SHIFT)
            joules = watts * s.sample_period * (1 << registers.HEAT_BUDGET_SHIFT)
            values[cooling] = min(round(budget[0] / watts), values[cooling])
            values[store] = _register(store, f"{store}'s energy", budget[1], 1 / joules)
    if s.mosfet_budget and s.supply_voltage and s.coil_resistance:
        scale = 1 / (s.coil_resistance * amps)
        values["full_current"] = _register(
            "full_current", "supply_voltage", s.supply_voltage, scale
        )
    return values
