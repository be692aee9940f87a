"""`/devices/<servo>`: what the compiler leaves for the worker."""

import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import CHANNEL_COUNTS

from ..calibration import FieldCalibration
from ..coil.eddy import EddyCurrents
from ..coil.gains import Gains, GainSchedule, as_schedule
from ..coil.mains import Mains
from ..errors import InputError
from ..program import CoilSettings, Program
from ..program.learned.moves import MOST_MOVES, MOVE_ROW, MoveTable
from ..program.requirement import Requirement
from ..program.wire.playback import first_segment
from .columns import COMPRESSION

FORMAT_VERSION = 3
_VERSION = "fesh_format_version"
#: A smaller program takes more room with a compressed dataset's index than without.
_COMPRESSED_WORDS = 4096
#: The fields of a `Program` that are stored in the description, under the same names.
_DESCRIBED = (
    "default_rows",
    "section_starts",
    "start_current",
    "reference_clock",
    "trigger_edge_type",
)
#: The same for a `Requirement`. Its arrays are the columns of one table, for all of a coil's.
_REQUIRED = ("start_time", "end_time", "within", "unit", "decimation")


class CoilDescription(NamedTuple):
    """A coil as the connection table describes it."""

    name: str
    settings: CoilSettings
    #: The default gains. Fixed gains are read back as a schedule of one row.
    gains: Gains | GainSchedule
    calibration: FieldCalibration | None
    mains: Mains | None = None
    eddy_currents: EddyCurrents | None = None


class Window(NamedTuple):
    """One call of `acquire`."""

    label: str
    start_time: float
    end_time: float
    decimation: int


Compiled = tuple[CoilDescription, Program, Sequence[Window]]


def write_device(
    file: Any, servo_name: str, shot: Mapping[int, Compiled] | Compiled | None
) -> None:
    """`shot` is by channel, or else channel 0's alone, or None for a servo with no coil."""
    servo = file.require_group("devices").require_group(servo_name)
    servo.attrs[_VERSION] = FORMAT_VERSION
    channels = {0: shot} if isinstance(shot, tuple) else shot or {}
    for channel, (coil, program, windows) in channels.items():
        group = servo.create_group(f"ch{channel}") if channel else servo
        # One attribute, since each HDF5 object costs about as much time as a ramp takes to compile.
        group.attrs["coil"] = json.dumps(
            {
                "name": coil.name,
                "settings": coil.settings.to_dict(),
                "gains": as_schedule(coil.gains).to_dict(),
                "calibration": coil.calibration and asdict(coil.calibration),
                "mains": coil.mains and coil.mains.to_dict(),
                "eddy_currents": coil.eddy_currents and coil.eddy_currents.to_dict(),
                "acquisitions": [window._asdict() for window in windows],
                "requirements": [_describe(each) for each in program.requirements],
                **{name: getattr(program, name) for name in _DESCRIBED},
            }
        )
        group.attrs["checksum"] = _checksum(program)
        for name, words in (("program", program.words), ("path", program.path)):
            if words is not None:
                options = COMPRESSION if len(words) > _COMPRESSED_WORDS else {}
                group.create_dataset(name, data=words, **options)
        if program.moves is not None and len(program.moves):
            group["moves"] = program.moves[:MOST_MOVES].view(np.uint8)
        group["gain_table"] = program.gain_table
        if program.mains is not None:
            group["mains_table"] = program.mains
        if program.requirements:
            group["requirement_table"] = np.concatenate(list(map(_table, program.requirements)))


def _checksum(program: Program) -> int:
    """HDF5 has none of its own, and a damaged table would be played as it is."""
    checksum = zlib.crc32(program.words.tobytes() + program.gain_table.tobytes())
    for words in (program.mains, program.path):
        if words is not None:
            checksum = zlib.crc32(words.tobytes(), checksum)
    for each in program.requirements:
        checksum = zlib.crc32(_table(each).tobytes(), checksum)
    return checksum


def _table(requirement: Requirement) -> NDArray[np.float64]:
    return np.column_stack([requirement.times, requirement.plan_error, requirement.tolerance])


def _describe(requirement: Requirement) -> dict[str, Any]:
    described = {name: getattr(requirement, name) for name in _REQUIRED}
    return described | {"rows": len(requirement.times), "waits": list(requirement.waits.items())}


def servo_names(file: Any) -> list[str]:
    return [name for name, group in file.get("devices", {}).items() if _VERSION in group.attrs]


def read_shot(file: Any, servo_name: str) -> dict[int, Compiled]:
    """What `write_device` was given, by channel."""
    with _descriptions(file, servo_name) as found:
        shot: dict[int, Compiled] = {}
        for channel, (coil, described, group) in found.items():
            windows = [Window(**window) for window in described["acquisitions"]]
            shot[channel] = coil, _program(coil.settings, described, group), windows
        return shot


