"""`fesh measure`, `fesh tune` and the response's file, as a user meets them."""

import re
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.cli import main
from labscript_fesh.driver import Controller
from labscript_fesh.errors import InputError
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.tuning import Chain, Response, fit
from labscript_fesh.virtual.protocol_virtual import Serial
from labscript_fesh.virtual.rig import Rig

QUICK = ["--max-current", "150", "--duty-cycle", "1"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_measure_tune_and_check_on_the_rc_bench(folder, capsys):
    wiring = ["--amps-per-volt", "100", "--adc-spi-rate", "2e6", "--no-validation"]
    assert main(["measure", "virtual://rc", *QUICK, *wiring, "--out", "réponse 1.csv"]) == 0
    assert "100%" in capsys.readouterr().err
    assert main(["tune", "réponse 1.csv", "--bandwidth", "2000", "--out", "gains.csv"]) == 0
    assert re.search(
        r"0\.99\d+\(\d+\) +32\d\.\d+\(\d+\) +- .* 2000 +\d+ deg", capsys.readouterr().out
    )
    schedule = GainSchedule.load("gains.csv")
    assert schedule.gate == pytest.approx(schedule.current / 99.45, abs=1e-4)

    check = ["--gains", "gains.csv", "--currents", "75", "--out", "closed.csv"]
    assert main(["measure", "virtual://rc", *QUICK, *wiring, *check]) == 0
    printed = float(re.search(r"^ +75 +(\d+)", capsys.readouterr().out, re.MULTILINE)[1])
    assert printed == pytest.approx(2000, rel=0.01)
    closed = Response.load("closed.csv")
    assert closed.closed_loop and closed.simulated
    assert closed.sweeps[0].bandwidth() == pytest.approx(printed, abs=1)
    assert {path.stem for path in folder.glob("*.png")} == {"réponse 1", "gains", "closed"}

    closed.save("again.csv")
    again = Response.load("again.csv")
    assert again.sweeps[0].values == pytest.approx(closed.sweeps[0].values, rel=1e-7)
    assert np.array_equal(again.static, closed.static) and again.chain == closed.chain
    assert main(["tune", "closed.csv", "--bandwidth", "2000", "--out", "other.csv"]) == 1
    assert "without --gains" in capsys.readouterr().err


def test_polarity_mends_a_reversed_sensor(folder, capsys):
    command = ["measure", "virtual://coil?fault=reversed_sensor", *QUICK, "--out", "r.csv"]
    assert main(command) == 1
    assert "the sensor is reversed" in capsys.readouterr().err
    assert not list(folder.iterdir())
    assert main([*command, "--polarity", "-1", "--currents", "50"]) == 0


def as_if_real(monkeypatch, answers):
    """The answers are typed in turn, and then the input ends. Returns the pulses that ran."""
    pulses, answers = [], list(answers)

    class AsIfReal(Controller):
        @property
        def identity(self):
            return replace(super().identity, simulated=False)

        def run(self, program):
            pulses.append(program)
            return super().run(program)

    def reply(prompt):
        assert not pulses
        if not answers:
            raise EOFError
        return answers.pop(0)

    monkeypatch.setattr("labscript_fesh.cli.measure.Controller", AsIfReal)
    monkeypatch.setattr("builtins.input", reply)
    return pulses


@pytest.mark.parametrize(
    ("answers", "flags", "volts", "said"),
    [
        (["Y"], [], None, "150 W into the MOSFETs for each volt"),
        (["", "y"], [], None, "150 W into the MOSFETs for each volt"),
        ([], ["--yes"], None, "150 W into the MOSFETs for each volt"),
        (["twelve", "-3", "12,5 V", "y"], [], 12.5, "1875 W into the MOSFETs. That is 469 J"),
        (["y"], ["--supply-voltage", "10", "--max-on-time", "1"], 10, "at most 1500 J"),
        ([], ["-y", "--supply-voltage", "10", "--coil-resistance", "0.05"], 10, "500 W"),
    ],
)
def test_it_says_the_heat_and_keeps_the_voltage(monkeypatch, capsys, answers, flags, volts, said):
    as_if_real(monkeypatch, answers)
    command = ["measure", "virtual://rc", *QUICK, "--currents", "50", "--out", "r.csv", *flags]
    assert main(command) == 0
    assert said in capsys.readouterr().out
    assert Response.load("r.csv").supply_voltage == volts


@pytest.mark.parametrize("answers", [[], ["n"], ["12"], ["12", "n"], ["", ""]])
def test_real_hardware_is_driven_only_with_consent(monkeypatch, answers):
    pulses = as_if_real(monkeypatch, answers)
    assert main(["measure", "virtual://rc", *QUICK, "--out", "r.csv"]) == 1
    assert not pulses


def test_a_latched_trip_is_cleared_only_on_request(monkeypatch, capsys):
    rig = Rig("virtual://coil?fault=interlock_open")
    monkeypatch.setattr(
        "labscript_fesh.cli.measure.Controller",
        lambda url, *rest: Controller(Serial(url, rig=rig), *rest),
    )
    command = ["measure", "virtual://coil", *QUICK, "--currents", "50", "--out", "r.csv"]
    assert main([*command, "--interlock"]) == 1
    assert "external interlock" in capsys.readouterr().err
    rig.set_fault("interlock_open", False)
    assert main(command) == 1
    assert "with --clear" in capsys.readouterr().err
    assert main([*command, "--clear"]) == 0


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_keeps_what_was_measured_and_an_earlier_file(folder):
    (folder / "r.csv").write_text("from before")
    command = [
        "-m",
        "labscript_fesh",
        "measure",
        "virtual://rc?pace=real",
        *QUICK,
        "--out",
        "r.csv",
    ]
    with subprocess.Popen(
        [sys.executable, *command],
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background ignores SIGINT, and so would its child.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        for line in child.stderr:
            if "response at" in line:
                break
        child.send_signal(signal.SIGINT)
        assert "r-partial.csv has" in child.stderr.read()
    assert child.returncode == 130
    assert (folder / "r.csv").read_text() == "from before"
    assert 1 <= len(Response.load("r-partial.csv").sweeps) < 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--max-current", "400", "--out", "r.csv"], "beyond the ADC's range"),
        (["--max-current", "-1", "--out", "r.csv"], "give amperes, above 0"),
        (["--max-current", "100", "--out", "absent/r.csv"], "cannot write"),
        (["--max-current", "100", "--out", "."], "name of a CSV file"),
    ],
)
def test_bad_arguments_get_one_line(capsys, arguments, message):
    assert main(["measure", "virtual://coil", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_tune_takes_another_instruments_file_and_does_not_overwrite_it(folder, capsys):
    f = np.geomspace(0.01, 50, 20)
    rows = [f"{k:.6f};{-10 * np.log10(1 + (k / 0.2) ** 2):.4f}".replace(".", ",") for k in f]
    text = "\r\n".join(["Bode 100", "Frequency (kHz);Magnitude (dB)", *rows])
    (folder / "bode.csv").write_text(text, encoding="utf-16")
    command = ["tune", "bode.csv", "--bandwidth", "100", "--model", "analog", "--method", "paper"]
    assert main([*command, "--out", "bode.csv"]) == 1
    assert "would overwrite the input" in capsys.readouterr().err
    assert main([*command, "--out", "gains.csv"]) == 0
    gains = GainSchedule.load("gains.csv").at(0)
    assert (gains.kp, gains.ki) == pytest.approx((0.5, 200 * np.pi), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frequency,gain\n10,-3\n", r"not above 0.*gain \(dB\)"),
        ("frequency,gain\n-10,1\n", "frequency of -10 is negative"),
        ("frequency,gain\n10,1\n10,0.9\n", "line 3.*already on line 2"),
        ("frequency,gain,sample_rate\n10,1,31250\n20,1,125000\n", "sample_rate is not the same"),
        ("frequency,gain,sample_rate\n10,1,30000\n", "sample_rate=30000"),
        ("frequency,gain,latency\n10,1,5.2\n", "give it in seconds"),
        ("frequency,gain,supply_voltage\n10,1,0\n", "supply_voltage of 0 V"),
        ("current,frequency,gain,amps_per_volt\n5,10,1,0\n", "amps_per_volt=0"),
        ("# labscript-fesh table format 2\nfrequency,gain\n10,1\n", "newer"),
    ],
)
def test_a_bad_response_file_is_refused(folder, text, message):
    (folder / "r.csv").write_text(text)
    with pytest.raises(InputError, match=f"r.csv.*{message}"):
        Response.load("r.csv")


def test_a_response_file_of_format_1_still_opens(folder):
    (folder / "r.csv").write_text(
        "# labscript-fesh table format 1\n"
        "current (A),frequency (Hz),gain,phase (deg),uncertainty,gate (V),amps_per_volt,"
        "sample_rate (Hz),latency (s),closed_loop,simulated\n"
        "1.5,0.0,0.06,0.0,0.0,3.0,100.0,7812.5,5.22e-06,0.0,1.0\n"
        "20.0,50.0,0.5,-90.0,0.01,3.5,100.0,7812.5,5.22e-06,0.0,1.0\n"
    )
    response = Response.load("r.csv")
    (sweep,) = response.sweeps
    assert (sweep.current, sweep.gate, sweep.frequency[0], sweep.noise) == (20, 3.5, 50, 0.01)
    assert sweep.values[0] == pytest.approx(-0.5j)
    assert response.static.tolist() == [[3.0, 1.5]]
    assert response.chain == Chain(amps_per_volt=100, sample_rate=7812.5, latency=5.22e-6)
    assert response.simulated and not response.closed_loop


def test_a_slip_in_the_options_costs_no_file_and_is_not_ignored(folder, capsys):
    measure = ["measure", "virtual://rc", *QUICK, "--currents", "50"]
    tune = ["tune", "open.csv", "--bandwidth", "500"]
    assert main([*measure, "--out", "open.csv"]) == 0
    assert main([*tune, "--out", "gains.csv"]) == 0
    (folder / "monday.csv").write_bytes((folder / "open.csv").read_bytes())
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for command, words in [
        ([*tune, "--out", "monday.csv"], "is an open-loop response"),
        ([*measure, "--out", "gains.csv"], "is a gain schedule"),
        ([*measure, "--gains", "gains.csv", "--out", "open.csv"], "is an open-loop response"),
        ([*tune, "--out", "gains.csv", "--sample-rate", "125000"], "sample_rate = 31250"),
        ([*tune, "--out", "gains.csv", "--dac-spi-rate", "2e6"], "latency = "),
    ]:
        assert main(command) == 1
        assert words in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert main([*measure, "--out", "open.csv"]) == 0
    assert main([*tune, "--out", "gains.csv", "--amps-per-volt", "150"]) == 0
    assert main([*tune[:3], "20000", "--method", "paper", "--out", "gains.csv"]) == 0
    assert re.search(r"UNSTABLE +- +- +-$", capsys.readouterr().out, re.MULTILINE)


def test_measure_drives_the_channel_that_it_is_given(folder):
    (folder / "two.toml").write_text("[ch1]\ncorner = 900\n")
    port = "virtual://rc?coils=2&plant=two.toml"
    assert main(["measure", port, *QUICK, "--channel", "1", "--out", "r.csv"]) == 0
    assert fit(Response.load("r.csv"))[-1].w1 == pytest.approx(2 * np.pi * 900, rel=0.01)


def test_tune_ends_in_a_summary_whose_watts_are_the_plants(folder, capsys):
    (folder / "p.toml").write_text("supply = 48\nresistance = 0.06\nclamp_voltage = 100")
    measure = [
        "measure",
        "virtual://coil?plant=p.toml",
        "--max-current",
        "227",
        "--duty-cycle",
        "1",
    ]
    assert main([*measure, "--supply-voltage", "48", "--out", "r.csv"]) == 0
    replace(Response.load("r.csv"), supply_voltage=None).save("bare.csv")

    def summary(name):
        capsys.readouterr()
        assert main(["tune", name, "--bandwidth", "1000", "--out", "gains.csv"]) == 0
        return " ".join(capsys.readouterr().out.split("\n\n")[-1].split())

    said = summary("r.csv")
    assert said.startswith("Bandwidth: 1000 Hz at every current")
    watts, amps = map(float, re.search(r"up to (\d+) W, at (\d+) A", said).groups())
    # Of the plant's 60 milliohms, 1.9 are the MOSFETs' own.
    assert (watts, amps) == pytest.approx((226 * (48 - 226 * 0.0581), 226), rel=0.02)
    assert re.search(r"What would help most: lower the supply to about (17|18|19) V", said)
    # The suggestion is one that CoilCurrent takes.
    keywords = re.search(r"supply_voltage=.*?\)", said)[0]
    assert CoilSettings(limits=(0, 227), **eval(f"dict({keywords})")).mosfet_budget
    timeline = Timeline(CoilSettings(limits=(0, 227)), GainSchedule.load("gains.csv"))
    milliseconds = float(re.search(r"Steps: (\S+) ms from off to 170 A", said)[1])
    assert milliseconds == pytest.approx(1e3 * timeline.step(0, 170), rel=0.06)

    said = summary("bare.csv")
    assert "--supply-voltage" in said and not re.search(r"\d [VW]\b", said)
    assert GainSchedule.load("gains.csv").supply_voltage is None
