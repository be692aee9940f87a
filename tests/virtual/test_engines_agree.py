"""The gateware and the twin, on seeded random programs with every kind of record."""

from dataclasses import replace

import numpy as np
import pytest

from gateware_amaranth.interface.records import Kind
from labscript_fesh.program.wire.records import parse
from tests.bench import Bench, assert_same_traces
from tests.virtual.random_programs import random_program


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_identical_traces(seed):
    program = random_program(seed)
    assert {record.kind for record in parse(program.words)} == set(Kind)
    results = []
    for engine in ("twin", "gateware"):
        with Bench(engine, "rc" if seed % 4 == 3 else "coil", seed=seed, wait=0.001) as bench:
            results.append(bench.shot(program))
    twin, gateware = results
    assert_same_traces(twin, gateware)
    assert (twin.error, twin.fault_time) == (gateware.error, gateware.fault_time)
    np.testing.assert_array_equal(twin.trigger_offsets, gateware.trigger_offsets)
    assert len(twin.t) > 100
    assert seed % 4 == 3 or twin.error is None


def test_the_seed_decides_the_noise():
    program = random_program(0)
    currents = []
    for seed in (1, 1, 2):
        with Bench(seed=seed) as bench:
            currents.append(bench.shot(program).current)
    assert np.array_equal(currents[0], currents[1])
    assert not np.array_equal(currents[0], currents[2])


@pytest.mark.parametrize(
    ("seed", "adc_ppm", "fpga_ppm", "reference", "rate"),
    [
        (10, 200, -100, 10e6, 31250),
        (11, -9000, 0, None, 31250),
        (12, 6000, -1700, 10e6, 31250),
        (13, -8000, 900, 10e6, 125000),
    ],
)
@pytest.mark.slow
def test_identical_traces_with_clocks_that_drift(seed, adc_ppm, fpga_ppm, reference, rate):
    program = replace(random_program(seed, sample_rate=rate), reference_clock=reference)
    results = []
    for engine in ("twin", "gateware"):
        clocks = {"adc_ppm": adc_ppm, "fpga_ppm": fpga_ppm, "sample_rate": rate}
        with Bench(engine, seed=seed, wait=0.001, **clocks) as bench:
            results.append(bench.shot(program))
    assert_same_traces(*results)
    assert results[0].error is results[1].error is None
