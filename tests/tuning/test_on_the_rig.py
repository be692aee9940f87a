"""Measure, tune and run, on the virtual rig with noise. benchmarks/tuning.py does more."""

import functools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.coil.gains import model_of
from labscript_fesh.tuning import fit, tune
from tests.tuning import rig

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
LOW, HIGH = "virtual://coil?supply=7.2", "virtual://coil?supply=12.5"
OTHER = f"virtual://coil?plant={rig.EXAMPLE_PLANT}"
measured = functools.cache(rig.measure)


@functools.cache
def exact(url, bandwidth):
    return tune(measured(url).response, bandwidth, tolerance=0).schedule


def assert_bandwidth(url, schedule, bandwidth, currents):
    found = rig.bandwidths(url + "&seed=1", schedule, currents)
    assert found == pytest.approx([bandwidth] * len(currents), rel=0.03)


@pytest.mark.parametrize("bandwidth", [100, 500, 2000])
@pytest.mark.parametrize(
    ("url", "currents"),
    [
        (LOW, [20, 90, 155, 168, 176, 188, 202]),
        (HIGH, [20, 150, 250, 315, 337.5]),
        (OTHER, [20, 120, 220, 233, 245]),
    ],
    ids=["7.2 V", "12.5 V", "example plant"],
)
def test_measured_bandwidth_is_the_request(url, currents, bandwidth):
    assert_bandwidth(url, exact(url, bandwidth), bandwidth, currents)


def test_a_small_coil_too(tmp_path):
    (tmp_path / "small.toml").write_text(rig.SMALL_COIL)
    url = f"virtual://coil?plant={tmp_path / 'small.toml'}"
    assert_bandwidth(url, tune(rig.measure(url).response, 1000).schedule, 1000, [20, 150, 315])


@pytest.mark.parametrize(
    ("name", "url", "currents"),
    [("gains.csv", HIGH, [20, 150, 315]), ("gains_7v2.csv", LOW, [20, 150, 160])],
)
def test_the_example_schedules_suit_the_rig(name, url, currents):
    assert_bandwidth(url, GainSchedule.load(EXAMPLES / name), 2000, currents)


def test_the_papers_method_overshoots_as_on_the_authors_bench():
    response = measured(HIGH).response
    for asked, theirs in ((1000, 1300), (2000, 4800)):
        schedule = tune(response, asked, method="paper").schedule
        assert rig.bandwidths(HIGH, schedule, [150])[0] == pytest.approx(theirs, rel=0.2)


@pytest.mark.parametrize("url", [LOW, HIGH, OTHER], ids=["7.2 V", "12.5 V", "example plant"])
def test_a_full_measurement_is_short_and_every_fit_is_good(url):
    assert measured(url).on_time < 15
    assert not any(each.problem for each in fit(measured(url).response))


def test_it_finds_the_threshold_and_where_the_supply_runs_out():
    assert measured(LOW).ceiling == pytest.approx(7.2 / 0.032, abs=0.5)
    assert "the supply runs out at 224.9 A" in measured(LOW).notes[0]
    assert measured(HIGH).ceiling is None and not measured(HIGH).notes
    assert measured(OTHER).threshold - measured(HIGH).threshold == pytest.approx(0.8, abs=0.15)


@pytest.fixture(scope="module")
def ramps():
    return rig.comparison(LOW + "&seed=1", measured(LOW).response)


def test_fixed_gains_ring_on_the_way_and_scheduled_gains_do_not(ramps):
    assert rig.ringing(ramps["Eq. 6, fixed at 180 A"]) > 0.5
    assert rig.ringing(ramps["Eq. 6, scheduled"]) < 0.005


def test_fixed_gains_turn_on_slowly(ramps):
    def start(result):
        return result.t[np.argmax(result.current > 0.1)]

    assert start(ramps["Eq. 6, fixed at 180 A"]) > 2 * start(ramps["Eq. 6, scheduled"])


def test_feed_forward_leaves_a_tenth_of_the_papers_error(ramps):
    papers = rig.peak_error(ramps["Eq. 6, scheduled"])
    assert rig.peak_error(ramps["Default, scheduled, feed-forward"]) < papers / 10


def test_a_schedule_without_feed_forward_is_the_setting_switched_off(ramps):
    bare = tune(measured(LOW).response, 2000, method="paper", feed_forward=False).schedule
    assert bare.gate is None and bare.slope is None
    result = rig.ramp(LOW + "&seed=1", bare, feed_forward=True)
    assert result.current == pytest.approx(ramps["Eq. 6, scheduled"].current, abs=0.05)


def test_the_margins_hold_with_the_supply_high_and_tune_says_what_that_costs():
    response, raised = measured(HIGH).response, "virtual://coil?supply=13.125"
    tolerant = tune(response, 2000)
    (note,) = tolerant.notes
    percent = int(re.search(r"a supply (\d+) % higher would restore", note)[1])
    assert 7 <= percent <= 11 and " V" not in note
    (note,) = tune(replace(response, supply_voltage=12.5), 2000).notes
    volts = float(re.search(r"a supply of (\S+) V in place of 12.5 V would restore", note)[1])
    assert volts == pytest.approx(12.5 * (1 + percent / 100), abs=0.15)

    def peak(schedule):
        (sweep,) = rig.measure(raised, gains=schedule, currents=[337.5]).response.sweeps
        return np.abs(sweep.values).max()

    assert peak(tolerant.schedule) < 1.2 and peak(exact(HIGH, 2000)) > 3
    assert not tune(rig.measure(f"virtual://coil?supply={volts}").response, 2000).notes


def test_without_a_model_the_sweeps_give_the_same_tolerance():
    response = measured(HIGH).response
    modelled, bare = tune(response, 2000), tune(replace(response, static=np.empty((0, 2))), 2000)
    assert model_of(modelled.schedule) and not model_of(bare.schedule)
    found, expected = ([each.bandwidth for each in t.margins] for t in (bare, modelled))
    assert found == pytest.approx(expected, rel=0.2)
    raised = rig.measure("virtual://coil?supply=13.125", gains=bare.schedule, currents=[337.5])
    assert np.abs(raised.response.sweeps[0].values).max() < 1.2
