"""Warns of currents that the schedule shows to be out of the coil's reach.

These are not refused, since the supply may have been changed since the coil was measured.
"""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.static_curve import static_curve
from ..track import Track
from ..written.script import Script

#: A hold is missed if the current is this fraction above it.
_MISSED_HOLD = 0.01
#: Of the upper limit. A ramp from 0 A, or a hold there, is missed if more than this flows.
_MISSED_ZERO = 1e-3


class ReachCheck:
    """Each kind of warning is given once, since its cure serves the whole shot."""

    def __init__(self, script: Script) -> None:
        self._script, self._warned = script, set[str]()
        self._curves = [static_curve(each) for each in script.schedules]

    def follow(self, track: Track) -> None:
        settings = self._script.settings
        lowest, highest = settings.gate_limits
        for index, curve in enumerate(self._curves):
            own = track.schedule == index
            closed, opened = (own & (track.drive == it) for it in (Drive.CURRENT, Drive.GATE))

            ceiling = curve.most_current(highest)
            self._warn(
                "ceiling",
                track,
                closed & (track.value > ceiling),
                f"asks for more than the {ceiling:.4g} A that the schedule shows the supply can "
                f"drive with the gate at {highest:g} V, so the coil will fall short or trip: ask "
                "for less, or raise the supply's voltage and tune again",
            )
            floor = float(curve.least_current(lowest))
            missed = track.value < floor - _MISSED_ZERO * settings.limits[1]
            if floor:
                held = (track.count != 1) & (track.value > 0)
                missed |= held & (track.value * (1 + _MISSED_HOLD) < floor)
            self._warn(
                "floor",
                track,
                closed & missed,
                f"asks for less than the {floor:.4g} A that the schedule shows to flow with the "
                f"gate at its lower limit of {lowest:g} V: lower gate_limits, or call off(t)",
            )
            tripping = curve.gate_reaching(settings.over_current)
            if opened.any():
                self._warn(
                    "open loop",
                    track,
                    opened & (track.value > tripping) & (track.count != 1),
                    f"holds the gate above {tripping:.3g} V, at which the schedule shows that the "
                    f"current reaches over_current={settings.over_current:g} A: give fewer volts",
                )

    def _warn(self, kind: str, track: Track, rows: NDArray[np.bool_], text: str) -> None:
        if kind not in self._warned and rows.any():
            sources = np.unique(track.source[rows]).tolist()
            if any(self._script.warn_of(source, text) for source in sources):
                self._warned.add(kind)
