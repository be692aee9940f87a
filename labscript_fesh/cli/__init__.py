"""The `fesh` command."""

import argparse
import contextlib
import io
import logging
import sys
from collections.abc import Iterator, Sequence
from importlib import import_module

from .. import __version__
from ..errors import FeshError

# Each has a module of its name, imported only when it runs: some take seconds to load.
_COMMANDS = {
    "demo": "Run the paper's shot through runmanager, BLACS and lyse on the virtual rig",
    "simulate": "Compile a shot script and run it on the virtual rig",
    "init": "Register the device in the labconfig",
    "status": "Show a controller's identity, readings and interlocks; drives nothing",
    "measure": "Measure a coil's frequency response",
    "tune": "Design a gain schedule from a measured response",
    "learn": "Learn corrections from recorded shots",
    "build": "Build a bitstream or a vendor project",
    "flash": "Load a bitstream into a board",
    "selftest": "Check a newly built controller, and say what is wrong",
    "serve": "Offer the virtual rig on a pseudo-terminal or a loopback socket",
}
_VERBOSE = "log every frame to and from the controller, on standard error"


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # Redirected output on Windows has a code page that lacks most of the world's letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="fesh", description="A Feshbach coil's current servo.")
    parser.add_argument("--version", action="version", version=f"labscript-fesh {__version__}")
    parser.add_argument("--verbose", action="store_true", help=_VERBOSE)
    chosen = next((word for word in argv if not word.startswith("-")), None)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = import_module(f".{name}", __name__)
            module.add_arguments(command)
            command.add_argument(
                "--verbose", action="store_true", default=argparse.SUPPRESS, help=_VERBOSE
            )
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        with _log_shown() if args.verbose else contextlib.nullcontext():
            return int(args.run(args))
    except (FeshError, OSError) as error:
        print(f"fesh {args.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"fesh {args.command}: interrupted", file=sys.stderr)
        return 130
    finally:
        # Importing labscript installs a hook that shows exceptions in a Tk window.
        sys.excepthook = sys.__excepthook__


@contextlib.contextmanager
def _log_shown() -> Iterator[None]:
    log, handler = logging.getLogger("labscript_fesh"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.setLevel(logging.NOTSET)
        log.removeHandler(handler)
