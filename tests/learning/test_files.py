"""`fesh learn`, `learned=` in a shot script, and the files that they refuse."""

import json
import zipfile

import h5py
import labscript
import numpy as np
import pytest
from labscript import LabscriptError

from labscript_fesh import FeshError, cli, shot_file
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.program.learned.file import load_learned, save_learned
from tests.coils import slower
from tests.learning.lab import AT, GAINS, Lab, quench
from tests.script import shots
from tests.script.test_runviewer import drawn

SETTINGS = CoilSettings(limits=(0, 350))


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("learned"))
    lab.rounds(1, quench())
    return lab.file


@pytest.fixture
def script(tmp_path):
    yield shots.Lab(tmp_path / "shot.h5")
    labscript.labscript_cleanup()


def write_quench(script, name="coil0", **options):
    coil = script.start(name=name, **options)
    coil.minjerk_ramp(0.001, 0.02, 0, 200)
    coil.step(AT, 150)
    coil.require(AT + 0.0015, AT + 0.009, 0.03)
    script.stop(AT + 0.01)
    return script.program()


def connection_table(script):
    with script.open() as file:
        return file["connection table"][()]


def fesh_learn(capsys, *arguments):
    code = cli.main(["learn", *map(str, arguments)])
    return code, *capsys.readouterr()


def test_a_script_learns_to_meet_its_requirement(script, tmp_path, capsys):
    file = tmp_path / "coil.learned"
    write_quench(script)
    table = connection_table(script)
    assert script.run("virtual://coil?heat=1&pace=stepped").missed
    code, out, _ = fesh_learn(capsys, script.path, "--out", file, "--plot", tmp_path / "a.png")
    assert code == 0 and "step from 200 to 150 A" in out
    assert (tmp_path / "a.png").stat().st_size > 10_000

    script = script.again()
    write_quench(script, learned=file)
    assert "coil0: 2 of 2 moves have a learned correction" in capsys.readouterr().out
    file.unlink()
    np.testing.assert_array_equal(connection_table(script), table)
    assert not script.run("virtual://coil?heat=1&pace=stepped").missed
    at = drawn(script)
    assert at("coil0", AT + 0.0012) == pytest.approx(150, abs=1e-4)
    assert 0.1 < at("coil0.learned", AT + 0.0012) < 0.3 and at("coil0.learned", 0.0005) == 0


def test_a_scan_keeps_the_file_that_it_began_with(script, learned, tmp_path):
    coils, file, words = load_learned(learned), tmp_path / "coil.learned", []
    for sequence in ("first", "first", "second"):
        save_learned(file, coils)
        with script.open("a") as shot:
            shot.attrs.update(sequence_id=sequence, sequence_index=0, n_runs=2)
        words.append(write_quench(script, learned=file).words.tobytes())
        coils[0].lessons[1].correction *= 0.5
        script = script.again()
    assert words[0] == words[1] != words[2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gains": slower(GAINS)}, "coil.learned was learned with another gain schedule"),
        ({"amps_per_volt": 200}, "amps_per_volt=150.0, not 200.0"),
        ({"connection": "ch1"}, "on 'ch0', not 'ch1'"),
        ({"name": "other"}, "learned for coil0, and has nothing for other"),
        ({"learned": "absent.learned"}, "there is no file"),
        ({"learned": 3}, "give the path of a file"),
    ],
)
def test_a_file_for_another_coil_is_refused(script, learned, options, words):
    with pytest.raises(LabscriptError, match=words):
        write_quench(script, **{"learned": learned} | options)


def test_a_damaged_file_is_refused_or_unharmed(learned, tmp_path):
    def words(path):
        stop = quench()(timeline := Timeline(SETTINGS, GAINS, learned=path))
        return timeline.compile(stop, warn=lambda _: None).words.tobytes()

    content, path, whole = learned.read_bytes(), tmp_path / "bad.learned", words(learned)
    damaged = [content[:length] for length in (0, 10, len(content) // 2, len(content) - 1)]
    for at in [*range(0, len(content), 97), *range(len(content) - 220, len(content), 3)]:
        damaged.append(content[:at] + bytes([content[at] ^ 0x11]) + content[at + 1 :])
    refused = 0
    for each in damaged:
        path.write_bytes(each)
        try:
            assert words(path) == whole
        except FeshError as error:
            refused += "bad.learned is damaged" in str(error)
    assert refused > 0.75 * len(damaged)


def test_a_newer_file_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.learned", "w") as archive:
        archive.writestr("learned.json", json.dumps({"fesh_learned_version": 2}))
    with pytest.raises(FeshError, match=r"format 2, .* upgrade"):
        Timeline(SETTINGS, GAINS, learned=tmp_path / "new.learned")


def test_shots_of_no_use_are_left_out_with_a_word(tmp_path, capsys):
    lab = Lab(tmp_path)
    good, tripped = lab.shot(quench()), lab.shot(quench(), "fault=open_sense_resistor@0.03")
    early = lab.shot(quench(), windows=[shot_file.Window("early", 0, 0.04, 1)])
    coarse = lab.shot(quench(), windows=[shot_file.Window("coarse", 0, 0.07, 4)])
    retuned = Lab(tmp_path / "retuned", gains=slower(GAINS)).shot(quench())
    h5py.File(foreign := tmp_path / "foreign.h5", "w").close()
    bad = [tripped, coarse, retuned, foreign, tmp_path / "absent.h5"]

    code, out, err = fesh_learn(capsys, good, early, *bad, "--out", lab.file)
    assert code == 0 and "step from 200 to 150 A" in out
    for words in (
        "0002.h5: it failed (",
        "0003.h5: coil0: the move at t = 0.05 s was not recorded sample by sample",
        "0004.h5: coil0: the move at t = 0.001 s, like 1 more, was not recorded",
        "another gain schedule",
        "foreign.h5: it has no FeshbachServo",
        "there is no such file",
    ):
        assert words in err

    content = lab.file.read_bytes()
    code, _, err = fesh_learn(capsys, tripped, retuned, "--out", lab.file)
    assert code == 1 and "nothing to learn" in err and "another gain schedule" in err
    assert lab.file.read_bytes() == content


def test_it_overwrites_no_other_file(tmp_path, capsys):
    shot = Lab(tmp_path).shot(quench())
    content = shot.read_bytes()
    code, _, err = fesh_learn(capsys, shot, "--out", shot)
    assert code == 1 and "is not from `fesh learn`" in err and shot.read_bytes() == content
