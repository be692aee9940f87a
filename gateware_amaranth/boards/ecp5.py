"""Lattice ECP5 boards, built with Yosys and nextpnr."""

import json
from pathlib import Path
from typing import Any

from amaranth import Instance, Module, Signal, Value
from amaranth.build import Attrs
from amaranth.vendor import LatticePlatform

from ..interface.converters import CLOCK_HZ
from ..toolchain import ToolError, run_tool
from .report import Report, Use
from .target import BITSTREAM, NAME, BoardError, Progress, Target

_CELLS = {
    "LUTs": "TRELLIS_COMB",  # with those that serve as carry chains and small memories
    "Flip-flops": "TRELLIS_FF",
    "Block RAMs": "DP16KD",
    "Multipliers": "MULT18X18D",
}
_DATA_SHEET = {
    f"LFE5U-{size}F": {"LUTs": luts, "Flip-flops": luts, "Block RAMs": rams, "Multipliers": dsps}
    for size, luts, rams, dsps in (
        (12, 12_144, 32, 28),
        (25, 24_288, 56, 28),
        (45, 43_848, 108, 72),
        (85, 83_640, 208, 156),
    )
}
# The 12F is the 25F's die under another name, and nextpnr uses all of it.
_USABLE = _DATA_SHEET | {"LFE5U-12F": _DATA_SHEET["LFE5U-25F"]}
# A test holds these to what the tools report.
_COST = {"Multipliers": (0, 14), "LUTs": (2_200, 7_650)}
_SIZES = {f"LFE5U-{size}F": f"--{size}k" for size in (12, 25, 45, 85)}
_PACKAGES = {"BG256": "CABGA256", "MG285": "CSFBGA285", "BG381": "CABGA381", "BG554": "CABGA554"}
_MIN_REFERENCE_HZ = 10_000_000
#: The clock at which the FPGA reads its flash chip at power-up. Its default of 2.4 MHz takes up to
#: 3 s. The next step, 62 MHz, is more than some flash chips promise for a plain read.
_BOOT_MHZ = "38.8"

# With the default placer and router, two coils on the 12F never finish routing.
_PLACE_AND_ROUTE = ("--placer=static", "--router=router2")
#: A design that misses its clock by less than this share tries again: with its slow paths routed
#: anew, and then with other placements too. On a wide miss, that would take hours to give up.
_NEAR_MISS = 0.15
_RETRIES = [("--tmg-ripup",), *(("--tmg-ripup", f"--seed={seed}") for seed in (2, 3, 4))]
# For size: there is speed to spare.
_SYNTH = f"synth_ecp5 -top {NAME} -nowidelut -cmp2softlogic"
_SCRIPT = f"""\
read_rtlil {NAME}.il
setattr -set ram_style "block" *.queue/m:*
# No core uses a word that is read in the cycle that it is written, so that needs no logic.
setparam -set COLLISION_X_MASK 1'b1 t:$memrd_v2
{_SYNTH} -run :map_gates
# A carry chain takes four more LUTs for its ends, so short sums are smaller without one.
techmap -map +/techmap.v t:$alu r:Y_WIDTH<=12 %i
{_SYNTH} -run map_gates:map_ffs
# In this form, Yosys merges a register's own clear with the reset, which saves a LUT a bit.
dfflegalize -cell $_SDFFCE_????_ 01 t:$_SDFFE_*
opt
{_SYNTH} -run map_ffs:
write_json {NAME}.json
"""


