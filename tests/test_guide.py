"""The guide, followed from top to bottom in an empty folder."""

import argparse
import re
import shlex
import subprocess
import sys
from importlib import import_module

import pytest

from tests.manual import ROOT

GUIDE = (ROOT / "docs" / "guide.md").read_text("utf-8")
BLOCKS = re.findall(r"(<!-- not run -->\n)?^```(\w+)\n(.*?)^```", GUIDE, re.DOTALL | re.MULTILINE)
PROGRAMS = {"fesh": [sys.executable, "-m", "labscript_fesh"], "python": [sys.executable]}


def test_it_can_be_read_in_half_an_hour():
    assert len(GUIDE.split()) <= 4000


@pytest.mark.slow
def test_its_commands_and_code_lead_to_an_analysed_shot(tmp_path):
    printed = {}
    for skipped, language, text in BLOCKS:
        if language == "python":
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text, "utf-8")
        elif not skipped:
            for program, *arguments in map(shlex.split, text.splitlines()):
                command = PROGRAMS[program] + arguments
                ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
                assert ran.returncode == 0, ran.stdout + ran.stderr
                printed[arguments[0]] = ran.stdout
    assert float(printed["analyse.py"].split()[1]) == pytest.approx(320, abs=1e-3)
    for picture in ("demo/paper_shot", "gains", "shot", "analysed"):
        assert (tmp_path / f"{picture}.png").exists()


def test_the_commands_that_need_a_board_take_those_options():
    lines = [line for skipped, _, text in BLOCKS if skipped for line in text.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("fesh")]
    assert commands
    for name, *arguments in commands:
        parser = argparse.ArgumentParser()
        import_module(f"labscript_fesh.cli.{name}").add_arguments(parser)
        assert parser.parse_known_args(arguments)[1] == []
