"""Gathers the inputs of each loop step."""

from gateware_amaranth.interface.converters import UNSTEADY_SHIFT

from ...wires import validation_edges
from ..converters import adc
from ..registers import Record, core, magnitude, record_of
from ..timing import time_base, trigger

SAMPLER = record_of(
    # This step's sample.
    "feedback validation feedback_silent validation_alive feedback_late validation_late",
    "interlock_closed triggered clock trigger_clock elapsed unsteady line_rose line_clock",
    # What it keeps for the next.
    "latest_validation validation_fresh interlock_opened start line_at",
    feedback_adc=adc.ADC,
    validation_adc=adc.ADC,
)
#: An input takes this many cycles to pass its synchroniser.
SYNC_CYCLES = 2


def restart(r: Record, now: int) -> None:
    """The clock counts from this cycle."""
    r["start"] = now


def measure_delays(r: Record) -> None:
    adc.measure_again(r["feedback_adc"])
    adc.measure_again(r["validation_adc"])


@core
def _read(r: Record, config: Record, wires: Record, delay: int) -> None:
    divider = config.adc_divider
    r.feedback_late, r.validation_late = r.feedback_adc.late, r.validation_adc.late
    r.feedback_silent = not wires.feedback_converts
    if wires.feedback_converts:
        r.feedback = adc.read(
            r.feedback_adc, wires.feedback, delay, divider, config.invert_feedback
        )
    r.validation, r.validation_alive = r.latest_validation, r.validation_fresh != 0

    # What happens during this period shows in the next step.
    r.validation_fresh = r.validation_fresh << 1 & 0b11
    for edge in validation_edges(wires):
        if edge >= 0:
            invert = config.invert_validation
            r.latest_validation = adc.read(
                r.validation_adc, wires.validation, delay, divider, invert
            )
            r.validation_fresh |= 1


@core
def sample(
    r: Record, config: Record, wires: Record, board: Record, held: int, line: Record
) -> None:
    _read(r, config, wires, board.adc_delay)
    r.interlock_closed, r.interlock_opened = not r.interlock_opened, not wires.interlock

    before, now, source = r.start, wires.start, config.use_reference
    edge = trigger.edge_between(board, config.falling_trigger, before, now)
    r.triggered = edge >= 0 and not held
    if r.triggered:
        r.trigger_clock = r.clock + time_base.between(board, source, before, edge)
    r.line_rose = line.edge_at != r.line_at and line.edge_at < now + SYNC_CYCLES
    if r.line_rose:
        r.line_at = line.edge_at
        r.line_clock = r.clock + time_base.between(board, source, before, r.line_at - SYNC_CYCLES)

    elapsed = time_base.between(board, source, before, now)
    r.start, r.clock = now, r.clock + elapsed
    r.unsteady = magnitude(elapsed - config.period) > config.period >> UNSTEADY_SHIFT
    r.elapsed = config.period if r.unsteady else elapsed
