"""What the worker tells the tab."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..calibration import FieldCalibration
from ..driver import Drive, Identity, Result, Status
from ..driver.link.requests import Statistics
from ..outline import Array, outline
from ..record.conclusion import culprit
from ..shot_file import CoilDescription

#: More than a plot has pixels across, and few enough that drawing does not hold BLACS up.
_STRETCHES = 600
#: The error's plot spans this many times the size that this fraction of the samples stay below.
#: For noise alone that is ten standard deviations, so none of it is cut off.
_HEADROOM, _USUAL = 5, 0.95


@dataclass(frozen=True)
class Reading:
    #: By the worker's clock.
    time: float
    #: Readings reach the tab by two routes, and this puts them in order.
    serial: int
    #: One for each channel of the board. Empty without a link.
    statuses: Sequence[Status]
    #: What holds up the next shot, other than a trip: no link, or a current that was dropped.
    problem: str
    #: What the user should know, though nothing need be done.
    note: str
    identity: Identity | None
    statistics: Statistics
    #: Where each coil in manual mode is heading: amperes in closed loop, volts in open loop.
    targets: Mapping[int, float | None]
    #: The channels whose validation ADC has been seen, and so is required.
    validated: frozenset[int]
    #: Bytes of table that the last shot needed; None before the first.
    uploaded: int | None

    @property
    def status(self) -> Status | None:
        """The first channel's, which also has what belongs to the whole board."""
        return self.of(0)

    def of(self, channel: int) -> Status | None:
        return self.statuses[channel] if self.statuses else None

    @property
    def needs_clearing(self) -> bool:
        return any(status.fault or self.problem for status in self.statuses)


class Missed(NamedTuple):
    """A shot that was saved, but was not what its script says."""

    shot: str
    #: By the coil's name, what was not met.
    words: dict[str, str]


class Curve(NamedTuple):
    """With NaN where there is no value."""

    t: Array
    values: Array


class Traces(NamedTuple):
    """In seconds, amperes and volts."""

    current: Curve
    validation: Curve
    setpoint: Curve
    error: Curve
    gate: Curve
    #: The size of error that its plot should span.
    error_scale: float


class ShotReport(NamedTuple):
    name: str
    #: "failed", "missed", or empty for a good shot.
    outcome: str
    #: Both by channel.
    traces: dict[int, Traces]
    calibrations: dict[int, FieldCalibration | None]


def live_traces(readings: Iterable[Reading], channel: int, now: float) -> Traces:
    rows = []
    for reading in readings:
        values: list[float | None] = [None] * 4
        if status := reading.of(channel):
            values = [status.current, status.validation, status.setpoint, status.gate]
        rows.append([reading.time - now, *values])
    t, current, validation, setpoint, gate = np.array(rows, float).T
    error = current - setpoint
    curves = (Curve(t, values) for values in (current, validation, setpoint, error, gate))
    return Traces._make([*curves, _error_scale(error, setpoint, whole=False)])


def shot_report(
    name: str, results: Mapping[int, Result], coils: Mapping[int, CoilDescription]
) -> ShotReport:
    missed = any(result.missed for result in results.values())
    outcome = "failed" if culprit(results) is not None else "missed" if missed else ""
    traces = {n: _shot_traces(result) for n, result in results.items()}
    return ShotReport(name, outcome, traces, {n: coils[n].calibration for n in results})


def _shot_traces(result: Result) -> Traces:
    error = np.where(result.drive == Drive.CURRENT, result.current - result.setpoint, np.nan)
    validation = np.full_like(error, np.nan) if result.validation is None else result.validation
    columns = result.current, validation, result.setpoint, error, result.gate
    curves = (Curve(*outline(result.t, values, _STRETCHES)) for values in columns)
    scale = _error_scale(error, result.setpoint, whole=bool(result.error or result.missed))
    return Traces._make([*curves, scale])


def _error_scale(error: Array, setpoint: Array, *, whole: bool) -> float:
    """After a step to zero, the error is briefly the whole current, which would hide all else.

    Other steps are left off the scale too, unless the `whole` of the error is wanted.
    """
    sizes = np.abs(error[np.isfinite(error) & (setpoint != 0)])
    if not len(sizes):
        return math.inf
    if whole:
        return float(sizes.max())
    return _HEADROOM * float(np.quantile(sizes, _USUAL, method="lower"))
