"""Draws docs/images/wiring.png from the pin tables: `python -m tests.gateware.boards.diagram`."""

from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from gateware_amaranth.boards.pads import SIGNALS
from gateware_amaranth.boards.saturn import Saturn
from gateware_amaranth.boards.ulx3s import Ulx3s
from tests.manual import ROOT

PICTURE = ROOT / "docs/images/wiring.png"
LEFT, RIGHT, PARTS, PARTS_END, COIL = 19, 47, 58, 76, 106
LOGIC, ANALOGUE, POWER = "#2060a0", "#208040", "#c03020"
#: What is wired to the board's other pins.
OTHERS = {
    "trigger": "Trigger, 3.3 V",
    "reference": "10 MHz, 3.3 V\n(optional)",
    "line": "Isolated mains\nsignal (optional)",
    "interlock": "Contact to 3.3 V\n(optional)",
    "waiting": "Oscilloscope\n(optional)",
}
DAC = "DAC\nEVAL-AD5791\n\nIts own 3.3 V to IOVcc\n2.2 kΩ, SYNC to 3.3 V\n2.2 kΩ, CLR to ground"


def labels():
    """Each signal's pin on the two boards. The picture keeps these, so a test sees it go stale."""
    ulx3s, saturn = Ulx3s().pins, Saturn().pins
    drawn = (signal for signal in ulx3s if not signal.startswith(("uart.", "leds.")))
    return {signal: f"{ulx3s[signal].label}  |  {saturn[signal].label}" for signal in drawn}


class Sheet:
    def __init__(self):
        self.figure = Figure(figsize=(13, 8.2))
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, 130), ylim=(0, 82))
        self.axes.axis("off")
        self.undrawn = labels()

    def text(self, x, y, words, ha="center", **style):
        self.axes.text(x, y, words, ha=ha, va="center", zorder=4, **{"size": 10} | style)

    def box(self, left, bottom, right, top, words="", fill="#f2f2f2"):
        size = (right - left, top - bottom)
        self.axes.add_patch(Rectangle((left, bottom), *size, fc=fill, ec="black", zorder=3))
        self.text((left + right) / 2, (bottom + top) / 2, words)

    def wire(self, colour, *points):
        self.axes.plot(*zip(*points, strict=True), c=colour, lw=3 if colour == POWER else 1.3)

    def dot(self, colour, *points):
        self.axes.plot(*zip(*points, strict=True), "o", c=colour, ms=5)

    def pin(self, signal, y, far):
        """A wire from the FPGA's edge to `far`, with its arrow the way that the signal goes."""
        right = far > RIGHT
        near = RIGHT if right else LEFT
        ends = ((far, y), (near, y))[:: 1 if SIGNALS[signal] == "o" else -1]
        arrow = {"arrowstyle": "-|>", "color": LOGIC, "shrinkA": 0, "shrinkB": 0}
        self.axes.annotate("", *ends, arrowprops=arrow)
        side = "right" if right else "left"
        self.text(near + (-0.7 if right else 0.7), y, self.undrawn.pop(signal), side, size=9)
        name = signal.replace("dac_", "dac.").partition(".")[2].upper() or signal
        self.text(near + (6 if right else -3.6), y + 0.9, name, size=8, c=LOGIC)

    def part(self, bus, top, words):
        signals = [signal for signal in self.undrawn if signal.startswith(bus)]
        self.box(PARTS, top - 15.5, PARTS_END, top, words)
        for row, signal in enumerate(signals):
            self.pin(signal, top - 15.5 * (row + 0.6) / (len(signals) + 0.2), PARTS)

    def sensor(self, y):
        self.axes.add_patch(Circle((COIL, y), 2.6, fill=False, ec=ANALOGUE, lw=2.5))
        self.text(COIL + 4, y, "Current\ntransducer", "left")
        for side, name in ((1, "AINN"), (-1, "AINP")):
            level = y + 3.5 * side
            self.wire(ANALOGUE, (PARTS_END, level), (98, level), (COIL - 2.3, y + 1.2 * side))
            self.text(PARTS_END + 0.7, level + 1, name, "left", size=8, c=ANALOGUE)
            self.dot(ANALOGUE, (90, level))
        self.text(93, y - 4.7, "signal ground", size=8, c=ANALOGUE)
        self.wire(ANALOGUE, (90, y - 3.5), (90, y + 3.5))
        self.box(89.2, y - 2, 90.8, y + 2, fill="white")
        self.text(88.3, y, "10 Ω", "right")


