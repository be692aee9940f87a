"""`fesh simulate`: compile a shot script and run it on the virtual rig."""

import argparse
import ast
import sys
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..sandbox.profile import throwaway_profile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("script", type=Path, help="the shot script")
    parser.add_argument("--out", type=Path, required=True, metavar="SHOT.h5", help="the shot file")
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="also draw the shot")
    parser.add_argument(
        "--port",
        metavar="URL",
        help="the virtual:// rig for every servo (default: a servo's own if it is virtual, "
        "and otherwise the coil that its gains were tuned for)",
    )
    parser.add_argument(
        "--globals",
        type=Path,
        metavar="FILE",
        dest="globals_file",
        help="a runmanager globals file; a scan gives its first shot",
    )
    parser.add_argument(
        "--global",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        dest="assignments",
        help="one global, as a Python literal; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    for path in (args.script, args.globals_file):
        if path is not None and not path.is_file():
            raise InputError(f"there is no file {path}")
    values = dict(map(_assignment, args.assignments))

    # labscript would otherwise create a profile and leave a lock server running. The user's own
    # labscriptlib still imports, since it went on the path when Python started.
    if "labscript_utils" not in sys.modules:
        throwaway_profile()
    from ..simulate.runner import first_shot_globals
    from ..simulate.simulation import simulate

    if args.plot is not None:
        from ..simulate import picture

        picture.check_format(args.plot)
        if args.plot.resolve() == args.out.resolve():
            raise InputError("--plot and --out name one file: give the picture another name")
    if args.globals_file is not None:
        values = first_shot_globals(args.globals_file) | values
    runs = simulate(args.script, args.out, args.port, values)

    for each in runs:
        result = each.result
        alone = [other.servo for other in runs].count(each.servo) == 1
        name = each.servo if alone else f"{each.servo}, {each.coil}"
        for problem in filter(None, [result.error, result.missed and f"missed: {result.missed}"]):
            print(f"fesh simulate: {name}: {problem}", file=sys.stderr)
        peak = f", peak {result.current.max():.4f} A" if len(result.t) else ""
        print(f"{name}: simulated on {each.port}: {len(result.t):,} samples{peak}")
        for line in [*each.report.lines(), *each.notes]:
            print(f"  {line}")
    print(f"Saved {args.out}")
    if args.plot is not None:
        if not runs:
            raise InputError(f"there is nothing to plot: {args.script.name} has no CoilCurrent")
        picture.draw(args.plot, args.script.name, runs)
        print(f"Saved {args.plot}")
    return int(any(each.result.error or each.result.missed for each in runs))


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    try:
        if name.isidentifier():
            return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        pass
    raise InputError(f"--global {text}: give NAME=VALUE, such as hold=0.5 or \"state='up'\"")
