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

from ..coil.mains import HIGHEST_HARMONIC, Mains, checked_hertz, same_grid
from ..errors import InputError
from .delay_scan import Scan, ScanFit
from .evidence import SURE
from .inputs import Array, finite, warn

#: A harmonic is not resolved if it comes out this many times less certain than from evenly spread
#: delays and a short pulse.
_WORST_SPREAD = 5.0
#: In cycles: the longest stretch of the mains' phase that may have no delay.
_LONGEST_GAP = 0.2
_ALL_HARMONICS = range(1, HIGHEST_HARMONIC + 1)
#: How large each harmonic is expected to be, beside the others, where the scan cannot see it.
#: Transformers make the third as strong as the first, and the higher ones fall off.
_USUAL_SIZES = np.repeat(np.minimum(3 / np.array(_ALL_HARMONICS), 1) ** 2, 2)
#: The world's line frequencies in hertz. The first is taken if the scan favours neither.
_GRIDS = (50.0, 60.0)
#: In chi-squared: what a parameter must earn, and the leads by which a frequency is chosen if none
#: was given, and overrules one that was. Few points fit any frequency now and then, by luck.
_PARAMETER_COST, _BETTER, _FAR_BETTER = 5.0, 10.0, 18.0
_ENOUGH_TO_OVERRULE = 20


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
        ] + [f"at {self.mains.line_frequency:.4g} Hz, {line}" for line in super().describe()]

    def save(self, path: str | PathLike[str], comment: str = "") -> None:
        """Writes the file that `mains=` reads."""
        self.mains.save(path, [comment, *self.describe()])


def fit_mains(
    delays: ArrayLike,
    fields: ArrayLike,
    uncertainties: ArrayLike | None = None,
    line_frequency: float | None = None,
    harmonics: Iterable[int] | None = None,
    *,
    pulse_time: float = 0.0,
    weighting: str = "flat",
    applied: Any = None,
) -> MainsFit:
    """Keeps those of `harmonics` that stand out from the noise; None tries all that are resolved.

    Each delay runs from a rise of the line input to the start of the probe pulse. `applied` is the
    correction that was on during the scan, as a file or an earlier fit. It refuses a scan that
    cannot show its correction to be an improvement over the whole cycle.
    """
    scan = Scan(delays, fields, uncertainties, pulse_time, weighting)
    hertz = _GRIDS[0] if line_frequency is None else checked_hertz(line_frequency)
    if len(scan.delays) and np.ptp(scan.delays) > 2:
        raise InputError(f"the delays cover {np.ptp(scan.delays):g} s: give them in seconds")
    earlier = _applied(applied)
    waves = _Waves(scan, hertz)
    other = _Waves(scan, max(_GRIDS, key=lambda grid: abs(grid - hertz)))
    if line_frequency is None:
        if earlier and earlier.line_frequency:
            waves = _Waves(scan, earlier.line_frequency)
        elif other.lead_over(waves) > _BETTER:
            waves = other
        warn(
            f"line_frequency was left out, so the fit takes {waves.hertz:g} Hz. A wrong one spoils "
            "the correction: give line_frequency=50 or 60"
        )
    elif len(scan.delays) >= _ENOUGH_TO_OVERRULE and other.lead_over(waves) > _FAR_BETTER:
        raise InputError(
            f"line_frequency={hertz:g}, but the scan repeats at about {other.hertz:g} Hz: give "
            "your lab's frequency"
        )
    if earlier and not same_grid(earlier.line_frequency or waves.hertz, waves.hertz):
        raise InputError(
            f"the applied correction was fitted at {earlier.line_frequency:.3g} Hz, and this scan "
            f"is at {waves.hertz:.3g} Hz: scan again without it, and give your lab's frequency"
        )
    before = (
        dict(zip(earlier.harmonic.astype(int), earlier.phasors, strict=True)) if earlier else {}
    )

    candidates = waves.resolved() or [1] if harmonics is None else _checked(harmonics)
    waves.require(candidates)
    chosen = waves.choose(candidates, set(before), search=harmonics is None)
    if not chosen and not before:
        raise InputError(
            "no harmonic of the mains stands out from the noise, so there is nothing to cancel: "
            "check line_frequency and that the delays are in seconds, or take more points"
        )
    if chosen and not waves.shows_improvement(chosen):
        doubt = (
            "the scan cannot show that its correction would be an improvement, as noise or a "
            "higher harmonic could look the same: spread more different delays over the cycle, "
            f"at best {2 * HIGHEST_HARMONIC + 2}"
        )
        if not before:
            raise InputError(doubt)
        warn(f"{doubt}. The applied correction is kept as it is")
        chosen = []

    kept = sorted({*chosen, *before})
    solution, _ = waves.fit(chosen)
    measured = dict(zip(chosen, solution[1::2] + 1j * solution[2::2], strict=True))
    phasors = np.array([measured.get(h, 0) + before.get(h, 0) for h in kept])
    covariance = waves.covariance(chosen, kept)
    along, across = np.empty((2, len(kept)))
    for n, angle in enumerate(np.angle(phasors)):
        turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        own = slice(2 * n + 1, 2 * n + 3)
        along[n], across[n] = np.sqrt(np.diag(turn @ covariance[own, own] @ turn.T))
    return MainsFit(
        mains=Mains.of(kept, phasors, "G", waves.hertz),
        amplitude_uncertainty=along,
        phase_uncertainty=np.degrees(across / np.maximum(np.abs(phasors), across / np.pi)),
        offset=float(solution[0] + waves.level),
        refined=applied is not None,
        **scan.results(lambda t: waves.level + waves.basis(chosen, t) @ solution, len(solution)),
    )


