import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from labscript import wait

from labscript_fesh import shot_file
from labscript_fesh.driver import Controller
from labscript_fesh.errors import InputError
from labscript_fesh.program import Timeline
from tests.bench import SCHEDULE, minimum_jerk, settings

SUFFIXES = {"": "A", "_validation": "A", "_setpoint": "A", "_gate": "V"}


def pulse(coil):
    coil.minjerk_ramp(0.01, 0.1, 0, 100)
    coil.off(0.2)


def assert_follows_samples(t, first):
    """Each loop step comes less than a period before its sample of the program."""
    early = (first + np.arange(len(t))) * 32e-6 - t
    assert -1e-12 < early[0] < 32e-6 and np.ptp(early) < 1e-12


def test_with_no_window_the_on_time_and_the_decay_are_saved_under_the_coils_name(lab, coil):
    pulse(coil)
    lab.stop(0.3)
    result = lab.run()
    with lab.open() as file:
        assert set(file["data/traces"]) == {f"coil{suffix}" for suffix in SUFFIXES}
        arrays = (result.current, result.validation, result.setpoint, result.gate)
        for (suffix, unit), values in zip(SUFFIXES.items(), arrays, strict=True):
            trace = file[f"data/traces/coil{suffix}"]
            assert trace.dtype == [("t", "f8"), ("values", "f8")]
            assert dict(trace.attrs) == {"servo": "servo", "units": unit}
            assert_follows_samples(trace["t"], 313)
            assert np.array_equal(trace["values"], values)
        status = dict(file["data/servo"].attrs)
    assert 0.2 < result.t[-1] < 0.23 and abs(result.current[-1]) < 0.01
    assert {"validation", "on_time"} < set(status["protections"].split(", "))
    expected = {"fault": "", "error": "", "complete": True, "overrun": False, "simulated": True}
    expected |= {"feedback_clips": 0, "gauss_per_amp": 1.6, "offset_gauss": 2.0}
    assert {name: status[name] for name in expected} == expected
    assert status["sample_period"] == pytest.approx(32e-6)


def test_windows_may_overlap_lie_where_the_coil_is_off_and_average(lab, coil):
    pulse(coil)
    assert coil.acquire("full", 0.032, 0.064) == 0.032
    coil.acquire("mean µ", 0.032, 0.064, decimation=30)
    coil.acquire("dark", 0.25, 0.3)
    lab.stop(0.3)
    lab.run("virtual://coil?validation=0")
    with lab.open() as file:
        traces = {name: dataset[()] for name, dataset in file["data/traces"].items()}
    assert len(traces) == 9 and "full_validation" not in traces
    assert len(traces["full"]) == 1000
    assert_follows_samples(traces["full"]["t"], 1000)
    for field in ("t", "values"):
        means = [traces["full"][field][k : k + 30].mean() for k in range(0, 990, 30)]
        assert traces["mean µ"][field] == pytest.approx(means, rel=1e-12)
    assert len(traces["dark"]) == 1562 and np.abs(traces["dark"]["values"]).max() < 0.01


def test_a_wait_leaves_the_traces_on_the_scripts_time_and_is_saved_apart(lab, coil):
    pulse(coil)
    wait("line", 0.15)
    lab.stop(0.3)
    lab.run("virtual://coil?wait=0.05")
    with lab.open() as file:
        t = file["data/traces/coil"]["t"]
        assert np.diff(t).min() > 0 and np.diff(t).max() < 96e-6 and 0.2 < t[-1] < 0.23
        held = file["data/servo/waits/0"]
        assert (held.attrs["label"], held.attrs["time"]) == ("line", 0.15)
        assert file["data/servo"].attrs["wait_lengths"] == pytest.approx([0.05], abs=2e-4)
        assert len(held) == pytest.approx(0.05 / 32e-6, abs=6)
        assert held["current"] == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize("label, whole", [("late", "coil"), ("coil", "coil_record")])
