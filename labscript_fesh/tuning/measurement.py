"""Measures a coil's response at a range of currents, through the driver alone."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..coil.gains import Gains, GainSchedule, as_schedule
from ..driver import Controller
from ..errors import InputError
from ..program import CoilSettings
from ..program.wire.gain_table import gain_rows
from .bench import Bench, Pulse
from .chain import Chain
from .curve import SETTLING
from .edges import measure_edges
from .fitting import PlantFit, fit_sweep
from .heating import VOLTS_PER_KELVIN
from .holding import Holding
from .notes import at_currents
from .plants import PlantCurve
from .response import Response, Sweep
from .survey import AIM, Survey
from .sweeper import SIGNALS, LoopSweeper, Signal, Sweeper, WarmSweeper
from .warmth import at_large_currents, cold_curve

#: About the paper's 1 s in 23 s.
DUTY_CYCLE = 0.05

#: The first currents, as shares of the highest that can be held.
_OPEN_SHARES = (0.001, 0.004, 0.015, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)
_CLOSED_SHARES = (0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9)
#: Currents are added where a straight line between two is further than this from the curve.
_BEND, _MAX_CURRENTS = 0.008, 36
#: A sweep whose typical tone is less exact than this is done again, with more excitation.
_NOISY, _MAX_BOOST = 0.03, 8.0
#: Currents that differ by less than this share are the same in a response's file.
_SAME = 1e-5
#: Kelvin. A hold of a second heats a junction some twice as much as a pulse, and so past 175 C.
_HOT = 75.0
#: The static curve's share of the progress.
_SURVEY_SHARE = 0.3


class Measurement:
    """The open loop's response G or, given `gains`, the closed loop's T, without feed-forward.

    The current stays within `settings.limits`. `currents` are chosen from the static curve unless
    given. `signal` 'sine' is the paper's stepped sine, and `excitation` scales either signal.
    `progress` is called with the share that is done and what was last measured. `confirm` is
    given a warning before the gate passes 5 V with no current seen and no validation ADC, and
    returns whether to go on. The response keeps `settings.supply_voltage`.

    However `run` ends, the coil is off, and `response` has what was measured until then.
    """

    def __init__(
        self,
        controller: Controller,
        settings: CoilSettings,
        *,
        gains: Gains | GainSchedule | None = None,
        currents: Sequence[float] | None = None,
        signal: Signal = "multisine",
        excitation: float = 1.0,
        duty_cycle: float = DUTY_CYCLE,
        progress: Callable[[float, str], None] = lambda share, text: None,
        confirm: Callable[[str], bool] = lambda warning: True,
    ) -> None:
        if signal not in SIGNALS:
            raise InputError(f"signal={signal!r}: choose {' or '.join(SIGNALS)}")
        if not 0 < duty_cycle <= 1:
            raise InputError(
                f"duty_cycle={duty_cycle:g}: give the coil's share of the time, 0 to 1"
            )
        if not 0.01 <= excitation <= 100:
            raise InputError(f"excitation={excitation:g}: give 0.01 to 100; the usual is 1")
        if currents is not None and not len(currents):
            raise InputError("currents is empty: give at least one, or None to have them chosen")
        for current in currents if currents is not None else ():
            if not 0 < current <= settings.limits[1]:
                raise InputError(
                    f"cannot measure at {current:g} A: give currents above 0 and up to the "
                    f"limit of {settings.limits[1]:g} A"
                )
        if gains is not None:
            gain_rows(gains, settings)
        self._schedule = None if gains is None else as_schedule(gains)
        self._bench = Bench(controller, settings, duty_cycle)
        self._settings, self._chain = self._bench.settings, Chain.of(settings)
        self._survey = Survey(self._bench, confirm)
        # It is the survey's own until the MOSFETs' heat has been taken out of it.
        self._curve = self._survey.curve
        self._edges = np.empty((0, 2))
        self._currents, self._signal, self._excitation = currents, signal, excitation
        self._progress = progress
        self._sweeps: dict[float, Sweep] = {}
        #: What a user should be told, such as where the supply runs out.
        self.notes: list[str] = []

    @property
    def on_time(self) -> float:
        """Seconds for which the gate has been driven."""
        return self._bench.on_time

    @property
    def threshold(self) -> float:
        """The highest gate voltage at which no current was seen."""
        return self._curve.threshold

    @property
    def ceiling(self) -> float | None:
        """The current at which the supply runs out; None if the limit comes first."""
        return self._survey.ceiling

    @property
    def response(self) -> Response:
        static = list(zip(self._curve.gates, self._curve.currents, strict=False))
        return Response(
            tuple(self._sweeps[current] for current in sorted(self._sweeps)),
            np.reshape(static, (-1, 2)),
            self._chain,
            closed_loop=self._schedule is not None,
            simulated=self._bench.controller.identity.simulated,
            edges=self._edges,
            supply_voltage=self._settings.supply_voltage,
        )

    def run(self) -> Response:
        if self.on_time:
            raise InputError("this Measurement has already run: make a new one")
        self._survey.run(lambda share, text: self._progress(_SURVEY_SHARE * share, text))
        if self._schedule is None:
            sweeper = self._prepare_open_loop()
        else:
            sweeper = LoopSweeper(self._bench, self._curve, self._signal, self._schedule)
        self._sweep_all(sweeper)
        self._note_noise(sweeper)
        self._note_bench(sweeper)
        self._progress(1.0, "done")
        return self.response

    def _note_bench(self, sweeper: Sweeper) -> None:
        if sag := self._survey.supply.sag or sweeper.supply.sag:
            self.notes.append(sag)
        if (kelvin := sweeper.largest_fall / VOLTS_PER_KELVIN) > _HOT:
            self.notes.append(
                f"a pulse lowers the MOSFETs' threshold by up to {sweeper.largest_fall:.2f} V, "
                f"which is a rise of about {kelvin:.0f} K, and a long hold could destroy them: "
                "lower the supply's voltage, or share the current among more of them"
            )

    def _prepare_open_loop(self) -> Sweeper:
        """Takes the heat out of the static curve, and measures the edges."""
        bench, survey = self._bench, self._survey
        sweeper, holding = Sweeper(bench, self._curve, self._signal), None
        if survey.heating is not None:
            heating = at_large_currents(bench, survey.curve, survey.steps, survey.heating)
            self._curve = cold_curve(survey.curve, survey.steps, heating)
            sweeper = WarmSweeper(bench, self._curve, self._signal, heating)
            holding = Holding(bench, self._curve, heating)
        curve = self._curve

        def held(current: float) -> Pulse:
            gate = curve.gate_for(current)
            settling = 0.004 + SETTLING * curve.lag_at(gate)
            if holding is not None:
                return holding.pulse(current, settling + SETTLING * holding.lag)
            pulse = bench.pulse()
            pulse.ramp(curve.ramp_time(gate), curve.threshold, gate)
            pulse.gate(settling, gate)
            return pulse

        # How fast an edge is cannot be known beforehand, so `max_slew` rules them out.
        if self._settings.max_slew is None:
            self._edges, rising = measure_edges(bench, curve, survey.curve.gates[-1], held)
            survey.supply.check_rise(rising)
        return sweeper

    def _sweep_all(self, sweeper: Sweeper) -> None:
        currents = self._first_currents()
        refine = self._currents is None and self._schedule is None
        expected = _MAX_CURRENTS if refine else len(currents)
        fits: list[PlantFit] = []
        for done in range(1, expected + 1):
            current = currents.pop(0) if currents else self._sharpest_bend(fits)
            if current is None:
                break
            sweep = self._sweep(sweeper, current)
            # A current that is out of reach gives the highest again, and a file has each once.
            if any(math.isclose(sweep.current, other, rel_tol=_SAME) for other in self._sweeps):
                continue
            self._sweeps[sweep.current] = sweep
            if refine:
                fits.append(fit_sweep(sweep, self._chain))
            share = _SURVEY_SHARE + (1 - _SURVEY_SHARE) * done / expected
            self._progress(share, f"response at {sweep.current:.4g} A")

    def _first_currents(self) -> list[float]:
        curve, ceiling = self._curve, self._survey.ceiling
        lowest, highest = self._settings.gate_limits
        top = AIM * self._settings.limits[1]
        # Where creep stopped the survey short of the limit, a loop can still hold the rest.
        if ceiling is not None or self._survey.heating is None:
            top = min(top, curve.current_at(highest - 0.02 * (highest - lowest)))
        if ceiling is not None:
            top = min(top, 0.97 * ceiling)
            flat = curve.slope_at(highest) < curve.steepest_up_to(highest) / 2
            starved = flat or self._survey.curve.gates[-1] < highest
            cause = "the supply runs out" if starved else "gate_limits stops the current"
            self.notes.append(f"{cause} at {ceiling:.4g} A, with the gate at {highest:g} V")
        if self._currents is None:
            shares = _OPEN_SHARES if self._schedule is None else _CLOSED_SHARES
            return [share * top for share in shares if share * top > curve.currents[0]]
        reach = top if ceiling is not None else self._settings.limits[1]
        if beyond := [f"{current:g} A" for current in self._currents if current > reach]:
            self.notes.append(
                f"{', '.join(beyond)} left out: {top:.4g} A is the most to measure at"
            )
        return sorted({min(current, top) for current in self._currents if current <= reach})

    def _sharpest_bend(self, fits: list[PlantFit]) -> float | None:
        """The current where the plant is least well known from those on either side."""
        fits = sorted((each for each in fits if each.usable), key=lambda each: each.current)
        if len(fits) < 3 or (curve := PlantCurve(fits, self._chain)).smooth is None:
            return None
        terms, currents = curve.terms[:, :2], curve.currents
        middles = curve.smooth((curve.axis[1:] + curve.axis[:-1]) / 2)[:, :2]
        bend = np.abs(middles - (terms[1:] + terms[:-1]) / 2).max(axis=1)
        # A smooth curve through few points misses a corner, so a large change counts as well.
        bend += 0.02 * np.abs(np.diff(terms, axis=0)).max(axis=1)
        bend *= np.minimum(1, currents[1:] / (0.1 * currents[-1]))
        bend *= np.diff(currents) > 0.002 * currents[-1]
        worst = int(np.argmax(bend))
        return float(currents[worst : worst + 2].mean()) if bend[worst] > _BEND else None

    def _sweep(self, sweeper: Sweeper, current: float) -> Sweep:
        sweep = sweeper.sweep(current, self._excitation)
        if sweep.noise > _NOISY and current not in sweeper.oscillating:
            boost = min(2 * sweep.noise / _NOISY, _MAX_BOOST)
            louder = sweeper.sweep(current, boost * self._excitation)
            return min(sweep, louder, key=lambda each: each.noise)
        return sweep

    def _note_noise(self, sweeper: Sweeper) -> None:
        noisy = [amps for amps, s in sorted(self._sweeps.items()) if s.noise > 3 * _NOISY]
        cause = "look for pick-up, or raise the excitation"
        if self._settings.max_slew is not None:
            cause = "max_slew may keep the test signal too small"
        if sweeper.oscillating:
            where = at_currents(sorted(sweeper.oscillating))
            self.notes.append(f"the loop oscillates {where}: lower the gains")
        elif noisy:
            self.notes.append(f"the response is noisy {at_currents(noisy)}: {cause}")
