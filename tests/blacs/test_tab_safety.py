"""The real BLACS on a computer set to German, judged by the coil's true current."""

import shutil

import h5py
import numpy as np
import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.sandbox.demo import examples_folder
from tests.blacs.lab import Lab, make_shot, number, saved_status, trace
from tests.blacs.served import ServedRig

pytestmark = pytest.mark.slow

HOLD = "s_coil.constant(0, {}); stop({})"
#: The correction's amplitude, in amperes.
MAINS = 0.005


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    mains = tmp_path_factory.mktemp("mains") / "mains.csv"
    mains.write_text(f"harmonic,amplitude (A),phase (deg)\n1,{MAINS},30\n")
    with (
        Lab() as lab,
        ServedRig("virtual://coil?line=50") as lab.rig,
        pytest.MonkeyPatch.context() as patch,
    ):
        # Qt reads this whether or not the locale is installed.
        patch.setenv("LC_ALL", "de_DE.UTF-8")
        lab.servo = {"port": lab.rig.name, "hold_after_shot": True, "manual_rate": 30}
        lab.servo["mains"] = str(mains)
        too_many = {"port": "virtual://coil", "coils": {0: {}, 1: {}}}
        make_shot(lab.profile.connection_table, {"s": lab.servo, "too_many": too_many})
        lab.start_blacs()
        lab.wait_for_blacs()
        yield lab


@pytest.fixture
def lab(bench, tmp_path):
    """With the coil off, and the queue empty and running."""
    bench.see("s", lambda shown: shown["state"] != "Connecting")
    bench.do("click", None, "empty_queue")
    bench.do("click", "s", "off")
    bench.see_off("s")
    bench.do("mend_device", "s")
    if bench.do("queue")["paused"]:
        bench.do("click", None, "pause")
    bench.rig.forget()
    bench.shot = lambda body, name="shot", **changes: make_shot(
        tmp_path / f"{name}.h5", {"s": bench.servo | changes}, body
    )
    return bench


def until_true_current(lab, test):
    lab.wait_for(lambda: test(lab.rig.amps()), "the true current")


def restart(lab):
    worker = lab.do("worker_pid", "s")
    lab.do("click", "s", "restart")
    shown = lab.see("s", lambda shown: shown["state"] != "Connecting")
    assert lab.do("worker_pid", "s") != worker
    return shown


def true_amplitude_at_50_hz(lab):
    """In the last half of the next second."""
    lab.rig.forget()
    lab.wait_for(lambda: np.ptp(lab.rig.history()[0]) > 1, "a second")
    t, amps = lab.rig.history()
    late = t > t[-1] - 0.5
    turns = np.exp(2j * np.pi * 50 * t[late])
    terms = np.column_stack([turns.real, turns.imag, np.ones(late.sum())])
    return np.hypot(*np.linalg.lstsq(terms, amps[late], rcond=None)[0][:2])


def test_manual_mode_corrects_the_mains_while_the_tab_shows_a_lock(lab):
    lab.see("s", mains="Mains: 50.00 Hz, locked")
    lab.set_current("s", 20)
    assert true_amplitude_at_50_hz(lab) == pytest.approx(MAINS, rel=0.1)
    lab.rig.set_fault("no_line")
    try:
        lab.see("s", lambda shown: not shown["mains"].endswith(", locked"), state="On")
        assert true_amplitude_at_50_hz(lab) < 0.1 * MAINS
    finally:
        lab.rig.set_fault("no_line", False)
    lab.see("s", mains="Mains: 50.00 Hz, locked")


@pytest.mark.parametrize("button", ["off", "abort"])
def test_the_ramp_to_a_shots_first_value_is_shown_and_can_be_stopped(lab, button):
    """Left alone, it would rise for eleven seconds."""
    lab.set_current("s", 5)
    shot = lab.shot(HOLD.format(330, 1))
    lab.submit(shot)
    lab.see("s", lambda shown: 10 < number(shown["feedback"]) < 200)
    lab.do("click", "s", button)
    lab.see_it_stay_off("s")
    assert lab.rig.history()[1].max() < 250 and lab.rig.amps() < 1e-3
    assert saved_status(shot, "s") is None
    alarm, queue = lab.see("s", enabled={"setpoint"})["alarm"], lab.do("queue")
    if button == "off":
        assert "could not start: Off was clicked" in alarm and "Traceback" not in alarm
        assert queue == {"paused": True, "files": [str(shot)]}
    else:
        assert (alarm, queue) == ("", {"paused": False, "files": []})


def test_off_and_the_readings_do_not_wait_for_the_shot_file(lab):
    shot = lab.shot("s_coil.minjerk_ramp(0.01, 0.1, 0, 100); stop(0.2)")
    lab.do("hold_file_before_saving", "s", str(shot))
    try:
        lab.submit(shot)
        lab.wait_for(lambda: "transition_to_manual (main" in lab.do("job", "s"), "the saving")
        assert lab.see_readings("s")["state"] == "On"
        lab.do("click", "s", "off")
        until_true_current(lab, lambda amps: amps < 1e-3)
        assert "Off has paused the queue" in lab.see_off("s")["note"]
        assert "transition_to_manual (main" in lab.do("job", "s")
    finally:
        lab.do("let_go_of_file")
    lab.see("s", enabled={"setpoint"}, alarm="")
    # The shot had ended, so its data are good. The next must not turn the coil on again.
    assert saved_status(shot, "s")["error"] == ""
    assert lab.do("queue") == {"paused": True, "files": []}