def test_a_trip_saves_the_whole_record_and_no_sample_that_never_came(lab, coil, label, whole):
    pulse(coil)
    coil.acquire(label, 0.18, 0.2)
    lab.stop(0.3)
    lab.run("virtual://coil?fault=shorted_mosfet@0.12")
    with lab.open() as file:
        status = file["data/servo"].attrs
        assert status["fault"].endswith("over_current") and "over-current" in status["error"]
        assert len(file[f"data/traces/{label}"]) == 0
        record = file[f"data/traces/{whole}"][()]
        assert record["t"][0] < 0.0101 and 0.12 < status["fault_time"] < record["t"][-1]
    assert record["values"].max() > 357


def test_a_repeat_needs_only_the_devices_group_and_data_is_never_overwritten(lab, coil):
    pulse(coil)
    lab.stop(0.3)
    first = lab.run()
    with pytest.raises(InputError, match="has been run already"):
        lab.run()
    with lab.open("r+") as file:
        del file["data"]
    assert np.array_equal(lab.run().current, first.current)


def test_a_newer_a_damaged_and_a_foreign_file_are_refused(lab, coil):
    lab.stop(0.1)
    with lab.open("r+") as file:
        with pytest.raises(InputError, match="no FeshbachServo named 'card'"):
            shot_file.read_program(file, "card")
        group = file["devices/servo"]
        # As a tool that rewrites attributes may leave it.
        group.attrs["coil"] = np.bytes_(group.attrs["coil"])
        assert shot_file.read_coil(file, "servo").name == "coil"
        group["gain_table"][3, 2] += 1
        with pytest.raises(InputError, match="shot.h5 is damaged .*checksum"):
            shot_file.read_program(file, "servo")
        del group["program"]
        with pytest.raises(InputError, match="is damaged"):
            shot_file.read_program(file, "servo")
        group.attrs["fesh_format_version"] += 1
        with pytest.raises(InputError, match="newer labscript-fesh.*upgrade"):
            shot_file.read_coil(file, "servo")


@pytest.mark.parametrize(
    "code",
    [
        "import labscript_fesh.shot_file, sys; assert 'h5py' not in sys.modules",
        "import labscript_fesh.runviewer_parsers as p; assert 'h5_lock' in p.h5py.File.__module__",
    ],
)
def test_h5py_is_never_imported_ahead_of_labscripts_lock(code):
    subprocess.run([sys.executable, "-c", code], check=True)


def test_acquire_takes_the_arguments_of_an_analog_input(lab):
    lab.start().acquire("probe", 0.01, 0.02, "", 1, "A")
    lab.stop(0.03)
    lab.run()
    with lab.open() as file:
        assert len(file["data/traces/probe"]) == 312


def save(path, programs, windows, url, ahead):
    """Runs `programs` as the worker does, and gives every dataset and attribute under /data."""
    with h5py.File(path, "w") as file, Controller(url) as controller:
        coils = {
            n: shot_file.CoilDescription(f"c{n}", p.settings, SCHEDULE, None)
            for n, p in programs.items()
        }
        shot = {n: (coils[n], programs[n], windows.get(n, [])) for n in programs}
        shot_file.write_device(file, "servo", shot)
        saver = shot_file.Saver(file, "servo")
        controller.upload(shot_file.read_programs(file, "servo"))
        controller.arm()
        while ahead and controller.poll():
            saver._due = 0
            saver.advance(controller.traces)
        assert any(packed.chunks for packed in saver._packed.values()) == ahead
        saver.save(file, controller.finish())
        traces = {name: (d[()], dict(d.attrs)) for name, d in file["data/traces"].items()}
        groups = {"": file["data/servo"], **file["data/servo"]}
        return traces, {name: dict(group.attrs) for name, group in groups.items()}


