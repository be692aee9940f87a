"""Checks of the FPGA board itself: what it is, its link and its memory."""

import time
from dataclasses import replace

import numpy as np

from gateware_amaranth.interface.frames import BAUD_RATES, CHUNK_WORDS, Op
from gateware_amaranth.interface.registers import STATUS
from gateware_amaranth.interface.words import WORD_MASK

from ..driver.link.requests import WINDOW
from .live import live_channels
from .probe import Probe
from .report import Failed

#: The soak ends at whichever comes first. A real link reaches the first.
_SOAK_BYTES, _SOAK_SECONDS = 300_000, 3.0
_MEMORY_CURE = (
    "Check that the gateware was built for this board, and look for a bad joint or a bridge at "
    "the memory chip"
)


def identity(probe: Probe) -> str:
    found = probe.controller.identity
    if live := live_channels(probe.link):
        raise Failed(f"the controller is in use: {', '.join(live)}. Turn its coils off first")
    board = "the virtual rig, so all figures are simulated" if found.simulated else found.board
    coils = "one coil" if found.channels == 1 else f"ch{probe.channel} of {found.channels} coils"
    return f"{board}; gateware {found.gateware_version}, {coils}, {found.memory_words:,} words"


def link(probe: Probe, baud_rate: int) -> str:
    """Random words, which hold every byte, go to the memory and come back."""
    # What went wrong before the soak may be only another program's leftover bytes.
    random, before = np.random.default_rng(0), replace(probe.link.statistics)
    dropped, started, moved = probe.status()["bad_frames"], time.monotonic(), 0
    while not moved or (moved < _SOAK_BYTES and time.monotonic() - started < _SOAK_SECONDS):
        chunks = random.integers(1 << 32, size=(WINDOW // 4, CHUNK_WORDS)).tolist()
        probe.ask(Op.WRITE, [(0, *chunk) for chunk in chunks])
        probe.ask(Op.READ, [(0, CHUNK_WORDS)] * len(chunks))
        moved += 4 * CHUNK_WORDS * len(chunks)
    dropped = (probe.status()["bad_frames"] - dropped) & STATUS.largest("bad_frames")
    retries = probe.link.statistics.retries - before.retries
    damaged = probe.link.statistics.bad_frames - before.bad_frames
    if not retries:
        return f"{moved / 1000:.0f} kB each way at {baud_rate} baud, with no retry"
    slower = [rate for rate in BAUD_RATES if rate < baud_rate]
    raise Failed(
        f"{retries} retries in {moved / 1000:.0f} kB each way; {dropped} requests and "
        f"{damaged} replies were damaged. Use a shorter USB cable with no hub, away "
        "from the coil's leads"
        + (f", or a lower baud rate: fesh build --baud-rate {max(slower)}" if slower else "")
    )


def memory_data(probe: Probe) -> str:
    """A walking one and a walking zero, and then random words at the memory's far end."""
    walk = [1 << bit for bit in range(32)]
    words = walk + [word ^ WORD_MASK for word in walk]
    words += np.random.default_rng(1).integers(1 << 32, size=CHUNK_WORDS - len(words)).tolist()
    sent = np.array(words)
    at = probe.controller.identity.memory_words - len(words)
    probe.ask(Op.WRITE, [(at, *words)])
    read = np.array(probe.ask(Op.READ, [(at, len(words))])[0].words)
    if (read == sent).all():
        return "all 32 bits of a word keep a 0 and a 1"
    kinds: dict[str, list[int]] = {}
    for bit in range(32):
        levels = read >> bit & 1
        if (levels != sent >> bit & 1).any():
            kind = "stuck high" if levels.all() else "unreliable" if levels.any() else "stuck low"
            kinds.setdefault(kind, []).append(bit)
    raise Failed(
        "; ".join(f"data {_bits(bits)} {kind}" for kind, bits in kinds.items())
        + f". On a 16-bit chip, line DQn carries bits n and n + 16. {_MEMORY_CURE}"
    )


def memory_address(probe: Probe) -> str:
    """With a line stuck or bridged, two of these addresses are one cell.

    Only changes are looked for, so that a bad data line is not mistaken for a bad address line.
    """
    lines = (probe.controller.identity.memory_words - 1).bit_length()
    addresses = [0, *(1 << line for line in range(lines))]

    def read() -> list[tuple[int, ...]]:
        return [reply.words for reply in probe.ask(Op.READ, [(at, 1) for at in addresses])]

    probe.ask(Op.WRITE, [(at, 0) for at in addresses])
    blank, bad = read(), []
    for line, at in enumerate(addresses[1:]):
        probe.ask(Op.WRITE, [(at, WORD_MASK)])
        changed = [a for a, now, then in zip(addresses, read(), blank, strict=True) if now != then]
        if changed != [at]:
            bad.append(line)
        probe.ask(Op.WRITE, [(at, 0)])
    if bad:
        raise Failed(f"address {_bits(bad)} stuck or bridged. {_MEMORY_CURE}")
    return f"each of {lines} bits selects a word of its own"


def _bits(bits: list[int]) -> str:
    return f"bit {bits[0]} is" if len(bits) == 1 else f"bits {', '.join(map(str, bits))} are"
