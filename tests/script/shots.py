"""Shots compiled by labscript in this process."""

from pathlib import Path

import h5py
import labscript
import numpy as np
from labscript_devices.DummyIntermediateDevice import DummyIntermediateDevice
from labscript_devices.DummyPseudoclock.labscript_devices import DummyPseudoclock

from labscript_fesh import shot_file
from labscript_fesh.driver import Controller
from labscript_fesh.labscript_devices import CoilCurrent, FeshbachServo
from labscript_fesh.program.wire.playback import Playback

EXAMPLES = Path(__file__).parents[2] / "examples"
#: One ADC step in amperes, and one DAC step in volts.
STEP, GATE_STEP = 150 * 5 / 2**24, 10 / (2**20 - 1)


class Played:
    """What a program plays, with its sections joined."""

    def __init__(self, program):
        self.program, self.sections = program, Playback(program).sections
        parts = []
        for section in self.sections:
            n = np.arange(section.length)
            parts.append((section.start + (n + 1) / program.settings.sample_rate, *section.at(n)))
        self.t, self.drive, self.code = map(np.concatenate, zip(*parts, strict=True))
        self.amps, self.volts = self.code * STEP, self.code * GATE_STEP

    def at(self, t):
        """The set-point of the first sample after `t`."""
        return self.amps[np.searchsorted(self.t, t)]


class Lab:
    def __init__(self, path):
        self.path = path
        labscript.labscript_init(str(path), labscript_file=__file__, new=True)
        self.card = DummyIntermediateDevice("card", DummyPseudoclock("clock").clockline)

    def again(self):
        """A fresh lab, for another shot."""
        labscript.labscript_cleanup()
        return Lab(self.path.with_stem(self.path.stem + "+"))

    def servo(self, name="servo", line="port0/line0", **options):
        return FeshbachServo(name, self.card, line, **{"com_port": "virtual://coil", **options})

    def coil(self, name="coil", servo=None, connection="ch0", **options):
        options = {"limits": (0, 350), "gains": EXAMPLES / "gains.csv", **options}
        return CoilCurrent(name, servo or self.servo(), connection, **options)

    def start(self, **options):
        coil = self.coil(**options)
        labscript.start()
        return coil

    def stop(self, t):
        labscript.stop(t)
        return Played(self.program())

    def open(self, mode="r"):
        return h5py.File(self.path, mode)

    def program(self, servo="servo"):
        with self.open() as file:
            return shot_file.read_program(file, servo)

    def run(self, url="virtual://coil", servo="servo"):
        with Controller(url) as controller:
            controller.upload(self.program(servo))
            controller.arm()
            result = controller.finish(timeout=0.1)
        with self.open("r+") as file:
            shot_file.save_result(file, servo, result)
        return result
