"""The real BLACS, with a tab for each way of connecting a servo."""

import re
import socket

import h5py
import numpy as np
import pytest

from labscript_fesh.driver import Controller, State
from tests.blacs.lab import Lab, make_shot, number, pulse, saved_status, trace

pytestmark = pytest.mark.slow

LONG_SHOT = "{0}.minjerk_ramp(0.01, 0.05, 0, 100); {0}.off(500); stop(501)"


class Bench(Lab):
    def __init__(self):
        super().__init__()
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.cable_port = probe.getsockname()[1]
        self.servos = {
            # The first five shots on this one are those of the test that follows.
            "faulty": {"port": "virtual://coil?pace=real&fault=shorted_mosfet@0.1&fault_shot=4"},
            "servo": {"port": "virtual://coil?pace=real"},
            "cabled": {"port": f"socket://127.0.0.1:{self.cable_port}"},
            "far": {"port": "virtual://coil", "remote": self.profile.ports["zprocess_remote"]},
            "warm": {
                "port": "virtual://coil?pace=real",
                "max_on_time": 4,
                "coil_resistance": 0.032,
                "coil_budget": (0.001, 5000),
            },
            "spare": {"port": "virtual://coil", "coil": False},
            "absent": {"port": str(self.profile.folder / "<b>no such port")},
        }

    def plug_in(self):
        serve = ["-m", "labscript_fesh", "serve", "virtual://coil?pace=real"]
        self.start("rig", [*serve, "--socket", str(self.cable_port)])
        self.wait_for(lambda: "socket://" in self.output("rig"), "the rig")

    def shot(self, path, body, *servos):
        return make_shot(path, {name: self.servos[name] for name in servos}, body)


@pytest.fixture(scope="module")
def bench():
    with Bench() as bench:
        bench.plug_in()
        bench.start("remote", ["-m", "labscript_utils.remote", "--no-tui"])
        make_shot(bench.profile.connection_table, bench.servos)
        bench.wait_for(lambda: listening(bench.profile.ports["zprocess_remote"]), "the server")
        bench.start_blacs()
        bench.wait_for_blacs()
        yield bench


@pytest.fixture
def lab(bench):
    """With `servo` off."""
    bench.see("servo", lambda shown: shown["state"] != "Connecting")
    bench.do("click", "servo", "off")
    bench.see_off("servo")
    bench.see("servo", enabled={"setpoint"})
    return bench


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def held(shot, label, start=0.1, end=0.15):
    data = trace(shot, label)
    return data["values"][(data["t"] > start) & (data["t"] < end)].mean()


