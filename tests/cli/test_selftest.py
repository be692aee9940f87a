"""`fesh selftest` on the virtual bench, sound and broken."""

import re
from dataclasses import replace

import pytest

from labscript_fesh.cli import main, selftest
from labscript_fesh.driver import Controller, LinkError
from labscript_fesh.selftest import digital
from tests.bench import SCHEDULE, Bench, both_engines, plant_file, settings, url

EVERYTHING = ["--expect", "validation", "reference", "mains", "jumpers", "clr"]


@pytest.fixture(autouse=True)
def short_soak(monkeypatch):
    monkeypatch.setattr(digital, "_SOAK_BYTES", 4000)


@pytest.fixture
def check(capsys):
    """Runs the command, and gives each check's verdict and text."""

    def check(*arguments, engine="twin", **options):
        options = {"kind": "rc", "jumper": 1, "line": 50} | options
        code = main(["selftest", url(engine, **options), *arguments])
        printed = re.sub(r"\n {20,}", " ", capsys.readouterr().out)
        rows = re.findall(r"(ok  |FAIL|skip)  ([A-Z].{19})(.*)", printed)
        found = {name.strip(): (verdict.strip(), text) for verdict, name, text in rows}
        assert code == bool(failures(found)) == ("FAILED" in printed)
        return found

    return check


def failures(found):
    return [name for name, (verdict, _) in found.items() if verdict == "FAIL"]


@pytest.fixture
def rigs(monkeypatch):
    """Those that the command opens, passed off as real boards."""
    opened = []

    class Real(Controller):
        identity = property(lambda self: replace(self._connection.identity, simulated=False))

        def __init__(self, *arguments):
            super().__init__(*arguments)
            opened.append(self._link.port.rig)

        def _keep_alive(self):
            pass

    monkeypatch.setattr(selftest, "Controller", Real)
    return opened


@both_engines
def test_a_sound_bench_passes_every_check(check, engine, tmp_path):
    report = tmp_path / "Bericht für Jo.txt"
    found = check("--loop-back", "--yes", "--report", str(report), *EVERYTHING, engine=engine)
    skipped = [name for name, (verdict, _) in found.items() if verdict != "ok"]
    assert len(found) == 23 and skipped == ["Interlock", "DAC by meter"]
    assert found["DAC gain"][1].startswith("gain 0.9945")
    assert float(found["Feedback noise"][1].split()[0]) == pytest.approx(2.74, rel=0.5)
    assert "50.00 Hz" in found["Mains"][1] and "10.00" in found["Reference"][1]
    assert "gain 0.9945" in report.read_text("utf-8") and "simulated" in report.read_text("utf-8")


@pytest.mark.parametrize("rate", [7812.5, 125000])
def test_it_passes_at_the_other_rates_and_with_the_small_memory(check, rate):
    found = check("--loop-back", "--yes", sample_rate=rate, memory="block", baud=3_000_000)
    assert not failures(found) and f"sample_rate={rate:g}" in found["Feedback rate"][1]


def test_optional_parts_may_be_absent(check):
    found = check("--loop-back", "--yes", validation=0, jumper=0, fault="missed_trigger")
    assert not failures(found) and found["Interlock"][0] == "ok"
    assert {found[name][0] for name in ("Validation rate", "Trigger", "Switch")} == {"skip"}


@both_engines
def test_a_box_without_the_clr_wire_passes_and_is_told_what_that_means(check, engine):
    found = check("--loop-back", "--yes", fault="no_clr_wire", engine=engine)
    assert not failures(found) and found["DAC CLR"][0] == "skip"
    assert "kept 0.25 V" in found["DAC CLR"][1] and "LOSES ITS POWER" in found["DAC CLR"][1]


