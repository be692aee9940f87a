"""A script as the words of a program, in four stages with a `Track` between them.

Each stage takes the shot piece by piece, so a long ramp never lies in memory whole.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.records import Drive

from ..errors import InputError
from .check.stage import check
from .plan.stage import plan
from .track import Context, Track
from .wire.encode import encode
from .written.instructions import TICKS_PER_SECOND
from .written.sample import sample
from .written.script import Script

#: At 31.25 kS/s, a shot of 2.4 hours.
MAX_SHOT_SAMPLES = 1 << 28
#: Pieces that are kept for `Compiled.scripted`. A longer shot is sampled again.
_KEPT_PIECES = 1


class Compiled:
    def __init__(self, script: Script, context: Context, capacity: int) -> None:
        """`capacity` is the most words that the program may have."""
        self._script, self._context = script, context
        self._written: list[Track] | None = []
        self._check_length()
        written = self._keep(sample(script, context))
        planned = plan(written, script, context)
        checked = check(planned, script, context)
        self.words = encode(checked, script, context, capacity)

    def scripted(self, times: ArrayLike) -> NDArray[np.float64]:
        """The amperes that the script wrote for the sample nearest to each time."""
        grid = self._script.grid
        ticks = np.rint(np.asarray(times, float) * TICKS_PER_SECOND).astype(np.int64)
        last = grid.firsts[grid.section(ticks) + 1] - 1
        earliest = grid.triggers[grid.section(ticks)]
        samples = np.minimum(grid.sample(np.maximum(ticks - grid.period // 2, earliest)), last)
        current, done = np.zeros(samples.shape), 0
        for track in self._written or sample(self._script, self._context):
            stops = done + np.cumsum(track.count)
            here = (done <= samples) & (samples < stops[-1])
            rows = np.searchsorted(stops, samples[here], side="right")
            current[here] = np.where(track.drive[rows] == Drive.GATE, np.nan, track.value[rows])
            done = stops[-1]
        return current

    def _keep(self, pieces: Iterator[Track]) -> Iterator[Track]:
        for track in pieces:
            if self._written is not None:
                self._written = (
                    [*self._written, track] if len(self._written) < _KEPT_PIECES else None
                )
            yield track

    def _check_length(self) -> None:
        settings, samples = self._context.settings, self._script.grid.total
        if samples > MAX_SHOT_SAMPLES:
            period = settings.sample_period
            raise InputError(
                f"the shot lasts {samples * period:.0f} s, and the most at {settings.sample_rate:g}"
                f" samples a second is {int(MAX_SHOT_SAMPLES * period)} s: stop it sooner"
            )
