"""One suite for both engines, through the one driver."""

import math
import zlib
from fractions import Fraction

import numpy as np
import pytest

from gateware_amaranth.interface import frames
from gateware_amaranth.interface.frames import Command, Op, Verdict
from gateware_amaranth.interface.registers import CONFIG
from labscript_fesh import Gains, GainSchedule
from labscript_fesh.driver import DeviceError, Drive, Fault, State
from labscript_fesh.driver.link import framing
from labscript_fesh.program import Timeline
from labscript_fesh.virtual.wires import Lamp
from tests import records
from tests.bench import (
    SCHEDULE,
    TS,
    Bench,
    assert_same_traces,
    both_engines,
    code,
    frame,
    handmade,
    minimum_jerk,
    pulse,
    request_word,
    settings,
)

pytestmark = both_engines
TABLE = frames.GAIN_TABLE_ADDRESS
FAST = {"ramp_down_rate": 20000, "manual_rate": 20000, "gate_ramp_down_rate": 2000}


@pytest.fixture
def bench(engine):
    with Bench(engine) as opened:
        yield opened


def command(bench, kind, first=0, second=0, **fields):
    fields.setdefault("ticket", bench._link.summaries[0].ticket)
    return bench.ask(Op.COMMAND, frames.COMMAND.pack(command=kind, **fields), first, second)


def test_power_up_is_off_and_disarmed(bench):
    status = bench.status()
    assert (status.state, status.fault, status.drive) == (State.IDLE, Fault.NONE, Drive.OFF)
    assert (status.sample_period, status.gate) == (TS, 0)
    assert bench.identity.simulated
    bench.rig.trigger()
    assert not bench.dac_codes(0.001).any()
    assert bench.rig.lamps == 0
    assert command(bench, Command.ARM, 0, 256).verdict == Verdict.REFUSED
    assert command(bench, Command.MANUAL, 100, drive=Drive.GATE).verdict == Verdict.REFUSED


@pytest.mark.parametrize("address", [0, (1 << 23) - 256, TABLE, TABLE + 2048 - 256])
def test_memory_reads_back_and_sums(bench, address):
    words = np.random.default_rng(0).integers(2**32, size=256).tolist()
    words[:3] = [0xC0C0C0C0, 0xDBDBDBDB, 0xDCDBDDC0]
    assert bench.ask(Op.WRITE, address, *words).verdict == Verdict.OK
    assert bench.ask(Op.READ, address, 256).words == tuple(words)
    expected = zlib.crc32(framing.pack(words[1:]))
    assert bench.ask(Op.CHECKSUM, address + 1, 255).words == (expected,)


def test_bad_requests_get_a_verdict(bench):
    top = bench.identity.memory_words
    arm = frames.COMMAND.pack(command=Command.ARM)
    manual = frames.COMMAND.pack(command=Command.MANUAL, drive=Drive.CURRENT)
    malformed = [(0,), (77, 1), (Op.STATUS, 1), (Op.WRITE, 0), (Op.CONFIGURE, 1), (Op.READ, 0)]
    for request in malformed:
        assert bench.ask(*request).verdict == Verdict.MALFORMED
    for request in [
        (Op.READ, 0, 0),
        (Op.READ, 0, 257),
        (Op.READ, top - 1, 2),
        (Op.READ, TABLE + frames.TABLE_WORDS, 1),
        (Op.READ, 2 * TABLE, 1),
        (Op.WRITE, top - 1, 1, 2),
        (Op.CHECKSUM, 1, 0xFFFFFFFF),
        (Op.DRAIN, top, 1, 0, 0),
        (Op.COMMAND, arm, 10, 9),
        (Op.COMMAND, arm, 10, top),
        (Op.COMMAND, manual, 1 << 23, 0),
    ]:
        assert bench.ask(*request).verdict == Verdict.OUT_OF_RANGE, request
    bench.port.write(frame(request_word(Op.STATUS, channel=1)))
    assert bench.port.read(14)[1:5] == bytes([Op.STATUS | 0x80, Verdict.MALFORMED, 0x77, 0x77])


