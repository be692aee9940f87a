"""The Radiona ULX3S: an ECP5 in four sizes, with 32 MiB of SDRAM."""

from dataclasses import dataclass
from typing import Any

from amaranth import Module
from amaranth.build import Pins, Resource
from amaranth.lib import io
from amaranth_boards.ulx3s import ULX3S_12F_Platform as Upstream

from ..interface.registers import Board
from ..memory.sdram import SdramMemory
from .ecp5 import Ecp5Target
from .pads import SDRAM_PIN_LATENCY, connect_sdram, of_coil
from .target import Pin


def _gpio(name: str) -> Pin:
    """By the name beside the header: "3+" is GP3 and "3-" is GN3."""
    header = "J1" if int(name[:-1]) < 14 else "J2"
    return Pin(Upstream.connectors[0].mapping[name], f"{header} {name}")


def _adc(name: str, pins: str) -> dict[str, Pin]:
    signals = ("drdy", "dout", "sclk", "cs")
    return {f"{name}.{s}": _gpio(pin) for s, pin in zip(signals, pins.split(), strict=True)}


def _coil(coil: int, feedback: str, *others: Pin) -> dict[str, Pin]:
    signals = ("dac.sclk", "dac.sdin", "dac.sync", "switch", "interlock")
    pins = _adc("feedback", feedback) | dict(zip(signals, others, strict=True))
    return {of_coil(coil, signal): pin for signal, pin in pins.items()}


# A coil keeps its pins in every build. With four coils the headers run out: the validation ADCs'
# pins serve the last two feedback ADCs, signal for signal, and the display's header a DAC.
_SECOND = _coil(1, "18+ 18- 19+ 19-", *map(_gpio, "25+ 25- 27- 26- 7-".split()))
_SECOND_VALIDATION = _adc("ch1.validation", "20+ 20- 21+ 21-")
_THIRD = _coil(2, "22+ 23+ 24+ 24-", *map(_gpio, "8+ 8- 3- 23- 22-".split()))
_OLED = {"SCL": "P4", "SDA": "P3", "CS": "N2", "RES": "P2", "DC": "P1"}
_FOURTH = _coil(3, "20+ 20- 21+ 21-", *(Pin(ball, f"OLED {name}") for name, ball in _OLED.items()))

# The ESP32 can reload the FPGA, which would leave the DAC unguarded. Its balls have moved:
#            L2       F1       J5
#   to 3.0   GPIO0    enable   nothing
#   3.1      GPIO22   GPIO0    enable
# GPIO0 must be high. F1 is only pulled up, since jumper J3 shorts the enable to ground.
_ESP32 = {"L2": 1, "F1": None, "J5": 0}


@dataclass(kw_only=True)
class Ulx3s(Ecp5Target):
    size: str = "12F"

    identity = Board.ULX3S
    loader = ("--board", "ulx3s")
    package, speed = "BG381", "6"
    clock_ball, clock_hz = "G2", 25_000_000
    # Pairs 11 to 17 are shared with other chips, and so were 9 and 10 before version 2.0 of the
    # board. Four coils leave no other pin for `dac_clr`.
    pins = {
        "uart.rx": Pin("M1", "USB socket US1"),
        "uart.tx": Pin("L4", "USB socket US1"),
        "feedback.drdy": _gpio("0+"),
        "feedback.start": _gpio("0-"),
        "feedback.dout": _gpio("1+"),
        "feedback.din": _gpio("1-"),
        "feedback.sclk": _gpio("2+"),
        "feedback.cs": _gpio("2-"),
        "dac.sclk": _gpio("4+"),
        "dac.ldac": _gpio("4-"),
        "dac.sdin": _gpio("5+"),
        "dac.sync": _gpio("5-"),
        "trigger": _gpio("6+"),
        "interlock": _gpio("7+"),
        "validation.drdy": _gpio("22+"),
        "validation.start": _gpio("22-"),
        "validation.dout": _gpio("23+"),
        "validation.din": _gpio("23-"),
        "validation.sclk": _gpio("24+"),
        "validation.cs": _gpio("24-"),
        "switch": _gpio("26+"),
        "waiting": _gpio("27+"),
        "reference": _gpio("3+"),
        "line": _gpio("6-"),
        "dac_clr": _gpio("9+"),
        "leds.alive": Pin("B2", "LED D0"),
        "leds.armed": Pin("C2", "LED D1"),
        "leds.running": Pin("C1", "LED D2"),
        "leds.tripped": Pin("D1", "LED D4"),
    }

    def __post_init__(self) -> None:
        self.device = f"LFE5U-{self.size}"
        if self.coils == 4:
            first = {s: pin for s, pin in self.pins.items() if not s.startswith("validation.")}
            self.pins = _SECOND | _THIRD | _FOURTH | first
        else:
            self.pins = _SECOND | _SECOND_VALIDATION | self.pins
        super().__post_init__()

    def resources(self) -> list[Resource]:
        sdram = next(resource for resource in Upstream.resources if resource.name == "sdram")
        esp32 = [
            Resource(f"esp32_{ball}", 0, Pins(ball, dir="oe"), self.pad_attributes("o", "up"))
            for ball in _ESP32
        ]
        return [*super().resources(), sdram, *esp32]

    def design(self, platform: Any) -> Module:
        m = super().design(platform)
        for ball, level in _ESP32.items():
            pad = io.Buffer("o", platform.request(f"esp32_{ball}", dir="-"))
            m.submodules[f"esp32_{ball}"] = pad
            m.d.comb += [pad.o.eq(level or 0), pad.oe.eq(level is not None)]
        return m

    def memory(self, m: Module, platform: Any) -> SdramMemory:
        memory = SdramMemory(pin_latency=SDRAM_PIN_LATENCY)
        ports = platform.request("sdram", dir="-")
        connect_sdram(m, memory.chip, ports)
        m.submodules.sdram_clk = clock = io.DDRBuffer("o", ports.clk)
        m.d.comb += [clock.o[0].eq(0), clock.o[1].eq(1)]
        return memory