def test_a_shot_its_repeat_an_abort_a_trip_and_a_good_one(lab, tmp_path):
    shown = lab.see_off("faulty")
    assert shown["simulated"] and shown["last_shot"] is None

    shot = lab.shot(tmp_path / "first.h5", pulse("faulty_coil"), "faulty")
    lab.run(shot)
    assert held(shot, "faulty_coil") == pytest.approx(100, abs=1e-3)
    shown = lab.see("faulty", last_shot_title="Last shot: first.h5", state="Off")
    assert np.nanmax(shown["last_shot"]) == trace(shot, "faulty_coil")["values"].max()
    assert "bytes" in shown["link"]

    # BLACS makes a repeat from /devices alone. Its tables are not sent again.
    lab.run(shot)
    repeat = tmp_path / "first_rep00001.h5"
    assert held(repeat, "faulty_coil") == pytest.approx(100, abs=1e-3)
    assert held(repeat, "faulty_coil") != held(shot, "faulty_coil")
    lab.see("faulty", lambda shown: "Last upload: none needed" in shown["link"], state="Off")

    aborted = lab.shot(tmp_path / "aborted.h5", LONG_SHOT.format("faulty_coil"), "faulty")
    lab.submit(aborted)
    assert lab.see_current("faulty", 100, state="Running")["enabled"] == set()
    lab.do("click", None, "abort")
    assert lab.see_off("faulty")["alarm"] == ""
    assert saved_status(aborted, "faulty") is None

    tripped = lab.shot(tmp_path / "tripped.h5", pulse("faulty_coil"), "faulty")
    lab.run_to_failure(tripped)
    shown = lab.see("faulty", state="Tripped", last_shot_title="Last shot (failed): tripped.h5")
    evidence = tmp_path / "tripped_failed.h5"
    status = saved_status(evidence, "faulty")
    assert status["fault"] == "over_current"
    assert status["error"].startswith("over-current: 357.") and "at t = 0.1" in status["error"]
    assert status["error"] in shown["alarm"] and str(evidence) in shown["alarm"]
    assert "Traceback" not in shown["alarm"]
    assert shown["message"].startswith("Over-current: 357.") and shown["enabled"] == set()
    record = trace(evidence, "faulty_coil")
    assert record["values"].max() > 357 and record["t"][-1] > status["fault_time"]

    # Neither resuming the queue nor closing the message gets past a trip.
    for button in (None, "dismiss"):
        if button:
            lab.do("click", "faulty", button)
        lab.do("click", None, "pause")
        lab.wait_for_requeue(tripped)
        assert saved_status(tripped, "faulty") is None

    lab.clear_trip("faulty")
    lab.resume()
    assert saved_status(tripped, "faulty")["error"] == ""
    assert held(tripped, "faulty_coil") == pytest.approx(100, abs=1e-3)
    assert saved_status(evidence, "faulty")["fault"] == "over_current"


def test_the_setpoint_in_amperes_and_gauss(lab):
    shown = lab.set_current("servo", 120)
    assert number(shown["validation"]) == pytest.approx(120, abs=0.1)
    assert 3 < number(shown["gate"]) < 7
    lab.see("servo", lambda shown: abs(number(shown["error"])) < 20)
    lab.see("servo", lambda shown: abs(shown["live"][-1] - 120) < 0.05)

    lab.do("choose", "servo", "units", "G")
    assert lab.see("servo")["boxes"]["setpoint"] == pytest.approx(3 + 1.6 * 120)
    lab.do("type_in", "servo", "setpoint", "83")
    shown = lab.see_current("servo", 83)
    assert shown["feedback"].endswith(" G") and shown["error"].endswith(" mG")
    assert number(shown["validation"]) == pytest.approx(83, abs=0.1)
    lab.see("servo", lambda shown: abs(shown["live"][-1] - 83) < 0.05)
    lab.do("choose", "servo", "units", "A")
    lab.see_current("servo", 50)
    lab.do("choose", "servo", "units", "G")
    # The box cannot go past the limit, and the limit itself survives the trip through gauss.
    lab.do("press_page_up", "servo", "setpoint", 400)
    assert lab.see_current("servo", 3 + 1.6 * 350)["message"] == ""
    lab.do("type_in", "servo", "setpoint", "3")
    lab.see_current("servo", 3, state="Off")
    lab.do("choose", "servo", "units", "A")


def test_off_also_forgets_a_half_typed_number(lab):
    lab.set_current("servo", 30)
    lab.do("type_in", "servo", "setpoint", "300", False)
    lab.do("click", "servo", "off")
    lab.do("leave", "servo", "setpoint")
    lab.see_it_stay_off("servo")
    assert np.nanmax(lab.see("servo")["live"][-6:]) < 31


def test_open_loop_needs_its_switch(lab):
    shown = lab.set_current("servo", 60)
    assert shown["enabled"] == {"setpoint"}
    lab.do("click", "servo", "open_loop")
    # The switch alone moves nothing, and the box starts from where the gate is.
    shown = lab.see("servo", enabled={"gate"}, state="On")
    assert shown["boxes"]["gate"] == pytest.approx(number(shown["gate"]), abs=1e-3)

    volts = round(shown["boxes"]["gate"] - 0.1, 2)
    lab.do("type_in", "servo", "gate", str(volts))
    shown = lab.see("servo", state="On, open loop", gate=f"{volts:.4f} V")
    assert 10 < number(shown["feedback"]) < 59 and shown["error"] == "–"
    lab.do("click", "servo", "open_loop")
    assert lab.see_off("servo")["enabled"] == {"setpoint"}