def test_a_shot_follows_its_program(bench):
    result = bench.shot(pulse(amps=50, hold=0.008))
    result.check()
    assert result.complete and result.simulated
    np.testing.assert_allclose(np.diff(result.t), TS)
    late = (result.t > 0.010) & (result.t < 0.0124)
    assert result.current[late].mean() == pytest.approx(50, abs=0.002)
    assert result.validation[late].mean() == pytest.approx(50, abs=0.005)
    assert result.sample_period == pytest.approx(TS)
    assert result.trigger_offsets.tolist() == [0]
    assert bench.status().state is State.IDLE
    assert bench.rig.wires["dac_code"] == 0


def test_the_gate_is_equation_2_of_the_recorded_error(bench):
    """From the gains in SI units, in exact fractions. These gains need no rounding."""
    a = Fraction(5, 2**24) / Fraction(10, 2**20 - 1)
    ts = Fraction(32, 10**6)
    kp, ki, kd = (Fraction(k, 2**25) / a for k in (700_001, 2 * 60_003, 200_005))
    result = bench.shot(pulse(gains=Gains(float(kp), float(ki / ts), float(kd * ts))))
    made, on = settings(), result.drive == Drive.CURRENT
    errors = np.rint((result.setpoint - result.current)[on] / made.amps_per_code).astype(int)
    u, e1, e2, expected = Fraction(0), 0, 0, []
    for e in errors.tolist():
        u += a * (kp * (e - e1) + ki / 2 * (e + e1) + kd * (e - 2 * e1 + e2))
        u, e1, e2 = min(max(u, 0), 2**20 - 1), e, e1
        expected.append(math.floor(u + Fraction(1, 2)))
    assert np.rint(made.gate_codes(result.gate[on])).tolist() == expected
    assert max(expected) > 300_000


def test_the_schedule_is_interpolated_by_set_point(bench):
    """With no feedback, the gate is the feed-forward alone."""
    current, gate = [5, 6, 30, 31.5, 200, 290], [0.1, 0.9, 1.0, 0.3, 2.0, 2.2]
    slope = [0, 1e-6, 4e-6, 2e-6, 0, 8e-6]
    schedule = GainSchedule(current, *np.zeros((3, 6)), gate=gate, slope=slope)
    line = Timeline(settings(**FAST), schedule)
    line.current(0, 0.01, lambda t: 30000 * t)
    line.off(0.01)
    result = bench.shot(line.compile(0.011))
    on = np.flatnonzero(result.drive == Drive.CURRENT)[1:]
    amps = result.setpoint[on]
    expected = np.interp(amps, current, gate) + 30000 * np.interp(amps, current, slope)
    np.testing.assert_allclose(result.gate[on], expected, atol=5e-5)


def test_changes_of_gains_and_of_drive_do_not_bump_the_gate(bench):
    other = GainSchedule([0, 300], [1, 1], [3000, 3000], [0, 0], gate=[1, 9])
    line = Timeline(settings(), SCHEDULE)
    line.gate(0, 0, 3.6)
    line.off(0.006)
    amps = bench.shot(line.compile(0.0061)).current[-20]

    line = Timeline(settings(), SCHEDULE)
    line.gate(0, 0, 3.6)
    line.current(0.006, 0, amps)
    for t, gains in ((0.007, Gains(0.01, 50)), (0.008, other), (0.009, Gains(2, 4000))):
        line.set_gains(t, gains)
    line.off(0.01)
    result = bench.shot(line.compile(0.0101))
    assert amps > 20
    assert np.ptp(result.gate[(result.t > 0.0055) & (result.t < 0.0099)]) < 1e-3


