"""`fesh learn`: corrections from recorded shots."""

import argparse
import sys
from pathlib import Path

from matplotlib.figure import Figure

from ..errors import InputError
from ..learning import learn, plot_learning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "shots",
        nargs="+",
        type=Path,
        metavar="SHOT.h5",
        help="from BLACS or `fesh simulate`, oldest first",
    )
    add("--out", type=Path, required=True, metavar="FILE", help="it is improved if it exists")
    add("--plot", type=Path, metavar="FILE.png", help="also draw the moves' errors")


def run(args: argparse.Namespace) -> int:
    if args.plot is not None and args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {args.plot}: give a name that ends in .png, .pdf or .svg")
    if args.plot is not None and args.plot.resolve() == args.out.resolve():
        raise InputError("--plot and --out name one file: give the picture another name")
    report = learn([path for name in args.shots for path in _expanded(name)], args.out)
    for line in report.left_out:
        print(f"Left out: {line}.", file=sys.stderr)
    print(*report.describe(), sep="\n")
    if args.plot is not None:
        plot_learning(figure := Figure((8, 6)), report)
        figure.savefig(args.plot)
        print(f"Saved {args.plot}")
    return 0


def _expanded(path: Path) -> list[Path]:
    """Windows leaves the wildcards to us."""
    if path.exists() or not path.name:
        return [path]
    return sorted(Path(path.anchor).glob(str(path.relative_to(path.anchor)))) or [path]
