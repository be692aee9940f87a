"""What a controller is, and what it is doing."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from gateware_amaranth.interface import registers
from gateware_amaranth.interface.converters import CLOCK_HZ, REFERENCE_WINDOW
from gateware_amaranth.interface.faults import Fault, State
from gateware_amaranth.interface.frames import Op
from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import IDENTITY, STATUS, Board

from ..errors import LinkError
from ..program import CoilSettings
from ..program.wire.config import config_registers
from ..record.causes import Mode, describe
from .link.requests import Link, NoAnswer, Request

#: Scales the readings until the real settings are known. It claims no limit to the on-time.
_UNCONFIGURED = CoilSettings(limits=(0, 350), max_on_time=math.inf)
#: Cached, as every reading of a coil with a thermal budget needs them.
_config = lru_cache(maxsize=16)(config_registers)


@dataclass(frozen=True)
class Identity:
    board: str
    gateware_version: int
    #: 32-bit words for the program and the record together.
    memory_words: int
    simulated: bool
    #: The coils that the gateware was built for.
    channels: int = 1


def identify(link: Link) -> Identity:
    """Sends nothing else until the far end has shown that it speaks this very protocol."""
    stranger = LinkError(
        f"the device on {link.name} does not answer as a labscript-fesh controller: check the "
        "port and the baud rate, and that the gateware is loaded (fesh flash)"
    )
    try:
        words = link.call(Request(Op.IDENTIFY)).words
    except NoAnswer:
        raise stranger from None
    if len(words) < 2 or words[0] != registers.MAGIC:
        raise stranger
    if words[1] != registers.PROTOCOL_VERSION:
        newer = words[1] > registers.PROTOCOL_VERSION
        raise LinkError(
            f"the controller on {link.name} speaks protocol version {words[1]}, and this "
            f"labscript-fesh speaks {registers.PROTOCOL_VERSION}: "
            + ("upgrade labscript-fesh, or " if newer else "")
            + "build and flash the gateware from this installation. With the coil's supply off, "
            "run `fesh build --board BOARD`, and load the bitstream with `fesh flash`"
        )
    found = IDENTITY.unpack(words[: len(IDENTITY)])
    board = Board(found["board"]) if found["board"] in list(Board) else Board.OTHER
    name = board.name.lower().replace("_", "-")
    simulated = board is Board.SIMULATED
    return Identity(name, found["gateware"], found["memory_words"], simulated, found["channels"])


class Registers(NamedTuple):
    """The fields of `STATUS`, which says what each means, in the board's own units."""

    feedback: int
    validation: int
    value: int
    gate: int
    period: int
    step: int
    fault_step: int
    fault_reading: int
    bad_frames: int
    triggers: int
    feedback_delay: int
    validation_delay: int
    reference: int
    line_period: int
    validation_period: int
    on_samples: int
    coil_heat: int
    mosfet_heat: int

    @classmethod
    def of(cls, reply: Request) -> "Registers":
        return cls(**STATUS.unpack(reply.words))


@dataclass(frozen=True)
class Status:
    """In amperes, volts and seconds."""

    state: State
    fault: Fault
    #: The fault in words, or empty.
    fault_message: str
    #: The fault's loop step, counted as `steps` is. None without a fault.
    fault_step: int | None
    drive: Drive
    #: Ready for a trigger.
    waiting: bool
    current: float
    #: None if there is no validation ADC.
    validation: float | None
    #: None unless the loop is closed.
    setpoint: float | None
    gate: float
    #: None if the feedback ADC is silent.
    sample_period: float | None
    interlock_closed: bool
    #: Loop steps since arming; wraps at 2**32.
    steps: int
    #: Damaged requests that the controller has dropped; wraps at 2**16.
    bad_frames: int
    #: The names of the active protections. Empty until this connection has configured the coil.
    protections: tuple[str, ...] = ()
    #: What has happened that is no trip, but that the user must know; or empty.
    notice: str = ""
    #: Pulses on the trigger input since arming.
    triggers: int = 0
    #: Of the mains, in Hz. None with no signal on the line input.
    line_frequency: float | None = None
    line_locked: bool = False
    #: In Hz, by the board's own crystal. None with no signal on the reference input.
    reference_frequency: float | None = None
    #: From a clock edge to the data's, for the feedback and the validation ADC. None if not seen.
    data_delays: tuple[float | None, float | None] = (None, None)
    #: Seconds until `max_on_time` trips. None with no such limit.
    on_time_left: float | None = None
    #: Joules of `coil_budget` and `mosfet_budget` that are not used up. None with no such budget.
    coil_heat_left: float | None = None
    mosfet_heat_left: float | None = None


def culprits(link: Link, identity: Identity) -> str:
    """Names the channels whose own trips have stopped the others."""

    def known() -> list[str]:
        faults = {n: summary.fault for n, summary in sorted(link.summaries.items())}
        own = {n: fault for n, fault in faults.items() if fault and fault is not Fault.OTHER_COIL}
        return [f"ch{n} ({fault.name.lower()})" for n, fault in own.items()]

    if not known():
        link.call(*(Request(Op.STATUS, channel=n) for n in range(identity.channels)), urgent=True)
    return " and ".join(known())


def read_status(
    reply: Request,
    known: CoilSettings | None,
    protections: tuple[str, ...] = (),
    notice: str = "",
    culprits: str = "",
    mode: Mode = Mode.SHOT,
) -> Status:
    settings = known or _UNCONFIGURED
    summary, values = reply.summary, Registers.of(reply)
    fault, drive, amps = summary.fault, summary.drive, settings.amps_per_code
    validated = summary.validation_alive and settings.validation is not False
    return Status(
        state=summary.state,
        fault=fault,
        fault_message=describe(fault, values.fault_reading * amps, "", culprits, known, mode),
        fault_step=values.fault_step if fault else None,
        drive=drive,
        waiting=summary.waiting,
        current=values.feedback * amps,
        validation=values.validation * amps if validated else None,
        setpoint=values.value * amps if drive is Drive.CURRENT else None,
        gate=float(settings.gate_volts(values.gate)),
        sample_period=values.period / CLOCK_HZ or None,
        interlock_closed=summary.interlock_closed,
        steps=values.step,
        bad_frames=values.bad_frames,
        protections=protections,
        notice=notice,
        triggers=values.triggers,
        line_frequency=CLOCK_HZ / values.line_period if values.line_period else None,
        line_locked=summary.line_locked,
        reference_frequency=values.reference * CLOCK_HZ / REFERENCE_WINDOW or None,
        data_delays=(
            values.feedback_delay / CLOCK_HZ or None,
            values.validation_delay / CLOCK_HZ or None,
        ),
        on_time_left=_on_time_left(settings, values.on_samples),
        coil_heat_left=_heat_left(settings, "coil_budget", values.coil_heat),
        mosfet_heat_left=_heat_left(settings, "mosfet_budget", values.mosfet_heat),
    )


def _on_time_left(settings: CoilSettings, samples: int) -> float | None:
    left = settings.max_on_time - samples * settings.sample_period
    return max(left, 0.0) if math.isfinite(left) else None


def _heat_left(settings: CoilSettings, budget: str, heat: int) -> float | None:
    """`budget` names both a setting and the register that `heat` is measured against."""
    if (watts_and_joules := getattr(settings, budget)) is None:
        return None
    used = heat / max(_config(settings)[budget], 1)
    return float(watts_and_joules[1] * max(1 - used, 0))
