"""Redraws figures 2 to 7 of Thomas and Kjærgaard (doi:10.1063/1.5128935) from the virtual rig.

    python paper_figures.py --out figures [--quick] [--figures 2 5]

Everything here is simulated; docs/paper-figures.md compares it with what the paper measured.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from labscript_fesh import Gains, analysis, tuning
from labscript_fesh.driver import Controller
from labscript_fesh.program import CoilSettings, Timeline

#: The paper's controller plays a waveform as it is written.
SETTINGS = CoilSettings(limits=(0, 350), planning=False)
BANDWIDTH = 2000
#: Not published, so assumed: the coil's field, and the atoms' noise in the fraction transferred.
GAUSS_PER_AMP, BACKGROUND_GAUSS, DETECTION_NOISE = 2.9, 0.4, 0.005


def rig(supply=12.5, **options):
    query = "&".join(f"{name}={value}" for name, value in {"supply": supply, **options}.items())
    return Controller(f"virtual://coil?{query}")


def measure(supply, **options):
    # A simulated coil needs no time to cool.
    with rig(supply) as controller:
        return tuning.Measurement(controller, SETTINGS, duty_cycle=1, **options).run()


@cache
def open_loop(supply):
    return measure(supply)


@cache
def design(supply, bandwidth=BANDWIDTH, method="paper", feed_forward=False):
    """By default as in the paper: its Eq. 6, and no feed-forward."""
    response = open_loop(supply)
    return tuning.tune(response, bandwidth, method=method, feed_forward=feed_forward).schedule


def ramp_and_hold(gains, amps, ramp=0.1, hold=0.9):
    """The paper's shot: a minimum-jerk ramp from t = 0, a hold, and off."""

    def minimum_jerk(t):
        x = t / ramp
        return amps * x**3 * (10 - 15 * x + 6 * x**2)

    timeline = Timeline(SETTINGS, gains)
    timeline.current(0, ramp, minimum_jerk)
    timeline.off(ramp + hold)
    return timeline.compile(ramp + hold + 0.001)


def two_panels(figure, title, **options):
    figure.suptitle(f"{title} (simulated)", fontsize="medium")
    panels = figure.subplots(2, 1, **options)
    for axes in panels:
        axes.grid(alpha=0.3)
    return panels


def plant_parameters(figure, quick):
    gain, corner = two_panels(figure, "The plant against the current", sharex=True)
    for supply, style in ((12.5, "o-"), (7.2, "s-")):
        fits = [each for each in tuning.fit(open_loop(supply)) if each.usable]
        current, g0, w1 = np.transpose([(each.current, each.g0, each.w1) for each in fits])
        gain.plot(current, g0, style, markersize=4, label=f"{supply} V supply")
        corner.semilogy(current, w1 / (2 * np.pi), style, markersize=4)
        print(
            f"{supply} V: G0 peaks at {g0.max():.2f} near {current[g0.argmax()]:.0f} A, and is "
            f"{g0[-1]:.3f} at {current[-1]:.0f} A; f1 falls from {w1[0] / 2 / np.pi:.0f} to "
            f"{w1[-1] / 2 / np.pi:.0f} Hz; {sum(np.isfinite(each.w2) for each in fits)} of "
            f"{len(fits)} fits need the second order"
        )
    per_volt = SETTINGS.amps_per_volt
    volts = gain.secondary_xaxis("top", functions=(lambda i: i / per_volt, lambda v: v * per_volt))
    volts.set_xlabel("ADC voltage (V)")
    gain.set_ylabel("Gain $G_0$ (V/V)")
    corner.set(xlabel="Current (A)", ylabel=r"$\omega_1/2\pi$ (Hz)")
    gain.legend()


