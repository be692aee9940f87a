"""The worker's `Session` on a rig whose time moves only when it is told to, with no threads."""

import contextlib
import math
from functools import cache
from pathlib import Path

from labscript_fesh import GainSchedule
from labscript_fesh.blacs_parts.worker.session import Session
from labscript_fesh.program import Timeline
from labscript_fesh.sandbox.demo import examples_folder
from labscript_fesh.shot_file import CoilDescription
from labscript_fesh.virtual.protocol_virtual import Serial
from tests.bench import Bench, minimum_jerk, settings

#: A lab's times, shortened so that a sequence of events takes a fraction of a second.
_BRISK = {
    "manual_rate": 8000,
    "ramp_down_rate": 10000,
    "gate_ramp_down_rate": 500,
    "heartbeat_timeout": 0.04,
    "saturation_time": 0.01,
    "tracking_time": 0.02,
}
SETTINGS = (
    settings(
        limits=(0, 100),
        hold_after_shot=True,
        continuous_current=25,
        max_on_time=0.12,
        interlock=True,
        **_BRISK,
    ),
    settings(
        limits=(0, 70),
        hold_after_shot=True,
        max_on_time=math.inf,
        coil_resistance=0.032,
        coil_budget=(15, 10),
        **_BRISK,
    ),
    settings(limits=(0, 80), max_on_time=0.15, **_BRISK),
    settings(limits=(0, 65), max_on_time=math.inf, **_BRISK),
)
#: The currents that each waveform starts from and ends at. None has `off`, unless it ends at 0.
WAVEFORMS = {"pulse": (0, 0), "up": (0, 20), "step": (0, 60), "held": (20, 20), "from": (60, 20)}
#: Seconds that each kind of shot lasts. All but the last have no wait.
LENGTHS = {"short": 0.016, "long": 0.08, "waiting": 0.016}


@cache
def gains(retuned):
    table = GainSchedule.load(examples_folder() / "gains.csv").to_dict()
    return GainSchedule(**table | {"ki": [(0.8 if retuned else 1) * ki for ki in table["ki"]]})


def coil(channel, retuned=False):
    return CoilDescription(f"coil{channel}", SETTINGS[channel], gains(retuned), None)


@cache
def program(channel, waveform, kind, retuned):
    (first, last), length = WAVEFORMS[waveform], LENGTHS[kind]
    line = Timeline(SETTINGS[channel], gains(retuned), default_value=first or None)
    if waveform == "step":
        line.step(0.002, last)
    else:
        line.current(0.002, length / 2, minimum_jerk(first, last or 50, length / 2))
    if kind == "waiting":
        line.wait(0.011)
    if not last:
        line.off(length - 0.002)
    return line.compile(length, warn=lambda text: None)


class Shot:
    """In place of a `ShotFile`. `waveforms` is by channel."""

    path = Path("shot.h5")

    def __init__(self, waveforms, kind="short", retuned=False, disk_full=False):
        self.waveforms, self.length, self.disk_full = waveforms, LENGTHS[kind], disk_full
        self.coils = {n: coil(n, retuned) for n in waveforms}
        self.programs = {n: program(n, name, kind, retuned) for n, name in waveforms.items()}
        self.results = None

    def save(self, results):
        if self.disk_full:
            raise OSError("no space left on the device")
        self.results = results

    def keep_copy(self):
        return ""


class _Unstarted:
    def join(self):
        pass


class RigSession(Session):
    """`start_shot` takes a `Shot`. Only `read` and the steps talk to the controller."""

    def __init__(self, rig, validated=(), channels=None):
        self.rig, self._interruption = rig, None
        coils = {n: coil(n) for n in channels or range(len(rig.plants))}
        super().__init__("servo", "rig", 3_000_000, coils, None, validated)

    def read(self):
        # The rig's second between attempts is not the wall clock's.
        if math.isfinite(self.contact.next_attempt):
            self.contact.next_attempt = 0
        return super().read()

    @contextlib.contextmanager
    def interrupted(self, count, action):
        """Calls `action` after so many turns at the port, where another thread could get in."""
        self._interruption = count, action
        try:
            yield
        finally:
            self._interruption = None

    def _open(self):
        bench = Bench(port=Serial("rig", timeout=0.06, rig=self.rig))
        pump = bench._link.pump

        def let_in_and_pump(awaited):
            # An Off that is under way would keep a second one waiting.
            if self._interruption and not self.jobs.order.locked():
                count, action = self._interruption
                self._interruption = (count - 1, action) if count else None
                if not count:
                    action()
            pump(awaited)

        bench._link.pump = let_in_and_pump
        return bench

    def _load(self, shot):
        return shot

    def _spawn(self, job):
        return _Unstarted()
