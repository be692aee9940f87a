"""Several coils on one board."""

import math

import numpy as np
import pytest

from gateware_amaranth.interface.registers import Board
from labscript_fesh.driver import Controller, Fault, ShotError, State
from labscript_fesh.errors import InputError
from labscript_fesh.program import Timeline
from labscript_fesh.program.wire.memory import allot, check_room
from labscript_fesh.virtual.protocol_virtual import Serial
from tests.bench import (
    SCHEDULE,
    TS,
    Bench,
    assert_same_traces,
    both_engines,
    minimum_jerk,
    pulse,
    settings,
    url,
)


def ramp(amps, stop, window=None, decimation=1, **changes):
    line = Timeline(settings(**changes), SCHEDULE)
    line.current(0.001, 0.02, minimum_jerk(0, amps, 0.02))
    line.off(stop - 0.001)
    if window:
        line.acquire(*window, decimation=decimation)
    return line.compile(stop)


def test_each_coil_plays_its_own_program_as_it_does_alone():
    programs = {
        n: pulse(amps=20 + 15 * n, rise=0.003 + 0.001 * n, hold=0.009 - 0.002 * n) for n in range(4)
    }
    with Bench(coils=4) as bench:
        together = bench.shot(programs)
    for channel, program in programs.items():
        with Controller(url(coils=4), channel=channel) as controller:
            controller.upload(program)
            controller.arm()
            alone = controller.finish()
        assert together[channel].error is None
        assert alone.current.max() == pytest.approx(20 + 15 * channel, rel=0.03)
        np.testing.assert_array_equal(together[channel].setpoint, alone.setpoint)
        np.testing.assert_allclose(together[channel].current, alone.current, atol=0.02)


def test_run_ends_the_waits_of_all_coils():
    with Bench(coils=2, adc_ppm="200,-200") as bench:
        results = bench.run({n: pulse(amps=30 + n, wait=True) for n in (1, 0)})
    assert [len(result.waits) for result in results.values()] == [1, 1]


def test_a_trip_names_its_coil_and_ramps_the_others_down():
    with Bench(coils=4, fault="shorted_mosfet@0.03", fault_channel=2) as bench:
        programs = {n: ramp(50, 0.5, limits=(0, 100)) for n in (0, 2, 3)}
        with pytest.raises(ShotError, match="^ch2: over-current") as raised:
            bench.run(programs)
        assert raised.value.result.fault is Fault.OVER_CURRENT
        assert bench.finish()[3].fault is Fault.OTHER_COIL
        assert "ch2 (over_current)" in bench.finish()[3].error
        assert bench.rig.time < 0.3
        assert not bench.rig.wiring.coils["dac_code"].any()
        bench.rig.set_fault("shorted_mosfet", False, 2)
        bench.rig.run(0.05)
        bench.clear()
        assert not any(status.fault for status in bench.statuses())


@both_engines
def test_a_coil_that_trips_outside_the_shot_is_named_too(engine):
    with Bench(engine, coils=4, fault="interlock_open@0.003", fault_channel=3) as bench:
        bench.coils[3].configure(settings(interlock=True), SCHEDULE)
        bench.coils[3].set_current(5, rate=5000)
        (result,) = bench.shot({1: pulse(amps=5)}).values()
        assert "another coil on the board tripped at t = 0.003" in result.error
        assert "ch3 (interlock)" in result.error
        with Bench(port=Serial(bench.port.port, timeout=0.06, rig=bench.rig)) as newcomer:
            assert "ch3 (interlock)" in newcomer.coils[1].status().fault_message


def test_four_whole_records_outrun_the_link_and_are_read_after_the_shot():
    programs = {n: ramp(50 + n, 0.5) for n in range(4)}
    with Bench(coils=4) as bench:
        expected = bench.shot(programs)
    with Bench(coils=4, baud=3_000_000, latency=0.016) as bench:
        bench.upload(programs)
        bench.arm()
        begun, before = bench.rig.time, bench.statistics.bytes_received
        results = bench.finish()
        took, sent = bench.rig.time - begun, bench.statistics.bytes_received - before
    # The line carries 300 kB a second, and hardly idles.
    assert 0.8 < sent / 300e3 < took < sent / 300e3 + 0.06
    for channel, result in results.items():
        assert result.error is None and len(result.t) == pytest.approx(0.499 / TS, abs=3)
        assert_same_traces(result, expected[channel])


