"""A board's description, and the design around the cores."""

from itertools import product

import pytest
from amaranth import Signal
from amaranth.lib import io
from amaranth.sim import Simulator

from gateware_amaranth.boards import Pin
from gateware_amaranth.boards.pads import SIGNALS, of_coil
from gateware_amaranth.boards.saturn import Saturn
from gateware_amaranth.boards.target import BoardError
from gateware_amaranth.boards.ulx3s import Ulx3s, Upstream

IDLE = {"dac_sync": 1, "dac_sclk": 1, "dac_sdin": 0, "dac_ldac": 0, "switch": 0, "uart_tx": 1}


class Bench(Saturn):
    """The real design, with the PLL and the pads in the test's hands. It is its own platform."""

    memory_words = 1 << 14

    def __init__(self):
        super().__init__()
        self.clk, self.locked, self.ports = Signal(), Signal(), {}

    def clock(self, m, platform):
        return self.clk, self.locked

    def request(self, name, dir):
        direction = next(d for s, d in SIGNALS.items() if s.replace(".", "_") == name)
        return self.ports.setdefault(name, io.SimulationPort(direction, 1))


def test_without_lock_the_dac_lines_are_idle_even_if_the_clock_stops():
    board = Bench()
    simulator = Simulator(board.design(board))

    def levels(ctx):
        return {name: ctx.get(board.ports[name].o) for name in IDLE}

    def clr(ctx):
        port = board.ports["dac_clr"]
        return ("low", "high")[ctx.get(port.o)] if ctx.get(port.oe) else "floating"

    async def run(ctx, cycles):
        seen = []
        for _ in range(cycles):
            for level in (1, 0):
                ctx.set(board.clk, level)
                await ctx.delay(10e-9)
            seen.append(levels(ctx))
        return seen

    def first_frame(seen):
        edges = zip(seen, seen[1:], strict=False)
        bits = [now["dac_sdin"] for before, now in edges if before["dac_sclk"] > now["dac_sclk"]]
        return int("".join(map(str, bits[:24])), 2)

    async def bench(ctx):
        assert (levels(ctx), clr(ctx)) == (IDLE, "low")
        assert await run(ctx, 30) == [IDLE] * 30
        for _ in range(2):
            ctx.set(board.locked, 1)
            assert first_frame(await run(ctx, 320)) == 0x400004  # the DAC's reset
            assert levels(ctx)["dac_sync"] == 0, "the lock should be lost in the middle of a frame"
            assert clr(ctx) == "high"
            ctx.set(board.locked, 0)
            assert (levels(ctx), clr(ctx)) == (IDLE, "low")

    simulator.add_testbench(bench)
    simulator.run()


@pytest.mark.parametrize("coils", [1, 2, 4])
def test_the_ulx3s_pins_agree_with_amaranth_boards(coils):
    def balls(name, *subsignal):
        found = [r for r in Upstream.resources if r.name == name]
        if subsignal:
            found = [s for s in found[0].ios if s.name in subsignal]
        return [ball for each in found for ball in each.ios[0].names]

    pins = Ulx3s(coils=coils, size="45F").pins
    assert [Ulx3s.clock_ball] == balls("clk25")
    assert [pins["uart.rx"].ball] == balls("uart", "rx")
    assert [pins["uart.tx"].ball] == balls("uart", "tx")
    for signal, (ball, label) in pins.items():
        if signal.startswith("leds."):
            assert ball == balls("led")[int(label.removeprefix("LED D"))]
        elif label.startswith("J"):
            assert int(label[3:-1]) not in range(11, 18), "shared with another chip"


def test_a_ulx3s_coil_keeps_its_pins_and_no_output_becomes_a_bus_of_another_kind():
    one, two, four = (Ulx3s(coils=coils, size="45F").pins for coils in (1, 2, 4))
    released = "B11 C11 A10 A11 A9 B10 A7 A8 C8 B8 C6 A6 B15 C15 B17 C17 C16 D16 B13 D13"
    assert [pin.ball for pin in Ulx3s.pins.values()][2:22] == released.split()
    assert one.items() <= two.items()
    assert {signal for signal in two if two[signal] != four.get(signal)} == {
        signal for signal in two if "validation" in signal
    }
    # So the wrong bitstream cannot clock a DAC or close a switch.
    for coil in (0, 1):
        for line in ("drdy", "dout", "sclk", "cs"):
            assert two[of_coil(coil, f"validation.{line}")] == four[f"ch{coil + 2}.feedback.{line}"]


