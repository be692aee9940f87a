"""One coil of a board, in manual mode."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

from gateware_amaranth.interface.records import Drive

from ..coil.eddy import as_eddy_currents
from ..coil.gains import Gains, GainSchedule
from ..coil.mains import as_mains
from ..errors import InputError
from ..program import CoilSettings
from ..program.wire.gain_table import gain_rows
from ..program.wire.mains_table import mains_table
from .board.channel import Channel, Target
from .board.connection import Connection, Permit, TurnedOff
from .board.loading import load
from .board.setup import Setup
from .status import Status


class Coil:
    """One of `Controller.coils`. Any thread may call any method."""

    def __init__(self, connection: Connection, channel: Channel) -> None:
        self._connection, self._channel = connection, channel

    @property
    def validated(self) -> bool:
        """The validation ADC is protecting the coil, and is required until `validation=False`.

        A board forgets this when it is reset, so set it on a new connection if the old one had it.
        """
        return self._channel.validated

    @validated.setter
    def validated(self, required: bool) -> None:
        self._channel.validated = required

    def status(self) -> Status:
        """Until `configure` or `upload`, readings assume 150 A/V and a 0 to 10 V DAC."""
        return self._channel.status()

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
        connection, channel, table = self._connection, self._channel, gain_rows(gains, settings)
        mains, terms = as_mains(mains), as_eddy_currents(eddy_currents)
        setup = Setup(
            settings, table, len(table), mains and mains_table(mains, gains, settings, terms)
        )
        if (old := channel.setup) is not None:
            setup = replace(
                setup, use_reference=old.use_reference, falling_trigger=old.falling_trigger
            )
        connection.refuse_in_shot()
        if connection.busy(channel.number):
            channel.status()
        load(connection, {channel: (setup, True)}, {}, [], fresh=False)
        connection.link.dropped.discard(channel.number)

    def set_current(self, amps: float, rate: float | None = None, wait: bool = True) -> None:
        """Ramps the set-point at `rate` A/s, by default `manual_rate`. Below 0 A is off."""

        def target(settings: CoilSettings) -> Target:
            _check_range("a current", amps, settings.limits, "A")
            if rate is not None:
                _check_range("a rate", rate, (1e-3, settings.max_slew or math.inf), "A/s")
            return Target(
                Drive.OFF if amps < 0 else Drive.CURRENT, round(amps / settings.amps_per_code)
            )

        self._ramp(target, rate, wait)

    def set_gate(self, volts: float, rate: float | None = None, wait: bool = True) -> None:
        """Opens the loop and ramps the gate at `rate` V/s, by default `gate_ramp_down_rate`."""

        def target(settings: CoilSettings) -> Target:
            _check_range("a gate voltage", volts, settings.gate_limits, "V")
            if rate is not None:
                _check_range("a rate", rate, (1e-3, math.inf), "V/s")
            return Target(Drive.GATE, round(float(settings.gate_codes(volts))))

        self._ramp(target, rate, wait)

    def off(self, wait: bool = True) -> None:
        """Ramps this coil down. If it is in a shot, that aborts the shot on all its coils."""
        self._connection.off([self._channel.number], wait)

    def _ramp(
        self, checked: Callable[[CoilSettings], Target], rate: float | None, wait: bool
    ) -> None:
        permit, channel = Permit(self._connection), self._channel
        try:
            # The limits cannot change between the check and the command.
            with self._connection.orders:
                target = checked(channel.settings)
                ticket = channel.start_ramp(target, rate, permit) if target.drive else None
        except TurnedOff:
            if self._connection.halted:
                raise
            return
        if ticket is None:
            self.off(wait)
        elif wait:
            channel.await_ramp(target, ticket)


def _check_range(what: str, value: object, limits: tuple[float, float], unit: str) -> None:
    if not isinstance(value, Real) or not limits[0] <= float(value) <= limits[1]:
        raise InputError(
            f"{what} of {value} {unit} is outside its limits: give {limits[0]:g} to "
            f"{limits[1]:g} {unit}"
        )
