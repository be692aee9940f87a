"""What a release promises, as lines of text. `python -m tests.released.surface` adds new ones."""

import dataclasses
import enum
import inspect
import re
from importlib import import_module
from pathlib import Path

from gateware_amaranth.interface import (
    converters,
    faults,
    frames,
    law,
    mains,
    records,
    registers,
    samples,
)
from gateware_amaranth.interface.words import Block, Word

PUBLIC_NAMES = Path(__file__).with_name("public_names.txt")
WIRE_FORMAT = Path(__file__).with_name(f"wire_format_{registers.PROTOCOL_VERSION}.txt")
MODULES = [
    "labscript_fesh",
    "labscript_fesh.labscript_devices",
    "labscript_fesh.unit_conversions",
    "labscript_fesh.calibration",
    "labscript_fesh.driver",
    "labscript_fesh.program",
    "labscript_fesh.tuning",
    "labscript_fesh.analysis",
    "labscript_fesh.learning",
    "gateware_amaranth.boards",
]


def _calls(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        by_place = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        optional = "=" * (parameter.default is not parameter.empty)
        if parameter.name != "self":
            yield f"{name}({f'{place}: ' * by_place}{parameter.name}{optional})"


def _members(name, thing):
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing):
        yield name
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        ours = [c for c in thing.__mro__ if c.__module__.startswith(("labscript_fesh", "gateware"))]
        for member in {member for cls in ours for member in vars(cls)}:
            value = getattr(thing, member, None)
            if (member == "__init__" or member[0] != "_") and inspect.isroutine(value):
                yield from _calls(f"{name}.{member}", value)
            elif isinstance(value, property) and member[0] != "_":
                yield f"{name}.{member}"
    else:
        yield from _calls(name, thing) if callable(thing) else [name]


def _flags():
    import argparse

    from labscript_fesh import cli
    from labscript_fesh.virtual.options import FAULTS, Options

    for command in cli._COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"labscript_fesh.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            yield from (f"fesh {command} {flag}" for flag in action.option_strings or [action.dest])
    yield from (f"virtual://?{field.name}" for field in dataclasses.fields(Options)[1:])
    yield from (f"virtual://?fault={fault}" for fault in FAULTS)


def public_names():
    lines = set(_flags())
    for module in map(import_module, MODULES):
        for name in module.__all__:
            lines.update(_members(f"{module.__name__}.{name}", getattr(module, name)))
    return lines


def new_names():
    """A name with an underscore is private, though the first release pinned two."""
    return {line for line in public_names() if not re.search(r"[.( ]_[a-z]", line)} - pinned(
        PUBLIC_NAMES
    )


def wire_format():
    lines = set()
    for module in (converters, faults, frames, law, mains, records, registers, samples):
        for name, thing in vars(module).items():
            if isinstance(thing, Word | Block):
                lines.add(f"{name}: " + " ".join(f"{f.name}:{f.shape}" for f in thing))
            elif inspect.isclass(thing) and thing.__module__ == module.__name__:
                lines.update(_members(name, thing))
            elif name.isupper() and isinstance(thing, int) and name != "GATEWARE_VERSION":
                lines.add(f"{name} = {int(thing)}")
    return lines


def pinned(path):
    return set(path.read_text("utf-8").splitlines()) if path.exists() else set()


if __name__ == "__main__":
    import tests.conftest  # noqa: F401 (a profile, before labscript is imported)

    for path, lines in ((PUBLIC_NAMES, new_names()), (WIRE_FORMAT, wire_format())):
        path.write_text("\n".join(sorted(pinned(path) | lines)) + "\n", "utf-8", newline="\n")
