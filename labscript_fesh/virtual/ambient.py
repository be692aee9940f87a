"""What surrounds the rig's coil: the mains, and the field that the atoms see.

Times are the master's, in seconds since the rig was made.
"""

import math
from functools import lru_cache
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..coil.eddy import as_eddy_currents
from ..coil.mains import Mains
from ..errors import InputError
from ..tables import read_text

Array = NDArray[np.float64]

_FIRST_RISE, _MOST_JITTER = 5e-3, 1e-3
_SHORTEST_CYCLE, _LONGEST_CYCLE = 8e-3, 100.0
_JITTER_BLOCK = 1024


class MainsLine:
    """`source` is a frequency, or a file of cycles' lengths in µs that is played over and over.

    A length of two or more usual cycles stands for edges that the input misses. `jitter` is in the
    input's edges alone, and not in the mains.
    """

    def __init__(
        self, source: float | str | PathLike[str], jitter: float = 0.0, seed: int = 0
    ) -> None:
        if not 0 <= jitter <= _MOST_JITTER:
            raise InputError(f"line_jitter={jitter:g}: give 0 to {_MOST_JITTER:g} seconds rms")
        self._jitter, self._seed = jitter, seed
        lengths = _cycle_lengths(source)
        usual = lengths / np.median(lengths)
        turns = np.where(np.abs(usual - np.rint(usual)) < 0.1, np.maximum(np.rint(usual), 1), 1)
        self._times, self._turns = (np.append(0, np.cumsum(each)) for each in (lengths, turns))

    def turns(self, times: ArrayLike) -> Array:
        """The mains' own phase, which is whole where the input would rise with no jitter."""
        passes, within = np.divmod(np.asarray(times, float) - _FIRST_RISE, self._times[-1])
        return passes * self._turns[-1] + np.interp(within, self._times, self._turns)

    def rises(self, start: float, stop: float) -> Array:
        """The input's rising edges from `start` up to `stop`."""
        count, length = len(self._times) - 1, self._times[-1]

        def number(time: float) -> int:
            passes, within = divmod(max(time - _FIRST_RISE, 0.0), length)
            return int(passes) * count + int(self._times.searchsorted(within))

        numbers = np.arange(max(number(start) - 1, 0), number(stop) + 2)
        times = _FIRST_RISE + numbers // count * length + self._times[numbers % count]
        if self._jitter:
            blocks = range(numbers[0] // _JITTER_BLOCK, numbers[-1] // _JITTER_BLOCK + 1)
            draws = np.concatenate([_draws(self._seed, block) for block in blocks])
            times += self._jitter * draws[numbers - blocks[0] * _JITTER_BLOCK]
        return times[(times >= start) & (times < stop)]


@lru_cache(maxsize=4)
def _draws(seed: int, block: int) -> Array:
    """Clipped, so that the edges keep their order."""
    return np.random.default_rng([seed, block, 3]).standard_normal(_JITTER_BLOCK).clip(-3.9, 3.9)


def _cycle_lengths(source: float | str | PathLike[str]) -> Array:
    try:
        hertz = float(source)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return _read_cycles(str(source))
    if not 1 <= hertz <= 1 / _SHORTEST_CYCLE:
        raise InputError(f"line={source}: give the frequency in hertz, such as 50 or 60, or a file")
    return np.array([1 / hertz])


def _read_cycles(path: str) -> Array:
    lengths = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if text := line.partition("#")[0].strip():
            try:
                lengths.append(float(text) * 1e-6)
            except ValueError:
                lengths.append(math.nan)
            if not _SHORTEST_CYCLE <= lengths[-1] <= _LONGEST_CYCLE:
                raise InputError(
                    f"{path}, line {number}: {text[:40]!r} is not the length of a cycle: give one "
                    "number on each line, in microseconds, such as 20000.0"
                )
    if not lengths:
        raise InputError(f"{path} has no cycles: give one length in microseconds on each line")
    return np.array(lengths)


class Ambient:
    """The field at the atoms: the coil's own, delayed by eddy currents, and that of the mains."""

    def __init__(
        self,
        line: MainsLine | None,
        mains: str | PathLike[str] | None = None,
        eddy_currents: str | PathLike[str] | None = None,
    ) -> None:
        self.line = line or MainsLine(50.0)
        self._mains = None if mains is None else Mains.load(mains)
        self._eddy_currents = as_eddy_currents(eddy_currents)

    def pickup(self, times: ArrayLike) -> tuple[Array, str]:
        """The part that comes from the mains, and its unit, 'G' or 'A'."""
        if self._mains is None:
            return np.zeros(np.shape(times)), "G"
        return self._mains.at(self.line.turns(times)), self._mains.unit

    def field(
        self,
        times: ArrayLike,
        amps: ArrayLike,
        gauss_per_amp: float,
        offset_gauss: float = 0.0,
        initial_amps: float | None = None,
    ) -> Array:
        """Gauss, from the true current at each time. `initial_amps` flowed before the first."""
        if self._eddy_currents is not None:
            amps = self._eddy_currents.seen(times, amps, initial_amps, held=False)
        pickup, unit = self.pickup(times)
        own = np.asarray(amps) * gauss_per_amp + offset_gauss
        return own + pickup * (gauss_per_amp if unit == "A" else 1.0)
