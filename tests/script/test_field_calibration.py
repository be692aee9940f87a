"""`coil.set_field_calibration`."""

import numpy as np
import pytest
from labscript import LabscriptError
from labscript_utils.connections import ConnectionTable
from labscript_utils.unitconversions import UnidirectionalCoilDriver

from labscript_fesh import shot_file
from labscript_fesh.analysis import load_shot, summarise
from labscript_fesh.calibration import FieldCalibration
from labscript_fesh.coil.mains import Mains
from labscript_fesh.runviewer_parsers import FeshbachServoParser
from tests.bench import url

TABLE, TODAY = (4.0, 1.0), FieldCalibration(4.1, 1.003)


def test_a_shot_uses_and_keeps_its_own_and_still_matches_the_table(lab, tmp_path):
    options = {"field_calibration": TABLE, "mains": Mains([1], [4.1e-3], [0])}
    lab.start(**options)
    lab.stop(0.01)
    table, lab = ConnectionTable(str(lab.path)), lab.again()
    TODAY.save(tmp_path / "today.csv")
    coil = lab.start(**options)
    coil.constant(0.001, 10)
    coil.set_field_calibration(tmp_path / "today.csv")
    coil.constant(0.005, 411.003, "G")
    coil.require(0.03, 0.06, 41, "mG", decimation=8)
    assert coil.apply_calibration(411.003, "G") == pytest.approx(100)
    played = lab.stop(0.07)
    assert played.at(0.04) == pytest.approx(100, abs=1e-4)
    assert played.program.requirements[0].tolerance == pytest.approx(0.01)
    shots_table = ConnectionTable(str(lab.path))
    assert table.compare_to(shots_table) == (True, {})
    with lab.open() as file:
        assert shot_file.read_coil(file, "servo").mains.amplitude == pytest.approx([1e-3])

    traces = {}
    parser = FeshbachServoParser(str(lab.path), shots_table.find_by_name("servo"))
    parser.get_traces(lambda name, trace, *_: traces.update({name: trace}))
    assert traces["coil.field"][1][-1] == pytest.approx(411.003, abs=1e-3)
    lab.run(url(line=50))
    shot = load_shot(lab.path)
    assert shot.calibration == TODAY and shot.mains.amplitude == pytest.approx([4.1e-3])
    assert summarise(shot)["mean_gauss"] == pytest.approx(411.003, abs=0.01)


def test_it_gives_gauss_to_a_coil_whose_table_has_none(lab):
    coil = lab.start()
    coil.set_field_calibration((2, 0))
    coil.constant(0.001, 100, "G")
    assert lab.stop(0.02).at(0.015) == pytest.approx(50, abs=1e-4)


@pytest.mark.parametrize(
    ("calibration", "words"),
    [
        ((0.4, 1), "0.4 G/A, which is more than 5 % from the connection table's 4 G/A"),
        ((-4, 1), "more than 5 %"),
        ((1, 4), "more than 5 %"),
        ((4, 1003), "offset of 1003 G, which is more than 28 G from"),
        ((4, np.nan), "finite number"),
        (None, "give a file or two numbers"),
        ("nowhere.csv", "there is no file"),
    ],
)
def test_an_implausible_one_is_refused(lab, calibration, words):
    with pytest.raises(LabscriptError, match=f"coil: .*{words}"):
        lab.start(field_calibration=TABLE).set_field_calibration(calibration)


def test_it_cannot_come_too_late_or_replace_a_unit_class(lab):
    coil = lab.start(field_calibration=TABLE)
    coil.ramp(0.001, 0.01, 1000, 2000, units="mG")
    with pytest.raises(LabscriptError, match="move it before"):
        coil.set_field_calibration(TODAY)
    with pytest.raises(LabscriptError, match="come from its unit_conversion_class"):
        lab.again().start(unit_conversion_class=UnidirectionalCoilDriver).set_field_calibration(
            TODAY
        )
