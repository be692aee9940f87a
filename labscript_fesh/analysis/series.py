"""Stability over many shot files, each of which is read once and only in part."""

import warnings
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .allan import MIN_SHOTS, Stability, stability
from .inputs import GAP, AnalysisWarning, Array, Window, checked_window, gap_error, outside_error
from .shot import ShotStatus, Source, _status_of, datasets, load_shot, opened, read_status
from .summary import chosen_window, steady_window

#: The most samples of a trace that are in memory at once.
_BLOCK = 65_536
#: Set-points within this many volts at the ADC, two of its steps, count as the same.
_SAME_SETPOINT_VOLTS = 6e-7


@dataclass(frozen=True, eq=False)
class _Samples:
    """What is kept of a shot that can be used."""

    status: ShotStatus
    feedback: Array
    validation: Array | None
    setpoints: Array
    #: Amperes by which the set-points may differ from another shot's of the same script.
    slack: Array


@dataclass(frozen=True)
class _LeftOut:
    reason: str
    detail: str


class ShotSeries:
    """Remembers the current at `offsets` times in each shot that it has seen.

    The times are evenly spread over `window`. With no window, the newest good shot sets it as
    `summarise` does. Keep the object in `lyse.routine_storage`.
    """

    def __init__(
        self, label: str | None = None, window: Window | None = None, offsets: int = 1000
    ) -> None:
        if not isinstance(offsets, int | np.integer) or not 1 <= offsets <= 10_000:
            raise InputError(f"offsets={offsets!r}: give a whole number from 1 to 10000")
        self._label, self._offsets = label, offsets
        self._automatic = window is None
        self.window = None if window is None else checked_window(window)
        #: How many times a shot's samples have been read.
        self.files_read = 0
        self._cache: dict[Path, tuple[object, _Samples | _LeftOut]] = {}

    def stability(
        self, shots: Iterable[Source], tau0: float | None = None, taus: ArrayLike | None = None
    ) -> Stability:
        """Over `shots`, oldest first, given as paths or `lyse.Run`s.

        Shots are left out, with a warning, if they failed or if their set-point is not that of
        the newest good one. `tau0` is by default the median time between shots.
        """
        paths = shot_paths(shots)
        if self._automatic:
            self._follow_newest(paths)
        self._cache = {path: self._cached(path) for path in paths}
        entries = [entry for _, entry in self._cache.values()]
        kept, notes = _choose(entries)
        if len(kept) < MIN_SHOTS:
            raise InputError(
                "; ".join(
                    [
                        f"stability needs at least {MIN_SHOTS} good shots, and has {len(kept)}",
                        *notes,
                    ]
                )
            )
        times = _times(kept)
        if tau0 is None:
            if times is None or np.median(np.diff(times)) <= 0:
                raise InputError("the shots have no run times that tell their period: give tau0")
            tau0 = float(np.median(np.diff(times)))
            notes += _gaps(times, tau0)
        validations = [shot.validation for shot in kept if shot.validation is not None]
        if len(validations) < len(kept):
            notes.append(
                f"{len(kept) - len(validations)} shots have no validation trace, so this is the "
                "feedback current, which hides its own sensor's drift"
            )
        result = stability(
            np.array([shot.feedback for shot in kept]),
            np.array(validations) if len(validations) == len(kept) else None,
            tau0,
            taus,
            simulated=any(shot.status.simulated for shot in kept),
        )
        for note in notes:
            warnings.warn(note, AnalysisWarning, stacklevel=2)
        return replace(
            result,
            times=result.times if times is None else times,
            notes=tuple(notes),
        )

    def _follow_newest(self, paths: list[Path]) -> None:
        """The window stays, and so does the cache, while it lies in the newest shot's hold."""
        for path in reversed(paths):
            try:
                with opened(path) as file:
                    status = read_status(file, self._label)
                    if not status.ok:
                        continue
                    trace = datasets(file, status.label)["setpoint"]
                    thinned = trace[:: len(trace) // _BLOCK + 1]
                    requires = "required" in _status_of(file, trace)
                required = chosen_window(load_shot(path, status.label)) if requires else None
                start, end = required or steady_window(thinned["t"], thinned["values"])
            except InputError:
                continue
            # Small enough to keep the window inside the hold.
            slack = (end - start) / 20
            if not self.window or self.window[0] < start - slack or self.window[1] > end + slack:
                self.window, self._cache = (start, end), {}
            return

    def _cached(self, path: Path) -> tuple[object, _Samples | _LeftOut]:
        try:
            stat = path.stat()
        except OSError as error:
            return None, _LeftOut("unreadable", f"{path.name}: {error.strerror}")
        version = stat.st_mtime_ns, stat.st_size
        if path in self._cache and self._cache[path][0] == version:
            return self._cache[path]
        self.files_read += 1
        try:
            with opened(path) as file:
                return version, self._read(file)
        except (InputError, OSError) as error:
            # Perhaps only locked for now, so try it again next time.
            return None, _LeftOut("unreadable", str(error))

    def _read(self, file: Any) -> _Samples | _LeftOut:
        try:
            status = read_status(file, self._label)
        except InputError as error:
            return _LeftOut("without the trace", str(error))
        if not status.ok:
            reason = "tripped" if status.fault else "missed" if status.missed else "incomplete"
            return _LeftOut(reason, status.name)
        if self.window is None:
            return _LeftOut("with no hold", f"{status.name}: give a window")
        traces = datasets(file, status.label)
        try:
            indices, feedback = _nearest(traces["current"], self.window, self._offsets)
        except InputError as error:
            return _LeftOut("not covering the window", f"{status.name}: {error}")
        validation = _take(traces["validation"], indices) if "validation" in traces else None
        pairs = np.minimum(indices[:, None] + [0, 1], len(traces["setpoint"]) - 1)
        setpoints, after = _take(traces["setpoint"], pairs.ravel()).reshape(-1, 2).T
        # On a ramp, no two shots have their samples at quite the same times.
        slack = _SAME_SETPOINT_VOLTS * status.amps_per_volt + 2 * np.nan_to_num(
            abs(after - setpoints)
        )
        if (mains := status.mains) is not None:
            slack += 2 * np.abs(mains.amplitude).sum() / status.per_amp(mains.unit)
        return _Samples(status, feedback, validation, setpoints, slack)


def shot_paths(shots: Iterable[Source]) -> list[Path]:
    """Each once, in the order given."""
    if isinstance(shots, str | Path):
        raise InputError(f"{str(shots)!r} is one path: give a list of shots")
    return list(dict.fromkeys(Path(getattr(shot, "h5_path", shot)) for shot in shots))


def _nearest(trace: Any, window: Window, offsets: int) -> tuple[Array, Array]:
    """The indices and values of the samples nearest the offset times.

    Interpolating would average two samples, and so understate the noise.
    """
    count = len(trace)
    if count < 2:
        raise InputError(f"the trace has {count} samples")
    times = np.linspace(*window, offsets)
    indices, values, found = np.empty(offsets, int), np.empty(offsets), np.empty(offsets)
    start, done, period = 0, 0, np.inf
    if count > _BLOCK:
        start = max(bisect_left(range(count), times[0], key=lambda i: trace[i]["t"]) - 1, 0)
    while done < offsets:
        start = min(start, count - 2)
        block = trace[start : start + _BLOCK]
        t = block["t"]
        period = min(period, np.median(np.diff(t[:100])))
        at_end = start + len(block) == count
        part = slice(done, offsets if at_end else int(times.searchsorted(t[-1], "right")))
        nearest = ((t[1:] + t[:-1]) / 2).searchsorted(times[part])
        indices[part], found[part] = start + nearest, t[nearest]
        values[part] = block["values"][nearest]
        start, done = start + len(block) - 1, part.stop
    if (missed := np.abs(found - times) > GAP * period).any():
        first, last = trace[0]["t"], trace[count - 1]["t"]
        if first < (near := times[missed.argmax()]) < last:
            raise gap_error(window, near)
        raise outside_error(window, first, last)
    return indices, values


def _take(trace: Any, indices: Array) -> Array:
    parts = np.split(indices, np.flatnonzero(np.diff(indices // _BLOCK)) + 1)
    return np.concatenate(
        [trace[part.min() : part.max() + 1]["values"][part - part.min()] for part in parts]
    )


def _choose(entries: list[_Samples | _LeftOut]) -> tuple[list[_Samples], list[str]]:
    """The shots to use, in the order in which they ran, and a note on the others."""
    good = [entry for entry in entries if isinstance(entry, _Samples)]
    left = [entry for entry in entries if isinstance(entry, _LeftOut)]
    if all(shot.status.run_time for shot in good):
        good.sort(key=lambda shot: str(shot.status.run_time))
    kept = []
    for shot in good:
        slack, newest = np.maximum(shot.slack, good[-1].slack), good[-1].setpoints
        if np.isclose(shot.setpoints, newest, 0, slack, equal_nan=True).all():
            # What was asked for, such as the mains correction at another phase, is no instability.
            asked = np.nan_to_num(shot.setpoints - newest)
            validation = None if shot.validation is None else shot.validation - asked
            kept.append(replace(shot, feedback=shot.feedback - asked, validation=validation))
        else:
            left.append(_LeftOut("at another set-point", shot.status.name))
    if not left:
        return kept, []
    examples = {each.reason: each.detail for each in left}
    reasons = ", ".join(
        f"{count} {reason} ({'such as ' * (count > 1)}{examples[reason]})"
        for reason, count in Counter(each.reason for each in left).items()
    )
    return kept, [f"left out {len(left)} of {len(entries)} shots: {reasons}"]


def _times(shots: list[_Samples]) -> Array | None:
    stamps = [shot.status.run_time for shot in shots if shot.status.run_time]
    if len(stamps) < len(shots):
        return None
    return np.array([(stamp - stamps[0]).total_seconds() for stamp in stamps])


def _gaps(times: Array, tau0: float) -> list[str]:
    steps = np.diff(times)
    if not (count := int(np.sum(steps > GAP * tau0))):
        return []
    return [
        f"the shots are {tau0:.3g} s apart but for {count} gap{'s' * (count > 1)} of up to "
        f"{round(steps.max(), 2):g} s; they are treated as evenly spaced"
    ]
