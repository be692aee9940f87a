"""The BLACS worker: BLACS's calls, passed on to a `Session`."""

from pathlib import Path

from blacs.tab_base_classes import Worker
from labscript_utils.shared_drive import path_to_local

from .blacs_parts.reports import Reading
from .blacs_parts.routes import Ports, WorkerEnd
from .blacs_parts.worker.session import Session
from .errors import FeshError
from .shot_file import Coil

__all__ = ["FeshbachServoWorker"]


class FeshbachServoWorker(Worker):
    """An exception would put a traceback in the tab, so the expected ones go back as words."""

    # BLACS sets these before `init`, from the connection table and from the tab.
    com_port: str
    baud_rate: int
    coils: dict[int, Coil]
    validated: list[int]
    tab_ports: Ports

    def init(self) -> None:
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

    def transition_to_manual(self) -> bool:
        try:
            self._session.finish_shot()
        except FeshError as error:
            self._fail(error)
            return False
        return True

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
