"""What the law's two integrators do in a move and after it, as MOVE words.

The plan's gate voltage does the moving, so the error that a move leaves is mostly lateness. An
integrator that summed it would overshoot. `gateware_amaranth.interface.law` defines the word.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.law import MOVE

from . import constants as c
from .moves import Leg, Move
from .survey import Flags, Rows, Survey, before

#: The second integrator keeps its value. The law forgets its past.
PAUSE, FRESH = MOVE.pack(pause=1), MOVE.pack(fresh=1)
_MOST_CLOSING = MOVE.largest("closing")


class Stretch(NamedTuple):
    """Samples that have one MOVE word."""

    first: int
    stop: int
    word: int


def stretches(survey: Survey, moves: list[Move]) -> list[Stretch]:
    """In order, and with none empty."""
    found, calm_until = [], _calm_until(survey)
    for move in moves:
        stops = [*(leg.offset for leg in move.legs[1:]), len(move.path)]
        for leg, stop in zip(move.legs, stops, strict=True):
            # The first integrator is held in the delay, while the readings still show what came
            # before. It runs at the foot of a rise, and is held again from there on.
            begins = min(leg.offset + leg.pace.lead, stop)
            edges = leg.offset, begins, _end_of_foot(leg, move.path, begins, stop), stop
            hold = _hold(leg)
            words = hold | PAUSE, PAUSE, hold | PAUSE
            for (first, end), word in zip(pairwise(edges), words, strict=True):
                found.append(Stretch(move.first + first, move.first + end, word))
        if move.arrived:
            found += _after(move, hold, calm_until.item(move.rows[-1]))
    return [each for each in found if each.stop > each.first]


def pauses(survey: Survey, fast: Rows) -> list[Stretch]:
    """A brief fast ramp leaves an error as a move does, so the second integrator waits for it."""
    ends = np.flatnonzero(np.diff(survey.first[fast], append=-1) != 1)
    starts, calm_until = np.append(0, ends + 1)[:-1], _calm_until(survey)
    found = []
    for first, last in zip(fast[starts].tolist(), fast[ends].tolist(), strict=True):
        pace, stop = survey.paces[survey.track.schedule[last]], survey.first.item(last) + 1
        assert pace is not None
        pause = round(c.PAUSE_AFTER * pace.slowest(survey.goal.item(last)))
        if last - first < pause:
            found.append(
                Stretch(survey.first.item(first), min(stop + pause, calm_until.item(last)), PAUSE)
            )
    return found


def restarts(survey: Survey) -> Flags:
    """The rows at which the law's past is no guide.

    The integrator runs down at 0 A, open loop moves it, and a brief off leaves a large error.
    """
    track, idle = survey.track, survey.idle
    # The first samples of a ramp from 0 A do not count, and any hold counts as long.
    flat = survey.settings.sample_period * (survey.slope == 0)
    weight = np.where(track.count == 1, flat, c.LONG_IDLE)
    seconds = np.cumsum(weight * idle)
    idled = seconds - np.maximum.accumulate(seconds * ~idle) > c.LONG_IDLE * (1 - 1e-6)
    return (before(idled, False) | survey.after_open_loop | survey.resumes) & survey.steered & ~idle


def _hold(leg: Leg) -> int:
    """The word that holds the first integrator while the current closes on the set-point."""
    codes = leg.pace.closing(leg.level, leg.goal) / leg.pace.amps_per_code
    return int(min(max(codes, c.LEAST_CLOSING_CODES), _MOST_CLOSING))


def _end_of_foot(leg: Leg, path: list[float], start: int, stop: int) -> int:
    """The index in the path at which a rise has left the threshold behind."""
    top = min(c.FOOT_SAMPLES * leg.pace.rises[0], c.FOOT_OF_GOAL * max(leg.goal, path[stop - 1]))
    return next((index for index in range(start, stop) if path[index] >= top), stop)


def _after(move: Move, hold: int, until: int) -> list[Stretch]:
    leg = move.legs[-1]
    held = min(move.stop + c.HOLD_AFTER * len(move.path), until)
    paused = min(move.stop + round(c.PAUSE_AFTER * leg.pace.slowest(move.path[-1])), until)
    both = min(held, paused)
    return [
        Stretch(move.stop, both, hold | PAUSE),
        Stretch(both, held, hold),
        Stretch(both, paused, PAUSE),
    ]


def _calm_until(survey: Survey) -> NDArray[np.int64]:
    """For each row, the sample at which the next instruction, wait or move begins."""
    track = survey.track
    begins = survey.step | survey.too_fast | ~survey.steered | (track.count == 0)
    begins[1:] |= np.diff(track.source) != 0
    stops = survey.first + track.count
    ends = np.where(np.append(begins[1:], True), stops, stops[-1])
    return np.minimum.accumulate(ends[::-1])[::-1]
