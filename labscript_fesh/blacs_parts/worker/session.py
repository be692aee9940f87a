"""All that the BLACS worker does, without BLACS or Qt."""

import contextlib
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...driver import Controller, DeviceError, Drive, LinkError, Result, ShotError, State, Status
from ...driver.coil import Coil as Driven
from ...driver.link.requests import Statistics
from ...errors import FeshError
from ...record.verdict import culprit
from ...shot_file import Coil
from ..reports import Reading, ShotReport, shot_traces
from .shots import ShotFile

READING_INTERVAL = 0.2
_RECONNECT_INTERVAL = 1.0
#: BLACS ends a shot when the master clock has ended, so by then no trigger is still to come.
#: This allows for a dummy clock, which does not wait.
_TRIGGER_TIMEOUT = 1.0


class _Shot(NamedTuple):
    file: ShotFile
    controller: Controller
    #: Fetches the record as it is written.
    drain: threading.Thread
    #: `Session.stops` when the shot was asked for.
    since: int


class Session:
    """Keeps one servo's link up, and takes its coils through manual mode and shots.

    One step runs at a time, and may take long. `turn_off` and `read` never wait for it. A method
    that drives takes `since`, the value of `stops` when the user asked (by default, now), and is
    refused if an Off has come after that.

    A thread gives `publish` a `Reading` five times a second, and a `ShotReport` after each shot.
    `validated` are the channels that had a validation ADC in an earlier session.
    """

    def __init__(
        self,
        name: str,
        port: str,
        baud_rate: int,
        coils: Mapping[int, Coil] | Coil | None,
        publish: Callable[[Reading | ShotReport], None],
        validated: Iterable[int] = (),
    ) -> None:
        self._name, self._port, self._baud_rate, self._publish = name, port, baud_rate, publish
        self._coils = {0: coils} if isinstance(coils, Coil) else dict(coils or {})
        self._validated = frozenset(validated)
        #: Held through each step, and through each reading between steps.
        self._lock = threading.RLock()
        self._step_begun = -math.inf
        #: Puts each Off either before or after the leave to drive.
        self._order = threading.Lock()
        self.stops = 0
        self._controller: Controller | None = None
        self._resets = 0
        self._no_link = self._dropped = self._note = ""
        #: The channels that were on when last known, and have not been told to go off.
        self._on: set[int] = set()
        self._targets: dict[int, float] = {}
        self._shot: _Shot | None = None
        self._unreported: tuple[str, dict[int, Result]] | None = None
        self._uploaded: int | None = None
        self._serials = itertools.count()
        # A port that has never answered may be another instrument's, so it is left alone.
        self._next_attempt = math.inf
        try:
            self._connect()
        except FeshError as error:
            self._no_link = f"{error}. Then restart this tab"
        self._closed = threading.Event()
        self._watcher = self._spawn(self._watch)

    def close(self) -> None:
        self._closed.set()
        self.abort()
        self._watcher.join()
        self._disconnect()

    def turn_off(self) -> None:
        """Starts every coil's ramp-down, from any thread. Even a shot being prepared fails."""
        with self._order:
            self.stops += 1
            self._on = set()
            # Without a link the lost heartbeat turns them off, as does reconnecting.
            with contextlib.suppress(FeshError):
                self._connected().halt()

    def abort(self) -> None:
        """Returns with the coils off, from any state."""
        self.turn_off()
        with self._step():
            shot, self._shot = self._shot, None
            try:
                self._connected().off()
            except FeshError as error:
                self._lose_link(error)
            if shot:
                shot.drain.join()

    def clear_trip(self) -> None:
        with self._step():
            self._connected().clear()
            self._dropped = self._note = ""

    def set_current(self, amps: float, channel: int = 0, since: int | None = None) -> None:
        """Starts a ramp. Zero is off."""
        settings = self._coil(channel).settings
        step = settings.amps_per_code
        if amps < step:
            with self._step():
                self._on.discard(channel)
                self._connected().coils[channel].off(wait=False)
            return
        # A limit that has been to gauss and back may be out by a rounding error.
        amps = next((limit for limit in settings.limits if abs(amps - limit) < step), amps)
        with self._manual(channel, amps, since) as coil:
            coil.set_current(amps, wait=False)

    def set_gate(self, volts: float, channel: int = 0, since: int | None = None) -> None:
        with self._manual(channel, volts, since) as coil:
            coil.set_gate(volts, wait=False)

    def start_shot(self, path: Path, fresh: bool, since: int | None = None) -> None:
        since = self.stops if since is None else since
        with self._step(), self._off_on_failure():
            file = self._load(path)
            if not file.programs:
                return
            if self._controller is None:
                self._connect()
            controller = self._allowed(since)
            self._refuse_if_dropped()
            try:
                self._uploaded = controller.upload(file.programs, fresh)
                # Manual mode carries on with this shot's gains.
                self._coils = self._coils | file.coils
                self._targets = {n: x for n, x in self._targets.items() if n not in file.coils}
                self._refuse_if_dropped()
                controller.arm()
            except DeviceError:
                self._refuse_if_dropped()
                self._refuse_if_stopped(since)
                raise
            drain = self._spawn(lambda: file.follow(controller))
            self._shot = _Shot(file, controller, drain, since)

    def finish_shot(self) -> None:
        """Saves the traces. If the shot failed, turns the coils off and raises `ShotError`."""
        with self._step(), self._off_on_failure():
            if (shot := self._shot) is None:
                return
            results = shot.controller.finish_each(_TRIGGER_TIMEOUT)
            shot.drain.join()
            self._shot = None
            if self.stops != shot.since and culprit(results) is None:
                # The programs had ended, but the master's shot had not.
                late = "aborted: Off was clicked before the shot had ended"
                results = {n: replace(result, error=late) for n, result in results.items()}
            if (first := culprit(results)) is not None:
                self.turn_off()
            else:
                self._on |= {n for n in results if self._coils[n].settings.hold_after_shot}
            self._unreported = shot.file.path.name, results
            shot.file.save(results)
            if first is not None:
                whose = f"{self._coils[first].name}: " if len(self._coils) > 1 else ""
                copy = shot.file.keep_copy()
                raise ShotError(f"{whose}{results[first].error}. {copy}", results[first])

    def read(self) -> Reading:
        between_steps = self._lock.acquire(blocking=False)
        try:
            # In a step or a shot, it is for them to decide what a failure means.
            statuses = self._statuses(tend=between_steps and self._shot is None)
            controller = self._controller
            return Reading(
                time=time.monotonic(),
                serial=next(self._serials),
                statuses=statuses,
                problem=self._dropped if statuses else self._no_link,
                note=self._note,
                identity=controller.identity if controller else None,
                statistics=replace(controller.statistics) if controller else Statistics(),
                targets={n: self._heading(n, status) for n, status in enumerate(statuses)},
                validated=self._validated,
                uploaded=self._uploaded,
            )
        finally:
            if between_steps:
                self._lock.release()

    def _heading(self, channel: int, status: Status) -> float | None:
        if status.state is not State.MANUAL:
            return None
        # With no target of ours, a shot has left it holding.
        present = status.gate if status.drive is Drive.GATE else status.setpoint
        return self._targets.get(channel, present)

    def _statuses(self, tend: bool) -> Sequence[Status]:
        try:
            if tend and self._controller is None and time.monotonic() >= self._next_attempt:
                self._next_attempt = time.monotonic() + _RECONNECT_INTERVAL
                self._connect()
            if (controller := self._controller) is None:
                return ()
            statuses = controller.statuses()
            self._validated |= {n for n in self._coils if controller.coils[n].validated}
            if tend:
                self._notice_reset()
                live = (State.MANUAL, State.ARMED, State.RUNNING)
                self._on = {n for n in self._coils if statuses[n].state in live}
            return statuses
        except FeshError as error:
            self._no_link = str(error)
            if tend:
                self._disconnect()
            return ()

    def _watch(self) -> None:
        while not self._closed.wait(READING_INTERVAL):
            # A reading between the round trips of a short step would add to the dead time.
            young = READING_INTERVAL - (time.monotonic() - self._step_begun)
            if young > 0 and self._lock.acquire(timeout=young):
                self._lock.release()
            self._publish(self.read())
            if unreported := self._unreported:
                self._unreported, (name, results) = None, unreported
                traces = {n: shot_traces(result) for n, result in results.items()}
                self._publish(ShotReport(name, culprit(results) is not None, traces))

    @contextlib.contextmanager
    def _step(self) -> Iterator[None]:
        with self._lock:
            self._step_begun = time.monotonic()
            yield

    @contextlib.contextmanager
    def _off_on_failure(self) -> Iterator[None]:
        """BLACS pauses after a failure, and the readings would keep a held current alive."""
        try:
            yield
        except BaseException:
            self.abort()
            raise

    @contextlib.contextmanager
    def _manual(self, channel: int, target: float, since: int | None) -> Iterator[Driven]:
        since = self.stops if since is None else since
        with self._step():
            coil, driven = self._coil(channel), self._allowed(since).coils[channel]
            status = driven.status()
            self._notice_reset()
            if coil.settings.interlock and not status.interlock_closed:
                raise DeviceError("the external interlock is open: put right what it guards")
            if status.state is State.IDLE:
                driven.configure(coil.settings, coil.gains, coil.mains, coil.eddy_currents)
            yield driven
            self._targets[channel] = target
            self._on.add(channel)

    def _coil(self, channel: int) -> Coil:
        if channel not in self._coils:
            raise DeviceError(
                f"{self._name} has no coil on ch{channel}: add one to the connection table"
            )
        return self._coils[channel]

    def _allowed(self, since: int) -> Controller:
        """The controller, free to drive until the next Off."""
        with self._order:
            self._refuse_if_stopped(since)
            controller = self._connected()
            controller.resume()
            return controller

    def _refuse_if_stopped(self, since: int) -> None:
        if since != self.stops:
            raise DeviceError("Off was clicked meanwhile")

    def _refuse_if_dropped(self) -> None:
        self._notice_reset()
        if self._dropped:
            raise DeviceError(self._dropped)

    def _notice_reset(self) -> None:
        if (resets := self._connected().resets) != self._resets:
            self._resets = resets
            if not self._tell_drop("the controller was reset", "Check its power"):
                self._note = (
                    f"the controller was reset at {time.strftime('%X')}, and has forgotten how "
                    "warm the coils and MOSFETs are. Check its power"
                )

    def _tell_drop(self, cause: str, cure: str) -> bool:
        """If a current has gone with no trip to show for it, that has to be cleared like one."""
        names = " and ".join(self._coils[n].name for n in sorted(self._on))
        self._on = set()
        if names:
            self._dropped = (
                f"{cause}, which had dropped the current in {names} by {time.strftime('%X')}. "
                f"{cure}, then clear the trip"
            )
        return bool(names)

    def _connect(self) -> None:
        with contextlib.ExitStack() as on_failure:
            controller = on_failure.enter_context(self._open())
            # A worker that was restarted, or cut off, may have left them on.
            controller.off()
            if (highest := max(self._coils, default=0)) >= (built := controller.identity.channels):
                raise DeviceError(
                    f"the connection table has {self._coils[highest].name} on ch{highest}, but the "
                    f"gateware on {self._port} drives only {built} coil{'s' * (built > 1)}: "
                    f"load one from `fesh build --coils {2 if highest < 2 else 4}`"
                )
            self._next_attempt = time.monotonic() + _RECONNECT_INTERVAL
            for channel, coil in self._coils.items():
                controller.coils[channel].validated = channel in self._validated
                # The next use meets the same refusal, and meanwhile the readings show why.
                with contextlib.suppress(DeviceError):
                    controller.coils[channel].configure(
                        coil.settings, coil.gains, coil.mains, coil.eddy_currents
                    )
            on_failure.pop_all()
        self._controller, self._resets = controller, controller.resets
        self._tell_drop("the link was lost", "Check the cable and the controller's power")

    def _connected(self) -> Controller:
        if (controller := self._controller) is None:
            raise LinkError(self._no_link)
        return controller

    def _lose_link(self, error: FeshError) -> None:
        self._no_link = str(error)
        self._disconnect()

    def _disconnect(self) -> None:
        controller, self._controller = self._controller, None
        if controller:
            self._validated |= {n for n in self._coils if controller.coils[n].validated}
            # A port that has vanished may fail to close.
            with contextlib.suppress(OSError):
                controller.close()

    def _open(self) -> Controller:
        return Controller(self._port, self._baud_rate)

    def _load(self, path: Path) -> ShotFile:
        return ShotFile(path, self._name)

    def _spawn(self, job: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=job, daemon=True)
        thread.start()
        return thread
