"""A plant as two records that `dynamics.step` works on."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from gateware_amaranth.interface import converters as chips

from ...coil.loop import SINC_CYCLES, SINC_STAGES
from ...errors import InputError
from . import dynamics as d
from .parameters import PARAMETERS, checked, read_plant_file

#: Faults that `dynamics` reads by name.
_FLAGS = ("supply_off", "open_gate", "shorted_mosfet", "open_sense_resistor", "open_circuit")
PLANT_FAULTS = (
    *_FLAGS,
    "reversed_sensor",
    "sensor_unpowered",
    "noisy_adc",
    "validation_gain",
    "reversed_validation",
    "stuck_dac_bit",
    "bipolar_dac",
)
#: A noisy feedback ADC has this many times the usual noise, whatever `noise` is.
_NOISY = 100
_BIPOLAR_VOLTS = -10.0

#: Noise is quoted at this sample period, and is white.
_NOISE_PERIOD = 32e-6
#: A MOSFET's transconductance is quoted at this current.
_QUOTED_AMPS = 100.0
_DRIFT_PERIODS = np.geomspace(100.0, 2e5, d.DRIFT_TERMS)


class Plant:
    """`parameters` and `state` are arrays of one record each, which may be replaced by views."""

    def __init__(
        self,
        kind: str,
        period: float,
        values: dict[str, float],
        seed: int,
        noise: float,
        heat: bool = False,
        channel: int = 0,
    ) -> None:
        self.kind, self.values = kind, values
        self._seed, self._noise, self._channel = seed, noise, channel
        self._faults: set[str] = set()
        self.parameters: Any = np.zeros(1, d.PARAMETERS)
        self.state: Any = np.zeros(1, d.STATE)
        self.parameters["period"], self.parameters["channel"] = period, channel
        self._set_chain()
        if kind == "coil":
            self._set_coil(period, noise)
            self._set_heat(period, heat)
        elif kind == "rc":
            self.parameters["rc_gain"] = values["gain"]
            self.parameters["rc_rate"] = 2 * math.pi * values["corner"]
        self.rest(0, 0.0)

    def _random(self, *key: int) -> np.random.Generator:
        branch = (self._channel,) if self._channel else ()
        return np.random.default_rng(np.random.SeedSequence([self._seed, *key], spawn_key=branch))

    def _set_chain(self) -> None:
        """The converters and sensors, with their faults."""
        p, v, faults = self.parameters[0], self.values, self._faults
        cycle = 1 / chips.ADC_CLOCK_HZ
        sinc_delay = (SINC_STAGES * (SINC_CYCLES - 1) - 1) / 2 * cycle
        p["delay"] = v["dac_settling"] + v["front_end_delay"] + sinc_delay
        p["blur"] = math.sqrt(SINC_STAGES * (SINC_CYCLES**2 - 1) / 12) * cycle
        p["dac_min"] = _BIPOLAR_VOLTS if "bipolar_dac" in faults else v["dac_min"]
        p["dac_step"] = (v["dac_max"] - p["dac_min"]) / chips.DAC_MAX
        p["dac_mask"] = ~(("stuck_dac_bit" in faults) << int(v["faulty_dac_bit"]))
        self._dac = float(p["dac_min"]), float(p["dac_step"]), int(p["dac_mask"])
        amps_per_volt = v.get("amps_per_volt", 1.0)
        # A netlist has its own sensors, so that its signals are in volts already.
        units_per_volt = 1.0 if self.kind == "spice" else amps_per_volt
        p["codes_per_unit"] = 1 / (units_per_volt * chips.ADC_VOLTS_PER_CODE)
        volts = math.hypot(v["adc_noise"], v.get("transducer_noise", 0.0) / amps_per_volt)
        codes = volts * math.sqrt(_NOISE_PERIOD / p["period"]) / chips.ADC_VOLTS_PER_CODE
        p["feedback_noise"] = codes * (_NOISY if "noisy_adc" in faults else self._noise)
        p["validation_noise"] = codes * self._noise
        p["sensor_offsets"] = v["sensor_offset"], v["validation_offset"]
        p["sensor_offsets"] *= units_per_volt / amps_per_volt
        p["feedback_gain"] = -1 if "reversed_sensor" in faults else 1
        p["feedback_gain"] *= "sensor_unpowered" not in faults
        p["validation_gain"] = -1 if "reversed_validation" in faults else 1
        p["validation_gain"] *= 0.9 if "validation_gain" in faults else 1

    def _set_coil(self, period: float, noise: float) -> None:
        p, v = self.parameters[0], self.values
        square_law = v["mosfets"] * v["transconductance"] ** 2 / (4 * _QUOTED_AMPS)
        fully_on = 1 / (2 * square_law * (d.FULL_GATE - v["threshold"]))
        if v["resistance"] <= fully_on:
            raise InputError(
                f"resistance = {v['resistance']:g} ohm is the whole circuit's, but the MOSFETs "
                f"alone have {fully_on:.3g} ohm: raise it, or `mosfets` or `transconductance`"
            )
        if v["clamp_voltage"] <= v["supply"]:
            raise InputError(
                f"the supply's {v['supply']:g} V would conduct through the clamp diodes: lower "
                f"it, or raise clamp_voltage = {v['clamp_voltage']:g} in a plant file"
            )
        if v["gate_drain_capacitance"] >= v["gate_capacitance"]:
            raise InputError(
                f"gate_drain_capacitance = {v['gate_drain_capacitance']:g} F is a part of "
                f"gate_capacitance = {v['gate_capacitance']:g} F, so it must be smaller"
            )
        p["is_coil"] = 1
        p["supply"] = v["supply"]
        p["ripple_rms"] = noise * v["supply_noise"]
        p["ripple_kept"] = math.exp(-2 * math.pi * v["supply_noise_corner"] * period)
        p["ripple_fresh"] = p["ripple_rms"] * math.sqrt(1 - p["ripple_kept"] ** 2)
        p["copper_resistance"] = v["resistance"] - fully_on
        p["resistance"] = p["copper_resistance"] + v["supply_resistance"]
        p["inductance"] = v["inductance"] + v["supply_inductance"]
        p["gate_resistance"] = v["gate_resistance"]
        p["gate_capacitance"] = v["gate_capacitance"]
        p["miller_capacitance"] = v["gate_drain_capacitance"]
        p["square_law"] = square_law
        p["threshold"] = v["threshold"]
        p["softness"] = 2 * v["subthreshold_swing"] / math.log(10)
        p["modulation"] = v["channel_modulation"]
        p["clamp_volts"] = v["clamp_voltage"]
        p["clamp_siemens"] = v["mosfets"] / v["clamp_resistance"]

        # Equal sines, evenly spread in log frequency, are 1/f noise that any time can be read from.
        random, shape = self._random(), (2, d.DRIFT_TERMS)
        p["drift_rates"] = 2 * np.pi / _DRIFT_PERIODS * random.uniform(0.7, 1.4, shape)
        p["drift_phases"] = random.uniform(0, 2 * np.pi, shape)
        p["drift_amplitude"] = noise * v["transducer_drift"] * math.sqrt(2 / d.DRIFT_TERMS)

    def _set_heat(self, period: float, heat: bool) -> None:
        p, v = self.parameters[0], self.values
        terms, cooling_time = range(1, d.JUNCTION_TERMS + 1), v["coil_cooling_time"]
        times = [*(v[f"junction_time_{term}"] for term in terms), cooling_time]
        rises = [v[f"junction_resistance_{term}"] for term in terms]
        p["heats"] = heat
        p["cooling"] = -np.expm1(-period / np.array(times))
        p["kelvin_per_watt"] = [*rises, cooling_time / v["coil_heat_capacity"]]
        for name in ("mosfets", "threshold_per_kelvin", "resistance_per_kelvin"):
            p[name] = v[name]

    def rest(self, shot: int, time: float) -> None:
        """Off, with the DAC at code 0, `time` seconds after the first shot.

        Faults and `peak` stay. Heat has decayed from the moment when current last flowed, so that
        a shot does not depend on how long the host has let the rig idle since.
        """
        p, s = self.parameters[0], self.state[0]
        periods = max(time - s["last_driven"], 0.0) / p["period"]
        kelvin, peak = s["kelvin_when_driven"] * (1 - p["cooling"]) ** periods, s["peak"]
        random = self._random(shot, 1)
        self.state[:] = 0
        s["kelvin"] = s["kelvin_when_driven"] = kelvin
        s["peak"] = peak
        s["key"] = random.integers(1 << 52)
        s["ripple"] = p["ripple_rms"] * random.standard_normal()
        s["clock"] = s["last_driven"] = time
        s["threshold"], s["resistance"] = p["threshold"], p["resistance"]
        s["gate"] = p["dac_min"]
        s["drain"] = p["supply"]
        s["output"] = s["mean"] = p["rc_gain"] * p["dac_min"]

    def set_fault(self, name: str, present: bool) -> None:
        if name not in PLANT_FAULTS:
            raise InputError(f"no plant fault is called {name!r}: choose from {PLANT_FAULTS}")
        if name == "supply_off" and self.kind == "spice":
            raise InputError("supply_off needs the coil plant: set the netlist's supply to 0 V")
        if name in _FLAGS:
            self.parameters[name] = present
        self._faults = self._faults | {name} if present else self._faults - {name}
        self._set_chain()
        self.state["idle"] = 0

    def gate_volts(self, code: int) -> float:
        """What a netlist gets for a DAC code. A series switch that opens cuts the stage off."""
        lowest, step, mask = self._dac
        if "open_circuit" in self._faults or "open_gate" in self._faults:
            return 0.0
        return d.FULL_GATE if "shorted_mosfet" in self._faults else lowest + (code & mask) * step

    @property
    def output(self) -> float:
        """The coil's true current, or the RC filter's voltage, whatever the ADCs read."""
        return float(self.state[0]["output"])

    @property
    def lag(self) -> float:
        """Seconds from the middle of the true signal that the state's `mean` averages to DRDY."""
        p = self.parameters[0]
        return float(p["period"] / 2 + p["delay"] - self.values["dac_settling"])

    def take_peak(self) -> float:
        """The largest `output` since the last call."""
        peak, self.state["peak"] = float(self.state[0]["peak"]), self.output
        return peak


