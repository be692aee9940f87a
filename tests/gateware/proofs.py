"""What SymbiYosys proves of the real cores, for every input and for all time (k-induction).

Each function wraps cores in monitors that see only their ports. The assertions under "Induction"
tie those to the cores' registers; they are proved too, not assumed.
"""

import sys
import types
from pathlib import Path

from amaranth import (
    Assert,
    Assume,
    Cat,
    ClockDomain,
    ClockSignal,
    Const,
    DomainRenamer,
    Fragment,
    Module,
    Mux,
    Signal,
    Value,
)
from amaranth.asserts import AnyConst
from amaranth.back import rtlil
from amaranth.lib import io, wiring

from gateware_amaranth.converters.dac import START_UP_FRAMES
from gateware_amaranth.interface import frames
from gateware_amaranth.interface.faults import FIRST_GENTLE_FAULT
from gateware_amaranth.interface.registers import CONFIG, Board
from gateware_amaranth.toolchain import ToolError, run_tool

_JOB = """
[options]
mode prove
depth {depth}
[engines]
smtbmc --unroll z3
[script]
read_rtlil proof.il
prep -flatten -top top
[files]
proof.il
"""
#: From the AD5791's data sheet. Each control word comes for a span of 10 V and of 20 V.
_RESET, _CLEAR_CODE = 0x400004, 0x300000
_CLAMPS, _RELEASES = (0x20001E, 0x20031E), (0x200012, 0x200312)
START_UP_WORDS = (_RESET, _CLEAR_CODE, *_CLAMPS, *_RELEASES)


def altered(module, old, new):
    """A copy of a Python module with one piece of its source replaced."""
    source = Path(module.__file__).read_text()
    assert source.count(old) == 1
    copy = types.ModuleType(f"{module.__name__}_altered")
    copy.__package__ = module.__package__
    sys.modules[copy.__name__] = copy
    exec(compile(source.replace(old, new), module.__file__, "exec"), copy.__dict__)
    return copy


def check(m, inputs, folder, depth=3):
    """'PASS', or 'FAIL' with a trace from reset, or 'UNKNOWN'."""
    m.domains.sync = domain = ClockDomain(reset_less=True)
    ports = [domain.clk, *map(Value.cast, inputs)]
    (folder / "proof.il").write_text(rtlil.convert(m, ports=ports))
    (folder / "proof.sby").write_text(_JOB.format(depth=depth))
    try:
        run_tool("sby", ["-f", "proof.sby"], folder)
    except ToolError as error:
        if error.returncode not in (2, 4):
            raise
        return "FAIL" if error.returncode == 2 else "UNKNOWN"
    return "PASS"


def _past(m, value, init=0):
    """Call this outside any `m.If`, or the register would not always load."""
    before = Signal(len(value), init=init)
    m.d.sync += before.eq(value)
    return before


def _stable(m, value):
    return Cat(value) == _past(m, Cat(value))


def _holds(m, *conditions):
    for condition in conditions:
        m.d.comb += Assert(condition, src_loc_at=1)


