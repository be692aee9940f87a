"""A measurement's limits, diagnoses and interruption, seen from the rig's side."""

from dataclasses import replace

import numpy as np
import pytest

from labscript_fesh import Gains
from labscript_fesh.driver import Controller, State
from labscript_fesh.errors import InputError
from labscript_fesh.program import CoilSettings
from labscript_fesh.tuning import Measurement, MeasurementError, fit
from labscript_fesh.tuning.excitation import Tones, odd_bins
from labscript_fesh.virtual.protocol_virtual import Serial


class Watched(Controller):
    """Keeps every pulse's result, and the rig's time when it began."""

    def __init__(self, options=""):
        port = Serial(f"virtual://coil?pace=stepped&{options}")
        super().__init__(port)
        self.rig, self.results, self.starts = port.rig, [], []

    def finish(self, timeout=None):
        self.starts.append(self.rig.time)
        self.results.append(super().finish(timeout))
        return self.results[-1]

    def peak(self):
        return max(np.abs([r.current, r.validation]).max(initial=0) for r in self.results)

    def on_times(self):
        return np.array([np.count_nonzero(result.drive) * 32e-6 for result in self.results])

    def assert_off(self):
        self.pause()
        assert self.status().state is State.IDLE
        assert abs(self.rig.plant.output) < 1e-3


def measurement(controller, limit=350, settings=None, **options):
    settings = CoilSettings(limits=(0, limit), **(settings or {}))
    return Measurement(controller, settings, **{"duty_cycle": 1, **options})


@pytest.mark.parametrize(
    ("plant", "limit"),
    [
        ("mosfets = 3", 5),
        ("mosfets = 3", 340),
        ("subthreshold_swing = 0.06\ntransconductance = 300\nmosfets = 8", 10),
    ],
    ids=["low limit", "high limit", "steep MOSFETs"],
)
def test_the_current_comes_close_to_the_limit_and_stays_under_it(tmp_path, plant, limit):
    (tmp_path / "p.toml").write_text(plant)
    with Watched(f"plant={tmp_path / 'p.toml'}") as controller:
        measurement(controller, limit, currents=[limit], excitation=5).run()
        assert 0.99 * limit < controller.peak() <= limit
        controller.assert_off()


def test_duty_cycle_and_on_time_are_kept_and_counted():
    with Watched() as controller:
        job = measurement(controller, 100, {"max_on_time": 0.12}, currents=[30, 60], duty_cycle=0.1)
        assert len(job.run().sweeps) == 2
    on = controller.on_times()
    assert on.max() <= 0.12
    assert job.on_time == pytest.approx(on.sum(), rel=0.01)
    assert (np.cumsum(on)[:-1] <= 0.101 * (np.array(controller.starts[1:]))).all()


def test_max_slew_is_kept():
    with Watched("noise=0") as controller:
        measurement(controller, 60, {"max_slew": 1000}, currents=[50]).run()
    assert max(np.abs(np.diff(r.current)).max() for r in controller.results) / 32e-6 < 1000


def test_stepped_sine_agrees_with_the_multisine_in_far_more_time():
    found = {}
    for signal in ("multisine", "sine"):
        with Watched() as controller:
            (plant,) = fit(measurement(controller, 120, currents=[100], signal=signal).run())
        survey_pulses = found.setdefault("pulses", len(controller.results) - 1)
        found[signal] = plant.g0, plant.w1, controller.on_times()[survey_pulses:].sum()
    assert found["sine"][:2] == pytest.approx(found["multisine"][:2], rel=0.01)
    assert found["sine"][2] > 10 * found["multisine"][2]


@pytest.mark.parametrize("gains", [None, Gains(2, 8000)], ids=["open", "closed"])
@pytest.mark.parametrize(
    ("fault", "diagnosis"),
    [
        ("reversed_sensor", "the sensor is reversed"),
        ("supply_off", "no current flows.*the supply is off"),
        ("open_gate", "no current flows.*the gate lead is open"),
        ("dead_data_line", "never changes.*data line"),
    ],
)
def test_a_fault_is_diagnosed_before_any_real_current_flows(fault, diagnosis, gains):
    with Watched(f"fault={fault}") as controller:
        with pytest.raises(MeasurementError, match=diagnosis):
            measurement(controller, gains=gains).run()
        assert controller.peak() < 0.5
        controller.assert_off()


@pytest.mark.parametrize(
    ("fault", "after", "message"),
    [
        ("supply_off", "static curve: 1", "current fell from"),
        ("open_gate", "response", "flows where .* did before"),
        ("validation_gain", "response", "disagree"),
    ],
)
def test_a_fault_on_the_way_stops_it(fault, after, message):
    def progress(share, text):
        if text.startswith(after) and share > 0.05:
            controller.rig.set_fault(fault)

    with Watched() as controller:
        job = measurement(controller, currents=[50, 200], progress=progress)
        with pytest.raises(MeasurementError, match=message):
            job.run()
        controller.assert_off()
    assert len(job.response.static) > 5


