"""Seeded programs with every kind of record, which no compiler would make."""

import numpy as np

from gateware_amaranth.interface.law import MOVE
from gateware_amaranth.interface.records import Drive, Kind
from labscript_fesh import Gains, GainSchedule
from labscript_fesh.program import Program
from labscript_fesh.program.wire.gain_table import gain_codes, gain_rows
from tests import records
from tests.bench import settings


def random_schedule(rng):
    rows = rng.integers(1, 40)
    return GainSchedule(
        current=np.sort(rng.choice(3000, rows, replace=False)) / 10,
        kp=rng.uniform(0, 1.5, rows),
        ki=rng.uniform(500, 4000, rows),
        kd=rng.uniform(0, 1e-5, rows),
        gate=np.sort(rng.uniform(2.8, 4.2, rows)),
        slope=rng.uniform(0, 2e-5, rows),
    )


def random_program(seed, **changes):
    rng = np.random.default_rng(seed)
    made = settings(
        limits=(0, 300), over_current=370, gate_limits=(rng.uniform(0, 2), 4.6), ramp_down_rate=6e4
    )
    made = settings(**made.to_dict() | {"gate_ramp_down_rate": 900} | changes)
    tables = [gain_rows(random_schedule(rng), made) for _ in range(3)]
    for table in tables:
        table[:, 0] = table[:, 0] % 2**23 + (rng.choice([0, 190, 215, 500], len(table)) << 23)
        table[:, 7] = table[:, 3] * rng.uniform(0, 8)
    firsts = np.cumsum([0, *map(len, tables)])

    def level(drive, size=None):
        # Past both limits, so that the saturation is in use too.
        return rng.integers(-300_000, 7_500_000 if drive == Drive.CURRENT else 520_000, size)

    words, starts, samples = [], [0.0], 0
    kinds = [kind for kind in Kind if kind is not Kind.END]
    for kind in rng.permutation(kinds * 3):
        drive = Drive(rng.choice(3, p=[0.15, 0.6, 0.25]))
        count, keep = int(rng.integers(1, 60)), rng.random() < 0.85
        if kind == Kind.GAINS:
            gains = Gains(*rng.uniform([0, 0, 0], [2, 5000, 1e-5]))
            words += records.gains(*gain_codes(gains, made))
        elif kind == Kind.SCHEDULE:
            which = rng.integers(3)
            words += records.schedule(firsts[which], len(tables[which]))
        elif kind == Kind.WAIT:
            words += records.wait(drive, level(drive), keep)
            starts.append(starts[-1] + (samples + 1) * made.sample_period)
            samples = 0
        elif kind == Kind.TRACK:
            trims = rng.integers(-9000, 9000, count)
            words += records.track(level(Drive.CURRENT, count), trims, keep)
        elif kind == Kind.MOVE:
            closing, pause, fresh = rng.integers([9000, 2, 2])
            words += records.move(MOVE.pack(closing=closing, pause=pause, fresh=fresh))
        elif kind == Kind.AVERAGE:
            words += records.average(int(rng.choice([0, 0, 4, 13])))
        elif kind == Kind.POLYNOMIAL:
            shape = level(drive, rng.integers(1, 6)) * rng.integers(-20, 20)
            step = 2**24 // count - 1
            words += records.polynomial(drive, step, [*shape, 64 * level(drive)], count, keep)
        elif kind == Kind.RAW:
            words += records.raw(drive, level(drive, count), keep)
        if kind not in (Kind.POLYNOMIAL, Kind.RAW, Kind.TRACK):
            words += records.hold(drive, level(drive), count, keep)
        samples += count
    words += records.end()
    return Program(made, words, np.concatenate(tables), len(tables[0]), starts)
