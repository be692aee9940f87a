"""Runs every check on the planned path, and on the ramps that the controller adds around it."""

import math
from collections.abc import Iterator

import numpy as np

from gateware_amaranth.interface import registers
from gateware_amaranth.interface.records import Drive

from ...coil.settings import CoilSettings
from ...errors import InputError
from ..track import Track
from ..wire.config import rate_code
from ..written.script import Script
from .bridge import BridgeCheck
from .limits import check_peak, check_slew
from .load import Load
from .reach import ReachCheck

#: Rows of one of the controller's own ramps, however long it is.
_RAMP_ROWS = 1000


def check(pieces: Iterator[Track], script: Script, mains_peak: float) -> Iterator[Track]:
    """Passes on each piece that it has checked. The mains correction adds `mains_peak` A."""
    settings = script.settings
    load, bridges, reach = Load(script), BridgeCheck(script), ReachCheck(script)
    last = Track.of(1, Drive.CURRENT if script.start_current else Drive.OFF, script.start_current)
    if script.start_current:
        rise = _ramp_down(last, settings.manual_rate, settings)[::-1]
        load.follow(rise, lambda _: f"the ramp to {script.start_current:g} A before the shot")
    load.done = 0
    for track in pieces:

        def name(row: int, track: Track = track) -> str:
            return str(script.sources[track.source[row]])

        check_peak(track, name, mains_peak, settings)
        check_slew(last, track, name, settings)
        reach.follow(track)
        bridges.follow(track, load.done)
        load.follow(track, name)
        last = track[-1:]
        yield track

    on = last.drive[0] != Drive.OFF
    bridges.end(held_after=on and settings.hold_after_shot)
    if on and settings.hold_after_shot:
        load.warn_of_hold(last)
    elif on:
        _check_ramp_down(last, load, settings)


def _check_ramp_down(last: Track, load: Load, s: CoilSettings) -> None:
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
