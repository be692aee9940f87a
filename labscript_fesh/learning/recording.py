"""What one shot file has of one coil, on the samples of its program."""

import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gateware_amaranth.interface.records import Drive

from .. import shot_file
from ..coil.gains import as_schedule, model_of
from ..coil.power_stage import Array
from ..errors import InputError
from ..program import Program
from ..program.learned.coupling import BEFORE, Stir, stirs
from ..program.learned.lessons import setup_of
from ..program.learned.moves import MoveTable
from ..program.track import Track
from ..program.wire.playback import Playback

#: Samples. Rows that are further apart have a gap between them, or are means.
_GAP = 1.5
#: Samples after which what a coil did no longer disturbs its neighbours much.
_STILL = 48


class Recording:
    """Positions count the shot's samples. A loop step's lies between two of them."""

    def __init__(
        self, file: Any, servo: str, channel: int, compiled: shot_file.Compiled, moves: MoveTable
    ) -> None:
        coil, self._program, windows = compiled
        self.name, self.channel, self.settings, self.moves = (
            coil.name,
            channel,
            coil.settings,
            moves,
        )
        self.schedule = as_schedule(coil.gains)
        self.stage = model_of(self.schedule)
        self.setup = setup_of(coil.settings, self.schedule, coil.eddy_currents)

        status = file[f"data/{servo}"]
        status = status.get(f"ch{channel}", status).attrs
        if status["error"] or status["fault"] or status["overrun"] or not status["complete"]:
            raise InputError(f"it failed ({status['error'] or 'its record is not whole'})")
        self.simulated = bool(status["simulated"])
        t, self.current, setpoint, self.gate = _traces(file["data/traces"], coil.name, windows)
        self.error = setpoint - self.current
        #: Tells this run from any other.
        self.mark = zlib.crc32(self.current.tobytes() + str(file.attrs.get("run time")).encode())

        self.path = _track(self._program, corrected=False)
        self._stops = np.cumsum(self.path.count)
        starts = np.array(self._program.section_starts)
        section = np.maximum(np.searchsorted(starts, t) - 1, 0)
        firsts = np.append(0, self._stops[self.path.count == 0])
        self.position = firsts[section] + (t - starts[section]) * coil.settings.sample_rate - 1
        self._gaps = np.append(np.flatnonzero(np.diff(self.position) > _GAP), len(t) - 1)

    def planned(self, first: int, stop: int) -> Array:
        """The amperes of these samples, as far as the loop stays closed."""
        part = self.path[np.searchsorted(self._stops, np.arange(first, stop), side="right")]
        return part.value[np.logical_and.accumulate(part.drive == Drive.CURRENT)]

    def applied(self, first: int, planned: Array) -> Array:
        """The learned correction that was played with them."""
        if self._program.path is None:
            return np.zeros(len(planned))
        values, stops = self._played
        return values[np.searchsorted(stops, first + np.arange(len(planned)), "right")] - planned

    def rows(self, first: int, stop: int) -> slice:
        """The unbroken record from sample `first` on, up to `stop` at most. It may be empty."""
        begin = int(np.searchsorted(self.position, first - 1 + 1e-3))
        if begin == len(self.position) or self.position[begin] > first + _GAP:
            return slice(0, 0)
        end = int(np.searchsorted(self.position, stop - 1 + 1e-3))
        return slice(begin, min(end, self._gaps[np.searchsorted(self._gaps, begin)] + 1))

    @cached_property
    def stirs(self) -> list[Stir]:
        """A new one begins wherever the coil has been still for a while."""
        found: list[Stir] = []
        for first, rates in stirs(self.path, self.stage, self.settings) if self.stage else ():
            moving = np.flatnonzero(rates)
            cuts = moving[1:][np.diff(moving) > _STILL] - BEFORE
            found += map(Stir, (first + np.append(0, cuts)).tolist(), np.split(rates, cuts))
        return found

    @cached_property
    def _played(self) -> tuple[Array, Any]:
        track = _track(self._program, corrected=True)
        return track.value, np.cumsum(track.count)


def boards(file: Any) -> Iterator[list[Recording]]:
    """The coils of each servo in a shot."""
    if not (servos := shot_file.servo_names(file)):
        raise InputError("it has no FeshbachServo")
    for servo in servos:
        shot, moves = shot_file.read_shot(file, servo), shot_file.read_moves(file, servo)
        if shot and f"data/{servo}" not in file:
            raise InputError("it has not been run")
        yield [Recording(file, servo, n, compiled, moves[n]) for n, compiled in shot.items()]


def _traces(traces: Any, name: str, windows: Sequence[shot_file.Window]) -> list[Array]:
    """The times, currents, set-points and gates of all that was saved sample by sample."""
    labels = [shot_file.whole_record_label(name, windows)]
    if labels[0] not in traces:
        labels = [it.label for it in windows if it.decimation == 1]
    parts = [np.zeros((4, 0))]
    for label in labels:
        current = traces[label][()]
        others = [traces[f"{label}_{kind}"]["values"] for kind in ("setpoint", "gate")]
        parts.append(np.array([current["t"], current["values"], *others]))
    joined = np.concatenate(parts, axis=1)
    # Windows may overlap, and come in any order.
    return list(
        joined[:, np.unique(joined[0], return_index=True)[1]] if len(labels) > 1 else joined
    )


def _track(program: Program, corrected: bool) -> Track:
    parts, amps = [], program.settings.amps_per_code
    for section in Playback(program, corrected).sections:
        corners = section.corners()
        drive, codes = section.at(corners)
        count = np.diff(corners, append=section.length)
        parts.append(Track.of(count, drive, codes * amps * (drive == Drive.CURRENT)))
        if section.wait_drive is not None:
            parts.append(parts[-1][-1:].changed(count=np.zeros(1, np.int64)))
    return Track.join(parts)
