"""The trigger wire, judged by the masters' own compiled tables."""

import re
import shutil

import h5py
import labscript
import numpy as np
import pytest
from labscript import AnalogOut, ClockLine, DigitalOut, LabscriptError, WaitMonitor, wait
from labscript_devices.DummyIntermediateDevice import DummyIntermediateDevice
from labscript_devices.NI_DAQmx.models import NI_PCIe_6363
from labscript_devices.PrawnBlaster.labscript_devices import PrawnBlaster
from labscript_devices.PulseBlasterESRPro500 import PulseBlasterESRPro500
from labscript_devices.PulseBlasterUSB import PulseBlasterUSB
from labscript_utils.connections import ConnectionTable

from labscript_fesh import Gains, shot_file
from labscript_fesh.labscript_devices import CoilCurrent, FeshbachServo
from labscript_fesh.simulate.runner import compile_script
from tests.manual import ROOT, code_blocks
from tests.script.masters import edges, ni_line, prawnblaster_ticks, pulseblaster_flag

TABLES = code_blocks((ROOT / "docs/triggers.md").read_text("utf-8"), "python")


@pytest.fixture
def path(tmp_path):
    labscript.labscript_init(str(tmp_path / "shot.h5"), labscript_file=__file__, new=True)
    yield tmp_path / "shot.h5"
    labscript.labscript_cleanup()


def pulseblaster(**options):
    return PulseBlasterUSB("master", programming_scheme="pb_stop_programming/STOP", **options)


def prawndo(*args, **kwargs):
    """It came with labscript-devices 3.3."""
    module = pytest.importorskip("labscript_devices.PrawnDO.labscript_devices")
    return module.PrawnDO(*args, **kwargs)


def servo(*args, name="servo", **kwargs):
    made = FeshbachServo(name, *args, com_port=f"COM_{name}", **kwargs)
    return CoilCurrent(f"{name}_coil", made, "ch0", (0, 350), gains=Gains(1, 1000))


def shot(*waits):
    for index, t in enumerate(waits):
        wait(f"wait {index}", t)
    labscript.stop(0.05)


def from_the_manual(index, folder):
    shutil.copy(ROOT / "examples/gains.csv", folder)
    (folder / "shot.py").write_text(TABLES[index], "utf-8")
    compile_script(folder / "shot.py", folder / "shot.h5")
    return folder / "shot.h5"


def near(*times):
    return pytest.approx(times, abs=21e-9)


def test_the_manuals_pulseblaster(tmp_path):
    assert edges(*pulseblaster_flag(from_the_manual(0, tmp_path), "master", 3)) == near(0, 0.04)


def test_the_manuals_prawnblaster_with_an_ni_card_and_a_wait_monitor(tmp_path):
    path = from_the_manual(1, tmp_path)
    ticks, _ = prawnblaster_ticks(path, "master", 0)
    assert edges(ticks, ni_line(path, "card", 0)) == near(0, 0.04)


def test_a_pulseblaster_with_an_ni_card_that_is_also_the_wait_monitor(path):
    master = PulseBlasterUSB("master")
    card = NI_PCIe_6363("card", spare(master), clock_terminal="PFI0")
    WaitMonitor("monitor", card, "port0/line0", card, "ctr0", card, "port1/line1")
    servo(card, "port0/line1")
    labscript.start()
    shot(0.01, 0.03)
    ticks = edges(*pulseblaster_flag(path, "master", 4))
    for line in (0, 1):
        assert edges(ticks, ni_line(path, "card", line)) == near(0, 0.01, 0.03)


def test_the_manuals_prawnblaster_with_a_prawndo(tmp_path):
    pytest.importorskip("labscript_devices.PrawnDO")
    ticks, end = prawnblaster_ticks(from_the_manual(2, tmp_path), "master", 0)
    assert ticks == near(0, 0.04) and end == pytest.approx(0.05)


def test_a_spare_clock_line_ticks_only_at_the_triggers_and_the_others_are_untouched(path):
    master = PrawnBlaster("master", num_pseudoclocks=2)
    lamp = DigitalOut("lamp", DummyIntermediateDevice("card", master.clocklines[0]), "do0")
    for name in ("servo", "second"):
        servo(clock_line=master.clocklines[1], name=name)
    labscript.start()
    lamp.go_high(0.015)
    shot(0.01, 0.03)
    assert prawnblaster_ticks(path, "master", 1) == (near(0, 0.01, 0.03), pytest.approx(0.05))
    assert prawnblaster_ticks(path, "master", 0)[0] == near(0, 0.01, 0.015, 0.03, 0.05)