@pytest.mark.parametrize(
    ("options", "name", "cause"),
    [
        ({"errors": 1}, "Identity", "does not answer"),
        ({"errors": 5e-4}, "Link", "--baud-rate 2000000"),
        ({"fault": "stuck_memory_data"}, "Memory data", "bits 5, 21 are stuck low"),
        ({"fault": "stuck_memory_address"}, "Memory address", "bit 9 is stuck"),
        ({"fault": "feedback_stopped"}, "Feedback rate", "DRDY"),
        ({"adc_ppm": 10000, "fpga_ppm": -10000}, "Feedback rate", "switch S3"),
        ({"fault": "dead_data_line"}, "Feedback data", "DOUT"),
        ({"adc_delay": 560e-9}, "Feedback data", "too late"),
        ({"fault": "noisy_adc"}, "Feedback noise", "too noisy"),
        ({"fault": "open_sense_resistor"}, "Feedback noise", "open sense resistor"),
        ({"fault": "validation_stopped"}, "Validation rate", "DRDY"),
        ({"fault": "no_reference"}, "Reference", "no signal"),
        ({"fpga_ppm": 5000}, "Reference", "MHz is not 10 MHz"),
        ({"fault": "no_line"}, "Mains", "no signal"),
        ({"fault": "open_gate"}, "Feedback polarity", "does not follow"),
        ({"fault": "reversed_sensor"}, "Feedback polarity", "backwards"),
        ({"fault": "reversed_validation"}, "Validation polarity", "backwards"),
        ({"fault": "validation_gain"}, "Validation polarity", "0.900 times"),
        ({"fault": "stuck_dac_bit"}, "DAC bits", "bit 12 has 0%"),
        ({"fault": "no_clr_wire"}, "DAC CLR", "Wire `dac_clr`"),
        ({"fault": "missed_trigger"}, "Trigger", "`waiting` to `trigger`"),
        ({"fault": "stuck_switch"}, "Switch", "stays low"),
        ({"jumper": 0}, "Switch", "stays high"),
    ],
    ids=str,
)
def test_the_first_failure_names_the_fault(check, options, name, cause):
    found = check("--loop-back", "--yes", *EVERYTHING, **options)
    assert failures(found)[:1] == [name] and cause in found[name][1]


@pytest.mark.parametrize(
    ("plant", "options", "name", "cause"),
    [
        ({}, {"fault": "bipolar_dac"}, "DAC range", "LK9"),
        ({"sensor_offset": 0.1}, {}, "DAC range", "reads 0.100 V"),
        ({"gain": 0.9}, {}, "DAC gain", "gain 0.9000"),
        ({"gain": 2}, {}, "Feedback polarity", "gain is 2.00"),
        ({}, {"fault": "noisy_adc"}, "DAC bits", "lost in noise"),
        ({"corner": 10}, {}, "Closed loop", "too noisy"),
        ({}, {"noise": 100}, "Validation noise", "too noisy"),
        ({}, {"adc_delay": 560e-9}, "Validation data", "too late"),
        ({}, {"fault": "interlock_open", "jumper": 0}, "Interlock", "low (open)"),
        *(
            ({"faulty_dac_bit": bit}, {"fault": "stuck_dac_bit"}, "DAC bits", f"bit {bit} ")
            for bit in (0, 1, 14, 17, 18)
        ),
    ],
    ids=str,
)
def test_each_other_check_can_fail(check, tmp_path, plant, options, name, cause):
    file = {"plant": plant_file(tmp_path, **plant)} if plant else {}
    found = check("--loop-back", "--yes", "--expect", "interlock", **file, **options)
    assert found[name][0] == "FAIL" and cause in found[name][1]
    assert found[name][1].count("of its weight") <= 1


def test_a_full_wave_detector_on_the_line_input_is_named(check, tmp_path):
    (tmp_path / "line.txt").write_text("10000\n" * 200)
    verdict, text = check(line=tmp_path / "line.txt")["Mains"]
    assert verdict == "FAIL" and "full-wave" in text


