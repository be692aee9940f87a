"""Each fault in words."""

import contextlib
from enum import Enum, auto

from gateware_amaranth.interface.faults import Fault

from ..coil.settings import CoilSettings


class Mode(Enum):
    """What the coil was doing when it tripped."""

    SHOT = auto()
    #: In closed loop, by hand or after a shot.
    HELD = auto()
    #: By hand.
    OPEN_LOOP = auto()


#: What happened, with a place for the reading and for the time, and what to do about it.
_WORDS = {
    Fault.FEEDBACK_SILENT: (
        "silent ADC: the feedback ADC stopped converting{when}",
        "Check its power and its DRDY wire",
    ),
    Fault.FEEDBACK_CLIPPED: (
        "clipped ADC: the feedback read {amps}{when}",
        "Check the transducer and the sense resistor",
    ),
    Fault.VALIDATION_CLIPPED: (
        "clipped ADC: the validation read {amps}{when}",
        "Check its transducer and its sense resistor",
    ),
    Fault.OVER_CURRENT: (
        "over-current: {amps}{when}",
        "Check the MOSFETs, and the gains for overshoot",
    ),
    Fault.VALIDATION_OVER_CURRENT: (
        "over-current: {amps} on the validation ADC{when}",
        "Check the feedback's transducer and data line",
    ),
    Fault.INTERLOCK: (
        "external interlock: the input went low{when}",
        "Put right what it guards, or check its wire",
    ),
    Fault.VALIDATION_SILENT: (
        "silent ADC: the validation ADC stopped converting{when}",
        "Check its power and its DRDY wire, or set validation=False",
    ),
    Fault.REVERSED: (
        "tracking error: the current read backwards, {amps}{when}",
        "The sensor may be reversed, or a current may really flow backwards through it. Change no "
        "wire until `fesh measure` has told which",
    ),
    Fault.SATURATED: (
        "tracking error: only {amps} with the gate fully open or at its cap{when}",
        "Check the supply, the gate lead and the ADC's data line",
    ),
    Fault.TRACKING: (
        "tracking error: the current stayed away from the set-point, and was {amps}{when}",
        "Check the supply, the gains, and the MOSFETs for a short",
    ),
    Fault.DISAGREEMENT: (
        "feedback and validation disagree: the feedback read {amps}{when}",
        "Check both transducers, and `validation_polarity`",
    ),
    Fault.PROGRAM_DRY: ("the program ran dry{when}", "Compile and upload it again"),
    Fault.PROGRAM_INVALID: (
        "the program holds an invalid record{when}",
        "Compile and upload it again",
    ),
    Fault.ADC_TIMING: (
        "late ADC data: its bits came too late to be read safely{when}",
        "Shorten the ADCs' cables or lower `adc_spi_rate`, and see the margin in `fesh status`",
    ),
    Fault.ON_TIME: (
        "on-time: the coil had been on for too long{when}",
        "Turn it off sooner, or look for a wait that lasted too long",
    ),
    Fault.COIL_HEAT: ("thermal budget: the coil's was used up{when}", "Let it cool"),
    Fault.MOSFET_HEAT: ("thermal budget: the MOSFETs' was used up{when}", "Let them cool"),
    Fault.HEARTBEAT: (
        "lost heartbeat: the PC fell silent with the coil on or waiting{when}",
        "Check the cable, and keep the connection open while the coil is on",
    ),
    Fault.OTHER_COIL: ("another coil on the board tripped{when}: {culprits}", "Put that right"),
    Fault.REFERENCE: (
        "lost reference: the 10 MHz input stopped{when}",
        "Check its source and its cable, or leave out `reference_clock`",
    ),
    Fault.MAINS: (
        "lost mains lock: the mains correction had no line signal to follow{when}",
        "Check the line input's source and its wire",
    ),
}
#: The settings that a trip went by.
_LIMITS = {
    Fault.OVER_CURRENT: "`over_current` is {over_current:g} A",
    Fault.VALIDATION_OVER_CURRENT: "`over_current` is {over_current:g} A",
    Fault.SATURATED: "`saturation_time` is {saturation_time:g} s",
    Fault.TRACKING: "`tracking_tolerance` is {tracking_tolerance:g} A, for {tracking_time:g} s",
    Fault.DISAGREEMENT: "`disagreement_tolerance` is {disagreement_tolerance:g} A",
    Fault.ON_TIME: "`max_on_time` is {max_on_time:g} s",
    Fault.COIL_HEAT: "`coil_budget` is {coil_budget[0]:g} W and {coil_budget[1]:g} J",
    Fault.MOSFET_HEAT: "`mosfet_budget` is {mosfet_budget[0]:g} W and {mosfet_budget[1]:g} J",
    Fault.HEARTBEAT: "`heartbeat_timeout` is {heartbeat_timeout:g} s",
}
_LOWER_GATE = "In open loop only the gate's voltage limits the current: give a lower one"
#: What to do, where that differs from a shot.
_CURES = {
    (Fault.ON_TIME, Mode.HELD): (
        "To hold it for longer, raise `max_on_time` or `continuous_current` in the connection table"
    ),
    (Fault.ON_TIME, Mode.OPEN_LOOP): "All time in open loop counts: turn it off sooner",
    (Fault.OVER_CURRENT, Mode.OPEN_LOOP): _LOWER_GATE,
    (Fault.VALIDATION_OVER_CURRENT, Mode.OPEN_LOOP): _LOWER_GATE,
    (Fault.FEEDBACK_CLIPPED, Mode.OPEN_LOOP): _LOWER_GATE,
}


def describe(
    fault: Fault,
    amps: float | None,
    when: str = "",
    culprits: str = "",
    settings: CoilSettings | None = None,
    mode: Mode = Mode.SHOT,
) -> str:
    """`when` is such as " at t = 0.1312 s". `culprits` is for OTHER_COIL. Empty for no fault."""
    if fault is Fault.NONE:
        return ""
    what, cure = _WORDS[fault]
    reading = "a current that was not recorded" if amps is None else f"{round(amps, 1) + 0.0} A"
    what = what.format(amps=reading, when=when, culprits=culprits).removesuffix(": ")
    if settings and fault in _LIMITS:
        # A trip may be older than these settings, which then may have no such budget.
        with contextlib.suppress(TypeError):
            what += f" ({_LIMITS[fault].format_map(vars(settings))})"
    return f"{what}. {_CURES.get((fault, mode), cure)}, then clear the trip"
