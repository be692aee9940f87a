"""Every trip, on both engines, from a physical fault in the rig."""

import numpy as np
import pytest

from gateware_amaranth.interface.frames import Command
from labscript_fesh import Gains
from labscript_fesh.driver import DeviceError, Drive, Fault, State
from labscript_fesh.program import Timeline
from labscript_fesh.virtual.wires import Lamp
from tests import records
from tests.bench import (
    SCHEDULE,
    TS,
    Bench,
    both_engines,
    code,
    handmade,
    minimum_jerk,
    plant_file,
    pulse,
    settings,
)

# Short times keep the gateware's runs short. `test_defaults_*` cover the real ones.
QUICK = {"limits": (0, 100), "disagreement_time": 0.002, "ramp_down_rate": 20000}
ALONE = {"validation": False}

#: The rig's fault, settings, the trip, and its words.
CUTS = [
    ("shorted_mosfet", {}, Fault.OVER_CURRENT, r"over-current: 10\d\.\d A at t = 0\.00\d\d s"),
    ("dead_data_line", {}, Fault.VALIDATION_OVER_CURRENT, r"10\d\.\d A on the validation ADC"),
    ("dead_data_line", ALONE | {"saturation_time": 0.001}, Fault.SATURATED, "tracking error"),
    ("open_sense_resistor", {}, Fault.FEEDBACK_CLIPPED, "clipped ADC: the feedback read 375.0 A"),
    ("feedback_stopped", {}, Fault.FEEDBACK_SILENT, "silent ADC: the feedback"),
    ("validation_stopped", {}, Fault.VALIDATION_SILENT, "silent ADC: the validation"),
    ("supply_off", {"tracking_time": 0.002}, Fault.TRACKING, "tracking error"),
    ("open_gate", {"saturation_time": 0.001}, Fault.SATURATED, "gate fully open"),
    ("reversed_sensor", {}, Fault.REVERSED, "tracking error: the current read backwards"),
    ("validation_gain", {}, Fault.DISAGREEMENT, "feedback and validation disagree"),
    ("interlock_open", {"interlock": True}, Fault.INTERLOCK, "external interlock"),
]


def assert_latched(bench, fault):
    status = bench.status()
    assert (status.state, status.fault, status.drive) == (State.IDLE, fault, Drive.OFF)
    assert bench.rig.lamps == Lamp.TRIPPED
    assert bench.rig.wires["dac_code"] == 0
    with pytest.raises(DeviceError, match="has tripped"):
        bench.arm()


def assert_cut(result):
    """The tripping sample's own DAC write is off, and the record goes on past it."""
    after = result.t >= result.fault_time - TS / 2
    assert result.gate[~after][-1] > 0
    assert not result.gate[after].any()
    assert after.sum() == 256
    assert result.complete


@both_engines
@pytest.mark.parametrize(("fault", "changes", "trip", "words"), CUTS)
def test_a_fault_cuts_the_gate_and_latches(engine, fault, changes, trip, words):
    with Bench(engine, fault=f"{fault}@0.007") as bench:
        result = bench.shot(pulse(hold=0.02, **QUICK | changes))
        assert result.fault is trip
        with pytest.raises(DeviceError, match=words):
            result.check()
        assert_cut(result)
        bench.rig.set_fault(fault, False)
        assert_latched(bench, trip)


@both_engines
def test_the_validation_adc_clips(engine, tmp_path):
    """A fast coil passes the ADC's last 2 % between two samples, unseen by a dead feedback."""
    plant = plant_file(tmp_path, inductance=2e-6, supply=40)
    words = records.hold(Drive.GATE, 2**20 - 1, 100) + records.end()
    with Bench(engine, plant=plant, fault="dead_data_line") as bench:
        result = bench.shot(handmade(words, limits=(0, 370)))
    assert result.fault is Fault.VALIDATION_CLIPPED
    assert result.validation_clips > 0 == result.feedback_clips


@both_engines
def test_over_current_trips_in_open_loop(engine):
    with Bench(engine) as bench:
        result = bench.shot(
            handmade(records.hold(Drive.GATE, 900_000, 500) + records.end(), **QUICK)
        )
    assert result.fault is Fault.OVER_CURRENT
    assert result.fault_time == result.t[np.argmax(result.current > 102)]
    assert_cut(result)


@both_engines
@pytest.mark.parametrize("fault", ["interlock_open", "feedback_stopped", "open_sense_resistor"])
def test_the_dac_and_the_switch_are_off_within_two_samples_with_no_host(engine, fault):
    with Bench(engine) as bench:
        bench.upload(pulse(hold=0.02, interlock=True))
        bench.arm()
        assert bench.dac_codes(0.004)[-1] > 0
        assert Lamp.SWITCH in bench.rig.lamps
        bench.rig.set_fault(fault)
        assert bench.dac_codes(2 * TS)[-1] == 0
        assert bench.rig.lamps == Lamp.TRIPPED


