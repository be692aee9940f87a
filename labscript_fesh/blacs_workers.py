"""The BLACS worker: BLACS's calls, passed on to a `Session`."""

import logging
from pathlib import Path

from blacs.tab_base_classes import Worker
from labscript_utils.shared_drive import path_to_local

from .blacs_parts.reports import Missed, Reading
from .blacs_parts.routes import Ports, WorkerEnd
from .blacs_parts.worker.session import Session
from .errors import FeshError
from .shot_file import CoilDescription

__all__ = ["FeshbachServoWorker"]

_LOG = logging.getLogger("labscript_fesh")


class _Relay(logging.Handler):
    """Passes the package's log on to BLACS's, under the worker's name."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__()
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        self._logger.log(record.levelno, "%s", record.getMessage())


class FeshbachServoWorker(Worker):
    """An exception would put a traceback in the tab, so the expected ones go back as words."""

    # BLACS sets these before `init`, from the connection table and from the tab.
    com_port: str
    baud_rate: int
    coils: dict[int, CoilDescription]
    validated: list[int]
    tab_ports: Ports

    def init(self) -> None:
        _LOG.addHandler(_Relay(self.logger))
        self.log_frames(False)
        self._failure = ""
        self._routes = WorkerEnd(self.parent_host, self.tab_ports)
        self._session = Session(
            self.device_name,
            self.com_port,
            self.baud_rate,
            self.coils,
            self._routes.publish,
            self.validated,
        )
        self._routes.listen(self._session.turn_off)

    def shutdown(self) -> None:
        self._session.close()
        self._routes.close()

    def log_frames(self, wanted: bool) -> None:
        """BLACS's log takes every level, so the choice is made here."""
        _LOG.setLevel(logging.DEBUG if wanted else logging.INFO)

    def manual(self, action: str, *values: float, offs: int | None = None) -> tuple[Reading, str]:
        """The reading after one of the tab's controls has acted, and why it was refused, if so."""
        refusal, order = "", {} if offs is None else {"since": offs}
        try:
            getattr(self._session, action)(*values, **order)
        except FeshError as error:
            refusal = str(error)
        return self._session.read(), refusal

    def transition_to_buffered(
        self,
        device_name: str,
        h5_file: str,
        front_panel_values: dict[str, float],
        fresh: bool,
        offs: int | None = None,
    ) -> dict[str, float] | None:
        self._failure = ""
        try:
            self._session.start_shot(Path(path_to_local(h5_file)), fresh, offs)
        except FeshError as error:
            self._fail(error)
            return None
        # No final values: the tab shows what the controller reports, trip or no trip.
        return {}

    def transition_to_manual(self, may_hold: bool = True) -> bool | Missed:
        """False only if the shot failed. A miss comes with the reply, to save a round trip."""
        try:
            missed = self._session.finish_shot(may_hold)
        except FeshError as error:
            self._fail(error)
            return False
        if missed:
            self.logger.warning("The shot %s missed: %s", *missed)
        return missed or True

    def failure(self) -> str:
        """Why the last transition failed."""
        return self._failure

    def abort_buffered(self) -> bool:
        self._session.abort()
        return True

    abort_transition_to_buffered = abort_buffered

    def _fail(self, error: FeshError) -> None:
        self._failure = str(error)
        self.logger.error("The shot failed: %s", error)
