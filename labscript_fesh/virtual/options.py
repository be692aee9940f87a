"""The options of a `virtual://` URL. docs/virtual-rig.md explains each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any
from urllib.parse import unquote

from gateware_amaranth.interface.converters import CLOCK_HZ, SAMPLE_RATES
from gateware_amaranth.interface.frames import BAUD_RATES, DEFAULT_BAUD_RATE
from gateware_amaranth.interface.registers import CHANNEL_COUNTS

from ..errors import InputError
from .plant import PLANT_FAULTS

SCHEME = "virtual://"
RIG_FAULTS = (
    "dead_data_line",
    "feedback_stopped",
    "validation_stopped",
    "interlock_open",
    "missed_trigger",
    "extra_trigger",
    "stall",
    "unplug",
    "reset",
    "power_lost",
    "no_clr_wire",
    "no_reference",
    "no_line",
    "stuck_switch",
    "stuck_memory_data",
    "stuck_memory_address",
)
FAULTS = (*PLANT_FAULTS, *RIG_FAULTS)
_MOST_PPM = 2e4
BYTE_ERRORS = ("flip", "drop", "repeat", "insert")


def _option(default: Any, parse: Callable[[str], Any], wanted: str) -> Any:
    return field(default=default, metadata={"parse": parse, "wanted": wanted})


def _choice(default: Any, *choices: Any) -> Any:
    def parse(text: str) -> Any:
        numeric = not isinstance(choices[0], str)
        return choices[choices.index(float(text) if numeric else text.lower())]

    return _option(default, parse, f"one of {', '.join(map(str, choices))}")


def _number(default: Any, lowest: float, highest: float, kind: type = float) -> Any:
    def parse(text: str) -> Any:
        if not lowest <= kind(text) <= highest:
            raise ValueError(text)
        return kind(text)

    whole = "whole " if kind is int else ""
    return _option(default, parse, f"a {whole}number from {lowest:g} to {highest:g}")


def _clock_errors(text: str) -> tuple[float, ...]:
    errors = tuple(map(float, text.split(",")))
    if not all(abs(error) <= _MOST_PPM for error in errors):
        raise ValueError(text)
    return errors


def _fault(text: str) -> tuple[str, float | None]:
    name, timed, seconds = text.lower().partition("@")
    if name not in FAULTS or (timed and not 0 <= float(seconds) < math.inf):
        raise ValueError(text)
    return name, float(seconds) if timed else None


@dataclass(frozen=True)
class Options:
    kind: str
    engine: str = _choice("twin", "twin", "gateware")
    seed: int = _number(0, 0, 2**63, int)
    noise: float = _number(1.0, 0, 1e6)
    supply: float | None = _number(None, 0, 1000)
    plant: str | None = _option(None, str, "a file")
    netlist: str | None = _option(None, str, "a file")
    wait: float = _number(0.01, 0, 1e6)
    cycle: float = _number(23.0, 0, 1e9)
    pace: str = _choice("fast", "fast", "real", "stepped")
    sample_rate: float = _choice(SAMPLE_RATES[512], *SAMPLE_RATES.values())
    memory: str = _choice("sdram", "sdram", "block")
    validation: int = _choice(1, 1, 0)
    validation_phase: float = _number(0.37, 0, 1)
    validation_ppm: float = _number(0.0, -8e5, 1e4)
    baud: int | None = _choice(None, *BAUD_RATES)
    latency: float = _number(0.0, 0, 1)
    baud_error: float = _number(0.0, -0.2, 0.2)
    adc_delay: float = _number(0.0, 0, 600e-9)
    errors: float = _number(0.0, 0, 1)
    error_kind: str | None = _choice(None, *BYTE_ERRORS)
    stall: float = _number(0.2, 0, 1e6)
    fault: tuple[str, float | None] | None = _option(
        None, _fault, f"NAME or NAME@SECONDS, with a name from {', '.join(FAULTS)}"
    )
    fault_shot: int | None = _number(None, 1, 1e9, int)
    heat: int = _choice(0, 0, 1)
    coils: int = _choice(1, *CHANNEL_COUNTS)
    fault_channel: int = _number(0, 0, max(CHANNEL_COUNTS) - 1, int)
    adc_ppm: tuple[float, ...] = _option(
        (0.0,), _clock_errors, f"a number up to {_MOST_PPM:g} in size, or one for each coil"
    )
    fpga_ppm: float = _number(0.0, -1e4, 1e4)
    line: str | None = _option(None, str, "50, 60 or a file")
    line_jitter: float = _number(0.0, 0, 1e-3)
    mains: str | None = _option(None, str, "a file")
    eddy_currents: str | None = _option(None, str, "a file")
    jumper: int = _choice(0, 0, 1)

    def __post_init__(self) -> None:
        if (self.kind == "spice") != bool(self.netlist):
            raise InputError(f"ngspice and a netlist go together: give {SCHEME}spice?netlist=FILE")
        if self.netlist and (self.supply is not None or self.heat):
            raise InputError(
                f"the supply and any heating are part of {self.netlist}: change them there, and "
                "leave out supply= and heat="
            )
        if self.fault_channel >= self.coils:
            raise InputError(
                f"fault_channel={self.fault_channel}: with coils={self.coils}, the channels are 0 "
                f"to {self.coils - 1}"
            )
        if len(self.adc_ppm) not in (1, self.coils):
            raise InputError(
                f"adc_ppm has {len(self.adc_ppm)} numbers: give one, or one for each of the "
                f"coils={self.coils}"
            )

    @classmethod
    def from_url(cls, url: str) -> "Options":
        url = url.replace("\ufeff", "").strip()
        if not url.lower().startswith(SCHEME):
            raise InputError(f"{url!r} is not the virtual rig: give {SCHEME}coil or {SCHEME}rc")
        kind, _, query = url[len(SCHEME) :].partition("?")
        known = {option.name: option.metadata for option in fields(cls) if option.metadata}
        values: dict[str, Any] = {}
        # Not parse_qsl, which would turn the + of 1e+3, or of a file's name, into a space.
        for item in filter(None, query.split("&")):
            name, _, text = (unquote(part).strip() for part in item.partition("="))
            name = name.lower()
            if name not in known:
                raise InputError(f"{url}: no option is called {name!r}; use {', '.join(known)}")
            if name in values:
                raise InputError(f"{url}: {name} is given twice; keep one")
            try:
                values[name] = known[name]["parse"](text)
            except ValueError:
                wanted = known[name]["wanted"]
                raise InputError(f"{url}: {name}={text} will not do; give {wanted}") from None
        return cls(kind.rstrip("/").lower(), **values)

    @property
    def period_cycles(self) -> int:
        return round(CLOCK_HZ / self.sample_rate)

    @property
    def baud_rate(self) -> int:
        return self.baud or DEFAULT_BAUD_RATE

    @property
    def adc_delay_cycles(self) -> int:
        return math.ceil(self.adc_delay * CLOCK_HZ - 1e-6)
