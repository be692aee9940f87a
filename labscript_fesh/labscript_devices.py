"""The devices that a connection table names. docs/scripting.md is their manual."""

from bisect import insort
from collections.abc import Iterator
from dataclasses import asdict
from os import PathLike
from typing import Any

from labscript import (
    AnalogOut,
    LabscriptError,
    PseudoclockDevice,
    compiler,
    set_passed_properties,
)

from gateware_amaranth.interface.converters import CLOCK_HZ
from gateware_amaranth.interface.records import Drive

from . import shot_file
from .coil.gains import Gains, GainSchedule
from .coil.settings import table_properties
from .errors import InputError
from .program import CoilSettings, Timeline
from .program.timeline import calls_of, compile_together
from .program.wire.config import config_registers
from .program.written.instructions import TICKS_PER_SECOND, number, to_ticks
from .script import labscript_patches, trigger
from .script.caller import origin, script_errors
from .script.coil_script import CoilScript, write_servo
from .script.field import check_plausible
from .script.files import load_eddy_currents, load_field, load_gains, load_mains, mains_in_amps
from .script.learned import learned_for
from .script.lines import lines
from .script.requirements import RequireCall
from .script.servo_keywords import REFERENCE_HZ, check_connection, check_servo
from .script.times import Times, precision
from .script.units import Conversion, conversions, has_volts_as_base
from .script.waveforms import Call, Gate, Waveforms
from .unit_conversions import CoilUnits

__all__ = ["CoilCurrent", "FeshbachServo"]

_DEVICE_KEYWORDS = ("added_properties", "call_parents_add_device")
_FIELD_UNITS = ("G", "mG")
_TABLE = "connection_table_properties"

GainsLike = Gains | GainSchedule | str | PathLike[str]


