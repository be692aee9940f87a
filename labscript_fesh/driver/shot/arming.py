"""Takes a shot's coils from wherever they are to armed."""

import contextlib
from collections.abc import Iterator, Mapping

from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.frames import PLACE, Command, Op
from gateware_amaranth.interface.records import Drive, Kind
from gateware_amaranth.interface.samples import HISTORY_WORDS

from ...coil.mains import same_grid
from ...errors import DeviceError, InputError, LinkError
from ...program import Program
from ...program.wire.mains_table import fitted_frequency
from ...program.wire.memory import Allotment, allot, check_programs
from ...program.wire.playback import first_segment
from ..board.channel import DROPPED, PAUSE, Channel, Target
from ..board.connection import Connection, Permit, TurnedOff
from ..board.loading import load
from ..board.setup import Setup
from ..link.requests import Request
from ..status import Status
from .running import ArmedCoil, ArmedShot

#: Of the upper limit: a coil that is this near its starting current has settled.
_SETTLED = 1e-4
_REFERENCE_TOLERANCE = 0.002
#: Seconds that the lock to the mains may take.
_LOCK_TIME = 1.0


class LoadedShot:
    """One upload, which may be armed any number of times."""

    def __init__(
        self,
        connection: Connection,
        programs: Mapping[Channel, Program],
        baud_rate: int,
        ring_words: int | None,
    ) -> None:
        numbered = {channel.number: program for channel, program in programs.items()}
        _check_together(list(programs.values()))
        identity = connection.identity
        name = f"the {identity.board} board on {connection.link.name}"
        check_programs(numbered, identity.memory_words, name)
        self._connection, self._programs = connection, programs
        self._allotments = allot(numbered, identity.memory_words, baud_rate)
        if ring_words:
            self._allotments = {
                n: s._replace(ring_words=ring_words) for n, s in self._allotments.items()
            }
        self._setups = {channel: Setup.of(program) for channel, program in programs.items()}
        self._targets = {channel: _first_target(program) for channel, program in programs.items()}
        self._statuses: dict[Channel, Status] = {}
        self._line_period: float | None = None
        #: The ticket of each coil as it was found at its target. Any command since changes that.
        self._settled: dict[Channel, int] = {}

    @property
    def in_place(self) -> bool:
        return all(c.ready and c.setup and c.setup.same_as(s) for c, s in self._setups.items())

    def upload(self, fresh: bool, permit: Permit) -> int:
        allotments = self._allotments
        with self._off_if_it_fails():
            self._tell_of_reset()
            setups = {c: (s, self._may_stay_on(c)) for c, s in self._setups.items()}
            words = {
                (c.number, allotments[c.number].program): p.words for c, p in self._programs.items()
            }
            places = [_place(number, each) for number, each in allotments.items()]
            sent, self._statuses = load(self._connection, setups, words, places, fresh)
            self._tell_of_reset()
            self._check_inputs(*next(iter(self._statuses.items())))
            # Whoever turned a coil off wants it so. The tables are in place all the same.
            with contextlib.suppress(TurnedOff):
                self._reach([c for c in self._programs if self._may_stay_on(c)], permit)
        return sent

    def arm(self, software: bool, start: bool, permit: Permit) -> ArmedShot:
        connection = self._connection
        with self._off_if_it_fails():
            self._tell_of_reset()
            on = [c for c, p in self._programs.items() if p.start_current or self._may_stay_on(c)]
            off = [channel for channel in self._programs if channel not in on]
            connection.stop([channel.number for channel in off if connection.busy(channel.number)])
            self._reach(on, permit)
            with connection.orders:
                moved = any(connection.busy(c.number) for c in off) or not all(
                    map(self._is_ready, on)
                )
                if moved or not self.in_place:
                    raise DeviceError("another thread changed a coil meanwhile: arm again")
                return self._arm(software, start, permit)

    def _arm(self, software: bool, start: bool, permit: Permit) -> ArmedShot:
        connection = self._connection
        connection.shot = None
        self._settled.clear()

        def submit(channel: Channel, **flags: int) -> Request:
            length, ring = len(self._programs[channel].words), self._allotments[channel.number].ring
            return channel.submit(Command.ARM, length, ring, permit, software=software, **flags)

        # The last one lets the triggers in, so it must not overtake a repeat of another.
        *others, last = self._programs
        requests = [submit(channel, more=True) for channel in others]
        try:
            for channel, request in zip(others, requests, strict=True):
                channel.confirm(request)
        finally:
            connection.link.abandon(requests)
        last.confirm(submit(last, start=start))
        coils = {
            channel.number: ArmedCoil(
                program, self._allotments[channel.number], channel.protections, self._line_period
            )
            for channel, program in self._programs.items()
        }
        connection.shot = shot = ArmedShot(connection.link, connection.identity, coils)
        shot.wired, shot.given = not software, int(start)
        return shot

    @contextlib.contextmanager
    def _off_if_it_fails(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            with contextlib.suppress(LinkError):
                self._connection.stop([channel.number for channel in self._programs], wait=False)
            raise

    def _tell_of_reset(self) -> None:
        if self._connection.link.dropped:
            self._connection.link.dropped.clear()
            raise DeviceError(f"{DROPPED}. Then run the shot again")

    def _check_inputs(self, channel: Channel, status: Status) -> None:
        wanted = self._programs[channel].reference_clock
        if wanted is not None and status.reference_frequency is None:
            # A board that has only just started has not yet counted it.
            status = channel.pause()
        found = status.reference_frequency
        if wanted is not None and abs((found or 0) / wanted - 1) > _REFERENCE_TOLERANCE:
            has = "no signal" if found is None else f"{found / 1e6:.3f} MHz"
            raise DeviceError(
                f"the shot takes its time from a {wanted / 1e6:g} MHz reference, but that input "
                f"has {has}: check its source and its cable, or leave out reference_clock"
            )
        if any(program.mains is not None for program in self._programs.values()):
            for _ in range(round(_LOCK_TIME / PAUSE)):
                if status.line_locked and status.line_frequency:
                    self._check_line_frequency(status.line_frequency)
                    # It serves only a shot too short to show the period, so it can be rough. That
                    # keeps the traces independent of just when it was read.
                    self._line_period = 2 / round(2 * status.line_frequency)
                    return
                status = channel.pause()
            raise DeviceError(
                "the shot cancels the mains' field, but the controller cannot lock to the line "
                "input: check that it has a 3.3 V signal of 45 to 65 Hz, or leave out mains"
            )

    def _check_line_frequency(self, hertz: float) -> None:
        for program in self._programs.values():
            fitted = None if program.mains is None else fitted_frequency(program.mains)
            if fitted and not same_grid(fitted, hertz):
                raise DeviceError(
                    f"the mains correction was fitted at {fitted} Hz, but the line input has "
                    f"{hertz:.1f} Hz, so it could make the field worse: fit the scan again with "
                    f"line_frequency={hertz:.0f}"
                )

    def _may_stay_on(self, channel: Channel) -> bool:
        target, summary = self._targets[channel], channel.summary
        wanted = target.drive == summary.drive or bool(self._programs[channel].start_current)
        return summary.state == State.MANUAL and bool(target.drive) and wanted

    def _is_ready(self, channel: Channel) -> bool:
        summary = channel.summary
        return summary.state == State.MANUAL and summary.ticket == self._settled.get(channel)

    def _reach(self, channels: list[Channel], permit: Permit) -> None:
        """Ramps those coils to their targets, all at once, and lets them settle."""
        tickets = {}
        for channel in channels:
            target, status = self._targets[channel], self._statuses.pop(channel, None)
            if status and channel.holds(target, status) and _has_settled(channel, status):
                self._settled[channel] = channel.summary.ticket
            elif not self._is_ready(channel):
                tickets[channel] = channel.start_ramp(target, None, permit)
        self._statuses.clear()
        for channel, ticket in tickets.items():
            status, waited = channel.await_ramp(self._targets[channel], ticket), 0.0
            # The first reading may only be passing through. A coil that cannot get there trips.
            while status and not (waited and _has_settled(channel, status)):
                if waited > channel.settings.tracking_time:
                    break
                channel.check(status := channel.pause())
                waited += PAUSE
            permit.check(channel.number)
            self._settled[channel] = ticket


def _first_target(program: Program) -> Target:
    """Where a coil that is on must be when the trigger comes."""
    if program.start_current:
        return Target(Drive.CURRENT, round(program.start_current / program.settings.amps_per_code))
    first = first_segment(program)
    # A planned rise is planned from off.
    if first is None or first.kind == Kind.TRACK:
        return Target(Drive.OFF, 0)
    return Target(first.drive, int(first.values(program.settings)[0]))


def _has_settled(channel: Channel, status: Status) -> bool:
    error = 0.0 if status.setpoint is None else abs(status.current - status.setpoint)
    return error < max(_SETTLED * channel.settings.limits[1], 200 * channel.settings.amps_per_code)


def _place(channel: int, own: Allotment) -> Request:
    fields = PLACE.pack(
        program=own.program,
        ring_last=own.ring + own.ring_words - 1,
        history=own.history,
        history_words=own.history_steps * HISTORY_WORDS,
    )
    return Request(Op.PLACE, fields, channel=channel)


def _check_together(programs: list[Program]) -> None:
    if not programs:
        raise InputError("there is no program: give one for at least one channel")
    for name in ("section_starts", "reference_clock", "trigger_edge_type"):
        if len(found := {getattr(program, name) for program in programs}) > 1:
            raise InputError(
                f"the programs differ in their {name}, {' and '.join(sorted(map(repr, found)))}: "
                "a board's coils share one trigger and one clock, so compile them alike"
            )
