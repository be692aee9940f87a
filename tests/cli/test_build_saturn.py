"""`fesh build` for the Saturn, with the real Yosys. ISE and MIG's output are stand-ins."""

import os
import re

import pytest

from gateware_amaranth.boards import spartan6
from gateware_amaranth.boards.report import Report
from gateware_amaranth.toolchain import ToolError
from labscript_fesh.cli import main
from tests.cli.programs import calls, install, posix_only

pytestmark = pytest.mark.slow

# The authors' single-servo build.
PORT_2 = {
    "oscillator": "V10", "uart_rx": "L17", "uart_tx": "L18",
    "feedback_drdy": "L16", "feedback_dout": "N14", "feedback_din": "K13",
    "feedback_sclk": "M13", "feedback_cs": "P16", "feedback_start": "N16",
    "dac_sclk": "L14", "dac_sdin": "M14", "dac_sync": "N15", "dac_ldac": "L15",
    "switch": "P15", "trigger": "U17", "interlock": "U18",
}  # fmt: skip
ISE = ["xst", "ngdbuild", "map", "par", "bitgen"]
CORE = """
module my_core #(
   parameter C3_P0_DATA_PORT_SIZE = 32,
   parameter C3_MEMCLK_PERIOD = 10000,
   parameter C3_RST_ACT_LOW = 0,
   parameter C3_INPUT_CLK_TYPE = "SINGLE_ENDED"
) ();
   localparam C3_PORT_ENABLE = 6'b000001;
   localparam C3_CLKOUT2_DIVIDE = 16;
   localparam C3_CLKFBOUT_MULT = 4;
   localparam C3_DIVCLK_DIVIDE = 1;
   localparam C3_MEM_TYPE = "MDDR";
   localparam C3_MEM_DENSITY = "512Mb";
endmodule
"""


def generate_core(folder, top=CORE, infrastructure="IBUFG buffer();"):
    rtl = folder / "user_design/rtl"
    (rtl / "mcb_controller").mkdir(parents=True)
    (rtl / "my_core.v").write_text(top)
    (rtl / "infrastructure.v").write_text(infrastructure)
    (rtl / "mcb_controller/mcb_raw_wrapper.v").write_bytes(b"// \xa9")
    return folder


def install_ise(folder, monkeypatch, verdict="All constraints were met."):
    bodies = {
        "par": f"open('fesh_par.par', 'w').write({verdict!r})",
        "bitgen": "open('fesh.bit', 'w')",
    }
    for name in ISE:
        install(folder, name, bodies.get(name, ""))
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")


def constraints(folder, name):
    return dict(re.findall(rf'NET "(\S+)" {name}=(\w+);', (folder / "fesh.ucf").read_text()))


def usage(folder):
    rows = re.findall(r"  (\S.*?) +([\d,]+) of +([\d,]+)", (folder / "report.txt").read_text())
    return {name: [int(n.replace(",", "")) for n in numbers] for name, *numbers in rows}


