"""What a shot script has said of its coils, and how that gets into the shot file."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from labscript import config

from gateware_amaranth.interface.records import Drive

from .. import shot_file
from ..errors import InputError
from ..program import Program, Timeline
from ..program.timeline import calls_of, scripted_of, timed_step
from ..program.written.instructions import TICKS_PER_SECOND, instruction
from ..program.written.switches import Switch, switch_of
from .caller import script_errors
from .lines import SwitchLine
from .requirements import RequireCall, compile_requirements


@dataclass
class CoilScript:
    """A `CoilCurrent` fills it. Times are in seconds."""

    description: shot_file.CoilDescription
    timeline: Timeline
    series_switches: Sequence[SwitchLine]
    bridges: Sequence[SwitchLine]
    acquisitions: list[shot_file.Window] = field(default_factory=list)
    requirements: list[RequireCall] = field(default_factory=list)

    def step(self, t: float, amps: float, origin: str, waits: Sequence[int]) -> float:
        """The timeline learns of waits and switches only at the end, but a step needs them now."""

        def switches_since(ticks: int) -> list[Switch]:
            since = ticks / TICKS_PER_SECOND
            # A line with no instructions will be given them later in the script.
            used = (line for line in self.series_switches if line.used)
            return [switch_of(line.name, line.changes(since=since)) for line in used]

        step = instruction(Drive.CURRENT, t, 0, amps, "step", origin)
        return timed_step(self.timeline, step, waits, switches_since)

    def acquire(self, label: str, start_time: float, end_time: float, decimation: Any) -> None:
        subject = f"the acquisition {label!r} at t = {start_time:g} s"
        decimation = self._checked_decimation(subject, end_time - start_time, decimation)
        self.timeline.acquire(start_time, end_time, decimation=decimation)
        self.acquisitions.append(shot_file.Window(label, start_time, end_time, decimation))

    def require(self, call: RequireCall) -> None:
        if call.within <= 0:
            raise InputError(f"{call} has within={call.within:g}: give a distance above 0")
        length = call.end_time - call.start_time
        call = call._replace(decimation=self._checked_decimation(call, length, call.decimation))
        calls_of(self.timeline).require(call.start_time, call.end_time, call.decimation)
        self.requirements.append(call)

    def trace_names(self) -> list[str]:
        """Every trace that a run may save, a bad run's whole record included."""
        labels = [window.label for window in self.acquisitions]
        labels.append(shot_file.whole_record_label(self.description.name, self.acquisitions))
        return [name for label in labels for name in shot_file.trace_names(label)]

    def finish(self, waits: Iterable[float], other_traces: Iterable[str | None]) -> None:
        """Tell the timeline what the rest of the script did."""
        with script_errors(self.description.name):
            taken = set(other_traces)
            for name in self.trace_names():
                if name in taken:
                    raise InputError(
                        f"two traces would be named {name!r}: give each acquisition its own label"
                    )
                taken.add(name)
            for t in waits:
                self.timeline.wait(t)
            for line in self.series_switches:
                self.timeline.series_switch(line.changes(), name=line.name)
            for line in self.bridges:
                self.timeline.bridge(line.changes(repeated=True), name=line.name)

    def warn(self, message: str) -> None:
        if not config.suppress_all_warnings:
            sys.stderr.write(f"WARNING: {self.description.name}: {message}\n")

    def with_requirements(self, program: Program) -> Program:
        scripted = scripted_of(self.timeline)
        with script_errors(self.description.name):
            made = compile_requirements(self.requirements, scripted, program, self.description)
        return replace(program, requirements=made)

    def _checked_decimation(self, subject: object, seconds: float, decimation: Any) -> int:
        samples = math.floor(seconds * self.description.settings.sample_rate + 1e-6)
        whole = isinstance(decimation, Integral | float) and float(decimation).is_integer()
        if not whole or not 1 <= decimation <= max(samples, 1):
            raise InputError(
                f"{subject} has decimation={decimation!r}: give a whole number from 1 to its "
                f"{samples} samples"
            )
        return int(decimation)


def write_servo(
    file: Any, name: str, scripts: Mapping[int, CoilScript], programs: Mapping[int, Program]
) -> None:
    """Both mappings are by channel."""
    shot = {
        channel: (it.description, it.with_requirements(programs[channel]), it.acquisitions)
        for channel, it in scripts.items()
    }
    shot_file.write_device(file, name, shot)
