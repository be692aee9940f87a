"""A periodic test signal, and the response that it reveals."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .bench import smooth_step

#: Seconds over which the signal fades in and out.
FADE = 0.002
#: Empty bins from which the noise at a tone is estimated.
_NEIGHBOURS = 10


def odd_bins(samples: int, highest: float, count: int) -> NDArray[np.int64]:
    """Up to `count` bins, even in log frequency, up to `highest` cycles a sample.

    Only odd ones: even-order distortion then falls between the tones.
    """
    return odd(np.geomspace(1, highest * samples, count))


def odd(cycles: NDArray[np.float64]) -> NDArray[np.int64]:
    """The odd bins that are nearest to these numbers of cycles in a window, each once."""
    return np.unique(cycles // 2 * 2 + 1).astype(np.int64)


@dataclass(frozen=True)
class Tones:
    """Sines that each fit `bins` whole times in a window of `samples`."""

    sample_rate: float
    samples: int
    bins: NDArray[np.int64]
    amplitudes: NDArray[np.complex128]

    @classmethod
    def flat(cls, sample_rate: float, samples: int, bins: NDArray[np.int64], rms: float) -> "Tones":
        """Equal tones, with the phases that gave the lowest peak of a few fixed tries."""
        turns = np.random.default_rng(0).uniform(size=(32, len(bins)))
        tries = [
            cls(sample_rate, samples, bins, rms * np.sqrt(2 / len(bins)) * np.exp(2j * np.pi * t))
            for t in turns
        ]
        return min(tries, key=lambda tones: tones.peak)

    @property
    def frequency(self) -> NDArray[np.float64]:
        return self.bins * self.sample_rate / self.samples

    @property
    def window(self) -> float:
        return self.samples / self.sample_rate

    @property
    def peak(self) -> float:
        return float(np.abs(self._period()).max())

    @property
    def slew(self) -> float:
        """At most this steep, fading included."""
        steepest = np.abs(np.diff(self._period(), append=self._period()[0])).max()
        return float(steepest * self.sample_rate + 2 * self.peak / FADE)

    def _period(self) -> NDArray[np.float64]:
        spectrum = np.zeros(self.samples // 2 + 1, complex)
        spectrum[self.bins] = self.amplitudes * self.samples / 2
        return np.fft.irfft(spectrum)

    def times(self, factor: float | NDArray[np.complex128]) -> "Tones":
        return replace(self, amplitudes=self.amplitudes * factor)

    def at(self, t: NDArray[np.float64], duration: float) -> NDArray[np.float64]:
        """At the samples nearest to `t`, fading in from 0 and out by `duration`."""
        envelope = smooth_step(np.minimum(t, duration - t) / FADE)
        return envelope * self._period()[np.rint(t * self.sample_rate).astype(int) % self.samples]

    def response(
        self, cause: NDArray[np.float64], effect: NDArray[np.float64]
    ) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
        """Effect over cause at each tone, from one window of both, and its relative error."""
        empty = np.setdiff1d(np.arange(1, self.samples // 2 + 1), self.bins)
        causes, effects = _without_drift(cause, empty), _without_drift(effect, empty)
        tones = effects[self.bins] + 1e-300
        values = tones / causes[self.bins]
        near = empty[np.argsort(np.abs(empty - self.bins[:, None]), axis=1)[:, :_NEIGHBOURS]]
        # A loop that holds the current moves the noise from the effect into the cause.
        unexplained = effects[near] - values[:, None] * causes[near]
        return values, np.sqrt(np.mean(np.abs(unexplained) ** 2, axis=1) / 2) / np.abs(tones)


def _without_drift(trace: NDArray[np.float64], empty: NDArray[np.int64]) -> NDArray[np.complex128]:
    """The spectrum, less that of a steady drift, which shows in the `empty` bins as well."""
    spectrum, ramp = np.fft.rfft(trace), np.fft.rfft(np.arange(len(trace)))
    drift = np.vdot(ramp[empty], spectrum[empty]).real / np.sum(np.abs(ramp[empty]) ** 2)
    return spectrum - drift * ramp
