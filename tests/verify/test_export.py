"""The Saturn's export is Verilog-2001, and sigrok reads on its pins what we meant to send."""

import shutil

import pytest

from gateware_amaranth.boards.saturn import Saturn
from tests.verify import saturn_export as export

pytestmark = pytest.mark.skipif(
    not (shutil.which("iverilog") and shutil.which("sigrok-cli")),
    reason="needs iverilog and sigrok-cli, which make installs",
)


@pytest.mark.slow
def test_the_export_is_verilog_2001_and_sigrok_decodes_its_buses(tmp_path):
    Saturn().write_project(tmp_path)
    export.compile_as_verilog_2001(tmp_path)
    newer = (tmp_path / "fesh.v").read_text().replace("always @*", "always_comb", 1)
    (tmp_path / "newer.v").write_text(newer)
    with pytest.raises(AssertionError, match="syntax error"):
        export.compile_as_verilog_2001(tmp_path, "newer.v")

    export.compile_bench(tmp_path)
    session = export.set_the_gate(tmp_path)
    for check in export.CHECKS:
        check(tmp_path, *session)
