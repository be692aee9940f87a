"""The lock and the correction: each core against its twin, and both against the line itself."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
from amaranth.sim import Simulator
from numba import njit

from gateware_amaranth.channel.correction import JOB_CYCLES, Correction
from gateware_amaranth.interface import mains
from gateware_amaranth.interface.records import Drive
from gateware_amaranth.timing.mains import MainsLock
from labscript_fesh.virtual.gateware.build import load
from labscript_fesh.virtual.twin.channel.correction import CORRECTION, correct
from labscript_fesh.virtual.twin.timing.mains import MAINS_LOCK, follow
from tests.manual import ROOT

CLOCK = 50_000_000
REAL_MAINS = ROOT.parent / "shared" / "data" / "mains_cycles.txt"
OUTPUTS = ("phase", "locked", "fast", "period", "edge_at")


@njit
def _follow(registers, rises, probes, seen):
    for n, cycle in enumerate(probes):
        follow(registers[0], rises, cycle)
        seen[n] = registers[0]


def twin_lock(rises, probes):
    seen = np.zeros(len(probes), MAINS_LOCK)
    _follow(np.zeros(1, MAINS_LOCK), np.int64(rises), np.int64(probes), seen)
    return seen


@pytest.fixture(scope="module")
def gateware_lock():
    def design():
        core = MainsLock()
        return core, {"": core}

    library = load("mains", design, Path(__file__).with_name("mains_harness.cpp"))

    def run(flips, probes):
        flips, probes = np.int64([*sorted(flips), -1]), np.int64(probes)
        seen = np.zeros(len(probes), [(name, np.int64) for name in OUTPUTS])
        flips_at, probes_at, seen_at = (
            array.ctypes.data_as(ctypes.c_void_p) for array in (flips, probes, seen)
        )
        library.watch(flips_at, probes_at, ctypes.c_int64(len(probes)), seen_at)
        return seen

    return run


def degrees_off(seen, probes, edges):
    turns = np.interp(probes, edges, np.arange(len(edges)))
    return (((seen["phase"] + 0.5) / 2**16 - turns + 0.5) % 1 - 0.5) * 360


def jittered(edges, seconds=20e-6):
    return np.int64(edges + np.random.default_rng(0).normal(0, seconds * CLOCK, len(edges)))


@pytest.mark.slow
def test_the_twin_is_the_gateware_through_every_gear_a_gap_a_jump_and_a_loss(gateware_lock):
    steady = 100_000 + np.arange(33) * CLOCK / 64.3
    steady = np.sort([*np.delete(steady, [28, 29]), steady[26] + 300_000])
    jumped = steady[-1] + 500_000 + np.arange(5) * CLOCK / 46
    returned = jumped[-1] + 7_000_000 + np.arange(5) * CLOCK / 60
    rises = jittered(np.concatenate([steady, jumped, returned]))
    moments = [mains.FILTER_CYCLES, mains.EDGE_DELAY, mains.EDGE_DELAY + mains.COAST_CYCLES]
    moments += [mains.FILTER_CYCLES + 2**mains.SILENT_BITS]
    probes = np.unique(rises[:, None, None] + np.array(moments)[:, None] + np.arange(-2, 3))
    probes = probes[probes < rises[-1] + 10_000]

    real, twin = gateware_lock([*rises, *(rises + 10_000)], probes), twin_lock(rises, probes)
    for name in OUTPUTS:
        assert np.array_equal(real[name], twin[name]), name
    assert np.count_nonzero(np.diff(real["locked"])) == 3 and set(real["fast"]) == {0, 1}


@pytest.mark.slow
def test_bounces_and_glitches_do_not_count(gateware_lock):
    random, edges = np.random.default_rng(1), 100_000 + np.arange(9) * 1_000_000
    flips = []
    for edge in edges:
        for middle in (edge, edge + 500_000):  # Each edge bounces for 40 us.
            flips += list(middle - 1000 + random.choice(2000, 21, replace=False))
        for glitch in edge + np.array([200_000, 700_000, 985_000]):
            flips += [glitch, glitch + random.integers(1, 3500)]
    probes = np.arange(edges[3] + 10_000, edges[-1], 100_000)
    seen = gateware_lock(flips, probes)
    assert seen["locked"].all() and np.abs(degrees_off(seen, probes, edges)).max() < 0.5
    latest = edges[np.searchsorted(edges, probes - 10_000, "right") - 1]
    assert np.abs(seen["edge_at"] - mains.EDGE_DELAY - latest).max() < 1000


@pytest.mark.parametrize("hertz", [45, 50, 54.9, 60, 65])
def test_it_locks_by_the_fourth_edge_and_stays_in_phase(hertz):
    edges = 100_000 + np.arange(500) * CLOCK / hertz
    probes = np.arange(edges[3] + 10_000, edges[-1], 77_777)
    seen = twin_lock(jittered(edges), probes)
    error = degrees_off(seen, probes, edges)
    assert seen["locked"].all() and np.abs(error).max() < 1.5
    assert np.sqrt(np.mean(error[len(error) // 10 :] ** 2)) < 0.2
    assert seen["fast"][-1] == (hertz > 55)
    assert CLOCK / seen["period"].mean() == pytest.approx(hertz, rel=1e-4)


@pytest.mark.parametrize("hertz", [25, 40, 70, 100, 120])
def test_it_locks_to_nothing_else(hertz):
    edges = 100_000 + np.arange(200) * CLOCK / hertz
    assert not twin_lock(jittered(edges), edges + 10_000)["locked"].any()


@pytest.mark.parametrize(("missing", "holds"), [(1, True), (5, True), (6, False), (50, False)])
def test_it_coasts_over_five_missing_edges(missing, holds):
    edges = 100_000 + np.arange(200) * CLOCK / 50.02
    probes = np.arange(edges[50], edges[-1], 50_000)
    seen = twin_lock(np.delete(jittered(edges), 100 + np.arange(missing)), probes)
    assert seen["locked"].all() == holds and seen["locked"][-1]
    assert np.abs(degrees_off(seen, probes, edges)[seen["locked"] == 1]).max() < 1.5


@pytest.mark.parametrize("jump", [0.01, 0.05, 0.25, 0.5, -0.1])
def test_it_follows_a_jump_in_phase_and_keeps_the_lock(jump):
    edges = 100_000 + (np.arange(200) + jump * (np.arange(200) >= 100)) * 1_000_000
    probes = np.arange(edges[50], edges[-1], 50_000)
    seen = twin_lock(jittered(edges), probes)
    assert seen["locked"].all()
    assert np.abs(degrees_off(seen, probes, edges)[probes > edges[108]]).max() < 1


@pytest.mark.skipif(not REAL_MAINS.exists(), reason="the recorded mains is not here")
def test_it_follows_eight_minutes_of_real_mains():
    edges = 100_000 + np.cumsum(np.loadtxt(REAL_MAINS)) * 1e-6 * CLOCK
    probes = np.arange(edges[50], edges[-1], 333_333)
    seen = twin_lock(jittered(edges), probes)
    assert seen["locked"].all()
    assert np.sqrt(np.mean(degrees_off(seen, probes, edges) ** 2)) < 0.15


def twin_offsets(table, steps):
    r = np.zeros(1, CORRECTION).view(np.recarray)[0]
    line, outputs = np.zeros(1, MAINS_LOCK)[0], []
    for enabled, limit, phase, locked, fast, drive, setpoint in steps:
        line["phase"], line["locked"], line["fast"] = phase, locked, fast
        correct(r, table, line, int(enabled), limit, int(drive), setpoint)
        outputs.append((r["offset"], r["lost"]))
    return np.array(outputs)


def gateware_offsets(table, steps):
    core, outputs = Correction(), []
    inputs = (core.enable, core.limit, core.line.phase, core.line.locked)
    inputs += (core.line.fast, core.demand.drive, core.demand.value)

    async def pulse(ctx, signal):
        ctx.set(signal, 1)
        await ctx.tick()
        ctx.set(signal, 0)

    async def bench(ctx):
        for address, word in enumerate(table):
            ctx.set(core.port.request.payload, {"write": 1, "address": address, "data": int(word)})
            await pulse(ctx, core.port.request.valid)
        for step in steps:
            for signal, value in zip(inputs, step, strict=True):
                ctx.set(signal, value)
            await pulse(ctx, core.latch)
            ctx.set(core.line.phase, 0)
            await pulse(ctx, core.job.start)
            for _ in range(JOB_CYCLES):
                if ctx.get(core.job.done):
                    outputs.append((ctx.get(core.offset), ctx.get(core.lost)))
                await ctx.tick()

    simulator = Simulator(core)
    simulator.add_clock(20e-9)
    simulator.add_testbench(bench)
    simulator.run()
    return np.array(outputs)


def test_the_correction_is_its_twin_and_no_table_passes_the_limits():
    random = np.random.default_rng(2)
    table = random.integers(2**32, size=mains.MAINS_TABLE_WORDS).astype(np.uint32)
    table[mains.HEADER_ROW * mains.TERMS :: mains.BANK_ROWS * mains.TERMS] = 2**20, 2**19
    steps = []
    for _ in range(150):
        setpoint = int(random.integers(2**23 - 2**17))
        limit = setpoint + int(random.integers(2 ** random.integers(18)))
        enabled, locked, fast = (random.random(3) < [0.95, 0.6, 0.5]).tolist()
        drive = Drive(random.choice([Drive.CURRENT] * 10 + [Drive.OFF, Drive.GATE]))
        steps.append((enabled, limit, int(random.integers(2**16)), locked, fast, drive, setpoint))

    real = gateware_offsets(table, steps)
    assert np.array_equal(real, twin_offsets(table, steps))
    enabled, limit, _, locked, _, drive, setpoint = np.array(steps).T
    offset, lost = real.T
    assert (setpoint + offset <= limit).all() and 2**12 < np.abs(offset).max() <= 2**16
    assert not real[(enabled == 0) | (drive != Drive.CURRENT) | (setpoint < 2**19)].any()
    assert lost.any() and not lost[locked == 1].any()


def table_of(rows, scale, floor=0, row_scale=0):
    table = np.zeros((2, mains.BANK_ROWS, mains.TERMS), np.uint32)
    table[0, mains.HEADER_ROW, :3] = mains.MAINS_HEADER.pack(
        floor=floor, row_scale=row_scale, scale=scale
    )
    for row, terms in enumerate(rows):
        for column, (harmonic, amplitude, phase) in enumerate(terms):
            word = mains.TERM.pack(harmonic=harmonic, amplitude=amplitude, phase=phase)
            table[0, row, column] = word
    return table.ravel()


def test_a_correction_of_two_steps_between_two_rows_is_the_right_sine_on_average():
    table = table_of([[(3, 2**15, 512)], [(3, 2**14, 512)]], scale=10, row_scale=2**10)
    phases = np.arange(0, 2**16, 16)
    offset = twin_offsets(table, [(1, 2**22, p, 1, 0, Drive.CURRENT, 2**17) for p in phases])[:, 0]
    spectrum = np.fft.rfft(offset) * 2j / len(offset)
    expected = 10 * (0.75 / 4 + 0.25 / 8) * np.exp(2j * np.pi / 8)
    assert spectrum[3] == pytest.approx(expected, rel=2e-3)
    assert np.abs(np.delete(spectrum[1:50], 2)).max() < 0.01


def test_it_fades_out_when_the_lock_is_lost():
    table = table_of([[(0, 2**15, 1024)]], scale=4000)
    steps = [(1, 2**22, 0, n < 10, 0, Drive.CURRENT, 2**20) for n in range(1100)]
    offset, lost = twin_offsets(table, steps).T
    assert np.abs(offset - np.interp(np.arange(1100), [9, 1033], [1000, 0])).max() < 1.5
    assert np.array_equal(lost, np.arange(1100) >= 10)