@both_engines
def test_an_interlock_that_is_already_open_stops_the_shot_until_cleared(engine):
    program = pulse(rise=0.002, hold=0.001, interlock=True)
    with Bench(engine, fault="interlock_open") as bench:
        for _ in range(2):
            result = bench.shot(program)
            assert "external interlock: the input went low before the first trigger" in result.error
            assert bench.rig.plant.output < 1e-3
            assert_latched(bench, Fault.INTERLOCK)
            bench.clear()
        bench.rig.set_fault("interlock_open", False)
        bench.shot(program).check()


@both_engines
@pytest.mark.parametrize(
    ("ending", "trip"),
    [
        ([], Fault.PROGRAM_DRY),
        (records.raw(Drive.CURRENT, [code(40)] * 9)[:-3], Fault.PROGRAM_DRY),
        ([0], Fault.PROGRAM_INVALID),
        ([0xFFFFFFFF], Fault.PROGRAM_INVALID),
        (records.hold(Drive.CURRENT, 5, 0), Fault.PROGRAM_INVALID),
        (records.hold(3, 5, 5), Fault.PROGRAM_INVALID),
        (records.polynomial(Drive.CURRENT, 1, [0] * 7, 5), Fault.PROGRAM_INVALID),
    ],
)
def test_memory_that_goes_bad_after_the_upload(engine, ending, trip):
    good = records.hold(Drive.CURRENT, code(40), 100)
    with Bench(engine) as bench:
        bench.upload(handmade(good + records.hold(Drive.OFF, 0, 50) + records.end()))
        bench._connection.uploader.upload({(0, 0): np.array(good + ending, np.uint32)}, fresh=True)
        bench._channel.command(Command.ARM, len(good + ending), 1024)
        codes = bench.dac_codes(0.005)
        assert bench.status().fault is trip
        played = np.count_nonzero(codes)
        assert played == (106 if len(ending) == 7 else 100) - 1, "steps lie between the samples"
        # Arming is step 0, and the rig's trigger is latched at step 6.
        assert bench.status().fault_step == 7 + played
        assert_latched(bench, trip)


@both_engines
@pytest.mark.parametrize(
    ("changes", "trip", "rate", "budget"),
    [
        ({"max_on_time": 0.014}, Fault.ON_TIME, lambda i: 1 + 0 * i, 0.014),
        ({"coil_budget": (20, 0.7)}, Fault.COIL_HEAT, lambda i: 0.032 * i**2 - 20, 0.7),
        ({"mosfet_budget": (45, 6)}, Fault.MOSFET_HEAT, lambda i: i * (12.5 - 0.032 * i) - 45, 6),
    ],
)
def test_a_wait_that_never_ends_ramps_down(engine, changes, trip, rate, budget):
    program = pulse(wait=True, coil_resistance=0.032, supply_voltage=12.5, **QUICK | changes)
    with Bench(engine, wait=10) as bench:
        result = bench.shot(program, timeout=None)
        assert result.fault is trip
        assert "during the wait at t = 0.0075 s" in result.error
        (wait,) = result.waits
        held = wait.t[wait.setpoint > 49.999][-1]
        amps = np.concatenate([result.current[result.drive > 0], wait.current[wait.t <= held]])
        assert np.maximum(rate(amps), 0).sum() * TS == pytest.approx(budget, rel=0.01)
        falling = wait.setpoint[(wait.t > held) & (wait.drive == Drive.CURRENT)]
        np.testing.assert_allclose(np.diff(falling)[:-1], -20000 * TS, atol=1e-4)
        # A ramp-down that would go far past a budget is cut short.
        spent = np.maximum(rate(wait.current[(wait.t > held) & (wait.drive > 0)]), 0).sum() * TS
        assert falling[-1] == 0 if trip is Fault.ON_TIME else 0.05 < spent / budget < 0.08
        assert_latched(bench, trip)


@both_engines
def test_a_lost_heartbeat_ramps_down(engine):
    with Bench(engine) as bench:
        bench.upload(pulse(heartbeat_timeout=0.005, **QUICK))
        bench.set_current(40, rate=20000, wait=False)
        for _ in range(3):
            bench.rig.run(0.004)
            assert bench.status().fault is Fault.NONE
        codes = bench.dac_codes(0.009)
        assert np.count_nonzero(codes) * TS == pytest.approx(0.005 + 40 / 20000, abs=5e-4)
        assert_latched(bench, Fault.HEARTBEAT)


@both_engines
def test_a_held_current_is_still_under_the_interlocks(engine):
    line = Timeline(settings(hold_after_shot=True, max_on_time=0.02, **QUICK), SCHEDULE)
    line.current(0, 0.004, minimum_jerk(0, 40, 0.004))
    with Bench(engine) as bench:
        bench.shot(line.compile(0.005, warn=lambda text: None)).check()
        assert bench.status().state is State.MANUAL
        bench.rig.run(0.018)
        assert_latched(bench, Fault.ON_TIME)