class CoilCurrent(Waveforms, AnalogOut):
    """A coil's current, in amperes: an `AnalogOut` that the servo holds in closed loop.

    Args:
        connection: 'ch0' to 'ch3'.
        limits: The lowest and highest set-point, in amperes. Required.
        unit_conversion_class: With the base unit 'A', or with 'V' and a derived unit 'A'. Bare
            numbers are in its base unit.
        default_value: The set-point until the first instruction. Without it the coil is off.
        gains: `Gains`, a `GainSchedule`, or the path of a schedule file. Required.
        field_calibration: The path of a calibration file, or (gauss per ampere, offset in gauss).
            It adds the units 'G' and 'mG'.
        series_switch: The lab's `DigitalOut` that closes the coil's circuit, or a list of them.
        bridge: The lab's `DigitalOut`s that reverse or rewire the coil.
        mains, eddy_currents: The paths of files that describe fields to cancel.
        learned: The path of a file from `fesh learn`, whose corrections are added to the moves.
        **kwargs: The settings of `labscript_fesh.program.CoilSettings`.
    """

    description = "coil current"
    _drive = Drive.CURRENT

    def __init__(
        self,
        name: str,
        parent_device: "FeshbachServo",
        connection: str,
        limits: tuple[float, float] | None = None,
        unit_conversion_class: Any = None,
        unit_conversion_parameters: dict[str, Any] | None = None,
        default_value: float | None = None,
        *,
        gains: GainsLike | None = None,
        field_calibration: Any = None,
        series_switch: Any = None,
        bridge: Any = None,
        mains: Any = None,
        eddy_currents: Any = None,
        learned: str | PathLike[str] | None = None,
        **kwargs: Any,
    ) -> None:
        device_kwargs = {key: kwargs.pop(key) for key in _DEVICE_KEYWORDS if key in kwargs}
        with script_errors(name):
            if not isinstance(parent_device, FeshbachServo):
                raise InputError(f"its parent is {parent_device!r}: give a FeshbachServo")
            self.settings = CoilSettings.from_dict({"limits": limits, **kwargs})
            config_registers(self.settings)
            gains, field = load_gains(gains), load_field(field_calibration)
            self._table_field, self._mains = field, load_mains(mains, field)
            described = shot_file.CoilDescription(
                name,
                self.settings,
                gains,
                field,
                mains_in_amps(self._mains, field),
                load_eddy_currents(eddy_currents),
            )
            switches, bridges = lines("series_switch", series_switch), lines("bridge", bridge)
            old_driver = None
            if has_volts_as_base(unit_conversion_class):
                # BLACS takes no class whose base unit is not the output's, so it never sees this.
                old_driver = unit_conversion_class(dict(unit_conversion_parameters or {}))
                unit_conversion_class = None
            if unit_conversion_class is None:
                unit_conversion_class = CoilUnits
                unit_conversion_parameters = asdict(field) if field else None
            elif field is not None:
                raise InputError("give field_calibration or unit_conversion_class, not both")
            AnalogOut.__init__(
                self,
                name,
                parent_device,
                connection,
                self.settings.limits,
                unit_conversion_class,
                unit_conversion_parameters,
                default_value,
                **device_kwargs,
            )
            self.calibration: Any
            self._units = conversions(self.calibration)
            if old_driver is not None:
                self.calibration = old_driver
                self._units |= conversions(old_driver)
            to_amps, _ = self._units[None]
            amps = 0.0
            if default_value is not None:
                amps = float(to_amps(number("default_value", default_value)))
            self._timeline = Timeline(
                self.settings,
                gains,
                default_value=amps,
                zero_is_off=old_driver is not None,
                mains=described.mains,
                eddy_currents=described.eddy_currents,
                learned=learned_for(described, connection, learned),
            )
        # Gains and corrections stay out of the table, so that new ones do not block older shots.
        for key, value in table_properties(self.settings).items():
            self.set_property(key, value, _TABLE)
        for key, wired in (("series_switch", switches), ("bridge", bridges)):
            if wired:
                self.set_property(key, sorted(line.name for line in wired), _TABLE)
        self._times = parent_device._times
        self.gate = Gate(self, self._timeline, self._times)
        self._script = CoilScript(described, self._timeline, switches, bridges)
        self._has_used_field = False

    @property
    def clock_limit(self) -> float:
        return self.settings.sample_rate

    def step(self, t: float, final: float, units: str | None = None) -> float:
        """As `constant`, but returns the planned time for the field to settle.

        It must know where the step starts, so call it after the instructions and switchings that
        lead up to it. The compiler warns if a later call makes its answer untrue.
        """
        with script_errors(self.name):
            call = Call("step", t)
            amps = self._in_base_unit(call, final, units)
            self._instructed()
            waits = self.parent_device._trigger_ticks[1:]
            return self._script.step(self._at(call, t), amps, self._origin(units), waits)

    def off(self, t: float) -> None:
        """Write the gate's off value at once. To spare the clamp diodes, ramp to zero first."""
        with script_errors(self.name):
            self._instructed().off(self._at(Call("off instruction", t), t), origin=origin())

    def set_gains(self, t: float, gains: GainsLike) -> None:
        """Use other gains from time `t`. The change does not move the gate."""
        with script_errors(self.name):
            self._timeline.set_gains(self._at(Call("set_gains", t), t), load_gains(gains))

    def acquire(
        self,
        label: str,
        start_time: float,
        end_time: float,
        wait_label: str = "",
        scale_factor: float | None = None,
        units: str | None = None,
        *,
        decimation: int = 1,
    ) -> float:
        """Save a window as the trace `label`, and return its length.

        Each point is the mean of `decimation` samples. The other arguments are `AnalogIn`'s.
        `wait_label` is not needed, since times are the script's, and traces are always in amperes.
        """
        with script_errors(self.name):
            if not isinstance(label, str) or not label.strip(". ") or {"/", "\0"} & set(label):
                raise InputError(f"the label {label!r} cannot name a trace: give text with no '/'")
            start_time, end_time = self._window(start_time, end_time)
            if scale_factor not in (None, 1) or units not in (None, "A"):
                raise InputError(
                    f"the acquisition {label!r} at t = {start_time:g} s is saved in amperes: leave "
                    "out scale_factor and units, and convert it in the analysis"
                )
            self._script.acquire(label, start_time, end_time, decimation)
        return end_time - start_time

    def require(
        self,
        start_time: float,
        end_time: float,
        within: float,
        units: str | None = None,
        *,
        decimation: int = 1,
    ) -> float:
        """Mark the shot as missed unless the current stays this close to the script in the window.

        Returns the window's length. `within` is in `units`, and holds for the mean of each
        `decimation` samples, on both ADCs.
        """
        with script_errors(self.name):
            call = Call("requirement", start_time)
            window = self._window(start_time, end_time)
            within, converters = call.number("within", within), self._converters(units, call)
            unit = units or self.calibration.base_unit
            self._script.require(
                RequireCall(*window, within, unit, decimation, *converters, origin())
            )
        return window[1] - window[0]

    def set_field_calibration(self, calibration: Any) -> None:
        """Use this calibration in this shot, in place of the connection table's.

        It takes what `field_calibration` takes. Call it before anything that is given in gauss.
        """
        with script_errors(self.name):
            if (field := load_field(calibration)) is None:
                raise InputError("set_field_calibration was given None: give a file or two numbers")
            if not isinstance(self.calibration, CoilUnits):
                raise InputError(
                    "its units come from its unit_conversion_class, so it cannot take a field "
                    "calibration: give the connection table field_calibration= in its place"
                )
            if self._has_used_field:
                raise InputError(
                    "set_field_calibration comes after a call in gauss, which has used the old "
                    "calibration: move it before the first such call"
                )
            if self._table_field is not None:
                check_plausible(field, self._table_field, self.settings.limits[1])
            mains = calls_of(self._timeline).mains = mains_in_amps(self._mains, field)
        self.calibration = CoilUnits(asdict(field))
        self._units = conversions(self.calibration)
        self._script.description = self._script.description._replace(calibration=field, mains=mains)

    def _at(self, call: Call, given: Any) -> float:
        return self._times.snap(call.t, precision(given))

    def _window(self, start_time: Any, end_time: Any) -> tuple[float, float]:
        start = self._times.snap(number("start_time", start_time), precision(start_time))
        return start, self._times.snap(number("end_time", end_time), precision(end_time))

    def _converters(self, units: str | None, call: object) -> tuple[Conversion, Conversion]:
        converters = super()._converters(units, call)
        self._has_used_field |= units in _FIELD_UNITS
        return converters

    def _origin(self, units: str | None) -> str:
        # A ramp from 0 G is refused for its negative current, which the script does not show.
        field = self._script.description.calibration
        if units in _FIELD_UNITS and field is not None and field.offset_gauss:
            return f"{origin()}; 0 A is {field.offset_gauss:g} G"
        return origin()


