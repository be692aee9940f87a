"""The Saturn's Verilog under Icarus, and its pins as sigrok's decoders read them."""

import re
from bisect import bisect_left
from collections import defaultdict
from contextlib import closing
from itertools import pairwise

from gateware_amaranth.interface.frames import COMMAND, Command, Op
from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import CONFIG, MAGIC, STATUS
from labscript_fesh.driver.link.requests import Link, Request
from tests.verify.simulated import BENCH, HERE, SimulatedPort, run

CELLS = HERE / "spartan6_cells.v"
SIMULATE = ("vvp", "-n", "bench.vvp", "+vcd")
GATE, DAC_RESET = 0x2A5C3, 0x400004


def compile_as_verilog_2001(folder, name="fesh.v"):
    run("iverilog", "-g2001", "-gno-xtypes", "-o", "export.vvp", name, CELLS, cwd=folder)


def compile_bench(folder):
    """The export leaves it to the chip to zero the memories, so here that has to be spelt out."""
    memory = r"(?m)^  reg \[\d+:0\] (\S+) +\[(\d+):0\];\n(?!  initial)"
    zeroed = r"\g<0>initial begin : \1_zero integer n; "
    zeroed += r"for (n = 0; n <= \2; n = n + 1) \1 [n] = 0; end\n"
    (folder / "zeroed.v").write_text(re.sub(memory, zeroed, (folder / "fesh.v").read_text()))
    run("iverilog", "-g2001", "-o", "bench.vvp", BENCH, "zeroed.v", CELLS, cwd=folder)


def set_the_gate(folder):
    """Leaves pins.vcd, and gives the port and the last feedback reading."""
    limits = ("over_current", "tracking_tolerance", "heartbeat_samples", "on_samples")
    limits += ("gate_max", "gate_saturated", "coil_budget", "mosfet_budget")
    config = {name: CONFIG.largest(name) for name in limits}
    config |= {"period": 1600, "adc_divider": 5, "dac_divider": 5}
    manual = COMMAND.pack(command=Command.MANUAL, drive=Drive.GATE)
    with closing(SimulatedPort(SIMULATE, folder)) as port:
        link = Link(port, port.port)
        assert link.call(Request(Op.IDENTIFY)).words[0] == MAGIC
        link.call(Request(Op.CONFIGURE, CONFIG.pack(**config)))
        link.call(Request(Op.COMMAND, [manual, GATE, CONFIG.largest("gate_fall")]))
        port.write(b"")
        reading = STATUS.unpack(link.call(Request(Op.STATUS)).words)["feedback"]
    return port, reading


def decode(folder, decoder, annotation):
    command = ("sigrok-cli", "-i", "pins.vcd", "-I", "vcd:downsample=5", "-P", decoder)
    printed = run(*command, "-A", annotation, cwd=folder)
    return [int(line.rpartition(" ")[2], 16) for line in printed.splitlines()]


def check_uart(folder, port, reading):
    decoder = "uart:rx=rx:tx=tx:baudrate=3000000"
    assert bytes(decode(folder, decoder, "uart=rx-data")) == port.sent
    assert bytes(decode(folder, decoder, "uart=tx-data")) == port.received


def dac_frames(folder):
    """SPI mode 2."""
    decoder = "spi:clk=dac_sclk:mosi=sdin:cs=sync:cpol=1:cpha=0:wordsize=24"
    return decode(folder, decoder, "spi=mosi-data")


def check_dac(folder, port, reading):
    """From the AD5791's data sheet: reset, clamp, clear code, code 0, release."""
    frames = dac_frames(folder)
    start_up = [DAC_RESET, 0x20001E, 0x300000, 0x100000, 0x200012]
    assert frames[:5] == start_up and frames[-1] == 0x100000 | GATE
    assert set(frames) == {*start_up, frames[-1]}


def check_adc(folder, port, reading):
    """SPI mode 1. The bench's ADC starts at 0x1A5, and then follows the DAC."""
    decoder = "spi:clk=sclk:miso=dout:cs=cs:cpol=0:cpha=1:wordsize=24"
    codes = decode(folder, decoder, "spi=miso-data")
    assert codes[:1] == [0x1A5] and codes == sorted(codes)
    assert reading in codes and reading > 8 * GATE


def edges(folder):
    """For each pin and level, the times in ns at which it went there from the other level."""
    head, _, body = (folder / "pins.vcd").read_text().partition("$enddefinitions")
    names = dict(re.findall(r"\$var \w+ 1 (\S+) (\w+)", head))
    found, levels, now = defaultdict(list), {}, 0
    for word in body.split():
        if word.startswith("#"):
            now = int(word[1:])
        elif word[0] in "01":
            if levels.get(word[1:], word[0]) != word[0]:
                found[names[word[1:]], int(word[0])].append(now)
            levels[word[1:]] = word[0]
    return found


def gaps(starts, ends):
    """From each of `starts` to the next of `ends`."""
    return [ends[n] - start for start in starts if (n := bisect_left(ends, start)) < len(ends)]


def check_adc_timing(folder, port, reading):
    """What the authors' box leaves its ADC, at 5 MHz before CONFIGURE and at 10 MHz after."""
    at = edges(folder)
    assert {100, 200} <= {b - a for a, b in pairwise(at["sclk", 1])}
    assert min(gaps(at["cs", 0], at["sclk", 1])) >= 60, "the first clock is too soon"


def check_dac_timing(folder, port, reading):
    at = edges(folder)
    assert min(gaps(at["sync", 0], at["dac_sclk", 0])) >= 60
    assert min(gaps(at["dac_sclk", 1], at["sync", 1])) >= 60
    rests = list(zip(dac_frames(folder), gaps(at["sync", 1], at["sync", 0]), strict=False))
    after_reset = [rest for frame, rest in rests if frame == DAC_RESET]
    assert len(after_reset) == 2, "one at power-up, and one at CONFIGURE"
    assert min(after_reset) >= 1200, "a frame comes too soon after the reset"
    assert min(rest for _, rest in rests) >= 100


CHECKS = [check_uart, check_dac, check_adc, check_adc_timing, check_dac_timing]
