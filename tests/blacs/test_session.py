"""The worker's logic on the virtual rig, with the lessons of other labscript devices."""

import contextlib
import queue
import shutil
import threading
import time

import h5py
import numpy as np
import pytest
from labscript_utils.connections import ConnectionTable

from gateware_amaranth.interface.frames import Op
from labscript_fesh import FeshError
from labscript_fesh.blacs_parts.reports import ShotReport
from labscript_fesh.blacs_parts.worker.session import Session
from labscript_fesh.driver import Fault, ShotError, State
from labscript_fesh.driver.link.requests import Request
from labscript_fesh.shot_file import read_coils
from tests.blacs.lab import PATIENCE, make_shot, pulse, saved_status, trace

PULSE = pulse("servo_coil")
WITH_WAIT = """
servo_coil.minjerk_ramp(0.01, 0.05, 0, 100)
wait("line", 0.1)
servo_coil.off(0.2)
stop(0.21)
"""


class Worker(Session):
    """A session with its shot files, its reports and a view of the rig behind its port."""

    def __init__(self, folder, options="", **settings):
        self.folder, self.made, self.reports = folder, 0, queue.Queue()
        self.servos = {"servo": {"port": f"virtual://coil?{options}", **settings}}
        with h5py.File(self.shot("stop(1)"), "r") as file:
            coils = read_coils(file, "servo")
        super().__init__("servo", self.servos["servo"]["port"], 3_000_000, coils, self.reports.put)

    @property
    def rig(self):
        return self.contact.controller._link.port.rig

    def shot(self, body):
        self.made += 1
        return make_shot(self.folder / f"shot{self.made}.h5", self.servos, body)

    def run(self, body, fresh=False):
        shot = self.shot(body)
        self.start_shot(shot, fresh)
        self.finish_shot()
        return shot

    def run_cleanly(self):
        shot = self.run(PULSE)
        data = trace(shot, "servo_coil")
        on = data[data["t"] < 0.16]
        assert on["values"][on["t"] > 0.1].mean() == pytest.approx(100, abs=1e-3)
        assert len(on) == pytest.approx(0.15 * 31250, abs=1)

    def until(self, test):
        deadline = time.monotonic() + PATIENCE
        while not ((status := self.read().status) and test(status)):
            assert time.monotonic() < deadline, status
            time.sleep(0.01)
        return status

    def settle(self, amps):
        self.set_current(amps)
        return self.until(lambda status: abs(status.current - amps) < 0.01)

    def scope(self):
        """The coil's true current from now on, at least every fourth sample."""
        currents, engine, plant = [], self.rig.engine, self.rig.plant
        run = engine.run

        def run_and_look(periods):
            done = run(min(periods, 4))
            currents.append(plant.output)
            return done

        engine.run = run_and_look
        return currents


@pytest.fixture
def start(tmp_path):
    workers = []

    def start(*args, **kwargs):
        workers.append(Worker(tmp_path, *args, **kwargs))
        return workers[-1]

    yield start
    for worker in workers:
        worker.close()


def test_the_record_is_fetched_while_the_shot_runs(start):
    """The small memory holds 1.5 s, so anything else would overrun."""
    worker = start("memory=block&pace=stepped")
    shot = worker.shot(pulse("servo_coil", hold=4))
    worker.start_shot(shot, False)
    worker.until(lambda status: status.state is State.IDLE)
    worker.finish_shot()
    assert saved_status(shot, "servo")["complete"]
    assert np.sum(trace(shot, "servo_coil")["t"] < 4.06) == pytest.approx(4.05 * 31250, abs=1)


def test_no_read_ends_by_time_out(start):
    """Reading until the serial time-out has cost other devices a second a shot."""
    worker = start("baud=3000000&latency=0.016")
    worker.run_cleanly()
    worker.run(WITH_WAIT)
    assert worker.read().statistics.retries == 0


def test_the_upload_cache_answers_to_the_devices_own_memory(start):
    worker = start()
    worker.run(PULSE)
    assert worker.read().uploaded > 0
    worker.run(PULSE)
    assert worker.read().uploaded == 0
    worker.run(PULSE, fresh=True)
    assert worker.read().uploaded > 0

    with worker.jobs.lock:
        worker.contact.controller._link.call(Request(Op.WRITE, [2], b"junk"))
    worker.run_cleanly()
    assert worker.read().uploaded > 0


