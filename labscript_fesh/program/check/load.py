"""The on-time and the heat, counted as the gateware counts them.

The coil is taken as cold at the start and waits as short: only the gateware can know better.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface import registers
from gateware_amaranth.interface.records import Drive

from ...coil.settings import CoilSettings
from ...errors import InputError
from ..track import Track
from ..wire.config import config_registers
from ..written.instructions import TICKS_PER_SECOND
from ..written.script import Script
from .limits import RowName
from .true_current import expected_current, fall_times

#: The gateware finds the heat from the measured current, which is never quite the set-point.
_HEAT_SHARE = 0.98


class _Heat:
    """One of the gateware's two heat counters, in its own units."""

    def __init__(self, part: str, settings: CoilSettings, config: dict[str, int]) -> None:
        self.keyword = f"{part}_budget"
        self.joules = getattr(settings, self.keyword)[1]
        self.budget = config[self.keyword] << registers.HEAT_BUDGET_SHIFT
        self.stored = 0
        self._cooling = config[f"{part}_cooling"]
        self._full_current = config["full_current"] if part == "mosfet" else None

    def gain(self, codes: NDArray[np.int64]) -> NDArray[np.int64]:
        """In one sample at each of these currents."""
        current = codes >> registers.COARSE_SHIFT
        other = current if self._full_current is None else self._full_current - current
        return ((current * np.maximum(other, 0)) >> registers.HEAT_POWER_SHIFT) - self._cooling

    def add(
        self, codes: NDArray[np.int64], samples: NDArray[np.int64], falling: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The share of the budget that is used after each row, and its `falling` samples."""
        gains, rows = self.gain(codes) * samples, np.flatnonzero(falling)
        # The mean over an even fall to zero, by Simpson's rule. The next row counts its cooling.
        mean = (self.gain(codes[rows]) + 4 * self.gain(codes[rows] // 2) + 5 * self._cooling) / 6
        gains[rows] += np.rint(mean * falling[rows]).astype(np.int64)
        total = self.stored + np.cumsum(gains)
        # The counter stops at zero, which lifts all that follows by the deepest dip so far.
        heat = total - np.minimum(np.minimum.accumulate(total), 0)
        self.stored = int(heat[-1])
        return heat / max(self.budget, 1)


class Load:
    """Follows a coil through a shot. `done` is the number of the next sample."""

    def __init__(self, script: Script) -> None:
        self._grid, self._script, self._settings = script.grid, script, script.settings
        s, config = script.settings, config_registers(script.settings)
        self._longest = s.max_on_time * s.sample_rate + 1 - 1e-6
        self._continuous = config["continuous"]
        parts = [part for part in ("coil", "mosfet") if getattr(s, f"{part}_budget")]
        self._heats = [_Heat(part, s, config) for part in parts]
        self._on_samples = 0
        self.done = 0

    def follow(self, track: Track, name: RowName) -> None:
        samples = np.maximum(track.count, 1)
        self._check_on_time(track, samples, name)
        if self._heats:
            self._check_heat(track, samples, name)
        self.done += int(track.count.sum())

    def _check_heat(self, track: Track, samples: NDArray[np.int64], name: RowName) -> None:
        codes, falling = self._codes(track), np.zeros(len(track))
        # A current that is cut off goes on heating until it has died away.
        cut = np.flatnonzero((codes[:-1] > 0) & (codes[1:] == 0))
        falling[cut] = np.nan_to_num(fall_times(track[cut], self._script))
        for heat in self._heats:
            share = heat.add(codes, samples, falling * self._settings.sample_rate)
            if (hot := share > _HEAT_SHARE).any():
                row = int(hot.argmax())
                most = share[track.source == track.source[row]].max() * heat.joules
                raise InputError(
                    f"{name(row)} takes the stored heat to {most:.4g} J, and a shot may use "
                    f"{_HEAT_SHARE:.0%} of the {heat.joules:g} J of {heat.keyword}: shorten it, "
                    "or leave the coil off for longer before it"
                )

    def warn_of_hold(self, last: Track) -> None:
        """A level that is held after the shot trips in the end, unless it may be held for ever."""
        left = {}
        if self._counts(last)[0] and math.isfinite(self._longest):
            left["max_on_time"] = self._longest - self._on_samples
        for heat in self._heats:
            if (gain := heat.gain(self._codes(last))[0]) > 0:
                left[heat.keyword] = (heat.budget - heat.stored) / gain
        if not left:
            return
        keyword, closed = min(left, key=left.__getitem__), last.drive[0] == Drive.CURRENT
        cure = "end the shot with less current"
        if closed and keyword == "max_on_time":
            cure = f"if the coil may carry this for ever, give continuous_current={last.value[0]:g}"
        self._script.warn(
            f"the shot leaves the coil on at {last.value[0]:.6g} {'A' if closed else 'V'}, and "
            f"that will trip {keyword} {left[keyword] * self._settings.sample_period:.3g} s "
            f"after it stops, unless the current is lowered by then: {cure}"
        )

    def _codes(self, track: Track) -> NDArray[np.int64]:
        current = expected_current(track, self._script)
        return np.rint(current / self._settings.amps_per_code).astype(np.int64)

    def _counts(self, track: Track) -> NDArray[np.bool_]:
        above = np.rint(track.value / self._settings.amps_per_code) > self._continuous
        return (track.drive == Drive.GATE) | above

    def _check_on_time(self, track: Track, samples: NDArray[np.int64], name: RowName) -> None:
        total = self._on_samples + np.cumsum(samples)
        run = total - np.maximum.accumulate(np.where(self._counts(track), 0, total))
        self._on_samples = int(run[-1])
        if not (over := run >= self._longest).any():
            return
        row, s = int(over.argmax()), self._settings
        since = self.done + int(track.count[: row + 1].sum()) - int(run[row])
        start = "before the shot"
        if since >= 0:
            start = f"t = {self._grid.ticks(since) / TICKS_PER_SECOND:.4f} s"
        raise InputError(
            f"{name(row)} keeps the coil on past max_on_time={s.max_on_time:g} s, counted from "
            f"{start}: call off(t) sooner, raise max_on_time, or give the current that the coil "
            "may carry for ever as continuous_current"
        )
