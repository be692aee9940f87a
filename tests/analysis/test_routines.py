"""The lyse routines, in the real lyse application, on shots of known content."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from labscript_utils.ls_zprocess import zmq_get

from gateware_amaranth.interface.faults import Fault
from labscript_fesh.analysis import frequency_from_field, rabi_line
from labscript_fesh.calibration import FieldCalibration
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.sandbox.suite import Suite
from labscript_fesh.shot_file import Window
from tests.analysis.shots import made_up, ramp_and_hold, write_coils, write_other_shot, write_shot
from tests.blacs.lab import HANDS

ROUTINES = Path(__file__).parents[2] / "examples" / "lyse"
#: The field falls through zero, and the rough line has the wrong sign at the lowest current.
FALLING, ROUGH = FieldCalibration(-1.6, 100.3), FieldCalibration(-1.5, 50)
TRUTH = FieldCalibration(1.6, 0.3)
#: Added to a routine, to look at its figures in lyse's own window.
LOOK = f"""
sys.path.append({str(ROUTINES.parents[1])!r})
from tests.analysis.figures import collisions
for number in plt.get_fignums():
    assert not collisions(plt.figure(number)), collisions(plt.figure(number))
"""
PULSE_TIME = 50e-6


def spectroscopy(folder):
    """A scan at each of three currents, on three days, and then a trip and a foreign shot."""
    random, shots = np.random.default_rng(0), []
    for day, amps in enumerate((40, 200, 120)):
        t, setpoint = ramp_and_hold(amps, 0.02)
        centre = frequency_from_field(abs(FALLING.gauss(amps)), "Rb87", (1, -1), (2, 0))
        for frequency in centre + np.linspace(-22e3, 18e3, 7):
            path = folder / f"{len(shots)}.h5"
            current = setpoint + random.normal(0, 4e-4, len(t))
            seconds = 86400 * day + 23 * len(shots)
            write_shot(path, t, setpoint, current, seconds=seconds, calibration=ROUGH)
            signal = rabi_line(frequency, centre, 10e3, PULSE_TIME) + random.normal(0, 0.003)
            shots.append(as_runmanagers(path, day, frequency, signal))
    write_shot(folder / "trip.h5", t, setpoint, current, seconds=2e5, fault=Fault(1), error="trip")
    shots.append(as_runmanagers(folder / "trip.h5", day, centre, 0.0))
    return [*shots, as_runmanagers(write_other_shot(folder / "other.h5"), 3, centre, 0.0)]


def two_coils(folder):
    random, shots = np.random.default_rng(1), []
    for number in range(3):
        results = {}
        for name, amps, noise in (("bias", 30, 4e-4), ("trap", 70, 2e-3)):
            t, setpoint = ramp_and_hold(amps, 0.02)
            results[name] = made_up(t, setpoint, setpoint + random.normal(0, noise, len(t)))
        path = write_coils(folder / f"two{number}.h5", 5e5 + 23 * number, **results)
        shots.append(as_runmanagers(path, 4, 0.0, 0.0))
    return shots


def spoil(deleted, damaged):
    deleted.unlink()
    damaged.write_bytes(damaged.read_bytes()[:9000])


def as_runmanagers(path, sequence, frequency, signal, **more):
    with h5py.File(str(path), "r+") as file:
        file.attrs.setdefault("run time", "20250309T000000.0")
        file.attrs.update(sequence_id=f"2025030{sequence + 1}T000000_scan", sequence_index=sequence)
        values = {"rf_frequency": frequency, "rf_pulse_time": PULSE_TIME} | more
        file.create_group("globals").attrs.update(values)
        file.create_group("results/atoms").attrs["transferred_fraction"] = signal
    return path


@pytest.mark.slow
def test_spectroscopy_shots_become_a_calibration_file(tmp_path):
    routines = shutil.copytree(ROUTINES, tmp_path / "routines")
    single_shot = routines / "single_shot.py"
    names = "morning", "stability", "noise", "field_calibration"
    multi_shot = [routines / f"{name}.py" for name in names]
    for routine in multi_shot:
        routine.write_text(routine.read_text("utf-8") + LOOK, "utf-8")
    *scans, trip, other = spectroscopy(tmp_path)
    with Suite() as suite:
        suite.start_lyse([single_shot], multi_shot, [HANDS, "lyse"])
        suite.wait_for_lyse()
        port = int(re.search(r"Hands on port (\d+)", suite.output("lyse"))[1])

        def output():
            return zmq_get(port, "localhost", ("lyse_output", ()), timeout=120)

        def analyse(shots, last_words):
            for shot in shots:
                zmq_get(
                    suite.profile.ports["lyse"], "localhost", {"filepath": str(shot)}, timeout=120
                )
            try:
                suite.wait_for(lambda: re.search(f'(?s)File "|{last_words}', output()), last_words)
            finally:
                print(output())  # Shown if the test fails.
            return output()

        # lyse reads a routine again for every shot.
        source = single_shot.read_text()
        single_shot.write_text(source.replace("WINDOW = None", "WINDOW = (0.5, 5)"))
        early = analyse([trip], "The shots have no")
        single_shot.write_text(source)
        said = analyse([*scans, other], "other.h5 has no trace.*field_calibration.py.*Saved as")
        pairs = two_coils(tmp_path)
        spoil(scans[0], scans[1])
        both = analyse(pairs, "trap, 3 shots at.*trap in two2.h5.*Saved as")
        frame = suite.dataframe()

    assert 'File "' not in both
    assert "the window from 0.5 to 5 s is not inside the trace" in early
    assert "stability needs at least 3 good shots, and has 0" in early
    assert "other.h5 has no trace from a FeshbachServo" in said
    means = dict(zip(frame["filepath"], frame["single_shot", "coil_mean"], strict=True))
    assert [means[str(shot)] for shot in scans[::7]] == pytest.approx([40, 200, 120], abs=1e-3)
    assert "7 shots at 120.0000 A" in said
    assert re.search("left out 16 of 23 shots: 1 tripped.*14 at another set-point", said)
    assert re.search(r"20.h5: 0.000[34]\d* A rms; lines: none", said)
    newest = frame[frame["filepath"] == str(pairs[-1])]["single_shot"].iloc[0]
    assert [newest["bias_mean"], newest["trap_mean"]] == pytest.approx([30, 70], abs=1e-3)
    assert float(re.search(r"bias, 3 shots at (\S+) A", both)[1]) == pytest.approx(30, abs=1e-3)
    assert re.search(r"bias in two2.h5: 0.000[34]\d* A rms", both)
    assert re.search(r"trap in two2.h5: 0.00[12]\d* A rms", both)
    assert "coil: 22 shots, of which 0 missed and 1 failed" in said
    assert "coil: 20 shots" in both and "trap: left out 3 of 26 shots" in both
    fitted = FieldCalibration.load(tmp_path / "field_fitted.csv")
    assert fitted.gauss([40, 200]) == pytest.approx(FALLING.gauss([40, 200]), abs=3e-4)


MAINS = Mains([1], [3e-3], [40])
EDDY = EddyCurrents([0.004], [4e-3])


def delay_scans(folder):
    """A scan of each kind after a step at 10 ms. The line rises at 0, and every 20 ms."""
    t, random, shots = np.arange(1, 2200) * 32e-6, np.random.default_rng(0), []
    current = np.where(t < 0.01, 240.0, 250.0)
    fields = {
        "mains_delay": (np.arange(8) / 400 + 0.03, 250 + MAINS.at(50 * t) / TRUTH.gauss_per_amp),
        "eddy_delay": (np.geomspace(1e-3, 0.03, 6), EDDY.seen(t, current)),
    }
    for sequence, (name, (delays, amps)) in enumerate(fields.items()):
        for delay in delays:
            start = 0.01 + delay
            field = TRUTH.gauss(np.interp(start + PULSE_TIME / 2, t, amps))
            centre = frequency_from_field(field, "Rb87", (1, -1), (2, 0))
            windows = [Window("probe", start, start + PULSE_TIME, 1), Window("change", 0, 0.07, 1)]
            for frequency in centre + np.linspace(-22e3, 18e3, 7):
                options = {"windows": windows, "line_edges": np.arange(4) / 50}
                path = folder / f"{len(shots)}.h5"
                write_shot(
                    path, t, current, current, seconds=len(shots), calibration=TRUTH, **options
                )
                signal = rabi_line(frequency, centre, 10e3, PULSE_TIME) + random.normal(0, 0.002)
                shots.append(as_runmanagers(path, sequence, frequency, signal, **{name: delay}))
    return shots


@pytest.mark.slow
def test_scans_of_a_delay_become_the_files_that_cancel_the_fields(tmp_path):
    # The single-shot routine's pictures would take most of the time.
    single_shot = tmp_path / "single_shot.py"
    source = (ROUTINES / single_shot.name).read_text("utf-8")
    single_shot.write_text(source.replace("    figure = plt.figure()", "    return"), "utf-8")
    fits = [tmp_path / name for name in ("fit_mains.py", "fit_eddy_currents.py")]
    for fit in fits:
        fit.write_text((ROUTINES / fit.name).read_text("utf-8") + LOOK, "utf-8")
    outputs = [tmp_path / f"{name}_fitted.csv" for name in ("mains", "eddy_currents")]
    with Suite() as suite:
        suite.start_lyse([single_shot], fits, [HANDS, "lyse"])
        suite.wait_for_lyse()
        port = int(re.search(r"Hands on port (\d+)", suite.output("lyse"))[1])

        def analyse(shots, last_words):
            for shot in shots:
                message = {"filepath": str(shot)}
                zmq_get(suite.profile.ports["lyse"], "localhost", message, timeout=120)

            def finished():
                said = zmq_get(port, "localhost", ("lyse_output", ()), timeout=120)
                assert 'File "' not in said, said
                return re.search(f"(?s){last_words}8 points.*6 points[^[]*Saved", said)

            suite.wait_for(finished, "both fits", timeout=240)

        *shots, last = delay_scans(tmp_path)
        analyse(shots, "")
        # The last shot of a delay, and others, in both scans.
        spoil(shots[6], shots[10])
        spoil(shots[62], shots[69])
        for path in outputs:
            path.unlink()
        analyse([last], "no longer there, such as .*6.h5.*Passed over a trace.*10.h5.*")
    assert Mains.load(outputs[0]).phasors == pytest.approx(MAINS.phasors, rel=0.05)
    terms = EddyCurrents.load(outputs[1])
    assert (*terms.fraction, *terms.time_constant) == pytest.approx((0.004, 4e-3), rel=0.03)
