"""A read of an ADC whose data may come late, and the measurement of that delay."""

from gateware_amaranth.interface import converters as chips
from gateware_amaranth.interface.converters import ADC_BITS, SETTLING_READS

from ..registers import Record, core, record_of, wrap

ADC = record_of("round_trip late delay latest reads odd")
_data_delay = core(chips.data_delay)


def measure_again(r: Record) -> None:
    r["reads"] = r["latest"] = 0


@core
def read(r: Record, code: int, wire_delay: int, divider: int, invert: int) -> int:
    """The code as the gateware gets it. `r.delay` is the cycles by which this read is put off."""
    word, arrival = code & ((1 << ADC_BITS) - 1), wire_delay + 1
    r.delay = _data_delay(r.round_trip, divider)
    taken = divider + r.delay
    got = word if arrival <= taken else word >> (arrival - taken + divider - 1) // divider

    edges = word ^ word >> 1
    while arrival > 0 and (not edges & 1 or arrival > divider + chips.DATA_WATCH_CYCLES):
        edges, arrival = edges >> 1, arrival - divider
    settled = r.reads == SETTLING_READS
    r.late = r.delay > chips.MAX_DATA_DELAY or (settled and arrival > taken)
    if not settled:
        r.latest, r.reads = max(r.latest, arrival), r.reads + (got & 1 != r.odd)
        r.round_trip = r.latest if r.reads == SETTLING_READS else max(r.round_trip, r.latest)
    r.odd = got & 1
    return wrap(~got if invert else got, ADC_BITS)
