"""Decides, for each loop step, whether something is wrong."""

from typing import Any

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out, connect, flipped

from ..arithmetic import below, magnitude
from ..interface.converters import DAC_BITS
from ..interface.faults import Fault, State
from ..interface.records import Drive
from ..interface.registers import COARSE_SHIFT, CONFIG, STATUS
from ..ports import DEMAND, SAMPLE
from .heat import Heat
from .readings import ringing_allowance, stays_unanswered

#: From `sample.valid` to `cause`.
LATENCY_CYCLES = 4
#: The outputs that tell the host how much of the on-time and of the budgets has gone.
USED = ("on_samples", "coil_heat", "mosfet_heat")


class Interlocks(wiring.Component):
    """`cause` is ready before the PID's result, so a bad sample's own DAC write is the off code.

    `error` must follow `sample.valid` by a cycle. `gate` and `capped` are from the step
    before. `urgent` says that a ramp-down has outlasted the on-time or a budget, and must be cut.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "config": In(CONFIG.signature),
                "sample": In(SAMPLE),
                "demand": In(DEMAND),
                "state": In(State),
                "error": In(signed(25)),
                "gate": In(DAC_BITS),
                "capped": In(1),
                "waiting": In(1),
                "mains_lost": In(1),
                "heard": In(1),
                "program_fault": In(Fault),
                "cause": Out(Fault),
                "urgent": Out(1),
                **{name: Out(STATUS.layout[name].shape) for name in USED},
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        config, sample = self.config, self.sample
        stage = Signal(LATENCY_CYCLES - 1)
        m.d.sync += stage.eq(stage << 1 | sample.valid)

        feedback, validation, apart, error = Signal(15), Signal(15), Signal(16), Signal(16)
        coarse = [code[COARSE_SHIFT:].as_signed() for code in (sample.feedback, sample.validation)]
        with m.If(stage[0]):
            m.d.sync += [feedback.eq(magnitude(coarse[0])), validation.eq(magnitude(coarse[1]))]
            m.d.sync += apart.eq(magnitude((coarse[0] - coarse[1])[: len(apart) + 1]))
            m.d.sync += error.eq(magnitude(self.error >> COARSE_SHIFT))
        m.submodules.heat = heat = Heat()
        connect(m, flipped(config), heat.config)
        m.d.comb += [heat.start.eq(stage[-1]), heat.current.eq(feedback)]
        m.d.comb += [self.coil_heat.eq(heat.coil_heat), self.mosfet_heat.eq(heat.mosfet_heat)]

        def lasts(
            condition: Any,
            samples: Any,
            restart: Any = 0,
            leaky: bool = False,
            count: Signal | None = None,
        ) -> Any:
            """Whether `condition` has held for more than `samples` steps in a row.

            If `leaky`, a step without it takes one off the count instead of clearing it.
            """
            holds, full = Signal(), Signal()
            run = Signal(len(samples)) if count is None else count
            with m.If(stage[1]):
                # Not for equality alone: a retune may lower the limit under a count.
                m.d.sync += [holds.eq(condition), full.eq(~below(run, samples))]
            with m.If(restart | (stage[2] & ~holds & (run == 0 if leaky else 1))):
                m.d.sync += run.eq(0)
            with m.Elif(stage[2] & ~(holds & full)):
                m.d.sync += run.eq(run + (Mux(holds, 1, -1) if leaky else 1))
            return holds & full

        def clipped(code: Any, size: Any) -> Any:
            return size.all() & (code[:COARSE_SHIFT] == (~code[-1]).replicate(COARSE_SHIFT))

        live = self.state != State.IDLE
        on = self.demand.drive != Drive.OFF
        steering = on & (self.state != State.STOPPING)
        unattended = self.waiting | (on & self.state.matches(State.MANUAL, State.ARMED))
        checked = config.use_validation & live
        flowing = below(config.tracking_tolerance, feedback)
        astray = Mux(on, below(config.tracking_tolerance, error), flowing)
        too_low = ~self.error[-1] & self.error.any()
        flat_out = too_low & (self.capped | ~below(self.gate, config.gate_saturated))
        differ = checked & below(config.disagreement_tolerance, apart)
        negative = sample.feedback[-1]
        ringing = ringing_allowance(m, stage, negative, feedback, config.ringing_samples)
        backwards = negative & flowing & below(ringing, feedback)
        starved = flat_out & below(feedback, error)
        unanswered = stays_unanswered(m, stage, coarse[0], starved, config.saturation_samples)
        # By the reading too, so that no set-point can pass off a large current as a small one.
        allowed = (config.continuous >> COARSE_SHIFT) + config.tracking_tolerance
        loaded = below(config.continuous, self.demand.value) | below(allowed, feedback)
        timed = on & ~config.on_samples.all() & (loaded | (self.demand.drive == Drive.GATE))
        expired = lasts(timed, config.on_samples, count=self.on_samples)
        grace = Signal.like(config.on_grace)
        overdue = expired & ~below(grace, config.on_grace)
        with m.If(stage[2] & ~overdue):
            m.d.sync += grace.eq(Mux(expired, grace + 1, 0))
        coil_scorched, mosfet_scorched = on & heat.coil_scorched, on & heat.mosfet_scorched
        running = self.state == State.RUNNING
        faults = {
            Fault.FEEDBACK_SILENT: sample.feedback_silent,
            Fault.FEEDBACK_CLIPPED: clipped(sample.feedback, feedback),
            Fault.VALIDATION_CLIPPED: checked & clipped(sample.validation, validation),
            Fault.OVER_CURRENT: below(config.over_current, feedback),
            Fault.VALIDATION_OVER_CURRENT: checked & below(config.over_current, validation),
            Fault.INTERLOCK: config.use_interlock & ~sample.interlock_closed,
            Fault.VALIDATION_SILENT: checked & ~sample.validation_alive,
            Fault.REVERSED: on & backwards,
            Fault.SATURATED: lasts(flat_out, config.saturation_samples) | unanswered,
            # Leaky, because an unstable loop's error keeps passing through zero.
            Fault.TRACKING: lasts(astray, config.tracking_samples, ~live, leaky=True),
            Fault.DISAGREEMENT: lasts(differ, config.disagreement_samples),
            Fault.PROGRAM_DRY: self.program_fault == Fault.PROGRAM_DRY,
            Fault.PROGRAM_INVALID: self.program_fault == Fault.PROGRAM_INVALID,
            Fault.ADC_TIMING: sample.feedback_late | (checked & sample.validation_late),
            Fault.ON_TIME: (steering & expired) | overdue,
            Fault.COIL_HEAT: (steering & heat.coil_hot) | coil_scorched,
            Fault.MOSFET_HEAT: (steering & heat.mosfet_hot) | mosfet_scorched,
            Fault.HEARTBEAT: lasts(unattended, config.heartbeat_samples, self.heard),
            Fault.OTHER_COIL: sample.others_tripped,
            Fault.REFERENCE: running & config.use_reference & sample.unsteady,
            Fault.MAINS: running & self.mains_lost,
        }
        with m.If(stage[-1]):
            m.d.sync += self.cause.eq(Fault.NONE)
            m.d.sync += self.urgent.eq(overdue | coil_scorched | mosfet_scorched)
            for fault in sorted(faults, reverse=True):
                with m.If(live & faults[fault]):
                    m.d.sync += self.cause.eq(fault)
        return m
