"""The limits on the current and on its slew, for the path that will really be played."""

from collections.abc import Callable

import numpy as np

from gateware_amaranth.interface.law import MOVE
from gateware_amaranth.interface.records import Drive

from ...coil.settings import CoilSettings
from ...errors import InputError
from ..track import Track
from ..written.instructions import SLEW_ROUNDING
from ..written.levels import Limits

#: The part of a MOVE word that only a planned move sets on its first sample.
_HELD = MOVE.largest("closing")
#: What an error calls a row's instruction.
RowName = Callable[[int], str]


def check_peak(track: Track, name: RowName, mains_peak: float, s: CoilSettings) -> None:
    current = np.where(track.drive == Drive.CURRENT, track.value, 0.0)
    row = int(current.argmax())
    peak = current[row]
    if peak and not peak + mains_peak <= Limits(s).highest[Drive.CURRENT]:
        raise InputError(
            f"{name(row)} reaches {peak + mains_peak:.8g} A with its corrections, above its limit "
            f"of {s.limits[1]:g} A: ask for less, or raise limits="
        )
    if s.supply_voltage is not None and s.coil_resistance is not None:
        ceiling = s.supply_voltage / s.coil_resistance
        if peak > ceiling + s.tracking_tolerance:
            raise InputError(
                f"{name(row)} reaches {peak:.6g} A, but supply_voltage / coil_resistance is only "
                f"{ceiling:.4g} A: ask for less, or raise the supply's voltage"
            )


def check_slew(before: Track, track: Track, name: RowName, s: CoilSettings) -> None:
    if s.max_slew is None:
        return
    drive = np.append(before.drive, track.drive)
    # In open loop the current is not known, so it may be as low as zero.
    current = np.where(drive == Drive.CURRENT, np.append(before.value, track.value), 0.0)
    slew = np.abs(np.diff(current)) * (drive[1:] == Drive.CURRENT) * s.sample_rate
    # After a brief off, a plan takes the current up again from where it has fallen to.
    slew[(drive[:-1] == Drive.OFF) & (track.move & _HELD > 0)] = 0
    if not (steep := slew > s.max_slew * SLEW_ROUNDING).any():
        return
    row = int(steep.argmax())
    cure = "ramp more slowly, and start each ramp from the present value (initial=None)"
    if drive[row] == Drive.GATE:
        cure = "the current is not known in open loop, so turn the coil off and ramp up from 0 A"
    raise InputError(
        f"{name(row)} changes the current at {slew[track.source == track.source[row]].max():.6g} "
        f"A/s, above max_slew={s.max_slew:g} A/s: {cure}"
    )
