"""What a shot gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.faults import Fault

from ..errors import DeviceError


@dataclass(frozen=True, eq=False)
class Samples:
    """Recorded loop steps, in seconds, amperes and volts."""

    t: NDArray[np.float64]
    current: NDArray[np.float64]
    #: None if there is no validation ADC.
    validation: NDArray[np.float64] | None
    #: 0 while off, and NaN in open loop.
    setpoint: NDArray[np.float64]
    gate: NDArray[np.float64]
    #: Each a `Drive`.
    drive: NDArray[np.uint8]
    #: The samples that each row is the mean of. None if the controller averaged none.
    counts: NDArray[np.int16] | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Wait(Samples):
    """The samples of one wait, with `t` counted from its start."""

    #: NaN if its trigger never came.
    length: float


class Finding(NamedTuple):
    """How the current met one call of `require`, in amperes. What was not recorded is NaN."""

    start_time: float
    end_time: float
    #: Why it was not met, in words, or ''.
    missed: str
    #: The worst point's distance from the script, the mean current, and the error's rms about
    #: its own mean.
    error: float
    mean: float
    rms: float
    validation_error: float
    validation_mean: float
    validation_rms: float


@dataclass(frozen=True, eq=False)
class Result(Samples):
    """`t` is the script's time, with the waits taken out."""

    waits: list[Wait]
    #: Why the shot failed, in words, or None.
    error: str | None
    fault: Fault
    #: In the script's time. None without a fault, or if it came before the first trigger.
    fault_time: float | None
    #: Nothing that the controller was to record is missing.
    complete: bool
    overrun: bool
    #: For each trigger, how much later than their `t` the samples after it were taken.
    trigger_offsets: NDArray[np.float64]
    #: Measured by the FPGA's clock.
    sample_period: float
    feedback_clips: int
    validation_clips: int
    simulated: bool
    gateware_version: int
    #: The names of the protections that were active.
    protections: tuple[str, ...] = ()
    #: The times of the mains input's rising edges, on the axis of `t`.
    line_edges: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    #: What the current was to do and did not, in words, or ''. It is no failure, and no trip.
    missed: str = ""
    #: For each call of `require`, in the order of their times.
    findings: tuple[Finding, ...] = ()

    def check(self) -> None:
        """Raises `ShotError` if the shot failed."""
        if self.error is not None:
            raise ShotError(self.error, self)


class ShotError(DeviceError):
    """A shot failed. `result` has what was recorded."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[str, Result]]:
        return ShotError, (str(self), self.result)
