"""The waveform calls that a coil and its gate share, with `AnalogOut`'s signatures."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from labscript import AnalogOut, compiler, config

from gateware_amaranth.interface.records import Drive

from ..errors import InputError
from ..program import Timeline
from ..program.timeline import calls_of
from ..program.written.instructions import TICKS_PER_SECOND, FromPresent, Function, number
from .caller import origin, script_errors
from .shapes import fixed_arguments, labscript_shape
from .times import Times, precision
from .units import Conversion, Conversions, same

_TICK = 1 / TICKS_PER_SECOND
#: What scripts ask of any output, and what a gate has in common with its coil.
_AS_THE_COIL = (
    "t0",
    "trigger_delay",
    "wait_delay",
    "clock_limit",
    "connection",
    "parent_device",
    "parent_clock_line",
    "pseudoclock_device",
    "quantise_to_pseudoclock",
)


class Call:
    """A call in the script. Its words are put together only if there is an error."""

    def __init__(self, name: str, t: Any) -> None:
        if not compiler.start_called:
            raise InputError("there is an instruction before start(): call start() first")
        self.name = name
        self.t = float(t) if _is_plain(t) else number(f"the time of the {name}", t)

    def __str__(self) -> str:
        return f"the {self.name} at t = {round(self.t, 10) + 0:.12g} s"

    def number(self, what: str, value: Any) -> float:
        return float(value) if _is_plain(value) else number(f"the {what} of {self}", value)


def _is_plain(value: Any) -> bool:
    return isinstance(value, (float, int)) and -1e300 < value < 1e300


def _ramp_method(name: str) -> Callable[..., float]:
    """One of the ramps that need only their two ends."""

    def method(
        self: "Waveforms",
        t: float,
        duration: float,
        initial: float | None,
        final: float,
        samplerate: float | None = None,
        units: str | None = None,
        truncation: float = 1.0,
    ) -> float:
        return self._shape(name, t, duration, units, truncation, initial=initial, final=final)

    method.__name__ = method.__qualname__ = name
    method.__doc__ = getattr(AnalogOut, name).__doc__
    return method


class Waveforms:
    """`samplerate` is optional and ignored: a waveform is evaluated at every sample of the loop.

    `initial=None` starts a ramp from the value that the output has at that time.
    """

    name: str
    _drive: Drive
    _timeline: Timeline
    _times: Times
    _units: Conversions

    ramp = _ramp_method("ramp")
    sine_ramp = _ramp_method("sine_ramp")
    sine4_ramp = _ramp_method("sine4_ramp")
    sine4_reverse_ramp = _ramp_method("sine4_reverse_ramp")
    piecewise_accel_ramp = _ramp_method("piecewise_accel_ramp")

    def constant(self, t: float, value: float, units: str | None = None) -> None:
        with script_errors(self.name):
            call = Call("constant", t)
            self._put(call, precision(t), 0, self._in_base_unit(call, value, units), units)

    def minjerk_ramp(
        self,
        t: float,
        duration: float,
        initial: float | None,
        final: float,
        units: str | None = None,
        truncation: float = 1.0,
        *,
        samplerate: float | None = None,
    ) -> float:
        """The ramp with no step in slope or curvature at either end."""
        return self._shape(
            "minjerk_ramp", t, duration, units, truncation, initial=initial, final=final
        )

    def exp_ramp(
        self,
        t: float,
        duration: float,
        initial: float | None,
        final: float,
        samplerate: float | None = None,
        zero: float = 0,
        units: str | None = None,
        truncation: float | None = None,
        truncation_type: str = "linear",
        **kwargs: Any,
    ) -> float:
        cut = kwargs.get("trunc", truncation), kwargs.get("trunc_type", truncation_type)
        return self._shape(
            "exp_ramp", t, duration, units, *cut, initial=initial, final=final, zero=zero
        )

    def exp_ramp_t(
        self,
        t: float,
        duration: float,
        initial: float | None,
        final: float,
        time_constant: float,
        samplerate: float | None = None,
        units: str | None = None,
        truncation: float | None = None,
        truncation_type: str = "linear",
        **kwargs: Any,
    ) -> float:
        cut = kwargs.get("trunc", truncation), kwargs.get("trunc_type", truncation_type)
        values: dict[str, Any] = {
            "initial": initial,
            "final": final,
            "time_constant": time_constant,
        }
        return self._shape("exp_ramp_t", t, duration, units, *cut, **values)

    def sine(
        self,
        t: float,
        duration: float,
        amplitude: float,
        angfreq: float,
        phase: float,
        dc_offset: float,
        samplerate: float | None = None,
        units: str | None = None,
        truncation: float = 1.0,
    ) -> float:
        values = {"amplitude": amplitude, "angfreq": angfreq, "dc_offset": dc_offset}
        return self._shape("sine", t, duration, units, truncation, None, phase=phase, **values)

    def square_wave(
        self,
        t: float,
        duration: float,
        amplitude: float,
        frequency: float,
        phase: float,
        offset: float,
        duty_cycle: float,
        samplerate: float | None = None,
        units: str | None = None,
        truncation: float = 1.0,
    ) -> float:
        values = {"amplitude": amplitude, "offset": offset}
        values |= {"frequency": frequency, "phase": phase, "duty_cycle": duty_cycle}
        return self._shape("square_wave", t, duration, units, truncation, None, **values)

    def square_wave_levels(
        self,
        t: float,
        duration: float,
        level_0: float,
        level_1: float,
        frequency: float,
        phase: float,
        duty_cycle: float,
        samplerate: float | None = None,
        units: str | None = None,
        truncation: float = 1.0,
    ) -> float:
        values = {"level_0": level_0, "level_1": level_1}
        values |= {"frequency": frequency, "phase": phase, "duty_cycle": duty_cycle}
        return self._shape("square_wave_levels", t, duration, units, truncation, None, **values)

    def customramp(
        self, t: float, duration: float, function: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> float:
        """`function(t, duration, *args, **kwargs)` gets an array of times since `t`."""
        kwargs.pop("samplerate", None)
        units, truncation = kwargs.pop("units", None), kwargs.pop("truncation", 1.0)
        with script_errors(self.name):
            longest = Call("customramp", t).number("duration", duration)
        function = fixed_arguments(function, max(longest, 0) or math.inf, args, kwargs)
        return self._shape("customramp", t, duration, units, truncation, function=function)

    def add_instruction(self, time: float, instruction: Any, units: str | None = None) -> None:
        """labscript's low-level form: a value, or a dictionary that describes a ramp."""
        if not isinstance(instruction, dict):
            self.constant(time, instruction, units)
            return
        with script_errors(self.name):
            call = Call(instruction.get("description", "ramp"), time)
            units, function = instruction.get("units"), instruction["function"]
            to_base, _ = self._converters(units, call)
            duration = call.number("end time", instruction["end time"]) - call.t
            rounding = precision(time, instruction["end time"])
            self._put(call, rounding, duration, lambda t: to_base(function(t)), units)

    def _shape(
        self,
        method: str,
        t: float,
        duration: float,
        units: str | None,
        truncation: float | None,
        truncation_type: str | None = None,
        **values: Any,
    ) -> float:
        """Add the waveform of labscript's `method`, and return its length."""
        with script_errors(self.name):
            call, rounding = Call(method, t), precision(t, duration, truncation)
            to_base, from_base = self._converters(units, call)
            t, duration = call.t, call.number("duration", duration)
            # A zero-length ramp is a step to where it would have ended.
            is_step = self._times.snap(t, rounding) == self._times.snap(t + duration, rounding)
            if duration < 0 and not is_step:
                raise InputError(f"{call} has a duration of {duration:g} s: give 0 or more")
            if truncation is not None or truncation_type is None:
                values["truncation"] = truncation
            for key, value in values.items():
                if key != "function" and not (key == "initial" and value is None):
                    values[key] = call.number(key, value)
            if truncation_type is not None:
                values["truncation_type"] = truncation_type
            span = duration if not is_step else 1.0 if "final" in values else _TICK

            def build(arguments: dict[str, Any]) -> tuple[float, Any]:
                start = 0.0 if is_step else t
                length, shape = labscript_shape(method, self.name, call, start, span, arguments)
                if not callable(shape):
                    return length, None if shape is None else float(to_base(shape))
                reach = length if is_step else round(t + span, 10) - round(t, 10)

                def waveform(elapsed: Any) -> Any:
                    elapsed = elapsed + reach if is_step else np.minimum(elapsed, reach)
                    return to_base(np.asarray(shape(elapsed)))

                return length, waveform

            if values.get("initial", 0) is None:
                length, waveform = self._from_present(
                    lambda present: build(values | {"initial": float(from_base(present))}),
                    call,
                    rounding,
                    span,
                    values,
                )
            else:
                length, waveform = build(values)
            if waveform is not None:
                # As in labscript, a flat ramp is a constant, and other calls may fall within it.
                lasts = not is_step and not isinstance(waveform, float)
                self._put(call, rounding, length if lasts else 0, waveform, units)
            return 0.0 if is_step else length

    def _from_present(
        self,
        build: Callable[[float], tuple[float, Any]],
        call: Call,
        rounding: float,
        duration: float,
        values: dict[str, Any],
    ) -> tuple[float, FromPresent | None]:
        """A ramp's length now, and its waveform once every earlier instruction is known."""
        truncation = values.get("truncation")
        if truncation is not None and values.get("truncation_type") == "linear":
            t = self._times.snap(call.t, rounding)
            length, _ = build(calls_of(self._timeline).present(self._drive, t, call.name))
        elif truncation in (None, 1):
            length = duration
        else:
            flat = {"initial": 0, "final": 1, "truncation": truncation}
            length, _ = labscript_shape("ramp", self.name, call, 0, duration, flat)

        def make(present: float) -> float | Function:
            true_length, waveform = build(present)
            if not math.isclose(true_length, length, abs_tol=_TICK):
                raise InputError(
                    f"{call} is truncated at a value, so its length depends on where it "
                    "starts, and a later call changed that: give its initial value, or call it "
                    "after the instructions that come before it"
                )
            return waveform

        return length, FromPresent(make) if length > 0 else None

    def _converters(self, units: str | None, call: object) -> tuple[Conversion, Conversion]:
        if not (units is None or isinstance(units, str)) or units not in self._units:
            needs_field = units in ("G", "mG") and self._drive == Drive.CURRENT
            known = ", ".join(repr(unit) for unit in self._units if unit)
            raise InputError(
                f"{call} has the unknown units {units!r}: use {known}"
                + (", or give the coil a field_calibration" if needs_field else "")
            )
        return self._units[units]

    def _in_base_unit(self, call: Call, value: Any, units: str | None) -> float:
        to_base, _ = self._converters(units, call)
        return float(to_base(call.number("value", value)))

    def _origin(self, units: str | None) -> str:
        """What an error says in brackets about an instruction."""
        return origin()

    def _instructed(self) -> Timeline:
        """The timeline, for an instruction. Its warnings come at `stop`, and are decided now."""
        calls_of(self._timeline).quiet = config.suppress_all_warnings
        return self._timeline

    def _put(
        self, call: Call, rounding: float, length: float, waveform: Any, units: str | None
    ) -> None:
        """`rounding` is the `precision` of the times that the script gave."""
        start, end = self._times.snap(call.t, rounding), self._times.snap(call.t + length, rounding)
        if abs(end - start - length) > _TICK / 2:
            if end > start:
                waveform = _faster(waveform, length / (end - start))
            length = end - start
        timeline, where = self._instructed(), self._origin(units)
        if self._drive == Drive.GATE:
            timeline.gate(start, length, waveform, name=f"gate {call.name}", origin=where)
        else:
            timeline.current(start, length, waveform, name=call.name, origin=where)


