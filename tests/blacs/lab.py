"""The real applications, with a pair of hands in their windows."""

import re
from pathlib import Path

import h5py
from labscript_utils.ls_zprocess import zmq_get

from labscript_fesh import FeshError
from labscript_fesh.sandbox.demo import examples_folder
from labscript_fesh.sandbox.suite import Suite
from labscript_fesh.simulate.runner import compile_script

HANDS = str(Path(__file__).with_name("hands.py"))
PATIENCE = 120

_SCRIPT = """
import math
from labscript import *
from labscript.remote import RemoteBLACS
from labscript_devices.DummyIntermediateDevice import DummyIntermediateDevice
from labscript_devices.DummyPseudoclock.labscript_devices import DummyPseudoclock
from labscript_devices.FunctionRunner.labscript_devices import FunctionRunner
from labscript_fesh import Gains
from labscript_fesh.labscript_devices import CoilCurrent, FeshbachServo

clock = DummyPseudoclock("clock")
card = DummyIntermediateDevice("card", clock.clockline)
{devices}
for name, options in {servos!r}.items():
    extra = {{}}
    if "remote" in options:
        extra["worker"] = RemoteBLACS("other_pc", "localhost", options.pop("remote"))
    servo_ = FeshbachServo(name, card, name + "_line", options.pop("port"), **extra)
    coils = options.pop("coils", {{0: {{}}}} if options.pop("coil", True) else {{}})
    for channel, own in coils.items():
        defaults = dict(
            limits=(0, 350),
            gains={gains!r},
            field_calibration=(1.6, 3.0),
            # A busy machine must not trip it.
            max_on_time=math.inf,
            heartbeat_timeout=100,
        )
        label = f"{{name}}_coil{{channel or ''}}"
        CoilCurrent(label, servo_, f"ch{{channel}}", **defaults | options | own)
start()
{body}
"""


def make_shot(path, servos, body="stop(1)", devices=""):
    """`servos` gives each one's port, and any settings of its coil, `<servo>_coil`.

    For several, `coils` has each channel's own settings. They are `<servo>_coil1` and so on.
    `devices` are further lines of the connection table.
    """
    script = path.with_suffix(".py")
    gains = str(examples_folder() / "gains.csv")
    text = _SCRIPT.format(servos=servos, gains=gains, body=body, devices=devices)
    script.write_text(text, "utf-8")
    compile_script(script, path)
    return path


def pulse(*coils, amps=100, hold=0.1):
    """A script's body: up in 50 ms, a hold, and off."""
    lines = [
        f"{coil}.minjerk_ramp(0.01, 0.05, 0, {amps}); {coil}.off({0.06 + hold})" for coil in coils
    ]
    return "\n".join([*lines, f"stop({0.07 + hold})"])


def trace(path, label):
    with h5py.File(path, "r") as file:
        return file[f"data/traces/{label}"][()]


def saved_status(path, servo):
    """None if the shot has no data from that servo."""
    with h5py.File(path, "r") as file:
        return dict(file[f"data/{servo}"].attrs) if f"data/{servo}" in file else None


def number(text):
    return float(text.split()[0])


class Lab(Suite):
    def start_blacs(self, **options):
        super().start_blacs(arguments=[HANDS, "blacs"], **options)

    def start_lyse(self, *routines):
        super().start_lyse(*routines, arguments=[HANDS, "lyse"])

    def do(self, action, *arguments, application="BLACS"):
        port = re.search(r"Hands on port (\d+)", self.output(application))[1]
        return zmq_get(int(port), "localhost", (action, arguments), timeout=PATIENCE)

    def see(self, servo, test=lambda shown: True, **expected):
        """What the tab shows, once it shows this."""
        shown = {}

        def matches():
            nonlocal shown
            shown = self.do("look", servo)
            return shown and all(shown[key] == expected[key] for key in expected) and test(shown)

        try:
            self.wait_for(matches, f"{servo} to show {expected}", PATIENCE)
        except FeshError as error:
            words = {key: value for key, value in shown.items() if not hasattr(value, "shape")}
            raise AssertionError(f"{error}; it shows {words}") from None
        return shown

    def see_current(self, servo, amps, state="On"):
        def reached(shown):
            return abs(number(shown["feedback"]) - amps) < 0.05

        return self.see(servo, reached, state=state)

    def set_current(self, servo, amps):
        self.see(servo, enabled={"setpoint"})
        self.do("type_in", servo, "setpoint", str(amps))
        return self.see_current(servo, float(str(amps).replace(",", ".")))

    def clear_trip(self, servo):
        """The click only queues the job, and a restart would drop it."""
        self.see(servo, clearable=True)
        self.do("click", servo, "clear")
        self.see(servo, state="Off", alarm="", message="", clearable=False, enabled={"setpoint"})

    def see_off(self, servo):
        shown = self.see_current(servo, 0, state="Off")
        assert shown["boxes"]["setpoint"] == 0
        return shown

    def see_readings(self, servo, count=3):
        """What the tab shows after so many more."""
        before = self.do("readings", servo)
        self.wait_for(lambda: self.do("readings", servo) > before + count, "readings")
        return self.do("look", servo)

    def see_it_stay_off(self, servo):
        self.see_off(servo)
        shown = self.see_readings(servo)
        assert (shown["state"], shown["boxes"]["setpoint"]) == ("Off", 0)

    def run(self, shot):
        """Returns when BLACS has finished it with no error."""
        self._finish_one(lambda: self.submit(shot))

    def resume(self):
        self._finish_one(lambda: self.do("click", None, "pause"))

    def _finish_one(self, begin):
        done = "All devices are back in static mode"
        before = self.output("BLACS").count(done)
        begin()
        self.wait_for(lambda: self.output("BLACS").count(done) > before, "a shot", PATIENCE)

    def run_to_failure(self, shot):
        """Returns when BLACS has paused, and put the shot back in its queue."""
        self.submit(shot)
        self.wait_for_requeue(shot)

    def wait_for_requeue(self, shot):
        stopped = {"paused": True, "files": [str(shot)]}
        self.wait_for(lambda: self.do("queue") == stopped, f"{shot.name} to fail", PATIENCE)

    def drop_failed_shot(self):
        self.do("click", None, "empty_queue")
        self.do("click", None, "pause")
