"""Two routes between the tab and the worker, beside BLACS's own.

BLACS gives a worker one job at a time, and a job may wait a long time for a ramp or for the shot
file. So Off goes down by a route of its own, and the readings come up by another.
"""

import contextlib
import threading
from collections.abc import Callable
from typing import NamedTuple

import zmq
from labscript_utils.ls_zprocess import Context, ZMQServer

from .reports import Reading, ShotReport

Report = Reading | ShotReport
#: Reports that may wait for a busy tab. Further ones are dropped.
_BACKLOG = 50
_POLL_MS = 200


class Ports(NamedTuple):
    reports: int
    offs: int


class TabEnd(ZMQServer):
    """Calls `show`, in a thread of its own, with each of the worker's reports."""

    def __init__(self, show: Callable[[Report], None]) -> None:
        self._show = show
        super().__init__(pull_only=True)
        self._sender = Context.instance().socket(zmq.PUSH)
        self._sender.setsockopt(zmq.LINGER, 0)
        self.ports = Ports(self.port, self._sender.bind_to_random_port(self.bind_address))
        #: The number of the latest Off. Each order to drive carries the number of its time.
        self.offs = 0
        self._obeyed = threading.Event()
        self._obeyed.set()

    def send_off(self) -> None:
        self.offs += 1
        # A worker that has not yet started turns the coils off when it does.
        with contextlib.suppress(zmq.Again):
            self._obeyed.clear()
            self._sender.send_pyobj(self.offs, zmq.NOBLOCK)

    def wait_until_obeyed(self, timeout: float) -> None:
        self._obeyed.wait(timeout)

    def handler(self, report: Report | int) -> None:
        if not isinstance(report, int):
            self._show(report)
        elif report == self.offs:
            self._obeyed.set()

    def shutdown(self) -> None:
        super().shutdown()
        self._sender.close()


class WorkerEnd:
    """Calls `on_off`, in a thread of its own, with the number of each Off."""

    def __init__(self, host: str, ports: Ports) -> None:
        self._reports, self._offs = map(Context.instance().socket, (zmq.PUSH, zmq.PULL))
        self._reports.setsockopt(zmq.SNDHWM, _BACKLOG)
        for socket, port in zip((self._reports, self._offs), ports, strict=True):
            socket.setsockopt(zmq.LINGER, 0)
            socket.connect(f"tcp://{host}:{port}")
        self._sending = threading.Lock()
        self._closed = threading.Event()

    def listen(self, on_off: Callable[[int], None]) -> None:
        self._listener = threading.Thread(target=self._listen, args=(on_off,), daemon=True)
        self._listener.start()

    def publish(self, report: Report | int) -> None:
        with self._sending, contextlib.suppress(zmq.Again):
            self._reports.send_pyobj(report, zmq.NOBLOCK)

    def close(self) -> None:
        self._closed.set()
        self._listener.join()
        self._reports.close()
        self._offs.close()

    def _listen(self, on_off: Callable[[int], None]) -> None:
        while not self._closed.is_set():
            if self._offs.poll(_POLL_MS):
                on_off(number := self._offs.recv_pyobj())
                self.publish(number)
