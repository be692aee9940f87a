"""The converters and delays that lie around a plant in the loop."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..coil.loop import adc_filter, loop_delay
from ..coil.settings import CoilSettings
from ..errors import InputError

Model = Literal["sampled", "paper", "analog"]
MODELS: tuple[Model, ...] = get_args(Model)

#: Besides one sample, in the paper's model.
_PAPER_LATENCY = 6e-6
#: The hold's images that are folded back, on each side. They fall off as the square or faster.
_IMAGES = 8


@dataclass(frozen=True)
class Chain:
    """What a response depends on, apart from the plant. `latency` is `CoilSettings.latency`."""

    amps_per_volt: float
    sample_rate: float
    latency: float

    @classmethod
    def of(cls, settings: CoilSettings | None = None) -> "Chain":
        """The default is the paper's wiring."""
        settings = settings or CoilSettings(limits=(0, 1))
        return cls(settings.amps_per_volt, settings.sample_rate, settings.latency)

    @property
    def delay(self) -> float:
        """From a sample to the middle of the readings that its DAC write changes."""
        return loop_delay(self.latency, 1 / self.sample_rate)


def settings_for(chain: Chain, limit: float | None = None) -> CoilSettings:
    """Settings with this wiring, for what they say about the controller's ranges."""
    return CoilSettings(
        limits=(0, limit or abs(chain.amps_per_volt) or 1),
        amps_per_volt=chain.amps_per_volt,
        sample_rate=chain.sample_rate,
    )


def paths(
    chain: Chain, frequency: ArrayLike, model: Model = "sampled"
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """`s` and `weight`, such that a plant G is measured as `(weight * G(s)).sum(axis=1)`."""
    if model not in MODELS:
        raise InputError(f"model={model!r}: choose from {', '.join(MODELS)}")
    f = np.atleast_1d(np.asarray(frequency, float))[:, None]
    if model == "sampled":
        f = f + chain.sample_rate * np.arange(-_IMAGES, _IMAGES + 1)
    s = 2j * np.pi * f
    if model == "analog":
        return s, np.ones_like(s)
    adc = adc_filter(f, chain.sample_rate)
    if model == "paper":
        return s, adc * np.exp(-s * (1 / chain.sample_rate + _PAPER_LATENCY))
    return s, adc * np.sinc(f / chain.sample_rate) * np.exp(-s * chain.delay)
