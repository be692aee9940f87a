"""Carries out what the user does with the tab's controls."""

import contextlib
from collections.abc import Collection, Iterator

from ... import driver
from ...driver import DeviceError, Drive, State, Status
from ...shot_file import CoilDescription
from .contact import Contact
from .jobs import Jobs


class ManualMode:
    """`Jobs` says what `since` is."""

    def __init__(self, servo: str, contact: Contact, jobs: Jobs) -> None:
        self._servo, self._contact, self._jobs = servo, contact, jobs
        self._targets: dict[int, float] = {}

    def set_current(self, amps: float, channel: int = 0, since: int | None = None) -> None:
        """Starts a ramp. Zero is off."""
        since = self._jobs.accept(since)
        settings = self._coil(channel).settings
        step = settings.amps_per_code
        if amps < step:
            with self._jobs.job():
                self._contact.on.discard(channel)
                self._contact.connected().coils[channel].off(wait=False)
            return
        # A limit that has been to gauss and back may be out by a rounding error.
        amps = next((limit for limit in settings.limits if abs(amps - limit) < step), amps)
        with self._driving(channel, amps, since) as coil:
            coil.set_current(amps, wait=False)

    def set_gate(self, volts: float, channel: int = 0, since: int | None = None) -> None:
        with self._driving(channel, volts, self._jobs.accept(since)) as coil:
            coil.set_gate(volts, wait=False)

    def clear_trip(self) -> None:
        with self._jobs.job():
            self._contact.clear_trip()

    def heading(self, channel: int, status: Status) -> float | None:
        """Amperes in closed loop, volts in open loop, and None outside manual mode."""
        if status.state is not State.MANUAL:
            return None
        # With no target of ours, a shot has left it holding.
        present = status.gate if status.drive is Drive.GATE else status.setpoint
        return self._targets.get(channel, present)

    def hand_over(self, channels: Collection[int]) -> None:
        """A shot is taking those coils."""
        self._targets = {n: target for n, target in self._targets.items() if n not in channels}

    @contextlib.contextmanager
    def _driving(self, channel: int, target: float, since: int) -> Iterator[driver.Coil]:
        with self._jobs.job():
            coil, driven = self._coil(channel), self._jobs.allowed(since).coils[channel]
            status = driven.status()
            self._contact.notice_reset()
            if coil.settings.interlock and not status.interlock_closed:
                raise DeviceError("the external interlock is open: put right what it guards")
            if status.state is State.IDLE:
                driven.configure(coil.settings, coil.gains, coil.mains, coil.eddy_currents)
            yield driven
            self._targets[channel] = target
            self._contact.on.add(channel)

    def _coil(self, channel: int) -> CoilDescription:
        if channel not in self._contact.coils:
            raise DeviceError(
                f"{self._servo} has no coil on ch{channel}: add one to the connection table"
            )
        return self._contact.coils[channel]
