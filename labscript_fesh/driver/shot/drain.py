"""Fetches the record from the controller's ring while it is being written."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.faults import Fault
from gateware_amaranth.interface.frames import CHUNK_WORDS, Op, Verdict

from ...errors import DeviceError
from ..link.requests import Link, Request

#: Chunks asked for at once. Each reply leaves as its chunk fills, so the line never idles.
_AHEAD = 8
#: Requests in flight while nothing is recorded, so that one is always there to report the end.
_WATCHING = 3
#: How far past a chunk that is still missing the others may go.
_REACH = 64
#: Over an hour at the usual rate. The compiler allows less, so only a wait can get here.
MAX_RECORD_WORDS = 1 << 27
RESET_IN_SHOT = "the controller was reset during the shot: check its power"


class Drain:
    """Asks for the record in chunks that never cross the ring's wrap.

    The controller keeps each word until it has been released, so any request can be repeated.
    """

    def __init__(self, link: Link, channel: int, ring_address: int, ring_words: int) -> None:
        self._link, self._channel = link, channel
        self._ring_address, self._ring_words = ring_address, ring_words
        self._whole: list[bytes] = []
        self._partial: dict[int, bytes] = {}
        #: Each request in flight, and its position; None if it only asks how much there is.
        self.asked: dict[Request, int | None] = {}
        self._written = 0
        self._flowing = False
        self.closed = False
        self.overrun = False
        self.fault = Fault.NONE

    @property
    def _held(self) -> int:
        """Words in hand, from the first up to the first that is missing."""
        return len(self._whole) * CHUNK_WORDS + self._have(len(self._whole))

    @property
    def complete(self) -> bool:
        return self.closed and self._held >= self._written

    @property
    def behind(self) -> bool:
        """A whole chunk is ready and has not come yet."""
        return self._written - self._held >= CHUNK_WORDS

    @property
    def pressing(self) -> bool:
        """A whole chunk is ready and has not been asked for yet."""
        return bool(self._unasked(self._written // CHUNK_WORDS - 1))

    def words(self, first: int = 0) -> NDArray[np.uint32]:
        """Those in hand, from the position `first`."""
        chunks = [*self._whole[first // CHUNK_WORDS :], self._partial.get(len(self._whole), b"")]
        return np.frombuffer(b"".join(chunks), "<u4")[first % CHUNK_WORDS :]

    def abandon(self) -> None:
        self._link.abandon(self.asked)
        self.asked.clear()

    def _have(self, chunk: int) -> int:
        return CHUNK_WORDS if chunk < len(self._whole) else len(self._partial.get(chunk, b"")) // 4

    def _unasked(self, last: int) -> list[int]:
        busy = {at // CHUNK_WORDS for at in self.asked.values() if at is not None}
        reach = range(len(self._whole), min(last, len(self._whole) + _REACH) + 1)
        return [chunk for chunk in reach if chunk not in busy and self._have(chunk) < CHUNK_WORDS]

    def ask(self, alone: bool, behind: int, pressed: bool) -> None:
        """A request for words still to come holds up those after it, the other coils' too.

        So only a coil that is `alone` asks ahead, and none waits while `pressed` by any coil.
        `behind` counts the coils that share the line.
        """
        first, newest = len(self._whole), (self._written - self.closed) // CHUNK_WORDS
        last = newest
        if not self.closed:
            last += _AHEAD * self._flowing if alone else -pressed
        chunks = self._unasked(last)
        if alone and not self._flowing and not self.closed and first == newest:
            chunks += [newest] * (_WATCHING - len(self.asked) - len(chunks))
        # A STOP waits for the replies ahead of it, so several coils ask for no more than one does.
        for chunk in chunks[: max(_AHEAD // max(behind, 1) - len(self.asked), 0)]:
            have = self._have(chunk)
            self._request(chunk * CHUNK_WORDS + have, CHUNK_WORDS - have)
        if not self.asked:
            # Arming wrote the first word, so this is answered at once.
            self._request(None, 1)

    def _request(self, position: int | None, count: int) -> None:
        address = self._ring_address + (position or 0) % self._ring_words
        arguments = [address, count, position or 0, self._held]
        request = Request(Op.DRAIN, arguments, channel=self._channel)
        self.asked[request] = position
        self._link.submit([request])

    def absorb(self) -> None:
        for request, position in list(self.asked.items()):
            if request.error is not None:
                raise request.error
            if request.verdict is None:
                continue
            del self.asked[request]
            if not request.summary.configured:
                raise DeviceError(RESET_IN_SHOT)
            if request.verdict != Verdict.OK:
                raise DeviceError(f"the controller would not send its record: {request.verdict!r}")
            self._written = max(self._written, int.from_bytes(request.data[:4], "little"))
            self.closed |= not request.summary.recording
            self.overrun |= request.summary.overrun
            self.fault = request.summary.fault or self.fault
            if position is None:
                continue
            chunk, offset = divmod(position, CHUNK_WORDS)
            words = request.data[4:]
            # Requests for one chunk may overlap.
            if new := words[4 * (self._have(chunk) - offset) :]:
                self._partial[chunk] = self._partial.get(chunk, b"") + new
            self._flowing = offset + len(words) // 4 == CHUNK_WORDS
            while len(self._partial.get(len(self._whole), b"")) == 4 * CHUNK_WORDS:
                self._whole.append(self._partial.pop(len(self._whole)))
        if self.complete:
            self.abandon()
        if self._written > MAX_RECORD_WORDS:
            raise DeviceError(
                f"the record has passed its limit of {MAX_RECORD_WORDS:,} words: shorten the shot"
            )
