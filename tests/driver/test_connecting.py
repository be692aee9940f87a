"""What is on the other end, and what users may get wrong."""

import gc
import math
import threading
import time

import pytest

from gateware_amaranth.interface import frames, registers
from gateware_amaranth.interface.frames import Op
from labscript_fesh.driver import Controller, DeviceError, Fault, LinkError, State
from labscript_fesh.driver.link import framing
from labscript_fesh.errors import InputError
from tests import records
from tests.bench import SCHEDULE, TS, Bench, code, frame, handmade, pulse, settings


class OtherDevice:
    """A port with something else on it, which `answers` each write."""

    port = "COM9"

    def __init__(self, answers):
        self.answers, self.written, self.pending, self.closed = answers, b"", b"", False

    @property
    def in_waiting(self):
        return len(self.pending)

    def write(self, data):
        self.written += data
        self.pending += self.answers(data)

    def read(self, size):
        data, self.pending = self.pending[:size], self.pending[size:]
        return data

    def close(self):
        self.closed = True

    def requests(self):
        return {body[0] for body in framing.Deframer(300, fewest_words=1).feed(self.written)}


def identity_reply(*words):
    return lambda _: frame(frames.REPLY.pack(op=Op.IDENTIFY | 0x80, number=1), 0, *words)


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        (lambda data: b"", "does not answer as a labscript-fesh controller"),
        (lambda data: data, "does not answer as a labscript-fesh controller"),
        (lambda data: b"ERR: unknown command\r\n", "does not answer as a labscript-fesh"),
        (identity_reply(1234, 1), "does not answer as a labscript-fesh controller"),
        (identity_reply(registers.MAGIC, 4, *range(20)), "version 4.*upgrade labscript-fesh"),
        (identity_reply(registers.MAGIC, 2), "version 2, .* speaks 3: .*fesh build.*fesh flash"),
    ],
    ids=["silent", "echo", "text", "wrong magic", "newer", "older"],
)
def test_another_device_gets_one_message_and_is_only_asked_its_name(answers, message):
    device = OtherDevice(answers)
    with pytest.raises(LinkError, match=f"COM9.*{message}"):
        Controller(device)
    assert device.requests() == {Op.IDENTIFY}
    assert device.closed


def test_a_device_that_never_stops_talking():
    device = OtherDevice(lambda data: b"")
    device.read = lambda size: b"23.5 C\r\n"[:size]
    with pytest.raises(LinkError, match="does not answer as"):
        Controller(device)


def test_a_missing_port(tmp_path):
    with pytest.raises(LinkError, match="cannot open .*COM99: check its name and cable"):
        Controller(str(tmp_path / "COM99"))
    with pytest.raises(LinkError, match="cannot open virtul://coil"):
        Controller("virtul://coil")
    with pytest.raises(InputError, match="no port"):
        Controller(None)


@pytest.mark.parametrize("amps", [350.1, -1, math.nan, math.inf, "100"])
def test_a_set_point_beyond_the_limits_drives_nothing(amps):
    with Bench() as bench:
        bench.configure(settings(), SCHEDULE)
        with pytest.raises(InputError, match="give 0 to 350 A"):
            bench.set_current(amps)
        assert not bench.dac_codes(0.001).any()


def test_calls_out_of_order_name_the_missing_step():
    with Bench(fault="missed_trigger") as bench:
        for call, message in [
            (lambda: bench.set_current(1), "call configure first"),
            (bench.arm, "upload one first"),
            (bench.finish, "arm first"),
        ]:
            with pytest.raises(DeviceError, match=message):
                call()
        bench.upload(pulse())
        with pytest.raises(DeviceError, match="arm it first"):
            bench.trigger()
        bench.arm()
        for call in (bench.arm, lambda: bench.upload(pulse()), lambda: bench.set_current(1)):
            with pytest.raises(DeviceError, match="a shot is under way"):
                call()


def test_a_program_too_big_for_the_board_is_refused_before_anything_is_sent():
    with Bench(memory="block") as bench:
        sent = bench.statistics.bytes_sent
        with pytest.raises(InputError, match="has room for 40,960"):
            bench.upload(handmade(records.raw(1, [5] * 41000) + records.end()))
        assert bench.statistics.bytes_sent == sent


def test_a_silent_adc_is_found_before_arming():
    with Bench(fault="feedback_stopped") as bench, pytest.raises(DeviceError, match="silent ADC"):
        bench.upload(pulse())


