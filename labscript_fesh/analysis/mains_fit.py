"""The harmonics of the mains' field, from the field against the delay after a line trigger."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gateware_amaranth.interface.mains import TERMS

from ..coil.mains import HIGHEST_HARMONIC, Mains
from ..errors import InputError
from .delay_scan import Scan, ScanFit
from .inputs import Array, finite, positive

#: A harmonic is not resolved if it comes out this many times less certain than from evenly spread
#: delays and a short pulse.
_WORST_SPREAD = 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class MainsFit(ScanFit):
    """The ambient field: amplitudes in gauss and phases in degrees, one for each harmonic."""

    mains: Mains
    amplitude_uncertainty: Array
    phase_uncertainty: Array

    @property
    def harmonic(self) -> Array:
        return self.mains.harmonic

    @property
    def amplitude(self) -> Array:
        return self.mains.amplitude

    @property
    def phase(self) -> Array:
        return self.mains.phase

    def describe(self) -> list[str]:
        return [
            f"harmonic {harmonic:g}: {self.amplitude[n] * 1e3:.3g} ± "
            f"{self.amplitude_uncertainty[n] * 1e3:.2g} mG at {self.phase[n]:.1f} ± "
            f"{self.phase_uncertainty[n]:.2g}°"
            for n, harmonic in enumerate(self.harmonic)
        ] + super().describe()

    def save(self, path: str | PathLike[str], comment: str = "") -> None:
        """Writes the file that `mains=` reads."""
        self.mains.save(path, [comment, *self.describe()])


def fit_mains(
    delays: ArrayLike,
    fields: ArrayLike,
    uncertainties: ArrayLike | None = None,
    line_frequency: float = 50.0,
    harmonics: Iterable[int] | None = None,
    *,
    pulse_time: float = 0.0,
    weighting: str = "flat",
    applied: Any = None,
) -> MainsFit:
    """Keeps those of `harmonics` that stand out from the noise; None tries all that are resolved.

    Each delay runs from a rise of the line input to the start of the probe pulse. `applied` is the
    correction that was on during the scan, as a file or an earlier fit.
    """
    scan = Scan(delays, fields, uncertainties, pulse_time, weighting)
    if not 40 <= positive("line_frequency", line_frequency) <= 70:
        raise InputError(f"line_frequency={line_frequency:g}: give it in hertz, such as 50 or 60")
    if len(scan.delays) and np.ptp(scan.delays) > 2:
        raise InputError(f"the delays cover {np.ptp(scan.delays):g} s: give them in seconds")
    before = _applied(applied)
    waves = _Waves(scan, line_frequency)
    if harmonics is None:
        candidates = waves.resolved(range(1, HIGHEST_HARMONIC + 1)) or [1]
    else:
        candidates = _checked(harmonics)
    waves.require(candidates)

    chosen = waves.choose(candidates, set(before), search=harmonics is None)
    kept = sorted({*chosen, *before})
    if not kept:
        raise InputError(
            "no harmonic of the mains stands out from the noise, so there is nothing to cancel: "
            "check line_frequency and that the delays are in seconds, or take more points"
        )
    solution, chi_squared = waves.fit(chosen)
    measured = dict(zip(chosen, solution[1::2] + 1j * solution[2::2], strict=True))
    phasors = np.array([measured.get(h, 0) + before.get(h, 0) for h in kept])

    covariance = scan.covariance(waves.at_points(kept))
    covariance *= scan.scatter(chi_squared, len(solution))
    along, across = np.empty((2, len(kept)))
    for n, angle in enumerate(np.angle(phasors)):
        turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        own = slice(2 * n + 1, 2 * n + 3)
        along[n], across[n] = np.sqrt(np.diag(turn @ covariance[own, own] @ turn.T))
    return MainsFit(
        mains=Mains.of(kept, phasors, "G"),
        amplitude_uncertainty=along,
        phase_uncertainty=np.degrees(across / np.maximum(np.abs(phasors), across / np.pi)),
        offset=float(solution[0] + waves.level),
        refined=applied is not None,
        **scan.results(lambda t: waves.level + waves.basis(chosen, t) @ solution, len(solution)),
    )


def _wave(rate: float, t: Array) -> Any:
    return np.exp(1j * rate * t)


class _Waves:
    """Linear fits of a constant, and a sine and a cosine for each harmonic."""

    def __init__(self, scan: Scan, line_frequency: float) -> None:
        self._scan, self._rate = scan, math.tau * line_frequency
        self.level = float(scan.fields[:1].sum())
        self._all = self.basis(range(1, HIGHEST_HARMONIC + 1), scan.delays)

    def at_points(self, harmonics: Sequence[int]) -> Array:
        return self._all[:, [0, *(2 * h + part for h in harmonics for part in (-1, 0))]]

    def basis(self, harmonics: Sequence[int], delays: ArrayLike) -> Array:
        parts = [np.ones(np.shape(delays))]
        for rate in np.multiply(harmonics, self._rate):
            wave = self._scan.probed(partial(_wave, rate), delays)
            parts += [wave.imag, wave.real]
        return np.stack(parts, axis=-1)

    def fit(self, harmonics: Sequence[int]) -> tuple[Array, float]:
        return self._scan.solve(self.at_points(harmonics), self._scan.fields - self.level)

    def _blurred(self, harmonics: Sequence[int]) -> list[int]:
        scan = self._scan
        if len(scan.delays) < 2 * len(harmonics) + 2:
            return list(harmonics)
        variances = np.diag(scan.covariance(self.at_points(harmonics)))[1:]
        spread = np.sqrt(variances.reshape(-1, 2).max(axis=1) * np.sum(scan.sigma**-2) / 2)
        return [h for h, each in zip(harmonics, spread, strict=True) if each > _WORST_SPREAD]

    def resolved(self, harmonics: Iterable[int]) -> list[int]:
        """From the lowest up, as long as the scan can tell them apart and leaves points over."""
        found: list[int] = []
        for harmonic in harmonics:
            if 3 * len(found) + 4 > len(self._scan.delays) or self._blurred([*found, harmonic]):
                break
            found.append(harmonic)
        return found

    def require(self, harmonics: Sequence[int]) -> None:
        if blurred := self._blurred(harmonics):
            period, highest = math.tau / self._rate, max(harmonics)
            raise InputError(
                f"the scan cannot tell harmonic {', '.join(map(str, blurred))} from the other "
                f"terms: spread at least {2 * highest + 2} different delays evenly over one cycle "
                f"of {period * 1e3:.3g} ms, with a pulse under {period / highest / 2 * 1e3:.2g} "
                "ms, or ask for fewer harmonics"
            )

    def choose(self, candidates: list[int], applied: set[int], search: bool) -> list[int]:
        """Drops the weakest harmonic until all are significant and the controller has room."""
        chosen, tries = list(candidates), len(candidates) if search else 1
        while chosen:
            with_all = self.fit(chosen)[1]
            without = {h: self.fit([k for k in chosen if k != h])[1] for h in chosen}
            weakest = min(chosen, key=without.__getitem__)
            if self._scan.significant(without[weakest], with_all, 2 * len(chosen) + 1, tries):
                if len({*chosen, *applied}) <= TERMS:
                    break
                weakest = min(set(chosen) - applied, key=without.__getitem__)
            chosen.remove(weakest)
        return chosen


def _checked(harmonics: Iterable[int]) -> list[int]:
    numbers = finite("harmonics", list(harmonics) if np.iterable(harmonics) else harmonics)
    if numbers.ndim != 1 or not len(numbers) or set(numbers) - {*range(1, HIGHEST_HARMONIC + 1)}:
        raise InputError(
            f"harmonics={harmonics!r}: give a list of whole numbers from 1 to {HIGHEST_HARMONIC}"
        )
    return sorted(set(numbers.astype(int).tolist()))


def _applied(applied: Any) -> dict[int, complex]:
    if applied is None:
        return {}
    mains = Mains.load(applied) if isinstance(applied, str | PathLike) else applied
    mains = getattr(mains, "mains", mains)
    if not isinstance(mains, Mains):
        raise InputError(f"applied={applied!r}: give a file, an earlier fit, or a shot's `mains`")
    if mains.unit != "G":
        raise InputError(
            "the applied correction is in amperes, and the scan in gauss: give the `mains` of one "
            "of the scan's shots, which is in gauss if the coil has a field calibration"
        )
    return dict(zip(mains.harmonic.astype(int).tolist(), mains.phasors, strict=True))
