"""`fesh measure`: a coil's response, from nothing but its current limit."""

import argparse
import math
import sys
import tempfile
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from gateware_amaranth.interface.frames import BAUD_RATES, DEFAULT_BAUD_RATE

from ..coil.gains import GainSchedule
from ..driver import Controller
from ..errors import FeshError, InputError
from ..program import CoilSettings
from ..tuning import Measurement, Response, plot_response
from ..tuning.bench import USUAL_PULSE, longest_pulse, most_watts
from ..tuning.measurement import DUTY_CYCLE
from ..tuning.sweeper import SIGNALS

# The settings that have no meaning here; every other is an option of the same name.
_UNUSED = {"limits", "feed_forward", "hold_after_shot", "manual_rate", "heartbeat_timeout"}
_UNUSED |= {"planning", "switching_time"}
_SETTINGS = [field for field in fields(CoilSettings) if field.name not in _UNUSED]
SCHEDULE, _OPEN, _CLOSED = "a gain schedule", "an open-loop response", "a closed-loop response"
_YES, _NO = ("y", "yes"), ("n", "no")
_DECLINED = "nothing was driven; answer y, or give --yes"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("port", help="a serial port or URL, such as COM7 or virtual://coil")
    add("--max-current", type=float, required=True, metavar="A", help="the most that may flow")
    add("--out", type=Path, required=True, metavar="CSV", help="the response; a PNG goes beside it")
    add(
        "--supply-voltage",
        type=float,
        metavar="V",
        help="what the supply is set to; without it, no watts or volts can be worked out",
    )
    add("--gains", type=Path, metavar="CSV", help="measure the closed loop, under this schedule")
    add("--currents", type=float, nargs="+", metavar="A", help="default: from the static curve")
    add("--signal", choices=SIGNALS, default=SIGNALS[0], help="'sine' is the paper's stepped sine")
    add("--excitation", type=float, default=1.0, metavar="X", help="scales the test signal")
    add(
        "--duty-cycle",
        type=float,
        default=DUTY_CYCLE,
        metavar="SHARE",
        help="the share of the time that the coil may be on (default: %(default)s)",
    )
    add("--channel", type=int, default=0, metavar="N", help="the coil's channel (default: 0)")
    add("--baud-rate", type=int, choices=BAUD_RATES, default=DEFAULT_BAUD_RATE)
    add("--clear", action="store_true", help="first clear a trip that the controller has latched")
    add("--yes", "-y", action="store_true", help="start on real hardware without asking")

    group = parser.add_argument_group("wiring and interlocks", "As CoilCurrent takes them.")
    for field in _SETTINGS:
        if field.name == "supply_voltage":
            continue
        kind: dict[str, Any] = {"type": float, "metavar": "X"}
        if "tuple" in str(field.type):
            kind["nargs"] = 2
        elif "bool" in str(field.type):
            kind = {"action": argparse.BooleanOptionalAction}
        default = None if field.default is None else f"default: {field.default}"
        group.add_argument("--" + field.name.replace("_", "-"), help=default, **kind)


def run(args: argparse.Namespace) -> int:
    if not 0 < args.max_current < math.inf:
        raise InputError(f"--max-current {args.max_current:g}: give amperes, above 0")
    given = {f.name: value for f in _SETTINGS if (value := getattr(args, f.name)) is not None}
    settings = CoilSettings(limits=(0, args.max_current), **given)
    gains = GainSchedule.load(args.gains) if args.gains else None
    picture = check_output(args.out, args.gains, _OPEN if gains is None else _CLOSED)

    with Controller(args.port, args.baud_rate, args.channel) as controller:
        if not args.clear and (status := controller.status()).fault:
            raise FeshError(f"the controller has tripped. {status.fault_message}, with --clear")
        real, agreed = not controller.identity.simulated, args.yes
        if real:
            print(_what_it_drives(args, settings))
        if real and not agreed and settings.supply_voltage is None:
            settings, agreed = _ask_voltage(settings)

        def progress(share: float, text: str) -> None:
            bar.set_postfix_str(f"{text}; on for {measurement.on_time:.1f} s", refresh=False)
            bar.update(max(100 * min(share, 1) - bar.n, 0))

        def confirm(warning: str) -> bool:
            bar.clear()
            return _agrees(f"Warning: {warning}.\nRaise the gate further?")

        measurement = Measurement(
            controller,
            settings,
            gains=gains,
            currents=args.currents,
            signal=args.signal,
            excitation=args.excitation,
            duty_cycle=args.duty_cycle,
            progress=progress,
            confirm=confirm,
        )
        if real:
            print(_what_it_heats(settings))
        if real and not (agreed or _agrees("Go on?")):
            raise FeshError(_DECLINED)
        if args.clear:
            controller.clear()
        try:
            with tqdm(
                total=100, miniters=0, bar_format="{l_bar}{bar:20}| {elapsed}{postfix}"
            ) as bar:
                response = measurement.run()
        except (KeyboardInterrupt, FeshError):
            _keep(measurement.response, args.out)
            raise

    response.save(args.out)
    _report(measurement, response)
    if not response.sweeps:
        raise FeshError(f"none of the currents can be held; {args.out} has the static curve")
    plot_response(response).savefig(picture)
    print(f"Wrote {args.out} and {picture}.")
    return 0


