"""The path as the fewest records."""

from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import HEADER, MAX_COUNT, TRIM_BITS, Drive, Kind

from ...coil.gains import Gains
from ...errors import InputError
from ..track import Track
from ..written.script import Script
from . import records
from .gain_table import GainTable, gain_codes
from .polynomials import fit
from .recorder_flags import RecorderFlags

#: A change that is this many times its neighbours' is a step, and one that is not is a slope.
_ABRUPT = 10
#: Codes. The feed-forward for a change this small is nothing to speak of.
_SLIGHT = 16


def encode(
    pieces: Iterator[Track], script: Script, table: GainTable, capacity: int
) -> NDArray[np.uint32]:
    """`capacity` is in words."""
    encoder, words = _Encoder(script, table), array("I")
    for track in pieces:
        new, sources = encoder.piece(track)
        if len(words) + len(new) >= capacity:
            raise InputError(
                f"{script.sources[sources[capacity - len(words) - 1]]} makes the program "
                f"too big for the board, which holds {capacity:,} words: a waveform that is not "
                "smooth takes a word for each sample, so shorten or smooth it, or use a board "
                "with more memory"
            )
        words.frombytes(new.tobytes())
    last = Drive(track.drive[-1])
    words.extend(records.end(last if script.settings.hold_after_shot else Drive.OFF))
    return np.frombuffer(words, np.uint32)