@posix_only
def test_the_block_ram_project_is_complete_and_on_the_papers_pins(tmp_path, monkeypatch):
    project = tmp_path / "mein Büro"
    monkeypatch.delenv("AMARANTH_ENV_ISE", raising=False)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        assert main(["build", "--board", "saturn", "--out", str(project)]) == 0

    balls = constraints(project, "LOC")
    assert {signal: balls[f"{signal}_0__io"] for signal in PORT_2} == PORT_2
    assert {"interlock_0__io", "trigger_0__io"} <= constraints(project, "PULLDOWN").keys()
    spi = {f"{s}_0__io" for s in PORT_2 if re.search("sclk|cs|din|start|sync|ldac", s)}
    assert len(spi) == 8
    for name, value in (("OUT_TERM", "UNTUNED_50"), ("SLEW", "FAST")):
        assert {constraints(project, name)[net] for net in spi} == {value}
    verilog = (project / "fesh.v").read_text()
    ports = re.search(r"module fesh\((.*?)\);", verilog, re.DOTALL)[1]
    assert (
        set(re.findall(r"\w+", ports)) == balls.keys() == constraints(project, "IOSTANDARD").keys()
    )
    assert "10.0 ns" in (project / "fesh.ucf").read_text()
    pll = {name: int(n) for name, n in re.findall(r"\.(\w+_(?:MULT|DIVIDE))\(32'd(\d+)", verilog)}
    assert 100 * pll["CLKFBOUT_MULT"] == 50 * pll["DIVCLK_DIVIDE"] * pll["CLKOUT0_DIVIDE"]

    counted = usage(project)
    assert all(0 < used < available for used, available in counted.values())
    assert counted["Block RAMs"][0] >= 96
    for name, cost in spartan6._COST.items():
        assert sum(cost) == pytest.approx(counted[name][0], rel=0.15)
    assert "ISE is not on PATH" in (project / "report.txt").read_text()

    # The script stops short of a bitstream when ISE's router reports a miss.
    install_ise(tmp_path / "ise", monkeypatch, verdict="1 constraint not met.")
    with pytest.raises(ToolError, match="timing met"):
        spartan6.run_ise(project)
    assert [call.split()[0] for call in calls(project)] == ISE[:-1]


@posix_only
def test_the_lpddr_project_takes_the_users_core_and_runs_ise(tmp_path, monkeypatch):
    core, out = generate_core(tmp_path / "core"), tmp_path / "out"
    install_ise(tmp_path / "ise", monkeypatch)
    # The count takes over a minute, so `make verify` does it for this board.
    monkeypatch.setattr(spartan6.Spartan6Target, "_count", lambda *_: Report("", {}))
    options = ["--mig", str(core), "--trigger-header", "p3", "--out", str(out)]
    assert main(["build", "--board", "saturn-lpddr", *options]) == 0

    assert [call.split()[0] for call in calls(out)] == ISE and (out / "fesh.bit").exists()
    sources = re.findall(r"verilog work (\S+)", (out / "fesh.prj").read_text())
    assert len(sources) == 4 and all((out / name).exists() for name in sources)
    # 100 MHz times 4, over 8.
    assert (out / "mig/my_core.v").read_text() == CORE.replace("DIVIDE = 16", "DIVIDE = 8")
    assert (core / "user_design/rtl/my_core.v").read_text() == CORE
    assert re.search(r"my_core +mig", (out / "fesh.v").read_text())
    balls = constraints(out, "LOC")
    assert (balls["trigger_0__io"], balls["interlock_0__io"]) == ("A3", "B3")
    assert balls["mcb3_0__dram_dq__io<15>"] == "U1"
    assert len(set(balls.values())) == len(balls) == 30 + 42
    ucf = (out / "fesh.ucf").read_text()
    assert (
        ucf.count(" TIG;") == 3 and "PROHIBIT=P1,L3" in ucf and not {"P1", "L3"} & {*balls.values()}
    )


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({"top": CORE.replace("10000", "5000")}, "clock period of 10000 ps"),
        ({"top": CORE.replace("SIZE = 32", "SIZE = 128")}, "32-bit"),
        ({"top": CORE.replace("000001", "001111")}, "port 0 alone"),
        ({"top": CORE.replace("C3_", "C1_")}, "no MIG core for bank 3"),
        ({"top": CORE.replace("DIVIDE = 1;", "DIVIDE = 2;")}, "PLL was edited"),
        ({"infrastructure": "// IBUFG buffer();"}, "leave it as it is"),
    ],
)
def test_a_core_that_would_not_work_is_refused(tmp_path, capsys, files, complaint):
    core = generate_core(tmp_path / "core", **files)
    options = ["--mig", str(core), "--out", str(tmp_path / "out")]
    assert main(["build", "--board", "saturn-lpddr", *options]) == 1
    assert complaint in capsys.readouterr().err
