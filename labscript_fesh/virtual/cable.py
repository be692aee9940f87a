"""One direction of the serial cable: its speed, its latency and its errors."""

import math
from collections import deque

import numpy as np

from .options import BYTE_ERRORS

_BITS_PER_BYTE = 10
_PACKET_BYTES = 512


class CableDirection:
    """Times are the rig's own, in seconds."""

    def __init__(
        self,
        random: np.random.Generator,
        *,
        baud_rate: float | None,
        latency: float,
        error_rate: float,
        error_kind: str | None,
    ) -> None:
        self._random = random
        self._byte_time = _BITS_PER_BYTE / baud_rate if baud_rate else 0.0
        self._latency = latency
        self._error_rate, self._error_kind = error_rate, error_kind
        self._in_flight: deque[tuple[float, bytes]] = deque()
        self._free = 0.0
        #: Nothing arrives before this time.
        self.stalled_until = 0.0

    def put(self, data: bytes, now: float) -> None:
        size = _PACKET_BYTES if self._byte_time else max(len(data), 1)
        for at in range(0, len(data), size):
            packet = data[at : at + size]
            self._free = max(self._free, now) + len(packet) * self._byte_time
            self._in_flight.append((self._free + self._latency, self._damaged(packet)))

    @property
    def next_arrival(self) -> float:
        return max(self._in_flight[0][0], self.stalled_until) if self._in_flight else math.inf

    def get(self, now: float) -> bytes:
        arrived = []
        while self.next_arrival <= now:
            arrived.append(self._in_flight.popleft()[1])
        return b"".join(arrived)

    def _damaged(self, data: bytes) -> bytes:
        random = self._random
        if not self._error_rate or not (count := random.binomial(len(data), self._error_rate)):
            return data
        damaged = bytearray(data)
        for at in sorted(random.choice(len(data), count, replace=False), reverse=True):
            byte = damaged[at]
            damaged[at : at + 1] = {
                "flip": [byte ^ 1 << random.integers(8)],
                "drop": [],
                "repeat": [byte, byte],
                "insert": [byte, random.integers(256)],
            }[self._error_kind or random.choice(BYTE_ERRORS)]
        return bytes(damaged)
