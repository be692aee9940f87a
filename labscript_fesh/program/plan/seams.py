"""A stage that needs a whole track, run on a long shot piece by piece with no seam."""

from collections.abc import Callable, Iterator

import numpy as np

from gateware_amaranth.interface.records import Drive

from ..track import PIECE_ROWS, Track

#: Rows at either end of a piece in which a stage may notice that end.
_MARGIN = 256
#: Rows that are searched for one at which no planned move is under way.
_SEARCH = 1 << 14


def overlapped(
    pieces: Iterator[Track], stage: Callable[[Track, float], Track], start: float
) -> Iterator[Track]:
    """`stage` takes a track and the amperes before it, and forgets a move once that has ended.

    Each piece is given the end of the one before it, from a row at which the stage was at rest.
    """
    track, given = next(pieces), 0
    for following in pieces:
        if len(track) < max(PIECE_ROWS // 2, 4 * _MARGIN):
            track = Track.join([track, following])
            continue
        # To the stage, the shot must not seem to end in the middle of a move.
        off = Track.of(1, Drive.OFF, 0.0, track.source[-1], track.schedule[-1])
        done = stage(Track.join([track, off]), start)
        first = track.first
        cut = int(first[-_MARGIN])
        yield _between(done, given, cut)

        rows = np.arange(max(len(track) - _SEARCH, len(track) // 2), len(track) - 2 * _MARGIN + 1)
        rows = rows[track.count[rows - 1] > 0]
        before = done[np.searchsorted(done.first, first[rows] - 1, side="right") - 1]
        (resting,) = np.nonzero((before.move == 0) & (before.drive != Drive.GATE))
        best = resting[-1] if len(resting) else 0
        start = float(before.value[best]) if before.drive[best] == Drive.CURRENT else 0.0
        track, given = Track.join([track[rows[best] :], following]), cut - int(first[rows[best]])
    done = stage(track, start)
    yield _between(done, given, int(done.count.sum()))


def _between(track: Track, first: int, stop: int) -> Track:
    """These samples. A wait belongs with the sample after it."""
    track = track.split([first, stop])
    low, high = np.searchsorted(track.first, [first, stop])
    return track[low:high]
