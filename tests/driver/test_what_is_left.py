"""The on-time and heat that a status says are left, against the true current."""

import math

import numpy as np
import pytest

from labscript_fesh.driver import Fault
from tests.bench import SCHEDULE, Bench, settings

OHMS, VOLTS = 0.032, 15
FAST = {"manual_rate": 5000, "coil_resistance": OHMS, "supply_voltage": VOLTS}


def test_nothing_is_said_of_a_limit_that_is_not_set_or_not_known():
    with Bench() as bench:
        unknown = bench.status()
        bench.configure(settings(max_on_time=math.inf), SCHEDULE)
        for status in (unknown, bench.status()):
            assert (status.on_time_left, status.coil_heat_left, status.mosfet_heat_left) == (
                (None,) * 3
            )


def test_the_heat_left_is_the_budget_less_what_the_true_current_gave():
    with Bench() as bench:
        budgets = {"coil_budget": (20, 500), "mosfet_budget": (100, 900)}
        bench.configure(settings(**budgets, **FAST), SCHEDULE)
        bench.set_current(100, wait=False)
        amps = []
        for _ in range(500):
            bench.rig.run(20 * bench.rig.period)
            amps.append(bench.rig.plant.output)
        status, amps, step = bench.status(), np.array(amps), 20 * bench.rig.period
    coil, mosfets = OHMS * amps**2 - 20, (VOLTS - OHMS * amps) * amps - 100
    assert 500 - status.coil_heat_left == pytest.approx(coil.clip(0).sum() * step, rel=0.01)
    assert 900 - status.mosfet_heat_left == pytest.approx(mosfets.clip(0).sum() * step, rel=0.01)


def test_the_trip_comes_when_the_on_time_left_has_passed():
    with Bench() as bench:
        bench.configure(settings(max_on_time=0.2, continuous_current=30, **FAST), SCHEDULE)
        bench.set_current(20)
        bench.rig.run(0.05)
        assert bench.status().on_time_left == 0.2
        bench.set_current(60)
        bench.rig.run(0.05)
        left = bench.status().on_time_left
        assert 0.1 < left < 0.15
        bench.rig.run(left - 0.002)
        assert not bench.status().fault
        bench.rig.run(0.004)
        assert bench.status().fault is Fault.ON_TIME
