"""Takes each shot from its file to the board, and its results back."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...driver import Controller, DeviceError, Result, ShotError
from ...errors import FeshError
from ...record.conclusion import culprit
from ..reports import Missed
from .contact import Contact
from .jobs import Jobs
from .manual import ManualMode
from .shot_files import ShotFile

#: Seconds. BLACS ends a shot when the master clock has ended, so by then no trigger is still to
#: come. This allows for a dummy clock, which does not wait.
_TRIGGER_TIMEOUT = 1.0

Spawn = Callable[[Callable[[], None]], threading.Thread]


class _UnderWay(NamedTuple):
    file: ShotFile
    controller: Controller
    #: Fetches the record as it is written.
    drain: threading.Thread
    since: int


class Shots:
    """`Jobs` says what `since` is."""

    def __init__(
        self,
        contact: Contact,
        jobs: Jobs,
        manual: ManualMode,
        load: Callable[[Path], ShotFile],
        spawn: Spawn,
    ) -> None:
        self._contact, self._jobs, self._manual = contact, jobs, manual
        self._load, self._spawn = load, spawn
        self.under_way: _UnderWay | None = None
        #: The file and results of a shot that the tab has not yet been told of.
        self.unreported: tuple[ShotFile, dict[int, Result]] | None = None
        #: Bytes of table that the last shot needed.
        self.uploaded: int | None = None

    def start(self, path: Path, fresh: bool, since: int | None = None) -> None:
        contact, since = self._contact, self._jobs.accept(since)
        with self._jobs.job(), self._off_on_failure():
            file = self._load(path)
            if not file.programs:
                return
            if contact.controller is None:
                contact.connect()
            controller = self._jobs.allowed(since)
            contact.refuse_if_dropped()
            try:
                self.uploaded = controller.upload(file.programs, fresh)
                # Manual mode carries on with this shot's gains.
                contact.coils = contact.coils | file.coils
                self._manual.hand_over(file.coils)
                contact.refuse_if_dropped()
                controller.arm()
            except DeviceError:
                contact.refuse_if_dropped()
                self._jobs.refuse_if_overtaken(since)
                raise
            drain = self._spawn(lambda: file.follow(controller))
            self.under_way = _UnderWay(file, controller, drain, since)

    def finish(self, may_hold: bool = True) -> Missed | None:
        """Saves the traces. If the shot failed, turns the coils off and raises `ShotError`."""
        with self._jobs.job(), self._off_on_failure():
            if (shot := self.under_way) is None:
                return None
            coils, results = self._contact.coils, shot.controller.finish_each(_TRIGGER_TIMEOUT)
            shot.drain.join()
            self.under_way = None
            if self._jobs.last_off != shot.since and culprit(results) is None:
                # The programs had ended, but the master's shot had not.
                late = "aborted: Off was clicked before the shot had ended"
                results = {n: replace(result, error=late) for n, result in results.items()}
            if (first := culprit(results)) is not None or not may_hold:
                self._jobs.halt()
            else:
                self._contact.on |= {n for n in results if coils[n].settings.hold_after_shot}
            self.unreported = shot.file, results
            shot.file.save(results)
            if first is not None:
                whose = f"{coils[first].name}: " if len(coils) > 1 else ""
                copy = shot.file.keep_copy()
                raise ShotError(f"{whose}{results[first].error}. {copy}", results[first])
            words = {coils[n].name: result.missed for n, result in results.items() if result.missed}
            return Missed(shot.file.path.name, words) if words else None

    def abort(self) -> None:
        """Returns with the coils off, from any state."""
        self._jobs.halt()
        with self._jobs.job():
            shot, self.under_way = self.under_way, None
            try:
                self._contact.connected().off()
            except FeshError as error:
                self._contact.lose(error)
            if shot:
                shot.drain.join()

    @contextlib.contextmanager
    def _off_on_failure(self) -> Iterator[None]:
        """BLACS pauses after a failure, and the readings would keep a held current alive."""
        try:
            yield
        except BaseException:
            self.abort()
            raise
