"""The models that watch the gateware's SPI buses do catch each broken rule."""

import ctypes
from pathlib import Path

import numpy as np
import pytest

from gateware_amaranth.toolchain import run_program
from labscript_fesh.virtual import gateware

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def complaint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shim")
    shim = Path(__file__).with_name("pin_models_shim.cpp")
    include = f"-I{Path(gateware.__file__).parent}"
    run_program("g++", ["g++", "-shared", "-fPIC", include, str(shim), "-o", "shim.so"], folder)
    library = ctypes.CDLL(str(folder / "shim.so"))

    def play(chip, cycles):
        text = ctypes.create_string_buffer(200)
        getattr(library, f"play_{chip}")(np.array(cycles, np.uint8).tobytes(), len(cycles), text)
        return text.value.decode()

    return play


def dac_frame(word=0x100000, bits=24, lead=3, trail=3, gap=5, late_data=False, ldac=0):
    """Cycles of (SYNC, SCLK, SDIN, LDAC)."""
    levels = [word >> (23 - place) & 1 if place < 24 else 0 for place in range(bits)]
    cycles = [(0, 1, levels[0], ldac)] * (lead - 1)
    for level in levels:
        cycles += [(0, 1, level ^ late_data, 0), (0, 0, level, 0)]
    return cycles + [(0, 1, 0, 0)] * trail + [(1, 1, 0, 0)] * gap


def adc_read(bits=24, din=0, start=1, lead=3):
    """Cycles of (CS, SCLK, DIN, START)."""
    clocks = [(0, 1, 0, 1), (0, 0, 0, 1)] * bits
    return [(0, 0, din, start)] * lead + clocks + [(1, 0, 0, 1)] * 3


@pytest.mark.parametrize(
    ("chip", "cycles", "words"),
    [
        ("dac", dac_frame(lead=2), "SYNC to the first clock edge"),
        ("dac", dac_frame(trail=2), "last clock edge to SYNC"),
        ("dac", dac_frame(gap=4) + dac_frame(), "under 100 ns"),
        ("dac", dac_frame(bits=23), "24 clocks"),
        ("dac", dac_frame(bits=25), "24 clocks"),
        ("dac", dac_frame(late_data=True), "SDIN changed"),
        ("dac", dac_frame(trail=0), "SCLK is not high"),
        ("dac", dac_frame(ldac=1), "LDAC"),
        ("dac", dac_frame(0x900000), "no write"),
        ("dac", dac_frame(0x200002), "two's complement"),
        ("dac", [(1, 0, 0, 0)], "a clock with SYNC high"),
        ("adc", adc_read(bits=23), "24 clocks"),
        ("adc", adc_read(bits=32), "24 clocks"),
        ("adc", adc_read(din=1), "DIN is high"),
        ("adc", adc_read(start=0), "START is low"),
        ("adc", adc_read(lead=2), "60 ns from CS"),
        ("adc", adc_read(lead=0), "SCLK is not low"),
        ("adc", adc_read() * 2, "without a new conversion"),
        ("adc", [(1, 1, 0, 1)], "a clock with CS high"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_rule_is_caught(complaint, chip, cycles, words):
    assert words in complaint(chip, cycles)


def test_waveforms_at_the_limits_pass(complaint):
    assert complaint("dac", dac_frame(0x200012) + dac_frame(0x1ABCDE)) == ""
    assert complaint("adc", adc_read()) == ""
