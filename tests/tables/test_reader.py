from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labscript_fesh.errors import InputError
from labscript_fesh.tables import read_table, write_table
from labscript_fesh.tables.text import MAX_FILE_BYTES

REQUIRED = {"current": "A", "kp": "", "ki": "1/s", "kd": "s"}
OPTIONAL = {"gate": "V", "slope": "V s/A"}
EXPECTED = {"current": [0.5, 337.5], "kp": [0.25, 28.5], "ki": [16316, 7032.75], "kd": [0, 2e-6]}
HEADER, ROWS = "current,kp,ki,kd\n", "0.5,0.25,16316,0\n337.5,28.5,7032.75,2e-6\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MICRO = "current (A),kp,ki (1/s),kd (µs),coil at °C\n0.5,0.25,16316,0,20\n337.5,28.5,7032.75,2,21\n"
RC_DATA = Path(__file__).parents[3] / "shared" / "data" / "rc_open_loop.csv"


@pytest.fixture
def read(tmp_path):
    def read(content, required=REQUIRED, optional=OPTIONAL, unique="current"):
        path = tmp_path / "réglages bobine.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, required, optional, unique)
        return {name: column.tolist() for name, column in table.items()}

    return read


FORMS = {
    "clean": CLEAN,
    **{e: MICRO.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    **{e: MICRO.encode(e) for e in ("utf-8", "cp1252", "cp1250", "cp1251")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", " ", "   ", " , ")},
    "decimal commas": GERMAN,
    "decimal commas, tabs": GERMAN.replace(";", "\t"),
    "decimal commas, spaces": GERMAN.replace(";", " "),
    "decimal commas, quoted": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": HEADER + '0.5,0.25,"16,316",0\n337.5,28.5,"7,032.75",2e-6\n',
    "german thousands": "current;kp;ki;kd\n0,5;0,25;16.316;0\n337,5;28,5;7.032,75;2E-06\n",
    "french thousands": GERMAN.replace("16316", "16\u202f316"),
    "excel's sep line": "sep=;\n" + GERMAN,
    "title and empty rows": "Coil 2,,,\n,,,\n\n" + HEADER + "\n,,,\n" + ROWS + "\n\n",
    "title with the names": "Table of current, kp, ki, kd\n# current kp ki kd\n" + CLEAN,
    "comments": "% MATLAB\n" + HEADER + "# 1,2,3,4\n" + ROWS + "Measured on 3 March\n",
    "remark after a row": CLEAN.replace(",0\n", ",0  # too low, really\n"),
    "savetxt's defaults": "# " + HEADER + ROWS.replace(",", " "),
    "spaces in the header alone": "# current (A) kp ki (1/s) kd (s)\n" + ROWS,
    "case and spaces": " Current (A) ,K_p,KI [1/S],k d\n" + ROWS,
    "prefixes": "I_mA,kp (V/V),ki / ms^-1,kd in us\n500,0.25,16.316,0\n337500,28.5,7.03275,2\n",
    "units in a row": HEADER + "mA,,s⁻¹,µs\n500,0.25,16316,0\n337500,28.5,7032.75,2\n",
    "units in words": HEADER + "(milliamps),,,[microseconds]\n500,0.25,16316,0\n"
    "337500,28.5,7032.75,2\n",
    "remark under the header": HEADER + "(measured in March)\n" + ROWS,
    "order": "kd,ki,kp,current\n2e-6,7032.75,28.5,337.5\n0,16316,0.25,0.5\n",
    "pandas's index": "," + HEADER + "0," + ROWS.replace("\n3", "\n1,3"),
    "notes": HEADER[:-1] + ",gate driver\n" + ROWS.replace(",0\n", ',0,"a, b\nc"\n'),
    "ditto marks": HEADER[:-1] + ",notes\n" + ROWS.replace("\n", ',"\n'),
    "empty optional column": HEADER[:-1] + ",gate\n" + ROWS.replace("\n", ",\n"),
    "full-width forms": CLEAN.replace("current", "current（A）").replace("0.5", "０．５"),
    "total": "coil," + HEADER + "a," + ROWS.replace("\n3", "\nb,3") + "Total,338,28.75,23348,0\n",
    "header repeated": HEADER + ROWS.replace("\n3", "\n" + HEADER + "3"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert read(FORMS[form]) == EXPECTED


MISTAKES = [
    (HEADER + "1,,3,4\n", "line 2: the cell for kp is empty"),
    (HEADER + "1,2,3\n", "line 2: the cell for kd is empty"),
    (HEADER + ",2,3,4\n", "line 2: the cell for current is empty"),
    (CLEAN + "\n0.50,1,1,1\n", "line 5: current = 0.5 is already on line 2"),
    ("title\ncurrent,kp,kd\n1,2,3\n", "line 2: there is no column ki"),
    ("# " + HEADER + "current,kp,kd,k1\n1,2,3,4\n", "line 2: there is no column ki"),
    (ROWS, "line 1: no header"),
    ("", "is empty"),
    (HEADER, "line 1: there are no rows"),
    (CLEAN.replace("current", "current (furlong)"), "line 1: .*unit 'furlong'"),
    (CLEAN.replace("current", "current (V)"), "line 1: .*unit 'V'"),
    (HEADER + "(furlong),,,\n" + ROWS, "line 1: .*unit 'furlong'"),
    (CLEAN.replace("ki", "ki (Hz)"), "line 1: .*unit 'Hz'.*give it in 1/s"),
    ("current,kp,ki,kd,Kp\n1,2,3,4,5\n", "line 1: both 'kp' and 'Kp'"),
    (CLEAN + "1,nan,1,1\n", "line 4: kp = 'nan' is not a finite number"),
    (CLEAN + "1,1e999,1,1\n", "line 4: kp = '1e999' is too large"),
    (CLEAN + "#DIV/0!,1,1,1\n", "line 4: current = '#DIV/0!'"),
    (CLEAN + "l0,1,1,1\n", "line 4: current = 'l0'"),
    (CLEAN + "10;1;1;1\n", "line 4: "),
    (CLEAN + '1,1,"1,234",1\n', "line 4: ki = '1,234' could be 1.234 or 1234"),
    (GERMAN + "1;1;1.234;1\n", "line 4: ki = '1.234' could be 1.234 or 1234"),
    (HEADER + "0,5,0,25,16316,0\n", "line 2: it has 6 cells.*semicolons"),
    ("current kp ki kd T\n1 2 3 4 20\n2 3 4 20\n", "line 3: it has 4 cells"),
    (CLEAN + "kp,current,ki,kd\n1,2,3,4\n", "line 4: a second table"),
    ("# labscript-fesh table format 2\n" + CLEAN, "line 1: .*newer labscript-fesh"),
    (b"PK\x03\x04....", "spreadsheet's own file"),
    (bytes(range(256)), "not a text file"),
    ("x" * 20000, "line 1: it has over"),
    (CLEAN + " " * MAX_FILE_BYTES, "larger than the limit"),
]


@pytest.mark.parametrize(("content", "message"), MISTAKES, ids=[m for _, m in MISTAKES])
def test_a_mistake_gets_file_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"réglages bobine.csv.*{message}"):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot read .*nowhere.csv"):
        read_table(tmp_path / "nowhere.csv", REQUIRED)


@pytest.mark.parametrize(
    ("wanted", "unit", "value"),
    [
        ("A", "kA", 2e3),
        ("A", "AMPS", 2),
        ("A", "MA", 2e-3),
        ("V", "mV", 2e-3),
        ("1/s", "/ms", 2e3),
        ("1/s", "s-1", 2),
        ("V s/A", "Vs/A", 2),
        ("V s/A", "mV·ms/A", 2e-6),
        ("V s/A", "V/(A/ms)", 2e-3),
        ("", "mV/V", 2e-3),
        ("", "dB", 10**0.1),
        ("Hz", "KHZ", 2e3),
        ("Hz", "MHz", 2e6),
        ("Hz", "mHz", 2e-3),
        ("deg", "°", 2),
        ("deg", "rad", 360 / np.pi),
        ("G", "mT", 20),
        ("G", "Gauss", 2),
        ("G/A", "mG/A", 2e-3),
        ("G/A", "T/kA", 20),
    ],
)
def test_units(read, wanted, unit, value):
    assert read(f"gain ({unit}),y\n2,1\n", {"gain": wanted, "y": ""})["gain"] == [
        pytest.approx(value)
    ]


def test_megahertz_and_millihertz_need_their_case(read):
    with pytest.raises(InputError, match="ambiguous"):
        read("x (MHZ),y\n2,1\n", {"x": "Hz", "y": ""})


def test_another_name_for_a_column_counts_only_with_its_unit(read):
    wanted = {"gain": ""}, {"current": "A"}
    assert read("gain,amps_per_volt\n1,150\n", *wanted) == {"gain": [1]}
    assert read("gain,amps\n1,150\n", *wanted) == {"gain": [1], "current": [150]}


def test_db_is_an_uncertainty_only_of_a_field(read):
    assert read("x,y,dB\n1,2,3\n", {"x": "", "y": ""}, {"uncertainty": ""}) == {"x": [1], "y": [2]}
    assert read("x,y,dB\n1,2,3\n", {"x": "", "y": ""}, {"uncertainty": "G"})["uncertainty"] == [3]


def test_rows_are_sorted_by_several_columns(read):
    text = "a,b\n2,1\n1,2\n1,1\n"
    assert read(text, {"a": "", "b": ""}, {}, ("a", "b")) == {"a": [1, 1, 2], "b": [1, 2, 1]}
    assert read(text, {"a": "", "b": ""}, {}, None)["a"] == [2, 1, 1]


@pytest.mark.skipif(not RC_DATA.exists(), reason="../shared/data is absent")
@pytest.mark.parametrize("phase", ["phase", "phase_deg"])
def test_the_authors_response_reads_as_numpy_reads_it(phase):
    table = read_table(RC_DATA, {"frequency": "Hz", "gain": "V/V", phase: "deg"})
    expected = np.loadtxt(RC_DATA, delimiter=",", skiprows=4)
    assert np.array_equal(np.transpose(list(table.values())), expected)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 6), min_size=1),
    st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0")),
)
def test_written_tables_read_back_exactly(tmp_path_factory, rows, comment):
    path, units = tmp_path_factory.getbasetemp() / "written.csv", REQUIRED | OPTIONAL
    write_table(path, dict(zip(units, np.transpose(rows), strict=True)), units, [comment])
    assert np.array_equal(np.transpose(list(read_table(path, REQUIRED, OPTIONAL).values())), rows)
    np.savetxt(path, rows, header=" ".join(units))
    assert np.array_equal(np.transpose(list(read_table(path, REQUIRED, OPTIONAL).values())), rows)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.integers(0, len(MICRO)), st.text('",;\t \n#()e-.01µ/', max_size=6))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, place, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(MICRO[:place] + junk + MICRO[place:], encoding="utf-8")
    try:
        table = read_table(path, REQUIRED, OPTIONAL, "current")
    except InputError as error:
        assert "damaged.csv, line " in str(error)
    else:
        assert np.isfinite(list(table.values())).all()
