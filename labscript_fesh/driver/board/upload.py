"""Gets tables into the controller's memory, and knows that they are there."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.frames import CHECKSUM_WORDS, CHUNK_WORDS, Op, Verdict

from ...errors import DeviceError
from ..link.requests import Link, Request

_MOST_ROUNDS = 3
#: Words checksummed in one round trip. A STOP may have to wait behind them, for 40 ms.
_CHECKED_AT_ONCE = 4 * CHECKSUM_WORDS

#: A channel and an address.
Where = tuple[int, int]


class Uploader:
    """Trusts only the checksum that the controller takes over its own memory.

    What it last sent merely says whether to send at once or to ask first, which saves a round
    trip.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._last_sent: dict[Where, int] = {}

    def upload(
        self, tables: Mapping[Where, NDArray[np.uint32]], fresh: bool, first: Sequence[Request] = ()
    ) -> int:
        """`first` share the first round trip. Gives the bytes sent."""
        blocks = {
            (channel, address + at): words.ravel()[at : at + CHECKSUM_WORDS].astype("<u4").tobytes()
            for (channel, address), words in tables.items()
            for at in range(0, words.size, CHECKSUM_WORDS)
        }
        crcs = {where: zlib.crc32(block) for where, block in blocks.items()}
        changed = [where for where, crc in crcs.items() if fresh or self._is_new(where, crc)]
        unsure, sent = list(blocks), 0
        for _ in range(_MOST_ROUNDS):
            writes = [write for where in changed for write in _writes(where, blocks[where])]
            sent += sum(len(blocks[where]) for where in changed)
            retries = self._link.statistics.retries
            unsure = self._differing(unsure, blocks, crcs, [*first, *writes])
            if any(request.verdict == Verdict.REFUSED for request in (*first, *writes)):
                raise DeviceError("the controller is busy with another shot: turn it off first")
            if unsure and writes and self._link.statistics.retries != retries:
                # A repeated write may have come after its block's checksum.
                unsure = self._differing(unsure, blocks, crcs, [])
            if not unsure:
                self._last_sent |= crcs
                return sent
            changed, first = unsure, ()
        raise DeviceError(
            "the controller's memory does not keep what is written to it: check the board's "
            "power, and that the gateware was built for this board"
        )

    def _is_new(self, where: Where, crc: int) -> bool:
        """A program that has moved is new. What an earlier connection left is worth asking for."""
        known = any(channel == where[0] for channel, _ in self._last_sent)
        return known and self._last_sent.get(where) != crc

    def _differing(
        self,
        places: list[Where],
        blocks: dict[Where, bytes],
        crcs: dict[Where, int],
        before: list[Request],
    ) -> list[Where]:
        sums, batch, words = {}, list(before), 0
        for where in places:
            (channel, address), count = where, len(blocks[where]) // 4
            if (words := words + count) > _CHECKED_AT_ONCE:
                self._link.call(*batch)
                batch, words = [], count
            sums[where] = Request(Op.CHECKSUM, [address, count], channel=channel)
            batch.append(sums[where])
        if batch:
            self._link.call(*batch)
        return [where for where, found in sums.items() if found.words != (crcs[where],)]


def _writes(where: Where, block: bytes) -> list[Request]:
    (channel, address), size = where, 4 * CHUNK_WORDS
    return [
        Request(Op.WRITE, [address + at // 4], block[at : at + size], channel)
        for at in range(0, len(block), size)
    ]
