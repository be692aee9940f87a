"""One channel of a controller, read in volts at its ADCs, whatever it was configured for."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.converters import ADC_MAX, ADC_VOLTS_PER_CODE
from gateware_amaranth.interface.frames import COMMAND, Command, Op, Verdict
from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import STATUS

from ..driver import Controller
from ..driver.controller import link_of
from ..driver.link.requests import Request
from ..errors import DeviceError

ADCS = ("feedback", "validation")
#: A reading this large is at the end of the ADC's range.
CLIPPED = 0.9999 * ADC_MAX * ADC_VOLTS_PER_CODE


class Probe:
    def __init__(self, controller: Controller, channel: int) -> None:
        self.controller, self.channel = controller, channel
        self.link = link_of(controller)

    def ask(self, op: Op, arguments: Sequence[Sequence[int]]) -> list[Request]:
        """One request for each list of arguments, all in flight together."""
        requests = [Request(op, each, channel=self.channel) for each in arguments]
        self.link.call(*requests)
        if any(request.verdict != Verdict.OK for request in requests):
            raise DeviceError(f"the controller refused {op.name}: close any other program using it")
        return requests

    def status(self, op: Op = Op.STATUS) -> dict[str, int]:
        """The registers and the summary, by name."""
        (reply,) = self.ask(op, [()])
        return STATUS.unpack(reply.words) | reply.summary._asdict()

    def let_go_of_clr(self) -> None:
        """Keeps the open-loop gate as it is, but lets the DACs' CLR float until the coil is off."""
        status = self.status()
        order = {"command": Command.MANUAL, "drive": Drive.GATE, "ticket": status["ticket"]}
        self.ask(Op.COMMAND, [(COMMAND.pack(**order, test_clr=1), status["value"], 0)])

    def readings(self, pauses: int) -> dict[str, NDArray[np.float64]]:
        """For each ADC, a few after each pause of 10 ms."""
        replies = []
        for _ in range(pauses):
            replies += self.ask(Op.PAUSE, [()]) + self.ask(Op.STATUS, [()] * 3)
        found = [STATUS.unpack(reply.words) for reply in replies]
        return {adc: ADC_VOLTS_PER_CODE * np.array([each[adc] for each in found]) for adc in ADCS}

    @cached_property
    def at_rest(self) -> dict[str, NDArray[np.float64]]:
        """Readings over several cycles of the mains, so that hum counts as noise."""
        return self.readings(12)
