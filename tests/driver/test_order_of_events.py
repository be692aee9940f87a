"""No order of calls, threads and failures leaves a coil on, or drops a protection unsaid."""

import contextlib
import math
import threading

import numpy as np
import pytest

from gateware_amaranth.interface import frames
from gateware_amaranth.interface.frames import Command, Op
from labscript_fesh import GainSchedule
from labscript_fesh.driver import Controller, DeviceError, Fault, State
from labscript_fesh.driver.link import framing
from labscript_fesh.program import Timeline
from labscript_fesh.virtual.protocol_virtual import Serial
from tests import records
from tests.bench import SCHEDULE, Bench, both_engines, minimum_jerk, pulse, settings, url

FAST = {"ramp_down_rate": 20000, "manual_rate": 5000}
HELD = FAST | {"hold_after_shot": True, "max_on_time": math.inf}
RETUNED = GainSchedule(**SCHEDULE.to_dict() | {"ki": list(1.3 * SCHEDULE.ki)})


def held(amps=40.0, gains=SCHEDULE, seconds=0.005, **changes):
    line = Timeline(settings(**HELD | changes), gains)
    line.current(0, 0, amps)
    return line.compile(seconds)


class Tapped(Serial):
    """Calls `tap` with each request on its way out, and loses those for which it is true."""

    def __init__(self, *args):
        self.tap, self.currents = lambda op, words: False, []
        super().__init__(*args, timeout=0.06)

    def write(self, data):
        for body in framing.Deframer(300, fewest_words=1).feed(data):
            words = np.frombuffer(body, "<u4").tolist()
            if not self.tap(body[0], words[1:]):
                super().write(framing.encode(body))
            self.currents.append(self.rig.plant.output)
        return len(data)


def is_command(op, words, *kinds):
    return op == Op.COMMAND and frames.COMMAND.unpack(words[0])["command"] in kinds


def off_from_another_thread(bench):
    """Returns once `off` has begun. It cannot end until the port is free again."""
    thread = threading.Thread(target=bench.off)
    thread.start()
    while not bench._link._urgent:
        thread.join(0.001)
    return thread


CALLS = {
    "set_current": lambda bench: bench.set_current(60),
    "set_gate": lambda bench: bench.set_gate(3.8, rate=500),
    "run": lambda bench: bench.run(pulse(amps=60, hold=0.05, **HELD)),
    "run from a level": lambda bench: bench.run(held(60, RETUNED)),
}


@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("call", CALLS)
def test_off_at_any_request_of_another_call_has_the_last_word(call, live, lost):
    """Also if that request is lost, so that it would be repeated after the STOP."""
    for when in range(14):
        port = Tapped(url())
        with Bench(port=port) as bench:
            bench.configure(settings(**HELD), SCHEDULE)
            if live:
                bench.set_current(20)
            seen, threads = [], []

            def tap(op, words, seen=seen, threads=threads, bench=bench, when=when):
                seen.append((op, words))
                if len(seen) == when + 1:
                    threads.append(off_from_another_thread(bench))
                return lost and len(seen) == when + 1

            port.tap = tap
            try:
                CALLS[call](bench)
            except DeviceError as error:
                assert "turned off" in str(error) or "aborted" in str(error)
            port.tap = lambda op, words, seen=seen: seen.append((op, words))
            if not threads:
                break
            threads[0].join()
            after = seen[when + 1 :]
            stop = next(n for n, request in enumerate(after) if is_command(*request, Command.STOP))
            raising = (Command.MANUAL, Command.ARM, Command.TRIGGER)
            assert not any(is_command(*request, *raising) for request in after[stop:])
            bench.rig.run(0.3)
            assert bench.rig.plant.output < 0.01, when
    assert when > 1


