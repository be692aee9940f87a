"""The program that holds ngspice, in a process of its own for each rig.

ngspice has one circuit for a whole process, calls its user rather than being called, and can crash.
Here it does all that without harm. This reads a line of JSON and then requests from stdin, and
writes the replies to stdout. When anything fails, it says why on stderr and exits.
"""

import ctypes
import json
import os
import threading
import time
from typing import Any, BinaryIO, NoReturn

import numpy as np

from . import callbacks
from .library import HOW_TO_INSTALL
from .messages import REPLY, REQUEST, RESTART, STEP

#: Seconds that the analysis could last.
_END = 1e6
#: Seconds of the wall clock that ngspice may take to load the circuit, or for one sample.
_PATIENCE = 30
#: Tight enough for a part per million at hundreds of amperes. A netlist's own options override it.
_OPTIONS = ".options method=gear reltol=1e-5 abstol=1e-6 vntol=1e-6 chgtol=1e-10 trtol=100"
#: Where the usual ways find no operating point, let the circuit settle for 10 s in steps of 1 ms.
#: ngspice's own 10 µs charge no supply, and never end while we choose the steps.
_SETTLING = "optran 1 1 1 1m 10 0"
#: How ngspice's lines about its progress begin.
_CHATTER = ("Note:", "Trying gmin", "Supplies reduced", "Reference value")
_POINTER, _INT, _TEXT = ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p


class _Column(ctypes.Structure):
    _fields_ = (("number", _INT), ("name", _TEXT))


class _Columns(ctypes.Structure):
    _fields_ = (
        ("titles", _TEXT * 4),
        ("count", _INT),
        ("columns", ctypes.POINTER(ctypes.POINTER(_Column))),
    )


def _say(text: str) -> None:
    os.write(2, f"{text}\n".encode())


def _fail(reason: str = "") -> NoReturn:
    """An exception could not pass through ngspice, and a normal exit would wait for it."""
    _say(reason)
    os._exit(1)


class _Solver:
    """`off_volts` has each coil's DAC voltage at the operating point."""

    def __init__(
        self, requests: BinaryIO, replies: BinaryIO, library: str, off_volts: list[float]
    ) -> None:
        self._requests, self._replies, self._off_volts = requests, replies, off_volts
        self._waiting = self._restarting = False
        self._array = np.zeros(1, callbacks.SHARED)
        self._shared: Any = self._array[0]
        raw = self._array.view(np.uint8).data
        self._request, self._reply = (
            raw[: REQUEST.itemsize],
            raw[REQUEST.itemsize :][: REPLY.itemsize],
        )
        self._number_and_coil = self._request.cast("q")
        try:
            self._ngspice = ctypes.CDLL(library)
        except OSError as error:
            _fail(f"its library does not load ({error}). {HOW_TO_INSTALL}")

        # ctypes keeps a callback alive only as long as we do.
        self._print, self._quit, self._start, self._hand = (
            ctypes.CFUNCTYPE(_INT, _TEXT)(self._print_errors),
            ctypes.CFUNCTYPE(_INT)(_fail),
            ctypes.CFUNCTYPE(_INT, ctypes.POINTER(_Columns))(self._find_columns),
            ctypes.CFUNCTYPE(None)(self._hand_over),
        )
        self._compiled = callbacks.compile_callbacks(self._hand)
        take, give, choose = (_POINTER(each.address) for each in self._compiled)
        shared = _POINTER(self._array.ctypes.data)
        self._ngspice.ngSpice_Init(self._print, None, self._quit, take, self._start, None, shared)
        self._ngspice.ngSpice_Init_Sync(give, None, choose, None, shared)

    def run(self, cards: list[str], dialect: str | None) -> NoReturn:
        threading.Thread(target=self._watch, daemon=True).start()
        if dialect:
            self._command(f"set ngbehavior={dialect}")
        # With a `dc` value as well, ngspice 39 crashes.
        sources = [f"{callbacks.SOURCE}{n} dac{n} 0 external" for n in range(len(self._off_volts))]
        lines = [line.encode() for line in ("bench", _OPTIONS, *sources, *cards, ".end")]
        while True:
            # Loaded afresh, or the rounding in one shot would depend on the shots before it.
            self._ngspice.ngSpice_Circ((_TEXT * (len(lines) + 1))(*lines, None))
            self._array[:], self._restarting = 0, False
            self._shared["coils"] = len(self._off_volts)
            self._shared["edge_volts"][: len(self._off_volts)] = np.c_[self._off_volts]
            self._command(_SETTLING)
            # Every node then reaches the callbacks, and none is kept.
            self._command("save none")
            self._command(f"tran {STEP} {_END} 0 {callbacks.IDLE_STEP}")
            if not self._restarting:
                _fail()
            for command in ("delete all", "destroy all", "remcirc"):
                self._command(command)

    def _command(self, text: str) -> None:
        self._ngspice.ngSpice_Command(text.encode())

    def _print_errors(self, line: bytes) -> int:
        stream, _, text = line.decode(errors="replace").partition(" ")
        if stream == "stderr" and not self._restarting and not text.strip().startswith(_CHATTER):
            _say(text)
        return 0

    def _find_columns(self, pointer: Any) -> int:
        found = pointer.contents
        names = [found.columns[n].contents.name.decode().lower() for n in range(found.count)]
        self._shared["time_column"] = names.index("time")
        for coil in range(len(self._off_volts)):
            sense, validation, current = f"sense{coil}", f"validation{coil}", f"vcoil{coil}#branch"
            if sense not in names:
                _fail(f"there is no node {sense}: give that name to the sensor's output")
            if current not in names:
                _fail(f"there is no source Vcoil{coil}: put one of 0 V in series with the coil")
            signals = (sense, validation if validation in names else sense, current)
            self._shared["columns"][coil] = [names.index(name) for name in signals]
        return 0

    def _hand_over(self) -> None:
        self._waiting = True
        try:
            self._replies.write(self._reply)
            if self._requests.readinto(self._request) != REQUEST.itemsize:  # type: ignore[attr-defined]
                raise BrokenPipeError
        except OSError:
            _fail("the rig has gone")
        self._waiting = False
        if self._number_and_coil[1] == RESTART:
            self._restarting, self._shared["request"]["until"] = True, _END
            self._command("stop when time > 0")

    def _watch(self) -> NoReturn:
        """Counts its own seconds, so that a computer's sleep is no hang."""
        number, seconds = None, 0
        while seconds < _PATIENCE:
            time.sleep(1)
            stuck = not self._waiting and number == self._number_and_coil[0]
            number, seconds = self._number_and_coil[0], seconds + 1 if stuck else 0
        _fail(
            f"it has got no further for {_PATIENCE} s: look for an edge or an oscillation that "
            "needs steps of picoseconds, and slow it with some resistance or capacitance"
        )


def main() -> NoReturn:
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    # Some of ngspice prints straight to stdout.
    os.dup2(2, 1)
    task = json.loads(requests.readline())
    _Solver(requests, replies, task["library"], task["off_volts"]).run(
        task["cards"], task["dialect"]
    )


if __name__ == "__main__":
    main()
