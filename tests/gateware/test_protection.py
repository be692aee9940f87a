"""Limits that the gateware keeps by itself, for programs that the compiler would have refused."""

import math

import numpy as np
import pytest

from gateware_amaranth.interface.faults import Fault, State
from gateware_amaranth.interface.frames import Command, Op, Verdict
from gateware_amaranth.interface.records import Drive
from labscript_fesh import Gains, GainSchedule
from labscript_fesh.program.wire.gain_table import gain_codes
from labscript_fesh.virtual.wires import Lamp
from tests import records
from tests.bench import SCHEDULE, TS, Bench, both_engines, code, handmade, settings

SUPPLY, OHMS = 12.5, 0.032


def holds(*levels):
    """Each level is amperes and seconds, and is reached in 2 ms."""
    words, before = [], 0
    for amps, seconds in levels:
        words += records.raw(Drive.CURRENT, np.linspace(code(before), code(amps), 63).round())
        words += records.hold(Drive.CURRENT, code(amps), round(seconds / TS))
        before = amps
    return words


def run(engine, words, **changes):
    with Bench(engine) as bench:
        bench.rig.watch()
        result = bench.shot(handmade(words + records.end(), **changes))
        bench.rig.run(0.002)
        assert bench.rig.plant.output < 0.01
        return result, bench.rig.truth().current


@both_engines
def test_a_slow_ramp_down_is_cut_within_a_tenth_of_a_second_of_the_on_time(engine):
    result, amps = run(engine, holds((50, 0.002)), max_on_time=0.005, ramp_down_rate=10)
    assert result.fault is Fault.ON_TIME
    assert 0.09 < np.count_nonzero(amps > 1) * TS - 0.005 < 0.1


@both_engines
@pytest.mark.parametrize(
    ("budget", "fault", "watts"),
    [
        ({"coil_budget": (0, 0.8)}, Fault.COIL_HEAT, lambda i: OHMS * i * i),
        ({"mosfet_budget": (0, 6)}, Fault.MOSFET_HEAT, lambda i: i * (SUPPLY - OHMS * i)),
    ],
)
def test_a_slow_ramp_down_is_cut_within_a_tenth_of_a_budget(engine, budget, fault, watts):
    circuit = {"supply_voltage": SUPPLY, "coil_resistance": OHMS, "ramp_down_rate": 10}
    result, amps = run(engine, holds((50, 0.002)), **circuit, **budget)
    ((_, joules),) = budget.values()
    assert result.fault is fault
    assert 1 < watts(amps).sum() * TS / joules < 1.1


@both_engines
@pytest.mark.parametrize(("idle", "fault"), [(25, Fault.NONE), (25.1, Fault.ON_TIME)])
def test_the_continuous_current_is_no_on_time(engine, idle, fault):
    words = holds((idle, 0.008), (40, 0.001), (idle, 0.001), (40, 0.001))
    limits = {"continuous_current": 25, "max_on_time": 0.007, "ramp_down_rate": 3e4}
    assert run(engine, words, **limits)[0].fault is fault


@both_engines
@pytest.mark.parametrize("amps", [0, 30])
def test_a_lost_host_ends_a_wait(engine, amps):
    words = holds((amps, 0.001)) + records.wait(Drive(amps > 0), code(amps)) + holds((40, 0.01))
    limits = {"max_on_time": math.inf, "heartbeat_timeout": 0.01, "ramp_down_rate": 3e4}
    with Bench(engine, wait=0.03) as bench:
        bench.upload(handmade(words + records.end(), starts=(0, 1), **limits))
        bench.arm()
        bench.rig.run(0.04)
        assert bench.rig.lamps == Lamp.TRIPPED
        assert bench.rig.plant.take_peak() < amps + 3 and bench.rig.plant.output < 0.01
        assert bench.status().fault is Fault.HEARTBEAT


@both_engines
def test_a_stop_while_the_gains_are_rewritten_does_not_steer_by_them(engine):
    with Bench(engine) as bench:
        bench.configure(settings(ramp_down_rate=1), SCHEDULE)
        bench.set_current(30, rate=2e4)
        assert bench.ask(Op.WRITE, 1 << 24, 0).verdict is Verdict.REFUSED
        bench._channel.command(Command.RETUNE)
        assert bench.ask(Op.WRITE, 1 << 24, *[2**31] * 48).verdict is Verdict.OK
        bench.rig.plant.take_peak()
        bench.rig.run(0.003)
        assert bench.rig.plant.output == pytest.approx(30, abs=0.02)
        bench.off(wait=False)
        bench.rig.run(0.001)
        assert bench.status().state is State.IDLE
        assert bench.rig.plant.take_peak() < 30.02 and bench.rig.plant.output < 0.01


@both_engines
@pytest.mark.parametrize("fixed_gains", [False, True])
def test_what_the_second_integrator_learnt_on_a_ramp_leaves_no_lasting_error(engine, fixed_gains):
    schedule = GainSchedule(**SCHEDULE.to_dict() | {"ki2": SCHEDULE.ki * 1000})
    words = holds((30, 0.004)) + records.raw(Drive.CURRENT, range(code(30), code(38), 900))
    if fixed_gains:
        words += records.gains(*gain_codes(Gains(kp=0.55, ki=3000), settings()))
    target = 38 if fixed_gains else 60
    words += records.hold(Drive.CURRENT, code(target), 400)
    _, amps = run(engine, words, gains=schedule, ramp_down_rate=1e6)
    assert amps[amps > target - 5][-40:-20].mean() == pytest.approx(target, abs=0.02)