def test_a_wait_holds_the_set_point_and_keeps_the_scripts_time(bench):
    result = bench.shot(pulse(wait=True))
    result.check()
    (wait,) = result.waits
    assert wait.length == pytest.approx(0.002, abs=3 * TS)
    assert len(wait.t) == pytest.approx(wait.length / TS, abs=2)
    np.testing.assert_allclose(wait.setpoint, 50, atol=1e-4)
    assert np.diff(result.t).min() > 0.99 * TS
    assert result.t[result.drive == Drive.CURRENT][-1] == pytest.approx(0.0105 - TS, abs=TS)


def test_a_retrigger_that_comes_early_is_not_lost(bench):
    words = records.hold(Drive.OFF, 0, 100) + records.wait(Drive.OFF, 0)
    program = handmade(words + records.hold(Drive.OFF, 0, 7) + records.end(), starts=(0, 101 * TS))
    bench.upload(program)
    bench.rig.set_fault("missed_trigger")
    bench.arm()
    for periods in (99, 1):
        bench.rig.trigger()
        bench.rig.run(periods * TS)
    result = bench.finish(0.02)
    result.check()
    # Each section's first step is already past its first sample.
    assert (len(result.t), len(result.waits[0].t), result.waits[0].length) == (99 + 6, 0, 0)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("missed_trigger", "missed trigger: the first trigger did not come within 0.01 s"),
        ("missed_trigger@0.001", "missed trigger: the trigger that ends the wait at t = 0.0075 s"),
        ("extra_trigger@0.002", "an extra trigger came at t = 0.002"),
        ("extra_trigger@0.011", "an extra trigger came at t = 0.009"),
    ],
)
def test_a_missed_or_an_extra_trigger_fails_the_shot(engine, fault, message):
    with Bench(engine, fault=fault) as bench:
        assert message in bench.shot(pulse(wait=True, **FAST), timeout=0.01).error
        assert bench.status().drive is Drive.OFF


def test_software_triggers_ignore_the_input(engine):
    with Bench(engine, fault="extra_trigger@0.002") as bench:
        result = bench.run(pulse(wait=True))
    assert len(result.waits) == 1
    assert result.current.max() > 49


def test_a_repeated_command_does_nothing(bench):
    program = handmade(records.hold(Drive.OFF, 0, 5) + records.end())
    bench.upload(program)
    ticket = bench._link.summaries[0].ticket
    bench.arm()
    bench.finish()
    assert command(bench, Command.ARM, 3, 256, ticket=ticket).verdict == Verdict.STALE
    assert bench.status().state is State.IDLE


@pytest.mark.parametrize("stage", ["armed", "running", "waiting", "manual"])
def test_limits_and_tables_are_locked_while_live_and_off_always_works(engine, stage):
    with Bench(engine, wait=10) as bench:
        program = pulse(wait=True, **FAST)
        bench.upload(program)
        if stage == "manual":
            bench.set_current(30, wait=False)
        else:
            bench.arm(software=stage == "armed")
        bench.rig.run(0.009 if stage == "waiting" else 0.003)
        assert bench.status().waiting == (stage in ("armed", "waiting"))
        assert bench.ask(Op.CONFIGURE, *CONFIG.pack()).verdict == Verdict.REFUSED
        assert bench.ask(Op.WRITE, TABLE, 0).verdict == Verdict.REFUSED
        assert (bench.ask(Op.WRITE, 200, 0).verdict == Verdict.OK) == (stage == "manual")
        bench.off()
        bench.off()
        assert bench.status().state is State.IDLE
        assert bench.rig.wires["dac_code"] == 0
        if stage != "manual":
            assert "aborted" in bench.finish().error
        bench.shot(pulse(rise=0.002, hold=0.001)).check()


def test_manual_mode_ramps_and_changes_drive_without_a_step(bench):
    bench.configure(settings(**FAST), SCHEDULE)
    bench.set_current(40, rate=8000, wait=False)
    bench.rig.run(0.0025)
    assert bench.status().setpoint == pytest.approx(20, abs=4)
    bench.rig.run(0.006)
    status = bench.status()
    assert status.current == pytest.approx(40, abs=0.05)

    bench.set_gate(status.gate, rate=0.01, wait=False)
    assert np.ptp(bench.dac_codes(0.001)) < 100
    assert (bench.status().drive, bench.status().setpoint) == (Drive.GATE, None)
    bench.set_current(40, rate=1, wait=False)
    assert np.ptp(bench.dac_codes(0.001)) < 100