@pytest.mark.parametrize("state", ["idle", "manual", "armed", "running", "waiting", "ended"])
def test_abort_works_twice_from_every_state(start, state):
    options = {
        "armed": "fault=missed_trigger&fault_shot=1",
        "waiting": "fault=missed_trigger@0.01&fault_shot=1",
        "running": "pace=real",
    }
    worker = start(options.get(state, ""))
    body, reached = {
        "armed": (PULSE, lambda status: status.state is State.ARMED),
        "running": (pulse("servo_coil", hold=500), lambda status: status.current > 99),
        "waiting": (WITH_WAIT, lambda status: status.waiting and status.current > 99),
        "ended": (PULSE, lambda status: status.state is State.IDLE),
    }.get(state, (None, None))
    if state == "manual":
        worker.settle(50)
    elif body:
        aborted = worker.shot(body)
        worker.start_shot(aborted, False)
        worker.until(reached)

    for _ in range(2):
        worker.abort()
        status = worker.read().status
        assert (status.state, status.fault, status.gate) == (State.IDLE, Fault.NONE, 0)
    # After an abort, another device has saved its untriggered shot as a good one.
    worker.finish_shot()
    assert not body or saved_status(aborted, "servo") is None
    worker.run_cleanly()


def test_abort_keeps_a_trip(start):
    worker = start("fault=supply_off&fault_shot=1")
    worker.start_shot(worker.shot(pulse("servo_coil", hold=2)), False)
    worker.until(lambda status: status.fault)
    worker.abort()
    with pytest.raises(FeshError, match="has tripped. tracking error"):
        worker.start_shot(worker.shot(PULSE), False)
    worker.abort()
    worker.clear_trip()
    worker.run_cleanly()


def test_abort_needs_no_link(start):
    worker = start()
    worker.settle(50)
    worker.rig.set_fault("unplug")
    worker.abort()
    worker.abort()
    worker.run_cleanly()


@pytest.mark.parametrize(
    ("fault", "words", "complete"),
    [
        ("missed_trigger", "missed trigger: the first trigger", True),
        ("missed_trigger@0.01", "missed trigger: the trigger that ends the wait", True),
        ("extra_trigger@0.15", "an extra trigger came at t = 0.1", True),
        ("shorted_mosfet@0.08", "over-current: 357", True),
        ("unplug@0.08", "lost the link", False),
        ("reset@0.08", "was reset during the shot", False),
    ],
)
def test_a_failed_shot_says_why_and_is_kept(start, fault, words, complete):
    worker = start(f"fault={fault}")
    shot = worker.shot(WITH_WAIT)
    worker.start_shot(shot, False)
    with pytest.raises(ShotError, match=words) as failure:
        worker.finish_shot()
    copy = shot.with_stem(f"{shot.stem}_failed")
    assert str(copy) in str(failure.value)
    status = saved_status(copy, "servo")
    assert words in status["error"] and status["complete"] == complete
    if "first" not in words:
        assert trace(copy, "servo_coil")["values"].max() > 99
    worker.until(lambda status: status.state is State.IDLE)


def test_a_second_failure_keeps_the_first_ones_copy(start):
    worker = start("fault=extra_trigger@0.1")
    shot = worker.shot(PULSE)
    clean = shutil.copy(shot, shot.with_stem("clean"))
    for _ in range(2):
        shutil.copy(clean, shot)
        worker.start_shot(shot, False)
        with pytest.raises(ShotError):
            worker.finish_shot()
    first, second = (shot.with_stem(shot.stem + end) for end in ("_failed", "_failed_2"))
    assert not np.array_equal(trace(first, "servo_coil"), trace(second, "servo_coil"))


def test_off_during_a_shot_fails_it(start):
    worker = start("pace=real")
    worker.start_shot(worker.shot(pulse("servo_coil", hold=500)), False)
    worker.until(lambda status: status.current > 99)
    worker.turn_off()
    with pytest.raises(ShotError, match="aborted at t = "):
        worker.finish_shot()
    worker.run_cleanly()


def test_entering_and_leaving_a_shot_never_steps_the_current(start):
    worker = start()
    worker.settle(200)
    currents = worker.scope()
    worker.run("servo_coil.minjerk_ramp(0.01, 0.1, 0, 150); stop(0.15)")
    worker.settle(200)
    worker.abort()
    assert max(currents) > 199 and min(currents) < 0.1
    # The ramp-down is 3,500 A/s: 0.45 A in four samples.
    assert np.abs(np.diff(currents)).max() < 0.7


