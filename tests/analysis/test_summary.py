"""Results for each hold and each required window, and files that cannot be read."""

import h5py
import labscript
import lyse
import numpy as np
import pytest

from labscript_fesh.analysis import load_shot, summarise, trace_labels
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.errors import InputError
from tests.analysis.shots import PERIOD, ramp_and_hold, write_shot
from tests.bench import url
from tests.script.shots import Lab


@pytest.fixture
def lab(tmp_path):
    yield Lab(tmp_path / "shot.h5")
    labscript.labscript_cleanup()


def evaporate_and_probe(lab, finish=lambda coil: None, **options):
    coil = lab.start(field_calibration=(4.0, 2.0), **options)
    coil.minjerk_ramp(0.001, 0.029, None, 832, units="G")
    coil.ramp(0.2, 0.02, 832, 690, units="G")
    coil.off(0.235)
    finish(coil)
    lab.stop(0.24)
    lab.run(url(line=50))
    return summarise(load_shot(lab.path))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mains": Mains([1, 3], [5e-3, 2e-3], [30, 170])},
        {"eddy_currents": EddyCurrents([0.02], [1e-3])},
        {"eddy_currents": EddyCurrents([0.05, 0.02], [3e-3, 0.03])},
    ],
)
def test_each_hold_has_its_results(lab, options):
    results = evaporate_and_probe(lab, lambda coil: coil.require(0.05, 0.1, 1), **options)
    assert results["holds"] == 2
    assert [results["mean_gauss"], results["required_1_mean_gauss"]] == pytest.approx(
        [832] * 2, abs=0.03
    )
    for number, field, end in ((1, 832, 0.2), (2, 690, 0.235)):
        assert results[f"hold_{number}_validation_mean_gauss"] == pytest.approx(field, abs=0.03)
        assert results[f"hold_{number}_start"] == pytest.approx((0.03, 0.22)[number - 1], abs=3e-3)
        assert results[f"hold_{number}_end"] == pytest.approx(end, abs=2e-4)


def test_the_required_window_is_the_one_that_matters(lab):
    def finish(coil):
        coil.require(0.225, 0.235, 1e-6, "G")
        coil.require(0.2, 0.22, 3, "G")

    results = evaporate_and_probe(lab, finish)
    assert (results["required_1_met"], results["required_2_met"]) == (True, False)
    assert not results["ok"] and "1e-06 G" in results["missed"]
    assert results["required_1_mean_gauss"] == pytest.approx(761, abs=0.3)
    assert (results["window_start"], results["required_2_start"]) == (0.225, 0.225)
    for name in ("mean_gauss", "validation_mean", "rms"):
        assert results[f"required_2_{name}"] == pytest.approx(results[name], abs=2e-4)
    assert results["mean_gauss"] == pytest.approx(690, abs=0.01)
    assert results["required_2_error_gauss"] == pytest.approx(4 * results["required_2_error"])


def test_a_required_window_has_results_though_no_trace_has_it(lab):
    def finish(coil):
        coil.acquire("evaporation", 0.1, 0.15)
        coil.require(0.225, 0.235, 1, "G")

    results = evaporate_and_probe(lab, finish)
    fields = results["mean_gauss"], results["required_1_mean_gauss"]
    assert fields == pytest.approx((832, 690), abs=0.01)


def test_a_square_wave_does_not_flood_lyse(tmp_path):
    t = np.arange(1, 20_001) * PERIOD
    setpoint = 100.0 + np.arange(len(t)) // 40 % 2
    results = summarise(load_shot(write_shot(tmp_path / "shot.h5", t, setpoint, setpoint)))
    assert results["holds"] == 500 and sum(name.endswith("_start") for name in results) == 21


def test_a_file_with_a_zeroed_sector_is_named(tmp_path):
    t, setpoint = ramp_and_hold(duration=0.02)
    noisy = setpoint + np.random.default_rng(0).normal(0, 1e-3, len(t))
    whole, refused = write_shot(tmp_path / "whole.h5", t, setpoint, noisy), 0
    with h5py.File(whole, "r") as file:
        chunk = file["data/traces/coil"].id.get_chunk_info(0)
        header = h5py.h5o.get_info(file["data/servo"].id).addr
    for at in (0, header, *range(chunk.byte_offset, chunk.byte_offset + chunk.size - 512, 1024)):
        path, data = tmp_path / f"damaged {at}.h5", bytearray(whole.read_bytes())
        data[at : at + 512] = bytes(512)
        path.write_bytes(data)
        for source in (path, *([lyse.Run(str(path), no_write=True)] if at > header else [])):
            with pytest.raises(InputError, match=path.name):
                load_shot(source, trace_labels(source)[0])
            refused += 1
    assert refused > 6