def test_a_trip_in_manual_mode_needs_clearing(lab):
    lab.do("click", "servo", "open_loop")
    lab.do("type_in", "servo", "gate", "10")
    shown = lab.see("servo", state="Tripped", open_loop=False, clearable=True, enabled=set())
    assert shown["message"].startswith("Over-current") and "needs attention" in shown["alarm"]
    lab.clear_trip("servo")
    lab.see_it_stay_off("servo")


def test_the_on_time_and_heat_that_are_left_run_down_to_a_trip(lab):
    def left(shown):
        seconds, joules = re.fullmatch(r"Left: (.*) s on, coil (.*) J", shown["left"]).groups()
        return float(seconds), float(joules.replace(",", ""))

    assert left(lab.see("warm", state="Off")) == (4, 5000) and lab.see("servo")["left"] == ""
    lab.do("type_in", "warm", "setpoint", "100")
    seconds, joules = left(lab.see("warm", lambda shown: left(shown)[0] < 3.5))
    # Two thirds of the ramp's 0.29 s give no heat.
    assert 5000 - joules == pytest.approx(0.032 * 100**2 * (4 - seconds - 0.19), abs=20)
    message = lab.see("warm", state="Tripped")["message"]
    assert "`max_on_time` is 4 s" in message and "wait" not in message
    lab.clear_trip("warm")


def test_a_manual_current_does_not_come_back_after_a_shot_or_an_abort(lab, tmp_path):
    lab.set_current("servo", 40)
    lab.run(lab.shot(tmp_path / "shot.h5", pulse("servo_coil"), "servo"))
    lab.see_it_stay_off("servo")

    lab.set_current("servo", 40)
    lab.submit(lab.shot(tmp_path / "long.h5", LONG_SHOT.format("servo_coil"), "servo"))
    lab.see_current("servo", 100, state="Running")
    lab.do("click", None, "abort")
    lab.see("servo", enabled={"setpoint"})
    lab.see_it_stay_off("servo")


def test_a_saved_front_panel_does_not_restore_its_current(lab, tmp_path):
    saved = str(tmp_path / "panel.h5")
    lab.set_current("servo", 70)
    lab.do("save_front_panel", saved)
    with h5py.File(saved, "r") as file:
        assert 70 in file["front_panel/front_panel"]["base_value"]
    lab.do("click", "servo", "off")
    lab.see_off("servo")
    lab.do("load_front_panel", saved)
    lab.see_it_stay_off("servo")


def test_the_smart_programming_button_forces_an_upload(lab, tmp_path):
    shot = lab.shot(tmp_path / "shot.h5", pulse("servo_coil", amps=77), "servo")
    lab.run(shot)
    lab.run(shot)
    lab.see("servo", lambda shown: "Last upload: none needed" in shown["link"])
    lab.do("click", "servo", "fresh")
    lab.run(shot)
    lab.see("servo", lambda shown: shown["link"].endswith(" bytes."))


def test_two_servos_an_unused_one_and_one_with_no_coil(lab, tmp_path):
    """`far` has its worker under a remote process server."""
    body = pulse("servo_coil", "far_coil").replace("0, 100)", "0, 50)", 1)
    shot = lab.shot(tmp_path / "shot.h5", body, "servo", "far", "cabled", "spare")
    lab.run(shot)
    assert held(shot, "servo_coil") == pytest.approx(50, abs=1e-3)
    assert held(shot, "far_coil") == pytest.approx(100, abs=1e-3)
    assert saved_status(shot, "cabled")["error"] == "" and not len(trace(shot, "cabled_coil"))
    assert lab.see("spare", state="No coil")["alarm"] == ""
    lab.see("cabled", last_shot_title="Last shot: shot.h5", alarm="")

    lab.see("far", last_shot_title="Last shot: shot.h5")
    assert lab.do("worker_pid", "far") in {process.pid for process in lab.family("remote")}


