"""Which samples the gateware records, and which it sums in blocks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise

from gateware_amaranth.interface.samples import MAX_AVERAGE, MIN_AVERAGE

from ...coil.settings import CoilSettings
from ...errors import InputError

#: Samples or blocks. At 31.25 kS/s that is 18 minutes, whose traces take 2 GB.
MAX_RECORDED_ROWS = 1 << 25

#: Its first sample, the one after its last, and the samples to a block; 0 records each sample.
Stretch = tuple[int, int, int]


def recording(
    windows: Sequence[tuple[int, int, int]], live: Iterable[tuple[int, int]], settings: CoilSettings
) -> list[Stretch]:
    """What to record, in order. Each stretch that is averaged begins a new block.

    A window is its first sample, the one after its last, and its decimation. With no window, the
    `live` spans are recorded.
    """
    wanted = windows or [(first, stop, 1) for first, stop in live]
    stretches: list[Stretch] = []
    for first, stop, average in _stretches([each for each in wanted if each[0] < each[1]]):
        if stretches and not average and stretches[-1][1:] == (first, 0):
            first = stretches.pop()[0]
        stretches.append((first, stop, average))
    rows = sum((stop - first) // (average or 1) for first, stop, average in stretches)
    if rows > MAX_RECORDED_ROWS:
        period = settings.sample_period
        raise InputError(
            f"the record lasts {rows * period:.0f} s, and the most at {settings.sample_rate:g} "
            f"samples a second is {int(MAX_RECORDED_ROWS * period)} s: acquire only the windows "
            "that you need, or give them a decimation"
        )
    return stretches


def _stretches(windows: list[tuple[int, int, int]]) -> Iterator[Stretch]:
    """Blocks never straddle the edge of a point of any window, so the host can add them up."""
    waiting = sorted(windows, reverse=True)
    open_now: list[tuple[int, int, int]] = []
    for first, stop in pairwise(sorted({edge for window in windows for edge in window[:2]})):
        while waiting and waiting[-1][0] == first:
            open_now.append(waiting.pop())
        open_now = [window for window in open_now if window[1] > first]
        if not open_now:
            continue
        origin = open_now[0][0]
        average = _block(math.gcd(*(math.gcd(d, start - origin) for start, _, d in open_now)))
        aligned = min(first + (origin - first) % (average or 1), stop)
        yield from ((a, b, average) for a, b in ((first, aligned), (aligned, stop)) if a < b)


@cache
def _block(samples: int) -> int:
    """The longest block that goes into `samples`, or 0."""
    sizes = range(min(samples, MAX_AVERAGE), MIN_AVERAGE - 1, -1)
    return next((size for size in sizes if samples % size == 0), 0)
