"""All that the BLACS worker does, without BLACS or Qt: joins its parts, and reports on them."""

import itertools
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from ...driver import Controller
from ...driver.link.requests import Statistics
from ...shot_file import CoilDescription
from ..reports import Reading, ShotReport, shot_report
from .contact import Contact
from .jobs import Jobs
from .manual import ManualMode
from .shot_files import ShotFile
from .shots import Shots

#: Seconds between readings.
READING_INTERVAL = 0.2


class Session:
    """One job runs at a time, and may take long. `turn_off` and `read` never wait for it.

    A thread gives `publish` a `Reading` five times a second, and a `ShotReport` after each shot.
    `validated` are the channels that had a validation ADC in an earlier session.
    """

    def __init__(
        self,
        name: str,
        port: str,
        baud_rate: int,
        coils: Mapping[int, CoilDescription],
        publish: Callable[[Reading | ShotReport], None],
        validated: Iterable[int] = (),
    ) -> None:
        self._name, self._port, self._baud_rate, self._publish = name, port, baud_rate, publish
        self.contact = contact = Contact(self._open, port, coils, validated)
        self.jobs = jobs = Jobs(contact)
        self.manual = manual = ManualMode(name, contact, jobs)
        self.shots = shots = Shots(contact, jobs, manual, self._load, self._spawn)

        self.turn_off, self.clear_trip = jobs.turn_off, manual.clear_trip
        self.set_current, self.set_gate = manual.set_current, manual.set_gate
        self.start_shot, self.finish_shot, self.abort = shots.start, shots.finish, shots.abort

        self._serials = itertools.count()
        self._closed = threading.Event()
        self._reporter = self._spawn(self._report)

    def close(self) -> None:
        self._closed.set()
        self.turn_off()
        self.abort()
        self._reporter.join()
        self.contact.disconnect()

    def read(self) -> Reading:
        contact, between_jobs = self.contact, self.jobs.lock.acquire(blocking=False)
        try:
            # In a job or a shot, it is for them to decide what a failure means.
            statuses = contact.statuses(tend=between_jobs and self.shots.under_way is None)
            controller = contact.controller
            return Reading(
                time=time.monotonic(),
                serial=next(self._serials),
                statuses=statuses,
                problem=contact.dropped if statuses else contact.no_link,
                note=contact.note,
                identity=controller.identity if controller else None,
                statistics=replace(controller.statistics) if controller else Statistics(),
                targets={n: self.manual.heading(n, status) for n, status in enumerate(statuses)},
                validated=contact.validated,
                uploaded=self.shots.uploaded,
            )
        finally:
            if between_jobs:
                self.jobs.lock.release()

    def _report(self) -> None:
        while not self._closed.wait(READING_INTERVAL):
            # A reading between the round trips of a short job would add to the dead time.
            self.jobs.wait_for_short_job(READING_INTERVAL)
            self._publish(self.read())
            if unreported := self.shots.unreported:
                self.shots.unreported, (file, results) = None, unreported
                self._publish(shot_report(file.path.name, results, file.coils))

    def _open(self) -> Controller:
        return Controller(self._port, self._baud_rate)

    def _load(self, path: Path) -> ShotFile:
        return ShotFile(path, self._name)

    def _spawn(self, job: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=job, daemon=True)
        thread.start()
        return thread