def test_restarting_the_tab_turns_the_coil_off(lab, tmp_path):
    """The rig is a process of its own, so it keeps its current as a real controller would."""
    lab.set_current("cabled", 80)
    lab.do("click", "cabled", "restart")
    lab.see_it_stay_off("cabled")

    shot = lab.shot(tmp_path / "long.h5", LONG_SHOT.format("cabled_coil"), "cabled")
    lab.submit(shot)
    lab.see_current("cabled", 100, state="Running")
    lab.do("click", "cabled", "restart")
    lab.wait_for_requeue(shot)
    lab.see_off("cabled")
    lab.drop_failed_shot()

    shot = lab.shot(tmp_path / "shot.h5", pulse("cabled_coil"), "cabled")
    lab.run(shot)
    assert held(shot, "cabled_coil") == pytest.approx(100, abs=1e-3)


def test_replugging_recovers_with_no_click(lab, tmp_path):
    lab.set_current("cabled", 80)
    lab.stop("rig")
    shown = lab.see("cabled", state="No link", enabled=set(), feedback="–")
    assert "cable" in shown["message"] and "needs attention" in shown["alarm"]
    lab.do("click", "cabled", "off")

    lab.plug_in()
    lab.see("cabled", state="Off", alarm="", message="")
    lab.see_it_stay_off("cabled")
    shot = lab.shot(tmp_path / "shot.h5", pulse("cabled_coil"), "cabled")
    lab.run(shot)
    assert held(shot, "cabled_coil") == pytest.approx(100, abs=1e-3)


def test_a_worker_that_hangs_shows_and_does_not_block_the_window(lab):
    lab.set_current("cabled", 20)
    pid = lab.do("worker_pid", "cabled")
    worker = next(process for process in lab.family("BLACS") if process.pid == pid)
    worker.suspend()
    try:
        lab.do("click", "cabled", "off")
        lab.set_current("servo", 10)
        lab.see("cabled", state="No readings")
    finally:
        worker.resume()
    lab.see_off("cabled")


def test_the_driver_logs_into_blacss_log_and_its_frames_on_request(lab):
    def log():
        return next(lab.profile.folder.rglob("BLACS.log")).read_text("utf-8")

    assert "servo_main_worker.worker: connected to virtual://coil?pace=real" in log()
    assert " STATUS ch0 " not in log()
    lab.do("click", "servo", "log_frames")
    lab.wait_for(lambda: " STATUS ch0 " in log(), "a frame in the log")
    lab.do("click", "servo", "log_frames")
    lab.see_readings("servo", 10)
    frames = log().count(" STATUS ch0 ")
    lab.see_readings("servo")
    assert log().count(" STATUS ch0 ") == frames


def test_off_stays_in_reach_in_a_small_pane(lab):
    shown = lab.do("in_sight_in_a_small_pane", "servo", ["off", "state", "pages"])
    assert shown == {"off", "state"}


def test_a_missing_port_gives_one_message(lab):
    shown = lab.see("absent", state="No link", enabled=set(), simulated=False)
    assert shown["message"].startswith(f"Cannot open {lab.servos['absent']['port']}")
    assert "restart this tab" in shown["message"] and "Traceback" not in shown["alarm"]


def test_blacs_closes_cleanly_and_turns_the_coil_off(lab):
    lab.set_current("cabled", 80)
    lab.do("close")
    lab.wait_for(lambda: "quitting" in lab.output("BLACS"), "BLACS to end")
    with Controller(lab.servos["cabled"]["port"]) as controller:
        assert controller.status().state in (State.STOPPING, State.IDLE)
    # BLACS leaves threads of its own running, which raise if they wake while Python exits.
    running, _, exiting = lab.output("BLACS").rpartition("quitting")
    assert "Traceback" not in running and "labscript_fesh" not in exiting
