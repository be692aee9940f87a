"""The rig's end of the solver's process."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from ...errors import FeshError
from .library import find_library
from .messages import MOST_COILS, REPLY_STRUCT, REQUEST_STRUCT, RESTART

#: The most of ngspice's last lines that an error quotes.
_REASON_LINES = 12
#: Ctrl-C must reach only the rig's owner, who still needs the circuit to turn the coil off.
#: Windows takes this flag, and the others a new session.
_NO_CONSOLE = getattr(subprocess, "CREATE_NO_WINDOW", 0)


class SolverError(FeshError):
    """ngspice has given up. The message is its reason."""


class SolverProcess:
    """`dialect` is ngspice's `ngbehavior`. The process ends with this object, or with `close`."""

    def __init__(self, cards: list[str], off_volts: list[float], dialect: str | None) -> None:
        task = {"library": find_library(), "off_volts": off_volts, "cards": cards}
        self._log = tempfile.TemporaryFile()
        # It must find this very package, and no `.spiceinit` of the working folder.
        paths = [str(Path(__file__).parents[3]), *(str(Path(path).resolve()) for path in sys.path)]
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.solver"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            cwd=Path(__file__).parent,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"},
            creationflags=_NO_CONSOLE,
            start_new_session=True,
        )
        assert process.stdin and process.stdout
        self._requests, self._replies = process.stdin, process.stdout
        self.close = weakref.finalize(self, _end, process, self._requests, self._replies, self._log)
        self._number, self._reason = 0, ""
        self._send(json.dumps(task | {"dialect": dialect}).encode() + b"\n")
        self._receive()

    def restart(self) -> None:
        self._send(REQUEST_STRUCT.pack(0, RESTART, 0, 0, *[0] * 2 * MOST_COILS))

    def advance(
        self, coil: int, idle_until: float, until: float, edges: Sequence[float]
    ) -> Sequence[float]:
        """The arguments and the result are `REQUEST` and `REPLY` without their numbers."""
        self._number += 1
        self._send(REQUEST_STRUCT.pack(self._number, coil, idle_until, until, *edges))
        return self._receive()

    def _send(self, data: bytes) -> None:
        try:
            self._requests.write(data)
            self._requests.flush()
        except (OSError, ValueError):
            raise self._failure() from None

    def _receive(self) -> Sequence[float]:
        """Skips older replies, such as one whose wait Ctrl-C has ended."""
        while len(data := self._replies.read(REPLY_STRUCT.size)) == REPLY_STRUCT.size:
            reply = REPLY_STRUCT.unpack(data)
            if reply[0] == self._number:
                return reply[1:]
        raise self._failure()

    def _failure(self) -> SolverError:
        if self.close.alive:
            code = self._process.wait()
            self._log.seek(0)
            lines = [line.strip() for line in self._log.read().decode(errors="replace").split("\n")]
            lines += [] if code == 1 else [f"it crashed, with exit code {code}"]
            self._reason = "\n".join(list(dict.fromkeys(filter(None, lines)))[-_REASON_LINES:])
            self.close()
        return SolverError(self._reason or "it has been closed")


def _end(process: subprocess.Popen[bytes], *files: IO[bytes]) -> None:
    process.kill()
    process.wait()
    for file in files:
        with contextlib.suppress(OSError):
            file.close()
