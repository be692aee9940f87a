"""Whether a shot was good, and its `Result`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gateware_amaranth.interface.converters import CLOCK_HZ
from gateware_amaranth.interface.faults import Fault

from ..program import Program
from .causes import describe
from .gross_misses import gross_miss
from .required import judge
from .result import Result, Wait
from .timing import Timing
from .traces import Tracer

_VALIDATION_FAULTS = (Fault.VALIDATION_CLIPPED, Fault.VALIDATION_OVER_CURRENT)
_OVERRUN = (
    "the recorder overran, so samples are missing: the PC or the link did not keep up. Acquire "
    "less, or use a board with more memory"
)
#: A scan of a hundred windows must not fill the tab with its words.
_MISSES_TOLD = 3
_NOISE = "check the trigger line for noise, and that nothing else drives it"


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    """What the driver knows of a shot, and its record does not."""

    simulated: bool
    gateware_version: int
    protections: tuple[str, ...]
    overrun: bool
    #: The fault that was latched when the record ended.
    latched: Fault
    #: The channels whose own trips stopped the others, in words.
    culprits: str
    #: Why the record was cut short.
    interruption: str | None
    #: The seconds that a trigger failed to come in.
    timeout: float | None
    #: Triggers since arming, counted when the shot was finished.
    triggers: int


def make_result(tracer: Tracer, known: Circumstances) -> Result:
    tracer.close()
    timing, events = tracer.timing, tracer.timing.events
    # A hard trip may interrupt a gentle one's ramp-down. It matters more, so it comes first.
    trips = {o.fault: o.step for o in reversed(events.outcomes) if o.fault}
    fault = next(iter(trips), known.latched)
    problems = [
        *(_describe_trip(tracer, step, cause, known) for cause, step in trips.items()),
        None if trips else describe(fault, None, culprits=known.culprits),
        known.interruption,
        _OVERRUN if known.overrun else None,
        None if fault or known.interruption else _describe_triggers(timing, known),
    ]
    period = math.nan
    if len(events.drifts) > 1:
        drift = (events.drifts[-1] - events.drifts[0]) / (events.last_step - events.timed_steps[0])
        period = (events.period + drift) / CLOCK_HZ
    waits = [index for index in range(len(timing.placed)) if timing.reached_wait(index)]
    result = Result(
        **vars(tracer.script()),
        waits=[Wait(**vars(tracer.wait(i)), length=timing.wait_length(i)) for i in waits],
        error="; also, ".join(filter(None, problems)) or None,
        fault=fault,
        fault_time=timing.script_time(trips[fault])[0] if trips else None,
        complete=known.interruption is None and not known.overrun,
        overrun=known.overrun,
        trigger_offsets=np.array([timing.offset(placed) for placed in timing.placed]),
        sample_period=period,
        feedback_clips=tracer.clips[0],
        validation_clips=tracer.clips[1] if tracer.validated else 0,
        simulated=known.simulated,
        gateware_version=known.gateware_version,
        protections=known.protections,
        line_edges=timing.line_edges(),
    )
    return _judged(result, tracer.program, timing)


def _judged(result: Result, program: Program, timing: Timing) -> Result:
    findings = tuple(judge(each, result, program) for each in program.requirements)
    misses = [each.missed for each in findings if each.missed]
    if len(misses) > _MISSES_TOLD:
        misses[_MISSES_TOLD:] = [f"and {len(misses) - _MISSES_TOLD} more"]
    # A failed shot has said enough, and a missed requirement says it more exactly.
    if not (misses or result.error):
        misses = [gross_miss(result, program, [placed.section for placed in timing.placed])]
    return replace(result, missed="; ".join(misses), findings=findings)


def culprit(results: Mapping[int, Result]) -> int | None:
    """The channel whose failure is the shot's cause, or None if the shot was good."""

    def blame(channel: int) -> tuple[bool, bool]:
        fault = results[channel].fault
        return fault is not Fault.OTHER_COIL, bool(fault)

    return max((n for n, result in results.items() if result.error), key=blame, default=None)


def _describe_trip(tracer: Tracer, step: int, fault: Fault, known: Circumstances) -> str:
    codes, scale = tracer.readings.get(step), tracer.program.settings.amps_per_code
    amps = None if codes is None else float(codes[fault in _VALIDATION_FAULTS] * scale)
    return describe(fault, amps, tracer.timing.when(step), known.culprits, tracer.program.settings)


def _describe_triggers(timing: Timing, known: Circumstances) -> str | None:
    if timing.extra_triggers:
        return f"an extra trigger came{timing.when(timing.extra_triggers[0])}: {_NOISE}"
    if timing.stop is None:
        return None
    if timing.stop.completed:
        if known.triggers <= len(timing.placed):
            return None
        return (
            "an extra trigger came after the program had ended, so an earlier, stray pulse may "
            f"have run it too soon: {_NOISE}"
        )
    if known.timeout is not None:
        t, _ = timing.script_time(timing.stop.step)
        which = "first trigger" if t is None else f"trigger that ends the wait at t = {t:.4f} s"
        return (
            f"missed trigger: the {which} did not come within {known.timeout:g} s. Check the "
            "trigger's wire and connection"
        )
    return f"the shot was aborted{timing.when(timing.stop.step)}"
