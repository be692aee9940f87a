"""What a board's coils have in common: the link, the memory, the heartbeat and the way to off."""

import contextlib
import threading
import time
import weakref
from collections.abc import Collection, Iterable
from typing import Any

from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.frames import Op

from ...errors import DeviceError, FeshError
from ..link.fair_lock import FairLock
from ..link.log import LOG
from ..link.requests import Link, Request, stop_requests
from ..shot.running import ArmedShot
from ..status import identify
from .upload import Uploader

#: Requests that the heartbeat makes within its time-out.
_BEATS = 8
_LONGEST_TIMEOUT = 2.0


class TurnedOff(DeviceError):
    """A call that would have raised a current was overtaken by `off` or `halt`."""


class Permit:
    """The right to raise currents, which a call takes as it begins and loses at the next `off`.

    The link checks it just before each such command leaves, repeats included. So a command either
    goes down the wire ahead of the STOP, or not at all.
    """

    def __init__(self, connection: "Connection") -> None:
        self._connection, self._leaves = connection, list(connection.leaves)

    def check(self, channel: int) -> None:
        if self._connection.halted:
            raise TurnedOff(
                "the controller has been halted, so the coil stays off: resume it first"
            )
        if self._connection.leaves[channel] is not self._leaves[channel]:
            raise TurnedOff("the coil was turned off meanwhile, so it stays off")


class Connection:
    def __init__(self, port: Any, name: str) -> None:
        self.link = Link(port, name)
        self.identity = identify(self.link)
        LOG.info("connected to %s: %s", name, self.identity)
        self.channels = range(self.identity.channels)
        if len(self.channels) > 1:
            self.ask(Op.STATUS, self.channels)
        self.uploader = Uploader(self.link)
        #: Held through a sequence of requests that belong together. Off and readings do without.
        self.orders = FairLock()
        self.shot: ArmedShot | None = None
        #: Each channel's leave to drive. Turning it off replaces that, which voids every `Permit`.
        self.leaves = [object() for _ in self.channels]
        self.halted = False
        #: The heartbeat's time-out of each channel that this connection has turned on or armed.
        self.driven: dict[int, float] = {}
        self.closed = False
        self._wake = threading.Event()

    def close(self) -> None:
        with self.link.lock:
            self.closed = True
            self._wake.set()
            self.link.port.close()
        LOG.info("closed %s: %s", self.link.name, self.link.statistics)

    def ask(self, op: Op, channels: Iterable[int]) -> list[Request]:
        """A request with no arguments, ahead of any upload."""
        requests = [Request(op, channel=channel) for channel in channels]
        self.link.call(*requests, urgent=True)
        return requests

    def busy(self, channel: int) -> bool:
        """As of the latest reply."""
        summary = self.link.summaries[channel]
        return summary.state != State.IDLE or summary.recording

    def off(self, channels: Collection[int], wait: bool) -> None:
        """Stops those channels, and the calls that are under way on them. It takes no lock."""
        shot = self.shot
        if shot is not None and shot.open and shot.channels & set(channels):
            channels = shot.channels | set(channels)
        for channel in channels:
            self.leaves[channel] = object()
        self.stop(channels, wait)

    def stop(self, channels: Collection[int], wait: bool = True) -> None:
        if channels:
            self.link.call(*stop_requests(channels), urgent=True)
        # The ramp ends by the controller's own count, and every poll has the link's deadline.
        while wait and (stopping := [channel for channel in channels if self._stopping(channel)]):
            shot = self.shot
            if shot is None or stopping[0] not in shot.channels or not shot.poll():
                self.ask(Op.PAUSE, stopping[:1])

    def _stopping(self, channel: int) -> bool:
        summary = self.link.summaries[channel]
        in_tail = summary.state == State.IDLE and summary.recording
        return summary.state == State.STOPPING or in_tail

    def refuse_in_shot(self) -> None:
        shot = self.shot
        if shot is None or not shot.open:
            return
        states = [reply.summary.state for reply in self.ask(Op.STATUS, shot.channels)]
        if State.ARMED in states or State.RUNNING in states:
            raise DeviceError("a shot is under way: finish it, or turn the coil off")
        while shot.poll():
            pass

    def will_drive(self, channel: int, heartbeat_timeout: float) -> None:
        if self.driven.get(channel) != heartbeat_timeout:
            self.driven = self.driven | {channel: heartbeat_timeout}
            self._wake.set()

    def start_heartbeat(self) -> threading.Thread:
        # A weak reference, so that an object which nobody holds cannot keep a coil on.
        thread = threading.Thread(target=_beat, args=(weakref.ref(self), self._wake), daemon=True)
        thread.start()
        return thread


def _beat(reference: "weakref.ref[Connection]", wake: threading.Event) -> None:
    while (connection := reference()) is not None and not connection.closed:
        wake.clear()
        interval = min([_LONGEST_TIMEOUT, *connection.driven.values()]) / _BEATS
        live = [channel for channel in connection.driven if connection.busy(channel)]
        if live and time.monotonic() - connection.link.last_heard > interval:
            # The user's next call meets the same error, and reports it.
            with contextlib.suppress(FeshError):
                connection.ask(Op.STATUS, live)
        del connection
        wake.wait(interval)
