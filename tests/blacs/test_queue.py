"""Every way in which the real BLACS fails a shot, and what the tab does to BLACS's queue.

The coil holds a current from shot to shot, as a MOT's does, and is judged by the true one.
"""

import h5py
import numpy as np
import pytest

from tests.blacs.lab import Lab, make_shot, number, saved_status
from tests.blacs.served import ServedRig

pytestmark = pytest.mark.slow

MOT = 40
#: BLACS prepares it before the servo, and ends its shot after the servo's. The card needs an output
#: in a shot that has no servo.
OTHER = """
other = FunctionRunner("other", start_order=-1, stop_order=1)
DigitalOut("shutter", card, "shutter")
"""
FUNCTIONS = """
def hang(shot_context, t):
    import time
    time.sleep(1000)
def fail(shot_context, t):
    raise RuntimeError("broken on purpose")
"""
#: BLACS's dummy clock takes as long as the shot.
SHORT, LONG = "stop(0.05)", "stop(300)"
MISS = "s_coil.constant(0.01, 41); s_coil.constant(0.04, 40); s_coil.require(0.02, 0.03, 1e-6)\n"


@pytest.fixture(scope="module")
def bench():
    with Lab() as lab, ServedRig("virtual://coil") as lab.rig:
        lab.servo = {"port": lab.rig.name, "hold_after_shot": True, "default_value": MOT}
        make_shot(lab.profile.connection_table, {"s": lab.servo}, devices=OTHER)
        lab.start_blacs()
        lab.wait_for_blacs()
        lab.see("s", state="Off")
        yield lab


@pytest.fixture
def lab(bench, tmp_path):
    """With a good shot's current held, and the queue empty and running."""

    def shot(body, name="shot", servo=True):
        servos = {"s": bench.servo} if servo else {}
        return make_shot(tmp_path / f"{name}.h5", servos, FUNCTIONS + body, OTHER)

    bench.shot = shot
    bench.do("click", None, "empty_queue")
    for device in ("clock", "card", "other", "s"):
        bench.wait_for(lambda device=device: bench.do("device_is_ready", device), device)
        bench.do("mend_device", device)
    if bench.do("queue")["paused"]:
        bench.do("click", None, "pause")
    bench.run(shot(SHORT, "good"))
    bench.see_current("s", MOT)
    bench.rig.forget()
    return bench


def until_job(lab, device, job):
    lab.wait_for(lambda: job in lab.do("job", device), f"{device} to be at {job}")


def until_running(lab):
    lab.wait_for(lambda: lab.do("queue_status").startswith("Running"), "the shot to run")


def assert_held(lab):
    assert lab.see_readings("s")["state"] == "On"
    assert lab.rig.history()[1] == pytest.approx(MOT, abs=0.05)


def assert_turned_off(lab):
    lab.see_it_stay_off("s")
    assert lab.rig.amps() < 1e-3
    assert "A shot has failed in BLACS" in lab.see("s")["note"]


def test_good_shots_and_the_users_own_pause_leave_the_current_alone(lab):
    lab.run(lab.shot(SHORT, "without", servo=False))
    lab.submit(lab.shot("stop(2)", "paused"))
    until_running(lab)
    lab.do("click", None, "pause")
    lab.wait_for(lambda: lab.do("queue_status") == "Queue paused", "the pause")
    assert_held(lab)
    assert lab.see("s")["note"] == ""


@pytest.mark.parametrize(
    ("when", "job"), [("start", "transition_to_buffered"), ("stop", "transition_to_manual")]
)
def test_a_hung_device_is_restarted(lab, when, job):
    shot = lab.shot(f"other.add_function({when!r}, hang); {SHORT}")
    lab.submit(shot)
    until_job(lab, "other", f"{job} (main")
    assert_held(lab)
    lab.do("restart_device", "other")
    lab.wait_for_requeue(shot)
    assert_turned_off(lab)


@pytest.mark.parametrize("when", ["start", "stop"])
def test_a_device_raises(lab, when):
    lab.run_to_failure(lab.shot(f"other.add_function({when!r}, fail); {SHORT}"))
    assert_turned_off(lab)
    lab.do("restart_device", "other")


def test_a_device_is_restarted_in_a_run_without_the_servo_that_the_user_has_paused(lab):
    shot = lab.shot(LONG, servo=False)
    lab.submit(shot)
    until_running(lab)
    lab.do("click", None, "pause")
    assert_held(lab)
    lab.do("restart_device", "other")
    lab.wait_for_requeue(shot)
    assert_turned_off(lab)


def test_a_device_has_an_error_for_which_blacs_does_not_stop_waiting(lab):
    lab.submit(lab.shot(LONG, servo=False))
    until_running(lab)
    lab.do("fail_device", "clock")
    assert_turned_off(lab)
    assert lab.do("queue_status").startswith("Running")
    lab.do("click", None, "abort")
    lab.wait_for(lambda: not lab.do("queue_status").startswith("Running"), "the abort")


def test_preparing_times_out(lab):
    shot = lab.shot(f"other.add_function('start', hang); {SHORT}")
    lab.submit(shot)
    until_job(lab, "other", "transition_to_buffered (main")
    lab.do("leap_blacs_clock", 400)
    lab.wait_for_requeue(shot)
    assert "timed out" in lab.do("queue_status")
    assert_turned_off(lab)
    lab.do("restart_device", "other")


