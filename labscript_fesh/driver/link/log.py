"""The driver's log: events at INFO and above, and every frame at DEBUG."""

import logging

from gateware_amaranth.interface.frames import Op

#: Words of a frame that are written out. That is all of them, but for a chunk of memory.
_WORDS_SHOWN = 48

LOG = logging.getLogger("labscript_fesh.driver")
# Or Python would print each warning, which the caller gets as an exception anyway.
LOG.addHandler(logging.NullHandler())


def frame_text(number: int, op: Op, channel: int, data: bytes) -> str:
    words = [data[at : at + 4][::-1].hex() for at in range(0, len(data), 4)]
    if len(words) > _WORDS_SHOWN:
        words[_WORDS_SHOWN:] = [f"and {len(words) - _WORDS_SHOWN} more"]
    return f"#{number} {op.name} ch{channel} [{' '.join(words)}]"
