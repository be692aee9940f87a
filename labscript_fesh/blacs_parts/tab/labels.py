"""The words, numbers and colours that the tab's parts share."""

from qtutils.qt import QtCore, QtWidgets

from ...driver import Drive, Fault, State, Status

GREY, GREEN, BLUE, AMBER, RED = "#606060", "#1a7f37", "#0060b0", "#9a5b00", "#c01c28"
NO_VALUE = "–"


def label(text: str = "", style: str = "", *, wrap: bool = False) -> QtWidgets.QLabel:
    made = QtWidgets.QLabel()
    # Messages quote ports and paths, which Qt might otherwise take for HTML.
    made.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    made.setText(text)
    made.setStyleSheet(style)
    made.setWordWrap(wrap)
    return made


def show_state(where: QtWidgets.QLabel, state: tuple[str, str], points: int) -> None:
    text, colour = state
    if text != where.text():
        where.setText(text)
        where.setStyleSheet(f"color: {colour}; font: bold {points}pt")


def show_sentences(where: QtWidgets.QLabel, texts: list[str]) -> None:
    where.setText("\n".join(f"{text}." for text in texts if text))
    where.setVisible(any(texts))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def number(value: float | None, decimals: int, unit: str) -> str:
    return NO_VALUE if value is None else f"{value:z.{decimals}f} {unit}"


#: A board shows the first of these that any of its coils is in.
STATES = (
    TRIPPED := ("Tripped", RED),
    WAITING := ("Waiting for a trigger", BLUE),
    RUNNING := ("Running", BLUE),
    ARMED := ("Armed", BLUE),
    OPEN_LOOP := ("On, open loop", AMBER),
    ON := ("On", GREEN),
    STOPPING := ("Ramping down", AMBER),
    OFF := ("Off", GREY),
)


def state_of(status: Status) -> tuple[str, str]:
    # A coil that has only followed another one down shows as ramping down, and then as off.
    if status.fault not in (Fault.NONE, Fault.OTHER_COIL):
        return TRIPPED
    if status.state is State.MANUAL:
        return OPEN_LOOP if status.drive is Drive.GATE else ON
    if status.state is State.RUNNING:
        return WAITING if status.waiting else RUNNING
    return {State.ARMED: ARMED, State.STOPPING: STOPPING}.get(status.state, OFF)
