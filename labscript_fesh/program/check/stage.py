"""The third stage: it refuses a path that would break a limit or trip the controller.

It sees what will really be played, and also the ramps that the controller adds before and after.
It takes the coil as cold at the start and waits as short: only the gateware can know better.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface import registers
from gateware_amaranth.interface.records import Drive

from ...coil.settings import CoilSettings
from ...errors import InputError
from ..track import Context, Track
from ..wire.config import config_registers, rate_code
from ..written.instructions import TICKS_PER_SECOND
from ..written.levels import Limits
from ..written.script import Script
from ..written.switches import BridgeCheck
from .true_current import expected_current, fall_times

#: The gateware finds the heat from the measured current, which is never quite the set-point.
_HEAT_SHARE = 0.98
#: Rows of one of the controller's own ramps, however long it is.
_RAMP_ROWS = 1000

#: What an error calls a row's instruction.
_Name = Callable[[int], str]


def check(pieces: Iterator[Track], script: Script, context: Context) -> Iterator[Track]:
    """Passes on each piece that it has checked."""
    settings = context.settings
    load, bridges = _Load(script, context), BridgeCheck(script, context)
    last = Track.of(1, Drive.CURRENT if script.start_current else Drive.OFF, script.start_current)
    if script.start_current:
        rise = _ramp_down(last, settings.manual_rate, settings)[::-1]
        load.follow(rise, lambda _: f"the ramp to {script.start_current:g} A before the shot")
    load.done = 0
    for track in pieces:

        def name(row: int, track: Track = track) -> str:
            return str(context.instructions[track.source[row]])

        _check_peak(track, name, script.mains_peak, settings)
        _check_slew(last, track, name, settings)
        bridges.follow(track, load.done)
        load.follow(track, name)
        last = track[-1:]
        yield track

    on = last.drive[0] != Drive.OFF
    bridges.end(held_after=on and settings.hold_after_shot and last.value[0] > 0)
    if on and settings.hold_after_shot:
        load.warn_of_hold(last)
    elif on:
        _check_ramp_down(last, load, settings)


def _check_peak(track: Track, name: _Name, mains_peak: float, s: CoilSettings) -> None:
    current = np.where(track.drive == Drive.CURRENT, track.value, 0.0)
    row = int(current.argmax())
    peak = current[row]
    if peak and not peak + mains_peak <= Limits(s).highest[Drive.CURRENT]:
        raise InputError(
            f"{name(row)} reaches {peak + mains_peak:.8g} A with its corrections, above its limit "
            f"of {s.limits[1]:g} A: ask for less, or raise limits="
        )
    if s.supply_voltage is not None and s.coil_resistance is not None:
        ceiling = s.supply_voltage / s.coil_resistance
        if peak > ceiling + s.tracking_tolerance:
            raise InputError(
                f"{name(row)} reaches {peak:.6g} A, but supply_voltage / coil_resistance is only "
                f"{ceiling:.4g} A: ask for less, or raise the supply's voltage"
            )


def _check_slew(before: Track, track: Track, name: _Name, s: CoilSettings) -> None:
    if s.max_slew is None:
        return
    drive = np.append(before.drive, track.drive)
    # In open loop the current is not known, so it may be as low as zero.
    current = np.where(drive == Drive.CURRENT, np.append(before.value, track.value), 0.0)
    slew = np.abs(np.diff(current)) * (drive[1:] == Drive.CURRENT) * s.sample_rate
    # Times are rounded to a tick, which makes a short ramp slightly steeper.
    if not (steep := slew > s.max_slew * (1 + 1e-5)).any():
        return
    row = int(steep.argmax())
    cure = "ramp more slowly, and start each ramp from the present value (initial=None)"
    if drive[row] == Drive.GATE:
        cure = "the current is not known in open loop, so turn the coil off and ramp up from 0 A"
    raise InputError(
        f"{name(row)} changes the current at {slew[track.source == track.source[row]].max():.6g} "
        f"A/s, above max_slew={s.max_slew:g} A/s: {cure}"
    )


def _check_ramp_down(last: Track, load: "_Load", s: CoilSettings) -> None:
    closed, value = last.drive[0] == Drive.CURRENT, float(last.value[0])
    keyword = "ramp_down_rate" if closed else "gate_ramp_down_rate"
    rate, unit = getattr(s, keyword), "A" if closed else "V"
    subject = f"the automatic ramp-down from {value:.6g} {unit} at {keyword}={rate:g} {unit}/s"
    if closed and s.max_slew is not None and min(rate, value * s.sample_rate) > s.max_slew:
        raise InputError(
            f"{subject} is faster than max_slew={s.max_slew:g} A/s: lower {keyword}, or ramp to "
            "zero before the shot stops"
        )
    load.follow(_ramp_down(last, rate, s), lambda _: f"{subject}, after the shot stops,")


def _ramp_down(level: Track, rate: float, s: CoilSettings) -> Track:
    """The controller's own ramp from a level, as a staircase that is nowhere below it."""
    closed = level.drive[0] == Drive.CURRENT
    step, floor = (s.amps_per_code, 0) if closed else (s.volts_per_gate_code, s.gate_limits[0])
    fall = (rate_code(s, rate, step) + 1) / (1 << registers.RATE_FRACTION) * step
    samples = max(math.ceil((level.value[0] - floor) / fall), 1)
    edges = np.unique(np.linspace(0, samples, _RAMP_ROWS + 1).astype(np.int64))
    values = level.value[0] - edges[:-1] * fall
    return Track.of(np.diff(edges), level.drive, values, schedule=level.schedule)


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


class _Load:
    """The on-time and the heat, counted as the gateware counts them."""

    def __init__(self, script: Script, context: Context) -> None:
        self._grid, self._context, self._settings = script.grid, context, context.settings
        s, config = context.settings, config_registers(context.settings)
        self._longest = s.max_on_time * s.sample_rate + 1 - 1e-6
        self._continuous = config["continuous"]
        parts = [part for part in ("coil", "mosfet") if getattr(s, f"{part}_budget")]
        self._heats = [_Heat(part, s, config) for part in parts]
        self._on_samples = 0
        self.done = 0

    def follow(self, track: Track, name: _Name) -> None:
        samples = np.maximum(track.count, 1)
        self._check_on_time(track, samples, name)
        if self._heats:
            self._check_heat(track, samples, name)
        self.done += int(track.count.sum())

    def _check_heat(self, track: Track, samples: NDArray[np.int64], name: _Name) -> None:
        codes, falling = self._codes(track), np.zeros(len(track))
        # A current that is cut off goes on heating until it has died away.
        cut = np.flatnonzero((codes[:-1] > 0) & (codes[1:] == 0))
        falling[cut] = np.nan_to_num(fall_times(track[cut], self._context))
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
        self._context.warn(
            f"the shot leaves the coil on at {last.value[0]:.6g} {'A' if closed else 'V'}, and "
            f"that will trip {keyword} {left[keyword] * self._settings.sample_period:.3g} s "
            f"after it stops, unless the current is lowered by then: {cure}"
        )

    def _codes(self, track: Track) -> NDArray[np.int64]:
        current = expected_current(track, self._context)
        return np.rint(current / self._settings.amps_per_code).astype(np.int64)

    def _counts(self, track: Track) -> NDArray[np.bool_]:
        above = np.rint(track.value / self._settings.amps_per_code) > self._continuous
        return (track.drive == Drive.GATE) | above

    def _check_on_time(self, track: Track, samples: NDArray[np.int64], name: _Name) -> None:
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
