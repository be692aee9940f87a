"""Requests and replies over a link that may lose or damage any of them."""

import contextlib
import logging
import struct
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from gateware_amaranth.interface import frames
from gateware_amaranth.interface.frames import Op, Verdict

from ...errors import FeshError, LinkError
from . import framing
from .fair_lock import FairLock
from .log import LOG, frame_text
from .port import READ_TIMEOUT, read_available
from .summary import Summary, read_summary

#: Slots for requests in flight: two for one that moves a chunk, and one for any other. It covers an
#: FTDI's latency at full speed, and fits the device's queue.
WINDOW = 32
_BULKY = (Op.WRITE, Op.READ, Op.DRAIN)
_MOST_ATTEMPTS = 40
#: Reads in a row that may bring no reply: 1.8 s if the line is silent.
_MOST_BARREN_READS = 30
_MAX_REPLY_WORDS = frames.CHUNK_WORDS + 3


@dataclass
class Statistics:
    bytes_sent: int = 0
    bytes_received: int = 0
    retries: int = 0
    bad_frames: int = 0


class Request:
    """`verdict` is None until the reply has come.

    `allowed` is called each time that the request is about to be sent, and may raise a `FeshError`.
    """

    def __init__(
        self,
        op: Op,
        arguments: Sequence[int] = (),
        data: bytes = b"",
        channel: int = 0,
        allowed: Callable[[], None] = lambda: None,
    ) -> None:
        self.op, self.channel, self.allowed = op, channel, allowed
        self.payload = framing.pack(arguments) + data
        self.slots = 2 if op in _BULKY else 1
        self.attempts = 0
        self.verdict: Verdict | None = None
        self.summary = Summary()
        self.data = b""
        #: Why no reply will come.
        self.error: FeshError | None = None

    @property
    def words(self) -> tuple[int, ...]:
        return struct.unpack(f"<{len(self.data) // 4}I", self.data)

    @property
    def pending(self) -> bool:
        return self.verdict is None and self.error is None


def stop_requests(channels: Iterable[int]) -> list[Request]:
    arguments = [frames.COMMAND.pack(command=frames.Command.STOP), 0, 0]
    return [Request(Op.COMMAND, arguments, channel=channel) for channel in channels]


