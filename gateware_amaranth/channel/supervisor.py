"""The controller's state, and the order of work within a loop step."""

from typing import Any

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..interface.converters import DAC_BITS
from ..interface.faults import Fault, State
from ..interface.frames import Command, Verdict
from ..interface.records import HEADER, Drive
from ..interface.registers import CONFIG
from ..ports import COMMAND, DEMAND, JOB, SAMPLE, VALUE
from .demand import Move
from .sequencer import Found

#: For which the recorder reads its inputs.
_RECORD_CYCLES = 20


class Supervisor(wiring.Component):
    """After each step's DAC write: react to a trip, record, take a command, prepare the next step.

    The next demand and gains are ready before the next sample, so they add nothing to the loop's
    latency. If they are not, the program has run dry.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "config": In(CONFIG.signature),
                "configured": In(1),
                "sample": In(SAMPLE),
                "demand": In(DEMAND),
                "command": In(COMMAND),
                "ticket": Out(8),
                "state": Out(State),
                "step": Out(32),
                "armed": Out(1),
                "software": Out(1),
                "reconfigured": In(1),
                "retuning": Out(1),
                "testing_clr": Out(1),
                # A software trigger goes out to the board, and comes back to every channel.
                "fire": Out(1),
                "soft_trigger": In(1),
                # The guard.
                "acted": In(1),
                "fault": In(Fault),
                "cut": In(1),
                "gate": In(DAC_BITS),
                "clear": Out(1),
                # The recorder.
                "recording": In(1),
                "record": Out(1),
                "wanted": Out(1),
                "triggered": Out(1),
                "completed": Out(1),
                # The pacer and its sequencer.
                "sequence": Out(JOB),
                "retrigger": Out(1),
                "found": In(Found),
                "header": In(HEADER.layout),
                "program_drive": In(Drive),
                "program_value": In(VALUE),
                "program_fault": Out(Fault),
                # The next demand, and its gains.
                "update": Out(JOB),
                "drive": Out(Drive),
                "move": Out(Move),
                "value": Out(VALUE),
                "target": Out(23),
                "rate": Out(31),
                "schedule": Out(JOB),
            }
        )
        self._soft_trigger = Signal()
        self._settling = Signal(range(_RECORD_CYCLES + 1))
        self._following = Signal()

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        live = self.state.matches(State.ARMED, State.RUNNING)
        for strobe in (self.record, self.clear, self.update.start, self.schedule.start):
            m.d.sync += strobe.eq(0)
        with m.If(self.state != State.MANUAL):
            m.d.sync += self.testing_clr.eq(0)
        # A new sample overrides whatever is under way: the interlocks must never wait.
        with m.FSM() as fsm:
            for name, body in (
                ("rest", lambda: None),
                ("control", lambda: self._when(m, self.acted, "react")),
                ("react", lambda: self._react(m, live)),
                ("record", lambda: self._record(m)),
                ("command", lambda: self._command(m)),
                ("advance", lambda: self._advance(m)),
                ("sequence", lambda: self._sequence(m)),
                ("update", lambda: self._update(m)),
                ("schedule", lambda: self._when(m, self.schedule.done, "rest")),
            ):
                with m.State(name):
                    with m.If(self.sample.valid):
                        m.next = "control"
                    with m.Else():
                        body()
        with m.If(self.sample.valid):
            m.d.sync += self.step.eq(self.step + 1)
            with m.If(~fsm.ongoing("rest") & (self.state == State.RUNNING)):
                m.d.sync += self.program_fault.eq(Fault.PROGRAM_DRY)
        with m.If(self.state == State.IDLE):
            m.d.sync += self.program_fault.eq(Fault.NONE)
        with m.If(self.reconfigured | (self.state == State.IDLE)):
            m.d.sync += self.retuning.eq(0)
        with m.If(self.soft_trigger):
            m.d.sync += self._soft_trigger.eq(1)
        return m

    def _when(self, m: Module, condition: Any, then: str) -> None:
        with m.If(condition):
            m.next = then

    def _react(self, m: Module, live: Any) -> None:
        triggered = (self.sample.triggered & ~self.software) | self._soft_trigger
        m.d.sync += [self.triggered.eq(live & ~self.cut & triggered), self._soft_trigger.eq(0)]
        with m.If(self.cut):
            m.d.sync += [self.state.eq(State.IDLE), self.drive.eq(Drive.OFF), self.wanted.eq(0)]
        m.d.sync += [self.record.eq(1), self._settling.eq(_RECORD_CYCLES)]
        m.next = "record"

    def _record(self, m: Module) -> None:
        m.d.sync += self._settling.eq(self._settling - 1)
        self._when(m, self._settling == 0, "command")

    def _command(self, m: Module) -> None:
        command, header = self.command, self.command.header
        m.d.comb += command.ready.eq(1)
        following = self._following & (self.state == State.MANUAL)
        m.d.sync += self.move.eq(Mux(following, Move.SLEW, Move.KEEP))
        m.next = "advance"

        free = self.state.matches(State.IDLE, State.MANUAL)
        free &= self.configured & (self.fault == Fault.NONE) & ~self.recording
        holding = free & (self.state == State.MANUAL)
        free &= ~self.retuning
        allowed = {
            Command.ARM: free,
            Command.MANUAL: free & header.drive.matches(Drive.CURRENT, Drive.GATE),
            Command.TRIGGER: self.state.matches(State.ARMED, State.RUNNING),
            Command.CLEAR: self.state == State.IDLE,
            Command.RETUNE: holding,
        }
        m.d.comb += command.verdict.eq(Verdict.REFUSED)
        with m.If(command.valid & (header.command == Command.STOP)):
            m.d.comb += command.verdict.eq(Verdict.OK)
            with m.If(self.state != State.IDLE):
                m.d.sync += self.state.eq(State.STOPPING)
        with m.Elif(header.ticket != self.ticket):
            m.d.comb += command.verdict.eq(Verdict.STALE)
        with m.Elif(command.valid):
            for kind, condition in allowed.items():
                with m.If((header.command == kind) & condition):
                    m.d.comb += command.verdict.eq(Verdict.OK)
                    m.d.sync += self.ticket.eq(self.ticket + 1)
                    self._obey(m, kind)

    def _obey(self, m: Module, kind: Command) -> None:
        command, header = self.command, self.command.header
        if kind is Command.ARM:
            m.d.comb += [self.armed.eq(1), self.fire.eq(header.start)]
            m.d.sync += [self.state.eq(State.ARMED), self.step.eq(0), self.completed.eq(0)]
            m.d.sync += [self.software.eq(header.software), self._soft_trigger.eq(0)]
            m.d.sync += [self.move.eq(Move.KEEP), self._following.eq(0)]
        elif kind is Command.TRIGGER:
            m.d.comb += self.fire.eq(1)
        elif kind is Command.RETUNE:
            m.d.sync += [self.retuning.eq(1), self.move.eq(Move.KEEP), self._following.eq(0)]
        elif kind is Command.CLEAR:
            m.d.sync += self.clear.eq(1)
        else:
            m.d.sync += [self.state.eq(State.MANUAL), self.drive.eq(header.drive)]
            m.d.sync += [self.target.eq(command.first), self.rate.eq(command.second)]
            m.d.sync += [self._following.eq(1), self.testing_clr.eq(header.test_clr)]
            # A change of drive starts from where the coil is now.
            m.d.sync += self.move.eq(Mux(header.drive == self.drive, Move.SLEW, Move.TAKE))
            present = Mux(header.drive == Drive.GATE, self.gate, self.sample.feedback)
            m.d.sync += self.value.eq(Mux(self.drive == Drive.OFF, 0, present))

    def _advance(self, m: Module) -> None:
        closed = self.drive == Drive.CURRENT
        m.d.sync += self.wanted.eq(0)
        with m.If((self.fault != Fault.NONE) & ~self.state.matches(State.IDLE, State.STOPPING)):
            m.d.sync += self.state.eq(State.STOPPING)
        with m.Elif((self.state == State.RUNNING) | ((self.state == State.ARMED) & self.triggered)):
            m.d.comb += self.sequence.start.eq(1)
            m.d.comb += self.retrigger.eq(self.triggered & (self.state == State.RUNNING))
            m.d.sync += self.state.eq(State.RUNNING)
            m.next = "sequence"
        with m.Else():
            with m.If(self.state == State.STOPPING):
                m.d.sync += [self.move.eq(Move.SLEW), self.target.eq(0)]
                m.d.sync += self.rate.eq(
                    Mux(closed, self.config.current_fall, self.config.gate_fall)
                )
                bottom = Mux(self.drive == Drive.GATE, self.config.gate_min, 0)
                # A gain table that is half rewritten cannot steer a ramp.
                with m.If((self.demand.value == bottom) | self.retuning):
                    m.d.sync += [self.state.eq(State.IDLE), self.drive.eq(Drive.OFF)]
            m.d.sync += self.update.start.eq(1)
            m.next = "update"

    def _sequence(self, m: Module) -> None:
        take = [self.drive.eq(self.program_drive), self.value.eq(self.program_value)]
        take.append(self.move.eq(Move.TAKE))
        with m.If(self.sequence.done):
            with m.If(self.found == Found.END):
                hold = (self.header.drive != Drive.OFF) & (self.program_drive != Drive.OFF)
                m.d.sync += [self.state.eq(State.STOPPING), self.completed.eq(1)]
                with m.If(hold):
                    m.d.sync += [self.state.eq(State.MANUAL), take]
                m.next = "advance"
            with m.Else():
                with m.If(self.found == Found.VALUE):
                    m.d.sync += [take, self.wanted.eq(self.header.record)]
                with m.Else():
                    dry = self.found == Found.DRY
                    m.d.sync += self.program_fault.eq(
                        Mux(dry, Fault.PROGRAM_DRY, Fault.PROGRAM_INVALID)
                    )
                m.d.sync += self.update.start.eq(1)
                m.next = "update"

    def _update(self, m: Module) -> None:
        with m.If(self.update.done):
            m.d.sync += self.schedule.start.eq(1)
            m.next = "schedule"