class _DacBus:
    """The guard with free inputs and any fixed limits, and the words that its pins spell."""

    def __init__(self, guard):
        self.m = m = Module()
        m.submodules.guard = Fragment.get(guard, None)
        config, pins, writer = guard.config, guard.dac, guard.writer
        lowest, highest = AnyConst(20), AnyConst(20)
        m.d.comb += [config.gate_min.eq(lowest), config.gate_max.eq(highest)]
        m.d.comb += Assume(lowest <= highest)
        self.inputs = [guard.request, guard.on, guard.code, guard.cause, guard.urgent, guard.clear]
        self.inputs += [guard.live, guard.reconfigured, config.bipolar]
        self.safe = lambda code: (code == 0) | ((code >= lowest) & (code <= highest))

        # The chip's side: a bit on each falling clock, and a word when SYNC rises.
        held, counted = Signal(24), Signal(5)
        self.word, self.clocks = word, clocks = Signal(24), Signal(5)
        was_selected = _past(m, ~pins.sync)
        self.began, self.ended = ~pins.sync & ~was_selected, pins.sync & was_selected
        m.d.comb += [word.eq(Mux(self.began, 0, held)), clocks.eq(Mux(self.began, 0, counted))]
        with m.If(_past(m, pins.sclk, 1) & ~pins.sclk & ~pins.sync):
            m.d.comb += word.eq(held | (pins.sdin << 23) >> counted)
            m.d.comb += clocks.eq(counted + 1)
        m.d.sync += [held.eq(word), counted.eq(clocks)]

        # Induction: what has gone out and what is left in the shifter make up `self.sending`.
        self.state = state = writer.fsm.ongoing
        self.selected = state("high") | state("low") | state("hold")
        shifted = Signal(5)
        m.d.comb += shifted.eq(Mux(state("hold"), 24, 23 - writer.bits_left))
        self.sending = word | writer.frame >> shifted
        _holds(m, self.selected | state("gap") | state("idle"), writer.start_up <= START_UP_FRAMES)
        _holds(m, pins.sync == ~self.selected, pins.sclk == ~state("low"))
        with m.If(self.selected):
            _holds(m, clocks == shifted + state("low"), state("hold") | (writer.bits_left < 24))
            _holds(m, (word << clocks)[:24] == 0, (writer.frame << (24 - shifted)[:5])[:24] == 0)
            with m.If(state("low")):
                _holds(m, (word << shifted)[23] == writer.frame[23])


def dac_words_are_safe(guard):
    """Every frame has 24 bits, and is a start-up word, the off code or inside the limits."""
    bus = _DacBus(guard)
    m = bus.m

    def allowed(word):
        return word.matches(*START_UP_WORDS) | ((word[20:] == 1) & bus.safe(word[:20]))

    with m.If(bus.ended):
        _holds(m, bus.clocks == 24, allowed(bus.word))

    # Induction.
    _holds(m, bus.safe(guard.gate))
    with m.If(bus.selected):
        _holds(m, allowed(bus.sending))
    return m, [*bus.inputs, guard.config.dac_divider]


def clr_gives_the_off_code(guard):
    """A DAC that is released from its clamp has had the off code as its clear code since its reset.

    It is then in offset binary too, and no other clear code is ever sent. So whenever CLR falls,
    the DAC is either clamped to ground or goes to the off code.
    """
    bus = _DacBus(guard)
    m, writer = bus.m, guard.writer
    sent = Signal()  # The DAC has the clear code. At first it may hold any.
    with m.If(bus.ended & (bus.word[20:] == 3)):
        _holds(m, bus.word[:20] == 0)
        m.d.sync += sent.eq(1)
    with m.If(bus.ended & (bus.word == _RESET)):
        m.d.sync += sent.eq(0)
    with m.If(bus.ended & bus.word.matches(*_RELEASES)):
        _holds(m, sent)

    # Induction: the clear code is the third frame of a start-up, and the reset its first.
    count, on_its_way = writer.start_up, bus.selected | bus.ended
    frame = Mux(bus.selected, bus.sending, bus.word)
    with m.If(on_its_way):
        _holds(m, (frame[20:] != 3) | (frame == _CLEAR_CODE), (frame != _RESET) | (count <= 1))
        _holds(m, ~frame.matches(*_RELEASES) | sent)
    _holds(m, sent | (count < 3) | ((count == 3) & on_its_way & (frame == _CLEAR_CODE)))
    return m, [*bus.inputs, guard.config.dac_divider]


def clr_is_high_only_while_the_gateware_runs(dac_clr, connect_pads):
    """At the pad: low in a reset, even with no clock edge, and until the first edge after it. From
    then on it is high, or floats while a channel asks for that."""
    m, reset, port = Module(), Signal(), io.SimulationPort("o", 1)
    pins = wiring.Signature({"dac_clr": wiring.Out(1)}).create()
    design = Module()
    design.submodules.core = dac_clr
    design.d.comb += pins.dac_clr.eq(dac_clr.pin)
    connect_pads(design, pins, {"dac_clr": port})
    m.domains.board = domain = ClockDomain()
    m.submodules.design = DomainRenamer("board")(design)
    m.d.comb += [domain.clk.eq(ClockSignal()), domain.rst.eq(reset)]
    running = _past(m, ~reset & ~dac_clr.testing.any()) & ~reset
    _holds(m, (port.oe & port.o) == running, (port.oe & ~port.o) == reset)
    return m, [reset, dac_clr.testing]


