"""Finds what a coil cannot follow in a track, and what the gate needs help with."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.mosfets import Array
from ..track import Track
from ..written.script import Script
from .path import Pace

Flags = NDArray[np.bool_]

#: Changes of fewer ADC steps are lost in the noise.
_NEGLIGIBLE_CODES = 16
#: A change that is over within this many seconds, or samples, is a step however it was written.
_SUDDEN, _SUDDEN_SAMPLES = 150e-6, 2
#: So is a change this many times larger than so many before and after it. With fewer of
#: those, noise would be full of steps.
_SPIKE, _NEIGHBOURS = 3.0, 4
#: The shares of the coil's fastest rise and fall up to which a ramp is played as written.
_RISE_FOLLOWED, _FALL_FOLLOWED = 0.95, 0.9
#: The schedule's `slope` is a linear rule that looks back, where the gate should look ahead. It
#: serves up to this share of those rates, and while it misses less than this share of the swing.
_LINEAR, _MISSED = 0.4, 0.005
#: What it misses of a second difference, in a curve and at a corner, for each sample of delay.
_IN_CURVES, _AT_CORNERS = 5.5, 1.4
#: It serves again once it misses less than this share of what is negligible, below this effort.
_CALM, _SLOW = 0.25, 0.02
#: An oscillation above this frequency in Hz is missed, however large the ramp that it rides on.
_FAST_WAVE = 150.0


class Changes:
    """Each array has an entry for each row of the track.

    `level` is the current that the row asks for, or that its gate voltage holds. A `jump` is a step
    to it, and `slope` any other change. A `free` row is not steered: it is off, in open loop, or a
    plain 0 A, to which the current falls fastest if it is left alone.
    """

    def __init__(self, track: Track, script: Script, start: float, paces: list[Pace | None]):
        self._track, self._settings, self._paces = track, script.settings, paces
        self.negligible = _NEGLIGIBLE_CODES * script.settings.amps_per_code
        closed = track.drive == Drive.CURRENT
        self.level = np.where(closed, np.maximum(track.value, 0), 0.0)
        opened = track.drive == Drive.GATE
        for rows, pace in self._by_pace(opened):
            currents = pace.model.ceiling * np.linspace(0, 1, 400) ** 2
            held = np.interp(track.value[rows], pace.model.gate(currents), currents)
            self.level[rows] = np.minimum(held, script.settings.full_scale)
        self.free = ~closed
        if script.settings.max_slew is None:
            self.free |= (self.level == 0) & (track.count != 1)
        self.after_open_loop = np.append(False, opened[:-1]) & closed

        change = np.diff(self.level, prepend=start)
        sudden, spike = self._steps(change)
        large = np.abs(change) > self.negligible
        self.jump = ((sudden | spike) & large) | self.after_open_loop
        self.slope = np.where(self.jump, 0.0, change)
        #: The share of the coil's fastest rise or fall, or of `max_slew`, that `slope` takes.
        self.effort = np.zeros(len(track))
        self.too_fast = np.zeros(len(track), bool)
        for rows, pace in self._by_pace(self.slope != 0):
            slope, level = self.slope[rows], self.level[rows]
            most = np.where(
                slope > 0, _RISE_FOLLOWED * pace.rise(level), _FALL_FOLLOWED * pace.fall(level)
            )
            self.effort[rows] = np.abs(slope) / most
            self.too_fast[rows] = np.abs(slope) > np.minimum(most, pace.slew * (1 + 1e-5))
        for rows, pace in self._by_pace(~large):
            self.too_fast[rows] &= np.abs(change[rows]) > pace.slew
        #: Rows of a ramp that is so short as to be a step.
        self.sudden = sudden & large

    def _by_pace(self, chosen: Flags) -> list[tuple[NDArray[np.intp], Pace]]:
        found = [
            (np.flatnonzero(chosen & (self._track.schedule == index)), pace)
            for index, pace in enumerate(self._paces)
            if pace is not None
        ]
        return [(rows, pace) for rows, pace in found if len(rows)]

    def _steps(self, change: Array) -> tuple[Flags, Flags]:
        """Changes in bursts that are over at once, and those that stand out of their burst."""
        sudden, spike = np.zeros((2, len(change)), bool)
        rows = np.flatnonzero(change)
        if not len(rows):
            return sudden, spike
        at, size = self._track.first[rows], np.abs(change[rows])
        # A wave's crest may fall between two equal samples.
        linked = np.diff(at) <= 2
        starts = np.flatnonzero(np.append(True, ~linked))
        stops = np.append(starts[1:], len(rows))
        shortest = max(_SUDDEN * self._settings.sample_rate, _SUDDEN_SAMPLES)
        sudden[rows] = np.repeat(at[stops - 1] - at[starts] < shortest, stops - starts)
        beside = np.zeros(len(rows))
        for apart in range(1, _NEIGHBOURS + 1):
            near = at[apart:] - at[:-apart] <= 2 * apart
            beside[apart:] = np.maximum(beside[apart:], size[:-apart] * near)
            beside[:-apart] = np.maximum(beside[:-apart], size[apart:] * near)
        spike[rows] = size > _SPIKE * beside
        return sudden, spike

    def restarts(self) -> Flags:
        """Where the integrator is no guide: it runs down at 0 A, and open loop moves it."""
        track = self._track
        idle = (track.drive == Drive.CURRENT) & (self.level == 0)
        idle &= (track.count != 1) | np.append(False, idle[:-1])
        return (np.append(False, idle[:-1]) | self.after_open_loop) & ~self.free & (self.level > 0)

    def undisturbed_until(self) -> NDArray[np.int64]:
        """For each row, the sample at which the next instruction, wait or trouble begins."""
        track = self._track
        breaks = self.jump | self.too_fast | self.free | (track.count == 0)
        breaks[1:] |= np.diff(track.source) != 0
        ends = np.where(np.append(breaks[1:], True), np.cumsum(track.count), track.count.sum())
        return np.minimum.accumulate(ends[::-1])[::-1]

    def lively(self) -> Flags:
        """The rows of instructions that the coil can follow, but only with the model's help."""
        track, moving = self._track, (self.slope != 0) & ~self.free
        delay = max((pace.delay for pace in self._paces if pace), default=0.0)
        if not delay or not moving.any():
            return np.zeros(len(track), bool)
        starts = np.flatnonzero(np.diff(track.source, prepend=-1))
        single = track.count <= 1
        slope = np.where(moving, self.slope, 0)
        turn = np.where(single, np.append(slope[1:], 0), 0) - slope
        corner = np.maximum(np.abs(turn), np.abs(slope) * np.append(True, ~single[:-1]))
        curve = np.minimum(np.abs(turn), np.append(np.abs(turn[2:]), [0, 0])[: len(turn)])

        def most(values: Array) -> Array:
            return np.maximum.reduceat(values, starts)

        samples = np.add.reduceat(moving, starts, dtype=int)
        swing = np.maximum(most(self.level) + most(-self.level), most(np.abs(slope)))
        missed = _IN_CURVES * delay * most(curve)
        # The corners of a long waveform are a small part of it.
        short = samples < _AT_CORNERS * delay / _MISSED
        missed = np.maximum(missed, _AT_CORNERS * delay * most(corner) * short)
        turns = np.add.reduceat(np.append(turn[1:] * turn[:-1] < 0, False), starts, dtype=int)
        waving = (turns > 4) & (turns > 2 * _FAST_WAVE * self._settings.sample_period * samples)
        chosen = (missed > self.negligible) & (waving | (missed > _MISSED * swing))
        chosen |= most(self.effort * moving) > _LINEAR
        near = moving | np.append(moving[1:], False) & np.append(False, moving[:-1]) & single
        # The long tail of an exponential needs no help, and would take two words a sample.
        needy = (_IN_CURVES * delay * np.abs(turn) > _CALM * self.negligible) | (
            self.effort > _SLOW
        )
        rows = np.arange(len(track))
        last = np.where(chosen, most(rows * needy) + _SUDDEN_SAMPLES, -1)
        return (
            (rows <= np.repeat(last, np.diff(starts, append=len(track)))) & near & (track.count > 0)
        )
