"""A controller on the virtual rig, and the programs that many tests share."""

import zlib
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pytest

from gateware_amaranth.interface import frames
from labscript_fesh import GainSchedule
from labscript_fesh.driver import Controller
from labscript_fesh.driver.link.requests import Request
from labscript_fesh.program import CoilSettings, Program, Timeline
from labscript_fesh.program.wire.gain_table import gain_rows

TS = 32e-6
#: About 1 kHz on the default coil from 20 A up.
SCHEDULE = GainSchedule(
    current=[1, 6, 20, 70, 200, 340],
    kp=[0.25, 0.35, 0.55, 1.0, 2.5, 20],
    ki=[80000, 20000, 9000, 4900, 3500, 8000],
    kd=[0] * 6,
)
TRACES = ("t", "current", "validation", "setpoint", "gate", "drive")

both_engines = pytest.mark.parametrize("engine", ["twin", "gateware"])


def url(engine="twin", kind="coil", **options):
    options = {"engine": engine, "pace": "stepped", "wait": 0.002} | options
    return f"virtual://{kind}?{urlencode(options, safe='@')}"


class Bench(Controller):
    """The real driver, with the rig in reach. No heartbeat thread moves the rig's time."""

    def __init__(self, engine="twin", kind="coil", *, port=None, **options):
        super().__init__(port or url(engine, kind, **options))
        self.port = self._link.port
        self.rig = self.port.rig

    def _keep_alive(self):
        pass

    def ask(self, op, *arguments):
        return self._link.call(Request(op, arguments))

    def shot(self, program, timeout=0.05):
        self.upload(program)
        self.arm()
        return self.finish(timeout)

    def dac_codes(self, seconds):
        """What the DAC holds after each of the next samples, with no host at work."""
        codes = []
        for _ in range(round(seconds / self.rig.period)):
            self.rig.run(self.rig.period)
            codes.append(int(self.rig.wires["dac_code"]))
        return np.array(codes)


def settings(**changes):
    return CoilSettings(**{"limits": (0, 350)} | changes)


def minimum_jerk(initial, final, duration):
    def function(t):
        x = np.asarray(t) / duration
        return initial + (final - initial) * x**3 * (10 - 15 * x + 6 * x**2)

    return function


def pulse(amps=50.0, rise=0.004, hold=0.006, gains=SCHEDULE, wait=False, **changes):
    """On at 0.5 ms, a ramp, a hold (with a wait in its middle), and off."""
    line = Timeline(settings(**changes), gains)
    line.current(0.0005, rise, minimum_jerk(0, amps, rise))
    if wait:
        line.wait(0.0005 + rise + hold / 2)
    line.off(0.0005 + rise + hold)
    return line.compile(0.001 + rise + hold)


def handmade(words, gains=SCHEDULE, starts=(0.0,), **changes):
    """A program that the compiler's checks have not seen."""
    made = settings(**changes)
    table = gain_rows(gains, made)
    return Program(made, words, table, len(table), starts)


def code(amps):
    return round(amps / settings().amps_per_code)


def assert_same_traces(result, other):
    for a, b in zip([result, *result.waits], [other, *other.waits], strict=True):
        for name in TRACES:
            np.testing.assert_array_equal(getattr(a, name), getattr(b, name), err_msg=name)


def frame(*words):
    """Framed byte by byte from RFC 1055, apart from the driver's own code."""
    body = b"".join(word.to_bytes(4, "little") for word in words)
    escaped = {0xC0: b"\xdb\xdc", 0xDB: b"\xdb\xdd"}
    checked = body + zlib.crc32(body).to_bytes(4, "little")
    return b"\xc0" + b"".join(escaped.get(byte, bytes([byte])) for byte in checked) + b"\xc0"


def request_word(op, number=0x7777, channel=0):
    return frames.REQUEST.pack(op=op, channel=channel, number=number)


def plant_file(folder, **values):
    path = Path(folder, "plant.toml")
    path.write_text("".join(f"{name} = {value}\n" for name, value in values.items()))
    return str(path)
