"""A board and its coils, from manual mode to a shot's results."""

import contextlib
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any, overload

from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.frames import DEFAULT_BAUD_RATE, Command, Op

from ..coil.gains import Gains, GainSchedule
from ..errors import DeviceError, FeshError, InputError, LinkError
from ..program import CoilSettings, Program
from ..record.conclusion import culprit
from ..record.result import Result, Samples, ShotError
from .board.channel import Channel
from .board.connection import Connection, Permit, TurnedOff
from .coil import Coil
from .link.port import open_port
from .link.requests import Link, Request, Statistics
from .shot.arming import LoadedShot
from .shot.drain import RESET_IN_SHOT
from .shot.running import ArmedShot
from .status import Identity, Status


class Controller:
    """Connects to `port`: a name such as 'COM7', a pyserial URL, or an open pyserial object.

    Methods that concern one coil act on `channel`, and `coils` has them for every coil. Connecting
    drives nothing. Any thread may call any method. Use it in a `with` block: closing ramps down
    the coils that this object turned on.
    """

    def __init__(self, port: Any, baud_rate: int = DEFAULT_BAUD_RATE, channel: int = 0) -> None:
        opened = port if hasattr(port, "read") else open_port(port, baud_rate)
        try:
            self._connection = connection = Connection(opened, str(opened.port))
            self._channels = [Channel(connection, number) for number in connection.channels]
            self._channel = self._channel_numbered(channel)
        except BaseException:
            opened.close()
            raise
        self._link, self._baud_rate = connection.link, baud_rate
        self._coils = tuple(Coil(connection, each) for each in self._channels)
        self._loaded: LoadedShot | None = None
        #: The upload, and the armed shot, were given as a mapping.
        self._uploaded_several = self._armed_several = False
        #: Test point: a ring smaller than the memory allows.
        self._ring_words: int | None = None
        self._keep_alive()

    def __enter__(self) -> "Controller":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        connection = self._connection
        if connection.closed:
            return
        connection.halted = True
        try:
            # Without a link, the lost heartbeat or the program's end turns the coil off.
            with contextlib.suppress(LinkError):
                connection.off(list(connection.driven), wait=True)
        finally:
            connection.close()

    @property
    def coils(self) -> tuple[Coil, ...]:
        """By channel."""
        return self._coils

    @property
    def identity(self) -> Identity:
        return self._connection.identity

    @property
    def statistics(self) -> Statistics:
        return self._link.statistics

    @property
    def resets(self) -> int:
        """How often this connection has found that the board had lost its configuration."""
        return self._link.resets

    def status(self) -> Status:
        """Until `configure` or `upload`, readings assume 150 A/V and a 0 to 10 V DAC."""
        return self._channel.status()

    def statuses(self) -> list[Status]:
        """Of every channel, in one round trip."""
        replies = self._connection.ask(Op.STATUS, self._connection.channels)
        return [each.read(reply) for each, reply in zip(self._channels, replies, strict=True)]

    def pause(self) -> Status:
        """Lets 10 ms of the controller's own time pass, which a virtual rig does more quickly."""
        return self._channel.pause()

    def configure(
        self,
        settings: CoilSettings,
        gains: Gains | GainSchedule,
        mains: Any = None,
        eddy_currents: Any = None,
    ) -> None:
        """Sets the wiring, limits, gains and mains correction for manual mode.

        A coil that is on stays on through new gains. New wiring or limits turn it off first.
        """
        self._coils[self._channel.number].configure(settings, gains, mains, eddy_currents)

    def set_current(self, amps: float, rate: float | None = None, wait: bool = True) -> None:
        """Ramps the set-point at `rate` A/s, by default `manual_rate`. Below 0 A is off."""
        self._coils[self._channel.number].set_current(amps, rate, wait)

    def set_gate(self, volts: float, rate: float | None = None, wait: bool = True) -> None:
        """Opens the loop and ramps the gate at `rate` V/s, by default `gate_ramp_down_rate`."""
        self._coils[self._channel.number].set_gate(volts, rate, wait)

    def off(self, wait: bool = True) -> None:
        """Ramps every coil down and disarms, from any state and whatever other threads are doing.

        No call that began earlier can raise a current afterwards. This aborts a shot; `finish`
        still has it.
        """
        self._connection.off(self._connection.channels, wait)

    def halt(self) -> None:
        """As `off(wait=False)`, and later calls cannot raise a current either, until `resume`."""
        self._connection.halted = True
        self.off(wait=False)

    def resume(self) -> None:
        self._connection.halted = False

    def clear(self) -> None:
        """Forgets every trip, once its ramp-down has ended. Does nothing if there is none."""
        with self._connection.orders:
            statuses = self.statuses()
            self._link.dropped.clear()
            if any(status.fault for status in statuses):
                self.off()
                # A coil that was still on has tripped as well by now.
                for channel in self._channels:
                    if channel.summary.fault:
                        channel.command(Command.CLEAR)

    def upload(self, program: Program | Mapping[int, Program], fresh: bool = False) -> int:
        """Takes one program, or one for each of several channels. Other coils are left alone.

        Gives the bytes of table sent: 0 if the controller has them, unless `fresh`. A coil that is
        on ramps to where its program starts, which may be off.
        """
        return self._upload(program, fresh, Permit(self._connection))

    def arm(self, software: bool = False, start: bool = False) -> None:
        """`software` ignores the trigger input; `start` gives the first trigger at once.

        First it brings each coil to the current that its program starts from.
        """
        self._arm(software, start, Permit(self._connection))

    def trigger(self) -> None:
        self._trigger(Permit(self._connection))

    def poll(self) -> bool:
        """Fetches some of the record, in about 10 ms. False once there is no more to fetch.

        A failure is kept for `finish` to report.
        """
        shot = self._connection.shot
        return shot is not None and shot.poll()

    def traces(self) -> dict[int, Samples]:
        """By channel, what has been fetched of the shot so far. It saves `finish` that work."""
        shot = self._connection.shot
        return {} if shot is None else shot.traces()

    def finish(self, timeout: float | None = None) -> Result | dict[int, Result]:
        """Fetches the rest of the record, and gives a `Result`, or one for each channel.

        Call it once the master clock's shot has ended: trigger pulses are counted until then. If
        the controller waits more than `timeout` seconds for a trigger, the shot is stopped. A
        failed shot gives results too, with their `error`, and every coil is then off.
        """
        several = self._armed_several
        results = self.finish_each(timeout)
        return results if several else results[self._channel.number]

    def finish_each(self, timeout: float | None = None) -> dict[int, Result]:
        """As `finish`, but by channel even for a single program."""
        if (shot := self._connection.shot) is None:
            raise DeviceError("there is no shot to finish: arm first")
        with self._off_on(Exception):
            results = shot.results(self._fetch(shot, timeout))
        if culprit(results) is not None and self._connection.shot is shot:
            with contextlib.suppress(LinkError):
                self.off()
        return results

    @overload
    def run(self, program: Program) -> Result: ...
    @overload
    def run(self, program: Mapping[int, Program]) -> dict[int, Result]: ...
    def run(self, program: Program | Mapping[int, Program]) -> Result | dict[int, Result]:
        """Runs a shot now, ending each wait at once. Raises `ShotError` if it fails."""
        permit = Permit(self._connection)
        self._upload(program, False, permit)
        with self._off_on(BaseException):
            shot = self._arm(True, True, permit)
            for _ in next(iter(shot.coils.values())).program.section_starts[1:]:
                while self.poll() and not self._at_wait(shot):
                    pass
                if self._at_wait(shot):
                    # Whoever turned it off has aborted the shot, and `finish` says so.
                    with contextlib.suppress(TurnedOff):
                        self._trigger(permit)
                    # Fresh replies only: one that was on its way may show the wait before.
                    self._connection.ask(Op.PAUSE, shot.channels)
            found = self.finish()
        if not isinstance(found, dict):
            found.check()
        elif (channel := culprit(found)) is not None:
            raise ShotError(f"ch{channel}: {found[channel].error}", found[channel])
        return found

    def _keep_alive(self) -> None:
        self._heartbeat = self._connection.start_heartbeat()

    def _channel_numbered(self, number: object) -> Channel:
        count = len(self._channels)
        if not isinstance(number, Integral) or not 0 <= int(number) < count:
            raise InputError(
                f"there is no channel {number!r}: the gateware on {self._connection.link.name} has "
                + ("only channel 0" if count == 1 else f"channels 0 to {count - 1}")
                + ". For more coils, build it with `fesh build --coils N` and flash it"
            )
        return self._channels[int(number)]

    @contextlib.contextmanager
    def _off_on(self, kind: type[BaseException]) -> Iterator[None]:
        try:
            yield
        except kind:
            with contextlib.suppress(LinkError):
                self.off()
            raise

    def _upload(self, program: Program | Mapping[int, Program], fresh: bool, permit: Permit) -> int:
        given = program if isinstance(program, Mapping) else {self._channel.number: program}
        programs = {self._channel_numbered(number): each for number, each in given.items()}
        loaded = LoadedShot(self._connection, programs, self._baud_rate, self._ring_words)
        self._connection.refuse_in_shot()
        self._loaded = None
        sent = loaded.upload(fresh, permit)
        self._loaded, self._uploaded_several = loaded, isinstance(program, Mapping)
        return sent

    def _arm(self, software: bool, start: bool, permit: Permit) -> ArmedShot:
        if self._loaded is None or not self._loaded.in_place:
            raise DeviceError("there is no program to arm: upload one first")
        self._connection.refuse_in_shot()
        self._armed_several = self._uploaded_several
        return self._loaded.arm(software, start, permit)

    def _trigger(self, permit: Permit) -> None:
        with self._connection.orders:
            shot = self._connection.shot
            channel = self._channels[min(shot.channels)] if shot else self._channel
            channel.command(Command.TRIGGER, permit=permit)
            if shot:
                shot.given += 1

    def _at_wait(self, shot: ArmedShot) -> bool:
        summaries = [self._link.summaries[channel] for channel in shot.channels]
        return all(each.waiting and each.state == State.RUNNING for each in summaries)

    def _fetch(self, shot: ArmedShot, timeout: float | None) -> int:
        """Gives the pulses that had come at its start. The record has any that came later."""
        channel, since = self._channels[min(shot.channels)], None
        count = Request(Op.STATUS, channel=channel.number)
        try:
            if shot.interruption is None:
                self._link.submit([count], urgent=True)
            while self.poll():
                if timeout is None or shot.timeout is not None or not channel.summary.waiting:
                    since = None
                    continue
                steps = channel.status().steps
                since = steps if since is None else since
                patience = timeout * shot.coils[channel.number].program.settings.sample_rate
                if steps - since > patience:
                    # Several short waits in a row look like one long one from here.
                    since = max(since, shot.last_trigger(channel.number))
                if steps - since > patience:
                    shot.timeout = timeout
                    self.off(wait=False)
            if shot.interruption is None:
                self._link.wait(count)
                if not count.summary.configured:
                    raise DeviceError(RESET_IN_SHOT)
                return channel.read(count).triggers
        except FeshError as error:
            shot.interrupt(error)
        finally:
            self._link.abandon([count])
        # The result tells of any reset.
        self._link.dropped.clear()
        return 0


def link_of(controller: Controller) -> Link:
    """For requests that a `Controller` never makes, such as the self-test's."""
    return controller._link