class FeshbachServo(PseudoclockDevice):
    """The controller. It keeps its own time, and is triggered at the start and after each wait.

    Args:
        trigger_device, trigger_connection: The card, and its line that is wired to the trigger
            input. Or the `trigger_device` of another clock, to share its line.
        com_port: Any pyserial port or URL, such as 'COM7' or 'virtual://coil'.
        baud_rate: As its gateware was built.
        board: 'ulx3s', 'saturn' or 'saturn-lpddr', which decides how big a program may be.
        clock_line: In place of those two, a clock line that is wired to the trigger input.
        trigger_edge_type: 'rising' or 'falling'.
        reference_clock: 10e6 to take time from the lab's reference, and not the board's crystal.
        **kwargs: labscript's own, such as `worker`.
    """

    description = "Feshbach coil servo"
    allowed_children = [CoilCurrent]
    trigger_minimum_duration = 1e-6
    clock_resolution = 1 / CLOCK_HZ

    @set_passed_properties({_TABLE: ["com_port", "baud_rate", "board"]})
    def __init__(
        self,
        name: str,
        trigger_device: Any = None,
        trigger_connection: str | None = None,
        com_port: str | None = None,
        baud_rate: int = 3_000_000,
        board: str = "ulx3s",
        *,
        clock_line: Any = None,
        trigger_edge_type: str = "rising",
        reference_clock: float | None = None,
        **kwargs: Any,
    ) -> None:
        self._computer = kwargs.get("worker") or kwargs.get("gui")
        with script_errors(name):
            check_servo(com_port, baud_rate, board, reference_clock)
            for other in compiler.inventory:
                same = isinstance(other, FeshbachServo) and other.com_port == com_port
                if (
                    same
                    and other._computer == self._computer
                    and "virtual://" not in other.com_port
                ):
                    raise InputError(f"{other.name} already has the port {com_port}: give another")
            line = trigger.trigger_line(
                name, trigger_device, trigger_connection, clock_line, trigger_edge_type
            )
        self.com_port = self.BLACS_connection = str(com_port)
        self.baud_rate, self.board = int(baud_rate), board
        self.trigger_edge_type = trigger_edge_type
        self.reference_clock = reference_clock and REFERENCE_HZ
        PseudoclockDevice.__init__(self, name, line, "trigger", **kwargs)
        # Only where they are not the default, so that shots from before they existed still match.
        if trigger_edge_type != "rising":
            self.set_property("trigger_edge_type", trigger_edge_type, _TABLE)
        if self.reference_clock:
            self.set_property("reference_clock", self.reference_clock, _TABLE)
        labscript_patches.tidy_before_compiling(line, name)
        self._times = Times(line.pseudoclock_device.clock_resolution)
        #: In order.
        self._trigger_ticks: list[int] = []

    def add_device(self, device: Any) -> None:
        with script_errors(self.name):
            if not isinstance(device, CoilCurrent):
                raise InputError(f"{device.name} must be a CoilCurrent")
            taken = {coil.connection: coil.name for coil in self.child_devices}
            check_connection(device.name, device.connection, taken)
        PseudoclockDevice.add_device(self, device)

    def set_initial_trigger_time(self, t: float) -> None:
        if t and trigger.is_clock_line(self.trigger_device):
            raise LabscriptError(
                f"{self.name}: a clock line always ticks at t = 0: to start later, trigger the "
                "servo from a digital line"
            )
        PseudoclockDevice.set_initial_trigger_time(self, t)

    def trigger(self, t: Any, duration: float, wait_delay: float = 0) -> None:
        """labscript calls this at the start and for each wait."""
        t = self.initial_trigger_time if isinstance(t, str) else t
        # In float32, labscript would put the pulse beside the master's wait, not on it.
        exact = float(round(t, 10))
        insort(self._trigger_ticks, to_ticks("a trigger", self._times.snap(exact, precision(t))))
        PseudoclockDevice.trigger(self, exact, duration, wait_delay)

    def generate_code(self, hdf5_file: Any) -> None:
        # Not PseudoclockDevice's own, which would expand every ramp into clock ticks.
        with script_errors(self.name):
            trigger.check_pulses(self.trigger_device, self.trigger_times)
        labscript_patches.drop_last_tick(self.trigger_device)
        # A wait before the initial trigger also pulses the line, and so starts the program.
        first, *waits = (ticks / TICKS_PER_SECOND for ticks in self._trigger_ticks)
        stop = self._times.snap(float(self.stop_time), precision(self.stop_time))
        coils = dict(sorted((int(coil.connection[2:]), coil) for coil in self.child_devices))
        scripts = {channel: script_of(coil) for channel, coil in coils.items()}
        for channel, script in scripts.items():
            script.finish(waits, _traces_beside(coils[channel]))
        with script_errors(""):
            programs = compile_together(
                {channel: script.timeline for channel, script in scripts.items()},
                stop,
                start_time=first,
                board=self.board,
                baud_rate=self.baud_rate,
                reference_clock=self.reference_clock,
                trigger_edge_type=self.trigger_edge_type,
                names={channel: coil.name for channel, coil in coils.items()},
                warn=lambda channel, message: scripts[channel].warn(message),
                tell=lambda channel, message: print(f"{coils[channel].name}: {message}"),
            )
        write_servo(hdf5_file, self.name, scripts, programs)


def script_of(coil: CoilCurrent) -> CoilScript:
    """For `fesh simulate`, which needs more of a coil than the shot file keeps."""
    return coil._script


def _traces_beside(coil: CoilCurrent) -> Iterator[str | None]:
    """The names of the traces that the shot's other devices may save."""
    for device in compiler.inventory:
        if isinstance(device, CoilCurrent):
            yield from script_of(device).trace_names() if device is not coil else ()
        elif isinstance(found := getattr(device, "acquisitions", None), list):
            yield from (each.get("label") for each in found if isinstance(each, dict))
