"""The path of a set-point that goes after its goal as fast as the coil can follow."""

import math
from functools import lru_cache

import numpy as np

from ...coil.gains import GainSchedule, model_of
from ...coil.loop import loop_delay
from ...coil.mosfets import Array, CoilModel
from ...coil.settings import CoilSettings

#: The shares of the coil's fastest rise and fall that a plan uses. The rest is left for a supply
#: that has sagged or a coil that has warmed.
RISE_SHARE, FALL_SHARE = 0.8, 0.45
#: A step that is over before feedback can correct it uses only this much of those shares. The whole
#: is for those that take this many of the landing's time constants.
_BRIEF, _LONG_STEP = 0.78, 15
#: The rates of the exponential landing, and of the growth out of the MOSFETs' threshold, over the
#: loop's own. Feedback must have time to correct the model.
_LANDING, _GROWTH = 0.85, 2.0
#: That growth starts from this share of the goal, or of the fastest rise in a sample if less.
_SEED, _SEED_RISE = 0.02, 0.08
#: The landing aims this share of the step past its goal, so that it arrives in a finite time.
_BEYOND = 0.003
#: A goal beyond the supply's reach is still approached, at this share of the fastest rise.
_LEAST_RISE = 0.01
_LEAST_RATE = 100.0
_TABLE = 1024


class Pace:
    """What a coil and its loop can do, in amperes and samples."""

    def __init__(self, model: CoilModel, settings: CoilSettings, gains: Array) -> None:
        """`gains` has the schedule's `current`, `kp` and `ki`."""
        period, (rows, kp, ki) = settings.sample_period, gains
        at = np.linspace(0.05, 0.8, 9) * min(rows[-1], model.ceiling)
        rates = np.interp(at, rows, ki) * model.holding(at)[0] / settings.amps_per_volt
        # With hardly any integral gain there is no feedback to wait for.
        loop_rate = max(float(np.median(rates)), _LEAST_RATE)
        self.model = model
        #: From a sample until the readings, on average, show its gate voltage.
        self.delay = loop_delay(settings.latency, period) / period
        self.slew = (settings.max_slew or math.inf) * period
        self.landing = min(_LANDING * loop_rate * period, 0.35)
        self.growth = min(_GROWTH * loop_rate * period, 0.8)

        self._currents = np.linspace(0, settings.full_scale, _TABLE + 1)
        self._per_amp = _TABLE / settings.full_scale
        drains = model.supply * np.linspace(0, 1, 200) ** 2
        flat_out = model.current(settings.gate_limits[1], drains)
        spare = model.drain(self._currents) - np.interp(self._currents, flat_out, drains)
        per_volt = period / model.inductance
        self._rises = np.maximum(spare, _LEAST_RISE * model.supply) * per_volt
        self._rise_list: list[float] = self._rises.tolist()
        lag = np.interp(self._currents, rows, kp / np.maximum(ki, _LEAST_RATE * kp + 1e-9))
        self._slowest: list[float] = (np.maximum(lag, 1 / loop_rate) / period).tolist()
        self._fall = (model.clamp_voltage - model.supply) * per_volt
        self._fall_per_amp = (model.resistance + model.clamp_resistance) * per_volt

    def rise(self, current: Array) -> Array:
        """In one sample, with the gate fully open."""
        return np.interp(current, self._currents, self._rises)

    def fastest(self, level: float, goal: float) -> float:
        """What the coil can do in a sample on arriving at `goal` from `level`."""
        if goal > level:
            return self._rise_list[int(goal * self._per_amp)]
        return self._fall + self._fall_per_amp * goal

    def length(self, level: float, goal: float) -> float:
        """From 0 for a brief step to 1 for a long one."""
        return min(abs(goal - level) / self.fastest(level, goal) * self.landing / _LONG_STEP, 1.0)

    def slowest(self, current: float) -> float:
        """The time constant with which the loop mends a wrong gate voltage there."""
        return self._slowest[int(current * self._per_amp)]

    def fall(self, current: Array) -> Array:
        """In one sample, with the clamps conducting."""
        return self._fall + self._fall_per_amp * current


