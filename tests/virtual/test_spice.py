"""ngspice as the rig's plant."""

import gc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

from labscript_fesh import FeshError, Gains
from labscript_fesh.driver import Fault
from labscript_fesh.program import Timeline
from tests.bench import Bench, assert_same_traces, plant_file, pulse, settings

pytestmark = pytest.mark.slow

BENCHES = Path(__file__).parents[2] / "examples" / "benches"
#: The `rc` plant: a gain of 0.9945, and a corner at 324.7 Hz.
LOW_PASS = """title
E0 in0 0 dac0 0 0.9945
Vcoil0 in0 a0 0
R0 a0 sense0 1k
C0 sense0 0 490.1601n
"""


def spice(netlist, engine="twin", **options):
    return Bench(engine, "spice", netlist=netlist, **options)


def written(folder, text):
    (folder / "bench.cir").write_text(text)
    return folder / "bench.cir"


def gate_steps(volts=2.0, pause=0.0):
    line = Timeline(settings(), Gains())
    line.gate(0.001, 0.002, volts)
    line.gate(0.003, 0.002, lambda t: volts / 2 + 0.3 * np.sin(2e4 * t))
    line.off(0.005)
    if pause:
        line.gate(0.005 + pause, 0.002, volts)
        line.off(0.007 + pause)
    return line.compile(0.008 + pause)


@pytest.mark.parametrize("keys", [{"adc_noise": 1e-4}, {"front_end_delay": 25e-6, "dac_max": 8}])
def test_a_low_pass_reads_as_the_exact_one_does(tmp_path, keys):
    plant, program = plant_file(tmp_path, **keys), gate_steps(pause=0.1)
    with Bench(kind="rc", plant=plant) as exact:
        expected = exact.shot(program)
    with spice(written(tmp_path, LOW_PASS), plant=plant) as bench:
        found = bench.shot(program)
    # A microsecond's delay would be 0.6 A here.
    assert expected.current.max() > 200
    np.testing.assert_allclose(found.current, expected.current, atol=0.15)
    np.testing.assert_allclose(found.validation, expected.validation, atol=0.15)


def test_each_coil_has_its_own_nodes_and_its_own_timing(tmp_path):
    second = LOW_PASS.removeprefix("title").replace("0 ", "1 ").replace(" 1 ", " 0 ")
    programs = {0: gate_steps(), 1: gate_steps(1.0)}
    with Bench(kind="rc", coils=2, adc_ppm="200,-300") as exact:
        expected = exact.shot(programs)
    with spice(written(tmp_path, LOW_PASS + second), coils=2, adc_ppm="200,-300") as bench:
        found = bench.shot(programs)
    for coil in programs:
        np.testing.assert_allclose(found[coil].current, expected[coil].current, atol=0.15)


def test_the_validation_node_the_offsets_and_the_true_current(tmp_path):
    text = "title\nVcoil0 dac0 sense0 0\nR1 sense0 validation0 0.004\nR2 validation0 0 3.996"
    plant = plant_file(tmp_path, sensor_offset=0.5)
    line = Timeline(settings(), Gains())
    line.gate(0, 0.002, 1.0)
    with spice(written(tmp_path, text), plant=plant, noise=0) as bench:
        bench.rig.watch()
        result = bench.shot(line.compile(0.002))
        assert bench.rig.truth().current[30] == pytest.approx(0.25, rel=1e-5)
    assert (result.current[30], result.validation[30]) == pytest.approx((150.5, 149.85), abs=2e-3)


def test_a_shot_depends_neither_on_earlier_ones_nor_on_other_rigs():
    def second_shot(first_amps):
        with spice(BENCHES / "soft_supply.cir") as bench:
            bench.shot(pulse(first_amps))
            bench.rig.run(first_amps * 1e-3)
            return bench.shot(pulse(hold=0.02))

    with ThreadPoolExecutor() as pool:
        one, other = pool.map(second_shot, (20, 90))
    assert_same_traces(one, other)
    assert np.interp(0.024, one.t, one.current) == pytest.approx(50, abs=0.02)


def test_the_gateware_gives_the_same_traces():
    results = []
    for engine in ("twin", "gateware"):
        with spice(BENCHES / "plain.cir", engine) as bench:
            results.append(bench.shot(pulse()))
    assert_same_traces(*results)


def test_the_circuit_goes_on_while_the_coil_is_off(tmp_path):
    """The sensor reads the DAC times a clock, which is the circuit's own time."""
    text = (
        "title\nVclock t 0 PWL(0 0 10 10)\nB1 a 0 V=V(dac0)*V(t)\nVcoil0 a sense0 0\nR1 sense0 0 1"
    )
    with spice(written(tmp_path, text), noise=0) as bench:
        result = bench.shot(gate_steps(1.0, pause=1.0))
    first, second = np.interp([0.002, 1.006], result.t, result.current) / 150
    assert second - first == pytest.approx(1.004, abs=1e-4)


def test_a_fault_of_the_load_trips():
    with spice(BENCHES / "plain.cir", fault="shorted_mosfet@0.006") as bench:
        assert bench.shot(pulse(limits=(0, 100))).fault == Fault.OVER_CURRENT


def test_a_makers_model_in_the_dialect_of_pspice_loads(tmp_path):
    (tmp_path / "part.lib").write_text(
        ".SUBCKT PART 1 2 PARAMS: G=1\nE1 2 0 VALUE={LIMIT(IF(V(1)>0.5,G*V(1),0),0,0.75)}\n.ENDS"
    )
    text = "title\n.lib part.lib\nX1 dac0 a PART\nVcoil0 a sense0 0\nR1 sense0 0 1"
    with spice(written(tmp_path, text)) as bench:
        assert bench.shot(gate_steps()).current.max() == pytest.approx(112.5, abs=0.01)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (LOW_PASS + "X1 a0 0 absent", "unknown subckt"),
        (LOW_PASS + "D1 a0 0 absent", "model"),
        (LOW_PASS + "R9 a0 0 {absent}", r"Undefined parameter \[absent\]"),
        (LOW_PASS + "V9 dac0 0 1", "singular matrix"),
        (LOW_PASS.replace("sense0", "out"), "no node sense0"),
        (LOW_PASS.replace("Vcoil0", "V1"), "no source Vcoil0"),
    ],
)
def test_a_netlist_that_does_not_load_gets_its_reason(tmp_path, text, reason):
    with pytest.raises(FeshError, match=f"(?s)cannot load .*bench.cir.*{reason}"):
        spice(written(tmp_path, text))


def test_a_circuit_that_does_not_converge_gets_its_reason(tmp_path):
    text = LOW_PASS + "B9 x 0 V=V(dac0)>1 ? (V(x)>0.5 ? 0 : 1) : 0"
    with pytest.raises(FeshError, match="(?s)cannot go on .* after 0.001.*Timestep too small"):
        with spice(written(tmp_path, text)) as bench:
            bench.shot(gate_steps())


def test_the_process_ends_with_the_port_and_its_death_is_reported():
    def solvers():
        return [it for it in psutil.Process().children() if "solver" in "".join(it.cmdline())]

    gc.collect()
    with spice(BENCHES / "plain.cir"):
        assert len(solvers()) == 1
    assert not solvers()
    with pytest.raises(FeshError, match="crashed"), spice(BENCHES / "plain.cir") as bench:
        solvers()[0].kill()
        bench.shot(pulse())