def test_a_clock_flag_of_a_pulseblaster(path):
    master = pulseblaster()
    lamp = DigitalOut("lamp", master.direct_outputs, "flag 1")
    servo(clock_line=ClockLine("spare", master.pseudoclock, "flag 4"))
    labscript.start()
    lamp.go_high(0.02)
    lamp.go_low(0.05)
    shot(0.03)
    assert edges(*pulseblaster_flag(path, "master", 4)) == near(0, 0.03)
    times, levels = pulseblaster_flag(path, "master", 1)
    assert edges(times, levels) + edges(times, levels, rising=False) == near(0.02, 0.05)


def test_the_falling_edge_that_starts_a_second_pulseblaster_can_be_shared(path):
    master = pulseblaster()
    second = PulseBlasterUSB("second", master.direct_outputs, "flag 3", board_number=1)
    servo(second.trigger_device, trigger_edge_type="falling")
    labscript.start()
    shot(0.02)
    assert edges(*pulseblaster_flag(path, "master", 3), rising=False) == near(0, 0.02)
    with h5py.File(path, "r") as file:
        assert shot_file.read_programs(file, "servo")[0].trigger_edge_type == "falling"
    assert ConnectionTable(str(path)).find_by_name("servo").properties["trigger_edge_type"]


@pytest.mark.parametrize("edge, reference", [("falling", None), ("rising", 10e6)])
def test_a_falling_edge_and_a_reference_run_on_the_rig(lab, edge, reference):
    coil = lab.start(servo=lab.servo(trigger_edge_type=edge, reference_clock=reference))
    coil.minjerk_ramp(0, 0.02, 0, 20)
    wait("line", 0.03)
    program = lab.stop(0.04).program
    assert (program.trigger_edge_type, program.reference_clock) == (edge, reference)
    result = lab.run()
    assert result.error is None and len(result.waits) == 1


@pytest.mark.parametrize("shared", [False, True])
def test_no_change_of_another_output_collides_with_the_end_of_a_pulse(path, shared):
    master = pulseblaster()
    lamp = DigitalOut("lamp", master.direct_outputs, "flag 2")
    if shared:
        PulseBlasterUSB("second", master.direct_outputs, "flag 5", board_number=1)
    servo(master.direct_outputs, "flag 3")
    labscript.start()
    # A trigger every millisecond, each followed by a flash a little later than the last one.
    triggers = np.arange(30) * 1e-3
    flashes = triggers + 0.7e-6 + np.arange(30) * 20e-9
    for t in flashes:
        lamp.go_high(t)
        lamp.go_low(t + 0.2e-6)
    shot(*triggers[1:])
    times, levels = pulseblaster_flag(path, "master", 3)
    assert edges(times, levels) == near(*triggers)
    lengths = edges(times, levels, rising=False) - triggers
    assert 1e-6 <= lengths.min() and lengths.max() < 1.6e-6
    assert edges(*pulseblaster_flag(path, "master", 2)) == near(*flashes)


def test_an_output_at_the_time_that_a_wait_returns(path):
    master = pulseblaster()
    lamp = DigitalOut("lamp", master.direct_outputs, "flag 2")
    servo(master.direct_outputs, "flag 3")
    labscript.start()
    lamp.go_high(t := 0.01 + wait("line", 0.01))
    shot()
    assert edges(*pulseblaster_flag(path, "master", 2)) == near(t)


def flag(master):
    return master.direct_outputs, "flag 3"


def second_pulseblaster(master):
    return PulseBlasterUSB("second", *flag(master), board_number=1)


def spare(master):
    return ClockLine("spare", master.pseudoclock, "flag 4")


