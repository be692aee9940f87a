"""What the planner, the checks, the tuner and the simulator ask of a coil's power stage."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


class PowerStage(ABC):
    """A model of all that lies between the DAC and the coil's current.

    Currents are in amperes and rates in A/s. The *gate* is the DAC's voltage, whatever it drives.
    """

    @abstractmethod
    def gate(self, current: ArrayLike, rate: ArrayLike = 0.0) -> Array:
        """The gate voltage at which `current` flows and rises at `rate`."""

    @abstractmethod
    def steady_current(self, gate: ArrayLike) -> Array:
        """The current that a constant gate voltage holds."""

    @abstractmethod
    def holding(self, current: ArrayLike) -> tuple[Array, Array]:
        """For small signals about a steady current: amperes for a volt, and the time constant."""

    @abstractmethod
    def fastest_rise(self, current: ArrayLike, highest_gate: float) -> Array:
        """The rate with the gate at its upper limit. It is 0 where the stage has no more."""

    @abstractmethod
    def fastest_fall(self, current: ArrayLike) -> Array:
        """The rate with the stage turned off, as a positive number."""

    @abstractmethod
    def fall_time(self, current: ArrayLike) -> Array:
        """Seconds for `current` to die away with the stage turned off."""

    @abstractmethod
    def heat(self, current: ArrayLike, rate: ArrayLike = 0.0) -> Array:
        """Watts in the stage itself. They are only as true as the model's supply voltage."""

    @abstractmethod
    def drifted(self, supply: float, resistance: float) -> "PowerStage":
        """The same stage with its supply's voltage and its coil's resistance times these."""

    @property
    @abstractmethod
    def ceiling(self) -> float:
        """A current that no gate voltage reaches, since the coil takes the whole supply."""
