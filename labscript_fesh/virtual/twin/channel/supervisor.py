"""The commands, the states, and the next step's demand.

It starts the jobs of the other cores, so some of its functions take the whole `channel`.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.faults import Fault, State
from gateware_amaranth.interface.frames import COMMAND, Command, Verdict
from gateware_amaranth.interface.records import Drive

from ..registers import Record, core, record_of, store
from . import demand, guard, pacer, recorder, sequencer

#: `armed` and `fire` last for the step that took an ARM or a software trigger. `wired` says that
#: this step has an edge of the trigger input that counts, and `triggered` that it has any trigger.
SUPERVISOR = record_of(
    "state step ticket configured retuning testing_clr completed wanted program_fault",
    "armed fire software soft_trigger wired triggered target rate pending verdict",
    order=record_of("first second", *(field.name for field in COMMAND)),
)


def offer(r: Record, fields: Mapping[str, int]) -> None:
    """A command from the link. It is `pending` until a step has given its `verdict`."""
    store(r["order"], fields)
    r["pending"] = 1


def configure(r: Record) -> None:
    r["configured"], r["retuning"] = 1, 0


@core
def trigger_softly(r: Record) -> None:
    r.soft_trigger = 1


@core
def begin_step(r: Record) -> None:
    r.step, r.armed, r.fire = r.step + 1, 0, 0


@core
def react(r: Record, sample: Record, latch: Record) -> None:
    """To a cut, which the guard's record `latch` shows, and to a trigger."""
    if latch.cut:
        r.state, r.wanted = State.IDLE, 0
    r.wired = sample.triggered != 0 and not r.software
    r.triggered = (r.wired | r.soft_trigger) != 0 and State.ARMED <= r.state <= State.RUNNING
    r.soft_trigger = 0


@core
def _obey(r: Record, channel: Record, memory: NDArray[np.uint32]) -> Verdict:
    order, first_address = r.order, channel.config.program
    if order.command == Command.STOP:
        if r.state != State.IDLE:
            r.state = State.STOPPING
        return Verdict.OK
    if order.ticket != r.ticket:
        return Verdict.STALE

    free = (r.state == State.IDLE or r.state == State.MANUAL) and r.configured != 0
    free = free and channel.guard.fault == Fault.NONE and not channel.recorder.recording
    holding, free = free and r.state == State.MANUAL, free and not r.retuning
    if order.command == Command.ARM and free:
        r.state, r.step, r.completed = State.ARMED, 0, 0
        r.software, r.fire, r.armed = order.software, order.start, 1
        pacer.restart(channel.pacer, first_address, min(first_address + order.first, len(memory)))
        recorder.restart(channel.recorder, order.second)
    elif order.command == Command.MANUAL and free and Drive.CURRENT <= order.drive <= Drive.GATE:
        r.state, r.target, r.rate = State.MANUAL, order.first, order.second
        r.testing_clr = order.test_clr
    elif order.command == Command.TRIGGER and State.ARMED <= r.state <= State.RUNNING:
        r.fire = 1
    elif order.command == Command.RETUNE and holding:
        r.retuning, r.target = 1, channel.demand.value
    elif order.command == Command.CLEAR and r.state == State.IDLE:
        guard.clear(channel.guard)
    else:
        return Verdict.REFUSED
    r.ticket = (r.ticket + 1) & 0xFF
    return Verdict.OK


@core
def _play(r: Record, channel: Record, memory: NDArray[np.uint32]) -> bool:
    """Takes the program's next value. False if it has ended with a ramp-down."""
    config, asked, paced = channel.config, channel.demand, channel.pacer
    if r.triggered and r.state == State.RUNNING:
        sequencer.trigger(paced.sequencer)
    found = pacer.next_value(paced, config.period, channel.sampler, memory, r.wired)
    r.state = State.RUNNING
    if found == sequencer.END:
        hold = paced.sequencer.drive != Drive.OFF and paced.drive != Drive.OFF
        r.state, r.completed = State.MANUAL if hold else State.STOPPING, 1
        if hold:
            demand.take(asked, config, paced.drive, paced.value)
            r.target = asked.value
        return hold
    if found == sequencer.VALUE:
        demand.take(asked, config, paced.drive, paced.value)
        r.wanted = paced.sequencer.record
    else:
        demand.take(asked, config, asked.drive, asked.value)
        r.program_fault = found
    return True


@core
def _steer(r: Record, channel: Record, new_drive: int) -> None:
    """The next demand outside a program."""
    config, asked = channel.config, channel.demand
    closed = asked.drive == Drive.CURRENT
    bottom = 0 if closed else config.gate_min
    if r.state == State.STOPPING and (r.retuning or asked.value <= bottom):
        r.state = State.IDLE
    if r.state == State.IDLE:
        r.program_fault, r.retuning = 0, 0
        demand.take(asked, config, Drive.OFF.value, 0)
    elif r.state == State.STOPPING:
        demand.slew(asked, config, 0, config.current_fall if closed else config.gate_fall)
    elif new_drive != asked.drive:
        present = channel.guard.gate if new_drive == Drive.GATE else channel.sampler.feedback
        demand.take(asked, config, new_drive, 0 if asked.drive == Drive.OFF else present)
    elif r.state == State.MANUAL:
        demand.slew(asked, config, r.target, r.rate)
    else:
        demand.take(asked, config, asked.drive, asked.value)


@core
def advance(r: Record, channel: Record, memory: NDArray[np.uint32]) -> None:
    """Takes a pending command, then finds the next step's demand."""
    new_drive = channel.demand.drive
    if r.pending:
        r.pending, r.verdict = 0, _obey(r, channel, memory)
        if r.verdict == Verdict.OK and r.order.command == Command.MANUAL:
            new_drive = r.order.drive
    r.wanted = 0
    if channel.guard.fault != Fault.NONE and r.state != State.IDLE:
        r.state = State.STOPPING
    if r.state != State.MANUAL:
        r.testing_clr = 0
    due = r.state == State.RUNNING or (r.state == State.ARMED and r.triggered != 0)
    if not (due and _play(r, channel, memory)):
        _steer(r, channel, new_drive)