def read_coils(file: Any, servo_name: str) -> dict[int, CoilDescription]:
    """By channel. A compiled connection table will do as the file."""
    with _descriptions(file, servo_name) as found:
        return {channel: coil for channel, (coil, _, _) in found.items()}


def read_moves(file: Any, servo_name: str) -> dict[int, MoveTable]:
    """By channel. They are not read with the programs, since running a shot does not need them."""
    with _descriptions(file, servo_name) as found:
        return {
            channel: group["moves"][()].view(MOVE_ROW)
            if "moves" in group
            else np.zeros(0, MOVE_ROW)
            for channel, (_, _, group) in found.items()
        }


def read_programs(file: Any, servo_name: str) -> dict[int, Program]:
    return {channel: program for channel, (_, program, _) in read_shot(file, servo_name).items()}


def read_coil(file: Any, servo_name: str) -> CoilDescription | None:
    """The lowest channel's, or None for a servo with no coil."""
    return next(iter(read_coils(file, servo_name).values()), None)


def read_program(file: Any, servo_name: str) -> Program | None:
    """The lowest channel's, or None for a servo with no coil."""
    return next(iter(read_programs(file, servo_name).values()), None)


@lru_cache(maxsize=2 * max(CHANNEL_COUNTS))
def _parsed(text: str) -> tuple[CoilDescription, Mapping[str, Any]]:
    """Cached, since it is dead time and one shot's text is mostly the next one's."""
    described = json.loads(text)
    coil = CoilDescription(
        described["name"],
        CoilSettings.from_dict(described["settings"]),
        GainSchedule(**described["gains"]),
        described["calibration"] and FieldCalibration(**described["calibration"]),
        Mains(**described["mains"]) if described.get("mains") else None,
        EddyCurrents(**described["eddy_currents"]) if described.get("eddy_currents") else None,
    )
    return coil, described


def _program(settings: CoilSettings, described: Mapping[str, Any], group: Any) -> Program:
    program = Program(
        settings,
        group["program"][()],
        group["gain_table"][()],
        mains=group["mains_table"][()] if "mains_table" in group else None,
        path=group["path"][()] if "path" in group else None,
        requirements=tuple(_requirements(described.get("requirements", []), group)),
        **{name: described[name] for name in _DESCRIBED if name in described},
    )
    if group.attrs.get("checksum") not in (None, _checksum(program)):
        raise ValueError("its tables do not match their checksum")
    if "start_current" in described or not program.settings.hold_after_shot:
        return program
    # Format 1 does not say, but a held coil whose shot starts with it on is meant to be there.
    first = first_segment(program)
    if first is None or first.drive != Drive.CURRENT:
        return program
    amps = float(first.values(program.settings)[0]) * program.settings.amps_per_code
    return replace(program, start_current=amps)


def _requirements(described: Sequence[Mapping[str, Any]], group: Any) -> Iterator[Requirement]:
    table = group["requirement_table"][()] if described else np.zeros((0, 3))
    for each in described:
        (times, plan_error, tolerance), table = (
            table[: each["rows"]].T.copy(),
            table[each["rows"] :],
        )
        if len(times) != each["rows"]:
            raise ValueError("its requirement_table is too short")
        yield Requirement(
            **{name: each[name] for name in _REQUIRED},
            times=times,
            plan_error=plan_error,
            tolerance=tolerance,
            waits=dict(each["waits"]),
        )


@contextmanager
def _descriptions(
    file: Any, servo_name: str
) -> Iterator[dict[int, tuple[CoilDescription, Any, Any]]]:
    """Each channel's coil, description and group."""
    servo = file.get(f"devices/{servo_name}")
    if servo is None or _VERSION not in servo.attrs:
        raise InputError(
            f"{file.filename} has no FeshbachServo named {servo_name!r}: compile it again with "
            "the present connection table"
        )
    if (version := servo.attrs[_VERSION]) > FORMAT_VERSION:
        raise InputError(
            f"{file.filename} was compiled by a newer labscript-fesh (shot format {version}, and "
            f"this one reads up to {FORMAT_VERSION}): upgrade labscript-fesh on this computer"
        )
    try:
        names = set(servo)
        groups = {0: servo} if "coil" in servo.attrs else {}
        groups |= {n: servo[f"ch{n}"] for n in range(1, max(CHANNEL_COUNTS)) if f"ch{n}" in names}
        yield {n: (*_parsed(group.attrs["coil"]), group) for n, group in groups.items()}
    except (KeyError, TypeError, ValueError, OSError, RuntimeError) as error:
        raise InputError(
            f"/devices/{servo_name} in {file.filename} is damaged ({error}): compile it again"
        ) from error