def test_a_coil_that_a_shot_leaves_out_stays_as_it_is_unless_the_shot_fails():
    with Bench(coils=2, fault="extra_trigger@0.002", fault_shot=2) as bench:
        bench.coils[1].configure(settings(), SCHEDULE)
        bench.coils[1].set_current(30, rate=5000)
        bench.shot(pulse()).check()
        assert bench.rig.plants[1].output == pytest.approx(30, abs=0.01)
        assert "extra trigger" in bench.shot(pulse()).error
        assert not bench.rig.wiring.coils["dac_code"].any()


def test_one_coils_off_leaves_the_others_alone_but_aborts_a_shot_that_it_is_in():
    with Bench(coils=2) as bench:
        for coil in bench.coils:
            coil.configure(settings(), SCHEDULE)
            coil.set_current(10, rate=5000)
        bench.coils[1].off()
        assert [status.state for status in bench.statuses()] == [State.MANUAL, State.IDLE]
        bench.upload({n: ramp(50, 5) for n in (0, 1)})
        bench.arm()
        bench.rig.run(0.05)
        bench.coils[1].off()
        assert not bench.rig.wiring.coils["dac_code"].any()
        assert all("aborted" in result.error for result in bench.finish().values())


def test_a_coil_that_cannot_be_armed_disarms_the_others():
    with Bench(coils=2, fault="interlock_open", fault_channel=1) as bench:
        bench.shot({1: pulse(interlock=True)})
        bench.upload({0: pulse(), 1: pulse(interlock=True)})
        with pytest.raises(Exception, match="ch1: the controller has tripped. external interlock"):
            bench.arm()
        bench.pause()
        assert [status.state for status in bench.statuses()] == [State.IDLE] * 2


def test_coils_that_the_board_lacks_or_that_differ_in_their_waits_are_refused():
    with pytest.raises(InputError, match="no channel 1.*only channel 0.*fesh build --coils"):
        Controller(url(), channel=1)
    with Bench(coils=2) as bench:
        with pytest.raises(InputError, match="no channel 2.*channels 0 to 1"):
            bench.upload({0: pulse(), 2: pulse()})
        with pytest.raises(InputError, match="differ in their section_starts"):
            bench.upload({0: pulse(), 1: pulse(wait=True)})


def test_allotments_of_the_memory_never_overlap_and_follow_the_need():
    programs = {0: ramp(50, 1), 1: ramp(50, 1, (0.5, 0.501)), 2: ramp(9, 1), 3: ramp(70, 1)}
    allotments = allot(programs, 49152, 3e6)
    used = np.zeros(49152, int)
    for channel, own in allotments.items():
        used[own.program :][: len(programs[channel].words)] += 1
        used[own.history :][: 3 * own.history_steps] += 1
        used[own.ring :][: own.ring_words] += 1
    assert used.max() == 1 and used.mean() > 0.97
    assert allotments[0].ring_words > 10 * allotments[1].ring_words


@pytest.mark.parametrize(("coils", "baud"), [(4, 3_000_000), (2, 1_000_000), (1, 1_000_000)])
@pytest.mark.parametrize("busy", ["all", "one"])
def test_the_longest_record_that_compiles_for_a_small_board_comes_through_whole(coils, baud, busy):
    def programs(seconds):
        short = None if busy == "all" else (0.03, 0.031)
        stop = min(seconds, 3)
        return {n: ramp(50, stop, short if n else None, max_on_time=math.inf) for n in range(coils)}

    seconds = 0.1
    with pytest.raises(InputError, match="acquire shorter windows"):
        while seconds < 4:
            check_room(programs(seconds * 1.05), Board.SATURN, baud)
            seconds *= 1.05
        check_room({n: ramp(50, 3) for n in range(4)}, Board.SATURN, baud)
    with Bench(coils=coils, memory="block", baud=baud, latency=0.016) as bench:
        bench._baud_rate = baud
        results = bench.shot(programs(seconds))
    assert [result.error for result in results.values()] == [None] * coils
    assert len(results[0].t) == pytest.approx(min(seconds, 3) / TS, abs=40)