class _Encoder:
    def __init__(self, script: Script, table: GainTable) -> None:
        self._settings = s = script.settings
        self._recorder = RecorderFlags(script)
        self._sloped = np.array(
            [s.feed_forward and it.slope is not None for it in script.schedules]
        )
        self._gains = _gain_words(script, table)
        self._gain_samples = np.array(list(self._gains), np.int64)
        # No record crosses these, so none is longer than its header can count.
        self._cuts = np.append(self._gain_samples, np.arange(0, script.grid.total, MAX_COUNT))
        self._done, self._stepped = 0, False
        #: The two rows before the piece.
        self._before = Track.of([1, 1], Drive.CURRENT, script.start_current)

    def piece(self, track: Track) -> tuple[NDArray[np.uint32], NDArray[np.int32]]:
        """The words, and the instruction that each belongs to."""
        s, done = self._settings, self._done
        cuts = np.append(self._cuts, self._recorder.edges(track, done)) - done
        track = track.split(np.append(cuts, self._ramp_ends(track)))
        first = track.first
        record, averages, blocks = self._recorder.flags(track, done)
        moves = np.flatnonzero(np.diff(track.move, prepend=self._before.move[-1]))

        # A record is made of rows that are alike, and between which no other record comes.
        breaks = _changes(track.drive) | _changes(record) | _changes(track.move)
        breaks[_rows_at(first, cuts[(cuts >= 0) & (cuts <= first[-1])])] = True
        codes = np.where(
            track.drive == Drive.GATE, s.gate_codes(track.value), track.value / s.amps_per_code
        )
        kind = self._kinds(track)
        smooth = (kind == Kind.RAW) & ~_changes(track.source) & ~_changes(kind) & ~breaks
        polynomials = list(fit(codes, ~smooth))
        values = np.rint(codes).astype(np.int64)
        degree = np.zeros(len(track), np.int64)
        for starts, length, _, coefficients in polynomials:
            rows = starts[:, None] + np.arange(length)
            if coefficients.shape[1] == 1:
                kind[rows], values[rows] = Kind.HOLD, coefficients
            else:
                kind[rows], breaks[starts] = Kind.POLYNOMIAL, True
                degree[starts] = coefficients.shape[1] - 1
        breaks |= _changes(kind) | ((kind == Kind.HOLD) & _changes(values))

        words, place = self._segments(track, kind, values, degree, record, breaks)
        for starts, _, step, coefficients in polynomials:
            if (terms := coefficients.shape[1]) > 1:
                words[place[starts] + 1] = step
                words[place[starts, None] + 2 + np.arange(terms)] = coefficients

        places, others = self._gain_records(first + done, place)
        notices = (Kind.AVERAGE, averages, blocks), (Kind.MOVE, moves, track.move[moves])
        for notice, rows, value in notices:
            places.append(np.repeat(place[rows], 2))
            others.append(np.column_stack([np.full(len(rows), HEADER.pack(kind=notice)), value]))
        sources = np.repeat(track.source, np.diff(place, append=len(words)))
        at = np.concatenate(places)
        words = np.insert(words, at, np.concatenate([each.ravel() for each in others]))
        self._done += int(track.count.sum())
        self._before = Track.join([self._before, track[-2:]])[-2:]
        return words.astype(np.uint32), np.insert(sources, at, sources[at])

    def _ramp_ends(self, track: Track) -> NDArray[np.int64]:
        """Where to split the first sample off a hold, if it is also the last step of a ramp."""
        change = np.diff(track.value) / self._settings.amps_per_code
        ends = (track.count[2:] > 1) & (track.count[1:-1] == 1) & self._sloped[track.schedule[2:]]
        ends &= (np.abs(change[1:]) > _SLIGHT) & (np.abs(change[1:]) < 2 * np.abs(change[:-1]))
        ends &= (track.drive[2:] == Drive.CURRENT) & np.isnan(track.trim[1:-1])
        return track.first[2:][ends] + 1

    def _kinds(self, track: Track) -> NDArray[np.uint8]:
        """RAW stands for any waveform. A HOLD gets no feed-forward for its slope, and others do."""
        waveform = (track.count == 1) & (track.drive != Drive.OFF)
        if self._sloped.any():
            current = np.append(self._before.value, track.value) / self._settings.amps_per_code
            change = np.abs(np.diff(current, append=current[-1]))
            before = change[:-2] * (np.append(self._before.count[-1], track.count[:-1]) <= 1)
            abrupt = change[1:-1] > _ABRUPT * np.maximum(before, change[2:]) + _SLIGHT
            abrupt &= self._sloped[track.schedule] & (track.drive == Drive.CURRENT)
            # The ADC's samples fall between the program's, so a step reaches into the next one.
            waveform &= ~(abrupt | np.append(self._stepped, (abrupt & waveform)[:-1]))
            self._stepped = bool(abrupt[-1] and track.count[-1] == 1)
        kind = np.where(waveform, Kind.RAW, Kind.HOLD).astype(np.uint8)
        kind[~np.isnan(track.trim) & (track.count == 1)] = Kind.TRACK
        kind[track.count == 0] = Kind.WAIT
        return kind

    def _segments(
        self,
        track: Track,
        kind: NDArray[np.uint8],
        values: NDArray[np.int64],
        degree: NDArray[np.int64],
        record: NDArray[np.bool_],
        breaks: NDArray[np.bool_],
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """All words but the polynomials' own, and the place of each row's first word."""
        (heads,) = np.nonzero(breaks)
        tracked, level = kind == Kind.TRACK, (kind == Kind.HOLD) | (kind == Kind.WAIT)
        has_value = tracked | (kind == Kind.RAW) | (level & breaks)
        sizes = np.where(degree, degree + 2, 0) + breaks + has_value + tracked
        place = np.cumsum(sizes) - sizes
        words = np.zeros(int(sizes.sum()), np.int64)
        fields = ("drive", track.drive), ("degree", degree), ("record", record), ("kind", kind)
        header = np.add.reduceat(track.count, heads)
        for name, column in fields:
            header |= column[heads].astype(np.int64) << HEADER.place(name)[0]
        words[place[heads]] = header
        words[(place + breaks)[has_value]] = values[has_value]
        trim = np.rint(track.trim[tracked] / self._settings.volts_per_gate_code)
        most = (1 << (TRIM_BITS - 1)) - 1
        words[(place + breaks)[tracked] + 1] = np.clip(trim, -most, most)
        return words, place

    def _gain_records(
        self, first: NDArray[np.int64], place: NDArray[np.int64]
    ) -> tuple[list[NDArray[np.int64]], list[NDArray[np.int64]]]:
        samples = self._gain_samples
        samples = samples[(first[0] <= samples) & (samples <= first[-1])]
        words = [np.array(self._gains[at]) for at in samples.tolist()]
        rows = _rows_at(first, samples)
        return [np.full(len(it), at) for it, at in zip(words, place[rows], strict=True)], words


def _gain_words(script: Script, table: GainTable) -> dict[int, list[int]]:
    """The records that come before each sample: at most a schedule, and then fixed gains."""
    selections: dict[int, list[int]] = {}
    words: dict[int, list[int]] = {}
    for change in script.gain_changes:
        if change.schedule is not None:
            selection = records.schedule(*table.places[change.schedule])
            selections[change.sample] = words[change.sample] = selection
        elif isinstance(change.gains, Gains):
            fixed = records.gains(*gain_codes(change.gains, script.settings))
            words[change.sample] = selections.get(change.sample, []) + fixed
    return words


def _changes(column: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each row differs from the one before it. The first does."""
    return np.append(True, column[1:] != column[:-1])


def _rows_at(first: NDArray[np.int64], samples: NDArray[np.int64]) -> NDArray[np.intp]:
    """The row that starts at each sample, which comes after any wait there."""
    return np.searchsorted(first, samples, side="right") - 1
