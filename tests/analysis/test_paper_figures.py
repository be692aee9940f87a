import re
import runpy
import sys
from pathlib import Path

import matplotlib.image
import pytest

SCRIPT = Path(__file__).parents[2] / "examples" / "paper_figures.py"


@pytest.mark.slow
def test_the_quick_figures_show_what_the_paper_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [SCRIPT.name, "--quick", "--out", str(tmp_path / "new")])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    said = capsys.readouterr().out

    def numbers(pattern):
        return [float(found) for found in re.findall(pattern.replace("#", r"([\d.]+)"), said)]

    for number in range(2, 8):
        assert matplotlib.image.imread(tmp_path / "new" / f"paper-figure-{number}.png").std() > 0.05
    assert numbers("7.2 V: G0 peaks at .* near # A") == [pytest.approx(150, abs=20)]
    fixed, scheduled, fed_forward = numbers("at most, # A rms")
    assert fixed > 5 * scheduled > 25 * fed_forward
    assert numbers("Eq. 6: #,") == [pytest.approx(200, rel=0.1)]
    low, high = numbers("at 23 s: # ±")
    assert low / high == pytest.approx(337.5 / 150, rel=0.2)
    alone, servo, baseline = numbers(": # mA rms")
    assert alone > 2 * servo > 2 * baseline
    assert baseline == pytest.approx(0.411, rel=0.1)
    assert numbers("slope # ±") == [pytest.approx(2.9, rel=1e-4)]