def gain_scheduling(figure, quick):
    current, error = two_panels(figure, "A ramp to 180 A on a 7.2 V supply", sharex=True)
    cases = {
        "fixed gains, tuned for 180 A": design(7.2).at(180),
        "scheduled gains": design(7.2),
        "scheduled, with feed-forward": design(7.2, feed_forward=True),
    }
    with rig(7.2) as controller:
        for label, gains in cases.items():
            result = controller.run(ramp_and_hold(gains, 180, hold=0.03))
            on = result.drive != 0
            t, amps, setpoint = result.t[on] * 1e3, result.current[on], result.setpoint[on]
            miss = amps - setpoint
            current.plot(t, amps, linewidth=1, label=label)
            error.plot(t, miss, linewidth=0.8)
            print(
                f"{label}: reaches 0.1 A at {t[np.argmax(amps > 0.1)]:.1f} ms; error "
                f"{np.abs(miss).max():.3g} A at most, {np.sqrt(np.mean(miss**2)):.3g} A rms"
            )
    current.plot(t, setpoint, "k:", linewidth=1, label="set-point")
    current.set_ylabel("Current (A)")
    error.set_yscale("symlog", linthresh=0.1)
    error.set(xlabel="Time (ms)", ylabel="Current − set-point (A)")
    current.legend()


def closed_loop_response(figure, quick):
    gain, cutoff = two_panels(figure, "The closed loop at 150 A on a 12.5 V supply")
    targets = (200, 2000) if quick else (100, 200, 500, 1000, 2000)
    response = measure(12.5, currents=[150])
    (plant,) = tuning.fit(response)
    for method, name in (("paper", "the paper's Eq. 6"), ("sampled", "fesh tune's default")):
        found = []
        for target, marker in zip(targets, "os^D*", strict=False):
            gains = tuning.tune(response, target, method=method).schedule
            (sweep,) = measure(12.5, gains=gains, currents=[150]).sweeps
            found.append(sweep.bandwidth())
            if method == "paper":
                label = f"{target} Hz"
                (dots,) = gain.loglog(sweep.frequency, abs(sweep.values), marker, ms=3, label=label)
                smooth = np.geomspace(*sweep.frequency[[0, -1]], 300)
                model = tuning.closed_loop(plant, gains, smooth)
                gain.loglog(smooth, abs(model), color=dots.get_color(), linewidth=1)
        cutoff.plot(targets, found, "ko" if method == "paper" else "kx", label=name, mfc="none")
        print(f"{name}: {', '.join(f'{f:.0f}' for f in found)} Hz for {targets} Hz")
    cutoff.plot([0, 2100], [0, 2100], "--", color="0.5", label="ideal", zorder=0)
    gain.set(xlabel="Frequency (Hz)", ylabel="$|T|$ (lines: the model)")
    cutoff.set(xlabel="Target cut-off (Hz)", ylabel="Simulated cut-off (Hz)")
    gain.legend(title="Target", fontsize="small")
    cutoff.legend()


def allan_deviation(figure, quick):
    shots, period, results = 8 if quick else 852, 23, []
    for seed, amps in enumerate((150, 337.5)):
        program = ramp_and_hold(design(12.5), amps)
        feedback, validation = np.empty((2, shots, 1000))
        with rig(seed=seed, cycle=period) as controller:
            for shot in range(shots):
                result = controller.run(program)
                offsets = result.t.searchsorted(np.linspace(0.25, 0.95, 1000))
                feedback[shot], validation[shot] = (
                    result.current[offsets],
                    result.validation[offsets],
                )
        found = analysis.stability(feedback, validation, period, simulated=True)
        results.append(found)
        for at in sorted({np.abs(found.taus - tau).argmin() for tau in (period, 550, 900)}):
            print(
                f"{amps} A at {found.taus[at]:.0f} s: {found.fractional[at] * 1e6:.2f} ± "
                f"{found.fractional_spread[at] * 1e6:.2f} ppm, which is "
                f"{found.deviation[at] / found.limit[at]:.2f} times the limit"
            )
    analysis.plot_stability(figure, results)


