"""The ten faults of the published controller, each shown to be absent, on both engines."""

import numpy as np
import pytest

from gateware_amaranth.interface import frames
from gateware_amaranth.interface.frames import Command, Op, Verdict
from gateware_amaranth.interface.registers import CONFIG
from labscript_fesh import Gains, GainSchedule
from labscript_fesh.driver import Drive, Fault, State
from labscript_fesh.errors import InputError
from labscript_fesh.program import Timeline
from tests import records
from tests.bench import (
    SCHEDULE,
    TS,
    Bench,
    both_engines,
    code,
    frame,
    handmade,
    plant_file,
    pulse,
    request_word,
    settings,
)

pytestmark = both_engines
FAST = {"ramp_down_rate": 30000, "gate_ramp_down_rate": 3000}


def gate_around(result, t):
    return result.gate[np.abs(result.t - t) < 5 * TS]


def test_1_doubling_every_gain_does_not_double_the_output(engine):
    line = Timeline(settings(**FAST), Gains(0.5, 4000))
    line.current(0, 0, 40)
    line.set_gains(0.009, Gains(1, 8000))
    with Bench(engine) as bench:
        gate = gate_around(bench.shot(line.compile(0.01)), 0.009)
    assert gate.min() > 3
    assert np.ptp(gate) < 1e-3


def test_2_closing_the_loop_does_not_drop_the_gate(engine):
    line = Timeline(settings(**FAST), SCHEDULE)
    line.gate(0, 0, 3.5)
    line.current(0.003, 0, 40)
    with Bench(engine) as bench:
        gate = gate_around(bench.shot(line.compile(0.004)), 0.003)
    assert gate.min() > 3.499


def test_3_a_stopped_adc_does_not_freeze_the_gate(engine):
    with Bench(engine, fault="feedback_stopped@0.006") as bench:
        assert bench.shot(pulse()).fault is Fault.FEEDBACK_SILENT
        assert bench.rig.plant.output < 1e-3


def test_4_the_end_of_the_table_switches_off(engine):
    with Bench(engine) as bench:
        bench.upload(handmade(records.hold(Drive.CURRENT, code(40), 100) + records.end(), **FAST))
        bench.arm()
        codes = bench.dac_codes(0.006)
    assert codes.max() > 0
    assert codes[-1] == 0


def test_5_a_manual_write_cannot_pass_the_gate_limits(engine):
    with Bench(engine) as bench:
        made = settings(gate_limits=(1, 2.5), **FAST)
        bench.configure(made, SCHEDULE)
        with pytest.raises(InputError, match="give 1 to 2.5 V"):
            bench.set_gate(9)
        for target, limit in zip((0, 2**23 - 1), made.gate_limit_codes, strict=True):
            bench._channel.command(Command.MANUAL, target, 2**30, drive=Drive.GATE)
            assert bench.dac_codes(4 * TS)[-1] == limit


def test_6_the_interlock_acts_by_level(engine):
    with Bench(engine, fault="interlock_open") as bench:
        bench.upload(pulse(interlock=True))
        bench.arm()
        assert not bench.dac_codes(0.002).any()
        assert bench.status().fault is Fault.INTERLOCK


def test_7_there_is_an_abort_and_settings_cannot_change_mid_shot(engine):
    with Bench(engine) as bench:
        bench.upload(pulse(hold=5, **FAST))
        bench.arm()
        bench.rig.run(0.005)
        assert bench.ask(Op.CONFIGURE, *CONFIG.pack()).verdict == Verdict.REFUSED
        bench.off()
        assert bench.rig.wires["dac_code"] == 0
        assert "aborted at t = 0.00" in bench.finish().error


def test_8_a_lost_byte_does_not_turn_data_into_commands(engine):
    word = frames.COMMAND.pack(command=Command.MANUAL, drive=Drive.GATE)
    whole = frame(request_word(Op.COMMAND), word, 300_000, 2**30)
    with Bench(engine) as bench:
        bench.configure(settings(**FAST), SCHEDULE)
        for lost in range(1, len(whole) - 1):
            bench.port.write(whole[:lost] + whole[lost + 1 :])
        assert not bench.dac_codes(0.002).any()
        status = bench.status()
        assert (status.state, status.bad_frames) == (State.IDLE, len(whole) - 2)
        bench.port.write(whole)
        assert bench.dac_codes(0.001)[-1] == 300_000


def test_9_set_points_do_not_wrap_and_nor_does_a_long_record(engine):
    words = records.hold(Drive.CURRENT, 2**23 + 5, 700) + records.end()
    with Bench(engine) as bench:
        bench._ring_words = 512
        bench.upload(handmade(words, limits=(0, 30), over_current=100, **FAST))
        bench.arm()
        bench.rig.run(0.02)
        assert bench.status().current == pytest.approx(30, abs=0.01)
        assert "overran" in bench.finish().error


def test_10_a_linear_ramp_has_a_fractional_slope_and_scheduled_gains(engine):
    step = settings().amps_per_code
    # With the supply off the error is the set-point, so the gate shows the integral gain.
    schedule = GainSchedule([0, 100], [0, 0], [0, 1000], [0, 0])
    line = Timeline(settings(**FAST), schedule)
    line.current(0, 0.004, lambda t: 10 + 0.37 * step * t / TS)
    line.current(0.004, 0.004, lambda t: 10 + 10000 * t)
    with Bench(engine, supply=0, noise=0) as bench:
        bench._channel.record_setpoint = True
        result = bench.shot(line.compile(0.008))
    assert (result.validation[120] - result.validation[20]) / step == pytest.approx(37, abs=1)
    amps = result.setpoint[:240]
    integral = np.sum(10 * amps * (amps + np.append(0, amps[:-1])) / 2 / 150 * TS)
    assert result.gate[239] == pytest.approx(integral, rel=1e-3)


@pytest.mark.parametrize("board", [0, -10])
@pytest.mark.parametrize("setting", [0, -10])
def test_off_is_safe_wherever_the_dacs_range_jumper_is(engine, tmp_path, board, setting):
    words = records.hold(Drive.OFF, 0, 60) + records.end()
    with Bench(engine, plant=plant_file(tmp_path, dac_min=board)) as bench:
        result = bench.shot(handmade(words, dac_range=(setting, 10)))
        assert bench.rig.wires["dac_code"] == 0
    assert np.abs(result.current).max() < 0.01
