"""Coupled coils: the fast plant against the circuit's equations, and the feed-forward."""

import numpy as np
import pytest

from labscript_fesh import FeshError
from labscript_fesh.program.learned.file import load_learned
from labscript_fesh.virtual.rig import Rig
from tests.learning.lab import AT, Lab, coupled, disturbances, neighbour_steps

TAUGHT, UNSEEN = neighbour_steps(60, 130, 40, 160, 80), neighbour_steps(100, 200, 100, None)


@pytest.mark.parametrize("coupling", [0.3, -0.2])
def test_the_plant_induces_the_mutual_voltage(tmp_path, coupling):
    """With its gate wide open, ch1 is a plain circuit: L dI/dt + M dI0/dt = V - R I."""
    (tmp_path / "p.toml").write_text(
        f"[ch1]\ncoupling = {coupling}\ninductance = 400e-6\nresistance = 0.25\n"
    )
    lab = Lab(tmp_path, f"virtual://coil?plant={tmp_path}/p.toml", coils=2)

    def script(mover, other):
        other.gate(0.001, 0, 10)
        mover.current(0.001, 0, 100)
        mover.step(0.025, 80)
        return 0.03

    t, moved = lab.replay(script)
    times, current = lab.replay(script, channel=1)
    fine = np.arange(0.024, 0.029, 1e-6)
    # The flux L I + M I0 changes only as fast as V - R I.
    flux, moved, expected = 400e-6 * 50 + coupling * 200e-6 * 100, np.interp(fine, t, moved), []
    for amps in moved:
        expected.append((flux - coupling * 200e-6 * amps) / 400e-6)
        flux += (12.5 - 0.25 * expected[-1]) * 1e-6
    assert np.ptp(expected) > 1.5
    np.testing.assert_allclose(np.interp(fine, times, current), expected, atol=0.06)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("coupling = 0.1", r"put it under \[ch1\]"),
        ("[ch0]\ncoupling = 0.1", r"put it under \[ch1\]"),
        ("[ch1]\ncoupling = 1.1", "give -1 to 1"),
        ("[ch1]\ncoupling = 0.8\n[ch2]\ncoupling = -0.8", "their squares"),
    ],
)
def test_a_coupling_that_cannot_be_is_refused(tmp_path, text, words):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(FeshError, match=words):
        Rig(f"virtual://coil?coils=4&plant={tmp_path}/p.toml")


def test_a_holding_coil_is_spared_its_neighbours_unseen_moves(tmp_path):
    lab = Lab(tmp_path, coupled(tmp_path, 0.3), coils=2)
    before = disturbances(lab, UNSEEN, 3)
    assert "coupled to coil0 with M/L of about 0.3" in lab.rounds(1, TAUGHT)
    assert (before > [2, 6, 12]).all()
    for seed in range(3):
        assert (before / disturbances(lab, UNSEEN, 3, seed) > [15, 15, 10]).all()
    assert not any("more voltage" in text for text in lab.said)


def test_one_switch_off_is_enough_to_learn_from(tmp_path):
    lab = Lab(tmp_path, coupled(tmp_path, 0.1), coils=2)
    before = disturbances(lab, UNSEEN, 3)
    lab.rounds(1, neighbour_steps(80, None))
    assert (before / disturbances(lab, UNSEEN, 3) > 5).all()


def test_it_warns_where_the_holding_coil_has_too_few_volts(tmp_path):
    lab = Lab(tmp_path, coupled(tmp_path, -0.3), coils=2)
    lab.rounds(1, neighbour_steps(60, 130, 120, 160))
    left = disturbances(lab, neighbour_steps(100, None), 1)[0]
    (warning,) = (text for text in lab.said if "more voltage than this one can answer" in text)
    assert f"at t = {AT:g}" in warning or f"at t = {AT - 1e-4:g}" in warning
    assert float(warning.partition("about ")[2].split()[0]) == pytest.approx(left, rel=0.4)


def test_coils_that_are_not_coupled_get_no_coupling(tmp_path):
    lab = Lab(tmp_path, coils=2)
    assert "no coupling to coil0" in lab.rounds(1, TAUGHT)
    assert [coil.couplings for coil in load_learned(lab.file)] == [[], []]