def noise(figure, quick):
    hold = 1.5 if quick else 5

    def spectrum(supply, program):
        with rig(supply) as controller:
            result = controller.run(program)
        return analysis.noise_spectrum(result.t, result.validation, (1, hold))

    # With the gates fully on, 4.8 V drives 150 A through the circuit's 32 milliohms.
    alone, off = Timeline(SETTINGS, Gains()), Timeline(SETTINGS, design(12.5))
    alone.gate(0, 0.1, lambda t: 100 * t)
    alone.off(0.1 + hold)
    off.acquire(0, 0.1 + hold)
    spectra = {
        "supply alone": spectrum(4.8, alone.compile(0.2 + hold)),
        "servo": spectrum(12.5, ramp_and_hold(design(12.5), 150, hold=hold)),
    }
    baseline = spectrum(12.5, off.compile(0.2 + hold))
    analysis.plot_noise(figure, spectra, "A", baseline, simulated=True)
    per_volt = SETTINGS.amps_per_volt
    for axes, label in zip(figure.axes, ("At the ADC (V/√Hz)", "At the ADC (V)"), strict=True):
        volts = axes.secondary_yaxis("right", (lambda i: i / per_volt, lambda v: v * per_volt))
        volts.set_ylabel(label)
    for name, each in {**spectra, "zero current": baseline}.items():
        print(f"{name}: {each.rms * 1e3:.2f} mA rms, {len(each.lines())} lines")
    # The difference in cumulative power is least where the densities cross.
    gained = spectra["servo"].cumulative_rms ** 2 - spectra["supply alone"].cumulative_rms ** 2
    print(f"the servo adds noise above {baseline.frequency[gained.argmin()]:.0f} Hz")


def field_calibration(figure, quick):
    transition, pulse_time = ("Rb87", (1, -1), (2, 0)), 50e-6
    detunings = np.linspace(-25e3, 25e3, 11 if quick else 21)
    random, points = np.random.default_rng(0), []
    for day, currents in ((0, (35, 120, 290)), (1, (70, 180, 340)), (4, (50, 150, 260, 320))):
        with rig(seed=day, cycle=100) as controller:
            for amps in currents[:2] if quick else currents:
                program = ramp_and_hold(design(12.5), amps, ramp=0.075, hold=0.052)
                nominal = GAUSS_PER_AMP * amps
                guess = nominal + BACKGROUND_GAUSS + random.normal(0, 0.002)
                scan, signal = analysis.frequency_from_field(guess, *transition) + detunings, []
                for frequency in scan:
                    # The atoms see the out-of-loop current, 50 ms after the ramp.
                    result = controller.run(program)
                    pulse = (result.t >= 0.125) & (result.t < 0.125 + pulse_time)
                    field = GAUSS_PER_AMP * result.validation[pulse].mean() + BACKGROUND_GAUSS
                    centre = analysis.frequency_from_field(field, *transition)
                    fraction = analysis.rabi_line(frequency, centre, 3e3, pulse_time)
                    signal.append(fraction + random.normal(0, DETECTION_NOISE))
                line = analysis.fit_rabi(scan, signal, pulse_time)
                field = analysis.field_from_frequency(line.centre, *transition, near_gauss=nominal)
                slope = abs(analysis.field_sensitivity(field, *transition))
                points.append((amps, field, line.centre_uncertainty / slope, day))
    fit = analysis.fit_field(*np.transpose(points))
    analysis.plot_field_fit(figure, fit, simulated=True)
    print(*fit.describe(), f"reduced chi-squared {fit.reduced_chi_squared:.1f}", sep="\n")


FIGURES = {
    2: plant_parameters,
    3: gain_scheduling,
    4: closed_loop_response,
    5: allan_deviation,
    6: noise,
    7: field_calibration,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the PNGs")
    parser.add_argument("--quick", action="store_true", help="fewer and shorter shots")
    parser.add_argument("--figures", type=int, nargs="+", choices=FIGURES, default=list(FIGURES))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for number in args.figures:
        path = args.out / f"paper-figure-{number}.png"
        print(f"\n{path}", flush=True)
        figure = Figure(figsize=(7, 6), layout="constrained")
        FIGURES[number](figure, args.quick)
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
