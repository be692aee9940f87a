"""The BLACS tab: joins what it shows to BLACS's states and to the worker."""

from collections.abc import Generator
from functools import partial
from html import escape
from queue import Queue
from typing import Any

from blacs.device_base_class import DeviceTab
from blacs.tab_base_classes import (
    MODE_BUFFERED,
    MODE_MANUAL,
    MODE_TRANSITION_TO_BUFFERED,
    MODE_TRANSITION_TO_MANUAL,
    define_state,
)
from labscript_utils.shared_drive import path_to_agnostic
from qtutils import inmain_later

from .blacs_parts.reports import Missed, Reading, ShotReport
from .blacs_parts.routes import Report, TabEnd
from .blacs_parts.tab.misses import Misses
from .blacs_parts.tab.overview import Overview
from .blacs_parts.tab.panel import Panel, is_open_loop
from .blacs_parts.tab.room import fit_to_its_text
from .blacs_parts.tab.shot_queue import ShotQueue
from .blacs_parts.tab.units import Setpoint
from .blacs_parts.wiring import connections, running_coils
from .driver import State

__all__ = ["FeshbachServoTab"]

_WORKER = "main_worker"
_ANY_MODE = MODE_MANUAL | MODE_BUFFERED | MODE_TRANSITION_TO_BUFFERED | MODE_TRANSITION_TO_MANUAL
_DECIMALS = 4
#: Seconds that a closing tab gives its worker to turn the coils off.
_LAST_OFF = 0.5
#: An error in the tab turns it red and holds the queue. The header has the details.
_ALARM = "The controller needs attention: see the message above."
_RECOMPILED = (
    "the connection table has changed since BLACS started. This tab keeps the limits that BLACS "
    "runs: restart BLACS to use the new ones"
)
_NOT_FOLLOWED = (
    "this tab cannot follow the queue of this version of BLACS, so it would not see another "
    "device's failure. It holds no current by hand or after a shot: install BLACS 3.2, or a newer "
    "labscript-fesh"
)

_Work = Generator[Any, Any, None]


