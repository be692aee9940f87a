"""What the compiler's tests share."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from gateware_amaranth.interface.records import Kind
from labscript_fesh import Gains, GainSchedule
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.program.wire.records import parse
from tests.bench import Bench

PERIOD = 32e-6
STEP = 150 * 5 / 2**24
PLAIN = Gains(1, 1000)
#: With feed-forward, but with no model of the coil.
UNMODELLED = GainSchedule([1, 350], 1, 1000, 0, gate=[3.5, 6], slope=1e-5)
TUNED = GainSchedule.load(Path(__file__).parents[2] / "examples" / "gains.csv")
_OF_TIMELINE = ("default_value", "zero_is_off", "eddy_currents", "mains")


def timeline(gains=PLAIN, **options):
    own = {name: options.pop(name) for name in _OF_TIMELINE if name in options}
    return Timeline(CoilSettings(**{"limits": (0, 350), **options}), gains, **own)


def compiled(line, stop, **options):
    """The program, and its warnings."""
    warnings = []
    return line.compile(stop, warn=warnings.append, **options), warnings


def played(program):
    """Each section, read record by record into an array for each property of its samples."""
    sections, rows, changes = [], [], []
    state = {Kind.MOVE: 0, Kind.AVERAGE: 0}
    for record in parse(program.words):
        if record.samples:
            trim = record.payload.view(np.int32)[1::2] if record.kind == Kind.TRACK else 0
            columns = [record.drive, record.values(program.settings), record.recorded, record.kind]
            columns += [trim, *state.values()]
            rows.append([np.broadcast_to(column, record.samples) for column in columns])
        elif record.kind in (Kind.WAIT, Kind.END):
            names = ("drive", "value", "record", "kind", "trim", "move", "average")
            columns = map(np.concatenate, zip(*rows, strict=True))
            section = SimpleNamespace(**dict(zip(names, columns, strict=True)))
            steps = np.arange(1, len(section.drive) + 1) * program.settings.sample_period
            section.t = program.section_starts[len(sections)] + steps
            section.amps = section.value * program.settings.amps_per_code
            section.changes, section.wait = changes, record
            section.wait_value = record.values(program.settings)[0] if len(record.payload) else None
            sections.append(section)
            rows, changes = [], []
        else:
            changes.append((sum(len(row[0]) for row in rows), record.kind))
            if record.kind in state:
                state[record.kind] = int(record.payload[0])
    return sections


def flowed(program, switchings=(), **options):
    """The times since the first trigger, and the true current then. No noise hides a fault."""
    with Bench(**{"noise": 0} | options) as bench:
        bench.rig.switch_at(0, [(0, t, closed) for t, closed in switchings])
        bench.rig.watch()
        bench.shot(program, timeout=1).check()
        truth = bench.rig.truth(0)
    return truth.t, truth.current


def without(schedule, *names):
    """`names` are the starts of columns' names."""
    return GainSchedule(**{k: v for k, v in schedule.to_dict().items() if not k.startswith(names)})