def _places(harmonics: Iterable[int]) -> list[int]:
    """Of their sines and cosines, among those of all harmonics."""
    return [2 * h + part for h in harmonics for part in (-2, -1)]


def _wave(rate: float, t: Array) -> Any:
    return np.exp(1j * rate * t)


class _Waves:
    """Linear fits of a constant, and a sine and a cosine for each harmonic."""

    def __init__(self, scan: Scan, hertz: float) -> None:
        self._scan, self.hertz = scan, hertz
        self.level = float(scan.fields[:1].sum())
        self._values = scan.fields - self.level
        self._constant, self._all = np.hsplit(self.basis(_ALL_HARMONICS, scan.delays), [1])

    def at_points(self, harmonics: Sequence[int]) -> Array:
        return np.hstack([self._constant, self._all[:, _places(harmonics)]])

    def basis(self, harmonics: Sequence[int], delays: ArrayLike) -> Array:
        parts = [np.ones(np.shape(delays))]
        for rate in np.multiply(harmonics, math.tau * self.hertz):
            wave = self._scan.probed(partial(_wave, rate), delays)
            parts += [wave.imag, wave.real]
        return np.stack(parts, axis=-1)

    def fit(self, harmonics: Sequence[int]) -> tuple[Array, float]:
        return self._scan.solve(self.at_points(harmonics), self._values)

    def covariance(self, chosen: list[int], kept: list[int]) -> Array:
        """Of the harmonics `kept`: from the noise, and from others that leak into the `chosen`."""
        scan, basis = self._scan, self.at_points(kept)
        solution, chi_squared = self.fit(chosen)
        noise = scan.covariance(basis) * scan.error_growth(chi_squared, len(solution))
        places = _places(h for h in _ALL_HARMONICS if h not in chosen)
        others = self._all[:, places]
        unseen = scan.believe(self.at_points(chosen), others, _USUAL_SIZES[places], self._values)
        return noise + scan.leakage(basis, others, unseen)

    def shows_improvement(self, chosen: list[int]) -> bool:
        """Over the whole cycle, whatever the harmonics that were not chosen may be."""
        change = np.zeros(len(_USUAL_SIZES))
        solution, chi_squared = self.fit(chosen)
        change[_places(chosen)] = solution[1:]
        # What the fit leaves bounds the noise. Else a short scan could all be put down to noise.
        noise = self._scan.error_growth(chi_squared, len(solution))
        belief = self._scan.believe(
            self._constant, self._all, _USUAL_SIZES, self._values, most_noise=noise
        )
        return belief.chance_of_improvement(change, np.eye(len(change))) >= SURE

    def lead_over(self, other: "_Waves") -> float:
        """In chi-squared: how much better this frequency explains the scan, or with fewer terms."""
        if self._gap() > _LONGEST_GAP:
            return -math.inf
        (own, own_count), (theirs, their_count) = self._best(), other._best()
        noise = min(
            self._scan.error_growth(*each) for each in ((own, own_count), (theirs, their_count))
        )
        return (theirs - own) / noise + _PARAMETER_COST * (their_count - own_count)

    def _best(self) -> tuple[float, int]:
        """Chi-squared and the number of parameters, with every harmonic that stands out."""
        solution, chi_squared = self.fit(self.choose(self.resolved(), set(), search=True))
        return chi_squared, len(solution)

    def _gap(self) -> float:
        """In cycles: the longest stretch of the phase with no delay."""
        turns = np.sort(self._scan.delays * self.hertz % 1)
        return float(np.diff(turns, append=turns[0] + 1).max()) if len(turns) else 1.0

    def _blurred(self, harmonics: Sequence[int]) -> list[int]:
        scan = self._scan
        if len(scan.delays) < 2 * len(harmonics) + 2:
            return list(harmonics)
        variances = np.diag(scan.covariance(self.at_points(harmonics)))[1:]
        spread = np.sqrt(variances.reshape(-1, 2).max(axis=1) * np.sum(scan.sigma**-2) / 2)
        return [h for h, each in zip(harmonics, spread, strict=True) if each > _WORST_SPREAD]

    def resolved(self) -> list[int]:
        """From the lowest up, as long as the scan can tell them apart and leaves points over."""
        found: list[int] = []
        for harmonic in _ALL_HARMONICS:
            if 3 * len(found) + 4 > len(self._scan.delays) or self._blurred([*found, harmonic]):
                break
            found.append(harmonic)
        return found

    def require(self, harmonics: Sequence[int]) -> None:
        period, highest = 1 / self.hertz, max(harmonics)
        if blurred := self._blurred(harmonics):
            raise InputError(
                f"the scan cannot tell harmonic {', '.join(map(str, blurred))} from the other "
                f"terms: spread at least {2 * highest + 2} different delays evenly over one cycle "
                f"of {period * 1e3:.3g} ms, with a pulse under {period / highest / 2 * 1e3:.2g} "
                "ms, or ask for fewer harmonics"
            )
        if (gap := self._gap()) > _LONGEST_GAP:
            raise InputError(
                f"the scan has no delay in {gap * period * 1e3:.3g} ms of the mains' cycle, where "
                f"a correction could do harm: scan the whole cycle of {period * 1e3:.3g} ms, in "
                "even steps, and check line_frequency"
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
    if numbers.ndim != 1 or not len(numbers) or set(numbers) - {*_ALL_HARMONICS}:
        raise InputError(
            f"harmonics={harmonics!r}: give a list of whole numbers from 1 to {HIGHEST_HARMONIC}"
        )
    return sorted(set(numbers.astype(int).tolist()))


def _applied(applied: Any) -> Mains | None:
    if applied is None:
        return None
    mains = Mains.load(applied) if isinstance(applied, str | PathLike) else applied
    mains = getattr(mains, "mains", mains)
    if not isinstance(mains, Mains):
        raise InputError(f"applied={applied!r}: give a file, an earlier fit, or a shot's `mains`")
    if mains.unit != "G":
        raise InputError(
            "the applied correction is in amperes, and the scan in gauss: give the `mains` of one "
            "of the scan's shots, which is in gauss if the coil has a field calibration"
        )
    return mains
