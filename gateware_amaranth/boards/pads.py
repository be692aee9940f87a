"""Between the cores and the FPGA's pads."""

from collections.abc import Mapping, Sequence
from typing import Any

from amaranth import ClockDomain, ClockSignal, Module, Mux, ResetSignal, Signal
from amaranth.lib import io
from amaranth.lib.wiring import Out

from ..interface.registers import CHANNEL_COUNTS
from ..pins import ADC, DAC, LEDS, UART


def _directions(**buses: Any) -> dict[str, str]:
    return {
        f"{bus}.{name}": "o" if member.flow == Out else "i"
        for bus, signature in buses.items()
        for name, member in signature.members.items()
    }


def of_coil(coil: int, signal: str) -> str:
    """The first coil's signals have plain names, and the others' such as "ch1.dac.sync"."""
    return f"ch{coil}.{signal}" if coil else signal


#: What each coil has, with its direction.
COIL_SIGNALS = _directions(feedback=ADC, validation=ADC, dac=DAC) | {
    "switch": "o",
    "interlock": "i",
}
#: What a board has once.
BOARD_SIGNALS = _directions(uart=UART, leds=LEDS) | {
    "trigger": "i",
    "waiting": "o",
    "reference": "i",
    "line": "i",
    "dac_clr": "o",
}
SIGNALS = BOARD_SIGNALS | {
    of_coil(coil, signal): direction
    for coil in range(max(CHANNEL_COUNTS))
    for signal, direction in COIL_SIGNALS.items()
}
#: These never change, so a board that is short of pins has the user tie them to that level.
TIED = {"din": 0, "start": 1, "ldac": 0}

#: Cycles that `connect_sdram` adds to a read.
SDRAM_PIN_LATENCY = 2


def pull(signal: str) -> str | None:
    """Where a loose input rests: with the interlock open, no trigger and no sample."""
    if SIGNALS[signal] == "o":
        return None
    return "up" if signal.endswith((".drdy", ".rx")) else "down"


def connect_pads(m: Module, pins: Any, ports: Mapping[str, io.PortLike]) -> None:
    """Joins the top level to the ports. An input that has none rests at its initial value."""
    for path, member, signal in pins.signature.flatten(pins):
        name = _signal_at(path)
        if name not in ports:
            continue
        m.submodules[name.replace(".", "_")] = pad = io.Buffer(SIGNALS[name], ports[name])
        if member.flow == Out:
            # The cores' reset needs a clock edge, and a PLL that has lost lock may give none.
            m.d.comb += pad.o.eq(Mux(ResetSignal(), signal.init, signal))
        else:
            m.d.comb += signal.eq(pad.i)
        if name == "dac_clr":
            # The self-test lets the line float, as a dead FPGA does, and so proves its pull-down.
            m.d.comb += pad.oe.eq(signal | ResetSignal())


def _signal_at(path: Sequence[Any]) -> str:
    return of_coil(path[1], ".".join(path[2:])) if path[0] == "coils" else ".".join(path)


def connect_sdram(m: Module, chip: Any, ports: Any) -> None:
    """Joins `chip`, a `memory.sdram.CHIP`, to an amaranth-boards SDRAM resource, but for `clk`.

    The chip's clock must be the inverse of ours. It then takes each command 10 ns after the pads'
    registers send it. Its data come back some 3 ns after our rising edge and stay for 16 ns, so we
    take them on the falling edge.
    """
    # The resource inverts the active-low pins.
    outputs = {
        "clk_en": chip.cke,
        "cs": ~chip.cs_n,
        "ras": ~chip.ras_n,
        "cas": ~chip.cas_n,
        "we": ~chip.we_n,
        "ba": chip.ba,
        "a": chip.a,
        "dqm": chip.dqm,
    }
    for name, value in outputs.items():
        m.submodules[f"sdram_{name}"] = pad = io.FFBuffer("o", getattr(ports, name))
        m.d.comb += pad.o.eq(value)

    m.domains.falling = falling = ClockDomain(clk_edge="neg", reset_less=True, local=True)
    m.d.comb += falling.clk.eq(ClockSignal())
    m.submodules.sdram_dq = dq = io.Buffer("io", ports.dq)
    sent, taken = (
        Signal(16, name=f"sdram_{name}", reset_less=True, attrs={"syn_useioff": 1})
        for name in ("sent", "taken")
    )
    m.d.comb += dq.o.eq(sent)
    m.d.sync += [sent.eq(chip.dq_o), dq.oe.eq(chip.dq_oe)]
    # nextpnr times a pad's register as if it used the rising edge. The second register makes that
    # mistake a safe one.
    m.d.falling += [taken.eq(dq.i), chip.dq_i.eq(taken)]
