"""Measures a coil's response at a range of currents, through the driver alone."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from ..coil.gains import Gains, GainSchedule, as_schedule
from ..driver import Controller
from ..errors import InputError
from ..program import CoilSettings
from ..program.wire.gain_table import gain_rows
from .bench import Bench, MeasurementError
from .chain import Chain
from .edges import measure_edges
from .excitation import FADE, Tones, odd_bins
from .fitting import PlantFit, fit_sweep
from .notes import at_currents
from .response import Response, Sweep
from .schedule import PlantCurve
from .survey import AIM, SETTLING, Survey

Signal = Literal["multisine", "sine"]
SIGNALS: tuple[Signal, ...] = get_args(Signal)
#: About the paper's 1 s in 23 s.
DUTY_CYCLE = 0.05

#: The first currents, as shares of the highest that can be held.
_OPEN_SHARES = (0.001, 0.004, 0.015, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)
_CLOSED_SHARES = (0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9)
#: Currents are added where a straight line between two is further than this from the curve.
_BEND, _MAX_CURRENTS = 0.008, 36
#: The highest tone, in cycles a sample.
_HIGHEST = 0.32
_SHORTEST_WINDOW, _MAX_WINDOW_SAMPLES = 0.12, 1 << 14
#: A sweep whose typical tone is less exact than this is done again, with more excitation.
_NOISY, _MAX_BOOST = 0.03, 8.0
#: The static curve's share of the progress.
_SURVEY_SHARE = 0.3


class Measurement:
    """The open loop's response G or, given `gains`, the closed loop's T, without feed-forward.

    The current stays within `settings.limits`. `currents` are chosen from the static curve unless
    given. `signal` 'sine' is the paper's stepped sine, and `excitation` scales either signal.
    `progress` is called with the share that is done and what was last measured. `confirm` is
    given a warning before the gate passes 5 V with no current seen, and returns whether to go on.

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
        self._bench = Bench(controller, settings, self._schedule or Gains(), duty_cycle)
        self._settings, self._chain = self._bench.settings, Chain.of(settings)
        self._survey = Survey(self._bench, confirm)
        self._edges = np.empty((0, 2))
        self._currents, self._signal, self._excitation = currents, signal, excitation
        self._progress = progress
        self._oscillating: set[float] = set()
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
        return self._survey.threshold

    @property
    def ceiling(self) -> float | None:
        """The current at which the supply runs out; None if the limit comes first."""
        return self._survey.ceiling

    @property
    def response(self) -> Response:
        static = list(zip(self._survey.gates, self._survey.currents, strict=False))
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
        # How fast an edge is cannot be known beforehand, so `max_slew` rules them out.
        if self._schedule is None and self._settings.max_slew is None:
            self._edges = measure_edges(self._bench, self._survey)
        self._sweep_all()
        self._note_noise()
        self._progress(1.0, "done")
        return self.response

    def _sweep_all(self) -> None:
        currents = self._first_currents()
        refine = self._currents is None and self._schedule is None
        expected = _MAX_CURRENTS if refine else len(currents)
        fits: list[PlantFit] = []
        for done in range(1, expected + 1):
            current = currents.pop(0) if currents else self._sharpest_bend(fits)
            if current is None:
                break
            sweep = self._sweep(current)
            self._sweeps[sweep.current] = sweep
            if refine:
                fits.append(fit_sweep(sweep, self._chain))
            share = _SURVEY_SHARE + (1 - _SURVEY_SHARE) * done / expected
            self._progress(share, f"response at {sweep.current:.4g} A")

    def _first_currents(self) -> list[float]:
        survey, (lowest, highest) = self._survey, self._settings.gate_limits
        top = survey.current_at(highest - 0.02 * (highest - lowest))
        top = min(top, AIM * self._settings.limits[1])
        if survey.ceiling is not None:
            top = min(top, 0.97 * survey.ceiling)
            starved = survey.slope_at(highest) < survey.steepest_up_to(highest) / 2
            cause = "the supply runs out" if starved else "gate_limits stops the current"
            self.notes.append(f"{cause} at {survey.ceiling:.4g} A, with the gate at {highest:g} V")
        if self._currents is None:
            shares = _OPEN_SHARES if self._schedule is None else _CLOSED_SHARES
            return [share * top for share in shares if share * top > survey.currents[0]]
        reach = top if survey.ceiling is not None else self._settings.limits[1]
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

    def _sweep(self, current: float) -> Sweep:
        sweep = self._sweep_at(current, self._excitation)
        if sweep.noise > _NOISY and current not in self._oscillating:
            boost = min(2 * sweep.noise / _NOISY, _MAX_BOOST)
            louder = self._sweep_at(current, boost * self._excitation)
            return min(sweep, louder, key=lambda each: each.noise)
        return sweep

    def _note_noise(self) -> None:
        noisy = [amps for amps, s in sorted(self._sweeps.items()) if s.noise > 3 * _NOISY]
        cause = "look for pick-up, or raise the excitation"
        if self._settings.max_slew is not None:
            cause = "max_slew may keep the test signal too small"
        if self._oscillating:
            where = at_currents(sorted(self._oscillating))
            self.notes.append(f"the loop oscillates {where}: lower the gains")
        elif noisy:
            self.notes.append(f"the response is noisy {at_currents(noisy)}: {cause}")

    def _sweep_at(self, current: float, excitation: float) -> Sweep:
        survey, rate = self._survey, self._settings.sample_rate
        gate = survey.gate_for(current)
        lag = survey.lag_at(gate)
        if self._schedule is not None:
            gains = self._schedule.at(current)
            g0 = survey.slope_at(gate) / self._settings.amps_per_volt
            lag = max(lag, 1 / (gains.ki * g0)) if gains.ki else lag
        # The closed loop's one figure, its bandwidth, rests on a few tones: it gets more of them.
        length = 1 if self._schedule is None else 2
        window = max(_SHORTEST_WINDOW * length**2, 2 * np.pi * lag)
        samples = min(2 ** math.ceil(math.log2(window * rate)), _MAX_WINDOW_SAMPLES)
        spare = self._settings.max_on_time - 2 * survey.ramp_time(gate) - 4 * FADE
        settling = min(SETTLING * lag + 0.005, samples / rate)
        while 1.5 * settling + samples / rate > spare and samples / rate > _SHORTEST_WINDOW / 4:
            samples //= 2

        rms = excitation * self._gate_swing(current, gate)
        bins = odd_bins(samples, _HIGHEST, 24 * length)
        if self._signal == "multisine":
            signals = [Tones.flat(rate, samples, bins, rms)]
        else:
            signals = [Tones.flat(rate, *_short_window(samples, each), rms) for each in bins]
        parts = [self._excite(current, gate, tones, settling) for tones in signals]
        frequency = np.concatenate([tones.frequency for tones in signals])
        values, errors, currents, gates = zip(*parts, strict=True)
        return Sweep(
            float(np.mean(currents)) if self._schedule is None else current,
            frequency,
            np.concatenate(values),
            np.concatenate(errors),
            float(np.mean(gates)),
        )

    def _gate_swing(self, current: float, gate: float) -> float:
        """Volts rms: enough to stand above the supply's noise, little enough to stay linear."""
        survey = self._survey
        slope = survey.slope_at(gate)
        volts = (0.0012 * current + 2e-4 * survey.currents[-1]) / slope
        # Past the gain's peak the MOSFETs let more of that noise through, and are more linear.
        volts *= min(survey.steepest_up_to(gate) / slope, 3)
        return min(max(volts, 100 * self._settings.volts_per_gate_code), 0.05 * current / slope)

    def _excite(
        self, current: float, gate: float, tones: Tones, settling: float
    ) -> tuple[NDArray[np.complex128], NDArray[np.float64], float, float]:
        """One pulse. Returns the response and its errors, and the mean current and gate."""
        survey, settings = self._survey, self._settings
        # The current that these gate tones should give. As set-points they ask as little of
        # the gate and of the supply's headroom, however fast the loop is.
        lagging = 1 + 2j * np.pi * tones.frequency * survey.lag_at(gate)
        amps = tones.times(survey.slope_at(gate) / lagging)
        scale = min(
            1.0,
            min(gate - settings.gate_limits[0], settings.gate_limits[1] - gate) / tones.peak,
            0.8 * min(current, settings.limits[1] - current) / amps.peak,
            0.9 * (settings.max_slew or math.inf) / amps.slew,
        )
        duration = FADE + settling + tones.window + 2 * FADE
        pulse = self._bench.pulse()
        pulse.ramp(survey.ramp_time(gate), survey.threshold, gate)
        if self._schedule is not None:
            pulse.gate(settling / 2, gate)
        start = pulse.time + FADE + settling
        if self._schedule is None:
            pulse.gate(duration, lambda t: gate + scale * tones.at(t, duration))
        else:
            pulse.current(duration, lambda t: current + scale * amps.at(t, duration))
        pulse.ramp(survey.ramp_time(gate), gate, survey.threshold)
        result = self._bench.run(pulse)

        first = int(np.searchsorted(result.t, start))
        inside = slice(first, first + tones.samples)
        measured, gates = result.current[inside], result.gate[inside]
        if measured.mean() < 0.2 * current - 0.002 * survey.currents[-1]:
            raise MeasurementError(
                f"{measured.mean():.3g} A flows where {current:.3g} A did before: the supply has "
                "switched off, or a lead has come loose"
            )
        # An oscillation sits at one frequency, where the tones' own noise does not show it.
        if self._schedule is not None and measured.std() > amps.peak * 3 + 0.002 * current:
            self._oscillating.add(current)
        cause = (
            gates * settings.amps_per_volt if self._schedule is None else result.setpoint[inside]
        )
        return *tones.response(cause, measured), float(measured.mean()), float(gates.mean())


def _short_window(samples: int, cycles: int) -> tuple[int, NDArray[np.int64]]:
    """A single fast sine needs no long window: about the same frequency, in fewer samples."""
    shorter = min(max(2 ** int(math.log2(max(cycles // 16, 1))), 1), 4)
    return samples // shorter, np.array([cycles // shorter])