def test_off_and_readings_pass_a_long_upload():
    port = Tapped(url(baud=1_000_000, latency=0.016))
    with Bench(port=port) as bench:
        program = held(100)
        bench.shot(program).check()
        noise = records.raw(1, np.arange(100_000) % 7 + 2_000_000)
        object.__setattr__(program, "words", np.array(noise + records.end(), np.uint32))
        times, threads = {}, []

        def tap(op, words):
            if op == Op.WRITE and words[0] > 10_000 and not threads:
                times["clicked"] = bench.rig.time
                threads.append(off_from_another_thread(bench))
            if threads and bench.rig.plant.output < 99:
                times.setdefault("falling", bench.rig.time)

        port.tap = tap
        bench.upload(program)
        threads[0].join()
        assert times["falling"] - times["clicked"] < 0.2
        assert bench.rig.time - times["clicked"] > 3


def test_nothing_drives_a_halted_controller_until_it_is_resumed():
    with Bench() as bench:
        bench.upload(held())
        bench.halt()
        for call in (bench.arm, lambda: bench.set_current(5), lambda: bench.set_gate(4)):
            with pytest.raises(DeviceError, match="halted"):
                call()
        assert bench.rig.plant.take_peak() < 0.01
        bench.resume()
        bench.shot(held()).check()


@pytest.mark.parametrize("failure", ["extra trigger", "overrun"])
def test_a_shot_that_fails_without_a_trip_does_not_hold_its_current(failure):
    with Bench(**({} if failure == "overrun" else {"fault": "extra_trigger@0.01"})) as bench:
        bench._ring_words = 512
        bench.upload(held(seconds=0.05))
        bench.arm()
        bench.rig.run(0.04 if failure == "overrun" else 0)
        assert failure[:5] in bench.finish().error
        assert bench.rig.wires["dac_code"] == 0


def test_an_upload_that_fails_does_not_leave_a_held_current():
    with Bench() as bench:
        bench.shot(held()).check()
        bench.rig.set_fault("stuck_memory_data")
        with pytest.raises(DeviceError, match="does not keep what is written"):
            bench.upload(held(100), fresh=True)
        bench.rig.run(0.02)
        assert bench.rig.plant.output < 0.01


@pytest.mark.parametrize("between", ["nothing", "reconnect", "reset"])
@pytest.mark.parametrize("dies", ["in a shot", "while idle"])
def test_a_validation_adc_that_was_protecting_stays_required(dies, between):
    bench = Bench(fault="validation_stopped@0.003") if dies == "in a shot" else Bench()
    assert "validation" in bench.shot(pulse()).protections
    bench.rig.set_fault("validation_stopped")
    bench.rig.run(0.001)
    bench.clear()
    if between == "reconnect":
        bench = Bench(port=Serial(url(), rig=bench.rig, timeout=0.06))
    elif between == "reset":
        bench.rig.set_fault("reset")
    for _ in range(2):
        with pytest.raises(DeviceError, match="has been protecting.*validation=False"):
            bench.upload(pulse())
        with pytest.raises(DeviceError, match="has been protecting"):
            bench.configure(settings(), SCHEDULE)
        with pytest.raises(DeviceError):
            bench.set_current(5)
    result = bench.shot(pulse(validation=False, interlock=True, max_on_time=math.inf))
    assert result.error is None
    assert set(result.protections) == {"over_current", "tracking", "heartbeat", "interlock"}
    assert bench.status().protections == result.protections


@both_engines
def test_a_reset_that_drops_a_held_current_is_told_once(engine):
    with Bench(engine) as bench:
        bench.shot(held()).check()
        bench.rig.set_fault("reset")
        bench.rig.run(0.002)
        assert "reset while the coil was on" in bench.status().notice
        assert (bench.resets, bench.status().protections) == (1, ())
        with pytest.raises(DeviceError, match="reset while the coil was on"):
            bench.upload(held())
        result = bench.shot(held())
        assert (result.error, bench.status().notice) == (None, "")
    np.testing.assert_allclose(result.current, 40, atol=0.05)


