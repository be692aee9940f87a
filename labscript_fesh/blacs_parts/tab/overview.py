"""All that the tab shows: the board's state and Off, a panel for each coil, and the plots."""

from collections import deque
from collections.abc import Mapping

from qtutils.qt import QtCore, QtWidgets

from ...driver import Fault
from ..reports import Reading, ShotReport, live_traces
from .labels import (
    AMBER,
    GREY,
    RED,
    STATES,
    TRIPPED,
    capital,
    label,
    show_sentences,
    show_state,
    state_of,
)
from .misses import Misses
from .panel import Panel
from .plots import TracePlots
from .room import Stack
from .units import Unit

_LIVE_SECONDS = 30
_NAME_LENGTH = 32
_STALE_MS = 3000


class Overview(QtWidgets.QWidget):
    """`header` has the state and the Off button. The owner keeps it from scrolling away."""

    def __init__(self, panels: Mapping[int, Panel]) -> None:
        super().__init__()
        self.panels = panels
        self._history: deque[Reading] = deque()
        self._warnings: list[str] = []
        self._refusal = self._note = ""
        self._in_shot = False

        self.state = label()
        self.badge = label("simulated", "background: #ffd75e; color: black; padding: 4px 10px")
        self.badge.setToolTip("This is the virtual rig. No coil is connected.")
        self.mains = label()
        self.off = QtWidgets.QPushButton("Off")
        self.off.setToolTip("Ramp every coil down. This fails a shot, and pauses the queue.")
        # Taking the focus would enter whatever is half typed in a box.
        self.off.setFocusPolicy(QtCore.Qt.FocusPolicy.NoFocus)
        self.off.setMinimumSize(150, 64)
        self.off.setStyleSheet(
            f"QPushButton {{background: {RED}; color: white; font: bold 20pt; border: none}}"
            "QPushButton:pressed {background: #801018}"
        )
        self.message = label(style=f"color: {RED}; font-weight: bold", wrap=True)
        self.missed = label(style=f"color: {AMBER}; font-weight: bold", wrap=True)
        self.missed.hide()
        self.tally = label(style=f"color: {AMBER}; font-size: 9pt", wrap=True)
        self.tally.hide()
        self.note = label(style=f"color: {AMBER}", wrap=True)
        self.clear = QtWidgets.QPushButton("Clear trip")
        self.clear.setFocusPolicy(QtCore.Qt.FocusPolicy.NoFocus)
        # BLACS's theme draws buttons flat, so that this one would pass for a label.
        self.clear.setStyleSheet(
            f"QPushButton {{border: 2px solid {RED}; padding: 8px 16px; font-weight: bold}}"
        )

        self.live = {n: TracePlots("Live", "Time before now (s)") for n in panels}
        self.last_shot = {
            n: TracePlots("Last shot: none yet", "Time in the script (s)") for n in panels
        }
        self.pages = QtWidgets.QTabWidget()
        self.link = label(style="font-size: 9pt", wrap=True)
        self.log_frames = QtWidgets.QCheckBox("Log every frame")
        self.log_frames.setToolTip("Into BLACS's log, to find a fault. It slows the shots.")
        self.log_frames.setStyleSheet("font-size: 9pt")
        self.log_frames.setFocusPolicy(QtCore.Qt.FocusPolicy.NoFocus)
        for channel, panel in panels.items():
            panel.refused.connect(self.show_refusal)
            # With one coil, the header says the same.
            panel.state.setVisible(len(panels) > 1)
            self.live[channel].set_time_range(-_LIVE_SECONDS, 0)
        # A worker that has died must not leave "Off" showing for ever.
        self._fresh = QtCore.QTimer(self)
        self._fresh.setSingleShot(True)
        self._fresh.timeout.connect(self._show_status)
        self.header = self._make_header()
        self._lay_out()
        self._show_status()

    def hasHeightForWidth(self) -> bool:
        """Or BLACS's scroll area would give it all the height that it likes, and scroll."""
        return False

    @property
    def reading(self) -> Reading | None:
        return self._history[-1] if self._history else None

    def show_reading(self, reading: Reading, *, in_shot: bool, plot: bool) -> None:
        self._history.append(reading)
        while self._history[0].time < reading.time - _LIVE_SECONDS:
            self._history.popleft()
        self._in_shot = in_shot
        self._fresh.start(_STALE_MS)
        self._show_status()
        self.link.setText(_link_summary(reading))
        for channel, plots in self.live.items():
            if plot and plots.isVisible():
                plots.draw(live_traces(self._history, channel, reading.time))

    def show_shot(self, report: ShotReport) -> None:
        name = report.name
        name = name if len(name) <= _NAME_LENGTH else f"…{name[-_NAME_LENGTH:]}"
        title = f"Last shot ({report.outcome}): {name}" if report.outcome else f"Last shot: {name}"
        for channel, traces in report.traces.items():
            plots = self.last_shot[channel]
            plots.setTitle(title.replace("&", "&&"))
            plots.draw(traces)
            if len(t := traces.current.t):
                plots.set_time_range(t[0], t[-1])

    def show_misses(self, misses: Misses) -> None:
        show_sentences(self.missed, misses.sentences)
        self.tally.setText(misses.tally)
        self.tally.setVisible(bool(misses.tally))

    def show_unit(self, channel: int, unit: Unit) -> None:
        self.panels[channel].unit = unit
        self.live[channel].set_unit(unit)
        self.last_shot[channel].set_unit(unit)
        self._show_status()

    def show_warnings(self, texts: list[str]) -> None:
        """What is wrong with BLACS itself. They stay, whatever else is shown."""
        self._warnings = texts
        self._show_status()

    def show_refusal(self, text: str) -> None:
        """Why the last command was not carried out. Empty if it was."""
        self._refusal = text
        self._show_status()

    def show_note(self, text: str) -> None:
        self._note = text
        self._show_status()

    def _show_status(self) -> None:
        reading = self.reading
        stale = reading is not None and not self._fresh.isActive()
        show_state(self.state, ("No readings", AMBER) if stale else self._state(reading), 18)
        self.badge.setVisible(bool(reading and reading.identity and reading.identity.simulated))
        self.mains.setText(self._mains(reading))
        if troubles := self._troubles(reading):
            # That is why a command was refused, and the refusal must not outlast it.
            self._refusal = ""
        show_sentences(self.message, troubles or [capital(self._refusal)])
        notes = [*self._warnings, self._note, reading.note if reading else ""]
        show_sentences(self.note, [capital(note) for note in notes])
        self.clear.setVisible(bool(reading and reading.needs_clearing))
        for channel, panel in self.panels.items():
            status = reading.of(channel) if reading else None
            panel.show_status(status, in_shot=self._in_shot, stale=stale)

    def _state(self, reading: Reading | None) -> tuple[str, str]:
        if reading is None:
            return "Connecting", GREY
        if not reading.statuses:
            return "No link", RED
        if reading.needs_clearing:
            return TRIPPED
        states = [state_of(reading.statuses[channel]) for channel in self.panels]
        return min(states, key=STATES.index, default=("No coil", GREY))

    def _troubles(self, reading: Reading | None) -> list[str]:
        if reading is None:
            return []
        trips = {n: status for n, status in enumerate(reading.statuses) if status.fault}
        # The others have only followed the one that tripped.
        causes = {n: s for n, s in trips.items() if s.fault is not Fault.OTHER_COIL} or trips
        texts = [capital(reading.problem)] if reading.problem else []
        for channel, status in causes.items():
            name = self.panels[channel].coil.name if channel in self.panels else f"ch{channel}"
            several = len(reading.statuses) > 1
            text = status.fault_message
            texts.append(f"{name}: {text}" if several else capital(text))
        return texts

    def _mains(self, reading: Reading | None) -> str:
        if reading is None or (status := reading.status) is None:
            return ""
        if status.line_frequency is None:
            wanted = any(panel.coil.mains is not None for panel in self.panels.values())
            return "Mains: no line signal" if wanted else ""
        lock = "locked" if status.line_locked else "not locked"
        return f"Mains: {status.line_frequency:.2f} Hz, {lock}"

    def _make_header(self) -> QtWidgets.QWidget:
        # Or a long text would push BLACS's panes about.
        self.state.setMinimumWidth(110)
        self.mains.setMinimumWidth(1)
        top = QtWidgets.QHBoxLayout()
        top.addWidget(self.state)
        top.addSpacing(12)
        top.addWidget(self.badge, alignment=QtCore.Qt.AlignmentFlag.AlignVCenter)
        top.addStretch()
        top.addWidget(self.mains)
        top.addSpacing(12)
        top.addWidget(self.off)

        trouble = QtWidgets.QHBoxLayout()
        trouble.addWidget(self.message, stretch=1)
        trouble.addWidget(self.clear)

        header = QtWidgets.QWidget()
        header.setSizePolicy(
            QtWidgets.QSizePolicy.Policy.Preferred, QtWidgets.QSizePolicy.Policy.Maximum
        )
        layout = QtWidgets.QVBoxLayout(header)
        layout.setContentsMargins(9, 3, 9, 3)
        layout.addLayout(top)
        layout.addLayout(trouble)
        layout.addWidget(self.missed)
        layout.addWidget(self.note)
        return header

    def _lay_out(self) -> None:
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 0)
        layout.setSpacing(2)
        layout.addWidget(Stack(list(self.panels.values())))
        for channel, panel in self.panels.items():
            facts = QtWidgets.QHBoxLayout()
            facts.setSpacing(12)
            facts.addWidget(panel.limits)
            facts.addWidget(panel.protections, stretch=1)
            page = QtWidgets.QWidget()
            grid = QtWidgets.QGridLayout(page)
            grid.setContentsMargins(0, 2, 0, 0)
            grid.setSpacing(2)
            grid.addLayout(facts, 0, 0, 1, 2)
            grid.addWidget(self.live[channel], 1, 0)
            grid.addWidget(self.last_shot[channel], 1, 1)
            grid.setRowStretch(1, 1)
            for column in range(2):
                grid.setColumnStretch(column, 1)
            self.pages.addTab(page, panel.coil.name)
        self.pages.setTabBarAutoHide(True)
        self.pages.setDocumentMode(True)
        if not self.panels:
            layout.addWidget(label("The connection table gives this servo no coil."))
        layout.addWidget(self.pages, stretch=1)
        layout.addWidget(self.tally)
        bottom = QtWidgets.QHBoxLayout()
        bottom.addWidget(self.link, stretch=1)
        bottom.addWidget(self.log_frames)
        layout.addLayout(bottom)


def _link_summary(reading: Reading) -> str:
    if reading.identity is None or reading.status is None:
        return ""
    identity, link = reading.identity, reading.statistics
    text = (
        f"Board: {identity.board}, gateware {identity.gateware_version}.  "
        f"Link: {link.bytes_sent / 1e3:,.0f} kB sent, {link.bytes_received / 1e3:,.0f} kB "
        f"received, {link.retries} retries, {link.bad_frames + reading.status.bad_frames} bad "
        "frames."
    )
    if reading.uploaded is not None:
        sent = f"{reading.uploaded:,} bytes" if reading.uploaded else "none needed"
        text += f"  Last upload: {sent}."
    return text
