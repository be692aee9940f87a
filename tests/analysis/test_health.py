"""The morning's report, on simulated shots of a plant that ages."""

import re

import numpy as np
import pytest

from gateware_amaranth.interface.faults import Fault
from labscript_fesh import analysis
from labscript_fesh.errors import InputError
from labscript_fesh.shot_file import Window
from tests.analysis.ageing import run_days
from tests.analysis.shots import made_up, ramp_and_hold, write_coils, write_other_shot, write_shot

DAYS = np.linspace(0, 1, 8)


def report_of(paths):
    (report,) = analysis.HealthLog().reports(paths)
    return report


def changes(report):
    """In millivolts and milliamperes, by the words for what has changed."""
    found = re.findall(r"the (.*) has (risen|fallen) by (\S+)", "\n".join(report.describe()))
    return {what: float(size) * (1 if went == "risen" else -1) for what, went, size in found}


def test_a_healthy_coil_shows_no_change_though_its_scripts_do(tmp_path):
    paths = run_days(tmp_path, [{"supply": 12.5}] * 6, [(20, 320), (100, 20, 100)], shots=2)
    report = report_of(paths[::-1])
    assert report.describe() == ["12 shots, of which 0 missed and 0 failed"]
    assert list(report.holds) == ["20 A", "100 A", "100 A (visit 2)", "320 A"]
    assert np.isfinite(report.holds["320 A"]["gate"]).tolist() == [True, False] * 6
    assert np.isfinite(report.zeros["feedback"]).all()


def test_a_clogging_line_shows_at_the_high_current_while_every_shot_is_still_right(tmp_path):
    # Copper that ends 25 K warmer.
    paths = run_days(tmp_path, [{"resistance": 0.032 * (1 + 0.1 * day)} for day in DAYS])
    found, last = changes(report_of(paths)), analysis.load_shot(paths[-1])
    assert found["gate voltage at 320 A"] > 20 and "gate voltage at 20 A" not in found
    held = last.t > 0.17
    assert last.ok and abs(np.nanmean(last.tracking_error[held])) < 320 * 5e-6


def test_a_tiring_mosfet_shows_at_every_current_by_as_much_as_its_threshold_moved(tmp_path):
    report = report_of(run_days(tmp_path, [{"threshold": 3 + 0.05 * day} for day in DAYS]))
    for hold in report.holds.values():
        assert hold["gate"] - hold["gate"][0] == pytest.approx(0.05 * DAYS, abs=2e-3)
        assert hold["headroom"] == pytest.approx(10 - hold["gate"], abs=0.3)
    assert set(changes(report)) == {"gate voltage at 20 A", "gate voltage at 320 A"}
    assert not any(report.missed + report.failed)


def test_a_drifting_sensor_and_a_noisier_one_are_told_apart(tmp_path):
    plants = [{"sensor_offset": 0.02 * day, "transducer_noise": 1e-4 + 2e-3 * day} for day in DAYS]
    report = report_of(run_days(tmp_path, plants))
    assert report.zeros["feedback"] == pytest.approx(0.02 * DAYS, abs=2e-3)
    assert report.zeros["validation"] == pytest.approx(0 * DAYS, abs=2e-3)
    assert report.holds["20 A"]["difference"] == pytest.approx(-0.02 * DAYS, abs=2e-3)
    found = changes(report)
    assert found["noise at 20 A"] > 0.5 and "zero of the validation sensor" not in found


def test_bad_deleted_and_damaged_shots_are_counted_and_files_are_read_once(tmp_path, monkeypatch):
    t, amps = ramp_and_hold(100)
    kinds = [{}, {"missed": "16 G short"}, {"fault": Fault(1), "error": "a trip"}, {}, {}]
    paths = [
        write_shot(tmp_path / f"{n}.h5", t, amps, amps, seconds=n, validation=None, **kind)
        for n, kind in enumerate(kinds)
    ]
    paths[3].write_bytes(paths[3].read_bytes()[:5000])
    paths[4].unlink()
    log = analysis.HealthLog()
    (report,) = log.reports([write_other_shot(tmp_path / "other.h5"), *paths])
    assert report.describe() == [
        "3 shots, of which 1 missed and 1 failed",
        "the newest miss: 16 G short",
    ]
    assert re.search("left out 3 of 6 shots.*4.h5", report.notes[0])
    assert np.isfinite(report.holds["100 A"]["gate"]).tolist() == [True, True, False]
    monkeypatch.setattr("labscript_fesh.analysis.health.read_vitals", None)
    assert len(log.reports(paths[:3])[0].missed) == 3
    with pytest.raises(InputError, match="none of the 1 shots.*4.h5"):
        log.reports(paths[4:])


def test_coils_are_kept_apart_and_a_hold_in_two_windows_counts_once(tmp_path):
    (t, low), (_, high) = ramp_and_hold(30), ramp_and_hold(70)
    both = write_coils(tmp_path / "a.h5", bias=made_up(t, low, low), trap=made_up(t, high, high))
    windows = [Window("all", 0, 0.1, 1), Window("probe", 0.05, 0.06, 1)]
    twice = write_shot(tmp_path / "b.h5", t, low, low, windows=windows)
    holds = {each.coil: list(each.holds) for each in analysis.HealthLog().reports([both, twice])}
    assert holds == {"bias": ["30 A"], "coil": ["30 A"], "trap": ["70 A"]}


def test_a_current_that_still_decays_is_no_zero(tmp_path):
    t, _ = ramp_and_hold()
    noise = np.random.default_rng(0).normal(0, 4e-4, len(t))
    shot = write_shot(tmp_path / "a.h5", t, 0 * t, 5 * np.exp(-t / 0.02) + noise)
    assert np.isnan(report_of([shot]).zeros["feedback"]).all()
