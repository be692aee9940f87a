"""The recorder."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface import samples
from gateware_amaranth.interface.converters import ADC_BITS, DAC_BITS
from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.samples import HIGH, LINE, LOW, MARKER, MIDDLE, OUTCOME, SUM, Mark
from gateware_amaranth.interface.words import Word

from ..registers import Record, core, record_of, wrap
from . import ring

RECORDER = record_of(
    "recording overrun blind contiguous tail reported averages",
    "last_feedback last_validation last_gate sum_count sum_feedback sum_validation sum_gate",
    ring=ring.RING,
)
_INDEX, _CLOCK, _TRIGGER, _STATE = (MARKER.pack(mark=mark, tag=samples.MARKER_TAG) for mark in Mark)
_COUNT_MASK = MARKER.largest("value")
_, _FAULT, _COMPLETED, _WAITING, _SECTION = (OUTCOME.place(field.name)[0] for field in OUTCOME)
_LINE, _LINE_MASK = LINE.pack(tag=samples.LINE_TAG), LINE.largest("value")
_SUM, _SUM_BITS = SUM.pack(tag=samples.SUM_TAG), SUM.layout["bits"].width
_BLOCK = tuple(samples.BLOCK.values())
_ADC_MASK = (1 << ADC_BITS) - 1


def _shape(part: Word) -> tuple[int, int, int]:
    """The bits for each ADC, the bits for the gate, and the tag."""
    tag = part.pack(tag=part.fields[-1].init)
    return part.layout["feedback"].width, part.layout["gate"].width, tag


_LOW, _MIDDLE, _HIGH = map(_shape, (LOW, MIDDLE, HIGH))


@core
def restart(r: Record, ring_address: int) -> None:
    r.recording, r.tail = 1, samples.TAIL_SAMPLES
    r.overrun, r.blind, r.contiguous, r.reported = 0, 0, 0, 0
    r.last_feedback, r.last_validation, r.last_gate = 0, 0, 0
    ring.restart(r.ring, ring_address)


@core
def _part(shape: tuple[int, int, int], feedback: int, validation: int, gate: int) -> int:
    bits, gate_bits, tag = shape
    mask = (1 << bits) - 1
    gate &= (1 << gate_bits) - 1
    return tag | gate << 2 * bits | (validation & mask) << bits | feedback & mask


@core
def _put_sample(
    r: Record, config: Record, memory: NDArray[np.uint32], values: tuple[int, int, int]
) -> None:
    """`values` are the feedback, the validation and the gate."""
    a, b = (
        wrap(values[0] - r.last_feedback, ADC_BITS),
        wrap(values[1] - r.last_validation, ADC_BITS),
    )
    gate = wrap(values[2] - r.last_gate, DAC_BITS)
    r.last_feedback, r.last_validation, r.last_gate = values
    low, both = _LOW[0], _LOW[0] + _MIDDLE[0]
    if wrap(a, both) != a or wrap(b, both) != b:
        ring.put(r.ring, config, memory, _part(_HIGH, a >> both, b >> both, 0))
    if wrap(a, low) != a or wrap(b, low) != b or wrap(gate, _LOW[1]) != gate:
        ring.put(r.ring, config, memory, _part(_MIDDLE, a >> low, b >> low, gate >> _LOW[1]))
    ring.put(r.ring, config, memory, _part(_LOW, a, b, gate))


@core
def _put_block(r: Record, config: Record, memory: NDArray[np.uint32]) -> None:
    sums = r.sum_count, r.sum_feedback, r.sum_validation, r.sum_gate
    bits = filled = 0
    for index in range(len(sums)):
        bits |= (sums[index] & ((1 << _BLOCK[index]) - 1)) << filled
        filled += _BLOCK[index]
        while filled >= _SUM_BITS:
            ring.put(r.ring, config, memory, _SUM | bits & ((1 << _SUM_BITS) - 1))
            bits, filled = bits >> _SUM_BITS, filled - _SUM_BITS
    ring.put(r.ring, config, memory, _SUM | bits)


@core
def _outcome(supervisor: Record, fault: int, at_wait: bool, section: int) -> int:
    flags = supervisor.completed << _COMPLETED | at_wait << _WAITING | section << _SECTION
    return supervisor.state | fault << _FAULT | flags


@core
def record(
    r: Record, channel: Record, memory: NDArray[np.uint32], at_wait: bool, locked: int
) -> None:
    """It reads from nearly every core, so it takes the whole `channel`."""
    if not r.recording:
        return
    config, sample, supervisor = channel.config, channel.sampler, channel.supervisor
    program, fault, gate = channel.pacer.sequencer, channel.guard.fault, channel.guard.gate
    second = channel.demand.value if config.record_setpoint else sample.validation
    triggered = supervisor.triggered != 0
    running = supervisor.state == State.RUNNING
    live = running or supervisor.state == State.ARMED or supervisor.state == State.STOPPING
    in_tail = not live and fault != 0 and r.tail != 0
    wanted = in_tail or supervisor.state == State.STOPPING or supervisor.wanted != 0
    outcome = _outcome(supervisor, fault, at_wait, program.section)
    room = ring.room(r.ring, config, memory)
    changed, can_sample = outcome != r.reported, room >= samples.SAMPLE_ROOM
    summed = wanted and running and program.average != 0
    kept = wanted and not summed and can_sample
    full = r.averages != program.averages or r.sum_count == program.average
    closing = r.sum_count != 0 and (changed or full or not summed)
    tick = running and not supervisor.step & (samples.CLOCK_STEPS - 1)
    begins = (kept and not r.contiguous) or (summed and not r.sum_count)
    line = can_sample and (sample.line_rose != 0 or (not r.reported and live and locked != 0))
    r.recording, r.reported, r.contiguous = live or in_tail, outcome, kept
    r.averages = program.averages
    r.tail = samples.TAIL_SAMPLES if live else r.tail - 1
    event = changed or triggered or line or (can_sample and (tick or begins)) or not r.recording

    if r.blind or (event and room < samples.EVENT_ROOM):
        r.blind, r.overrun = 1, 1
    else:
        if event or (closing and can_sample):
            ring.put(r.ring, config, memory, _INDEX | supervisor.step & _COUNT_MASK)
        if event:
            ring.put(r.ring, config, memory, _CLOCK | sample.clock & _COUNT_MASK)
        if triggered:
            at = sample.trigger_clock if supervisor.wired else sample.clock
            ring.put(r.ring, config, memory, _TRIGGER | at & _COUNT_MASK)
        if changed:
            ring.put(r.ring, config, memory, _STATE | outcome)
        if line:
            ring.put(r.ring, config, memory, _LINE | sample.line_clock & _LINE_MASK)
        if closing and can_sample:
            _put_block(r, config, memory)
        if kept:
            _put_sample(r, config, memory, (sample.feedback, second, gate))
        if config.history_words:
            for word in (sample.feedback & _ADC_MASK, second & _ADC_MASK, gate):
                ring.remember(r.ring, config, memory, word)
        r.overrun |= ((wanted and not summed) or closing) and not can_sample

    if closing:
        r.sum_count, r.sum_feedback, r.sum_validation, r.sum_gate = 0, 0, 0, 0
    if summed:
        r.sum_count, r.sum_gate = r.sum_count + 1, r.sum_gate + gate
        r.sum_feedback, r.sum_validation = (
            r.sum_feedback + sample.feedback,
            r.sum_validation + second,
        )
