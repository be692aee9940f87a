"""The shape of a move: a set-point that chases its goal, one sample at a time.

A step has four parts. The set-point is *delayed* as the readings are, *grows* exponentially if it
starts near 0 A, *travels* at a fraction of the coil's fastest rate, and *lands* exponentially.
Nothing switches between the last three: each is a limit on the speed, and the least one holds.
"""

from ...errors import InputError
from . import constants as c
from .pace import Pace


def _boldness(pace: Pace, level: float, goal: float) -> float:
    """A factor on the speed, from `BRIEF_FRACTION` for a brief step to 1 for a long one."""
    return c.BRIEF_FRACTION + (1 - c.BRIEF_FRACTION) * pace.longness(level, goal)


class Follower:
    def __init__(self, level: float) -> None:
        #: Amperes: where the set-point is, and where it has been in each sample so far.
        self.level = level
        self.path: list[float] = []
        #: The goal that it last heeded, and the samples for which it will heed no other.
        self._goal, self._delay = level, 0
        #: The largest gap to a goal so far, in amperes.
        self._size = 0.0
        #: How much of `RISE_FRACTION` and `FALL_FRACTION` it may use.
        self._boldness = 1.0

    def begin_step(self, pace: Pace, goal: float, partly_played: bool = False) -> None:
        """The gate must not move before the instruction, so the set-point is delayed instead.

        The delay is a sample longer if the first sample is only `partly_played`.
        """
        self._delay = self._delay or pace.lead + partly_played
        self._boldness = _boldness(pace, self.level, goal)

    def follow(self, pace: Pace, goal: float, slope: float, samples: int) -> bool:
        """Adds up to `samples` to the path, and says whether it has arrived.

        `slope` is how far the goal has itself just moved, if it is part of a ramp.
        """
        if delayed := min(self._delay, samples):
            end = len(self.path) + delayed
            if self.level != self._goal:
                self._chase(pace, self._goal, 0.0, delayed)
            self.path += [self.level] * (end - len(self.path))
            self._delay -= delayed
        if not self._delay:
            self._goal = goal
        if delayed == samples:
            return False
        self._check_length(pace, goal, samples)
        return self._chase(pace, goal, slope, samples - delayed)

    def _chase(self, pace: Pace, goal: float, slope: float, samples: int) -> bool:
        # This loop is most of the planner's cost, so it has local names and no `min`.
        level, path, slew = self.level, self.path, pace.slew
        travel, landing, growth = pace.speeds(goal)
        rises, falls, entries_per_amp = pace.rises, pace.falls, pace.entries_per_amp
        if abs(goal - slope - level) > self._size:
            self._size = abs(goal - slope - level)
            if self._boldness < 1:
                self._boldness = max(self._boldness, _boldness(pace, level, goal))
        travel *= self._boldness
        up, down = c.RISE_FRACTION * travel, c.FALL_FRACTION * travel
        seed = min(c.SEED_OF_GOAL * goal, c.SEED_OF_RISE * rises[0]) + pace.amps_per_code
        beyond = c.AIM_BEYOND * self._size + pace.amps_per_code

        for _ in range(samples):
            # The landing: keep up with a moving goal, and close a fixed fraction of the gap.
            gap = goal - slope - level
            catching_up = landing * (gap + beyond if gap > 0 else gap - beyond)
            lands = abs(catching_up) >= abs(gap)
            speed = slope + (gap if lands else catching_up)

            # The travel and the growth, and `max_slew` over both.
            if speed > 0:
                most = up * rises[int(level * entries_per_amp)]
                if most > growth * (level + seed):
                    most = growth * (level + seed)
            else:
                most = down * falls[int(level * entries_per_amp)]
            if most > slew:
                most = slew

            if abs(speed) > most:
                speed = most if speed > 0 else -most
            elif lands:
                self.level = goal
                path.append(goal)
                return True
            level = level + speed if level > -speed else 0.0
            path.append(level)
            slope = 0.0
        self.level = level
        return False

    def _check_length(self, pace: Pace, goal: float, samples: int) -> None:
        """It bounds the loop, which ends within a few times the shortest move."""
        room = c.MOST_PLANNED_SAMPLES - len(self.path)
        if samples > room and pace.shortest_move(self.level, goal) > room:
            raise InputError(
                f"the move from {self.level:.6g} A to {goal:.6g} A would take more than "
                f"{c.MOST_PLANNED_SAMPLES:,} samples, which no board can hold: write a ramp, raise "
                "max_slew if it is given, or check the schedule's model of the coil"
            )
