"""Holds the set-point, or the open-loop gate, and keeps it inside its limits."""

from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import RATE_FRACTION

from ..registers import Record, core, record_of

DEMAND = record_of("drive value fraction change")


@core
def take(r: Record, config: Record, drive: int, value: int) -> None:
    before, continuous = r.value, drive == Drive.CURRENT and r.drive == Drive.CURRENT
    if drive == Drive.CURRENT:
        r.value = min(max(value, 0), config.setpoint_max)
    elif drive == Drive.GATE:
        r.value = min(max(value, config.gate_min), config.gate_max)
    else:
        r.value = 0
    r.drive, r.fraction = drive, 0
    r.change = r.value - before if continuous else 0


@core
def slew(r: Record, config: Record, target: int, rate: int) -> None:
    rising = target > r.value
    moved = (r.value << RATE_FRACTION | r.fraction) + (rate + 1 if rising else -rate - 1)
    if (moved >> RATE_FRACTION >= target) == rising:
        take(r, config, r.drive, target)
    else:
        take(r, config, r.drive, moved >> RATE_FRACTION)
        r.fraction = moved & ((1 << RATE_FRACTION) - 1)