def test_the_chosen_channel_is_the_one_checked(check):
    options = {"coils": 2, "fault": "reversed_sensor", "fault_channel": 1}
    assert failures(check("--loop-back", "--yes", **options)) == []
    found = check("--loop-back", "--yes", "--channel", "1", **options)
    assert failures(found) == ["Feedback polarity"]


@pytest.mark.parametrize("arguments", [[], ["--loop-back"]])
def test_without_a_yes_the_dac_is_not_even_configured(check, rigs, monkeypatch, arguments):
    monkeypatch.setattr("builtins.input", lambda question: "")
    assert failures(check(*arguments)) == ["Disconnection"] * len(arguments)
    with Bench(port=type(Bench().port)(url(), rig=rigs[0], timeout=0.06)) as bench:
        assert not bench._link.summaries[0].configured


@pytest.mark.parametrize("answer", ["y", "n"])
def test_on_the_rig_it_asks_once(check, monkeypatch, answer):
    answers = [answer]
    monkeypatch.setattr("builtins.input", lambda question: answers.pop())
    assert ("Closed loop" in check("--loop-back")) == (answer == "y")


def test_a_coil_on_the_dac_gets_no_current(check, rigs):
    assert failures(check("--loop-back", "--yes", kind="coil"))[-1] == "Feedback polarity"
    assert rigs[0].plant.take_peak() < 0.01


def student(rigs, monkeypatch, disconnects=True, lowest=0, stuck=0):
    """Does as the command asks. With the bench's supply off, the ADC does not see the DAC."""
    asked = []

    def answer(question):
        asked.append(question)
        if "meter read" not in question:
            rigs[0].set_fault("supply_off", disconnects and "Disconnect" in question)
            return "y"
        code = int(rigs[0].wires["dac_code"]) & ~stuck
        return f"{lowest + (10 - lowest) * code / 2**20:.2f} V".replace(".", ",")

    monkeypatch.setattr("builtins.input", answer)
    return asked


def test_a_meter_checks_the_range_and_the_top_bits_before_the_adc_is_connected(
    check, rigs, monkeypatch
):
    student(rigs, monkeypatch)
    found = check("--loop-back")
    assert not failures(found) and "7.6 V for 7.6 V" in found["DAC by meter"][1]


@pytest.mark.parametrize(
    ("habits", "cause"),
    [
        ({"lowest": -10}, "LK9"),
        ({"stuck": 1 << 19}, "2.6 V, where 7.6 V"),
        ({"stuck": -1}, "does not respond"),
        ({"disconnects": False}, "Disconnect the DAC's output"),
    ],
)
def test_after_a_bad_meter_reading_the_adc_is_not_connected(
    check, rigs, monkeypatch, habits, cause
):
    asked = student(rigs, monkeypatch, **habits)
    found = check("--loop-back")
    assert failures(found) == ["DAC by meter"] and cause in found["DAC by meter"][1]
    assert not any("VOUT_BUF" in question for question in asked)
    assert rigs[0].plant.take_peak() < 0.2


def test_a_controller_in_use_is_left_alone(check, monkeypatch):
    with Bench() as bench:
        bench.configure(settings(heartbeat_timeout=60), SCHEDULE)
        bench.set_current(20)
        port = type(bench.port)(url(), rig=bench.rig, timeout=0.06)
        monkeypatch.setattr(selftest, "Controller", lambda *arguments: Bench(port=port))
        found = check("--loop-back", "--yes")
        assert list(found) == ["Identity"] and "ch0 (manual)" in found["Identity"][1]
        assert bench.status().current == pytest.approx(20, abs=0.1)


def test_gateware_for_another_baud_rate_is_found(check, monkeypatch):
    def connect(port, baud_rate, channel=0):
        if baud_rate != 2_000_000:
            raise LinkError("no answer")
        return Bench()

    monkeypatch.setattr(selftest, "Controller", connect)
    assert "add --baud-rate 2000000" in check()["Identity"][1]
