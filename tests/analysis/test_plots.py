"""No labels overlap, with long names, in the window that lyse gives on a large or small screen."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from labscript_fesh import analysis
from labscript_fesh.calibration import FieldCalibration
from tests.analysis.figures import collisions
from tests.analysis.shots import ramp_and_hold, write_shot

NAME = "2026-03-01_0012_molecule_association_and_dissociation_{:03}.h5"
MISS = "from 0.012 to 0.019 s the current was up to 16.2 G from the script, and 0.01 G is required"


@pytest.fixture(scope="module")
def plots(tmp_path_factory):
    random, folder, paths = np.random.default_rng(0), tmp_path_factory.mktemp("plots"), []
    for number in range(8):
        t, amps = ramp_and_hold(337.5 - 31.13 * number, 0.03)
        current, line = random.normal(amps, 4e-4), FieldCalibration(1.6172, 0.5)
        options = {"seconds": 9e3 * number, "calibration": line, "missed": MISS * (number == 7)}
        paths.append(write_shot(folder / NAME.format(number), t, amps, current, **options))
    shots = [analysis.load_shot(path) for path in paths]
    spectra = {
        f"feshbach_coil in {shot.name}": analysis.noise_spectrum(t, shot.current, (0.01, 0.03))
        for shot in shots[:3]
    }
    baseline = next(iter(spectra.values()))

    def stability(count, *drifts):
        def one(drift):
            wander = np.cumsum(random.normal(0, drift, (count, 1)), axis=0)
            result = analysis.stability(*random.normal(337.5 + wander, 4e-4, (2, count, 5)), 23)
            return replace(result, notes=(f"left out 1 of 9 shots: 1 missed ({shots[0].name})",))

        return lambda figure: analysis.plot_stability(figure, list(map(one, drifts)), "coil")

    turns = np.linspace(-2, 2, 21)
    signal = random.normal(analysis.rabi_line(turns, 0, 0.5, 1), 0.02) * 3e6
    rabi = analysis.fit_rabi(6.8e9 + turns * 2e4, signal, 50e-6)
    amps = np.linspace(30, 340, 14)
    field = analysis.fit_field(amps, random.normal(1.6 * amps, 2e-3), 2e-3, np.arange(14) % 7)
    cycle, delays = np.arange(60) / 60, np.geomspace(1e-4, 0.1, 60)
    mains = analysis.Mains(range(1, 9), [1e-3] * 8, range(8)).at(cycle)
    mains = analysis.fit_mains(cycle / 50, random.normal(546 + mains, 1e-4), 1e-4, 50)

    def eddy(at):
        fields = random.normal(546 - 0.8 * np.exp(-at / 2e-3), 1e-3)
        fit = analysis.fit_eddy_currents(at, fields, 1e-3, 16)
        return lambda figure: analysis.plot_scan_fit(figure, fit, True)

    (health,) = analysis.HealthLog().reports([folder / NAME.format(9), *paths])
    return {
        "shot": lambda figure: analysis.plot_shot(figure, shots[0], (0.01, 0.029)),
        "missed shot": lambda figure: analysis.plot_shot(figure, shots[7], (0.01, 0.0102)),
        "noise": lambda figure: analysis.plot_noise(figure, spectra, "G", baseline, True),
        "3 shots": stability(3, 0),
        "5 shots": stability(5, 0),
        "852 shots": stability(852, 0, 1e-3),
        "20000 shots": stability(20000, 1e-2),
        "rabi": lambda figure: analysis.plot_rabi(figure, rabi, True),
        "field": lambda figure: analysis.plot_field_fit(figure, field, True),
        "mains": lambda figure: analysis.plot_scan_fit(figure, mains, True),
        "eddy": eddy(delays),
        "short eddy scan": eddy(np.geomspace(1.1e-3, 8e-3, 20)),
        "health": lambda figure: analysis.plot_health(figure, health),
    }


@pytest.mark.parametrize("size", [(8, 7), (5.3, 3.6)])
def test_no_labels_overlap(plots, size):
    found = {}
    for name, plot in plots.items():
        plot(figure := Figure(size))
        found[name] = collisions(figure)
    assert {name: pairs for name, pairs in found.items() if pairs} == {}


def test_the_check_sees_labels_that_overlap():
    axes = (figure := Figure((3, 3))).subplots()
    axes.set_xticks([0.5, 0.51], ["first", "second"])
    assert collisions(figure) == [("first", "second")]