def recorded(amps, windows):
    line = Timeline(settings(), SCHEDULE)
    # No polynomial fits the ripple, so the samples are the same wherever a window cuts them.
    rise = minimum_jerk(0, amps, 0.05)
    line.current(0.01, 0.05, lambda t: rise(t) + 0.005 * np.sin(4e4 * t) ** 2)
    line.off(0.6)
    for _, start, end, decimation in windows:
        line.acquire(start, end, decimation=decimation)
    return line.compile(0.61)


@pytest.mark.parametrize("fault", ["", "&fault=shorted_mosfet@0.5&fault_channel=3"])
def test_several_coils_are_saved_alike_whether_or_not_they_are_compressed_ahead(tmp_path, fault):
    windows = {3: [shot_file.Window("a", 0.05, 0.4, 1), shot_file.Window("b", 0.3, 0.55, 40)]}
    programs = {1: recorded(20, []), 3: recorded(70, windows[3])}
    url = f"virtual://coil?coils=4&pace=stepped{fault}"
    (traces, status), (later, _) = (
        save(tmp_path / f"{ahead}.h5", programs, windows, url, ahead) for ahead in (True, False)
    )
    assert (
        traces.keys()
        == later.keys()
        == {
            label + suffix
            for label in ["a", "b", "c1", *["c3"] * bool(fault)]
            for suffix in SUFFIXES
        }
    )
    for name, (values, _) in traces.items():
        np.testing.assert_array_equal(values, later[name][0])
    for label, amps, channel in (("a", 70, "ch3"), ("c1", 20, "ch1")):
        values, attrs = traces[label]
        assert np.median(values["values"]) == pytest.approx(amps, abs=0.01)
        assert attrs["status"] == f"data/servo/{channel}"
    assert (status["ch1"]["coil"], status["ch3"]["fault"]) == ("c1", "over_current" * bool(fault))
    assert status[""]["error"].startswith("c3: over-current") == bool(fault)
    assert ("c3: over-current" in status["ch1"]["error"]) == bool(fault)


@pytest.mark.parametrize("seed", range(4))
def test_any_windows_are_the_means_of_the_full_rate_samples(tmp_path, seed):
    random = np.random.default_rng(seed)
    starts = random.uniform(0.02, 0.45, 6).round(6)
    decimations = random.choice([1, 3, 8, 30, 100, 1031, 2048], 6).tolist()
    windows = [
        shot_file.Window(f"w{n}", start, round(start + random.uniform(0.001, 0.14), 6), decimation)
        for n, (start, decimation) in enumerate(zip(starts.tolist(), decimations, strict=True))
    ]
    url = "virtual://coil?pace=stepped"
    whole = save(tmp_path / "a.h5", {0: recorded(50, [])}, {}, url, False)[0]["c0"][0]
    traces, _ = save(tmp_path / "b.h5", {0: recorded(50, windows)}, {0: windows}, url, False)
    for label, start, end, decimation in windows:
        # Each loop step belongs to the program's sample that follows it.
        sample = np.ceil(whole["t"] / 32e-6 - 1e-6) * 32e-6
        rows = whole[(sample > start - 1e-10) & (sample < end - 1e-10)]
        points = rows[: len(rows) // decimation * decimation].reshape(-1, decimation)
        for field in ("t", "values"):
            means = points[field].mean(axis=1)
            np.testing.assert_allclose(traces[label][0][field], means, rtol=0, atol=1e-11)


def test_a_held_shot_of_format_1_starts_from_its_first_current(lab):
    lab.start(hold_after_shot=True, max_on_time=np.inf).constant(0, 80)
    lab.stop(0.02)
    with lab.open("r+") as file:
        attrs = file["devices/servo"].attrs
        described = json.loads(attrs["coil"])
        assert described.pop("start_current") == pytest.approx(80)
        attrs.update(coil=json.dumps(described), fesh_format_version=1)
    assert lab.run().current == pytest.approx(80, abs=0.05)
