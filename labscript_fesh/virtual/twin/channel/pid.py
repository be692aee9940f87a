"""The control law."""

from gateware_amaranth.interface.law import (
    BLIND_SHIFT,
    CARRIED_BITS,
    DRIFT_BITS,
    DRIFT_ERROR_BITS,
    DRIFT_FRACTION,
    MOVE,
)
from gateware_amaranth.interface.records import GAIN_FRACTION, Drive

from ..registers import Record, core, record_of, wrap

PID = record_of(
    "accumulator drift last_error last_difference last_drive last_gate last_reading capped unsent"
)
_CLOSING_MASK, _PAUSE = MOVE.largest("closing"), MOVE.pack(pause=1)
_FRESH, _HALF_STEP = MOVE.pack(fresh=1), 1 << (CARRIED_BITS - 1)


@core
def _hold(r: Record, sample: Record, law: Record, error: int) -> bool:
    rise, closing = sample.feedback - r.last_reading, law.move & _CLOSING_MASK
    return 0 < closing <= (rise if error >= 0 else ~rise)


@core
def _closed_loop(
    r: Record, config: Record, sample: Record, asked: Record, law: Record, error: int
) -> None:
    if law.move & _FRESH:
        r.accumulator, r.drift, r.last_error, r.last_difference = 0, 0, 0, 0
        r.last_gate, r.last_drive = 0, Drive.OFF
    held, difference = _hold(r, sample, law, error), error - r.last_error
    drifting = law.ki2 != 0 and wrap(error, DRIFT_ERROR_BITS) == error
    total = r.accumulator + (r.drift >> DRIFT_FRACTION)
    if not (law.rebase if r.last_drive == Drive.CURRENT else r.last_drive == Drive.GATE):
        total += (law.gate - r.last_gate) << GAIN_FRACTION
    total += law.kp * difference + law.kd * (difference - r.last_difference)
    if not held:
        total += law.ki * (error + r.last_error)
        if not law.move & _PAUSE and drifting:
            r.drift += law.ki2 * error

    cap = law.blind << BLIND_SHIFT
    blind = sample.feedback < asked.value >> 1 and 0 < cap < config.gate_max
    lowest = config.gate_min << GAIN_FRACTION
    highest = (cap if blind else config.gate_max) << GAIN_FRACTION
    r.accumulator = lowest if total < lowest else min(total, highest)
    r.capped = blind and total >= max(lowest, highest)
    if not (drifting and lowest <= total < highest) or wrap(r.drift, DRIFT_BITS) != r.drift:
        r.drift = 0
    r.last_difference, r.last_gate = difference, law.gate


@core
def control(
    r: Record, config: Record, sample: Record, asked: Record, law: Record, error: int
) -> int:
    """One step of the law. Gives the DAC code, before the guard's clamp."""
    if asked.drive == Drive.CURRENT:
        _closed_loop(r, config, sample, asked, law, error)
    else:
        r.accumulator = asked.value << GAIN_FRACTION
        r.last_difference, r.last_gate, r.drift, r.capped = 0, 0, 0, 0
    r.last_error, r.last_drive, r.last_reading = error, asked.drive, sample.feedback
    fine = (r.accumulator >> (GAIN_FRACTION - CARRIED_BITS)) + r.unsent
    code = (fine + _HALF_STEP) >> CARRIED_BITS
    r.unsent = fine - (code << CARRIED_BITS) if config.mains and asked.drive == Drive.CURRENT else 0
    return code + law.slope
