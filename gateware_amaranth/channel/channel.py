"""All that one coil has, from its ADCs to its DAC."""

from typing import Any

from amaranth import Module, Mux, ResetInserter, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out, connect, flipped

from .. import pins
from ..interface.faults import Fault, State
from ..interface.records import GAIN_TABLE_WORDS
from ..memory.port import PORT
from ..ports import BOARD, HOST
from ..timing.mains import LINE
from . import interlocks, pid
from .correction import Correction
from .demand import Demand
from .gain_table import GainTable
from .guard import Guard
from .pacer import Pacer
from .prefetcher import Prefetcher
from .recorder import Recorder
from .sampler import Sampler
from .supervisor import Supervisor


class Channel(wiring.Component):
    """Takes a loop step for each sample of its own feedback ADC.

    `armed` and `fire` are strobes, for an ARM and for a software trigger. `expecting` is high while
    it waits for the trigger input. It drives all of `host.status` but what the board has once.
    """

    def __init__(self, memory_words: int) -> None:
        if interlocks.LATENCY_CYCLES > pid.LATENCY_CYCLES:
            raise ValueError("the interlocks must decide no later than the PID")
        super().__init__(
            {
                "pins": Out(pins.COIL),
                "host": In(HOST),
                "board": In(BOARD),
                "line": In(LINE),
                "program": Out(PORT),
                "record": Out(PORT),
                "armed": Out(1),
                "fire": Out(1),
                "expecting": Out(1),
                "testing_clr": Out(1),
            }
        )
        self._sampler = Sampler()
        self._supervisor = Supervisor()
        self._pacer = Pacer()
        self._demand = Demand()
        self._guard = Guard()
        self._recorder = Recorder(memory_words)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        for name in ("sampler", "supervisor", "demand", "guard", "recorder"):
            m.submodules[name] = getattr(self, f"_{name}")
        m.submodules.pacer = ResetInserter(self._supervisor.armed)(self._pacer)
        self._program(m)
        self._loop(m)
        self._record(m)
        self._report(m)
        return m

    @property
    def _at_wait(self) -> Any:
        return (self._supervisor.state == State.RUNNING) & self._pacer.sequencer.waiting

    @property
    def _wired(self) -> Any:
        """This step has an edge of the trigger input that counts."""
        return self._sampler.sample.triggered & ~self._supervisor.software

    def _program(self, m: Module) -> None:
        supervisor, pacer, demand, host = self._supervisor, self._pacer, self._demand, self.host
        sequencer = pacer.sequencer
        m.submodules.prefetcher = prefetcher = Prefetcher()
        connect(m, flipped(host.command), supervisor.command)
        connect(m, prefetcher.memory, flipped(self.program))
        connect(m, prefetcher.words, pacer.words)
        connect(m, supervisor.sequence, pacer.job)
        connect(m, supervisor.update, demand.job)
        m.d.comb += [
            supervisor.configured.eq(host.configured),
            supervisor.reconfigured.eq(host.reconfigured),
            supervisor.soft_trigger.eq(self.board.soft_trigger),
            self.armed.eq(supervisor.armed),
            self.fire.eq(supervisor.fire),
            self.testing_clr.eq(supervisor.testing_clr),
            pacer.wired.eq(self._wired),
            prefetcher.start.eq(supervisor.armed),
            prefetcher.first.eq(host.place.program),
            prefetcher.length.eq(host.command.first),
            sequencer.dry.eq(prefetcher.dry),
            sequencer.trigger.eq(supervisor.retrigger),
            supervisor.found.eq(sequencer.found),
            supervisor.header.eq(sequencer.header),
            supervisor.program_drive.eq(pacer.drive),
            supervisor.program_value.eq(pacer.value),
            demand.drive.eq(supervisor.drive),
            demand.value.eq(supervisor.value),
            demand.move.eq(supervisor.move),
            demand.target.eq(supervisor.target),
            demand.rate.eq(supervisor.rate),
        ]

    def _loop(self, m: Module) -> None:
        sampler, supervisor, guard, host = self._sampler, self._supervisor, self._guard, self.host
        m.submodules.gain_table = table = GainTable()
        m.submodules.pid = law = pid.Pid()
        m.submodules.interlocks = checks = interlocks.Interlocks()
        users = (sampler, supervisor, self._pacer, self._demand, table, law, checks, guard)
        connect(m, flipped(host.config), *(user.config for user in users))
        connect(m, sampler.sample, law.sample, checks.sample, supervisor.sample, self._pacer.sample)
        connect(m, self._demand.demand, table.demand, law.demand, checks.demand, supervisor.demand)
        connect(m, flipped(self.board), sampler.board)
        connect(m, sampler.feedback, flipped(self.pins.feedback))
        connect(m, sampler.validation, flipped(self.pins.validation))
        correction = self._correct(m, table)
        connect(m, self._pacer.choice, table.choice)
        connect(m, self._pacer.trim, table.trim)
        connect(m, supervisor.schedule, table.job)
        connect(m, table.law, law.law)
        connect(m, guard.dac, flipped(self.pins.dac))
        idle = supervisor.state == State.IDLE
        m.d.comb += [
            sampler.interlock.eq(self.pins.interlock),
            sampler.measure.eq(host.reconfigured & idle),
            table.running.eq(supervisor.state == State.RUNNING),
            table.frozen.eq(supervisor.retuning),
            checks.state.eq(supervisor.state),
            checks.waiting.eq(self._at_wait),
            checks.error.eq(law.error),
            checks.gate.eq(guard.gate),
            checks.capped.eq(law.capped),
            checks.mains_lost.eq(correction.lost),
            law.correction.eq(correction.offset),
            checks.heard.eq(self.board.heard),
            checks.program_fault.eq(supervisor.program_fault),
            guard.reconfigured.eq(host.reconfigured & idle),
            guard.request.eq(law.done),
            guard.on.eq(self._demand.demand.drive.any()),
            guard.live.eq(~idle),
            guard.code.eq(law.code),
            guard.cause.eq(Mux(law.done, checks.cause, Fault.NONE)),
            guard.urgent.eq(checks.urgent),
            guard.clear.eq(supervisor.clear),
            supervisor.acted.eq(law.done),
            supervisor.fault.eq(guard.fault),
            supervisor.cut.eq(guard.cut),
            supervisor.gate.eq(guard.gate),
            self.pins.switch.eq(guard.switch),
        ]

        status, sample = host.status, sampler.sample
        m.d.comb += [getattr(status, name).eq(getattr(checks, name)) for name in interlocks.USED]
        with m.If(law.done & guard.latching):
            other = checks.cause.matches(Fault.VALIDATION_CLIPPED, Fault.VALIDATION_OVER_CURRENT)
            m.d.sync += status.fault_step.eq(supervisor.step)
            m.d.sync += status.fault_reading.eq(Mux(other, sample.validation, sample.feedback))

    def _correct(self, m: Module, table: GainTable) -> Correction:
        """The mains correction is found beside the gains, and its table follows theirs."""
        m.submodules.correction = correction = Correction()
        host, supervisor = self.host, self._supervisor
        connect(m, flipped(self.line), correction.line)
        connect(m, self._demand.demand, correction.demand)
        m.d.comb += [
            correction.enable.eq(host.config.mains & ~supervisor.retuning),
            correction.limit.eq(host.config.setpoint_max),
            correction.latch.eq(self._sampler.boundary),
            correction.job.start.eq(supervisor.schedule.start),
        ]
        request, response = host.tables.request, host.tables.response
        beyond = (request.payload.address & GAIN_TABLE_WORDS).any()
        for port, chosen in ((table.port, ~beyond), (correction.port, beyond)):
            m.d.comb += port.request.payload.eq(request.payload)
            m.d.comb += port.request.valid.eq(request.valid & chosen)
            with m.If(port.response.valid):
                m.d.comb += [response.valid.eq(1), response.payload.eq(port.response.payload)]
        return correction

    def _record(self, m: Module) -> None:
        recorder, supervisor, sample = self._recorder, self._supervisor, self._sampler.sample
        host, rings, sequencer = self.host, recorder.rings, self._pacer.sequencer
        second = Mux(host.config.record_setpoint, self._demand.demand.value, sample.validation)
        wired = self._wired
        connect(m, flipped(host.release), rings.release)
        connect(m, flipped(host.place), rings.place)
        connect(m, rings.memory, flipped(self.record))
        m.d.comb += [
            rings.ring_address.eq(host.command.second),
            recorder.start.eq(supervisor.armed),
            recorder.step.eq(supervisor.record),
            recorder.index.eq(supervisor.step),
            recorder.clock.eq(sample.clock),
            recorder.triggered.eq(supervisor.triggered),
            recorder.trigger_clock.eq(Mux(wired, sample.trigger_clock, sample.clock)),
            recorder.line_rose.eq(sample.line_rose),
            recorder.line_locked.eq(self.line.locked),
            recorder.line_clock.eq(sample.line_clock),
            recorder.outcome.state.eq(supervisor.state),
            recorder.outcome.fault.eq(self._guard.fault),
            recorder.outcome.completed.eq(supervisor.completed),
            recorder.outcome.waiting.eq(self._at_wait),
            recorder.outcome.section.eq(sequencer.section),
            recorder.wanted.eq(supervisor.wanted),
            recorder.average.eq(sequencer.average),
            recorder.new_block.eq(sequencer.new_block),
            recorder.feedback.eq(sample.feedback),
            recorder.validation.eq(second),
            recorder.gate.eq(self._guard.gate),
            supervisor.recording.eq(recorder.recording),
            host.written.eq(rings.written),
        ]
        with m.If(supervisor.armed):
            m.d.sync += host.status.triggers.eq(0)
        with m.Elif(supervisor.record & wired):
            m.d.sync += host.status.triggers.eq(host.status.triggers + 1)

    def _report(self, m: Module) -> None:
        supervisor, sampler, demand = self._supervisor, self._sampler, self._demand.demand
        status, summary, sample = self.host.status, self.host.summary, sampler.sample
        m.d.comb += [
            status.feedback.eq(sample.feedback),
            status.validation.eq(sample.validation),
            status.value.eq(demand.value),
            status.gate.eq(self._guard.gate),
            status.period.eq(sampler.periods[0]),
            status.validation_period.eq(sampler.periods[1]),
            status.step.eq(supervisor.step),
            status.feedback_delay.eq(sampler.round_trips[0]),
            status.validation_delay.eq(sampler.round_trips[1]),
            summary.state.eq(supervisor.state),
            summary.fault.eq(self._guard.fault),
            summary.drive.eq(demand.drive),
            summary.configured.eq(self.host.configured),
            summary.waiting.eq((supervisor.state == State.ARMED) | self._at_wait),
            summary.recording.eq(self._recorder.recording),
            summary.overrun.eq(self._recorder.overrun),
            summary.validation_alive.eq(sample.validation_alive),
            summary.interlock_closed.eq(sample.interlock_closed),
            summary.ticket.eq(supervisor.ticket),
            summary.use_validation.eq(self.host.config.use_validation),
            summary.line_locked.eq(self.line.locked),
            summary.retuning.eq(supervisor.retuning),
        ]
        # It rises at a DRDY, so that its time does not depend on the sequencer's or the memory's.
        waited = Signal()
        m.d.sync += waited.eq(summary.waiting & (waited | sampler.boundary))
        m.d.comb += self.expecting.eq(waited & ~supervisor.software)
