"""Runs the compiled top level against the plant."""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from gateware_amaranth.interface.converters import CLOCK_HZ
from gateware_amaranth.interface.frames import END

from ...errors import FeshError
from ..compiled import entry_point
from ..options import Options
from ..wires import TRIGGER_CYCLES, Wiring, end_periods, next_drdy, validation_edges
from .build import load_top

#: The structs of harness.cpp.
_COIL = np.dtype(
    [
        (name, np.int64)
        for name in """start length feedback_converts feedback validation_first validation_second
            validation interlock clr_wired dac_at dac_code switch""".split()
    ]
)
_INPUTS = np.dtype(
    [
        *(
            (name, np.int64)
            for name in """now stop reset unpowered trigger_at earlier_trigger_at trigger_cycles
                line_rise reference_from reference_until stuck_data stuck_address lamps""".split()
        ),
        ("reference_rate", np.float64),
    ]
)


@entry_point
def _give_inputs(digest: str) -> Callable[..., Any]:
    def give(all_inputs: Any, pins: Any, board_array: Any, coils: Any, line_rises: Any) -> None:
        len(digest)
        inputs, board = all_inputs[0], board_array[0]
        inputs.now, inputs.stop, inputs.reset = board.now, next_drdy(coils), board.reset
        inputs.trigger_at, inputs.earlier_trigger_at = board.trigger_at, board.earlier_trigger_at
        inputs.reference_from, inputs.reference_until = board.reference_from, board.reference_until
        inputs.reference_rate, inputs.stuck_data = board.reference_rate, board.stuck_memory_data
        inputs.stuck_address, inputs.unpowered = board.stuck_memory_address, board.unpowered
        risen = np.searchsorted(line_rises, inputs.stop)
        inputs.line_rise = line_rises[risen - 1] if risen else -1
        for index in range(len(coils)):
            wires, coil = coils[index], pins[index]
            coil.length, coil.clr_wired = wires.length, wires.clr_wired
            if not wires.begun:
                wires.begun, coil.start, coil.dac_at = 1, wires.start, -1
                coil.feedback_converts, coil.interlock = wires.feedback_converts, wires.interlock
                coil.feedback, coil.validation = wires.feedback, wires.validation
                coil.validation_first, coil.validation_second = validation_edges(wires)

    return give


@entry_point
def _take_outputs(digest: str) -> Callable[..., Any]:
    def take(pins: Any, board: Any, coils: Any, parameters: Any, states: Any, log: Any) -> bool:
        len(digest)
        for index in range(len(coils)):
            wires, coil = coils[index], pins[index]
            wires.frame_code, wires.frame_at, wires.switch = coil.dac_code, coil.dac_at, coil.switch
        return end_periods(board[0], coils, parameters, states, log)

    return take


class GatewareEngine:
    """A `wires.Engine`. It raises if the gateware breaks a rule of the SPI buses or the SDRAM."""

    def __init__(self, options: Options, wiring: Wiring) -> None:
        self._wiring = wiring
        self._inputs: Any = np.zeros(1, _INPUTS)
        self._inputs["trigger_cycles"] = TRIGGER_CYCLES
        self._pins = np.zeros(options.coils, _COIL)
        self._pointers = [ctypes.c_void_p(each.ctypes.data) for each in (self._inputs, self._pins)]
        self._library = library = load_top(options.memory, options.baud_rate, options.coils)
        library.board_create.restype = ctypes.c_void_p
        library.board_run.restype = ctypes.c_char_p
        cycles_per_bit = CLOCK_HZ / options.baud_rate / (1 + options.baud_error)
        self._board = ctypes.c_void_p(
            library.board_create(ctypes.c_double(cycles_per_bit), options.adc_delay_cycles)
        )
        weakref.finalize(self, library.board_destroy, self._board).atexit = False
        self._buffer = ctypes.create_string_buffer(256)
        self._received = bytearray()
        self.lamps = 0

    def send(self, data: bytes) -> None:
        self._library.board_send(self._board, data, len(data))

    def receive(self) -> bytes:
        data, self._received = bytes(self._received), bytearray()
        return data

    def run(self, periods: int) -> int:
        lamps = self.lamps
        for done in range(1, periods + 1):
            self._run_period()
            count = self._library.board_receive(self._board, self._buffer, len(self._buffer))
            self._received += self._buffer.raw[:count]
            if self.lamps != lamps or END in self._buffer.raw[:count]:
                return done
        return periods

    def _run_period(self) -> None:
        wiring, inputs, pins = self._wiring, self._inputs, self._pins
        ended = False
        while not ended:
            _give_inputs(inputs, pins, wiring.board, wiring.coils, wiring.line_rises)
            if violation := self._library.board_run(self._board, *self._pointers):
                raise FeshError(f"the gateware broke a rule at its pins: {violation.decode()}")
            ended = _take_outputs(
                pins, wiring.board, wiring.coils, wiring.parameters, wiring.states, wiring.log
            )
        self.lamps = int(inputs[0]["lamps"])
