"""`fesh tune`: a gain schedule from a measured response."""

import argparse
import math
import sys
import textwrap
from pathlib import Path

from ..errors import InputError
from ..program import CoilSettings
from ..tuning import Response, Tuning, plot_tuning, tune
from ..tuning.chain import MODELS
from ..tuning.schedule import METHODS
from ..tuning.summary import summary
from .measure import SCHEDULE, check_output

#: Each wiring option, and the column of a response that it stands in for.
_CHAIN = {
    "sample_rate": "sample_rate",
    "amps_per_volt": "amps_per_volt",
    "adc_spi_rate": "latency",
    "dac_spi_rate": "latency",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("response", type=Path, help="from `fesh measure`, or any table of frequency and gain")
    add("--bandwidth", type=float, required=True, metavar="HZ", help="the loop's -3 dB point")
    add("--out", type=Path, required=True, metavar="CSV", help="the schedule; a PNG goes beside it")
    add("--method", choices=METHODS, default=METHODS[0], help="'paper' is its Eq. 6, with no delay")
    add(
        "--tolerance",
        type=float,
        metavar="X",
        help="the share by which the supply and the resistance may differ from their measured "
        "values; 0 designs for those alone (default: 0.05 for the supply, 0.1 for the resistance)",
    )
    add("--no-feed-forward", action="store_true", help="leave out the columns gate and slope")
    add("--gain-only", action="store_true", help="fit the gain, and ignore the phase")
    add(
        "--model",
        choices=MODELS,
        default=MODELS[0],
        help="what the response includes: this controller's converters and delays (the default), "
        "the same as the paper models them, or nothing but the plant",
    )
    group = parser.add_argument_group(
        "wiring", "As CoilCurrent takes them, for a response that is not from `fesh measure`."
    )
    for name in _CHAIN:
        default = getattr(CoilSettings, name)
        option = "--" + name.replace("_", "-")
        group.add_argument(option, type=float, metavar="X", help=f"default: {default:g}")


def run(args: argparse.Namespace) -> int:
    picture = check_output(args.out, args.response, SCHEDULE)
    tuning = tune(
        _response(args),
        args.bandwidth,
        method=args.method,
        feed_forward=not args.no_feed_forward,
        gain_only=args.gain_only,
        model=args.model,
        tolerance=args.tolerance,
    )
    tuning.schedule.save(args.out)
    plot_tuning(tuning).savefig(picture)
    print(_table(tuning))
    feed_forward = "without" if tuning.schedule.gate is None else "with"
    rows = f"{len(tuning.schedule)} row{'s' * (len(tuning.schedule) > 1)}"
    print(f"Wrote {args.out} ({rows}, {feed_forward} feed-forward) and {picture}.", flush=True)
    for note in tuning.notes:
        print(f"Warning: {note}.", file=sys.stderr)
    print()
    for heading, text in summary(tuning).items():
        print(
            textwrap.fill(f"{heading}: {text}", 100, subsequent_indent="  ", break_on_hyphens=False)
        )
    return 0


def _response(args: argparse.Namespace) -> Response:
    given = {name: value for name in _CHAIN if (value := getattr(args, name)) is not None}
    # The limit is only needed to make the settings.
    settings = CoilSettings(limits=(0, max(given.get("amps_per_volt", 1), 1e-6)), **given)
    response = Response.load(args.response, settings)
    for name, value in given.items():
        column = _CHAIN[name]
        found = getattr(response.chain, column)
        if not math.isclose(found, getattr(settings, column), rel_tol=1e-6):
            raise InputError(
                f"--{name.replace('_', '-')} {value:g}: {args.response} was measured with "
                f"{column} = {found:g}; leave the option out, or measure again with it"
            )
    return response


def _table(tuning: Tuning) -> str:
    rows = [
        ("current", "G0", "f1", "f2", "misfit", "bandwidth", "phase", "gain", "sensitivity", ""),
        ("(A)", "(V/V)", "(Hz)", "(Hz)", "", "(Hz)", "margin", "margin", "peak", ""),
    ]
    for plant, loop in zip(tuning.fits, tuning.margins, strict=True):
        # An unstable loop's margins may look sound.
        predicted = ("-" if loop is None else "UNSTABLE", "-", "-", "-")
        if loop is not None and loop.stable:
            predicted = (
                f"{loop.bandwidth:.0f}",
                f"{loop.phase_margin:.0f} deg",
                f"{20 * math.log10(loop.gain_margin):.1f} dB",
                f"{loop.sensitivity_peak:.2f}",
            )
        fitted = (
            _with_error(plant.g0, plant.g0_error),
            _with_error(plant.w1 / math.tau, plant.w1_error / math.tau),
            _with_error(plant.w2 / math.tau, plant.w2_error / math.tau),
            f"{plant.misfit:.1%}",
        )
        flag = "" if not plant.problem else "bad fit: from the data" if plant.usable else "left out"
        rows.append((f"{plant.current:.4g}", *fitted, *predicted, flag))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    source = "a simulated" if tuning.response.simulated else "the"
    return "\n".join([f"Fits to {source} response, and the loop that they predict:", *lines])


def _with_error(value: float, error: float) -> str:
    """As 324.7(12): the standard error in units of the last digits."""
    if value == math.inf or error > value:
        return "-"
    if error < 1e-7 * value:
        return f"{value:.6g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{decimals}f}({error * 10**decimals:.0f})"
