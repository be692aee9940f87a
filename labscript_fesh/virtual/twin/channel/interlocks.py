"""Decides, for each loop step, whether something is wrong."""

from gateware_amaranth.interface.converters import ADC_MAX
from gateware_amaranth.interface.faults import Fault, State
from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import COARSE_SHIFT, CONFIG

from ..registers import Record, core, magnitude, record_of
from . import heat, readings

INTERLOCKS = record_of(
    "saturated_run tracking_run disagreement_run on_run grace unheard_run",
    "backwards unanswered expired overdue coil_level mosfet_level urgent",  # Of the latest step.
    heat=heat.HEAT,
    readings=readings.READINGS,
)
_NO_ON_LIMIT = CONFIG.largest("on_samples")


def hear(r: Record) -> None:
    """A good frame has come from the host."""
    r["unheard_run"] = 0


@core
def _count_on_time(r: Record, config: Record, asked: Record, feedback: int) -> None:
    allowed = (config.continuous >> COARSE_SHIFT) + config.tracking_tolerance
    loaded = asked.value > config.continuous or feedback > allowed or asked.drive == Drive.GATE
    timed = asked.drive != Drive.OFF and loaded and config.on_samples != _NO_ON_LIMIT
    r.expired = timed and r.on_run >= config.on_samples
    r.overdue = r.expired != 0 and r.grace >= config.on_grace
    r.on_run = r.on_run + (not r.expired) if timed else 0
    r.grace = r.grace + (not r.overdue) if r.expired else 0


@core
def count(
    r: Record,
    config: Record,
    sample: Record,
    asked: Record,
    supervisor: Record,
    error: int,
    open_wide: bool,
    at_wait: bool,
) -> None:
    """Takes every timer a step on. `open_wide` says that the last gate had no more to give."""
    coarse, state = sample.feedback >> COARSE_SHIFT, supervisor.state
    feedback, miss = magnitude(coarse), magnitude(error >> COARSE_SHIFT)
    live, on = state != State.IDLE, asked.drive != Drive.OFF

    r.coil_level = heat.level(r.heat.coil, config.coil_budget)
    r.mosfet_level = heat.level(r.heat.mosfets, config.mosfet_budget)
    heat.add(r.heat, config, feedback)
    _count_on_time(r, config, asked, feedback)
    r.urgent = r.overdue != 0 or (on and max(r.coil_level, r.mosfet_level) == heat.SCORCHED)

    ringing = readings.ringing_allowance(r.readings, coarse, config.ringing_samples)
    r.backwards = coarse < 0 and feedback > max(config.tracking_tolerance, ringing)
    flat_out = open_wide and error > 0
    starved = flat_out and feedback < miss
    r.unanswered = readings.stays_unanswered(r.readings, coarse, starved, config.saturation_samples)
    r.saturated_run = r.saturated_run + 1 if flat_out else 0

    astray = (miss if on else feedback) > config.tracking_tolerance
    r.tracking_run = max(r.tracking_run + (1 if astray else -1), 0) if live else 0
    apart = magnitude(coarse - (sample.validation >> COARSE_SHIFT))
    differ = live and config.use_validation != 0 and apart > config.disagreement_tolerance
    r.disagreement_run = r.disagreement_run + 1 if differ else 0
    unattended = at_wait or (on and (state == State.MANUAL or state == State.ARMED))
    r.unheard_run = r.unheard_run + 1 if unattended else 0


@core
def find_cause(
    r: Record,
    config: Record,
    sample: Record,
    asked: Record,
    supervisor: Record,
    others_tripped: bool,
    mains_lost: int,
) -> Fault:
    """The cause of a trip on the step that `count` has just taken, if there is one."""
    if supervisor.state == State.IDLE:
        return Fault.NONE
    on, checked = asked.drive != Drive.OFF, config.use_validation != 0
    steering, running = on and supervisor.state != State.STOPPING, supervisor.state == State.RUNNING
    too_hot = heat.HOT if steering else heat.SCORCHED

    if sample.feedback_silent:
        return Fault.FEEDBACK_SILENT
    if magnitude(sample.feedback) == ADC_MAX:
        return Fault.FEEDBACK_CLIPPED
    if checked and magnitude(sample.validation) == ADC_MAX:
        return Fault.VALIDATION_CLIPPED
    if magnitude(sample.feedback >> COARSE_SHIFT) > config.over_current:
        return Fault.OVER_CURRENT
    if checked and magnitude(sample.validation >> COARSE_SHIFT) > config.over_current:
        return Fault.VALIDATION_OVER_CURRENT
    if config.use_interlock and not sample.interlock_closed:
        return Fault.INTERLOCK
    if checked and not sample.validation_alive:
        return Fault.VALIDATION_SILENT
    if on and r.backwards:
        return Fault.REVERSED
    if r.saturated_run > config.saturation_samples or r.unanswered:
        return Fault.SATURATED
    if r.tracking_run > config.tracking_samples:
        return Fault.TRACKING
    if r.disagreement_run > config.disagreement_samples:
        return Fault.DISAGREEMENT
    if supervisor.program_fault == Fault.PROGRAM_DRY:
        return Fault.PROGRAM_DRY
    if supervisor.program_fault == Fault.PROGRAM_INVALID:
        return Fault.PROGRAM_INVALID
    if sample.feedback_late or (checked and sample.validation_late):
        return Fault.ADC_TIMING
    if (steering and r.expired) or r.overdue:
        return Fault.ON_TIME
    if on and r.coil_level >= too_hot:
        return Fault.COIL_HEAT
    if on and r.mosfet_level >= too_hot:
        return Fault.MOSFET_HEAT
    if r.unheard_run > config.heartbeat_samples:
        return Fault.HEARTBEAT
    if others_tripped:
        return Fault.OTHER_COIL
    if running and config.use_reference and sample.unsteady:
        return Fault.REFERENCE
    if running and mains_lost:
        return Fault.MAINS
    return Fault.NONE
