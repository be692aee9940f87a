"""examples/loop_back.py on the virtual RC bench."""

import runpy
import sys

import pytest

from tests.manual import ROOT


def loop_back(monkeypatch, url):
    monkeypatch.setattr(sys, "argv", ["loop_back.py", url])
    runpy.run_path(str(ROOT / "examples/loop_back.py"), run_name="__main__")


def test_a_sound_bench_passes_with_its_own_gain(monkeypatch, capsys):
    loop_back(monkeypatch, "virtual://rc")
    printed = capsys.readouterr().out
    assert "Gain 0.9945" in printed and printed.endswith("Passed.\n")


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("fault=reversed_sensor", "The sensor may be reversed"),
        ("fault=dead_data_line", "check DOUT"),
        ("fault=feedback_stopped", "DRDY"),
        ("noise=100", "noisy"),
    ],
)
def test_a_wiring_mistake_fails_with_advice(monkeypatch, option, advice):
    with pytest.raises(SystemExit, match=advice):
        loop_back(monkeypatch, f"virtual://rc?{option}")