def _faster(waveform: Any, factor: float) -> Any:
    """A ramp whose ends have moved must still reach its final value."""
    if isinstance(waveform, FromPresent):
        return FromPresent(lambda present: _faster(waveform.make(present), factor))
    return (lambda elapsed: waveform(elapsed * factor)) if callable(waveform) else waveform


class Gate(Waveforms):
    """`coil.gate`: drives the MOSFETs' gates in open loop, in volts."""

    description = "coil gate"
    _drive = Drive.GATE
    _units = {
        None: (same, same),
        "V": (same, same),
        "mV": (lambda millivolts: millivolts / 1000, lambda volts: volts * 1000),
    }

    def __init__(self, coil: AnalogOut, timeline: Timeline, times: Times) -> None:
        self.name, self.limits = f"{coil.name}.gate", timeline.settings.gate_limits
        self.default_value = self.limits[0]
        self._coil, self._timeline, self._times = coil, timeline, times

    def __getattr__(self, name: str) -> Any:
        if name not in _AS_THE_COIL:
            raise AttributeError(f"a coil's gate has no attribute {name!r}")
        return getattr(self._coil, name)

    def apply_calibration(self, value: Any, units: str) -> Any:
        """`value` in volts."""
        with script_errors(self.name):
            to_volts, _ = self._converters(units, "the value")
            return to_volts(value)
