"""Learns for one coil, from its recordings in the order that they were made."""

from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from ..coil.power_stage import Array
from ..errors import InputError
from ..program.learned.lessons import (
    LEAST_SPEED,
    Coupling,
    Learned,
    Lesson,
    differences,
    same_move,
    same_speed,
)
from ..program.learned.moves import MOST_MOVES, levels
from ..program.plan.constants import NEGLIGIBLE_CODES
from .coupling_fit import Stretch, fit_coupling, stretches
from .recording import Recording
from .report import CoilReport, CouplingReport
from .rounds import Outcome, Round, Verdict
from .trial import Trial, Unusable, trial_of

#: The factor by which a move that is too fast is slowed in one round.
_SLOWER = 0.7
#: The most stretches that a coupling is fitted to. They are the newest.
_MOST_STRETCHES = 24
#: The most records that the file remembers having learned from.
_MOST_SEEN = 20_000


class Learner:
    def __init__(self, first: Recording, known: Learned | None) -> None:
        rows = first.schedule.current.tolist()
        self.learned = known or Learned(
            first.name, first.channel, first.setup, first.simulated, rows, [1.0] * len(rows)
        )
        self.shots, self._period = 0, first.settings.sample_period
        self._negligible = NEGLIGIBLE_CODES * first.settings.amps_per_code
        self._table = self.learned.table()
        #: By a lesson's index: the round that is being gathered, and the first and last closed.
        self._open: dict[int, Round] = {}
        self._first: dict[int, Outcome] = {}
        self._last: dict[int, Outcome] = {}
        #: By another coil's name and channel.
        self._stretches: dict[tuple[str, int], deque[Stretch]]
        self._stretches = defaultdict(lambda: deque(maxlen=_MOST_STRETCHES))
        self._shared: dict[tuple[str, int], set[int]] = defaultdict(set)

    def add(self, recording: Recording, others: Sequence[Recording]) -> list[str]:
        """Says which moves it left out. Raises `InputError` if it leaves out the whole shot."""
        self._check(recording)
        self.shots += 1
        self.learned.seen = [*self.learned.seen[1 - _MOST_SEEN :], recording.mark]
        for other in others:
            rest = [it for it in others if it is not other]
            self._stretches[other.name, other.channel].extend(stretches(recording, other, rest))

        neighbours = [first for other in others for first, _ in other.stirs]
        unused: dict[Unusable, list[float]] = defaultdict(list)
        for move in recording.moves:
            trial = trial_of(recording, move, neighbours)
            index = trial if isinstance(trial, Unusable) else self._add_trial(trial)
            if isinstance(index, Unusable):
                unused[index].append(float(move["time"]))
                continue
            assert isinstance(trial, Trial)
            begin, end = move["first"], move["first"] + len(trial.error)
            for other in others:
                if any(first < end and first + len(it) > begin for first, it in other.stirs):
                    self._shared[other.name, other.channel].add(index)
        return [
            f"the move at t = {times[0]:.6g} s"
            + (f", like {len(times) - 1} more," if times[1:] else "")
            + f" {why.value}"
            for why, times in unused.items()
        ]

    def finish(self) -> CoilReport:
        too_fast: dict[int, list[Array]] = {}
        for index, each in list(self._open.items()):
            if 2 * len(each.too_fast) > each.count:
                too_fast[index] = each.too_fast
            self._close(index)
        self._slow_down(too_fast)
        couplings, outdated = self._couplings()
        learned = self.learned
        learned.lessons = [
            lesson
            for index, lesson in enumerate(learned.lessons)
            if index not in outdated and same_speed(learned.speed(lesson.move), lesson.move)
        ]
        rounds = [(self._first[index], last) for index, last in sorted(self._last.items())]
        return CoilReport(learned.name, self.shots, self._period, rounds, couplings)

    def _check(self, recording: Recording) -> None:
        learned = self.learned
        channels = {"connection": f"ch{learned.channel}"}, {"connection": f"ch{recording.channel}"}
        if different := differences(learned.setup | channels[0], recording.setup | channels[1]):
            raise InputError(f"the file was learned with {different}: learn into a new file")
        if recording.simulated != learned.simulated:
            kinds = ["real", "simulated"][:: 1 if learned.simulated else -1]
            raise InputError(f"it is {kinds[0]}, and the file is from {kinds[1]} shots")
        if recording.mark in learned.seen:
            raise AlreadyLearned

    def _add_trial(self, trial: Trial) -> int | Unusable:
        """Gives its lesson's index."""
        lessons = self.learned.lessons
        if not same_speed(self.learned.speed(trial.move), trial.move):
            return Unusable.STALE
        if (index := same_move(self._table, trial.move)) is None:
            if (index := len(lessons)) >= MOST_MOVES:
                return Unusable.NO_ROOM
            none, errors = np.zeros(0), trial.errors
            lessons.append(Lesson(trial.move, trial.arrival, none, none, errors, errors))
            self._table = np.append(self._table, trial.move)
        if index in self._open and not self._open[index].takes(trial, self._negligible / 4):
            self._close(index)
        self._open.setdefault(index, Round(lessons[index])).add(trial)
        return index

    def _close(self, index: int) -> None:
        self._last[index] = self._open.pop(index).close(self._negligible)
        self._first.setdefault(index, self._last[index])

    def _slow_down(self, too_fast: dict[int, list[Array]]) -> None:
        """The planner takes a step's speed from its goal, and a ramp's from where it is."""
        learned, rows = self.learned, np.array(self.learned.currents)
        chosen = np.zeros(len(rows), bool)
        for index, currents in too_fast.items():
            move = learned.lessons[index].move
            if learned.speed(move) <= LEAST_SPEED:
                continue
            amps = np.concatenate(currents) if move["duration"] else levels(move)
            low = max(np.searchsorted(rows, amps.min(), side="right") - 1, 0)
            chosen[low : np.searchsorted(rows, amps.max()) + 1] = True
            self._last[index] = self._last[index]._replace(verdict=Verdict.SLOWED)
        slower = np.maximum(_SLOWER * np.array(learned.speeds), LEAST_SPEED)
        learned.speeds = np.where(chosen, slower, learned.speeds).tolist()

    def _couplings(self) -> tuple[list[CouplingReport], set[int]]:
        """Also gives the lessons that have learned what a new coupling will now answer."""
        known = {(it.name, it.channel): it for it in self.learned.couplings}
        reports, outdated = [], set()
        for other, found in self._stretches.items():
            if not found:
                continue
            if (fit := fit_coupling(found)) is None:
                reports.append(CouplingReport(other[0], None, 0.0))
                continue
            terms, rounds = fit.terms, 1
            if (before := known.get(other)) is None:
                outdated |= self._shared[other]
            else:
                rounds += before.rounds
                terms = before.terms + max(2 / rounds, 0.25) * (terms - before.terms)
            known[other] = Coupling(*other, tuple(terms.tolist()), rounds)
            reports.append(CouplingReport(other[0], float(terms[:-1].sum()), fit.disturbance))
        self.learned.couplings = list(known.values())
        return reports, outdated


class AlreadyLearned(Exception):
    """The file has this record in it."""
