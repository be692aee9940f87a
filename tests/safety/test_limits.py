"""Protections that deliberate breaks once got past, judged by the plant's true current."""

import math

import numpy as np
import pytest

from gateware_amaranth.interface.faults import Fault
from gateware_amaranth.interface.records import Drive
from labscript_fesh.errors import InputError
from labscript_fesh.program import Timeline
from labscript_fesh.virtual.rig import Rig
from tests import records
from tests.bench import (
    SCHEDULE,
    TS,
    Bench,
    both_engines,
    handmade,
    minimum_jerk,
    pulse,
    settings,
    url,
)
from tests.gateware.test_protection import OHMS, holds, run
from tests.safety.worker import RigSession

BRISK = {"ramp_down_rate": 3e4, "gate_ramp_down_rate": 5000, "manual_rate": 2e4}


@both_engines
def test_open_loop_is_on_time_whatever_the_continuous_current(engine):
    words = records.hold(Drive.GATE, 380_000, round(0.02 / TS))
    result, amps = run(engine, words, max_on_time=0.005, continuous_current=100, **BRISK)
    assert result.fault is Fault.ON_TIME
    assert np.count_nonzero(amps > 1) * TS == pytest.approx(0.005, abs=5e-4)


def test_the_compiler_counts_open_loop_as_on_time_too():
    line = Timeline(settings(max_on_time=1, continuous_current=100), SCHEDULE)
    line.gate(0, 0, 3.6)
    with pytest.raises(InputError, match="max_on_time"):
        line.compile(1.1)


@both_engines
def test_heat_carries_over_from_shot_to_shot(engine):
    """Each shot stores 0.4 J."""
    limits = {"coil_resistance": OHMS, "coil_budget": (0, 0.6), **BRISK}
    program = handmade(holds((50, 0.004)) + records.end(), **limits)
    with Bench(engine) as bench:
        assert [bench.shot(program).fault for _ in range(2)] == [Fault.NONE, Fault.COIL_HEAT]


@both_engines
def test_a_current_past_the_stated_supply_does_not_cool_the_mosfets(engine):
    volts, joules = 40 * OHMS, 0.1
    circuit = {"supply_voltage": volts, "coil_resistance": OHMS, "mosfet_budget": (0, joules)}
    result, amps = run(engine, holds((20, 0.002), (60, 0.002), (20, 0.02)), **circuit, **BRISK)
    assert result.fault is Fault.MOSFET_HEAT
    assert 1 < np.maximum(amps * (volts - OHMS * amps), 0).sum() * TS / joules < 1.1


@both_engines
def test_a_lost_host_ends_a_current_that_is_held_for_the_first_trigger(engine):
    limits = settings(max_on_time=math.inf, heartbeat_timeout=0.015, **BRISK)
    with Bench(engine, fault="missed_trigger") as bench:
        bench.upload(Timeline(limits, SCHEDULE, default_value=20).compile(0.001))
        bench.arm()
        bench.rig.run(0.012)
        assert bench.rig.plant.output == pytest.approx(20, abs=0.1)
        bench.rig.run(0.006)
        assert bench.rig.plant.output < 0.01
        assert bench.status().fault is Fault.HEARTBEAT


@both_engines
def test_validation_polarity_turns_that_reading_round(engine):
    with Bench(engine) as bench:
        result = bench.shot(pulse(validation_polarity=-1, disagreement_time=0.002))
    assert result.fault is Fault.DISAGREEMENT
    assert result.validation.min() == pytest.approx(-result.current.max(), rel=0.1)


@both_engines
def test_a_trigger_whose_reply_is_lost_ends_one_wait_only(engine):
    line = Timeline(settings(**BRISK), SCHEDULE)
    line.wait(0.001)
    line.current(0.001, 0.002, minimum_jerk(0, 20, 0.002))
    with Bench(engine) as bench:
        bench.upload(line.compile(0.004))
        bench.arm(software=True)
        rig, read, bench.port.timeout = bench.rig, bench.rig.read, 0.004
        deaf_until = rig.time + 0.003
        rig.read = lambda: (read(), b"")[rig.time < deaf_until]
        bench.trigger()
        rig.run(0.004)
        assert bench.statistics.retries > 0
        assert bench.status().waiting and rig.plant.take_peak() < 0.01


def test_a_stop_is_sent_when_only_the_replies_are_lost():
    """The requests still come, so neither the heartbeat nor the program would end this."""
    with Bench() as bench:
        bench.upload(handmade(holds((50, 60)) + records.end(), max_on_time=math.inf, **BRISK))
        bench.arm()
        rig, read = bench.rig, bench.rig.read
        rig.read = lambda: read()[:0]
        while bench.poll():
            pass
        rig.run(0.005)
        assert rig.plant.take_peak() > 49 and rig.plant.output < 0.01


def test_a_new_worker_turns_off_what_the_last_one_left_on():
    """Even on a channel that its own connection table no longer has."""
    rig = Rig(url(coils=2))
    RigSession(rig).set_current(20, channel=1)
    rig.run(0.01)
    RigSession(rig, channels=[0])
    assert rig.plants[1].take_peak() > 19 and rig.plants[1].output < 0.1
