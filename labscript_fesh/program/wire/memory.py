"""How a board's coils share its memory and its link."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.frames import CHUNK_WORDS
from gateware_amaranth.interface.records import Kind
from gateware_amaranth.interface.registers import MEMORY_WORDS, MIN_RING_WORDS, Board
from gateware_amaranth.interface.samples import BLOCK_WORDS, HISTORY_WORDS, LOW

from ...coil.settings import CoilSettings
from ...errors import InputError
from ..program import Program
from .playback import Playback, segment_values
from .records import ProgramRecord

#: Bits on the wire for each word of the record, with its share of the frames around it.
_BITS_PER_WORD = 42
#: Words to a sample. Noise lengthens a few of a steady current's, and a fast ramp all of its own.
_STEADY, _MOVING = 1.15, 2.0
#: A shorter ramp is taken to be fast, which saves looking at it.
_LONG_RAMP = 1000
#: Room for a ring's events, and for the words that come while the host serves another coil.
_LEAST_RING, _SLACK = 2 * CHUNK_WORDS, 4096
#: Loop steps. The least is the tail after a trip and as much before it; the most is 0.5 s.
_LEAST_HISTORY, MOST_HISTORY = 512, 16384


class Allotment(NamedTuple):
    """One coil's addresses and lengths."""

    program: int
    history: int
    history_steps: int
    ring: int
    ring_words: int


def allot(
    programs: Mapping[int, Program], memory_words: int, baud_rate: float
) -> dict[int, Allotment]:
    """The programs come first. The rest is shared by what each record needs."""
    lengths = [len(program.words) for program in programs.values()]
    free, coils = memory_words - sum(lengths), len(programs)
    needs = np.ones(1) if coils == 1 else _ring_needs(programs, baud_rate)
    spare = int(min(free - needs.sum(), free / 8)) // coils // HISTORY_WORDS
    steps = min(max(spare, _LEAST_HISTORY), MOST_HISTORY)
    extra = free - coils * (steps * HISTORY_WORDS + _LEAST_RING)
    allotments, program, top = {}, 0, memory_words
    for channel, length, need in zip(programs, lengths, needs, strict=True):
        ring_words = _LEAST_RING + int(extra * need / needs.sum()) // CHUNK_WORDS * CHUNK_WORDS
        ring = top - ring_words
        top = ring - steps * HISTORY_WORDS
        allotments[channel] = Allotment(program, top, steps, ring, ring_words)
        program += length
    return allotments


def check_programs(programs: Mapping[int, Program], memory_words: int, board: str) -> None:
    words, room = sum(len(p.words) for p in programs.values()), memory_words - MIN_RING_WORDS
    if words > room:
        raise InputError(
            f"the {'program has' if len(programs) == 1 else 'programs have'} {words:,} words, and "
            f"{board} has room for {room:,}: use smoother or shorter waveforms"
        )


def check_room(programs: Mapping[int, Program], board: Board, baud_rate: float) -> None:
    """Raises `InputError` if the memory cannot hold what the link cannot carry during the shot."""
    name = f"the {board.name.lower().replace('_', '-')} board"
    check_programs(programs, MEMORY_WORDS[board], name)
    free = MEMORY_WORDS[board] - sum(len(program.words) for program in programs.values())
    free -= len(programs) * _LEAST_HISTORY * HISTORY_WORDS
    fastest = sum(_MOVING * program.settings.sample_rate for program in programs.values())
    if fastest <= baud_rate / _BITS_PER_WORD:
        return
    if (need := _ring_needs(programs, baud_rate).sum()) > free:
        raise InputError(
            f"the record grows faster than the link's {baud_rate / 1e6:g} Mbaud can carry it, so "
            f"{need:,.0f} words would have to wait in memory, and {name} has room for {free:,}: "
            "acquire shorter windows, give them a decimation of 8 or a multiple of it, or use a "
            "board with more memory"
        )


def _ring_needs(programs: Mapping[int, Program], baud_rate: float) -> NDArray[np.float64]:
    """The most words that may wait in each ring, if the waits take no time."""
    growths = [_growth(program) for program in programs.values()]
    t = np.unique(np.concatenate([times for times, _ in growths]))
    made = np.array([np.interp(t, *growth) for growth in growths])
    carried = t * baud_rate / _BITS_PER_WORD

    def backlog(surplus: NDArray[np.float64]) -> NDArray[np.float64]:
        return (surplus - np.minimum.accumulate(surplus, axis=-1)).max(axis=-1)

    # A coil gets at least an equal share of the link, and is never further behind than all are.
    alone = backlog(made - carried / max(int(np.count_nonzero(made[:, -1])), 1))
    waiting = np.minimum(alone, backlog(made.sum(axis=0) - carried))
    return np.minimum(waiting + _SLACK, made[:, -1]) + _LEAST_RING


def _growth(program: Program) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The words that have been recorded, against the time."""
    settings, samples, words = program.settings, [0], [0.0]
    for section in Playback(program).sections:
        for segment, average in zip(section.segments, section.averages, strict=True):
            samples.append(segment.samples)
            words.append(segment.samples * _words_per_sample(segment, average, settings))
    return np.cumsum(samples) * settings.sample_period, np.cumsum(words)


def _words_per_sample(segment: ProgramRecord, average: int, settings: CoilSettings) -> float:
    if not segment.recorded:
        return 0.0
    if average:
        return (BLOCK_WORDS + 1) / average
    if segment.kind == Kind.HOLD:
        return _STEADY
    if segment.samples < _LONG_RAMP:
        return _MOVING
    n = np.linspace(0, segment.samples - 2, 64).astype(np.int64)
    change = segment_values(segment, n + 1, settings) - segment_values(segment, n, settings)
    fast = np.abs(change) > LOW.largest("feedback") // 4
    return float(np.where(fast, _MOVING, _STEADY).mean())