def test_a_failed_shot_does_not_hold_its_current(lab):
    shot = lab.shot("s_coil.minjerk_ramp(0.01, 0.1, 0, 300); stop(2)")
    lab.submit(shot)
    until_true_current(lab, lambda amps: amps > 299)
    lab.rig.set_fault("extra_trigger")
    lab.wait_for_requeue(shot)
    assert "extra trigger" in lab.see_off("s")["alarm"]
    assert lab.rig.amps() < 1e-3


def test_another_devices_failure_turns_a_held_current_off(lab):
    lab.run(lab.shot("s_coil.minjerk_ramp(0.01, 0.1, 0, 100); stop(0.2)"))
    lab.see_current("s", 100)
    lab.do("fail_device", "clock")
    try:
        lab.run_to_failure(lab.shot(HOLD.format(100, 0.1), "next"))
        lab.see_it_stay_off("s")
        assert lab.rig.amps() < 1e-3
    finally:
        lab.do("mend_device", "clock")


def test_new_gains_leave_a_held_current_alone_and_a_reset_is_told(lab, tmp_path):
    lab.run(lab.shot("s_coil.minjerk_ramp(0.01, 0.1, 0, 20); stop(0.2)"))
    table = GainSchedule.load(examples_folder() / "gains.csv").to_dict()
    GainSchedule(**table | {"ki": [0.8 * ki for ki in table["ki"]]}).save(tmp_path / "new.csv")
    lab.rig.forget()
    lab.run(lab.shot(HOLD.format(20, 0.1), "retuned", gains=str(tmp_path / "new.csv")))
    assert lab.rig.history()[1] == pytest.approx(20, abs=0.02)

    lab.rig.set_fault("reset")
    shown = lab.see("s", clearable=True)
    assert "was reset, which had dropped the current in s_coil" in shown["message"]
    shot = lab.shot(HOLD.format(20, 0.1), "after")
    lab.do("mend_device", "s")
    lab.rig.forget()
    lab.run_to_failure(shot)
    assert lab.rig.history()[1].max() < 1e-3
    lab.clear_trip("s")
    lab.resume()
    assert trace(shot, "s_coil")["values"] == pytest.approx(20, abs=0.02)


def test_a_point_or_a_comma_is_a_decimal_in_every_box(lab):
    for text in ("12.5", "7,25"):
        lab.set_current("s", text)
    assert [lab.do("type_step_size", "s", text) for text in ("0.5", "0,25")] == [0.5, 0.25]
    for text in ("1.234,5", "-5", "400"):
        lab.do("type_in", "s", "setpoint", text)
        shown = lab.see("s", lambda shown: "was not taken" in shown["message"])
        assert shown["boxes"]["setpoint"] == 7.25
    lab.do("click", "s", "open_loop")
    for text, volts in (("0.5", "0.5000 V"), ("0,25", "0.2500 V")):
        lab.do("type_in", "s", "gate", text)
        lab.see("s", gate=volts, message="")
    assert lab.rig.history()[1].max() < 12.6


def test_the_wheel_moves_no_control_that_lacks_the_focus(lab):
    lab.set_current("s", 6)
    lab.do("scroll", "s", "setpoint")
    lab.do("scroll", "s", "units")
    lab.do("click", "s", "open_loop")
    lab.do("scroll", "s", "gate")
    shown = lab.see_readings("s")
    assert (shown["state"], shown["units"], shown["boxes"]["setpoint"]) == ("On", "A", 6)


def test_more_coils_than_the_gateware_has_are_refused(lab):
    shown = lab.see("too_many", state="No link", enabled=set())
    assert "too_many_coil1 on ch1" in shown["message"] and "--coils 2" in shown["message"]


def test_a_restart_keeps_a_trip_the_running_limits_and_the_validation_adc(lab, tmp_path):
    assert "validation" in lab.set_current("s", 10)["protections"]
    lab.rig.set_fault("validation_stopped")
    lab.see("s", state="Tripped")
    assert restart(lab)["state"] == "Tripped"
    lab.clear_trip("s")
    newer = lab.shot("stop(1)", "newer", limits=(0, 20))
    shutil.copy(newer, lab.profile.connection_table)
    shown = restart(lab)
    assert shown["limits"].startswith("Up to 350 A") and "restart BLACS" in shown["note"]

    lab.rig.forget()
    lab.do("type_in", "s", "setpoint", "10")
    lab.see("s", lambda shown: "validation ADC" in shown["message"])
    shot = lab.shot("s_coil.minjerk_ramp(0.01, 0.1, 0, 100); stop(0.2)")
    lab.run_to_failure(shot)
    assert "validation=False" in lab.see("s")["alarm"]
    assert lab.rig.history()[1].max() < 1e-3

    lab.rig.set_fault("validation_stopped", False)
    lab.see("s", lambda shown: shown["validation"].endswith(" A"))
    lab.do("mend_device", "s")
    lab.resume()
    assert lab.see_current("s", 100)["boxes"]["setpoint"] == pytest.approx(100, abs=1e-3)
    with h5py.File(shot, "r") as file:
        assert "validation" in str(file["data/s"].attrs["protections"])
