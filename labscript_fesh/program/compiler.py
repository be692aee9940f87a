"""The whole way from a script's calls to the programs of a board's coils.

The stages pass a `Track` from one to the next. Each takes the shot piece by piece, so a long ramp
never lies in memory whole, and their work is done when `encode` asks for the pieces. Only
learned corrections need the whole shot at once.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

from gateware_amaranth.interface.registers import MEMORY_WORDS, MIN_RING_WORDS, Board

from ..errors import InputError
from .check.promises import check_promises
from .check.stage import check
from .check.waveforms import check_waveforms
from .learned.lessons import Learned
from .learned.moves import MoveFinder
from .learned.stage import Planned, apply_learned
from .plan.stage import correct, plan
from .plan.step_time import StepTimer
from .program import Program
from .track import Track
from .wire.encode import encode
from .wire.gain_table import GainTable, gain_table
from .wire.mains_holds import mains_correction
from .wire.mains_table import Table, mains_peak
from .wire.memory import check_room
from .written.calls import Calls
from .written.instructions import TICKS_PER_SECOND
from .written.sample import sample
from .written.script import Script, Warn, script_of
from .written.scripted import Scripted


class BoardShot(NamedTuple):
    """What a board's coils have in common in one shot."""

    #: The ticks of the first trigger, and of the end.
    start: int
    stop: int
    board: Board
    baud_rate: float
    reference_clock: float | None
    trigger_edge_type: str


class Given(NamedTuple):
    """What a `Timeline` has of one coil."""

    calls: Calls
    timer: StepTimer
    learned: Learned | None


class Compiled(NamedTuple):
    program: Program
    scripted: Scripted


class _Prepared(NamedTuple):
    """What is settled about a coil before its samples are worked out."""

    script: Script
    scripted: Scripted
    finder: MoveFinder
    gains: GainTable
    mains: Table | None
    #: The most amperes that the mains correction adds to the set-point.
    mains_peak: float


def compile_board(
    given: Mapping[int, Given],
    shot: BoardShot,
    warn: Callable[[int, str], None],
    tell: Callable[[int, str], None],
    names: Mapping[int, str] | None,
) -> dict[int, Compiled]:
    """Everything is by channel. With `names`, an error starts with the name of its coil."""
    coils = {}
    for n, (calls, timer, _) in given.items():
        with _naming(names, n):
            # The cache gives each warning once.
            coils[n] = _prepare(calls, shot, cache(partial(warn, n)))
            check_promises(timer, calls, coils[n].script)

    written = {n: coil.scripted.keep(sample(coil.script)) for n, coil in coils.items()}
    written = {n: coil.finder.follow(written[n]) for n, coil in coils.items()}
    playable = {n: check_waveforms(written[n], coil.script) for n, coil in coils.items()}
    corrected = {n: correct(playable[n], coil.script, coil.mains_peak) for n, coil in coils.items()}
    planned = {n: plan(corrected[n], coil.script) for n, coil in coils.items()}
    checked = {n: check(planned[n], coil.script, coil.mains_peak) for n, coil in coils.items()}

    paths = {}
    if any(each.learned for each in given.values()):
        # A correction may depend on any part of any coil's path, so these are kept whole.
        for n, coil in coils.items():
            with _naming(names, n):
                paths[n] = Planned(Track.join(list(checked[n])), coil.script, given[n].learned)
            checked[n] = iter([paths[n].path])

    capacity, programs = MEMORY_WORDS[shot.board] - MIN_RING_WORDS, {}
    for n, coil in coils.items():
        with _naming(names, n):
            words = encode(checked[n], coil.script, coil.gains, capacity)
            moves, path = coil.finder.moves(), None
            if given[n].learned:
                track = apply_learned(n, paths, moves, coil.mains_peak, partial(tell, n))
                path, words = words, encode(iter([track]), coil.script, coil.gains, capacity)
        programs[n] = Program(
            settings=coil.script.settings,
            words=words,
            gain_table=coil.gains.rows,
            default_rows=coil.gains.places[0][1],
            section_starts=tuple(t / TICKS_PER_SECOND for t in coil.script.grid.triggers.tolist()),
            start_current=coil.script.start_current,
            reference_clock=shot.reference_clock,
            trigger_edge_type=shot.trigger_edge_type,
            mains=coil.mains,
            path=path,
            moves=moves,
        )
    with _naming(names, *coils):
        check_room(programs, shot.board, shot.baud_rate)
    return {n: Compiled(programs[n], coil.scripted) for n, coil in coils.items()}


def _prepare(calls: Calls, shot: BoardShot, warn: Warn) -> _Prepared:
    script = script_of(calls, shot.start, shot.stop, warn)
    gains, mains = gain_table(script.schedules, script.settings), mains_correction(calls, script)
    peak = 0.0 if mains is None else mains_peak(mains, script.settings)
    return _Prepared(script, Scripted(script), MoveFinder(script), gains, mains, peak)


@contextmanager
def _naming(names: Mapping[int, str] | None, *channels: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if names is None:
            raise
        subject = " and ".join(names[channel] for channel in channels)
        raise InputError(f"{subject}: {error}") from error.__cause__