@pytest.mark.parametrize("step", ["upload", "arm"])
def test_a_reset_that_no_reading_has_shown_yet_stops_the_next_shot(step):
    with Bench() as bench:
        bench.shot(held()).check()
        if step == "arm":
            bench.upload(held())
        bench.rig.set_fault("reset")
        bench.rig.run(0.002)
        with pytest.raises(DeviceError, match="reset"):
            bench.arm() if step == "arm" else bench.upload(held())


@pytest.mark.parametrize(
    "before", ["off", "lower", "higher", "open loop", "other limits", "moving"]
)
def test_a_shot_starts_from_the_current_that_its_script_assumes(before):
    with Bench() as bench:
        limits = (0, 300 if before == "other limits" else 350)
        bench.configure(settings(**HELD, limits=limits), SCHEDULE)
        if before == "open loop":
            bench.set_gate(3.6, rate=500)
        elif before != "off":
            bench.set_current(100 if before == "higher" else 40 if before == "moving" else 10)
        bench.upload(held())
        if before == "moving":
            bench.set_current(100, rate=50, wait=False)
        bench.arm()
        bench.rig.plant.take_peak()
        result = bench.finish()
        assert bench.rig.plant.take_peak() < 40.05
    np.testing.assert_allclose(result.current, 40, atol=0.05)


@both_engines
def test_new_gains_do_not_interrupt_a_held_current(engine):
    port = Tapped(url(engine))
    with Bench(port=port) as bench:
        bench.shot(held()).check()
        port.currents.clear()
        assert bench.upload(held(gains=RETUNED)) == held(gains=RETUNED).gain_table.nbytes
        bench.arm()
        bench.finish().check()
        bench.configure(settings(**HELD), SCHEDULE)
        bench.pause()
        assert bench.status().state is State.MANUAL
        np.testing.assert_allclose(port.currents, 40, atol=0.02)


@both_engines
def test_a_stray_pulse_in_a_wait_is_found_by_the_true_one_after_the_end(engine):
    with Bench(engine, wait=10, fault="extra_trigger@0.009") as bench:
        bench.upload(pulse(wait=True))
        bench.arm()
        while bench.poll():
            pass
        bench.rig.trigger()
        bench.rig.run(0.001)
        assert "extra trigger came after the program had ended" in str(bench.finish().error)


def test_a_wait_with_the_coil_off_is_kept_alive_until_the_host_has_gone():
    line = Timeline(settings(heartbeat_timeout=0.4, max_on_time=math.inf), SCHEDULE)
    line.wait(0.001)
    line.current(0.002, 0.004, minimum_jerk(0, 20, 0.004))
    with Controller(url(wait=1000)) as controller:
        link = controller._link
        controller.upload(line.compile(0.01))
        controller.arm()
        for _ in range(3):
            with link.lock:
                link.port.rig.run(0.3)
                heard = link.last_heard
            while link.last_heard == heard:
                controller._heartbeat.join(0.01)
        assert controller.status().waiting
        with link.lock:
            link.port.rig.run(0.5)
        assert controller.finish().fault is Fault.HEARTBEAT


@pytest.mark.parametrize("when", range(2, 12))
def test_a_reset_in_an_upload_never_lets_a_coil_play_anothers_program(when):
    port, seen = Tapped(url(coils=2)), []

    def tap(op, words):
        seen.append(op)
        if len(seen) == when:
            port.rig.set_fault("reset")
            port.rig.run(0.002)

    with Bench(port=port) as bench:
        port.tap = tap
        with contextlib.suppress(DeviceError):
            bench.shot({0: pulse(amps=80), 1: pulse(amps=10)})
        assert len(seen) > when and bench.rig.plants[1].take_peak() < 12
        results = bench.shot({0: pulse(amps=80), 1: pulse(amps=10)})
    assert results[1].current.max() == pytest.approx(10, rel=0.1)