WIRINGS = {
    "a DigitalOut": (
        lambda m: servo(DigitalOut("wire", m.direct_outputs, "flag 5"), "flag 5"),
        "remove wire, and give trigger_device=master.direct_outputs, trigger_connection='flag 5'",
    ),
    "the wait monitor": (
        lambda m: servo(WaitMonitor("monitor", *flag(m), m, "ctr0"), "trigger"),
        "is the wait monitor",
    ),
    "the board itself": (lambda m: servo(m, "flag 3"), "trigger_device=master.direct_outputs"),
    "a clock line as a card": (lambda m: servo(spare(m), "flag 4"), "give it as clock_line="),
    "a card as a clock line": (lambda m: servo(clock_line=m.direct_outputs), "not a clock line"),
    "both": (lambda m: servo(*flag(m), clock_line=spare(m)), "not both"),
    "a second board's flag": (
        lambda m: servo(second_pulseblaster(m).direct_outputs, "flag 1"),
        "give trigger_device=second.trigger_device, trigger_edge_type='falling'",
    ),
    "the other edge": (
        lambda m: servo(second_pulseblaster(m).trigger_device, "trigger"),
        "give trigger_edge_type='falling'",
    ),
    "a PrawnDO's output": (
        lambda m: servo(prawndo("ttl", clock_line=spare(m)).outputs, "do0"),
        "give clock_line=spare",
    ),
    "no such edge": (lambda m: servo(*flag(m), trigger_edge_type="both"), "'rising' or 'falling'"),
    "a falling clock line": (
        lambda m: servo(clock_line=spare(m), trigger_edge_type="falling"),
        "leave out trigger_edge_type",
    ),
    "a late clock line": (
        lambda m: servo(clock_line=spare(m)).parent_device.set_initial_trigger_time(0.01),
        "always ticks at t = 0",
    ),
    "a reference of 5 MHz": (lambda m: servo(*flag(m), reference_clock=5e6), "give 10e6"),
}


@pytest.mark.parametrize("wiring, cure", WIRINGS.values(), ids=WIRINGS)
def test_a_wiring_that_cannot_work_is_refused_with_its_cure(path, wiring, cure):
    with pytest.raises(LabscriptError, match=f"^servo: .*{re.escape(cure)}"):
        wiring(pulseblaster())


def test_the_cure_for_a_prawndos_output_is_the_clock_line_as_a_script_spells_it(path):
    ttl = prawndo("ttl", clock_line=PrawnBlaster("master", num_pseudoclocks=2).clocklines[1])
    with pytest.raises(LabscriptError, match=re.escape("give clock_line=master.clocklines[1],")):
        servo(ttl.outputs, "do0")


def camera(line):
    return labscript.TriggerableDevice("camera", line, "trigger")


@pytest.mark.parametrize(
    "meddle, words",
    [
        (lambda line: line.trigger(0.01, 1e-3), "an extra pulse at t = 0.01 s"),
        (lambda line: camera(line).trigger(0.03, 1e-3), "an extra pulse at t = 0.03 s"),
        (lambda line: line.go_high(0.019), "an extra pulse at t = 0.019 s"),
        (lambda line: line.go_high(0.04), "no pulse at t = 0 s"),
        (lambda line: line.go_low(0.02), "no pulse at t = 0.02 s"),
        (lambda line: DigitalOut("x", line.parent_device, "Port0/Line0"), "x is also connected"),
    ],
)
def test_whoever_else_uses_the_line_the_pulses_are_checked(lab, coil, meddle, words):
    wait("line", 0.02)
    meddle(coil.parent_device.trigger_device)
    with pytest.raises(LabscriptError, match=f"^servo: .*{words}"):
        labscript.stop(0.05)


def test_a_clock_line_that_also_times_a_card_is_refused_once_the_card_changes(path):
    master = PrawnBlaster("master")
    output = AnalogOut("out", DummyIntermediateDevice("card", master.clocklines[0]), "ao0")
    servo(clock_line=master.clocklines[0])
    labscript.start()
    output.constant(0.01, 1)
    with pytest.raises(LabscriptError, match="^servo: .*extra pulse at t = 0.01 s.*of its own"):
        shot()


def test_a_gap_between_pulses_that_the_gateware_would_take_for_a_glitch_is_refused(path):
    master = PulseBlasterESRPro500("master", programming_scheme="pb_stop_programming/STOP")
    fast_card = type("FastCard", (DummyIntermediateDevice,), {"clock_limit": 50e6})
    servo(fast_card("card", spare(master)), "do0")
    labscript.start()
    wait("at once", labscript.compiler.trigger_duration + 70e-9)
    with pytest.raises(LabscriptError, match="^servo: .*again [67]\\d ns later"):
        shot()


def test_ticks_too_short_to_be_seen_are_refused(path):
    servo(clock_line=spare(pulseblaster(pulse_width="minimum")))
    labscript.start()
    with pytest.raises(LabscriptError, match="^servo: .*lasts [67]\\d ns.*pulse_width"):
        shot()