@both_engines
@pytest.mark.parametrize("drive", [Drive.CURRENT, Drive.GATE])
def test_the_end_of_a_program_ramps_down_at_the_set_rate(engine, drive):
    value = code(40) if drive is Drive.CURRENT else 380_000
    words = records.hold(drive, value, 150) + records.end()
    with Bench(engine) as bench:
        result = bench.shot(handmade(words, gate_ramp_down_rate=1000, **QUICK))
        assert bench.rig.lamps == 0
    result.check()
    trace, rate = (result.setpoint, 20000) if drive is Drive.CURRENT else (result.gate, 1000)
    np.testing.assert_allclose(np.diff(trace[149:])[:-1], -rate * TS, atol=1e-4)
    assert trace[-1] == 0


@pytest.mark.parametrize("fault", ["supply_off", "dead_data_line", "reversed_sensor", "open_gate"])
@pytest.mark.parametrize("amps", [5, 337.5])
def test_defaults_protect_a_lab_with_no_validation_adc(fault, amps):
    with Bench(fault=fault, validation=0) as bench:
        result = bench.shot(pulse(amps=amps, rise=0.1, hold=0.9))
    assert "tracking error" in result.error
    assert result.fault_time < 0.2


@pytest.mark.parametrize("hertz", [1, 30, 300, 1000, 2000, 5000, 10000, 15600])
@pytest.mark.parametrize(("amps", "upper"), [(150, 350), (15, 25)])
def test_defaults_let_a_3_a_sine_pass(hertz, amps, upper):
    line = Timeline(settings(limits=(0, upper)), SCHEDULE)
    line.current(0, 0.1, minimum_jerk(0, amps, 0.1))
    line.current(0.1, 3, lambda t: amps + 3 * np.sin(2 * np.pi * hertz * t))
    line.off(3.1)
    with Bench() as bench:
        assert bench.shot(line.compile(3.11, warn=lambda text: None)).error is None


@pytest.mark.parametrize(
    ("amps", "gains", "supply"),
    [
        (337.5, SCHEDULE, 12.5),
        (180, SCHEDULE, 7.2),
        (337.5, Gains(kp=0.2, ki=350), 12.5),
        (20, Gains(kp=0.05, ki=350), 12.5),
    ],
)
def test_defaults_let_the_papers_shots_and_a_slow_turn_on_pass(amps, gains, supply):
    with Bench(supply=supply) as bench:
        result = bench.shot(pulse(amps=amps, rise=0.1, hold=0.9, gains=gains))
    assert result.error is None
    if isinstance(gains, Gains):
        assert (result.setpoint - result.current).max() > settings().tracking_tolerance


@both_engines
def test_an_unstable_loop_trips(engine):
    program = pulse(amps=150, hold=0.1, gains=Gains(ki=3e4), tracking_time=0.008)
    with Bench(engine) as bench:
        result = bench.shot(program)
    assert result.fault is Fault.TRACKING
    inside = np.abs(result.current - result.setpoint) < program.settings.tracking_tolerance
    assert inside[(result.t > result.fault_time - 0.008) & (result.t < result.fault_time)].any()


@both_engines
def test_a_short_below_the_over_current_trips_while_the_gate_is_off(engine):
    program = handmade(records.hold(Drive.OFF, 0, 400) + records.end(), tracking_time=0.005)
    with Bench(engine, supply=7.2, fault="shorted_mosfet@0.001") as bench:
        assert "MOSFETs for a short" in bench.shot(program).error
        bench.clear()
        with pytest.raises(DeviceError, match=r"reads 2\d\d.\d A with the gate off"):
            bench.upload(program)


@both_engines
def test_a_hard_trip_is_not_hidden_by_a_gentle_one(engine):
    program = pulse(wait=True, limits=(0, 100), max_on_time=0.011)
    with Bench(engine, wait=10, fault="shorted_mosfet@0.013") as bench:
        result = bench.shot(program, timeout=None)
        assert result.fault is bench.status().fault is Fault.OVER_CURRENT
    assert result.error.startswith("over-current")
    assert "also, on-time" in result.error


@both_engines
def test_the_switch_closes_at_arming_and_opens_after_the_shot(engine):
    with Bench(engine, fault="missed_trigger") as bench:
        bench.upload(pulse())
        assert bench.rig.lamps == 0
        bench.arm()
        assert not bench.dac_codes(0.001).any()
        assert bench.rig.lamps == Lamp.ARMED | Lamp.WAITING | Lamp.SWITCH
        bench.trigger()
        bench.finish().check()
        bench.rig.run(2 * TS)
        assert bench.rig.lamps == 0