def test_a_held_current_passes_into_the_next_shot_without_a_step(bench):
    def ramp(initial, final):
        line = Timeline(settings(hold_after_shot=True, **FAST), SCHEDULE)
        line.current(0, 0.004, minimum_jerk(initial, final, 0.004))
        return line.compile(0.008, warn=lambda text: None)

    bench.shot(ramp(0, 40)).check()
    assert bench.status().state is State.MANUAL
    result = bench.shot(ramp(40, 45))
    result.check()
    assert result.current.min() > 39.9
    assert bench.status().setpoint == pytest.approx(45, abs=1e-4)
    assert bench.rig.lamps == Lamp.SWITCH


def test_an_unchanged_table_is_not_sent_but_a_damaged_one_is(bench):
    program = pulse()
    size = program.words.nbytes + program.gain_table.nbytes
    assert [bench.upload(program), bench.upload(program)] == [size, 0]
    assert bench.upload(program, fresh=True) == size
    bench.ask(Op.WRITE, 3, 12345)
    assert bench.upload(program) == program.words.nbytes


def test_a_record_longer_than_the_ring_is_whole(engine):
    """On the gateware, this is a shot through the SDRAM's model, across the ring's wrap."""
    with Bench(engine) as bench, Bench() as roomy:
        bench._ring_words = 3072
        result = bench.shot(pulse(hold=0.12))
        assert_same_traces(result, roomy.shot(pulse(hold=0.12)))
    result.check()
    assert len(result.t) > 3072


def test_an_overrun_is_reported_and_what_is_kept_is_right(engine):
    program = pulse(hold=0.03)
    with Bench(engine) as bench:
        bench._ring_words = 512
        bench.upload(program)
        bench.arm()
        bench.rig.run(0.02)
        result = bench.finish()
    with Bench() as bench:
        clean = bench.shot(program)
    assert result.overrun and not result.complete and "overran" in result.error
    kept = np.isin(clean.t, result.t)
    assert kept[0]
    assert kept[np.argmin(kept) :].any(), "recording goes on once there is room again"
    assert not kept.all()
    np.testing.assert_array_equal(result.current, clean.current[kept])


def test_block_memory_gives_the_same_traces(engine):
    with Bench(engine, memory="block") as small, Bench() as deep:
        assert small.identity.memory_words == 49152
        assert_same_traces(small.shot(pulse()), deep.shot(pulse()))


def test_a_lab_without_a_validation_adc(engine):
    with Bench(engine, validation=0) as bench:
        result = bench.shot(pulse())
        assert (result.error, result.validation) == (None, None)
        with pytest.raises(DeviceError, match="validation ADC is not converting"):
            bench.upload(pulse(validation=True))


def test_polarity_is_a_setting(engine):
    with Bench(engine, fault="reversed_sensor") as bench:
        result = bench.shot(pulse(polarity=-1, validation=False))
    result.check()
    assert result.current.max() > 49


def test_the_sample_rate_is_checked_against_the_adc(bench):
    with pytest.raises(DeviceError, match="gives 31250 samples a second.*OSR 128"):
        bench.upload(pulse(sample_rate=125000))
    with pytest.raises(DeviceError, match="upload one first"):
        bench.arm()


def test_a_set_point_saturates_at_the_limit(bench):
    words = records.raw(Drive.CURRENT, [code(10), 2**31 - 1, -5, 2**23, -(2**31)])
    bench._channel.record_setpoint = True
    program = handmade(words + records.end(), limits=(0, 20), validation=True)
    assert bench.run(program).validation[:5] == pytest.approx([10, 20, 0, 20, 0], abs=1e-4)