@pytest.mark.parametrize(
    "broken", [("clock", "start_run"), ("front_panel_settings", "store_front_panel_in_h5")]
)
def test_the_queues_thread_meets_an_exception(lab, broken):
    lab.do("break_once", *broken)
    lab.run_to_failure(lab.shot(SHORT, servo=False))
    assert_turned_off(lab)
    # BLACS may leave them all in their shot.
    for device in ("clock", "card", "other"):
        lab.do("restart_device", device)


def test_three_misses_in_a_row_pause_the_queue_and_keep_their_data(lab):
    lab.do("click", None, "pause")
    kinds = [MISS, MISS, "", MISS, MISS, MISS, ""]
    shots = [lab.shot(kind + SHORT, f"scan{n}") for n, kind in enumerate(kinds)]
    for shot in shots:
        lab.submit(shot)
    lab.do("click", None, "pause")
    shown = lab.see("s", last_shot_title="Last shot (missed): scan5.h5")
    lab.wait_for(lambda: lab.do("queue_status") == "Queue paused", "the pause")
    assert lab.do("queue") == {"paused": True, "files": [str(shots[-1])]}
    statuses = [saved_status(shot, "s") for shot in shots[:-1]]
    assert [bool(status["missed"]) for status in statuses] == [bool(k) for k in kinds[:-1]]
    assert f"s_coil missed in scan5.h5: {statuses[-1]['missed']}" in shown["missed"]
    assert "3 shots in a row" in shown["missed"] and "Missed: 5 of" in shown["tally"]
    # It is no trip.
    assert (shown["alarm"], shown["clearable"]) == ("", False)
    assert lab.rig.history()[1].min() > MOT - 0.5
    lab.resume()
    assert "scan5.h5" in lab.see("s", missed="", state="On")["tally"]


def test_a_new_calibration_needs_no_restart_and_drops_no_current(lab):
    lab.do("choose", "s", "units", "G")
    try:
        assert lab.see("s")["boxes"]["setpoint"] == pytest.approx(3 + 1.6 * MOT, abs=1e-3)
        probe = "s_coil.constant(0.01, 100, units='G'); s_coil.constant(0.1, 40); stop(0.15)"
        shot = lab.shot(f"s_coil.set_field_calibration((1.6, 3.2)); {probe}")
        lab.run(shot)
        amps = lab.rig.history()[1]
        assert amps.min() > MOT - 0.5
        assert np.median(amps[amps > 60]) == pytest.approx((100 - 3.2) / 1.6, abs=0.01)
        with h5py.File(shot, "r") as file:
            assert file["data/s"].attrs["offset_gauss"] == 3.2

        # The tab's gauss are now that shot's.
        shown = lab.see("s", last_shot_title="Last shot: shot.h5", state="On")
        assert shown["boxes"]["setpoint"] == pytest.approx(3.2 + 1.6 * MOT, abs=1e-3)
        assert number(lab.see_readings("s")["feedback"]) == pytest.approx(67.2, abs=0.05)
        lab.set_current("s", 35.2)
        assert lab.rig.amps() == pytest.approx(20, abs=0.04)
    finally:
        lab.do("choose", "s", "units", "A")


def test_the_error_plot_is_not_flattened_by_a_step_to_zero(lab):
    body = "s_coil.minjerk_ramp(0.01, 0.1, 40, 300); s_coil.constant(0.3, 0); stop(0.4)"
    lab.run(lab.shot(body))
    lab.see("s", last_shot_title="Last shot: shot.h5")
    shown = lab.see_readings("s")
    low, high = shown["error_range"]
    assert -200 < low < -2 and 2 < high < 200 and shown["off_scale"]


def test_on_a_blacs_that_cannot_be_followed_no_current_is_held(lab):
    lab.do("rename_widget", "queue_abort_button", "another_name")
    try:
        lab.do("click", "s", "restart")
        assert "cannot follow" in lab.see("s", state="Off", enabled={"setpoint"})["note"]
        lab.rig.forget()
        lab.do("type_in", "s", "setpoint", "10")
        lab.see("s", lambda shown: "No current is held" in shown["message"])
        lab.see_readings("s")
        lab.see_it_stay_off("s")
        assert lab.rig.history()[1].max() < 1e-3

        for n in range(3):
            lab.run(lab.shot(MISS + SHORT, f"miss{n}"))
            lab.see_off("s")
        assert lab.rig.history()[1].max() > MOT and lab.rig.amps() < 1e-3
        lab.run_to_failure(lab.shot(SHORT))
        assert "have missed" in lab.see("s")["alarm"]
    finally:
        lab.do("rename_widget", "another_name", "queue_abort_button")
        lab.do("click", "s", "restart")
    lab.see("s", state="Off", note="")


def test_a_deleted_shot_ends_the_queues_thread(lab):
    """The last test, since BLACS runs no shot after this."""
    lab.do("click", None, "pause")
    lab.submit(shot := lab.shot(SHORT))
    shot.unlink()
    lab.do("click", None, "pause")
    assert_turned_off(lab)
