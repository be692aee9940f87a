"""`fesh build` with the real Yosys, nextpnr and ecppack."""

import json
import re
import sys

import pytest

from gateware_amaranth import toolchain
from gateware_amaranth.boards import ecp5, target
from labscript_fesh.cli import main
from labscript_fesh.cli.build import make_target
from tests.manual import ROOT, code_blocks

SLOW_BOARD = """
from amaranth import ClockDomain, Module, Signal
from amaranth.lib import io
from gateware_amaranth.boards.ulx3s import Ulx3s

class Slow(Ulx3s):
    def design(self, platform):
        m = Module()
        m.domains.sync = sync = ClockDomain(reset_less=True)
        m.d.comb += sync.clk.eq(self.clock(m, platform)[0])
        total = state = Signal(8)
        for _ in range(30):
            before, total = total, Signal(8)
            m.d.comb += total.eq(before.rotate_left(3) + ~state)
        m.d.sync += state.eq(total)
        m.submodules.pad = pad = io.Buffer("o", platform.request("switch", dir="-"))
        m.d.comb += pad.o.eq(state[0])
        return m
"""


@pytest.mark.timeout(1200)
@pytest.mark.slow
def test_the_ulx3s_12f_bitstream_is_fast_and_small(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    out = tmp_path / "mein Büro"
    assert main(["build", "--board", "ulx3s", "--out", str(out)]) == 0

    # The 12F's identity code, from Lattice's configuration guide.
    assert bytes.fromhex("21111043") in (out / "fesh.bit").read_bytes()[:200]
    # The command that loads control register 0, whose low bits set the flash's clock to 38.8 MHz.
    assert bytes.fromhex("22000000 40000038") in (out / "fesh.bit").read_bytes()[:200]
    found = json.loads((out / "nextpnr.json").read_text())
    (clock,) = found["fmax"].values()
    assert clock["constraint"] == pytest.approx(50), "as nextpnr works it out from the PLL"
    assert clock["achieved"] >= 60
    use = found["utilization"]
    luts = use["TRELLIS_COMB"]
    # nextpnr offers the whole die, which is twice what the 12F's data sheet promises.
    assert luts["used"] < 12_144 and use["DP16KD"]["used"] <= 32
    # A choice that cannot fit is refused by these estimates.
    assert sum(ecp5._COST["LUTs"]) == pytest.approx(luts["used"], rel=0.05)
    assert sum(ecp5._COST["Multipliers"]) == use["MULT18X18D"]["used"]
    # The SDRAM's 22 control and 16 data lines have their registers in the pads, and the data come
    # in on the falling edge.
    config = (out / "fesh.config").read_text()
    assert (config.count("OUTREG.OUTREGMODE FF"), config.count("CLKIMUX INV")) == (22 + 16, 16)

    printed = capsys.readouterr().out
    assert (out / "report.txt").read_text() in printed
    assert f"{luts['used']:,} of 12,144" in printed
    assert f"{clock['achieved']:.1f} MHz" in printed and "Placing and routing" in printed


@pytest.mark.slow
def test_a_design_that_is_too_slow_fails_and_leaves_no_bitstream(tmp_path, capsys):
    (tmp_path / "slow.py").write_text(SLOW_BOARD)
    (tmp_path / "fesh.bit").write_bytes(b"from an earlier build")
    assert main(["build", "--board", str(tmp_path / "slow.py"), "--out", str(tmp_path)]) == 1
    assert "timing is not met" in capsys.readouterr().err
    assert not (tmp_path / "fesh.bit").exists()


@pytest.mark.slow
def test_a_near_miss_is_routed_again_and_then_placed_with_other_seeds(tmp_path, monkeypatch):
    calls, speeds = [], iter([49e6, 48e6, 51e6])
    monkeypatch.setattr(ecp5, "run_tool", lambda name, arguments, *_: calls.append(arguments[-1]))
    monkeypatch.setattr(ecp5.Ecp5Target, "write_project", lambda *_: None)
    monkeypatch.setattr(ecp5.Ecp5Target, "_report", lambda *_: ecp5.Report("", {}, next(speeds)))
    (tmp_path / "nextpnr.json").write_text("{}")
    assert make_target("ulx3s", {}).build(tmp_path, print).fmax_hz == 51e6
    assert calls[-4:] == ["--router=router2", "--tmg-ripup", "--seed=2", "fesh.bit"]


@pytest.mark.slow
def test_the_options_reach_the_design_and_loose_inputs_rest_safe(tmp_path, monkeypatch):
    tops, real_top = [], target.Top
    monkeypatch.setattr(target, "Top", lambda m, **kw: tops.append(kw) or real_top(m, **kw))
    board = make_target("ulx3s", {"size": "85F", "baud_rate": 1_000_000})
    board.write_project(tmp_path)
    assert board.device == "LFE5U-85F"
    assert [(top["board"].name, top["baud_rate"]) for top in tops] == [("ULX3S", 1_000_000)]
    pulls = dict(re.findall(r'"(\w+)_0__io".*PULLMODE=(\w+)', (tmp_path / "fesh.lpf").read_text()))
    assert pulls["interlock"] == pulls["trigger"] == pulls["feedback_dout"] == "DOWN"
    assert pulls["feedback_drdy"] == pulls["validation_drdy"] == pulls["uart_rx"] == "UP"
    assert pulls["reference"] == pulls["line"] == "DOWN"
    assert pulls["esp32_L2"] == pulls["esp32_F1"] == "UP", "GPIO0, on old boards and on new"


@pytest.mark.slow
def test_the_manuals_board_file_makes_a_project(tmp_path):
    page = (ROOT / "docs/building.md").read_text("utf-8")
    (source,) = [code for code in code_blocks(page, "python") if code.startswith("# my_board.py")]
    (tmp_path / "my_board.py").write_text(source)
    make_target(str(tmp_path / "my_board.py"), {}).write_project(tmp_path)
    assert (tmp_path / "fesh.lpf").read_text().count("LOCATE") == 24
    with pytest.raises(target.BoardError, match="lacks ch1.feedback.drdy"):
        make_target(str(tmp_path / "my_board.py"), {"coils": 2})


@pytest.mark.parametrize(
    ("arguments", "source", "complaint"),
    [
        (["--board", "basys"], "", "choose from ulx3s, saturn, saturn-lpddr"),
        (["--board", "saturn", "--size", "85f"], "", "--size does not apply to saturn"),
        (["--board", "ulx3s", "--mig", "core"], "", "--mig does not apply to ulx3s"),
        (["--board", "ulx3s", "--coils", "4"], "", "use a board with the LFE5U-45F"),
        (["--board", "ulx3s", "--coils", "4", "--size", "25F"], "", "Multipliers: about"),
        (["--board", "saturn", "--coils", "4", "--validation-port", "0"], "", "all four ports"),
        (["--board", "absent.py"], "", "no board file absent.py"),
        (["--board", "mine.py"], "", "defines 0 boards"),
        (["--board", "mine.py"], "class (", "SyntaxError"),
    ],
)
def test_a_bad_request_writes_nothing(tmp_path, monkeypatch, capsys, arguments, source, complaint):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(source)
    assert main(["build", *arguments]) == 1
    assert complaint in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.py"]


def test_without_amaranth_boards_it_names_the_extra(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "gateware_amaranth.boards.ulx3s", raising=False)
    monkeypatch.setitem(sys.modules, "amaranth_boards.ulx3s", None)
    assert main(["build", "--board", "ulx3s"]) == 1
    assert "labscript-fesh[fpga]" in capsys.readouterr().err


def test_a_missing_tool_names_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(toolchain._DISTRIBUTIONS, "yosys", "a-package-that-is-not-installed")
    with pytest.raises(toolchain.ToolError, match=r"labscript-fesh\[fpga\]") as caught:
        toolchain.run_tool("yosys", ["-V"], tmp_path)
    assert caught.value.returncode is None


@pytest.mark.slow
def test_a_tools_failure_quotes_its_error_and_keeps_its_log(tmp_path):
    with pytest.raises(toolchain.ToolError, match="No such command: nonsense") as caught:
        toolchain.run_tool("yosys", ["-p", "nonsense"], tmp_path, "yosys.log")
    assert caught.value.returncode == 1
    assert (tmp_path / "yosys.log").read_text("utf-8") == caught.value.output
