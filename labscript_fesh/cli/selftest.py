"""`fesh selftest`: checks a newly built controller, and says what is wrong."""

import argparse
import contextlib
import math
import platform
import time
from pathlib import Path

from gateware_amaranth.interface.frames import BAUD_RATES, DEFAULT_BAUD_RATE

from .. import __version__
from ..driver import Controller
from ..errors import FeshError, InputError, LinkError
from ..selftest import digital, inputs
from ..selftest.loop_back import LoopBack
from ..selftest.probe import ADCS, Probe
from ..selftest.report import OPTIONAL, NotChecked, Report

_DISCONNECT = """
The next checks drive the DAC, up to 7.6 V. Switch the coil's supply off. Disconnect the DAC's
output from the MOSFETs' gates and from the ADC, and put a voltmeter on it. Disconnect the sense
resistor from the ADC, and short the ADC's AINN to AINP.
Is all that done? [y/N] """
_SIMULATED = "This bench is simulated, and has no meter. Drive its DAC? [y/N] "
_CONNECT = """
Remove the short. Wire the DAC's VOUT_BUF to AINN of each ADC, and its ground to AINP.
Is that done? [y/N] """
_JUMPERS = """Have you also fitted jumpers from `waiting` to `trigger` and from `switch` to
`interlock`, with nothing else on those pins? [y/N] """


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("port", help="such as COM7, /dev/ttyUSB0 or virtual://rc")
    add("--baud-rate", type=int, choices=BAUD_RATES, default=DEFAULT_BAUD_RATE)
    add("--channel", type=int, default=0, metavar="N", help="the coil to check (default: 0)")
    add("--loop-back", action="store_true", help="also drive the DAC, into the ADC")
    add("--yes", action="store_true", help="ask nothing: the loop-back is wired, with no coil")
    add(
        "--expect",
        nargs="+",
        action="extend",
        choices=OPTIONAL,
        default=[],
        metavar="PART",
        help=f"fail if one of these optional parts is not seen: {', '.join(OPTIONAL)}",
    )
    add("--report", type=Path, metavar="FILE", help="also save the results, to send to someone")


def run(args: argparse.Namespace) -> int:
    """Exits with 1 if a check fails."""
    if not args.loop_back and (driven := {"jumpers", "clr"}.intersection(args.expect)):
        raise InputError(f"--expect {min(driven)} is checked by driving outputs: add --loop-back")
    if args.report and not args.report.parent.is_dir():
        raise InputError(f"there is no folder {args.report.parent} for the report")
    report = Report(args.expect)
    report.say(f"labscript-fesh {__version__} on {platform.platform()}")
    report.say(f"Testing {args.port} on {time.strftime('%Y-%m-%d at %H:%M')}")
    try:
        controller = Controller(args.port, args.baud_rate, args.channel)
    except LinkError as error:
        with contextlib.suppress(LinkError):
            report.check("Identity", _explain, error, args)
    else:
        # The report has the lost link as a failure.
        with controller, contextlib.suppress(LinkError):
            _check(report, Probe(controller, args.channel), args)
    report.conclude()
    if args.report:
        args.report.write_text("\n".join([*report.lines, ""]), encoding="utf-8")
        print(f"The report is in {args.report}.")
    return int(bool(report.failed))


def _explain(error: LinkError, args: argparse.Namespace) -> str:
    for other in (rate for rate in BAUD_RATES if rate != args.baud_rate):
        with contextlib.suppress(LinkError):
            Controller(args.port, other).close()
            raise FeshError(f"the gateware was built for {other} baud: add --baud-rate {other}")
    raise error


def _check(report: Report, probe: Probe, args: argparse.Namespace) -> None:
    if not report.check("Identity", digital.identity, probe):
        return
    report.check("Link", digital.link, probe, args.baud_rate)
    report.check("Memory data", digital.memory_data, probe)
    report.check("Memory address", digital.memory_address, probe)
    for adc in ADCS:
        if report.check(f"{adc.title()} rate", inputs.rate, probe, adc):
            report.check(f"{adc.title()} data", inputs.data_line, probe, adc)
            report.check(f"{adc.title()} noise", inputs.noise, probe, adc)
    report.check("Reference", inputs.reference, probe)
    report.check("Mains", inputs.mains, probe)
    report.check("Interlock", inputs.interlock, probe)
    if not args.loop_back:
        report.say("Nothing was driven. Add --loop-back to check the DAC and the loop too.")
    elif {"Memory data", "Memory address", "Feedback rate"} & {*report.failed}:
        report.say("Nothing was driven: the loop-back needs the memory and the feedback ADC.")
    else:
        _loop_back(report, probe, args.yes)


def _loop_back(report: Report, probe: Probe, yes: bool) -> None:
    loop = LoopBack(probe)
    if yes or probe.controller.identity.simulated:
        if not yes and not report.check("Loop-back wire", _confirm, _SIMULATED):
            return
        report.check("DAC by meter", _no_meter)
    else:
        if not (
            report.check("Disconnection", _confirm, _DISCONNECT)
            and report.check("DAC by meter", loop.range_by_meter, _read_meter)
            and report.check("Loop-back wire", _confirm, _CONNECT)
        ):
            return
        if _answer(_JUMPERS).lower() in ("y", "yes"):
            report.expected.add("jumpers")
    if not report.check("DAC range", loop.range_by_adc):
        return
    if report.check("Feedback polarity", loop.polarity, "feedback"):
        report.check("Validation polarity", loop.polarity, "validation")
        report.check("DAC bits", loop.bits)
        report.check("DAC gain", loop.gain)
        report.check("Closed loop", loop.closed_loop)
        report.check("DAC CLR", loop.clr)
    report.check("Trigger", loop.trigger)
    report.check("Switch", loop.switch)


def _no_meter() -> str:
    raise NotChecked("bit 19 gives 5 V, too much for the ADC. Without --yes, a meter checks it")


def _answer(question: str) -> str:
    try:
        return input(question).strip()
    except EOFError:
        return ""


def _confirm(question: str) -> str:
    if _answer(question).lower() not in ("y", "yes"):
        raise FeshError("not confirmed, so the loop-back was left out")
    return "confirmed"


def _read_meter() -> float:
    while text := _answer("What does the meter read, in volts? (Enter gives up) "):
        with contextlib.suppress(ValueError):
            volts = float(text.rstrip("Vv ").replace(",", ".").replace("\N{MINUS SIGN}", "-"))
            if math.isfinite(volts):
                return volts
        print("Type a number, such as 0.02 or -10.")
    raise FeshError("there was no reading, so the loop-back was left out")