def couple(plants: Sequence[Plant]) -> None:
    """Gives the plants of one board the mutual inductances that their `coupling` asks for."""
    coefficients = [plant.values.get("coupling", 0.0) for plant in plants]
    if not any(coefficients):
        return
    if math.hypot(*coefficients) > 1:
        raise InputError(
            "no coils can have these couplings to ch0, and none to each other: lower them until "
            "their squares add up to 1 at most"
        )
    first = plants[0]
    for channel, (plant, coefficient) in enumerate(zip(plants, coefficients, strict=True)):
        henries = coefficient * math.sqrt(first.values["inductance"] * plant.values["inductance"])
        first.parameters["mutual"][0, channel] = plant.parameters["mutual"][0, 0] = henries
        plant.parameters["coupled"] = 1


def make_plant(
    kind: str,
    period: float,
    *,
    seed: int = 0,
    noise: float = 1.0,
    supply: float | None = None,
    file: str | os.PathLike[str] | None = None,
    heat: bool = False,
    channel: int = 0,
) -> Plant:
    """`noise` scales each channel's own noise and drift. `supply` overrides the file's."""
    if kind not in PARAMETERS:
        raise InputError(f"there is no plant {kind!r}: choose {', '.join(PARAMETERS)}")
    if seed < 0:
        raise InputError(f"seed={seed}: give a whole number, 0 or more")
    if not 0 <= noise <= 1e6:
        raise InputError(f"noise={noise:g}: give 0 for none, 1 for the usual, or up to 1e6")
    if heat and kind != "coil":
        raise InputError(f"the {kind} plant has nothing that warms up: leave out heat=1")
    values = {name: parameter.default for name, parameter in PARAMETERS[kind].items()}
    if file is not None:
        values |= read_plant_file(kind, file, channel)
    if supply is not None:
        values["supply"] = checked(kind, "supply", supply)
    return Plant(kind, period, values, seed, noise, heat, channel)
