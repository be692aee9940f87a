"""With no validation ADC, only the schedule's `gate` column limits a loop that sees no current."""

import pytest

from gateware_amaranth.interface.faults import Fault
from tests.bench import Bench, both_engines, minimum_jerk, plant_file
from tests.manual import ROOT
from tests.program.shots import TUNED, compiled, timeline


def to_20_amperes(rise, hold):
    line = timeline(TUNED, validation=False)
    line.current(0, rise, minimum_jerk(0, 20, rise) if rise else 20)
    return compiled(line, rise + hold)[0]


def pulses(amps, on, count, off=None, **changes):
    line, period = timeline(TUNED, validation=False, **changes), on + (off or on)
    for index in range(count):
        line.current(0.001 + index * period, 0, amps)
        line.off(0.001 + index * period + on)
    return compiled(line, 0.001 + count * period)[0]


def peak(bench, since=0.0):
    assert bench.rig.plant.output < 0.01
    truth = bench.rig.truth()
    return truth.current[truth.t > since].max()


def promised(row):
    """The amperes in a row of the safety page's table."""
    lines = (ROOT / "docs/safety.md").read_text("utf-8").splitlines()
    (line,) = (line for line in lines if line.startswith(f"| {row}"))
    return float(line.split("|")[2].removesuffix("A "))


@pytest.mark.parametrize("options", [{}, {"heat": 1}, {"supply": 13.125}], ids=str)
@pytest.mark.parametrize("when", [0, 0.05, 0.12])
@pytest.mark.parametrize("fault", ["dead_data_line", "sensor_unpowered"])
def test_a_dead_sensor_trips_below_the_pages_figure(fault, when, options):
    with Bench(fault=f"{fault}@{when}", validation=0, **options) as bench:
        bench.rig.watch()
        assert bench.shot(to_20_amperes(0.1, 0.2), timeout=1).fault
        assert 15 < peak(bench) < promised("Warm" if "heat" in options else "Cold")


@pytest.mark.parametrize(("row", "before"), [("Warm", 20), ("Hot", 205)])
def test_the_pages_figures_hold_at_the_end_of_the_on_time_with_a_high_supply(row, before):
    """205 A is the current that heats these MOSFETs most."""
    line = timeline(TUNED, validation=False)
    line.current(0, 0.1, minimum_jerk(0, before, 0.1))
    line.step(9.7, 20)
    line.acquire(0, 0.001)
    with Bench(fault="sensor_unpowered@9.701", validation=0, heat=1, supply=13.125) as bench:
        bench.rig.watch([(0, 9.7, 9.8)])
        assert bench.shot(compiled(line, 9.8)[0], timeout=1).fault is Fault.SATURATED
        assert 0.9 * promised(row) < peak(bench, since=9.701) < promised(row)


@pytest.mark.parametrize(("on", "off"), [(0.045, 0.002), (0.01, 0.03), (0.001, 0.0002)])
def test_pulses_that_are_each_too_short_to_trip_add_up(on, off):
    with Bench(fault="sensor_unpowered", validation=0, heat=1) as bench:
        bench.rig.watch()
        assert bench.shot(pulses(20, on, round(0.3 / on), off), timeout=1).fault is Fault.SATURATED
        assert 20 < peak(bench) < promised("Warm")


@both_engines
def test_they_add_up_across_shots_and_a_trip_starts_the_count_anew(engine):
    program = pulses(20, 0.002, 1, saturation_time=0.004)
    with Bench(engine, fault="dead_data_line", validation=0) as bench:
        for _ in range(2):
            faults = [bench.shot(program).fault for _ in range(3)]
            assert faults == [Fault.NONE, Fault.NONE, Fault.SATURATED]
            bench.clear()


@both_engines
def test_sound_pulses_at_the_cap_do_not_add_up(engine, tmp_path):
    """The coil is so slow that no pulse gets to half of its set-point."""
    program = pulses(100, 0.001, 12, saturation_time=0.002, planning=False)
    with Bench(engine, plant=plant_file(tmp_path, inductance=2e-3), validation=0) as bench:
        result = bench.shot(program)
        assert result.error is None and 1 < bench.rig.plant.take_peak() < 50
        bench.rig.set_fault("supply_off")
        assert bench.shot(program).fault is Fault.SATURATED


@pytest.mark.parametrize("amps", [0.05, 0.5, 5, 300])
def test_a_long_train_of_sound_pulses_does_not_trip_with_a_higher_threshold(tmp_path, amps):
    with Bench(plant=plant_file(tmp_path, threshold=3.1), validation=0) as bench:
        assert bench.shot(pulses(amps, 0.002, 150, saturation_time=0.005), timeout=1).error is None


@both_engines
def test_the_same_in_a_hold_after_a_step(engine):
    with Bench(engine, fault="sensor_unpowered@0.003", validation=0) as bench:
        bench.rig.watch()
        assert bench.shot(to_20_amperes(0, 0.07), timeout=1).fault
        assert 20 < peak(bench) < 50


@pytest.mark.parametrize(("rise", "late"), [(0, 0.01), (0.004, 0.01), (0.1, 0.04), (0.02, 0.045)])
def test_a_late_supply_gives_no_surge(rise, late):
    with Bench(validation=0) as bench:
        bench.rig.watch()
        bench.rig.switch_at(0, [(0, 0, False), (0, late, True)])
        bench.shot(to_20_amperes(rise, 0.05), timeout=1).check()
        assert 20 < peak(bench) < 50


@pytest.mark.parametrize("threshold", [2.7, 3.1])
def test_a_sound_coil_with_another_threshold_does_not_trip_at_any_current(tmp_path, threshold):
    line = timeline(TUNED, validation=False)
    for index, amps in enumerate((0.01, 0.1, 0.5, 2, 8, 20, 100)):
        line.current(0.2 * index, 0, amps)
        line.off(0.2 * index + 0.15)
    with Bench(plant=plant_file(tmp_path, threshold=threshold), validation=0) as bench:
        assert bench.shot(compiled(line, 1.4)[0], timeout=1).error is None
