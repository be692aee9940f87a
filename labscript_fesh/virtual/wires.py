"""What both engines are wired to: the converters' timing, the board's inputs, and the plants.

Times are cycles of the FPGA's clock since the rig began. Each coil has periods of its own, from one
DRDY of its feedback ADC to the next. The rig acts between the first coil's periods.
"""

import math
from collections.abc import Sequence
from enum import IntFlag
from typing import Any, Protocol

import numpy as np
from numba import njit

from .plant import Plant, step
from .plant.dynamics import advance_coupled, queue_frame

NEVER = 1 << 62
TRIGGER_CYCLES = 10
#: The most periods in one run of an engine, which the log of the true currents must hold.
LONGEST_RUN = 4096

#: One for each coil. The rig changes them between runs of an engine, and `end_periods` within them.
WIRES = np.dtype(
    [
        ("period", np.float64),  # the mean, since a period's length is whole cycles
        ("fraction", np.float64),  # what the lengths so far have left over
        ("owed", np.int64),  # cycles by which the next periods shift the ADC's phase
        ("shifted", np.int64),  # this period's part of that
        ("start", np.int64),
        ("length", np.int64),
        ("begun", np.int64),  # the engine has taken this period's inputs
        ("feedback", np.int64),  # the codes that the ADCs give in this period
        ("validation", np.int64),
        ("feedback_converts", np.int64),
        ("validation_converts", np.int64),
        ("data_line_dead", np.int64),
        ("validation_due", np.float64),  # cycles from this period's start to its DRDY
        ("validation_period", np.float64),
        ("interlock", np.int64),
        ("switch", np.int64),
        ("switch_works", np.int64),
        ("jumper", np.int64),  # the interlock input is wired to the switch output
        ("clr_wired", np.int64),  # the DAC's CLR is wired to the FPGA, and has its pull-down
        ("frame_code", np.int64),  # the DAC frame that ends in this period
        ("frame_at", np.int64),  # its cycle within the period, or -1
        ("dac_code", np.int64),  # the same for the last frame of any finished period
        ("dac_at", np.int64),
        ("logged", np.int64),
    ]
)
BOARD = np.dtype(
    [
        ("now", np.int64),
        ("cycle_rate", np.float64),  # cycles in a second of the master's
        ("trigger_at", np.int64),  # the latest pulse
        ("earlier_trigger_at", np.int64),
        ("reference_rate", np.float64),  # changes of its level in a cycle
        ("reference_from", np.int64),
        ("reference_until", np.int64),
        ("adc_delay", np.int64),
        ("reset", np.int64),
        ("unpowered", np.int64),
        ("stuck_memory_data", np.int64),
        ("stuck_memory_address", np.int64),
    ]
)
#: The end of a period, and the plant's true output over it.
LOG = np.dtype([("cycle", np.int64), ("mean", np.float64)])


class Wiring:
    """The arrays that the rig and an engine share. The plants become views of two of them."""

    def __init__(self, plants: Sequence[Plant]) -> None:
        self.board: Any = np.zeros(1, BOARD)
        self.coils: Any = np.zeros(len(plants), WIRES)
        self.parameters = np.concatenate([plant.parameters for plant in plants])
        self.states = np.concatenate([plant.state for plant in plants])
        for index, plant in enumerate(plants):
            plant.parameters = self.parameters[index : index + 1]
            plant.state = self.states[index : index + 1]
        self.log: Any = np.zeros((len(plants), 2 * LONGEST_RUN), LOG)
        #: The cycles in which the line input rises, as far ahead as any run may go.
        self.line_rises = np.zeros(0, np.int64)


class Lamp(IntFlag):
    """The controller's slow outputs."""

    ARMED = 1
    RUNNING = 2
    TRIPPED = 4
    WAITING = 8
    SWITCH = 16


class Engine(Protocol):
    lamps: int

    def send(self, data: bytes) -> None:
        """Bytes for the controller's receiver."""

    def receive(self) -> bytes:
        """What it has sent since the last call."""

    def run(self, periods: int) -> int:
        """Runs up to `periods` and gives their number, which is 0 only if it has sent something.

        It stops early when it finishes a frame or a lamp changes.
        """


@njit(inline="always")
def validation_edges(wires: Any) -> tuple[int, int]:
    """The cycles of this period's validation DRDYs, or -1: a faster clock can fit two."""
    first, second = wires.validation_due, wires.validation_due + wires.validation_period
    end = wires.length if wires.validation_converts else 0
    return int(first) if first < end else -1, int(second) if second < end else -1


@njit(inline="always")
def reference_edges(board: Any, cycle: int) -> int:
    """How often the reference has risen by the end of `cycle`. harness.cpp has the same formula."""
    cycles = min(cycle, board.reference_until) - board.reference_from
    return (math.floor((cycles + 0.25) * board.reference_rate) + 1) >> 1


@njit(inline="always")
def _end_period(wires: Any, board: Any, parameters: Any, state: Any) -> None:
    at = wires.frame_at
    if at >= 0:
        wires.dac_code, wires.dac_at = wires.frame_code, at
    frame = wires.frame_code if at >= 0 else -1
    feedback, wires.validation = step(parameters, state, frame, max(at, 0) / board.cycle_rate)
    wires.feedback = 0 if wires.data_line_dead else feedback
    if wires.jumper:
        wires.interlock = wires.switch & wires.switch_works

    most = int(wires.period) >> 5
    shift = min(max(wires.owed, -most), most)
    while wires.validation_due < wires.length:
        wires.validation_due += wires.validation_period
    wires.validation_due -= wires.length
    wires.validation_period += shift - wires.shifted
    wires.start, wires.begun, wires.frame_at = board.now, 0, -1
    wires.fraction += wires.period
    whole = int(wires.fraction)
    wires.length, wires.shifted = whole + shift, shift
    wires.fraction -= whole
    wires.owed -= shift


@njit(inline="always")
def next_drdy(coils: Any) -> int:
    end = NEVER
    for index in range(len(coils)):
        end = min(end, coils[index].start + coils[index].length)
    return end


@njit(inline="always")
def _advance_together(board: Any, coils: Any, parameters: Any, states: Any, until: int) -> None:
    """Coupled plants cannot wait for their own DRDYs, and take each frame once it has ended."""
    for index in range(len(coils)):
        wires, state = coils[index], states[index]
        ended = wires.start + wires.frame_at
        if wires.frame_at >= 0 and ended < until and ended != state.last_frame:
            at = (ended - board.now) / board.cycle_rate
            queue_frame(parameters[index], state, wires.frame_code, at)
            state.last_frame = ended
    advance_coupled(parameters, states, (until - board.now) / board.cycle_rate)


@njit(inline="always")
def end_periods(board: Any, coils: Any, parameters: Any, states: Any, log: Any) -> bool:
    """Moves on to the next DRDY, and the plants whose periods end there. True for the first's."""
    until = next_drdy(coils)
    if parameters[0].coupled:
        _advance_together(board, coils, parameters, states, until)
    board.now, board.reset = until, 0
    for index in range(len(coils)):
        wires = coils[index]
        if wires.start + wires.length == board.now:
            _end_period(wires, board, parameters[index : index + 1], states[index : index + 1])
            entry = log[index, wires.logged & (2 * LONGEST_RUN - 1)]
            entry.cycle, entry.mean = board.now, states[index].mean
            wires.logged += 1
    return not coils[0].begun
