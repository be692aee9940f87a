"""What ngspice calls at every time step. It is compiled, since that is some 40 calls a sample.

ngspice's sharedspice.h defines the arguments. The last of each points to one `SHARED` record.
"""

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import binding
from numba import carray, cfunc, njit
from numba.core.types import CPointer, ExternalFunction, float64, intc, uint8, void, voidptr

from .messages import MOST_COILS, REPLY, REQUEST, STEP

#: The longest time step in seconds while the circuit is idle.
IDLE_STEP = 1e-3
#: Each DAC's source is called this, and then the coil's number.
SOURCE = "vrig"
#: Seconds by which two times may differ and be the same.
_SAME_TIME = 1e-9
#: More of a DAC's edges than can be on their way at once.
_EDGES = 16
_CURRENT, _DIGIT = 2, len(SOURCE)

#: A coil's three signals are its sense and validation voltages and its current.
SHARED = np.dtype(
    [
        ("request", REQUEST),
        ("reply", REPLY),
        ("coils", np.int64),
        ("time_column", np.int64),
        ("columns", np.int64, (MOST_COILS, 3)),
        ("started", np.int64),  # the operating point has been found
        ("time", np.float64),
        ("signals", np.float64, (MOST_COILS, 3)),
        ("areas", np.float64, (MOST_COILS, 3)),
        ("areas_from", np.float64, (MOST_COILS,)),
        ("peaks", np.float64, (MOST_COILS,)),
        ("edge_times", np.float64, (MOST_COILS, _EDGES)),  # the latest first
        ("edge_volts", np.float64, (MOST_COILS, _EDGES)),
    ]
)
_hand_over = ExternalFunction("fesh_hand_over", void())


def compile_callbacks(hand_over: Any) -> list[Any]:
    """ngspice's SendData, GetVSRCData and GetSyncData, each with its `address`.

    `hand_over` is a ctypes function that sends the reply and fetches the next request.
    """
    binding.add_symbol(_hand_over.symbol, ctypes.cast(hand_over, ctypes.c_void_p).value)
    arguments = {
        _take_point: (CPointer(CPointer(CPointer(float64))), intc, intc),
        _give_dac: (CPointer(float64), float64, CPointer(uint8), intc),
        _choose_step: (float64, CPointer(float64), float64, intc, intc, intc),
    }
    return [
        cfunc(intc(*types, voidptr), cache=True, error_model="numpy")(function)
        for function, types in arguments.items()
    ]


def _give_dac(volts: Any, time: float, name: Any, _library: int, shared: Any) -> int:
    s, coil = carray(shared, 1, SHARED)[0], name[_DIGIT] - ord("0")
    level = s.edge_volts[coil, 0]
    for edge in range(_EDGES - 1):
        to_come = min((s.edge_times[coil, edge] - time) / STEP + 0.5, 1.0)
        if to_come <= 0:
            break
        level -= to_come * (s.edge_volts[coil, edge] - s.edge_volts[coil, edge + 1])
    volts[0] = level
    return 0


def _take_point(point: Any, _count: int, _library: int, shared: Any) -> int:
    """A point's second word points to its columns, and a column's second word is its value."""
    s, columns = carray(shared, 1, SHARED)[0], point[1]
    time = columns[s.time_column][1]
    span = time - s.time if time > s.request.idle_until + _SAME_TIME else 0.0
    for coil in range(s.coils):
        for signal in range(3):
            value = columns[s.columns[coil, signal]][1]
            s.areas[coil, signal] += span * (value + s.signals[coil, signal]) / 2
            s.signals[coil, signal] = value
        s.peaks[coil] = max(s.peaks[coil], s.signals[coil, _CURRENT])
        if not span:
            s.areas[coil], s.areas_from[coil] = 0.0, time
    s.time, s.started = time, 1
    return 0


@njit(inline="always")
def _reply(s: Any) -> None:
    coil, reply = s.request.coil, s.reply
    span = s.time - s.areas_from[coil]
    for signal in range(3):
        mean = s.areas[coil, signal] / span if span else s.signals[coil, signal]
        reply.means[signal], s.areas[coil, signal] = mean, 0.0
    reply.number, reply.current = s.request.number, s.signals[coil, _CURRENT]
    reply.peak, s.peaks[coil], s.areas_from[coil] = s.peaks[coil], reply.current, s.time


@njit(inline="always")
def _take_edges(s: Any) -> None:
    for coil in range(s.coils):
        times, volts = s.edge_times[coil], s.edge_volts[coil]
        if s.request.edge_volts[coil] != volts[0]:
            for edge in range(_EDGES - 1, 0, -1):
                times[edge], volts[edge] = times[edge - 1], volts[edge - 1]
            times[0], volts[0] = s.request.edge_times[coil], s.request.edge_volts[coil]


def _choose_step(
    time: float, step: Any, _last: float, _redo: int, _library: int, solved: int, shared: Any
) -> int:
    """Before each step, waits for the rig if it is due, and shortens the step to end on a reading.

    Breakpoints would do that too, but ngspice restarts with tiny steps after each.
    """
    s = carray(shared, 1, SHARED)[0]
    if s.started and not solved:
        while time > s.request.until - _SAME_TIME:
            _reply(s)
            _hand_over()
            _take_edges(s)
        idle = time < s.request.idle_until - _SAME_TIME
        left = (s.request.idle_until if idle else s.request.until) - time
        longest = min(step[0], IDLE_STEP if idle else STEP)
        step[0] = left / math.ceil(left / longest * 0.999)
    return 0