class FeshbachServoTab(DeviceTab):
    """A set-point's box shows where the controller is heading. Only an edit of it drives."""

    error_message: str
    force_full_buffered_reprogram: bool

    def initialise_GUI(self) -> None:
        self._coils, self._table_agrees = running_coils(self.connection_table, self.device_name)
        self._routes = TabEnd(lambda report: inmain_later(self._on_report, report))
        #: Each channel's newest edit that the worker has not yet carried out.
        self._edits: dict[int, tuple[str, float]] = {}
        #: Of the newest reading. None while the worker starts, when BLACS takes any error as fatal.
        self._serial: int | None = None
        self._alarmed = False
        #: The latest Off's number when BLACS began its latest shot, and after its latest Abort.
        self._offs_at_shot = self._offs_at_abort = 0
        self._validated: set[int] = set()
        self._misses = Misses()
        #: Misses should have paused the queue, and could not. So the next shot is refused.
        self._owes_pause = False

        rows = connections(self.connection_table, self.device_name)
        panels = {channel: self._make_panel(channel, row) for channel, row in rows.items()}
        self.overview = Overview(panels)
        for channel in panels:
            self._show_unit(channel)
            self._AO[f"ch{channel}"].on_unit = partial(self._show_unit, channel)
        self.get_tab_layout().addWidget(self.overview)
        # Under the tab's title, outside its scroll area: Off must stay in reach in a small pane.
        self._ui.layout().insertWidget(1, self.overview.header)
        fit_to_its_text(self._ui.error_message, self._ui.splitter)
        self.overview.off.clicked.connect(self._on_off)
        self.overview.clear.clicked.connect(lambda: self._clear_trip())
        self.overview.log_frames.toggled.connect(lambda wanted: self._log_frames(wanted))
        self._queue = ShotQueue(f"labscript_fesh {self.device_name}", self._ui)
        self._queue.found.connect(self._show_warnings)
        self._queue.shot_begun.connect(self._on_shot_begun)
        self._queue.aborted.connect(self._on_abort)
        self._queue.failed.connect(self._on_queue_failed)
        self._show_warnings()
        self.supports_smart_programming(True)

    def _show_warnings(self) -> None:
        applies = {_RECOMPILED: not self._table_agrees, _NOT_FOLLOWED: not self._queue.followed}
        self.overview.show_warnings([text for text in applies if applies[text]])

    def _show_unit(self, channel: int) -> None:
        half_the_limit = self._coils[channel].settings.limits[1] / 2
        self.overview.show_unit(channel, self._AO[f"ch{channel}"].unit(half_the_limit))

    def _make_panel(self, channel: int, row: Any) -> Panel:
        coil, port = self._coils[channel], row.parent_port
        self._keep_setpoint(self.settings, port, 0.0)
        self._AO[port] = output = Setpoint(
            port,
            coil.name,
            self.device_name,
            lambda: self._on_edit(channel, "set_current", self._AO[port].value),
            self.settings,
            row.unit_conversion_class,
            row.unit_conversion_params,
            default_units="A",
            min=0.0,
            max=coil.settings.limits[1],
            step=0.1,
            decimals=_DECIMALS,
        )
        output.refuse = lambda why: self.overview.show_refusal(why)
        panel = Panel(coil, output.create_widget(coil.name, horizontal_alignment=True))
        panel.open_loop.clicked.connect(lambda checked: self._on_open_loop(channel, checked))
        panel.gate.valueChanged.connect(lambda volts: self._on_edit(channel, "set_gate", volts))
        return panel

    def initialise_workers(self) -> None:
        self.create_worker(
            _WORKER,
            "labscript_fesh.blacs_workers.FeshbachServoWorker",
            {
                "coils": self._coils,
                "validated": sorted(self._validated),
                "tab_ports": self._routes.ports,
            },
        )
        self.primary_worker = _WORKER
        self._read()

    def get_save_data(self) -> dict[str, Any]:
        """A validation ADC that has protected a coil is still required after a restart."""
        return {"validated": {self.BLACS_connection: sorted(self._validated)}}

    def restore_save_data(self, data: dict[str, Any]) -> None:
        for channel in data.get("validated", {}).get(self.BLACS_connection, ()):
            if channel in self._coils and self._coils[channel].settings.validation is not False:
                self._validated.add(channel)

    def close_tab(self, *args: Any, **kwargs: Any) -> Any:
        # A restart ends the worker with no warning, and the next takes seconds to start.
        if self._serial is not None and not self.shutdown_workers_complete:
            self._routes.send_off()
            self._routes.wait_until_obeyed(_LAST_OFF)
        self._queue.close()
        self._routes.shutdown()
        self._serial = None
        return super().close_tab(*args, **kwargs)

    def program_device(self) -> None:
        """BLACS calls this to restore the front panel, at the start and after an abort."""

    def update_from_settings(self, settings: dict[str, Any]) -> None:
        for port, output in self._AO.items():
            self._keep_setpoint(settings, port, output.value)
        edits = dict(self._edits)
        super().update_from_settings(settings)
        # BLACS has just passed the values off as edits.
        self._edits = edits

    @staticmethod
    def _keep_setpoint(settings: dict[str, Any], port: str, amps: float) -> None:
        """Saved units, step and lock are restored, but never a saved current."""
        saved = settings.setdefault("front_panel_settings", {}).setdefault(port, {})
        saved["base_value"] = amps

    def _on_off(self) -> None:
        self._turn_off()
        # In a shot, its failure pauses the queue. Between shots, the next would turn them on.
        between_shots = self.mode in (MODE_MANUAL, MODE_TRANSITION_TO_MANUAL)
        if between_shots and self._queue.pause_if_busy():
            self.overview.show_note("Off has paused the queue")

    def _on_abort(self) -> None:
        self._turn_off()
        self._offs_at_abort = self._routes.offs

    def _on_queue_failed(self) -> None:
        reading = self.overview.reading
        if reading and any(status.state is State.MANUAL for status in reading.statuses):
            self.overview.show_note("a shot has failed in BLACS, so the coils were turned off")
        self._turn_off()

    def _on_shot_begun(self) -> None:
        self._offs_at_shot = self._routes.offs
        self.overview.show_note("")

    def _turn_off(self) -> None:
        self._routes.send_off()
        # A half-typed number would turn a coil on again when its box lost the focus.
        for output in self._AO.values():
            output.set_value(0.0, program=False)
        for panel in self.overview.panels.values():
            panel.open_loop.setChecked(False)
        self._edits.clear()

    def _on_open_loop(self, channel: int, checked: bool) -> None:
        reading = self.overview.reading
        if not checked and (
            channel in self._edits or (reading and is_open_loop(reading.of(channel)))
        ):
            self._on_edit(channel, "set_current", 0.0)

    def _on_edit(self, channel: int, action: str, value: float) -> None:
        if not self._queue.followed and (action, value) != ("set_current", 0):
            self.overview.show_refusal("no current is held on this BLACS")
        elif self.mode == MODE_MANUAL:
            self._edits[channel] = action, value
            self.overview.show_note("")
            self._send_edits()

    @define_state(_ANY_MODE, True, delete_stale_states=True)
    def _send_edits(self) -> _Work:
        if self.mode != MODE_MANUAL:
            self._edits.clear()
        if not self._edits:
            # Off or a shot has overtaken them. A state must still yield, or BLACS fails.
            self._on_reply((yield self.queue_work(_WORKER, "manual", "read")))
        for channel in list(self._edits):
            if edit := self._edits.get(channel):
                offs = self._routes.offs
                reply = yield self.queue_work(_WORKER, "manual", *edit, channel, offs=offs)
                if self._edits.get(channel) is edit:
                    del self._edits[channel]
                self._on_reply(reply)

    @define_state(_ANY_MODE, True)
    def _read(self) -> _Work:
        self._on_reply((yield self.queue_work(_WORKER, "manual", "read")))

    @define_state(_ANY_MODE, True)
    def _log_frames(self, wanted: bool) -> _Work:
        yield self.queue_work(_WORKER, "log_frames", wanted)

    @define_state(_ANY_MODE, True)
    def _clear_trip(self) -> _Work:
        reply = yield self.queue_work(_WORKER, "manual", "clear_trip")
        if reply and not reply[1]:
            self.hide_error()
        self._on_reply(reply)

    def transition_to_buffered(self, h5_file: str, notify_queue: Queue[list[str]]) -> None:
        """An Off or Abort since BLACS began this shot stops it, however late its turn comes."""
        if self._owes_pause:
            self._owes_pause = False
            self._show_failure("was not started", "too many before it have missed")
            self._turn_off()
            notify_queue.put([self.device_name, "fail"])
            return
        offs = self._offs_at_shot if self._queue.followed else self._routes.offs
        self._start_shot(h5_file, notify_queue, offs)

    @define_state(MODE_MANUAL, True)
    def _start_shot(self, h5_file: str, notify_queue: Queue[list[str]], offs: int) -> _Work:
        self.mode = MODE_TRANSITION_TO_BUFFERED
        fresh = self.force_full_buffered_reprogram
        shot: tuple[Any, ...] = self.device_name, path_to_agnostic(h5_file), {}, fresh
        started = (yield self.queue_work(_WORKER, "transition_to_buffered", *shot, offs)) == {}
        if started:
            self.force_full_buffered_reprogram = False
        else:
            failure = yield self.queue_work(_WORKER, "failure")
            if self._offs_at_abort <= offs:
                self._show_failure("could not start", failure)
        self.mode = MODE_BUFFERED if started else MODE_MANUAL
        notify_queue.put([self.device_name, "success" if started else "fail"])

    @define_state(MODE_BUFFERED, False)
    def transition_to_manual(self, notify_queue: Queue[list[str]], program: bool = False) -> _Work:
        """BLACS's own would demand a restart of the tab after a failed shot."""
        self.mode = MODE_TRANSITION_TO_MANUAL
        saved = yield self.queue_work(_WORKER, "transition_to_manual", self._queue.followed)
        if saved:
            self._count_shot(saved if isinstance(saved, Missed) else None)
        else:
            self._show_failure("failed", (yield self.queue_work(_WORKER, "failure")))
        self.mode = MODE_MANUAL
        notify_queue.put([self.device_name, "success" if saved else "fail"])

    def _count_shot(self, missed: Missed | None) -> None:
        self._misses.add(missed)
        self.overview.show_misses(self._misses)
        # Not by an error in the tab, for which BLACS would strip this shot of its data.
        if self._misses.too_many:
            self._owes_pause = not self._queue.pause()

    def _show_failure(self, how: str, failure: str) -> None:
        # Empty if the worker raised an exception, which BLACS shows.
        if failure:
            self.error_message += (
                f"<b>The shot {how}: {escape(failure)}</b><br />The coils are off, and BLACS has "
                "paused its queue, with this shot first in line to run again.<br />"
            )

    def _on_reply(self, reply: tuple[Reading, str] | None) -> None:
        # None if the worker raised an exception, which BLACS shows.
        if reply:
            reading, refusal = reply
            if self._serial is None:
                self._serial = -1
            self.overview.show_refusal(refusal)
            self._on_report(reading)

    def _on_report(self, report: Report) -> None:
        if self._serial is None:
            return
        if isinstance(report, ShotReport):
            for channel, calibration in report.calibrations.items():
                if self._coils[channel].calibration:
                    self._AO[f"ch{channel}"].recalibrate(calibration)
            self.overview.show_shot(report)
        elif report.serial > self._serial:
            self._serial = report.serial
            self._validated |= report.validated
            # BLACS takes each step of a transition in this thread, so drawing would be dead time.
            plot = self.mode in (MODE_MANUAL, MODE_BUFFERED)
            self.overview.show_reading(report, in_shot=self.mode != MODE_MANUAL, plot=plot)
            for channel in self._coils.keys() - self._edits.keys():
                self._follow(report, channel)
            if self.mode == MODE_MANUAL:
                self._set_alarm(not report.statuses or report.needs_clearing)

    def _follow(self, reading: Reading, channel: int) -> None:
        """Makes the controls show what the controller is doing."""
        status, target = reading.of(channel), reading.targets.get(channel)
        output = self._AO[f"ch{channel}"]
        amps = 0.0 if is_open_loop(status) else target or 0.0
        # Writing to a box, even the same number, would wipe out what is being typed into it.
        if amps != output.value:
            output.set_value(amps, program=False)
        self.overview.panels[channel].follow_gate(status, target)

    def _set_alarm(self, alarmed: bool) -> None:
        if alarmed and not self._alarmed and not self.error_message:
            self.error_message = _ALARM
        elif not alarmed and self.error_message == _ALARM:
            self.hide_error()
        self._alarmed = alarmed