def pace_of(schedule: GainSchedule, settings: CoilSettings) -> Pace | None:
    """None for a schedule with no model."""
    model = model_of(schedule)
    gains = np.concatenate([schedule.current, schedule.kp, schedule.ki])
    return None if model is None else _pace(model, settings, gains.tobytes())


@lru_cache(maxsize=16)
def _pace(model: CoilModel, settings: CoilSettings, gains: bytes) -> Pace:
    return Pace(model, settings, np.frombuffer(gains).reshape(3, -1))


class Follower:
    """A set-point on its way. `level` is where it is."""

    def __init__(self, level: float) -> None:
        self.level = level
        self._speed = self._reach = 0.0
        self._goal, self._waiting, self._share = level, 0, 1.0

    def expect(self, pace: Pace, goal: float) -> None:
        """A jump of the goal. The gate moves at once, and the readings only after the delay."""
        if not self._waiting and (not self._speed or abs(goal - self._goal) > 4 * abs(self._speed)):
            self._waiting = math.ceil(pace.delay + 0.5)
        self._reach = max(self._reach, abs(goal - self.level))
        self._share = _BRIEF + (1 - _BRIEF) * pace.length(self.level, goal) ** 2

    def stop(self) -> None:
        self._speed, self._waiting, self._goal = 0.0, 0, self.level

    def follow(self, pace: Pace, goal: float, slope: float, count: int, path: list[float]) -> bool:
        """Adds up to `count` samples to `path`, and says whether it has arrived.

        The goal has itself just moved by `slope`.
        """
        if self._waiting:
            waited = min(self._waiting, count)
            self._waiting, before = 0, self._waiting - waited
            end = len(path) + waited
            self.follow(pace, self._goal, 0.0, waited, path)
            path += [self.level] * (end - len(path))
            self._waiting, count = before, count - waited
            if not count:
                return False
        self._goal = goal
        level, speed, landing, slew = self.level, self._speed, pace.landing, pace.slew
        rises, per_amp, growth = pace._rise_list, pace._per_amp, pace.growth
        up, down = RISE_SHARE * self._share, FALL_SHARE * self._share
        fall, fall_per_amp = down * pace._fall, down * pace._fall_per_amp
        self._reach = max(self._reach, abs(goal - slope - level))
        beyond, seed = _BEYOND * self._reach, min(_SEED * goal, _SEED_RISE * rises[0])
        for _ in range(count):
            # Comparisons, since this loop is the planner's cost and `min` is several times slower.
            gap = goal - slope - level
            pull = landing * (gap + beyond if gap > 0 else gap - beyond)
            wanted = move = slope + pull if abs(pull) < abs(gap) else goal - level
            if move > 0:
                most = up * rises[int(level * per_amp)]
                if most > growth * (level + seed):
                    most = growth * (level + seed)
            else:
                most = fall + fall_per_amp * level
            if most > slew:
                most = slew
            if not -most <= move <= most:
                move = most if move > 0 else -most
            if wanted == move == goal - level:
                level, speed = goal, slope
                path.append(goal)
                break
            speed = move
            level = level + move if level > -move else 0.0
            path.append(level)
            slope = 0.0
        self.level, self._speed = level, speed
        return level == goal

    def coast(self, pace: Pace, goal: float, count: int) -> bool:
        """With no plan in charge, the current goes to `goal` as fast as it can."""
        for _ in range(count):
            rise = pace._rise_list[min(int(self.level * pace._per_amp), _TABLE)]
            fall = pace._fall + pace._fall_per_amp * self.level
            self.level = min(max(goal, self.level - fall), self.level + rise)
            if self.level == goal:
                break
        self.stop()
        return self.level == goal