@pytest.mark.parametrize("kind", [lambda **o: Ulx3s(size="45F", **o), Saturn])
def test_the_report_says_which_coils_can_have_a_validation_adc(kind):
    notes = [kind(coils=coils)._pin_notes()[0].split(": ")[-1] for coils in (1, 2, 4)]
    assert notes == ["ch0.", "ch0, ch1.", "none."]


def test_four_saturn_coils_are_on_the_authors_four_ports():
    signals = "drdy dout din sclk cs start".split()
    signals = [f"feedback.{s}" for s in signals] + "dac.sclk dac.sdin dac.sync dac.ldac".split()
    pins = Saturn(coils=4).pins
    assert [
        " ".join(pins[of_coil(coil, s)].ball for s in [*signals, "switch", "interlock"])
        for coil in range(4)
    ] == [
        "L16 N14 K13 M13 P16 N16 L14 M14 N15 L15 P15 U18",
        "G13 H16 G14 F16 E18 C18 C17 E16 F15 F14 H15 C15",
        "K14 H14 G18 F18 D18 A16 B16 D17 F17 G16 H13 D14",
        "C7 D6 B2 B4 B9 B8 A2 A4 A7 C6 A8 F9",
    ]


@pytest.mark.parametrize(("coils", "port"), [*product([1, 2], [0, 1, 3]), (4, None)])
@pytest.mark.parametrize("header", ["P2", "P3"])
def test_every_choice_of_saturn_pins_uses_each_header_pin_once(coils, port, header):
    pins = Saturn(coils=coils, validation_port=port, trigger_header=header).pins
    labels = [pin.label for signal, pin in pins.items() if not signal.startswith("uart.")]
    assert len(set(labels)) == len(labels) == {1: 27, 2: 45, 4: 57}[coils]
    assert pins["trigger"].label.startswith(header)


@pytest.mark.parametrize("megahertz", [10, 12, 16, 20, 25, 40, 48, 50, 100, 125, 200])
def test_the_pll_gives_exactly_50_mhz_within_its_limits(megahertz):
    board = Ulx3s()
    board.clock_hz = megahertz * 10**6
    divide_in, multiply, divide_out = board.pll(10**7)
    assert megahertz * multiply == 50 * divide_in * divide_out
    assert megahertz / divide_in >= 10 and 400 <= 50 * divide_out <= 800


def test_an_oscillator_that_cannot_give_50_mhz_is_refused():
    board = Ulx3s()
    board.clock_hz = 14_745_600
    with pytest.raises(BoardError, match="exactly 50 MHz from 14.7456 MHz"):
        board.pll(10**7)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"pins": Ulx3s.pins | {"switch": Ulx3s.pins["trigger"]}}, "to trigger and to switch"),
        ({"pins": Ulx3s.pins | {"switch": Pin("G2")}}, "to the clock and to switch"),
        ({"pins": Ulx3s.pins | {"dac.cs": Pin("A2")}}, "no signal 'dac.cs'"),
        ({"pins": Ulx3s.pins | {"switch": "A2"}}, r"write it as Pin\('A2'\)"),
        ({"pins": {k: v for k, v in Ulx3s.pins.items() if k != "interlock"}}, "lacks interlock"),
        ({"pins": {k: v for k, v in Ulx3s.pins.items() if "n.cs" not in k}}, "lacks validation.cs"),
        ({"clock_ball": ""}, "must set clock_ball"),
        ({"package": "QFN"}, "no package 'QFN'"),
        ({"memory_words": 100}, "at least"),
    ],
)
def test_a_mistake_in_a_board_file_is_named(changes, complaint):
    with pytest.raises(BoardError, match=complaint):
        type("Mine", (Ulx3s,), changes)()
