import subprocess
import sys

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

from gateware_amaranth.interface.faults import Fault
from labscript_fesh.analysis import (
    ShotSeries,
    find_hold,
    load_shot,
    plot_shot,
    steady_window,
    summarise,
    trace_labels,
)
from labscript_fesh.calibration import FieldCalibration
from labscript_fesh.coil.mains import Mains
from labscript_fesh.errors import InputError
from labscript_fesh.shot_file import Window
from tests.analysis.shots import (
    PERIOD,
    START,
    made_up,
    ramp_and_hold,
    write_coils,
    write_other_shot,
    write_shot,
)

T, SETPOINT = ramp_and_hold(300, 1.0)
TRIP = {"fault": Fault(1), "error": r"it tripped at $\nonsense$", "complete": False}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "prise n°1.h5"


def test_the_figures_of_a_known_trace(path):
    lag = 2 * np.exp(-np.abs(T - 0.1) / 0.005)
    ripple = 3e-3 * (-1) ** np.arange(len(T)) * (T > 0.2)
    write_shot(
        path,
        T,
        SETPOINT,
        SETPOINT - lag + ripple,
        validation=SETPOINT + 6e-4 + 2 * ripple,
        calibration=FieldCalibration(-2, 1),
        validation_clips=7,
    )
    shot = load_shot(path)
    assert (shot.label, shot.run_time, shot.ok, shot.simulated) == ("coil", START, True, True)
    assert [shot.per_amp(unit) for unit in "AVG"] == [1, 1 / 150, 2]
    results = summarise(shot)
    expected = {
        "window_start": 0.25,
        "window_end": 0.95,
        "setpoint": 300,
        "mean": 300,
        "rms": 3e-3,
        "rms_ppm": 10,
        "mean_gauss": -599,
        "rms_gauss": 6e-3,
        "validation_offset_ppm": 2,
        "validation_rms_ppm": 20,
        "validation_clips": 7,
        "tracking_peak": 2,
        "settling_tolerance": 0.03,
    }
    assert {name: results[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert results["settling_time"] == pytest.approx(0.005 * np.log(2 / 0.03), abs=PERIOD)
    assert np.isnan(summarise(shot, tolerance=1e-3)["settling_time"])


def test_an_oscillation_that_ends_in_the_band_has_not_settled(path):
    shot = load_shot(write_shot(path, T, SETPOINT, SETPOINT + np.sin(2 * np.pi * 50 * T)))
    assert np.isnan(summarise(shot)["settling_time"])


def test_a_hold_is_neither_off_nor_open_loop_nor_across_a_gap():
    setpoint = np.repeat([0, np.nan, 5, 7, 7], [50, 50, 30, 20, 20])
    t = np.arange(170.0) + 100 * (np.arange(170) >= 150)
    assert find_hold(t, setpoint) == (100, 129)
    assert find_hold(t[:100], setpoint[:100]) is None


def test_a_lyse_run_gives_the_same_as_its_path(path):
    import lyse

    write_shot(path, T, SETPOINT, SETPOINT + 1, validation=None)
    run = lyse.Run(str(path))
    with run.open("r+"):
        shot = load_shot(run)
    assert shot.validation is None
    assert np.array_equal(shot.witness, run.get_trace("coil")[1])
    assert "validation_mean" not in summarise(shot)


def test_several_traces_need_a_label_unless_the_shot_failed(path):
    windows = [Window("early", 0.2, 0.3, 1), Window("late", 0.5, 0.9, 10)]
    write_shot(path, T, SETPOINT, SETPOINT, windows=windows)
    assert trace_labels(path) == ["early", "late"]
    assert len(load_shot(path, "late").t) == 1250
    with pytest.raises(InputError, match=r"several coil traces.*\['early', 'late'\]"):
        load_shot(path)
    write_shot(path, T, SETPOINT, SETPOINT, windows=windows, **TRIP)
    assert len(load_shot(path).t) == len(T)


def test_a_trip_on_one_coil_spoils_the_others_trace_and_is_named_there(path):
    bias, trap = made_up(T, SETPOINT / 2, SETPOINT / 2), made_up(T, SETPOINT, SETPOINT, **TRIP)
    write_coils(path, bias=bias, trap=trap)
    assert trace_labels(path) == ["bias", "trap"]
    with pytest.raises(InputError, match=r"several coil traces.*\['bias', 'trap'\]"):
        load_shot(path)
    shot = load_shot(path, "bias")
    assert np.array_equal(shot.current, bias.current) and shot.coil == "bias"
    assert (shot.ok, shot.fault, shot.error) == (False, "", f"trap: {trap.error}")


@pytest.mark.parametrize("samples", [0, 1, 20000])
def test_a_failed_shot_says_so_and_can_be_drawn(path, samples):
    shot = load_shot(write_shot(path, T[:samples], SETPOINT[:samples], T[:samples], **TRIP))
    results = summarise(shot)
    assert (results["ok"], results["fault"]) == (False, Fault(1).name.lower())
    assert "mean" not in results
    figure = Figure()
    plot_shot(figure, shot)
    figure.draw_without_rendering()
    assert "(simulated)\n" + TRIP["error"] in figure.get_suptitle()


def test_a_long_trace_is_thinned_for_drawing_but_keeps_its_spike(path):
    t, setpoint = ramp_and_hold(300, 5.0)
    current = setpoint + 9 * (np.arange(len(t)) == 77777)
    figure = Figure()
    plot_shot(figure, load_shot(write_shot(path, t, setpoint, current, simulated=False)), (1, 2))
    drawn = figure.axes[0].lines[0].get_ydata()
    assert len(drawn) < len(t)
    assert drawn.max() == 309
    assert "simulated" not in figure.get_suptitle()


def test_what_cannot_be_analysed(path):
    with pytest.raises(InputError, match="no such file"):
        load_shot(path)
    with pytest.raises(InputError, match="no trace from a FeshbachServo"):
        load_shot(write_other_shot(path))
    shot = load_shot(write_shot(path, T, SETPOINT, SETPOINT))
    with pytest.raises(InputError, match="from 0.5 to 2 s is not inside the trace"):
        summarise(shot, (0.5, 2))
    with pytest.raises(InputError, match="no field calibration"):
        shot.per_amp("G")
    with h5py.File(str(path), "r+") as file:
        file["data/servo"].attrs["format_version"] = 99
    with pytest.raises(InputError, match="newer labscript-fesh"):
        load_shot(path)


def test_the_package_imports_no_lyse_qt_or_h5py():
    code = "import sys, labscript_fesh.analysis; print(*{n.split('.')[0] for n in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "scipy" in loaded
    assert not {"lyse", "labscript_utils", "PyQt5", "qtutils", "h5py"} & set(loaded)


def test_plain_lists_and_a_path_in_place_of_a_shot():
    assert steady_window([0, 1, 2], [0, 0, 0]) == (0, 2)
    with pytest.raises(InputError, match="load_shot"):
        summarise("shot.h5")


def test_loading_one_of_many_windows_looks_at_no_other(path, monkeypatch):
    windows = [Window(f"w{n}", 0.2 + n * 1e-3, 0.201 + n * 1e-3, 1) for n in range(50)]
    write_shot(path, T, SETPOINT, SETPOINT, windows=windows)
    opened, get = [], h5py.Group.__getitem__
    monkeypatch.setattr(h5py.Group, "__getitem__", lambda g, k: opened.append(k) or get(g, k))
    monkeypatch.setattr(h5py.Group, "__iter__", None)
    assert load_shot(path, "w7").t[0] == pytest.approx(0.207, abs=PERIOD)
    assert {name.split("_")[0] for name in opened if name.startswith("w")} == {"w7"}


def test_the_mains_correction_is_neither_noise_nor_another_setpoint(tmp_path):
    mains, paths = Mains([1], [2e-3], [0], "A"), []
    for number, edge in enumerate((0.003, 0.011, 0.016)):
        setpoint = SETPOINT - 2e-3 * np.sin(2 * np.pi * 50.05 * (T - edge))
        current = setpoint + 1e-4 * (-1) ** np.arange(len(T)) + 1e-5 * number
        edges = edge + np.arange(-1, 50) / 50.05
        options = {"seconds": number, "mains": mains, "calibration": FieldCalibration(-2)}
        paths.append(tmp_path / f"{number}.h5")
        write_shot(paths[-1], T, setpoint, current, line_edges=edges, **options)
    shot = load_shot(paths[0])
    results = summarise(shot)
    assert (results["window_start"], results["rms"]) == pytest.approx((0.25, 1e-4), rel=1e-3)
    assert shot.mains == Mains([1], [-4e-3], [0]) and shot.line_frequency == pytest.approx(50.05)
    assert shot.line_delay([0.004, 0.999]) == pytest.approx([0.001, 0.996 % (1 / 50.05)])
    assert ShotSeries().stability(paths).deviation[0] == pytest.approx(1e-5 / 2**0.5, rel=1e-3)


def test_a_ramp_sampled_at_slightly_other_times_is_the_same_shot(tmp_path):
    paths = [tmp_path / f"{number}.h5" for number in range(3)]
    for number, path in enumerate(paths):
        t = T * (1 + 5e-5 * number) + 9e-6 * number
        write_shot(path, t, 100 * t, 100 * t, seconds=number)
    result = ShotSeries(window=(0.2, 0.9)).stability(paths)
    assert not result.notes and result.deviation[0] < 1e-9


def test_a_shot_with_no_line_input_cannot_be_folded(path):
    with pytest.raises(InputError, match="connect the line input"):
        load_shot(write_shot(path, T, SETPOINT, SETPOINT)).line_delay()
