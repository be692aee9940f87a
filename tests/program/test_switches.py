"""The lab's own series switch and bridge."""

import re

import numpy as np
import pytest

from gateware_amaranth.interface.records import Drive
from labscript_fesh.errors import InputError
from labscript_fesh.program.written import sample as stage1_sample
from tests.program.shots import compiled, played, timeline

HELD = {"hold_after_shot": True, "continuous_current": 25, "default_value": 25}


@pytest.mark.parametrize("seed", range(8))
def test_the_coil_is_off_while_any_switch_is_open_or_still_closing(seed, monkeypatch):
    monkeypatch.setattr(stage1_sample, "PIECE_ROWS", 100)
    rng = np.random.default_rng(seed)
    line = timeline(switching_time=2e-4, planning=False)
    line.current(0, 0.01, lambda t: 10 + 100 * t)
    waits = np.sort(rng.uniform(0.011, 0.029, 4))
    for wait in waits:
        line.wait(wait)
    switches = [np.sort(rng.uniform(0, 0.03, 8)) for _ in range(2)]
    for edges in switches:
        line.series_switch([(0, True), *((t, k % 2) for k, t in enumerate(edges))])

    def closed(t):
        pairs = np.reshape(switches, (-1, 2))
        return ~np.any([(t >= opens) & (t < closes + 2e-4) for opens, closes in pairs], axis=0)

    sections = played(line.compile(0.03))
    for section in sections:
        assert np.array_equal(section.drive == Drive.CURRENT, closed(section.t))
        wanted = np.minimum(10 + 100 * section.t, 11) * closed(section.t)
        assert section.amps == pytest.approx(wanted, abs=1e-4)
    assert [section.wait.drive for section in sections[:-1]] == closed(waits).tolist()


@pytest.mark.parametrize(
    "changes, start",
    [
        ([(0, False), (0, True)], 25),
        ([(0, True), (0.1, False), (0.2, True)], 25),
        ([(0, False), (0.1, True)], 0),
        ([(0, True), (0.1, False)], 0),
    ],
)
def test_a_current_is_held_between_shots_only_if_the_switch_stays_closed(changes, start):
    line = timeline(**HELD)
    line.series_switch(changes)
    program, _ = compiled(line, 0.3)
    (section,) = played(program)
    assert program.start_current == start == round(section.amps[0])
    assert section.wait.drive == changes[-1][1]


def test_an_open_switch_is_no_on_time():
    line = timeline(max_on_time=1)
    line.current(0, 0, 100)
    line.series_switch([(0, True), (0.9, False), (5, True)])
    compiled(line, 5.5)
    with pytest.raises(InputError, match="closing of switch at t = 5 s keeps the coil on"):
        compiled(line, 7)


def flipped(at, end=lambda line: line.off(0.1)):
    line = timeline(switching_time=1e-3)
    line.current(0.01, 0.05, lambda t: 2000 * t)
    end(line)
    line.current(0.2, 0.05, lambda t: 1 + 2000 * t)
    line.bridge([(0, False), (at, True)], name="helmholtz")
    return compiled(line, 0.3)


@pytest.mark.parametrize(
    "end",
    [
        lambda line: line.off(0.1),
        lambda line: line.series_switch([(0, True), (0.1, False), (0.19995, True)]),
        lambda line: (line.gate(0.08, 0, 4), line.gate(0.1, 0, 0)),
    ],
)
def test_the_refusal_gives_the_earliest_time_at_which_the_bridge_may_change(end):
    with pytest.raises(InputError, match="helmholtz changes at t = 0.09 s, while current") as error:
        flipped(0.09, end)
    gone, allowed = map(float, re.findall(r"t = ([\d.]+) s", str(error.value))[1:])
    assert 0.1 < gone < 0.12 and allowed == pytest.approx(gone + 1e-3)
    flipped(allowed, end)
    with pytest.raises(InputError, match="within switching_time=0.001 s of the current's end"):
        flipped(allowed - 2e-6, end)


def test_the_bridge_needs_its_time_before_the_current_starts():
    flipped(0.1989)
    with pytest.raises(InputError, match="start the current at t = 0.2001 s or later"):
        flipped(0.1991)
    with pytest.raises(InputError, match="has not gone when the shot stops"):
        flipped(0.29)


def test_a_bridge_must_be_put_back_if_the_current_is_held_between_shots():
    def shot(changes):
        line = timeline(**HELD)
        line.off(0.1)
        line.current(0.3, 0, 25)
        line.bridge(changes)
        compiled(line, 0.4)

    shot([(0, False), (0, True), (0.15, False), (0.25, True)])
    with pytest.raises(InputError, match="the next shot would switch it under current"):
        shot([(0, False), (0.15, True)])
