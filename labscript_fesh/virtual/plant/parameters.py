"""The plants' parameters, in SI units, and the TOML file that replaces some of them."""

import difflib
import os
import tomllib
from typing import NamedTuple

from ...coil.loop import DAC_SETTLING, FRONT_END_DELAY
from ...errors import InputError
from ...tables import read_text

MAX_FILE_CHARACTERS = 100_000


class Parameter(NamedTuple):
    default: float
    lowest: float
    highest: float
    unit: str


_CHAIN = {
    "dac_min": Parameter(0.0, -10, 0, "V"),
    "dac_max": Parameter(10.0, 1, 10, "V"),
    "dac_settling": Parameter(DAC_SETTLING, 0, 10e-6, "s"),
    "front_end_delay": Parameter(FRONT_END_DELAY, 0, 30e-6, "s"),
    "adc_noise": Parameter(2.74e-6, 0, 0.1, "V"),
    "faulty_dac_bit": Parameter(12, 0, 19, "counted from the lowest"),
}
_JUNCTION = ((0.01, 0.5e-3), (0.04, 8e-3), (0.10, 60e-3), (0.09, 0.3))
_HEAT = {
    **{
        f"junction_{name}_{term}": parameter
        for term, (rise, time) in enumerate(_JUNCTION, 1)
        for name, parameter in (
            ("resistance", Parameter(rise, 0, 100, "K/W")),
            ("time", Parameter(time, 1e-5, 1e4, "s")),
        )
    },
    "threshold_per_kelvin": Parameter(-6e-3, -0.05, 0.05, "V/K"),
    "resistance_per_kelvin": Parameter(0.0039, 0, 0.01, "1/K"),
    "coil_heat_capacity": Parameter(2000.0, 0.1, 1e7, "J/K"),
    "coil_cooling_time": Parameter(20.0, 1e-3, 1e5, "s"),
}
_WHOLE = ("mosfets", "faulty_dac_bit")
_CHANNELS = ("ch0", "ch1", "ch2", "ch3")
PARAMETERS = {
    "coil": {
        "supply": Parameter(12.5, 0, 1000, "V"),
        "supply_noise": Parameter(100e-6, 0, 0.1, "of the supply's voltage"),
        "supply_noise_corner": Parameter(1000.0, 0.01, 1e5, "Hz"),
        "supply_resistance": Parameter(0.0, 0, 100, "ohm"),
        "supply_inductance": Parameter(0.0, 0, 1, "H"),
        "resistance": Parameter(0.032, 1e-4, 1000, "ohm"),
        "inductance": Parameter(100e-6, 1e-7, 1, "H"),
        "coupling": Parameter(0.0, -1, 1, "the coupling coefficient to ch0"),
        "mosfets": Parameter(3, 1, 100, "in parallel"),
        "threshold": Parameter(3.0, 0.5, 8, "V"),
        "transconductance": Parameter(70.0, 0.1, 1000, "S"),
        "subthreshold_swing": Parameter(0.25, 0.06, 1, "V a decade"),
        "channel_modulation": Parameter(0.05, 1e-3, 1, "1/V"),
        "gate_resistance": Parameter(0.0, 0, 1e5, "ohm"),
        "gate_capacitance": Parameter(25e-9, 1e-12, 1e-4, "F"),
        "gate_drain_capacitance": Parameter(2e-9, 0, 1e-4, "F"),
        "clamp_voltage": Parameter(52.0, 1, 2000, "V"),
        "clamp_resistance": Parameter(0.5, 1e-3, 100, "ohm"),
        "amps_per_volt": Parameter(150.0, 1e-3, 1e5, "A/V"),
        "transducer_noise": Parameter(1e-4, 0, 10, "A"),
        "transducer_drift": Parameter(5e-4, 0, 10, "A"),
        "sensor_offset": Parameter(0.0, -100, 100, "A"),
        "validation_offset": Parameter(0.0, -100, 100, "A"),
        **_HEAT,
        **_CHAIN,
    },
    "rc": {
        "gain": Parameter(0.9945, 1e-3, 1000, "V/V"),
        "corner": Parameter(324.7, 0.01, 1e6, "Hz"),
        "sensor_offset": Parameter(0.0, -1, 1, "V"),
        "validation_offset": Parameter(0.0, -1, 1, "V"),
        **_CHAIN,
    },
    "spice": {
        "amps_per_volt": Parameter(150.0, 1e-3, 1e5, "A/V"),
        "sensor_offset": Parameter(0.0, -100, 100, "A"),
        "validation_offset": Parameter(0.0, -100, 100, "A"),
        **_CHAIN,
    },
}


def checked(kind: str, name: str, value: object) -> float:
    known = PARAMETERS[kind]
    if name not in known:
        near = difflib.get_close_matches(name.lower(), known, n=1)
        cure = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"
        raise InputError(f"the {kind} plant has no parameter {name!r}: {cure}")
    _, lowest, highest, unit = known[name]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{name} = {value!r}: give a plain number ({unit}), with no quotes")
    if not lowest <= value <= highest:
        raise InputError(f"{name} = {value!r}: give {lowest:g} to {highest:g} ({unit})")
    if name in _WHOLE and value != int(value):
        raise InputError(f"{name} = {value!r}: give a whole number")
    return float(value)


def _checked_table(kind: str, table: dict[str, object]) -> dict[str, float]:
    for name, value in table.items():
        if isinstance(value, dict):
            raise InputError(
                f"the {kind} plant has no parameter {name!r}: the only tables are [ch0] to [ch3], "
                "each with what differs for one coil"
            )
    return {name: checked(kind, name, value) for name, value in table.items()}


def read_plant_file(kind: str, path: str | os.PathLike[str], channel: int = 0) -> dict[str, float]:
    """The parameters that the file gives for all coils, and in the channel's own table."""
    text = read_text(path)
    if len(text) > MAX_FILE_CHARACTERS:
        raise InputError(f"{path} is larger than {MAX_FILE_CHARACTERS // 1000} kB: is it a plant?")
    try:
        table = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
        own = {
            name: _checked_table(kind, table.pop(name))
            for name in _CHANNELS
            if isinstance(table.get(name), dict)
        }
        common = _checked_table(kind, table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write lines such as `inductance = 1.5e-4`, "
            "with a decimal point and no unit"
        ) from None
    if "coupling" in common | own.get("ch0", {}):
        raise InputError(
            f"{path}: coupling is a coil's coupling to ch0: put it under [ch1], [ch2] or [ch3]"
        )
    if not (common or any(own.values())):
        raise InputError(
            f"{path} sets no parameter: write lines such as `inductance = 1.5e-4`, or leave out "
            "plant= for the defaults"
        )
    return common | own.get(f"ch{channel}", {})
