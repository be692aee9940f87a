"""Keeps one servo's link up, and notices a current that went with no trip to show for it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

from ...driver import Controller, DeviceError, LinkError, State, Status
from ...errors import FeshError
from ...shot_file import CoilDescription

#: Seconds between attempts to open a port that has stopped answering.
_RECONNECT_INTERVAL = 1.0


class Contact:
    """`validated` are the channels that had a validation ADC in an earlier session."""

    def __init__(
        self,
        open_controller: Callable[[], Controller],
        port: str,
        coils: Mapping[int, CoilDescription],
        validated: Iterable[int],
    ) -> None:
        self._open, self._port = open_controller, port
        #: By channel, with the gains of the latest shot.
        self.coils = dict(coils)
        self.validated = frozenset(validated)
        #: None without a link, and `no_link` then says why.
        self.controller: Controller | None = None
        self.no_link = ""
        #: The channels that were on when last known, and have not been told to go off.
        self.on: set[int] = set()
        #: How a current was lost, which must be cleared like a trip; and a reset that lost none.
        self.dropped = self.note = ""
        self._resets = 0
        # A port that has never answered may be another instrument's, so it is left alone.
        self.next_attempt = math.inf
        try:
            self.connect()
        except FeshError as error:
            self.no_link = f"{error}. Then restart this tab"

    def connected(self) -> Controller:
        if (controller := self.controller) is None:
            raise LinkError(self.no_link)
        return controller

    def connect(self) -> None:
        with contextlib.ExitStack() as on_failure:
            controller = on_failure.enter_context(self._open())
            # A worker that was restarted, or cut off, may have left them on.
            controller.off()
            if (highest := max(self.coils, default=0)) >= (built := controller.identity.channels):
                raise DeviceError(
                    f"the connection table has {self.coils[highest].name} on ch{highest}, but the "
                    f"gateware on {self._port} drives only {built} coil{'s' * (built > 1)}: "
                    f"load one from `fesh build --coils {2 if highest < 2 else 4}`"
                )
            self.next_attempt = time.monotonic() + _RECONNECT_INTERVAL
            for channel, coil in self.coils.items():
                controller.coils[channel].validated = channel in self.validated
                # The next use meets the same refusal, and meanwhile the readings show why.
                with contextlib.suppress(DeviceError):
                    controller.coils[channel].configure(
                        coil.settings, coil.gains, coil.mains, coil.eddy_currents
                    )
            on_failure.pop_all()
        self.controller, self._resets = controller, controller.resets
        self._tell_drop("the link was lost", "Check the cable and the controller's power")

    def lose(self, error: FeshError) -> None:
        self.no_link = str(error)
        self.disconnect()

    def disconnect(self) -> None:
        controller, self.controller = self.controller, None
        if controller:
            self._remember_validated(controller)
            # A port that has vanished may fail to close.
            with contextlib.suppress(OSError):
                controller.close()

    def statuses(self, tend: bool) -> Sequence[Status]:
        """Empty without a link. With `tend`, it also acts on what it finds, and reconnects."""
        try:
            if tend and self.controller is None and time.monotonic() >= self.next_attempt:
                self.next_attempt = time.monotonic() + _RECONNECT_INTERVAL
                self.connect()
            if (controller := self.controller) is None:
                return ()
            statuses = controller.statuses()
            self._remember_validated(controller)
            if tend:
                self.notice_reset()
                live = (State.MANUAL, State.ARMED, State.RUNNING)
                self.on = {n for n in self.coils if statuses[n].state in live}
            return statuses
        except FeshError as error:
            self.no_link = str(error)
            if tend:
                self.disconnect()
            return ()

    def clear_trip(self) -> None:
        self.connected().clear()
        self.dropped = self.note = ""

    def refuse_if_dropped(self) -> None:
        self.notice_reset()
        if self.dropped:
            raise DeviceError(self.dropped)

    def notice_reset(self) -> None:
        if (resets := self.connected().resets) != self._resets:
            self._resets = resets
            if not self._tell_drop("the controller was reset", "Check its power"):
                self.note = (
                    f"the controller was reset at {time.strftime('%X')}, and has forgotten how "
                    "warm the coils and MOSFETs are. Check its power"
                )

    def _tell_drop(self, cause: str, cure: str) -> bool:
        """False if no coil was on."""
        names = " and ".join(self.coils[n].name for n in sorted(self.on))
        self.on = set()
        if names:
            self.dropped = (
                f"{cause}, which had dropped the current in {names} by {time.strftime('%X')}. "
                f"{cure}, then clear the trip"
            )
        return bool(names)

    def _remember_validated(self, controller: Controller) -> None:
        self.validated |= {n for n in self.coils if controller.coils[n].validated}
