"""Finds the waveforms that the loop's samples or its bandwidth would turn into something else.

A quick search of the written track finds suspects, and each of those gets one close look.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.power_stage import Array
from ...errors import InputError
from ..plan.constants import NEGLIGIBLE_CODES, ROUNDING_CODES
from ..track import Track
from ..written.instructions import TICKS_PER_SECOND
from ..written.script import Script
from .modulation import Modulation, warn_of_amplitude
from .spectrum import spectrum

Rows = NDArray[np.intp]

#: A function is asked for a value between two samples: after each of its first so many, and then
#: after one in so many.
_PROBED_WHOLE, _PROBE_STRIDE = 64, 7
#: Probes in a row that must surprise, so that the edges of a slow square wave do not count.
_PERSISTENT = 4
#: Probes step through the sample period by the golden ratio, with which no frequency keeps time.
_GOLDEN = (5**0.5 - 1) / 2
#: A close look lasts this many samples, or this many cycles if that is longer. The first is no
#: round number, so that no round frequency can hide from the look's own points.
_LOOK_SAMPLES, _LOOK_CYCLES = 97.3, 8
#: Changes of the curvature's sign, two to a cycle, that make a modulation.
_BENDS = 4
#: Fewer cycles than this in a close look are a ramp, and no oscillation.
_LEAST_CYCLES = 1.9
#: A ramp's spectrum falls to less than this fraction in an octave, even if it has corners.
_FALLING = 0.3


class _Suspect(NamedTuple):
    row: int
    #: About how fast it oscillates there; None if it does something between its samples.
    hertz: float | None


def check_waveforms(pieces: Iterator[Track], script: Script) -> Iterator[Track]:
    """Passes on each piece that it has checked."""
    done, seen = 0, set[int]()
    for track in pieces:
        if not script.test_signal and len(rows := _inner_rows(track)):
            samples = done + track.first
            suspects = _oscillations(track, rows, script) | _surprises(track, rows, samples, script)
            for source in sorted(suspects.keys() - seen):
                row, hertz = suspects[source]
                _look_closely(script, track[row : row + 1], int(samples[row]), hertz)
            seen |= suspects.keys()
        done += int(track.count.sum())
        yield track


def _inner_rows(track: Track) -> Rows:
    """The samples of ramps that have one more of the same ramp before them, and two after."""
    ramp = (track.count == 1) & (track.drive != Drive.OFF)
    four = ramp[:-3] & ramp[1:-2] & ramp[2:-1] & ramp[3:]
    return np.flatnonzero(four & (track.source[:-3] == track.source[3:])) + 1


def _runs(source: NDArray[np.int32]) -> Iterator[slice]:
    """The entries of each instruction in turn."""
    starts = np.flatnonzero(np.diff(source, prepend=-1)).tolist()
    return (slice(*ends) for ends in pairwise([*starts, len(source)]))


def _negligible(script: Script, drive: NDArray[np.uint8]) -> Array:
    s = script.settings
    return NEGLIGIBLE_CODES * np.where(drive == Drive.GATE, s.volts_per_gate_code, s.amps_per_code)


def _oscillations(track: Track, rows: Rows, script: Script) -> dict[int, _Suspect]:
    """By instruction, where its samples bend to and fro fastest."""
    bend = np.diff(track.value, 2)[rows - 1]
    bent = np.abs(bend) > ROUNDING_CODES * script.settings.amps_per_code
    rising = bend[bent] > 0
    turns = rows[bent][1:][rising[1:] != rising[:-1]]
    own = track.source[turns[_BENDS:]] == track.source[turns[:-_BENDS]]
    starts, spans = turns[:-_BENDS][own], (turns[_BENDS:] - turns[:-_BENDS])[own]
    found = {}
    for run in _runs(track.source[starts]):
        fastest = run.start + spans[run].argmin()
        row, hertz = starts[fastest] + spans[fastest] // 2, _BENDS / 2 / spans[fastest]
        found[track.source.item(row)] = _Suspect(row, hertz * script.settings.sample_rate)
    return found


def _surprises(
    track: Track, rows: Rows, samples: NDArray[np.int64], script: Script
) -> dict[int, _Suspect]:
    """By instruction, where its function is furthest from the curve through its samples."""
    starts = np.flatnonzero(np.diff(track.source[rows], prepend=-1))
    place = np.arange(len(rows)) - np.repeat(starts, np.diff(starts, append=len(rows)))
    rows = rows[(place < _PROBED_WHOLE) | (place % _PROBE_STRIDE == 0)]
    source, x = track.source[rows], np.cumsum(np.full(len(rows), _GOLDEN)) % 1
    around = track.value[rows + np.arange(-1, 3)[:, None]]
    expected = _cubic(around, x)

    found, ticks = expected.copy(), script.grid.ticks(samples[rows]) + x * script.grid.period
    with np.errstate(all="ignore"):
        for run in _runs(source):
            each = script.sources[source[run.start]]
            # A ramp from the present value is one of labscript's, which only go one way. A table
            # that answers only for the samples themselves has nothing between them.
            with suppress(InputError):
                if callable(each.waveform):
                    found[run] = each.after((ticks[run] - each.start) / TICKS_PER_SECOND)
    # Below 0 A the track no longer has the function's own values.
    surprise = np.abs(found - expected) * around.all(axis=0) - _negligible(
        script, track.drive[rows]
    )
    persistent = np.convolve(surprise > 0, np.ones(_PERSISTENT))[: len(rows)] == _PERSISTENT
    telling = np.flatnonzero(persistent | (surprise > np.ptp(around, axis=0)))
    worst = [telling[run][surprise[telling[run]].argmax()] for run in _runs(source[telling])]
    return {source.item(each): _Suspect(rows[each], None) for each in worst}


def _cubic(around: Array, x: Array) -> Array:
    """Through four samples, at the fraction `x` of the way from the second to the third."""
    a, b, c, d = around
    bend = (2 - x) * (a - 2 * b + c) + (1 + x) * (b - 2 * c + d)
    return b + x * (c - b) - x * (1 - x) / 6 * bend


def _look_closely(script: Script, row: Track, sample: int, hertz: float | None) -> None:
    source, settings, ticks = row.source.item(), script.settings, int(script.grid.ticks(sample))
    instruction, rate = script.sources[source], script.settings.sample_rate
    if not callable(instruction.waveform):
        return
    seconds = max(_LOOK_SAMPLES * settings.sample_period, _LOOK_CYCLES / (hertz or rate))
    try:
        found = spectrum(instruction, (ticks - instruction.start) / TICKS_PER_SECOND, seconds)
    except InputError:
        return
    visible = found.amplitude > _negligible(script, row.drive)
    beyond, peak = visible & (found.hertz >= rate / 2), int(found.amplitude.argmax())
    most = f"the {rate / 2e3:.4g} kHz that the loop's samples can show"
    cure = "slow it down, or raise sample_rate if the ADC is set to match"
    if beyond[peak] and found.is_tone:
        played = abs((found.hertz[peak] + rate / 2) % rate - rate / 2)
        raise InputError(
            f"{instruction} oscillates at {found.hertz[peak] / 1e3:.3g} kHz, above {most}. It "
            f"would alias, and play at about {played / 1e3:.2g} kHz: {cure}"
        )
    # A short ramp's own spectrum also reaches that far, but it falls steeply on the way.
    below = found.amplitude[(found.hertz > rate / 4) & (found.hertz < rate / 2)].max(initial=0)
    beyond &= (found.amplitude > _FALLING * below) & (found.seconds * rate / 4 > _LEAST_CYCLES)
    if beyond.any() and hertz is None:
        size = f"{found.amplitude[beyond].max():.2g} {instruction.unit}"
        script.warn_of(source, f"has detail of {size} above {most}, which will alias: {cure}")
    modulated = _LEAST_CYCLES / found.seconds < found.hertz[peak] < rate / 2
    if modulated and visible[peak] and instruction.drive == Drive.CURRENT:
        wave = Modulation(found.hertz[peak], found.amplitude[peak], found.mean)
        warn_of_amplitude(script, source, wave, ticks, row.schedule.item())
