"""Frames as bytes on the wire; `gateware_amaranth.interface.frames` has the format."""

import struct
import zlib
from collections.abc import Sequence

from gateware_amaranth.interface import frames

_END, _ESCAPE = bytes([frames.END]), bytes([frames.ESCAPE])
_FOR_END = bytes([frames.ESCAPE, frames.ESCAPED_END])
_FOR_ESCAPE = bytes([frames.ESCAPE, frames.ESCAPED_ESCAPE])
_CRC_BYTES = 4


def pack(words: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(words)}I", *words)


def encode(body: bytes) -> bytes:
    checked = body + zlib.crc32(body).to_bytes(_CRC_BYTES, "little")
    return _END + checked.replace(_ESCAPE, _FOR_ESCAPE).replace(_END, _FOR_END) + _END


class Deframer:
    """Finds the good frames in a stream that may be cut anywhere and hold anything."""

    def __init__(self, most_words: int, *, fewest_words: int) -> None:
        self._sizes = range(4 * fewest_words, 4 * most_words + 1, 4)
        # Enough of an overlong frame to be sure that it stays too long.
        self._kept = 2 * (self._sizes.stop + _CRC_BYTES)
        self._partial = b""
        self.bad_frames = 0

    def feed(self, data: bytes) -> list[bytes]:
        """The bodies of the frames that `data` completes."""
        *whole, partial = (self._partial + data).split(_END)
        self._partial = partial[: self._kept]
        bodies = []
        for frame in filter(None, whole):
            escapes = frame.count(_ESCAPE)
            checked = frame.replace(_FOR_END, _END).replace(_FOR_ESCAPE, _ESCAPE)
            body, crc = checked[:-_CRC_BYTES], checked[-_CRC_BYTES:]
            if (
                len(frame) - len(checked) == escapes
                and len(body) in self._sizes
                and zlib.crc32(body) == int.from_bytes(crc, "little")
            ):
                bodies.append(body)
            else:
                self.bad_frames += 1
        return bodies
