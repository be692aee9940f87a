"""Seeded shot scripts that mix every feature, through `CoilCurrent`, on varied coils.

A script is first a list of plain `Call`s, so that it can be printed and played at another time.
`python -m benchmarks scripts` checks thousands of them.
"""

import contextlib
import io
import math
from typing import NamedTuple

import labscript
import numpy as np

from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from tests import coils
from tests.script.shots import Lab

BENCHES = [coils.DEFAULT, coils.DEFAULT, coils.LARGE, coils.SMALL]
GAUSS_PER_AMP, OFFSET = 1.6, 2.0
_KINDS = {
    "step": 6,
    "constant": 2,
    "ramp": 2,
    "minjerk_ramp": 1,
    "exp_ramp": 1,
    "sine": 1,
    "square_wave": 0.5,
    "off": 1,
    "gate": 0.7,
    "wait": 0.7,
    "switch": 1,
    "bridge": 1,
    "set_gains": 0.7,
    "acquire": 0.3,
}


class Call(NamedTuple):
    kind: str
    #: Seconds since the call before it ended, and its own length.
    gap: float
    duration: float
    #: Amperes, and a number from 0 to 1 for whatever else the call needs.
    amps: float
    knob: float
    units: str


class Script(NamedTuple):
    bench: coils.Coil
    options: dict
    calls: list[Call]

    def __str__(self):
        return "\n".join(map(str, [self.bench, self.options, *self.calls]))


class Written(NamedTuple):
    """What playing a script into labscript gave."""

    lab: Lab
    coil: object
    stop: float
    #: Each step's time, what it returned, and its amperes.
    steps: list[tuple[float, float, float]]
    switchings: list[tuple[float, bool]]
    flips: list[float]
    #: The times of the open loop, in which the script gives no current.
    gates: list[float]
    warnings: list[str]


def random_script(seed):
    rng = np.random.default_rng(seed)
    bench = BENCHES[rng.integers(len(BENCHES))]
    top = 0.74 * bench.top
    sometimes = {
        "max_slew": (0.15, top * 10 ** rng.uniform(1.7, 2.7)),
        "feed_forward": (0.08, False),
        "default_value": (0.15, rng.uniform(0.02, 0.2) * top),
        "hold_after_shot": (0.1, True),
        "eddy_currents": (0.12, EddyCurrents([rng.uniform(0.01, 0.06)], [rng.uniform(3e-4, 3e-3)])),
        "mains": (0.08, Mains([1, 3], [2e-3, 1e-3], [30, 100], "A")),
        "switching_time": (0.3, 10 ** rng.uniform(-4.5, -3.3)),
        "gate_limits": (0.1, (rng.uniform(0, 2), 10)),
    }
    options = {name: value for name, (chance, value) in sometimes.items() if rng.random() < chance}
    weights = np.array(list(_KINDS.values()))
    calls, level = [], 0.0
    for kind in rng.choice(list(_KINDS), 9, p=weights / weights.sum()):
        near = np.clip(level + rng.normal() * top * 10 ** rng.uniform(-3, -1.3), top / 100, top)
        level = float(rng.choice([near, near, *rng.uniform(top / 100, top, 3), level, 0]))
        gap = rng.choice([0, 10 ** rng.uniform(-4.7, -2.5), 10 ** rng.uniform(-2.3, -1.8)])
        duration = 10 ** rng.uniform(-4.3, -2)
        units = rng.choice(["A", "A", "G"])
        calls.append(Call(str(kind), float(gap), duration, level, rng.random(), str(units)))
    return Script(bench, options, calls)


def write(script, path, start=0.002):
    """Compiles the script, from `start` on. A refusal raises `LabscriptError`."""
    lab, printed = Lab(path), io.StringIO()
    try:
        with contextlib.redirect_stderr(printed):
            author = _Author(lab, script)
            t = start
            for call in script.calls:
                t += call.gap
                t += getattr(author, call.kind)(t, call)
            stop = t + 0.03
            labscript.stop(stop)
    finally:
        labscript.labscript_cleanup()
    events = author.steps, author.switchings, author.flips, author.gates
    return Written(lab, author.coil, stop, *events, printed.getvalue().splitlines())


