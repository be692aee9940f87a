"""One coil's requests, in codes. `Coil` and `Controller` give them SI units and their order."""

import contextlib
import struct
from collections.abc import Iterator
from typing import NamedTuple

from gateware_amaranth.interface import frames
from gateware_amaranth.interface.converters import CLOCK_HZ
from gateware_amaranth.interface.faults import Fault, State
from gateware_amaranth.interface.frames import Command, Op, Verdict
from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import CONFIG

from ...errors import DeviceError
from ...program import CoilSettings
from ...program.wire.config import rate_code
from ...record.causes import Mode
from ..link.requests import Request
from ..link.summary import Summary
from ..status import Status, culprits, read_status
from .connection import Connection, Permit
from .setup import Setup

PAUSE = frames.PATIENCE_CYCLES / CLOCK_HZ
DROPPED = "the controller was reset while the coil was on, so its current was cut: check its power"


class Target(NamedTuple):
    """Where a manual ramp ends: a current or a gate voltage, in its converter's codes."""

    drive: Drive
    code: int


class Channel:
    def __init__(self, connection: Connection, number: int) -> None:
        self._connection, self._link, self.number = connection, connection.link, number
        #: What was last put in place, and whether it is known to be there still.
        self.setup: Setup | None = None
        self.ready = False
        self.protections: tuple[str, ...] = ()
        self.validated = False
        #: Of the latest manual ramp; None if a shot has come since.
        self._target: Target | None = None
        #: Test point: record the set-point in the validation's place.
        self.record_setpoint = False

    def status(self) -> Status:
        return self.read(*self._connection.ask(Op.STATUS, [self.number]))

    def pause(self) -> Status:
        return self.read(*self._connection.ask(Op.PAUSE, [self.number]))

    @property
    def summary(self) -> Summary:
        return self._link.summaries[self.number]

    @property
    def settings(self) -> CoilSettings:
        if self.setup is None or not self.ready:
            raise DeviceError("the controller has no limits yet: call configure first")
        return self.setup.settings

    @contextlib.contextmanager
    def named(self) -> Iterator[None]:
        try:
            yield
        except DeviceError as error:
            if len(self._connection.channels) > 1:
                error.args = (f"ch{self.number}: {error}",)
            raise

    def read(self, reply: Request) -> Status:
        setup = self.setup
        protections = self.protections if self.ready and reply.summary.configured else ()
        notice = DROPPED if self.number in self._link.dropped else ""
        bystander = reply.summary.fault == Fault.OTHER_COIL
        others = culprits(self._link, self._connection.identity) if bystander else ""
        settings = setup.settings if setup else None
        return read_status(reply, settings, protections, notice, others, self._mode())

    def _mode(self) -> Mode:
        if self._target is not None:
            return Mode.OPEN_LOOP if self._target.drive is Drive.GATE else Mode.HELD
        shot = self._connection.shot
        return Mode.HELD if shot and shot.ran_to_its_end(self.number) else Mode.SHOT

    def check(self, status: Status) -> None:
        """Raises if the latest `status` shows a trip or a reset."""
        with self.named():
            if status.fault:
                raise DeviceError(f"the controller has tripped. {status.fault_message}")
            if not self.summary.configured:
                self._link.dropped.discard(self.number)
                raise DeviceError("the controller has been reset: configure it or upload again")

    def start_ramp(self, target: Target, rate: float | None, permit: Permit) -> int:
        settings, closed = self.settings, target.drive is Drive.CURRENT
        rate = rate or (settings.manual_rate if closed else settings.gate_ramp_down_rate)
        step = settings.amps_per_code if closed else settings.volts_per_gate_code
        with self._connection.orders:
            self._connection.refuse_in_shot()
            if self.summary.state == State.STOPPING or self.summary.recording:
                self._connection.stop([self.number])
            code = rate_code(settings, rate, step)
            self.command(Command.MANUAL, target.code, code, permit, drive=target.drive)
            self._target = target
            return self.summary.ticket

    def await_ramp(self, target: Target, ticket: int) -> Status | None:
        """None if another thread gave a new target meanwhile, or turned the coil off."""
        status = self.status()
        while True:
            self.check(status)
            if status.state is not State.MANUAL or self.summary.ticket != ticket:
                return None
            if self._is_at(target, status):
                return status
            status = self.pause()

    def holds(self, target: Target, status: Status) -> bool:
        """It is there, and not merely passing through."""
        return self._target in (None, target) and self._is_at(target, status)

    def _is_at(self, target: Target, status: Status) -> bool:
        if status.state is not State.MANUAL or status.drive is not target.drive:
            return False
        if target.drive is Drive.GATE:
            return status.gate == float(self.settings.gate_volts(target.code))
        return status.setpoint == target.code * self.settings.amps_per_code

    def command(
        self,
        kind: Command,
        first: int = 0,
        second: int = 0,
        permit: Permit | None = None,
        **flags: int,
    ) -> None:
        """Carried out exactly once, however often it has to be sent."""
        self.confirm(self.submit(kind, first, second, permit, **flags))

    def submit(
        self, kind: Command, first: int, second: int, permit: Permit | None, **flags: int
    ) -> Request:
        word = frames.COMMAND.pack(command=kind, ticket=self.summary.ticket, **flags)
        request = Request(Op.COMMAND, [word, first, second], channel=self.number)
        if permit is not None:
            request.allowed = lambda: permit.check(self.number)
        if kind in (Command.ARM, Command.MANUAL):
            self._target = None
            self._connection.will_drive(self.number, self.settings.heartbeat_timeout)
        self._link.submit([request])
        return request

    def confirm(self, request: Request) -> None:
        word, *arguments = struct.unpack("<3I", request.payload)
        fields = frames.COMMAND.unpack(word)
        self._link.wait(request)
        if request.verdict == Verdict.STALE:
            following = (fields["ticket"] + 1) & frames.COMMAND.largest("ticket")
            if request.attempts > 1 and request.summary.ticket == following:
                return
            word = frames.COMMAND.pack(**fields | {"ticket": request.summary.ticket})
            again = Request(Op.COMMAND, [word, *arguments], b"", self.number, request.allowed)
            request = self._link.call(again)
        if request.verdict == Verdict.OK:
            return
        kind = Command(fields["command"])
        if kind is not Command.CLEAR:
            self.check(self.status())
        with self.named():
            raise DeviceError(
                f"the controller cannot take {kind.name} while "
                f"{request.summary.state.name}: "
                + ("arm it first" if kind is Command.TRIGGER else "turn it off first")
            )

    def configuration(self, setup: Setup) -> Request:
        summary, wanted = self.summary, setup.settings.validation
        # The board remembers what an earlier connection had, unless it has been reset since.
        used = summary.use_validation or summary.fault == Fault.VALIDATION_SILENT
        automatic = self.validated or used or summary.validation_alive
        self.validated = automatic if wanted is None else wanted
        own = {"use_validation": self.validated, "record_setpoint": self.record_setpoint}
        return Request(Op.CONFIGURE, CONFIG.pack(**setup.registers, **own), channel=self.number)

    def check_off(self, status: Status, settings: CoilSettings) -> None:
        """No interlock acts while the controller is idle, so look for a short now."""
        waited = 0.0
        while abs(status.current) > settings.tracking_tolerance and not status.fault:
            if waited > settings.tracking_time:
                raise DeviceError(
                    f"the feedback reads {status.current:.1f} A with the gate off: switch the "
                    "supply off, and check the MOSFETs for a short, and the transducer"
                )
            status = read_status(self._connection.ask(Op.PAUSE, [self.number])[0], settings)
            waited += PAUSE