def test_entering_a_shot_from_manual_mode_ramps_down_first():
    with Bench() as bench:
        bench.configure(settings(), SCHEDULE)
        bench.set_current(100)
        began = bench.rig.time
        bench.upload(pulse())
        assert bench.rig.time - began > 100 / settings().ramp_down_rate
        assert bench.status().state is State.IDLE


def test_closing_turns_the_coil_off():
    with Bench() as bench:
        bench.configure(settings(), SCHEDULE)
        bench.set_current(100)
    assert bench.rig.wires["dac_code"] == 0


def test_the_heartbeat_lasts_as_long_as_the_object():
    controller = Controller("virtual://coil?pace=stepped")
    controller.configure(settings(heartbeat_timeout=0.4), SCHEDULE)
    controller.set_current(20)
    rig, statistics, thread = (
        controller._link.port.rig,
        controller.statistics,
        controller._heartbeat,
    )
    for _ in range(4):
        with controller._link.lock:
            rig.run(0.3)
            received = statistics.bytes_received
        while statistics.bytes_received == received:
            time.sleep(0.01)
    assert controller.status().fault is Fault.NONE
    del controller
    gc.collect()
    thread.join(30)
    rig.run(0.5)
    assert not thread.is_alive()
    assert rig.wires["dac_code"] == 0


def test_another_thread_can_abort_a_finish():
    with Controller("virtual://coil?pace=real") as controller:
        controller.upload(pulse(hold=9))
        controller.arm()
        abort = threading.Timer(0.1, controller.off)
        abort.start()
        result = controller.finish()
        abort.join()
    assert "aborted at t =" in result.error


def test_ctrl_c_in_a_run_turns_the_coil_off(monkeypatch):
    with Bench() as bench:
        poll, polls = bench.poll, iter(range(10**6))

        def interrupted():
            if next(polls) == 5:
                raise KeyboardInterrupt
            return poll()

        monkeypatch.setattr(bench, "poll", interrupted)
        with pytest.raises(KeyboardInterrupt):
            bench.run(pulse(hold=9))
        assert bench.rig.time < 1
        assert bench.rig.wires["dac_code"] == 0


def test_deep_memory_holds_two_minutes_beside_a_million_raw_samples():
    with Bench() as bench:
        words = records.raw(1, [2_000_000, 2_000_010] * 500_000)
        words += records.hold(1, 2_000_000, 3_000_000) + records.end()
        bench.upload(handmade(words, max_on_time=200))
        bench.arm()
        bench.rig.run(129)
        assert bench.status().state is State.IDLE
        result = bench.finish()
    result.check()
    assert len(result.t) == len(result.validation) > 4_000_000


def test_arming_a_live_coil_ramps_it_down_first():
    with Bench() as bench:
        bench.upload(pulse())
        bench.set_current(300)
        began = bench.rig.time
        bench.arm()
        assert bench.rig.time - began > 300 / settings().ramp_down_rate
        bench.finish().check()


def test_another_thread_can_stop_the_ramp_into_a_shot():
    program = handmade(records.hold(1, code(300), 10) + records.end(), manual_rate=1)
    with Controller("virtual://coil?pace=real") as controller:
        controller.upload(program)
        controller.set_current(0.01)
        upload = threading.Thread(target=controller.upload, args=[program])
        upload.start()
        while controller.pause().setpoint < 0.05:
            pass
        controller.off()
        upload.join()
        assert controller.status().fault is Fault.NONE
        assert controller.status().state is State.IDLE


def test_short_waits_do_not_add_up_to_a_time_out():
    words = (records.hold(0, 0, 30) + records.wait(0, 0)) * 10 + records.end()
    with Bench(wait=0.04) as bench:
        result = bench.shot(handmade(words, starts=[n * 31 * TS for n in range(11)]), timeout=0.1)
    assert (result.error, len(result.waits)) == (None, 10)


def test_a_reset_during_a_ramp_is_an_error(monkeypatch):
    with Bench() as bench:
        bench.configure(settings(), SCHEDULE)
        channel, pause = bench._channel, bench._channel.pause
        monkeypatch.setattr(channel, "pause", lambda: (bench.rig.set_fault("reset"), pause())[1])
        with pytest.raises(DeviceError, match="has been reset"):
            bench.set_current(200)