class _Author:
    """A method for each kind of call. It returns the time that the call takes."""

    def __init__(self, lab, script):
        self.igbt = labscript.DigitalOut("igbt", lab.card, "port0/line1", default_value=1)
        self.helmholtz = labscript.DigitalOut("helmholtz", lab.card, "port0/line2")
        self.schedule, self.top = coils.schedule(script.bench), script.bench.top
        self.coil = lab.start(
            limits=(0, script.bench.limit),
            gains=self.schedule,
            field_calibration=(GAUSS_PER_AMP, OFFSET),
            series_switch=self.igbt,
            bridge=self.helmholtz,
            continuous_current=script.bench.limit,
            **script.options,
        )
        self.steps, self.switchings, self.flips, self.gates = [], [], [], []
        #: None in open loop.
        self.level = script.options.get("default_value", 0.0)

    def step(self, t, call):
        seconds = self.coil.step(t, self._final(call), call.units)
        self.steps.append((t, seconds, call.amps))
        return seconds if call.knob < 0.9 else seconds * call.knob / 2

    def constant(self, t, call):
        self.coil.constant(t, self._final(call), call.units)
        return 1e-5

    def ramp(self, t, call):
        initial = self._initial(call)
        return self.coil.ramp(t, call.duration, initial, self._final(call), units=call.units)

    def minjerk_ramp(self, t, call):
        initial = self._initial(call)
        return self.coil.minjerk_ramp(t, call.duration, initial, self._final(call), call.units)

    def exp_ramp(self, t, call):
        ends, lag = (self._initial(call), self._final(call)), call.duration * (0.1 + call.knob)
        return self.coil.exp_ramp_t(t, call.duration, *ends, lag, units=call.units)

    def sine(self, t, call):
        level, size, hertz = self._wave(call)
        return self.coil.sine(t, call.duration, size, math.tau * hertz, 0, level)

    def square_wave(self, t, call):
        level, size, hertz = self._wave(call)
        return self.coil.square_wave(t, call.duration, size, hertz / 4, 0, level, 0.5)

    def off(self, t, call):
        self.coil.off(t)
        self.level = 0.0
        return 1e-5

    def gate(self, t, call):
        self.coil.gate.constant(t, np.interp(call.amps, self.schedule.current, self.schedule.gate))
        self.level = None
        self.gates.append(t)
        return call.duration

    def wait(self, t, call):
        return labscript.wait(f"wait{t}", t + 1e-5) + 2e-5

    def switch(self, t, call):
        self.igbt.go_low(t)
        self.igbt.go_high(t + call.duration)
        self.switchings += [(t, False), (t + call.duration, True)]
        # Half of the time, the next call comes just as the switch closes.
        return call.duration + 1e-5 * (call.knob < 0.5)

    def bridge(self, t, call):
        """To and fro, mostly with time for the current to go, and sometimes without."""
        self.coil.off(t) if call.knob < 0.5 else self.coil.constant(t, 0)
        self.level = 0.0
        flip = t + call.duration + (0.012 if call.amps > 0.1 * self.top else 0)
        self.helmholtz.go_high(flip)
        self.helmholtz.go_low(flip + 1e-4)
        self.flips += [flip, flip + 1e-4]
        return flip + 1e-3 - t

    def set_gains(self, t, call):
        self.coil.set_gains(t, self.schedule if call.knob < 0.5 else coils.slower(self.schedule))
        return 0

    def acquire(self, t, call):
        self.coil.acquire(f"window{t}", t, t + 0.002 + call.duration, decimation=8)
        return 1e-6

    def _initial(self, call):
        return self._in_units(self.top / 4, call) if self.level is None else None

    def _final(self, call):
        self.level = call.amps
        return self._in_units(call.amps, call)

    def _in_units(self, amps, call):
        return amps * GAUSS_PER_AMP + OFFSET if call.units == "G" else amps

    def _wave(self, call):
        self.level = level = max(self.level or 0, self.top / 20)
        return level, self.top * 10 ** (-3.7 + 1.3 * call.knob), min(2 / call.duration, 2500)