class Link:
    """Keeps a window of requests in flight, and repeats those that are lost.

    Replies come in order, so a reply shows at once that any earlier request without one is lost.
    Only the loss of the very last needs a time-out. Repeats may overtake later requests.

    Threads take turns at the port, one read each, and whoever has it serves everybody's requests.
    """

    def __init__(self, port: Any, name: str) -> None:
        self.port, self.name = port, name
        self.statistics = Statistics()
        self.lock = FairLock()
        #: By channel, from the latest reply.
        self.summaries: dict[int, Summary] = {}
        self.resets = 0
        #: The channels that were on when a reset came. Whoever tells the user takes them out.
        self.dropped: set[int] = set()
        self.last_heard = time.monotonic()
        self._deframer = framing.Deframer(_MAX_REPLY_WORDS, fewest_words=2)
        self._unsent: deque[Request] = deque()
        self._urgent: deque[Request] = deque()
        self._in_flight: dict[int, Request] = {}
        self._number = 0
        self._barren_reads = self._silent_reads = 0
        self._barren_since = 0.0

    def call(self, *requests: Request, urgent: bool = False) -> Request:
        """Waits for every reply, and gives the last request."""
        self.submit(requests, urgent)
        self.wait(*requests)
        return requests[-1]

    def submit(self, requests: Iterable[Request], urgent: bool = False) -> None:
        """Needs no turn. Urgent requests leave before the next read, however full the window."""
        (self._urgent if urgent else self._unsent).extend(list(requests))

    def wait(self, *requests: Request) -> None:
        try:
            for request in requests:
                while request.pending:
                    self.pump([request])
                if request.error is not None:
                    raise request.error
        except BaseException:
            # Or a Ctrl-C could leave a command to be sent later, after the STOP that follows it.
            self.abandon(requests)
            raise

    def abandon(self, requests: Iterable[Request]) -> None:
        with self.lock:
            for request in requests:
                if request.pending:
                    request.error = LinkError(f"a request to {self.name} was given up")
            self._in_flight = {n: r for n, r in self._in_flight.items() if r.pending}

    def send_blind(self, *requests: Request) -> None:
        """Sends without waiting for a reply, for when only the way back may be broken."""
        with self.lock:
            with contextlib.suppress(LinkError):
                self._send([(self._next_number(), request) for request in requests])
            self.abandon(requests)

    def pump(self, awaited: Collection[Request]) -> None:
        """Sends what the window allows, then reads once, unless one of `awaited` has been settled.

        A failure of the link goes into the `error` of every request that is pending.
        """
        with self.lock:
            if not all(request.pending for request in awaited):
                return
            try:
                self._exchange()
            except LinkError as error:
                LOG.warning("%s", error)
                # An urgent request that has not left yet, such as a STOP, still gets its chance.
                unsent = [self._unsent.popleft() for _ in range(len(self._unsent))]
                for request in [*self._in_flight.values(), *unsent]:
                    request.error = error
                self._in_flight.clear()

    def _exchange(self) -> None:
        room = WINDOW - sum(request.slots for request in self._in_flight.values())
        self._send([(self._next_number(), request) for request in self._next(room)])
        if not self._in_flight:
            return
        try:
            data = read_available(self.port)
        except (OSError, TypeError) as error:  # pyserial's own check of a vanished port fails so.
            raise self._lost(error) from None
        self.statistics.bytes_received += len(data)
        answered = [self._accept(body) for body in self._deframer.feed(data)]
        if damaged := self._deframer.bad_frames - self.statistics.bad_frames:
            LOG.debug("%s: %d damaged frames came", self.name, damaged)
            self.statistics.bad_frames = self._deframer.bad_frames
        if any(answered):
            self._barren_reads = self._silent_reads = 0
            self.last_heard = time.monotonic()
            return
        self._check_deadline(silent=not data)
        if not data:
            self._send(list(self._in_flight.items()))

    def _next(self, room: int) -> list[Request]:
        taken = [self._urgent.popleft() for _ in range(len(self._urgent))]
        while self._unsent and room > 0:
            if (request := self._unsent.popleft()).pending:
                taken.append(request)
                room -= request.slots
        return taken

    def _next_number(self) -> int:
        self._number = (self._number + 1) & frames.REQUEST.largest("number")
        return self._number

    def _send(self, numbered: list[tuple[int, Request]]) -> None:
        encoded = []
        for number, request in numbered:
            self._in_flight.pop(number, None)
            if not self._may_send(request):
                continue
            self.statistics.retries += request.attempts > 0
            request.attempts += 1
            self._in_flight[number] = request
            header = frames.REQUEST.pack(op=request.op, channel=request.channel, number=number)
            encoded.append(framing.encode(framing.pack([header]) + request.payload))
            if LOG.isEnabledFor(logging.DEBUG):
                text = frame_text(number, request.op, request.channel, request.payload)
                LOG.debug("%s <- %s%s", self.name, text, " again" * (request.attempts > 1))
        if encoded:
            data = b"".join(encoded)
            try:
                self.port.write(data)
            except OSError as error:
                raise self._lost(error) from None
            self.statistics.bytes_sent += len(data)

    def _may_send(self, request: Request) -> bool:
        try:
            request.allowed()
        except FeshError as error:
            request.error = error
        if request.attempts >= _MOST_ATTEMPTS:
            request.error = LinkError(
                f"the link to {self.name} damages too many frames: use a shorter or better "
                "USB cable, away from the coil's leads"
            )
        return request.pending

    def _accept(self, body: bytes) -> bool:
        header, summary = struct.unpack_from("<2I", body)
        reply = frames.REPLY.unpack(header)
        request = self._in_flight.get(reply["number"])
        if request is None or reply["op"] != request.op | frames.REPLY_FLAG:
            LOG.debug("%s -> #%d, which nothing awaits", self.name, reply["number"])
            return False
        order = list(self._in_flight.items())
        del self._in_flight[reply["number"]]
        request.summary, request.data = read_summary(summary), body[8:]
        if reply["verdict"] != Verdict.MALFORMED:
            self._note(request.channel, request.summary)
        request.verdict = Verdict(reply["verdict"])
        if LOG.isEnabledFor(logging.DEBUG):
            text = frame_text(reply["number"], request.op, request.channel, request.data)
            LOG.debug("%s -> %s %s: %s", self.name, text, request.verdict.name, request.summary)
        self._send(order[: order.index((reply["number"], request))])
        return True

    def _note(self, channel: int, summary: Summary) -> None:
        last = self.summaries.get(channel, summary)
        # A CONFIGURE that is the first request after a reset hides it, but for the ticket.
        restarted = summary.ticket == 0 < last.ticket < frames.SUMMARY.largest("ticket")
        if restarted or last.configured > summary.configured:
            LOG.warning("the controller on %s has been reset", self.name)
            self.resets += 1
            self.dropped |= {each for each, before in self.summaries.items() if before.drive}
            self.summaries = dict.fromkeys(self.summaries, Summary())
        elif summary.fault and summary.fault != last.fault:
            LOG.warning("%s: ch%d has tripped: %s", self.name, channel, summary)
        self.summaries[channel] = summary

    def _check_deadline(self, *, silent: bool) -> None:
        if not self._barren_reads:
            self._barren_since = time.monotonic()
        self._barren_reads += 1
        self._silent_reads += silent
        # Noise ends each read early, so then the wall clock has to judge.
        noisy_for = time.monotonic() - self._barren_since
        if self._silent_reads >= _MOST_BARREN_READS or (
            self._barren_reads >= 2 * _MOST_BARREN_READS
            and noisy_for > _MOST_BARREN_READS * READ_TIMEOUT
        ):
            self._barren_reads = self._silent_reads = 0
            raise NoAnswer(
                f"the controller on {self.name} has stopped answering: check its cable and power"
            )

    def _lost(self, error: Exception) -> LinkError:
        return LinkError(f"lost the link to {self.name}: check its cable, then reconnect ({error})")


class NoAnswer(LinkError):
    """The port works, but no valid reply comes."""
