"""The record's and the history's rings in memory."""

import numpy as np
from numpy.typing import NDArray

from ..registers import Record, core, record_of

RING = record_of("first at history_at written released")


@core
def restart(r: Record, first: int) -> None:
    r.first, r.at, r.history_at, r.written, r.released = first, 0, 0, 0, 0


def release(r: Record, words: int) -> None:
    """The host holds so many words, so their room is free."""
    r["released"] = words


@core
def _size(r: Record, config: Record, memory: NDArray[np.uint32]) -> int:
    return min(config.ring_last + 1, len(memory)) - r.first


@core
def room(r: Record, config: Record, memory: NDArray[np.uint32]) -> int:
    used = r.written - r.released
    return _size(r, config, memory) - used if used >= 0 else 0


@core
def put(r: Record, config: Record, memory: NDArray[np.uint32], word: int) -> None:
    memory[r.first + r.at] = word
    r.at = r.at + 1 if r.at + 1 < _size(r, config, memory) else 0
    r.written += 1


@core
def remember(r: Record, config: Record, memory: NDArray[np.uint32], word: int) -> None:
    if config.history + r.history_at < len(memory):
        memory[config.history + r.history_at] = word
    r.history_at = r.history_at + 1 if r.history_at + 1 < config.history_words else 0