def test_a_held_current_never_dips_between_shots(start):
    """Uploads have blanked the outputs of other devices."""
    worker = start(hold_after_shot=True)
    worker.settle(40)
    currents = worker.scope()
    for first, last in ((60, 80), (80, 70), (70, 70)):
        ramp = f"servo_coil.minjerk_ramp(0.01, 0.05, None, {last})"
        worker.run(f"servo_coil.constant(0, {first}); {ramp}; stop(0.1)", fresh=True)
        assert worker.read().targets[0] == pytest.approx(last, abs=1e-4)
    assert min(currents) > 39.9 and max(currents) > 79.9
    assert np.abs(np.diff(currents)).max() < 0.2


def test_a_miss_is_told_and_is_no_failure_and_a_hold_can_be_denied(start):
    worker = start(hold_after_shot=True)
    body = "servo_coil.minjerk_ramp(0.01, 0.05, 0, 50); servo_coil.require(0.08, 0.09, {})"
    outcomes = []
    for within, may_hold in ((1e-6, True), (0.1, False)):
        shot = worker.shot(f"{body.format(within)}; stop(0.1)")
        worker.start_shot(shot, False)
        outcomes.append((worker.finish_shot(may_hold), saved_status(shot, "servo")["missed"]))
        assert (worker.read().status.state is State.MANUAL) == may_hold
    (missed, saved), good = outcomes
    assert saved and missed.words == {"servo_coil": saved} and good == (None, "")
    worker.until(lambda status: status.state is State.IDLE)
    worker.run_cleanly()


def test_manual_mode_has_the_limits_of_a_shot(start):
    """labscript's own `limits` guard shots alone."""
    worker = start(limits=(0, 120), gate_limits=(0, 6), interlock=True)
    for amps in (120.01, float("nan"), float("inf")):
        with pytest.raises(FeshError, match="give 0 to 120 A"):
            worker.set_current(amps)
    with pytest.raises(FeshError, match="give 0 to 6 V"):
        worker.set_gate(6.1)
    worker.rig.set_fault("interlock_open")
    worker.until(lambda status: not status.interlock_closed)
    with pytest.raises(FeshError, match="interlock is open"):
        worker.set_current(10)
    status = worker.read().status
    assert (status.state, status.gate) == (State.IDLE, 0)


def test_manual_mode_works_after_the_controller_lost_power(start):
    worker = start()
    with worker.jobs.lock:
        worker.rig.set_fault("reset")
        worker.rig.run(0.01)
    assert "was reset" in worker.read().note and not worker.read().needs_clearing
    worker.settle(20)


@pytest.mark.parametrize("seen_first", [True, False])
def test_a_reset_under_current_must_be_cleared_before_the_next_shot(start, seen_first):
    worker = start(hold_after_shot=True)
    worker.run("servo_coil.minjerk_ramp(0.01, 0.05, 0, 100); stop(0.1)")
    shot = worker.shot("servo_coil.constant(0, 100); stop(0.1)")
    with worker.jobs.lock:
        worker.rig.set_fault("reset")
        worker.rig.run(0.01)
        if seen_first:
            assert "dropped the current in servo_coil" in worker.read().problem
        currents = worker.scope()
        with pytest.raises(FeshError, match="was reset, which had dropped the current"):
            worker.start_shot(shot, False)
    assert max(currents) < 1e-3
    worker.clear_trip()
    worker.start_shot(shot, False)
    worker.finish_shot()
    assert trace(shot, "servo_coil")["values"] == pytest.approx(100, abs=0.05)


def test_a_current_that_a_lost_link_cost_is_told(start):
    worker = start()
    worker.settle(50)
    worker.rig.set_fault("unplug")
    deadline = time.monotonic() + PATIENCE
    while not worker.read().needs_clearing:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert "the link was lost, which had dropped the current" in worker.read().problem


def test_a_shot_that_cannot_be_saved_does_not_hold_its_current(start):
    worker = start(hold_after_shot=True)
    shot = worker.shot("servo_coil.minjerk_ramp(0.01, 0.05, 0, 100); stop(0.1)")
    worker.start_shot(shot, False)
    shot.write_bytes(b"no longer a shot")
    with pytest.raises(OSError, match="signature"):
        worker.finish_shot()
    assert worker.read().status.state is State.IDLE and worker.rig.plant.output < 1


