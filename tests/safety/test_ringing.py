"""A current that rings backwards after a cut is no fault, and a reversed sensor still is."""

import numpy as np
import pytest

from gateware_amaranth.interface.faults import Fault
from gateware_amaranth.interface.records import Drive
from tests import records
from tests.bench import TS, Bench, both_engines, code, handmade, pulse
from tests.manual import ROOT

#: So 5 A backwards is the most that needs no explanation.
SMALL = {"limits": (0, 100), "validation": False}


def fault_after(engine, amps, rate=31250):
    """The ADC reads these currents, one for each sample, while the gate is in open loop."""
    words = records.hold(Drive.GATE, 1000, 2 * len(amps) + 20) + records.end()
    with Bench(engine, sample_rate=rate) as bench:
        bench.upload(handmade(words, sample_rate=rate, **SMALL))
        bench.arm()
        bench.rig.run(12 / rate)
        for reading in amps:
            bench.rig.wires["feedback"] = code(reading)
            bench.rig.run(1 / rate)
        return bench.status().fault


def ringing(hertz, quality, rate):
    """A series RLC circuit that starts with 82 A, for five of its cycles."""
    phase = 2 * np.pi * hertz * np.arange(round(5 * rate / hertz)) / rate
    return 82 * np.exp(-phase / (2 * quality)) * np.cos(phase)


@both_engines
@pytest.mark.parametrize(
    ("hertz", "quality", "rate"),
    [(5e3, 0.8, 31250), (5e3, 6, 31250), (5e3, 6, 125000), (700, 2, 31250), (700, 2, 7812.5)],
)
def test_ringing_is_no_fault(engine, hertz, quality, rate):
    amps = ringing(hertz, quality, rate)
    assert amps.min() < -8
    assert fault_after(engine, amps, rate) is Fault.NONE


@both_engines
@pytest.mark.parametrize(
    "amps",
    [[-5.1], [82, -82], [82, *[0] * 200, -5.1], [82, *[-20] * 100]],
    ids=["from the start", "all of the current", "long after a cut", "for longer than it rings"],
)
def test_a_backward_reading_that_no_cut_explains_trips(engine, amps):
    assert fault_after(engine, amps) is Fault.REVERSED


@both_engines
@pytest.mark.parametrize("when", [0, 0.003, 0.007])
def test_a_reversed_sensor_trips_on_its_first_reading_past_the_tolerance(engine, when):
    with Bench(engine, fault=f"reversed_sensor@{when}") as bench:
        result = bench.shot(pulse(**SMALL))
        assert result.fault is Fault.REVERSED
        assert result.fault_time == result.t[np.argmax(result.current < -5)]
        assert bench.rig.plant.take_peak() < (52 if when else 10)
    assert "swap" not in result.error.lower()


@pytest.mark.slow
@both_engines
@pytest.mark.parametrize("cut", [(Drive.GATE, 0), (Drive.OFF, 0)], ids=["open loop", "off"])
def test_ngspices_damped_coil_is_cut_and_driven_again(engine, cut):
    on = records.hold(Drive.GATE, 490_000, round(0.002 / TS))
    words = [word for gap in (20, 3, 2) for word in on + records.hold(*cut, gap)]
    with Bench(engine, "spice", netlist=ROOT / "examples/benches/damper.cir") as bench:
        bench.rig.watch()
        result = bench.shot(handmade(words + on + records.end(), **SMALL))
        true = bench.rig.truth().current
    assert true.max() > 50 and true.min() < -5
    assert result.error is None
