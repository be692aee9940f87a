import pytest
from amaranth import Signal

from gateware_amaranth.boards import pads
from gateware_amaranth.channel import guard
from gateware_amaranth.converters import dac
from gateware_amaranth.converters.dac import START_UP_FRAMES
from gateware_amaranth.converters.dac_clr import DacClr
from gateware_amaranth.interface.registers import Board
from gateware_amaranth.link import deframer, dispatcher
from gateware_amaranth.link.dispatcher import Dispatcher
from tests.gateware import proofs

pytestmark = pytest.mark.slow


def test_every_dac_word_is_off_or_inside_the_limits(tmp_path):
    assert proofs.check(*proofs.dac_words_are_safe(guard.Guard()), tmp_path) == "PASS"


def test_that_proof_fails_without_the_upper_clamp(tmp_path):
    broken = proofs.altered(guard, "below(highest, self.code)", "0")
    assert proofs.check(*proofs.dac_words_are_safe(broken.Guard()), tmp_path) == "FAIL"


@pytest.mark.parametrize("divider", [2, 5, 50])
def test_a_trip_forces_off_in_time_and_stays(tmp_path, divider):
    assert proofs.check(*proofs.trip_forces_off(guard.Guard(), divider), tmp_path) == "PASS"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("hard | (self.cut & ~self.clear)", "hard"),
        ("writer.write.eq(self.request | hard)", "writer.write.eq(self.request)"),
        (" & ~self.urgent", ""),
    ],
    ids=["not latched", "no write", "urgency ignored"],
)
def test_that_proof_fails_on_a_broken_trip(tmp_path, old, new):
    broken = proofs.altered(guard, old, new).Guard()
    # The start-up alone takes 300 cycles, so the search for a trace begins after it.
    broken.writer.start_up = Signal.like(broken.writer.start_up, init=START_UP_FRAMES)
    assert proofs.check(*proofs.trip_forces_off(broken, 2), tmp_path) == "FAIL"


def test_the_clear_code_is_the_off_code_before_the_dac_is_released(tmp_path):
    assert proofs.check(*proofs.clr_gives_the_off_code(guard.Guard()), tmp_path) == "PASS"


def test_that_proof_fails_with_a_clear_code_of_mid_scale(tmp_path):
    broken = guard.Guard()
    writer = proofs.altered(dac, "_CLEAR_CODE_REGISTER | OFF_CODE", "0x380000").DacWriter()
    broken.writer, writer.start_up = writer, Signal.like(writer.start_up, init=2)
    assert proofs.check(*proofs.clr_gives_the_off_code(broken), tmp_path) == "FAIL"


def test_clr_is_high_only_while_the_gateware_runs(tmp_path):
    design = proofs.clr_is_high_only_while_the_gateware_runs(DacClr(4), pads.connect_pads)
    assert proofs.check(*design, tmp_path) == "PASS"


def test_that_proof_fails_when_the_pad_needs_a_clock_to_fall(tmp_path):
    broken = proofs.altered(pads, "Mux(ResetSignal(), signal.init, signal)", "signal")
    design = proofs.clr_is_high_only_while_the_gateware_runs(DacClr(4), broken.connect_pads)
    assert proofs.check(*design, tmp_path) == "FAIL"


def test_a_frame_with_a_bad_crc_changes_no_state(tmp_path):
    design = proofs.bad_frames_change_nothing(deframer.Deframer(), Dispatcher)
    assert proofs.check(*design, tmp_path) == "PASS"


def test_that_proof_fails_when_the_crc_is_ignored(tmp_path):
    broken = proofs.altered(deframer, " & self.crc.matches", "").Deframer()
    # Likewise, this search begins two words into a frame.
    broken.length, broken.tail = (
        Signal.like(broken.length, init=2),
        Signal.like(broken.tail, init=3),
    )
    assert proofs.check(*proofs.bad_frames_change_nothing(broken, Dispatcher), tmp_path) == "FAIL"


def test_a_request_reaches_only_the_channel_that_it_names(tmp_path):
    design = proofs.requests_reach_one_channel(Dispatcher(Board.SIMULATED, 1 << 23, 4))
    assert proofs.check(*design, tmp_path) == "PASS"


def test_that_proof_fails_when_a_fifth_channel_is_accepted(tmp_path):
    broken = proofs.altered(dispatcher, ">= len(self.channels)", "> len(self.channels)")
    design = proofs.requests_reach_one_channel(broken.Dispatcher(Board.SIMULATED, 1 << 23, 4))
    assert proofs.check(*design, tmp_path, depth=5) == "FAIL"