def test_the_validation_adc_reveals_a_feedback_sensor_with_no_power():
    class Unpowered(Watched):
        def finish(self, timeout=None):
            result = super().finish(timeout)
            return replace(result, current=np.random.default_rng(0).normal(0, 4e-4, len(result.t)))

    with Unpowered() as controller:
        with pytest.raises(MeasurementError, match="feedback transducer's power"):
            measurement(controller).run()
    assert controller.peak() < 3


def test_ctrl_c_in_a_pulse_turns_the_coil_off_and_keeps_the_rest():
    class Interrupted(Watched):
        interrupted = False

        def poll(self):
            if job.response.sweeps and self.rig.plant.output > 90 and not self.interrupted:
                self.interrupted = True
                raise KeyboardInterrupt
            return super().poll()

    with Interrupted() as controller:
        job = measurement(controller, 150, currents=[50, 100])
        with pytest.raises(KeyboardInterrupt):
            job.run()
        controller.assert_off()
    assert [round(sweep.current) for sweep in job.response.sweeps] == [50]


def test_notes_name_what_limits_the_range_and_a_loop_that_oscillates():
    with Watched() as controller:
        job = measurement(
            controller, 350, {"gate_limits": (0, 5)}, currents=[50, 300], gains=Gains(11, 1e4)
        )
        job.run()
    stopped, left_out, noisy = job.notes
    assert "gate_limits stops the current" in stopped
    assert "300 A left out" in left_out
    assert "the loop oscillates at 50 A" in noisy


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"currents": [400]}, "cannot measure at 400 A"),
        ({"currents": []}, "at least one"),
        ({"duty_cycle": 5}, "duty_cycle=5"),
        ({"excitation": float("nan")}, "excitation=nan"),
        ({"signal": "chirp"}, "multisine or sine"),
        ({"gains": Gains(1e9)}, "more than the controller can represent"),
    ],
)
def test_bad_options_drive_nothing(options, message):
    with Watched() as controller, pytest.raises(InputError, match=message):
        measurement(controller, **options)
    assert not controller.results


def test_a_drifting_current_does_not_bias_the_response():
    tones = Tones.flat(31250, 4096, odd_bins(4096, 0.3, 24), rms=1)
    t = np.arange(4096, 8192) / 31250
    cause = tones.at(t, duration=1)
    noise = np.random.default_rng(0).normal(0, 0.05, 4096)
    values, errors = tones.response(cause, 0.5 * np.roll(cause, 1) + 200 * t + noise)
    misses = np.abs(values / (0.5 * np.exp(-2j * np.pi * tones.frequency / 31250)) - 1)
    assert misses.max() < 0.05
    assert np.sqrt(np.mean((misses / errors) ** 2) / 2) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("agrees", [False, True])
def test_it_asks_before_it_takes_the_gate_past_5_volts_with_no_current_seen(agrees):
    asked = []

    def confirm(warning):
        asked.append(max(result.gate.max() for result in controller.results))
        return agrees

    with Watched("fault=supply_off") as controller:
        with pytest.raises(MeasurementError, match="no current flows"):
            measurement(controller, settings={"validation": False}, confirm=confirm).run()
    (gate,) = asked
    highest = max(result.gate.max() for result in controller.results)
    assert 4.8 < gate <= 5.001 and highest == pytest.approx(10 if agrees else gate, abs=1e-3)


def test_it_does_not_ask_at_5_volts_while_a_validation_adc_watches(tmp_path):
    (tmp_path / "p.toml").write_text("threshold = 6.2")
    with Watched(f"plant={tmp_path / 'p.toml'}") as controller:
        job = measurement(controller, 100, currents=[50], confirm=lambda warning: False)
        assert job.run().sweeps and job.threshold > 5


def test_a_reading_that_goes_backwards_later_is_not_blamed_on_the_leads():
    def progress(share, text):
        if text.startswith("response"):
            controller.rig.set_fault("reversed_sensor")

    with Watched() as controller:
        job = measurement(controller, 100, currents=[30, 60], progress=progress)
        with pytest.raises(MeasurementError, match="right way round: do not swap"):
            job.run()


def test_negative_pick_up_of_the_gate_is_no_reversed_sensor():
    class PickingUp(Watched):
        def finish(self, timeout=None):
            result = super().finish(timeout)
            return replace(result, current=result.current - 0.012 * result.gate)

    with PickingUp() as controller:
        assert measurement(controller, 100, currents=[50]).run().sweeps
