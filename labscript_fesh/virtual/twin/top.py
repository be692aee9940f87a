"""The whole board: each channel steps at its own DRDY, in the order of time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.faults import Fault, State

from ..compiled import entry_point
from ..wires import Lamp, end_periods
from .channel import channel, supervisor
from .channel.sampler import SYNC_CYCLES
from .converters import dac
from .registers import Record, core, record_of
from .timing import mains

#: What the board has once. `held` says that triggers wait for further channels to be armed.
SHARED = record_of("held", line=mains.MAINS_LOCK)
_ARMED, _RUNNING, _TRIPPED, _WAITING, _SWITCH = map(int, Lamp)
#: From the DRDY that finds a channel waiting until the pin shows it.
_WAITING_CYCLES = 4


@core
def _others_tripped(channels: Record, index: int, now: int) -> bool:
    for other in range(len(channels)):
        fault, since = channels[other].guard.fault, channels[other].fault_at
        if other != index and fault and fault != Fault.OTHER_COIL and since <= now:
            return True
    return False


@core
def _spread_commands(r: Record, channels: Record, source: Record) -> None:
    """What the supervisor `source` has just been told that concerns every channel."""
    if source.armed:
        r.held = source.order.more
    if source.fire:
        for index in range(len(channels)):
            supervisor.trigger_softly(channels[index].supervisor)


@core
def _testing_clr(channels: Record) -> bool:
    for index in range(len(channels)):
        if channels[index].supervisor.testing_clr:
            return True
    return False


@core
def _lamps(shared: Record, channels: Record, now: int) -> int:
    lit, busy = 0, False
    for index in range(len(channels)):
        each = channels[index]
        state, software = each.supervisor.state, each.supervisor.software
        armed, running = state == State.ARMED, state == State.RUNNING
        expecting = 0 < each.waited <= now - _WAITING_CYCLES and not software
        busy |= (armed or running) and not expecting
        lit |= armed * _ARMED | running * _RUNNING | (each.guard.fault != 0) * _TRIPPED
        lit |= expecting * _WAITING | each.guard.switch * _SWITCH
    return lit & ~(busy * _WAITING | shared.held * (_WAITING | _ARMED))


@entry_point
def run(digest: str) -> Callable[..., Any]:
    def run_periods(
        shared_array: Record,
        channels: Record,
        memory: NDArray[np.uint32],
        tables: NDArray[np.uint32],
        board_array: Record,
        coils: Record,
        parameters: Record,
        states: Record,
        log: Record,
        line_rises: NDArray[np.int64],
        periods: int,
        watched: int,
        enough_words: int,
    ) -> tuple[int, int]:
        """Gives the first channel's periods that it ran, and the lamps.

        Stops early when a lamp changes, or the `watched` channel's record closes or has reached
        `enough_words`.
        """
        len(digest)
        shared, board, recorder = shared_array[0], board_array[0], channels[watched].recorder
        lamps = before = _lamps(shared, channels, board.now)
        done, recording = 0, recorder.recording
        while done < periods:
            if len(line_rises):
                mains.follow(shared.line, line_rises, board.now + SYNC_CYCLES)
            for index in range(len(channels)):
                wires, each = coils[index], channels[index]
                if board.unpowered:
                    wires.begun, wires.switch = 1, 0
                    dac.lose_power(wires, board.now)
                elif not wires.begun:
                    wires.begun, tripped = 1, _others_tripped(channels, index, board.now)
                    channel.step(
                        each, memory, tables[index], wires, board, shared.held, shared.line, tripped
                    )
                    _spread_commands(shared, channels, each.supervisor)
                    if _testing_clr(channels):
                        dac.lower_clr(wires)
            if end_periods(board, coils, parameters, states, log):
                done, lamps = done + 1, _lamps(shared, channels, board.now)
                enough = recorder.ring.written >= enough_words
                if lamps != before or recorder.recording != recording or enough:
                    break
        return done, lamps

    return run_periods
