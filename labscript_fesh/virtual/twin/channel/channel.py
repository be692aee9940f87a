"""One loop step of one coil, from its ADCs' pins to its DAC's."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.converters import SPI_FRAME_BITS
from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.frames import PLACE
from gateware_amaranth.interface.records import GAIN_TABLE_WORDS, Drive
from gateware_amaranth.interface.registers import CONFIG

from ..converters import dac
from ..registers import Record, core, record_of
from . import (
    correction,
    demand,
    gain_table,
    guard,
    interlocks,
    pacer,
    pid,
    recorder,
    sampler,
    supervisor,
)

#: `waited` is the cycle since which it has been ready for a trigger, or 0, and `fault_at` the one
#: in which its fault shows. `config` belongs to the link.
CHANNEL = record_of(
    "waited fault_at triggers",
    config=record_of(*(field.name for field in (*CONFIG, *PLACE))),
    sampler=sampler.SAMPLER,
    interlocks=interlocks.INTERLOCKS,
    pid=pid.PID,
    guard=guard.GUARD,
    dac=dac.DAC,
    recorder=recorder.RECORDER,
    supervisor=supervisor.SUPERVISOR,
    pacer=pacer.PACER,
    demand=demand.DEMAND,
    gain_table=gain_table.GAIN_TABLE,
    correction=correction.CORRECTION,
)
#: With the read itself, the cycles from a DRDY until its fault is latched.
_LATCH_CYCLES = 15


@core
def _at_wait(r: Record) -> bool:
    return r.supervisor.state == State.RUNNING and r.pacer.sequencer.waiting != 0


@core
def _is_waiting(r: Record) -> bool:
    return r.supervisor.state == State.ARMED or _at_wait(r)


@core
def _control(r: Record, wires: Record, others_tripped: bool) -> None:
    """From the sample to the DAC."""
    config, sample, asked = r.config, r.sampler, r.demand
    closed = asked.drive == Drive.CURRENT
    error = asked.value + r.correction.offset - sample.feedback if closed else 0
    if not r.guard.fault:
        read = SPI_FRAME_BITS * config.adc_divider + sample.feedback_adc.delay
        r.fault_at = wires.start + read + _LATCH_CYCLES
    open_wide = r.guard.gate >= config.gate_saturated or r.pid.capped != 0
    interlocks.count(
        r.interlocks, config, sample, asked, r.supervisor, error, open_wide, _at_wait(r)
    )
    cause = interlocks.find_cause(
        r.interlocks, config, sample, asked, r.supervisor, others_tripped, r.correction.lost
    )
    code = pid.control(r.pid, config, sample, asked, r.gain_table, error)
    guard.latch(r.guard, sample, cause, r.interlocks.urgent, r.supervisor.step)
    guard.clamp(r.guard, config, code, asked.drive, r.supervisor.state)
    dac.write(r.dac, config, sample, wires, r.guard.gate)
    wires.switch = r.guard.switch


@core
def _prepare(
    r: Record, memory: NDArray[np.uint32], tables: NDArray[np.uint32], line: Record
) -> None:
    """The next step's demand, gains and mains correction."""
    config, asked = r.config, r.demand
    supervisor.advance(r.supervisor, r, memory)
    gain_table.look_up(r.gain_table, config, tables, r.supervisor, r.pacer, asked)
    enable, table = config.mains and not r.supervisor.retuning, tables[GAIN_TABLE_WORDS:]
    limit = config.setpoint_max
    correction.correct(r.correction, table, line, enable, limit, asked.drive, asked.value)


@core
def step(
    r: Record,
    memory: NDArray[np.uint32],
    tables: NDArray[np.uint32],
    wires: Record,
    board: Record,
    held: int,
    line: Record,
    others_tripped: bool,
) -> None:
    r.waited = r.waited or wires.start * _is_waiting(r)
    supervisor.begin_step(r.supervisor)
    sampler.sample(r.sampler, r.config, wires, board, held, line)
    _control(r, wires, others_tripped)
    supervisor.react(r.supervisor, r.sampler, r.guard)
    recorder.record(r.recorder, r, memory, _at_wait(r), line.locked)
    _prepare(r, memory, tables, line)
    r.triggers = 0 if r.supervisor.armed else r.triggers + r.supervisor.wired
    r.waited *= _is_waiting(r)