def trip_bound_cycles(divider):
    """A frame that has just begun, the gap after it, and the off frame."""
    return 2 * (23 * divider + divider // 2 + 6) + 7


def trip_forces_off(guard, divider):
    """After a hard trip, until a clear: the switch is low from the next cycle, the cause stays, an
    off frame ends within `trip_bound_cycles`, and no other code follows it."""
    bus = _DacBus(guard)
    m, writer, state = bus.m, guard.writer, bus.state
    m.d.comb += guard.config.dac_divider.eq(divider)
    bound, off = trip_bound_cycles(divider), 1 << 20
    tripped, landed, elapsed = Signal(), Signal(), Signal(range(2 * bound))
    # Only a configured controller can be live, and that repeats the start-up only while off.
    m.d.comb += Assume(~guard.reconfigured)
    hard = (guard.cause != 0) & ((guard.cause < FIRST_GENTLE_FAULT) | guard.urgent)
    with m.If(guard.clear):
        m.d.sync += [tripped.eq(0), landed.eq(0), elapsed.eq(0)]
    with m.Elif(~tripped):
        m.d.sync += tripped.eq(hard & (writer.start_up == START_UP_FRAMES))
    with m.Elif(~landed):
        m.d.sync += [elapsed.eq(elapsed + 1), landed.eq(bus.ended & (bus.word == off))]
    was_tripped, same_fault = _past(m, tripped), _stable(m, guard.fault)
    with m.If(tripped):
        _holds(m, ~guard.switch, guard.fault != 0, elapsed <= bound + 1, ~was_tripped | same_fault)
        with m.If(landed & bus.ended):
            _holds(m, bus.word == off)

    # Induction: the time gone and the time still needed never add up to more than the bound.
    frame = (bound - 7) // 2
    wait = Mux(writer.timer.count == 0, 1, writer.timer.count)
    rest = wait + Mux(state("hold"), 0, writer.bits_left * divider + 3)
    rest += Mux(state("high"), divider // 2, 0)
    _holds(m, ~bus.selected | (rest <= frame), ~bus.ended | state("gap"))
    _holds(m, ~state("gap") | (wait <= 5) | (writer.start_up <= 1))
    with m.If(tripped):
        _holds(m, guard.cut, guard.gate == 0, writer.start_up == START_UP_FRAMES)
        with m.If(landed):
            _holds(m, ~bus.selected | (bus.sending == off))
        with m.Elif(bus.selected & (bus.sending == off)):
            _holds(m, elapsed + rest <= bound)
        with m.Elif(bus.ended & (bus.word == off)):
            _holds(m, elapsed <= bound)
        with m.Else():
            to_idle = Mux(bus.selected, rest + 5, Mux(state("gap"), wait, 0))
            _holds(m, writer.write | writer.pending, elapsed + to_idle + 1 + frame <= bound)
    with m.Else():
        _holds(m, elapsed == 0, ~landed)
    return m, bus.inputs


def bad_frames_change_nothing(deframer, dispatcher_class, channels=1):
    """Until a frame ends with a good CRC, an idle link stays idle: no register, memory, command or
    heartbeat moves. And no frame, good or bad, can touch the requests that are still queued."""
    m = Module()
    dispatcher = dispatcher_class(Board.SIMULATED, 1 << 23, channels)
    m.submodules.deframer = Fragment.get(deframer, None)
    m.submodules.dispatcher = Fragment.get(dispatcher, None)
    wiring.connect(m, deframer.words, dispatcher.request)
    arrives, byte = deframer.bytes.valid, deframer.bytes.payload
    m.d.comb += Assume(~(arrives & _past(m, arrives)))

    # CRC-32 a bit at a time, and SLIP, from their definitions.
    crc, escaped, good = Signal(32, init=0xFFFFFFFF), Signal(), Signal()
    m.d.sync += good.eq(0)
    with m.If(arrives & (byte == frames.END)):
        m.d.sync += [good.eq(crc == 0xDEBB20E3), crc.eq(-1), escaped.eq(0)]
    with m.Elif(arrives & (byte == frames.ESCAPE) & ~escaped):
        m.d.sync += escaped.eq(1)
    with m.Elif(arrives):
        after = crc ^ Mux(escaped, Mux(byte == frames.ESCAPED_END, 0xC0, 0xDB), byte)
        for _ in range(8):
            before, after = after, Signal(32)
            m.d.comb += after.eq(before[1:] ^ Mux(before[0], Const(0xEDB88320, 32), 0))
        m.d.sync += [crc.eq(after), escaped.eq(0)]

    idle = dispatcher.fsm.ongoing("idle") & (deframer.head == deframer.committed)
    hosts = dispatcher.channels
    state = Cat(_registers(host) for host in hosts)
    ports = [dispatcher.memory.request, dispatcher.reply]
    ports += [port for host in hosts for port in (host.tables.request, host.command, host.release)]
    acts = Cat(port.valid for port in ports).any()
    _holds(m, good | ~deframer.good)
    was_good, was_idle, same_state = _past(m, good), _past(m, idle), _stable(m, state)
    _holds(m, was_good | _stable(m, deframer.committed))
    with m.If(was_idle & ~was_good):
        _holds(m, idle, ~acts, ~Cat(host.reconfigured for host in hosts).any(), same_state)

    def queued_before(place):
        return (place - deframer.head)[: len(place)]

    write = deframer.queue.write_ports[0]
    queued = queued_before(deframer.committed)
    _holds(m, ~write.en | (queued_before(write.addr) >= queued))

    # Induction.
    _holds(m, deframer.crc.value == ~crc, deframer.escaped == escaped)
    _holds(m, ~deframer.words.valid | (queued != 0), ~deframer.good | (deframer.length >= 2))
    _holds(m, deframer.tail == (deframer.committed + 1 + deframer.length)[: len(deframer.tail)])
    _holds(m, queued + deframer.length < frames.QUEUE_WORDS)

    return m, [arrives, byte, *_dispatcher_inputs(dispatcher)]


def _registers(host):
    blocks = ((host.config, CONFIG), (host.place, frames.PLACE))
    return Cat(host.configured, *(getattr(port, f.name) for port, block in blocks for f in block))


def _dispatcher_inputs(dispatcher):
    free = [dispatcher.reply.ready]
    for host in dispatcher.channels:
        free += [host.summary, host.written, host.command.ready]
    for port in (dispatcher.memory, *(host.tables for host in dispatcher.channels)):
        free += [port.request.ready, port.response.valid, port.response.payload]
    return free


def requests_reach_one_channel(dispatcher):
    """Whatever words come, a channel's registers, tables and commands are touched only by a request
    whose second word names it."""
    m = Module()
    m.submodules.dispatcher = Fragment.get(dispatcher, None)
    request, named = dispatcher.request, Signal(8)
    with m.If(dispatcher.fsm.ongoing("header") & request.valid):
        m.d.sync += named.eq(request.payload[8:16])
    was_named, first = _past(m, named), _past(m, Const(0, 1), init=1)
    for index, host in enumerate(dispatcher.channels):
        acts = host.tables.request.valid | host.command.valid | host.release.valid
        unchanged = first | _stable(m, _registers(host))
        _holds(m, (named == index) | ~acts, (was_named == index) | unchanged)

    # Induction: only a request for a channel that exists gets past the check of its length.
    _holds(m, dispatcher._header.channel == named)
    state, bare = dispatcher.fsm.ongoing, dispatcher._verdict != frames.Verdict.OK
    with m.If(named >= len(dispatcher.channels)):
        answering = bare & (state("skip") | state("reply") | state("summary"))
        _holds(m, state("idle") | state("header") | state("check length") | answering)
    return m, [request.valid, request.payload, *_dispatcher_inputs(dispatcher)]
