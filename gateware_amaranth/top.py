"""The whole controller, from pins to pins."""

from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import connect, flipped

from .channel.channel import Channel
from .converters.dac_clr import DacClr
from .interface.faults import Fault, State
from .interface.frames import DEFAULT_BAUD_RATE
from .interface.registers import CHANNEL_COUNTS, Board
from .link.deframer import Deframer
from .link.dispatcher import Dispatcher
from .link.framer import Framer
from .link.uart import Uart
from .memory.arbiter import Arbiter
from .pins import board_pins
from .timing.mains import MainsLock
from .timing.time_base import TimeBase
from .timing.trigger import Trigger


class Top(wiring.Component):
    """Runs in `sync` at 50 MHz. Inputs may be asynchronous; outputs are idle during a reset.

    `memory` has a member `port`, a `memory.port.PORT`, and an attribute `words`.
    """

    def __init__(
        self, memory: Any, *, board: Board, baud_rate: int = DEFAULT_BAUD_RATE, channels: int = 1
    ) -> None:
        if channels not in CHANNEL_COUNTS:
            raise ValueError(f"channels={channels}: choose from {CHANNEL_COUNTS}")
        self._memory = memory
        self._uart = Uart(baud_rate)
        self._dispatcher = Dispatcher(board, memory.words, channels)
        self._channels = [Channel(memory.words) for _ in range(channels)]
        super().__init__(board_pins(channels))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        for index, channel in enumerate(self._channels):
            m.submodules[f"channel{index}"] = channel
            connect(m, channel.pins, flipped(self.coils[index]))
            connect(m, self._dispatcher.channels[index], channel.host)
        self._link(m)
        self._share_memory(m)
        held = self._timing(m)
        self._spread_trips(m)
        m.submodules.dac_clr = dac_clr = DacClr(len(self._channels))
        m.d.comb += dac_clr.testing.eq(Cat(channel.testing_clr for channel in self._channels))
        m.d.comb += self.dac_clr.eq(dac_clr.pin)
        self._lamps(m, held)
        return m

    def _link(self, m: Module) -> None:
        m.submodules.uart = uart = self._uart
        m.submodules.deframer = deframer = Deframer()
        m.submodules.dispatcher = dispatcher = self._dispatcher
        m.submodules.framer = framer = Framer()
        connect(m, uart.pins, flipped(self.uart))
        connect(m, uart.received, deframer.bytes)
        connect(m, deframer.words, dispatcher.request)
        connect(m, dispatcher.reply, framer.words)
        connect(m, framer.bytes, uart.send)
        bad_frames = Signal(16)
        m.d.sync += bad_frames.eq(bad_frames + deframer.bad)
        for channel in self._channels:
            m.d.comb += channel.host.status.bad_frames.eq(bad_frames)
            m.d.comb += channel.board.heard.eq(deframer.good)

    def _share_memory(self, m: Module) -> None:
        """A program that runs dry trips its coil, so the programs go first."""
        users = [channel.program for channel in self._channels]
        users += [*(channel.record for channel in self._channels), self._dispatcher.memory]
        m.submodules.memory = self._memory
        m.submodules.arbiter = arbiter = Arbiter(len(users))
        connect(m, arbiter.memory, self._memory.port)
        for user, port in zip(users, arbiter.users, strict=True):
            connect(m, user, port)

    def _timing(self, m: Module) -> Signal:
        """Gives whether triggers are held back."""
        m.submodules.trigger = trigger = Trigger()
        m.submodules.time_base = time_base = TimeBase()
        m.d.comb += [trigger.pin.eq(self.trigger), time_base.pin.eq(self.reference)]
        m.submodules.mains = mains = MainsLock()
        m.d.comb += mains.pin.eq(self.line)
        m.d.sync += self.leds.alive.eq(time_base.blink)
        fired = Signal()
        m.d.sync += fired.eq(Cat(channel.fire for channel in self._channels).any())
        for channel in self._channels:
            connect(m, mains.line, channel.line)
            with m.If(channel.armed):
                m.d.sync += trigger.held.eq(channel.host.command.header.more)
            m.d.comb += [
                channel.board.trigger_rose.eq(trigger.rose),
                channel.board.trigger_fell.eq(trigger.fell),
                channel.board.soft_trigger.eq(fired),
                channel.board.reference_edge.eq(time_base.edge),
                channel.board.line_edge.eq(mains.edge),
                channel.host.status.line_period.eq(mains.period),
                channel.host.status.reference.eq(time_base.rate),
            ]
        return trigger.held

    def _spread_trips(self, m: Module) -> None:
        """OTHER_COIL itself does not spread, so clearing the coil at fault frees the rest."""
        faults = [channel.host.summary.fault for channel in self._channels]
        tripped = [~fault.matches(Fault.NONE, Fault.OTHER_COIL) for fault in faults]
        for index, channel in enumerate(self._channels):
            others = Cat(*tripped[:index], *tripped[index + 1 :])
            m.d.comb += channel.board.others_tripped.eq(others.any())

    def _lamps(self, m: Module, held: Signal) -> None:
        summaries = [channel.host.summary for channel in self._channels]
        armed = Cat(summary.state == State.ARMED for summary in summaries)
        running = Cat(summary.state == State.RUNNING for summary in summaries)
        expecting = Cat(channel.expecting for channel in self._channels)
        m.d.sync += [
            self.waiting.eq(expecting.any() & ~((armed | running) & ~expecting).any() & ~held),
            self.leds.armed.eq(armed.any() & ~held),
            self.leds.running.eq(running.any()),
            self.leds.tripped.eq(Cat(summary.fault for summary in summaries).any()),
        ]
