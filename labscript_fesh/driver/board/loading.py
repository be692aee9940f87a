"""Puts settings, gains and programs in place, and keeps a coil on through that where it can."""

import contextlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.frames import Command, Op

from ...errors import DeviceError, FeshError
from ..link.requests import Request
from ..status import Status, read_status
from .channel import Channel
from .connection import Connection
from .setup import Setup, check_adcs
from .upload import Where


def load(
    connection: Connection,
    setups: Mapping[Channel, tuple[Setup, bool]],
    programs: Mapping[Where, NDArray[np.uint32]],
    others: list[Request],
    fresh: bool,
) -> tuple[int, dict[Channel, Status]]:
    """Configures, uploads and checks the ADCs, in one round trip if all goes as last time.

    With each setup goes whether its coil may stay on. Gives the bytes sent, and each coil's status.
    """

    def stays_on(coil: Channel) -> bool:
        (setup, may), old = setups[coil], coil.setup
        return (
            may
            and coil.ready
            and coil.summary.state == State.MANUAL
            and bool(old and old.wired_as(setup))
        )

    def must_stop() -> list[int]:
        return [c.number for c in setups if connection.busy(c.number) and not stays_on(c)]

    # Outside the lock, so that the other coils can be served meanwhile.
    connection.stop(must_stop())
    with connection.orders:
        connection.refuse_in_shot()
        connection.stop(must_stop())
        try:
            new = {coil: setup for coil, (setup, _) in setups.items()}
            return _load(connection, new, set(filter(stays_on, setups)), programs, others, fresh)
        except BaseException:
            # A coil may be frozen half way through a change of gains.
            with contextlib.suppress(FeshError):
                connection.stop([coil.number for coil in setups], wait=False)
            raise


def _load(
    connection: Connection,
    setups: dict[Channel, Setup],
    live: set[Channel],
    programs: Mapping[Where, NDArray[np.uint32]],
    others: list[Request],
    fresh: bool,
) -> tuple[int, dict[Channel, Status]]:
    link = connection.link
    idle = [coil for coil in setups if coil not in live]
    retuned = [coil for coil in live if coil.setup and not coil.setup.same_as(setups[coil])]
    for coil in retuned:
        coil.command(Command.RETUNE)
    for coil in idle:
        coil.ready = False
    tables = {
        (coil.number, address): words
        for coil in (*idle, *retuned)
        for address, words in setups[coil].tables.items()
    }
    asked = {coil: Request(Op.STATUS, channel=coil.number) for coil in setups}
    first = {coil: coil.configuration(setups[coil]) for coil in idle}
    before = [*asked.values(), *first.values(), *others]
    sent = connection.uploader.upload({**tables, **programs}, fresh, before)

    statuses = {}
    for coil, setup in setups.items():
        status = statuses[coil] = read_status(asked[coil], setup.settings)
        if not coil.summary.configured:
            coil.check(status)
        if coil in live and coil not in retuned:
            continue
        # The validation ADC may have come meanwhile.
        again = coil.configuration(setup)
        done = coil in first and again.payload == first[coil].payload
        with coil.named():
            refused = not done and link.call(again).verdict
            if refused or (coil in live and coil.summary.state == State.IDLE):
                raise DeviceError("the coil was turned off while its gains were changed: try again")
            check_adcs(status, setup.settings, coil.validated)
            if coil in idle:
                coil.check_off(status, setup.settings)
        coil.setup, coil.ready = setup, True
        coil.protections = setup.protections(coil.validated)
    return sent, statuses