class Ecp5Target(Target):
    """`device` is such as "LFE5U-25F", `package` "BG381" and `speed` "6"."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, known in (("device", _SIZES), ("package", _PACKAGES)):
            if getattr(self, name) not in known:
                raise BoardError(
                    f"there is no {name} {getattr(self, name)!r}: choose from {', '.join(known)}"
                )
        self._check_room(_USABLE, _COST)

    def pad_attributes(self, direction: str, pull: str | None) -> Attrs:
        drive = {"DRIVE": "8"} if direction == "o" else {}
        return Attrs(IO_TYPE="LVCMOS33", PULLMODE=(pull or "none").upper(), **drive)

    def clock(self, m: Module, platform: Any) -> tuple[Value, Value]:
        pll = self.pll(_MIN_REFERENCE_HZ)
        clock, locked, feedback = Signal(), Signal(), Signal()
        m.submodules.pll = Instance(
            "EHXPLLL",
            # The loop filter that Project Trellis's ecppll gives.
            a_ICP_CURRENT="12",
            a_LPF_RESISTOR="8",
            a_MFG_ENABLE_FILTEROPAMP="1",
            a_MFG_GMCREF_SEL="2",
            p_CLKI_DIV=pll.divide_in,
            p_FEEDBK_PATH="CLKOP",
            p_CLKFB_DIV=1,
            p_CLKOP_ENABLE="ENABLED",
            p_CLKOP_DIV=pll.multiply,
            p_CLKOP_CPHASE=pll.multiply - 1,
            p_CLKOS_ENABLE="ENABLED",
            p_CLKOS_DIV=pll.divide_out,
            p_CLKOS_CPHASE=pll.divide_out - 1,
            i_CLKI=self.oscillator(m, platform),
            i_CLKFB=feedback,
            i_RST=0,
            i_STDBY=0,
            o_CLKOP=feedback,
            o_CLKOS=clock,
            o_LOCK=locked,
        )
        return clock, locked

    def write_project(self, folder: Path) -> None:
        """The netlist, the pin constraints and the Yosys script."""

        class Platform(LatticePlatform):
            device, package, speed = self.device, self.package, self.speed
            resources = self.resources()
            connectors = ()

        platform = Platform(toolchain="Trellis")
        # Source paths in the netlist would make the placement differ from one PC to the next.
        plan = platform.prepare(self.design(platform), NAME, emit_src=False)
        for name in (f"{NAME}.il", f"{NAME}.lpf"):
            (folder / name).write_text(plan.files[name], encoding="utf-8")
        (folder / f"{NAME}.ys").write_text(_SCRIPT, encoding="utf-8")

    def build(self, folder: Path, progress: Progress) -> Report:
        progress("Generating the design")
        self.write_project(folder)
        progress("Synthesising with Yosys")
        run_tool("yosys", ["-q", "-l", "yosys.log", f"{NAME}.ys"], folder)
        progress("Placing and routing with nextpnr")
        report = self._place_and_route(folder)
        for options in _RETRIES:
            if not 1 - _NEAR_MISS < (report.fmax_hz or 0) / CLOCK_HZ < 1:
                break
            progress("That only just missed its timing, so trying again")
            report = self._place_and_route(folder, *options)
        if report.fmax_hz is None or report.fmax_hz < CLOCK_HZ:
            raise ToolError(
                "timing is not met, so there is no bitstream; the slowest path is in "
                f"{folder / 'nextpnr.log'}\n{report}"
            )
        progress("Packing the bitstream")
        options = "--compress", f"--freq={_BOOT_MHZ}"
        run_tool("ecppack", [*options, f"{NAME}.config", BITSTREAM], folder, "ecppack.log")
        return report

    def _place_and_route(self, folder: Path, *more: str) -> Report:
        chip = _SIZES[self.device], f"--package={_PACKAGES[self.package]}", f"--speed={self.speed}"
        files = f"--json={NAME}.json", f"--lpf={NAME}.lpf", f"--textcfg={NAME}.config"
        # With its own log, a long run can be watched.
        options = "--report=nextpnr.json", "--log=nextpnr.log", "--timing-allow-fail"
        arguments = [*chip, *files, *options, *_PLACE_AND_ROUTE, *more]
        run_tool("nextpnr-ecp5", arguments, folder, "nextpnr.log")
        return self._report(json.loads((folder / "nextpnr.json").read_text(encoding="utf-8")))

    def _report(self, found: dict[str, Any]) -> Report:
        counts = {name: found["utilization"][cell] for name, cell in _CELLS.items()}
        usage = {name: Use(count["used"], count["available"]) for name, count in counts.items()}
        fmax_hz = min((clock["achieved"] * 1e6 for clock in found["fmax"].values()), default=None)
        title = f"{self.device}, placed and routed by nextpnr"
        report = Report(title, usage, fmax_hz, self._pin_notes())
        promised, luts = _DATA_SHEET[self.device], usage["LUTs"]
        if promised != _USABLE[self.device]:
            report.usage = {name: Use(use.used, promised[name]) for name, use in usage.items()}
            report.notes.append(
                "These totals are the data sheet's. nextpnr counts the 25F's die, which the 12F "
                f"shares: {luts.used / luts.available:.0%} of {luts.available:,} LUTs."
            )
            if any(use.used > use.available for use in report.usage.values()):
                report.notes.append(
                    "This is more than Lattice promises for the 12F. If you have yet to buy the "
                    "board, choose a larger size."
                )
        return report
