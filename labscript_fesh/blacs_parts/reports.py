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
#: Of the largest set-point. Corrections for the mains may be added to a set-point of zero.
_AS_GOOD_AS_ZERO = 1e-3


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


def feedback(status: Status) -> float | None:
    """None if the ADC is silent, when the board still has its last reading."""
    return status.current if status.sample_period else None


def live_traces(readings: Iterable[Reading], channel: int, now: float) -> Traces:
    rows = []
    for reading in readings:
        values: list[float | None] = [None] * 4
        if status := reading.of(channel):
            values = [feedback(status), status.validation, status.setpoint, status.gate]
        rows.append([reading.time - now, *values])
    t, current, validation, setpoint, gate = np.array(rows, float).T
    error = current - setpoint
    curves = (Curve(t, values) for values in (current, validation, setpoint, error, gate))
    return Traces._make([*curves, _error_scale(error, setpoint)])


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
    scale = _error_scale(error, result.setpoint, _what_went_wrong(result))
    return Traces._make([*curves, scale])


def _what_went_wrong(result: Result) -> float:
    """The size of error that the user will want to see: none after a good shot."""
    misses = [abs(each.error) for each in result.findings if each.missed]
    if misses and not result.error:
        # With room, since a finding may be of the mean of several samples.
        return 2 * float(np.nan_to_num(misses).max())
    return math.inf if result.error or result.missed else 0.0


def _error_scale(error: Array, setpoint: Array, wanted: float = 0.0) -> float:
    """After a step to zero, the error is briefly the whole current, which would hide all else.

    Other steps are left off the scale too, unless errors of their size are `wanted`.
    """
    sizes = np.abs(np.nan_to_num(setpoint))
    on = sizes > _AS_GOOD_AS_ZERO * sizes.max(initial=0)
    # The row before may be half way through the step.
    on[:-1] &= on[1:]
    errors = np.abs(error[on & np.isfinite(error)])
    if not len(errors):
        return math.inf
    usual = _HEADROOM * float(np.quantile(errors, _USUAL, method="lower"))
    return max(usual, min(wanted, float(errors.max())))
