"""Runs the worker's jobs one at a time, and lets Off overtake them all."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator

from ...driver import Controller, DeviceError
from ...errors import FeshError
from .contact import Contact


class Jobs:
    """The tab numbers its Offs, and each of its orders carries `since`, the number of the latest.

    Off and the orders come by different routes, so either may arrive first. An order is refused
    if a later Off has come, and has its own Off carried out if that is still on its way.
    """

    def __init__(self, contact: Contact) -> None:
        self._contact = contact
        #: Held through each job, and through each reading between jobs.
        self.lock = threading.RLock()
        self._begun = -math.inf
        #: Puts each Off either before or after the leave to drive.
        self.order = threading.Lock()
        self.last_off = 0

    @contextlib.contextmanager
    def job(self) -> Iterator[None]:
        with self.lock:
            self._begun = time.monotonic()
            yield

    def wait_for_short_job(self, seconds: float) -> None:
        """Until the present job has ended, or is that old."""
        left = seconds - (time.monotonic() - self._begun)
        if left > 0 and self.lock.acquire(timeout=left):
            self.lock.release()

    def turn_off(self, number: int | None = None) -> None:
        """Starts every coil's ramp-down, from any thread. With no `number`, it is the next Off."""
        with self.order:
            number = self.last_off + 1 if number is None else number
            if number > self.last_off:
                self.last_off = number
                self.halt()

    def halt(self) -> None:
        """For a job that has failed. It voids no order of the user's."""
        self._contact.on = set()
        # Without a link the lost heartbeat turns them off, as does reconnecting.
        with contextlib.suppress(FeshError):
            self._contact.connected().halt()

    def accept(self, since: int | None) -> int:
        """Takes in an order, and gives its `since`. None is an order that is given now."""
        if since is None:
            return self.last_off
        self.turn_off(since)
        return since

    def allowed(self, since: int) -> Controller:
        """The controller, free to drive until the next Off."""
        with self.order:
            self.refuse_if_overtaken(since)
            controller = self._contact.connected()
            controller.resume()
            return controller

    def refuse_if_overtaken(self, since: int) -> None:
        if since != self.last_off:
            raise DeviceError("Off was clicked meanwhile")
