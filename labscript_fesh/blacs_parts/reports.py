"""What the worker tells the tab."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..driver import Drive, Result, Status
from ..driver.link.requests import Statistics
from ..driver.status import Identity

#: More than a plot has pixels across, and few enough that drawing does not hold BLACS up.
_BUCKETS = 600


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


class Traces(NamedTuple):
    """In seconds, amperes and volts, with NaN where there is no value."""

    t: NDArray[np.float64]
    current: NDArray[np.float64]
    validation: NDArray[np.float64]
    setpoint: NDArray[np.float64]
    error: NDArray[np.float64]
    gate: NDArray[np.float64]


class ShotReport(NamedTuple):
    name: str
    failed: bool
    #: By channel.
    traces: dict[int, Traces]


def tracking_error(status: Status) -> float | None:
    return None if status.setpoint is None else status.current - status.setpoint


def live_traces(readings: Iterable[Reading], channel: int, now: float) -> Traces:
    rows = []
    for reading in readings:
        values: list[Any] = [None] * 5
        if s := reading.of(channel):
            values = [s.current, s.validation, s.setpoint, tracking_error(s), s.gate]
        rows.append([reading.time - now, *values])
    return Traces(*np.array(rows, float).T)


def shot_traces(result: Result) -> Traces:
    """Cut down to each stretch's lowest and highest value, so that no spike is hidden."""
    error = np.where(result.drive == Drive.CURRENT, result.current - result.setpoint, np.nan)
    validation = np.full_like(error, np.nan) if result.validation is None else result.validation
    traces = Traces(result.t, result.current, validation, result.setpoint, error, result.gate)
    if len(result.t) <= 2 * _BUCKETS:
        return traces
    starts = np.arange(_BUCKETS) * len(result.t) // _BUCKETS

    def extremes(values: NDArray[np.float64]) -> NDArray[np.float64]:
        pairs = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
        return np.column_stack(pairs).ravel()

    return Traces(*map(extremes, traces))