def test_off_while_the_file_is_locked_stops_the_shot_that_waits_for_it(start):
    worker = start()
    worker.settle(50)
    shot, since, errors = worker.shot(PULSE), worker.jobs.last_off, []

    def prepare():
        with pytest.raises(FeshError) as refusal:
            worker.start_shot(shot, False, since)
        errors.append(str(refusal.value))

    with h5py.File(shot, "r+"):
        (preparing := threading.Thread(target=prepare)).start()
        worker.turn_off()
        worker.until(lambda status: status.state is State.IDLE and status.current < 0.01)
        currents = worker.scope()
    preparing.join()
    assert errors == ["Off was clicked meanwhile"] and max(currents) < 0.01


def test_an_off_and_the_order_after_it_may_arrive_either_way_round(start):
    worker = start()
    worker.set_current(50, since=1)
    worker.turn_off(1)
    worker.until(lambda status: abs(status.current - 50) < 0.01)
    worker.turn_off(2)
    with pytest.raises(FeshError, match="Off was clicked meanwhile"):
        worker.set_current(50, since=1)
    worker.until(lambda status: status.state is State.IDLE)


def test_off_after_the_program_but_before_the_masters_end_fails_the_shot(start):
    worker = start(hold_after_shot=True)
    worker.start_shot(worker.shot("servo_coil.minjerk_ramp(0.01, 0.05, 0, 9); stop(0.1)"), False)
    worker.shots.under_way.drain.join()
    worker.turn_off()
    with pytest.raises(ShotError, match="aborted"):
        worker.finish_shot()


def test_gains_may_change_without_a_new_connection_table(start):
    worker = start()
    table = ConnectionTable(str(worker.shot("stop(1)")))
    gains = worker.folder / "new gains.csv"
    gains.write_text("current,kp,ki,kd\n0,0.5,900,0\n")
    worker.servos["servo"]["gains"] = str(gains)
    assert table.compare_to(ConnectionTable(str(worker.run("stop(0.01)"))))[0]
    assert worker.contact.coils[0].gains.ki == [900]
    worker.servos["servo"]["limits"] = (0, 300)
    assert not table.compare_to(ConnectionTable(str(worker.shot("stop(1)"))))[0]


def test_another_device_may_have_made_the_traces_group(start):
    worker = start()
    shot = worker.shot(PULSE)
    worker.start_shot(shot, False)
    with h5py.File(shot, "r+") as file:
        file["data/traces/photodiode"] = [1.0]
    worker.finish_shot()
    assert trace(shot, "photodiode") == [1.0] and len(trace(shot, "servo_coil"))


@pytest.mark.parametrize("end", [0.2, 0.200011, 0.200023])
@pytest.mark.parametrize(
    ("options", "script", "least", "most"),
    [
        ("", "", 0.005, 0.1),
        ("", "servo_coil.require(0.16, 0.17, 1e-6)", 0.005, 0.1),
        ("", "servo_coil.require(0.1499, 0.151, 0.01)", 0.1, 50),
        ("fault=extra_trigger@0.22", "", 0.1, 50),
    ],
)
def test_the_errors_scale_shows_what_went_wrong_but_no_step_to_zero(
    start, options, script, least, most, end
):
    worker = start(options)
    steps = f"servo_coil.constant(0.15, 280); servo_coil.constant({end}, 0)"
    with contextlib.suppress(ShotError):
        worker.run(f"servo_coil.minjerk_ramp(0.01, 0.1, 0, 300); {steps}\n{script}\nstop(0.23)")
    while not isinstance(report := worker.reports.get(timeout=PATIENCE), ShotReport):
        pass
    assert report.outcome == ("failed" if options else "missed" if script else "")
    assert least < report.traces[0].error_scale < most < np.nanmax(report.traces[0].error.values)


def test_the_plot_of_a_long_shot_keeps_a_short_spike(start):
    worker = start("validation=0")
    spike = "servo_coil.gate.constant(1, 2.5); servo_coil.gate.constant(1.0001, 1)"
    worker.run(f"servo_coil.gate.constant(0.01, 1); {spike}; servo_coil.off(2); stop(2.01)")
    while not isinstance(report := worker.reports.get(timeout=PATIENCE), ShotReport):
        pass
    traces = report.traces[0]
    t, gate = traces.gate
    assert len(t) <= 1210 and np.all(np.diff(t) >= 0)
    assert t[np.nanargmax(gate)] == pytest.approx(1, abs=0.005)
    assert np.nanmax(gate) == pytest.approx(2.5, abs=1e-4)
    assert np.isnan(traces.validation.values).all() and np.isnan(traces.error.values).all()
