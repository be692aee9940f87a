"""The gate clamp and the fault latch."""

from gateware_amaranth.interface.converters import OFF_CODE
from gateware_amaranth.interface.faults import FIRST_GENTLE_FAULT, Fault, State
from gateware_amaranth.interface.records import Drive

from ..registers import Record, core, record_of

GUARD = record_of("fault cut gate switch fault_step fault_reading")


@core
def latch(r: Record, sample: Record, cause: Fault, urgent: int, step: int) -> None:
    hard = cause != Fault.NONE and (cause < FIRST_GENTLE_FAULT or urgent != 0)
    if r.fault == Fault.NONE or (hard and not r.cut):
        other = cause == Fault.VALIDATION_CLIPPED or cause == Fault.VALIDATION_OVER_CURRENT
        r.fault, r.fault_step = cause, step
        r.fault_reading = sample.validation if other else sample.feedback
    r.cut |= hard


@core
def clamp(r: Record, config: Record, code: int, drive: int, state: int) -> None:
    r.switch = not r.cut and state != State.IDLE
    on = not r.cut and drive != Drive.OFF
    r.gate = min(max(code, config.gate_min), config.gate_max) if on else OFF_CODE


@core
def clear(r: Record) -> None:
    r.fault, r.cut = 0, 0