def check_output(out: Path, source: Path | None, kind: str) -> Path:
    """Fails before the work if a `kind` cannot be written to `out`. Returns the picture's path."""
    if out.is_dir() or out.suffix.lower() == ".png":
        raise InputError(f"--out {out}: give the name of a CSV file")
    if source is not None and out.resolve() == source.resolve():
        raise InputError(f"--out {out} would overwrite the input: give another name")
    if (found := _kind_of(out)) not in (None, kind):
        raise InputError(f"--out {out} is {found}, and {kind} would replace it: give another name")
    try:
        tempfile.TemporaryFile(dir=out.parent).close()
        if out.exists():
            # Windows refuses this while a spreadsheet has the file open.
            out.open("a").close()
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    return out.with_suffix(".png")


def _kind_of(path: Path) -> str | None:
    with suppress(InputError):
        return _CLOSED if Response.load(path).closed_loop else _OPEN
    with suppress(InputError):
        GainSchedule.load(path)
        return SCHEDULE
    return None


def _currents(response: Response) -> str:
    return f"{len(response.sweeps)} current{'s' * (len(response.sweeps) != 1)}"


def _what_it_drives(args: argparse.Namespace, settings: CoilSettings) -> str:
    return (
        f"This drives channel {args.channel} of {args.port} with pulses of up to "
        f"{args.max_current:g} A, for {args.duty_cycle:.0%} of the time.\n"
        f"The gate may go to {settings.gate_limits[1]:g} V. "
        "Check the cooling, and that the current sensor has power: it is the only guard."
    )


def _what_it_heats(settings: CoilSettings) -> str:
    watts, each_volt = most_watts(settings), ""
    if watts is None:
        watts, each_volt = settings.limits[1], " for each volt of the supply"
    longest = longest_pulse(settings)
    usual = min(USUAL_PULSE, longest)
    return (
        f"A pulse may put up to {watts:.0f} W into the MOSFETs{each_volt}. That is "
        f"{watts * usual:.0f} J in the {usual:g} s that most coils need, and at most "
        f"{watts * longest:.0f} J, in {longest:.3g} s, for a very slow one. "
        "--max-on-time lowers that."
    )


def _ask_voltage(settings: CoilSettings) -> tuple[CoilSettings, bool]:
    """Also whether the answer was consent, since a script may pipe in a single "y"."""
    while True:
        answer = _answer("The supply's voltage, in volts (or press Enter to do without):")
        if answer in _NO:
            raise FeshError(_DECLINED)
        if not answer or answer in _YES:
            return settings, bool(answer)
        try:
            volts = float(answer.removesuffix("v").replace(",", "."))
            return replace(settings, supply_voltage=volts), False
        except (ValueError, InputError):
            print("Give a number above 0, such as 12.5.")


def _agrees(question: str) -> bool:
    return _answer(f"{question} [y/N]") in _YES


def _answer(question: str) -> str:
    try:
        return input(f"{question} ").strip().lower()
    except (EOFError, OSError):
        return _NO[0]


def _keep(response: Response, out: Path) -> None:
    if not len(response.static):
        return
    # A whole measurement from before is worth more than a part of this one.
    path = out.with_stem(out.stem + "-partial") if out.exists() else out
    response.save(path)
    print(
        f"Stopped early. {path} has the static curve so far, and the response at "
        f"{_currents(response)}.",
        file=sys.stderr,
    )


def _report(measurement: Measurement, response: Response) -> None:
    print(
        f"{'Simulated: c' if response.simulated else 'C'}urrent starts to flow above "
        f"{measurement.threshold:.2f} V on the gate. Measured at {_currents(response)}, "
        f"in {measurement.on_time:.1f} s of on-time."
    )
    if response.closed_loop:
        print("current (A)  -3 dB (Hz)  peak gain  noise")
        for sweep in response.sweeps:
            hertz = sweep.bandwidth()
            edge = "not found" if math.isnan(hertz) else f"{hertz:.0f}"
            peak = abs(sweep.values).max()
            print(f"{sweep.current:11.4g}  {edge:>10}  {peak:9.2f}  {sweep.noise:5.2%}")
    for note in measurement.notes:
        print(f"Note: {note}.")
