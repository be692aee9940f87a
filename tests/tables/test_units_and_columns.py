"""No unit is dropped and no other column is taken, in any of the formats that users write."""

import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.calibration import FieldCalibration
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.errors import InputError
from labscript_fesh.tuning import Response

#: 2 mT for each ampere.
ROWS = "10.5,21\n20.5,41\n30.5,61\n"
TABS, SPACES = ROWS.replace(",", "\t"), ROWS.replace(",", " ")


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return tmp_path / "table.txt"

    return file


@pytest.mark.parametrize(
    "text",
    [
        "Current [A]\tField Z [mT]\n" + TABS,
        "Current (A) Field strength (mT)\n" + SPACES,
        "Current (A),Axial field (millitesla)\n" + ROWS,
        "I in A B in mT\n" + SPACES,
        "I / A B / mT\n" + SPACES,
        "Current A Field mT\n" + SPACES,
        "Current (A),Field, mT\n" + ROWS,
        "Current,Field\nas set,Hall probe\nA,mT\n" + ROWS,
        "# Taken at 5 mG of bias, in a hurry\ncurrent,field (mT)\n" + ROWS,
        "current field(mT) note\n" + SPACES.replace("41", "41 a bit warm"),
        "current field(mT) T\n" + SPACES.replace("\n", " 20\n"),
    ],
)
def test_a_unit_is_found_wherever_it_clearly_belongs(file, text):
    assert FieldCalibration.load(file(text)).gauss_per_amp == pytest.approx(20)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("Current [A]\tField probe [mT]\n" + TABS, "probe"),
        ("Current [A]\tField error [mT]\n" + TABS, "error"),
        ("Current [A]\tField probe [mT]\tNote\n" + TABS.replace("\n", "\tall fine\n"), "probe"),
        ("Current [A]\tField probe [mT]\tTime\n" + TABS.replace("\n", "\t3 15\n"), "probe"),
        ("Current (A) Field in cell (mT)\n" + SPACES, "cell"),
        ("Coil current Field Temperature\n" + SPACES.replace("\n", " 20\n"), "Coil"),
        ("current,Field X (mT),Field Z (mT)\n" + ROWS.replace("\n", ",3\n"), "Field X.*Field Z"),
        ("current,Field X (mT),Main (mT)\n" + ROWS.replace("\n", ",3\n"), "Field X.*Main"),
        ("i,Supply (A),B (mT)\n1,10,20\n2,20,40\n", "'i' and 'Supply"),
        ("Current A,Current B,field\n1,10,20\n2,20,40\n", "Current A.*Current B"),
        ("current\t\tfield\tsigma\n1\t20\t0.1\n2\t40\t0.2\n", "do not line up"),
        ("#\tcurrent\tfield\tsigma\n1\t20\t0.1\n2\t40\t0.2\n", "do not line up"),
        ("current\tfield\tT\n1\t\t20\n2\t\t21\n", "do not line up"),
        ("current,field (G)\nA,mT\n" + ROWS, "'mT' here.*field \\(G\\)"),
        ("current,field\n,Oe\n" + ROWS, "unit 'Oe'"),
        ("current,field in Oe\n" + ROWS, "unit 'Oe'"),
        ("A,mT\ncurrent,field\n" + ROWS, "line 1: 'mT'"),
        ("# All fields are in mT.\ncurrent,field\n" + ROWS, "line 1: 'mT'"),
        ("current,field\n" + ROWS + "Units: mA and G\n", "line 5: 'mA'"),
        ("current (A),field (G)\n1,20\nA,mT\n2,4\n", "line 3: 'mT'"),
    ],
)
def test_what_is_unclear_is_refused_by_name(file, text, named):
    with pytest.raises(InputError, match=f"table.txt.*{named}"):
        FieldCalibration.load(file(text))


@pytest.mark.parametrize(
    "header",
    [
        "fraction (%),time_constant (ms)",
        "fraction %,time_constant ms",
        "fraction%,tau/ms",
        "fraction,time_constant\n%,ms",
    ],
)
def test_per_cent(file, header):
    assert EddyCurrents.load(file(f"{header}\n0.5,2\n")) == EddyCurrents(0.005, 0.002)


@pytest.mark.parametrize(
    ("load", "text", "named"),
    [
        (GainSchedule.load, "current kp ki kd filtered (us)\n1 2 3 4\n", "filtered"),
        (Mains.load, "harmonic phase amplitude rms (mG)\n1 30 0.4\n", "rms"),
        (Mains.load, "harmonic,phase,amplitude (V)\n1,30,0.4\n", "give it in G or A"),
        (Mains.load, "# in mA\nharmonic,phase,amplitude\n1,30,0.4\n", "'mA'"),
        (Mains.load, "harmonic,phase,amplitude,line_frequency\n1,0,.1,50\n3,0,.1,150\n", "same"),
        (EddyCurrents.load, "fraction\ttime_constant fitted (ms)\n0.05\t1.5\n", "fitted"),
        (Response.load, "gain\tFrequency drive [kHz]\n1\t1\n0.5\t2\n", "drive"),
        (Response.load, "frequency,gain,phase/pi\n1,1,0\n2,1,-0.1\n", "unit 'pi'"),
        (Response.load, "frequency,gain,uncertainty (dB)\n1,1,0.1\n2,1,0.1\n", "unit 'dB'"),
    ],
)
def test_the_other_formats_refuse_too(file, load, text, named):
    with pytest.raises(InputError, match=f"table.txt.*{named}"):
        load(file(text))


@pytest.mark.parametrize(("unit", "base"), [("mG", "G"), ("mA", "A")])
@pytest.mark.parametrize("hertz", [None, 60])
def test_a_mains_file_keeps_its_unit_and_its_frequency(file, unit, base, hertz):
    path = file(f"harmonic,amplitude ({unit}),phase\n1,2,30\n")
    assert Mains.load(path) == Mains(1, 0.002, 30, base)
    Mains(1, 0.002, 30, base, hertz).converted("A", 1.0).save(path)
    assert Mains.load(path).line_frequency == hertz


def test_no_comment_of_the_users_spoils_a_saved_file(tmp_path):
    terms = EddyCurrents(0.05, 0.002)
    terms.save(tmp_path / "eddy.csv", ["Each fraction was first found in %", "%,ms"])
    assert EddyCurrents.load(tmp_path / "eddy.csv") == terms
