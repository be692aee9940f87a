"""The compiler's stage for a coil that has `learned=`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from ..check.stage import check
from ..track import Track
from ..written.script import Script, Warn, silent
from .aim import aimed, corrections
from .coupling import Neighbour, fed_forward, with_timed_offs
from .lessons import Learned
from .moves import MoveTable


class Planned(NamedTuple):
    """One coil of a board, with the whole of its planned path."""

    path: Track
    script: Script
    learned: Learned | None


def apply_learned(
    channel: int, board: Mapping[int, Planned], moves: MoveTable, mains_peak: float, tell: Warn
) -> Track:
    """What a coil is to play. `moves` are given the speed that they were planned with."""
    path, script, learned = board[channel]
    assert learned is not None
    for move in moves:
        move["speed"] = learned.speed(move)
    found = corrections(path, script, moves, learned, script.settings.limits[1] - mains_peak)
    neighbours = _neighbours(channel, board)
    track = fed_forward(aimed(path, script, found), script, list(neighbours.values()))
    if any(channel in _neighbours(other, board) for other in board):
        track = with_timed_offs(track, script)

    news = f"{len(found)} of {len(moves)} moves have a learned correction"
    if names := " and ".join(it.coupling.name for it in neighbours.values()):
        news += f", and the coupling to {names} is fed forward"
    tell(news + " (learned from simulated shots)" * learned.simulated)
    # The path has had its warnings.
    (checked,) = check(iter([track]), replace(script, warn=silent), mains_peak)
    return checked


def _neighbours(channel: int, board: Mapping[int, Planned]) -> dict[int, Neighbour]:
    """By channel, the coils that this one has learned to answer."""
    own = board[channel]
    return {
        it.channel: Neighbour(it, other.path, other.script, other.learned is not None)
        for it in (own.learned.couplings if own.learned else ())
        if it.channel != channel
        and (other := board.get(it.channel)) is not None
        and other.script.grid.period == own.script.grid.period
    }
