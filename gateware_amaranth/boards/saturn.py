"""The paper's board, a Numato Saturn, with its authors' four ports. Block RAM only."""

from dataclasses import dataclass
from typing import ClassVar

from amaranth.build import Attrs, Resource

from ..interface.registers import MEMORY_WORDS, Board
from .pads import of_coil
from .spartan6 import Spartan6Target
from .target import BoardError, Pin

# The authors' four ports, as ball:pin of the header. Ports 0, 1 and 3 are on P3, and 2 is on P2.
_PORTS = {
    "adc.drdy": "G13:5 K14:7 L16:20 C7:76",
    "adc.dout": "H16:9 H14:11 N14:16 D6:80",
    "adc.din": "G14:13 G18:15 K13:8 B2:88",
    "adc.sclk": "F16:17 F18:19 M13:12 B4:84",
    "adc.cs": "E18:21 D18:23 P16:28 B9:64",
    "adc.start": "C18:25 A16:27 N16:24 B8:72",
    "dac.sclk": "C17:26 B16:28 L14:11 A2:87",
    "dac.sdin": "E16:22 D17:24 M14:15 A4:83",
    "dac.sync": "F15:18 F17:20 N15:23 A7:75",
    "dac.ldac": "F14:14 G16:16 L15:19 C6:79",
    "switch": "H15:10 H13:12 P15:27 A8:71",
    "interlock": "C15:30 D14:32 U18:32 F9:59",
}
# Their constraints put port 2's inputs on header P2, and their manual on P3.
_INPUTS = {
    "P2": {"trigger": Pin("U17", "P2-31")},
    "P3": {"trigger": Pin("A3", "P3-85"), "interlock": Pin("B3", "P3-86")},
}
# As in the authors' constraints, which work on real cables.
_SPI_OUTPUT = Attrs(OUT_TERM="UNTUNED_50", SLEW="FAST")
_SPI_OUTPUTS = ("_sclk", "_cs", "_din", "_start", "_sdin", "_sync", "_ldac")


def _port(port: int, coil: int, adc: str) -> dict[str, Pin]:
    """A whole port for a `coil`, or only its ADC if `adc` is "validation"."""
    pins = {}
    for signal, row in _PORTS.items():
        ball, number = row.split()[port].split(":")
        if adc == "feedback" or signal.startswith("adc."):
            label = f"{'P2' if port == 2 else 'P3'}-{number}"
            pins[of_coil(coil, signal.replace("adc", adc))] = Pin(ball, label)
    return pins


@dataclass(kw_only=True)
class Saturn(Spartan6Target):
    trigger_header: str = "P2"
    #: For the first coil. By default port 3, unless a coil needs that.
    validation_port: int | None = None

    identity = Board.SATURN
    memory_words = MEMORY_WORDS[Board.SATURN]
    loader = ("--fpga-part", "xc6slx45csg324")
    # What meets timing at speed grade 2 does so at 3.
    device, package, speed = "xc6slx45", "csg324", "2"
    clock_ball, clock_hz = "V10", 100_000_000
    constraints: ClassVar[tuple[str, ...]] = ("CONFIG VCCAUX=3.3;",)

    def __post_init__(self) -> None:
        if self.trigger_header not in _INPUTS:
            raise BoardError(f"the trigger cannot be on {self.trigger_header}: choose P2 or P3")
        if self.validation_port not in (None, 0, 1, 3):
            raise BoardError(
                f"the validation ADC cannot be on port {self.validation_port}: choose 0, 1 or 3"
            )
        if self.coils == 4 and self.validation_port is not None:
            raise BoardError("four coils take all four ports: leave out --validation-port")
        spare = [0, 1, 3]
        pins = _port(2, 0, "feedback") | _INPUTS[self.trigger_header]
        if self.coils == 4:
            for coil, port in enumerate(spare, 1):
                pins |= _port(port, coil, "feedback")
        else:
            port = 3 if self.validation_port is None else self.validation_port
            spare.remove(port)
            pins |= _port(port, 0, "validation")
            pins |= _port(spare[0], 1, "feedback") | _port(spare[1], 1, "validation")
        self.pins = {
            "uart.rx": Pin("L17", "USB, channel B"),
            "uart.tx": Pin("L18", "USB, channel B"),
            **pins,
            # One trigger serves all coils, which frees the trigger inputs of ports 0 and 1.
            "reference": Pin("A15", "P3-29"),
            "line": Pin("C14", "P3-31"),
            # None of the four ports uses these, so they drive nothing in an existing box.
            "waiting": Pin("A12", "P3-43"),
            "dac_clr": Pin("B12", "P3-44"),
            "leds.alive": Pin("A14", "P3-33"),
            "leds.armed": Pin("B14", "P3-34"),
            "leds.running": Pin("A13", "P3-37"),
            "leds.tripped": Pin("C13", "P3-38"),
        }
        super().__post_init__()

    def resources(self) -> list[Resource]:
        resources = super().resources()
        for resource in resources:
            if resource.name.endswith(_SPI_OUTPUTS):
                resource.attrs.update(_SPI_OUTPUT)
        return resources
