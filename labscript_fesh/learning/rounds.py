"""How a round of trials changes a lesson. A *round* is the trials that played one correction."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ..coil.power_stage import Array
from ..program.learned.lessons import Errors, Lesson, correction
from .trial import SETTLED_AFTER, Trial

#: The least weight of a round against all before it. More would follow a drift sooner, and learn
#: more noise.
_LEAST_WEIGHT = 0.25
_LEAST_TRUST = 0.125
#: So many first rounds are believed wholly, since errors then outweigh the noise.
_EAGERNESS = 3
#: A round is worse if an error has grown by this factor, and by this fraction of the first round's.
#: Less than that may be chance.
_WORSE, _OF_FIRST = 1.3, 0.1
#: The correction is to blame only if it has changed by this fraction of the error's growth.
_BLAME = 0.3
#: A round has gained if it has left at most this fraction of an error.
_GAINED = 0.7
#: Times the noise's rms: the peak that noise alone reaches.
_NOISE_PEAK = 5
#: Two corrections that differ by less than this fraction of their peak are of one round.
_SAME_ROUND = 0.02
#: A correction ends where it has fallen to this fraction of what is negligible.
_TAIL = 0.2


class Verdict(Enum):
    MORE = "more rounds will help"
    NOISE = "only noise is left, so more rounds will not help"
    STALLED = "this round gained little, so more are unlikely to help"
    TAKEN_BACK = "the last correction made it worse and is taken back, so run another round"
    SLOWED = "it is too fast for the bench and will be planned more slowly, so run another round"


class Outcome(NamedTuple):
    """A round, for the report. The arrays are in amperes, for each sample of the move."""

    lesson: Lesson
    trials: int
    errors: Errors
    error: Array
    verdict: Verdict


class Round:
    def __init__(self, lesson: Lesson) -> None:
        self.lesson, self.count, self.too_fast = lesson, 0, list[Array]()
        #: Sums of the trials' `applied`, `error` and `wanted`, and how many reach each sample.
        self._sums = np.zeros((4, 0))
        self._errors, self._chance = np.zeros(2), np.zeros(2)

    def takes(self, trial: Trial, resolution: float) -> bool:
        """Whether the trial played the same correction as the others, to `resolution` amperes."""
        if not self.count:
            return True
        ours, its = self._means()[0], self._aligned(trial, trial.applied)
        length = min(len(ours), len(its))
        difference = np.abs(ours[:length] - its[:length]).max()
        return bool(difference <= resolution + _SAME_ROUND * np.abs(ours).max())

    def add(self, trial: Trial) -> None:
        arrays = [self._aligned(trial, it) for it in (trial.applied, trial.error, trial.wanted)]
        length = len(trial.error)
        self._sums = np.pad(self._sums, [(0, 0), (0, max(length - self._sums.shape[1], 0))])
        self._sums[:, :length] += [*arrays, np.ones(length)]
        self._errors += trial.errors
        self._chance += _NOISE_PEAK * trial.noise + np.array([trial.jitter, 0])
        self.count += 1
        if len(trial.too_fast) > 1:
            self.too_fast.append(trial.too_fast)

    def close(self, negligible: float) -> Outcome:
        """Changes the lesson. An error of `negligible` amperes is lost in the ADC's noise."""
        lesson, (applied, error, wanted) = self.lesson, self._means()
        errors = Errors(*(self._errors / self.count).tolist())
        chance = Errors(*(self._chance / self.count + negligible).tolist())
        best = np.array(lesson.errors)
        allowed = _WORSE * best + _OF_FIRST * np.array(lesson.first_errors) + chance
        if not lesson.shots:
            lesson.first_errors = errors
        elif self._worse(applied, errors, allowed):
            lesson.correction, lesson.trust = lesson.proven, max(lesson.trust / 2, _LEAST_TRUST)
            return Outcome(lesson, self.count, errors, error, Verdict.TAKEN_BACK)

        gained = bool((np.array(errors) < np.minimum(_GAINED * best, best - chance)).any())
        untried = np.abs(applied - _padded(lesson.proven, len(applied))).max() < negligible
        verdict = Verdict.MORE if gained or untried or not lesson.shots else Verdict.STALLED
        if all(now <= _WORSE * least for now, least in zip(errors, chance, strict=True)):
            verdict = Verdict.NOISE

        known = _padded(lesson.correction if lesson.shots else applied, len(wanted))
        wanted = applied + lesson.trust * (wanted - applied)
        step = self._weights(wanted - known, negligible) * (wanted - known)
        found = np.append(known + step, lesson.correction[len(wanted) :])
        # Rounds are held against the best one, or an error could creep up a little in each.
        if gained or not lesson.shots or not self._worse(applied, errors, best):
            lesson.proven, lesson.errors = _trimmed(applied, 0), errors
        lesson.correction = _trimmed(found, _TAIL * negligible)
        lesson.shots += self.count
        lesson.trust = min(lesson.trust * (1.5 if gained else 1), 1)
        return Outcome(lesson, self.count, errors, error, verdict)

    def _weights(self, news: Array, negligible: float) -> Array:
        """What may be noise is averaged over the shots. Larger news is believed sooner."""
        share = self.count / (self.lesson.shots + self.count)
        low, high = np.clip([share, _EAGERNESS * share], _LEAST_WEIGHT, 1)
        return np.asarray(low + (high - low) * news**2 / (news**2 + negligible**2))

    def _worse(self, applied: Array, errors: Errors, allowed: Array) -> bool:
        """Whether an error is above what is allowed, through a change of the correction."""
        lesson = self.lesson
        change = np.abs(applied - _padded(lesson.proven, len(applied)))
        # What was changed just before a move settles still shows once it has.
        changes = change.max(), change[round(lesson.arrival) + SETTLED_AFTER // 2 :].max(initial=0)
        blamed = np.array(changes) > _BLAME * np.subtract(errors, lesson.errors)
        return bool((blamed & (np.array(errors) > allowed)).any())

    def _means(self) -> Array:
        return np.asarray(self._sums[:3] / self._sums[3])

    def _aligned(self, trial: Trial, amps: Array) -> Array:
        """On the samples of the lesson's own move, which may have fallen elsewhere between two."""
        played = Lesson(trial.move, trial.arrival, amps, amps, trial.errors, trial.errors)
        return correction([(played, 1.0)], self.lesson.move, self.lesson.arrival, len(amps))


def _padded(amps: Array, length: int) -> Array:
    return np.pad(amps[:length], (0, max(length - len(amps), 0)))


def _trimmed(amps: Array, negligible: float) -> Array:
    return amps[: np.flatnonzero(np.abs(amps) > negligible).max(initial=-1) + 1]
