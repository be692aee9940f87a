"""Four coils on one board, in the real BLACS."""

import numpy as np
import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.sandbox.demo import examples_folder
from tests.blacs.lab import Lab, make_shot, trace
from tests.blacs.served import ServedRig

pytestmark = pytest.mark.slow

NAMES = ("s_coil", "s_coil1", "s_coil2", "s_coil3")
RAMPS = (
    "s_coil.minjerk_ramp(0.01, 0.05, 0, 100); s_coil.ramp(0.11, 0.03, 100, 80, 1e5)",
    "s_coil1.ramp(0.02, 0.06, 0, 200, 1e5); s_coil1.constant(0.12, 210)",
    "s_coil2.sine_ramp(0.01, 0.03, 0, 30, 1e5); s_coil2.sine_ramp(0.11, 0.02, 30, 45, 1e5)",
    "s_coil3.constant(0.03, 60); s_coil3.minjerk_ramp(0.11, 0.04, 60, 150)",
)
FINAL = (80, 210, 45, 150)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder, coils = tmp_path_factory.mktemp("gains"), {}
    table = GainSchedule.load(examples_folder() / "gains.csv").to_dict()
    for channel, scale in enumerate((1, 0.9, 0.8, 0.7)):
        path = folder / f"{channel}.csv"
        GainSchedule(**table | {"ki": [scale * ki for ki in table["ki"]]}).save(path)
        coils[channel] = {"gains": str(path)}
    url = "virtual://coil?coils=4&wait=0.05&adc_ppm=200,-200,50,-80"
    with Lab() as lab, ServedRig(url) as lab.rig:
        lab.servo = {"port": lab.rig.name, "coils": coils}
        make_shot(lab.profile.connection_table, {"s": lab.servo})
        lab.start_blacs()
        lab.wait_for_blacs()
        lab.see("s", state="Off")
        yield lab


def shot_of(lab, path, channels):
    servo = lab.servo | {"coils": {n: lab.servo["coils"][n] for n in channels}}
    body = [*(RAMPS[n] for n in channels), "wait('line', 0.1)", "stop(0.2)"]
    return make_shot(path, {"s": servo}, "\n".join(body))


def error_rms(shot, name):
    current, setpoint = trace(shot, name), trace(shot, f"{name}_setpoint")
    after_wait = (current["t"] > 0.1) & (current["t"] < 0.2)
    return np.sqrt(np.mean((current["values"] - setpoint["values"])[after_wait] ** 2))


def test_four_coils_with_a_wait_each_track_as_they_do_alone(lab, tmp_path):
    together = shot_of(lab, tmp_path / "four.h5", range(4))
    lab.rig.forget()
    lab.run(together)
    for channel, final in enumerate(FINAL):
        amps = lab.rig.history(channel)[1]
        assert np.count_nonzero(np.abs(amps - final) < 0.02) > 20
        assert lab.see(f"s/{channel}", last_shot_title="Last shot: four.h5")["alarm"] == ""
    for channel, name in enumerate(NAMES):
        alone = shot_of(lab, tmp_path / f"{name}.h5", [channel])
        lab.rig.forget()
        lab.run(alone)
        assert error_rms(together, name) < 1.2 * error_rms(alone, name) < 0.2
        assert all(lab.rig.history(n)[1].max() < 1e-3 for n in range(4) if n != channel)


def test_each_coil_has_its_own_controls_and_one_off_serves_all(lab):
    for channel in range(4):
        lab.set_current(f"s/{channel}", 10 * (channel + 1))
    assert [lab.rig.amps(n) for n in range(4)] == pytest.approx([10, 20, 30, 40], abs=0.05)

    lab.do("type_in", "s/1", "setpoint", "0")
    lab.see("s/1", coil_state="Off", state="On")
    assert [lab.rig.amps(n) for n in range(4)] == pytest.approx([10, 0, 30, 40], abs=0.05)
    lab.do("click", "s", "off")
    for channel in range(4):
        lab.see_off(f"s/{channel}")
        assert lab.rig.amps(channel) < 1e-3


def test_four_panels_and_the_plots_fit_on_a_small_screen(lab):
    assert lab.do("resize_window", 1600, 1000) == (1600, 1000)
    assert lab.do("cut_off", "s/3") == set()


def test_a_trip_turns_all_off_and_names_its_coil(lab, tmp_path):
    shot = make_shot(tmp_path / "shot.h5", {"s": lab.servo}, "\n".join([*RAMPS, "stop(2)"]))
    lab.submit(shot)
    lab.wait_for(lambda: lab.rig.amps(3) > 149, "the ramps")
    lab.rig.set_fault("feedback_stopped", True, 2)
    lab.wait_for_requeue(shot)
    shown = lab.see("s", state="Tripped")
    assert shown["message"].startswith("s_coil2: silent ADC") and "\n" not in shown["message"]
    states = [lab.see(f"s/{channel}")["coil_state"] for channel in range(4)]
    assert states == ["Off", "Off", "Tripped", "Off"] and lab.see("s/2")["feedback"] == "–"
    for height in (1000, 900):
        assert lab.do("resize_window", 1600, height) == (1600, height)
        assert not lab.do("cut_off", "s/2") & {"live", "last_shot"}
    assert "The shot failed: s_coil2: silent ADC" in shown["alarm"]

    assert max(map(lab.rig.amps, range(4))) < 1e-3
    lab.rig.set_fault("feedback_stopped", False, 2)
    lab.clear_trip("s")
    lab.drop_failed_shot()