def draw():
    sheet = Sheet()
    text, box, wire = sheet.text, sheet.box, sheet.wire
    box(LEFT, 6, RIGHT, 80)
    text(33, 77, "FPGA board", weight="bold", size=12)
    text(33, 74, "Pins:  ULX3S  |  Saturn")
    text(33, 9, "ULX3S: fit jumper J3")
    for row, (signal, words) in enumerate(OTHERS.items()):
        y = 65 - 9 * row
        box(0.5, y - 2.6, 12, y + 2.6)
        text(6.25, y, words, size=9)
        sheet.pin(signal, y, 12)
    box(0.5, 14, 12, 19, "PC")
    wire(LOGIC, (12, 16.5), (LEFT, 16.5))
    text(15.5, 17.5, "USB", size=8, c=LOGIC)
    box(0.5, 7, 12, 12, "5 V supply")
    wire(LOGIC, (12, 9.5), (LEFT, 9.5))
    text(15.5, 10.5, "US2", size=8, c=LOGIC)

    sheet.part("validation", 65.5, "Validation ADC\nADS127L01EVM\n(optional)")
    sheet.part("feedback", 47, "Feedback ADC\nADS127L01EVM")
    sheet.part("dac", 27, DAC)
    sheet.sensor(57.75)
    sheet.sensor(39.25)

    wire(POWER, (124, 60), (124, 79), (COIL, 79), (COIL, 6), (124, 6), (124, 60))
    box(118.5, 44.5, 129.5, 53, "+\nCoil supply,\nfloating\n−")
    box(COIL - 6, 67, COIL + 6, 73, "Series switch\n(advised)")
    sheet.pin("switch", 70, COIL - 6)
    text(78, 71.2, "1 kΩ from this wire to ground", size=9)
    box(COIL - 4, 28, COIL + 4, 33, "Coil")
    box(COIL - 5, 14, COIL + 5, 24, "drain\n\nMOSFETs\n\nsource")
    wire(POWER, (COIL, 26), (116, 26), (116, 12), (COIL, 12))
    box(112.5, 16.5, 119.5, 21.5, "Clamp\ndiodes")

    wire(ANALOGUE, (PARTS_END, 21), (COIL - 5, 21))
    text(PARTS_END + 0.7, 22, "VOUT_BUF", "left", size=8, c=ANALOGUE)
    text(COIL - 5.5, 22, "gates", "right", size=8, c=ANALOGUE)
    box(86, 20.2, 90, 21.8, fill="white")
    text(88, 23.4, "10 Ω")
    wire(ANALOGUE, (95, 21), (95, 9))
    box(94.2, 13, 95.8, 17, fill="white")
    text(93.3, 15, "10 kΩ", "right")
    wire(ANALOGUE, (PARTS_END, 13.5), (83, 13.5), (83, 9), (COIL, 9))
    text(PARTS_END + 0.7, 14.5, "ground", "left", size=8, c=ANALOGUE)
    sheet.dot(ANALOGUE, (95, 21), (95, 9), (COIL, 9))
    wire(ANALOGUE, (83, 9), (83, 6.6))
    for step in range(3):
        wire(ANALOGUE, (81.5 + step / 2, 6.6 - step / 2), (84.5 - step / 2, 6.6 - step / 2))
    text(80.5, 6.2, "the only earth", "right", size=8, c=ANALOGUE)
    legend = "Blue is 3.3 V logic: run a ground wire with each bundle. Green is analogue. "
    text(65, 2.5, legend + "Red carries the coil's current.")
    assert not sheet.undrawn, f"the diagram lacks {sheet.undrawn}"
    return sheet.figure


if __name__ == "__main__":
    draw().savefig(PICTURE, dpi=100, metadata={"Description": repr(labels())})
