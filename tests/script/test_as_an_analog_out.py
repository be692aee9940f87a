"""What scripts count on in any output, beside its waveforms."""

import labscript
import pytest


@pytest.mark.skipif(not hasattr(labscript, "suppress_all_warnings"), reason="new in labscript 3.4")
@pytest.mark.parametrize("quiet", [False, True])
def test_suppress_all_warnings_holds_for_the_calls_inside_it(lab, capsys, quiet):
    coil = lab.start(limits=(-50, 350))
    with labscript.suppress_all_warnings(quiet):
        coil.constant(0.01, 9)
        coil.constant(0.01, 8)
        coil.ramp(0.02, 1e-4, 8, 300)
        coil.ramp(0.04, 0.05, 300, -40)
        coil.gate.constant(0.1, 1)
        coil.gate.constant(0.1, 2)
    coil.constant(0.11, 5)
    coil.off(0.11)
    lab.stop(0.12)
    *inside, outside = sorted(capsys.readouterr().err.splitlines(), key=lambda x: "t = 0.11 " in x)
    assert "replaces" in outside and len(inside) == (0 if quiet else 4)


def test_the_gate_has_its_coils_times_and_its_own_limits(lab):
    servo = lab.servo()
    coil = lab.coil(servo=servo, gate_limits=(1, 6))
    servo.set_initial_trigger_time(0.005)
    labscript.start()
    gate = coil.gate
    for name in ("t0", "trigger_delay", "wait_delay", "clock_limit", "pseudoclock_device"):
        assert getattr(gate, name) == getattr(coil, name)
    assert gate.limits == (1, 6) and gate.apply_calibration(1500, "mV") == 1.5
    with pytest.raises(AttributeError, match="gate has no attribute 'step'"):
        gate.step(0.01, 2)
    gate.constant(gate.t0, 2)
    played = lab.stop(0.01)
    assert gate.t0 >= 0.005 and played.volts == pytest.approx(2, abs=1e-4)
