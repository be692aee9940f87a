"""The log is checked against the bytes that really crossed the port."""

import logging
import re

import pytest

from labscript_fesh.cli import main
from labscript_fesh.driver import LinkError
from labscript_fesh.driver.link import requests
from labscript_fesh.virtual.protocol_virtual import Serial
from tests.bench import SCHEDULE, Bench, pulse, settings, url


class Tapped(Serial):
    sent = received = b""

    def write(self, data):
        self.sent += data
        return super().write(data)

    def read(self, size=1):
        data = super().read(size)
        self.received += data
        return data


def frames_in(stream):
    return [frame for frame in stream.split(b"\xc0")[:-1] if frame]


def test_every_frame_is_logged_at_debug_level(caplog):
    port = Tapped(url(), timeout=0.06)
    with caplog.at_level(logging.DEBUG, "labscript_fesh"), Bench(port=port) as bench:
        bench.shot(pulse())
    lines = [record.getMessage() for record in caplog.records if record.levelno == logging.DEBUG]
    assert sum(" <- #" in line for line in lines) == len(frames_in(port.sent)) > 10
    assert sum(" -> #" in line for line in lines) == len(frames_in(port.received))
    magic = f"{int.from_bytes(b'FESH', 'little'):08x}"
    assert re.search(rf"-> #1 IDENTIFY ch0 \[{magic} .*\] OK: state=IDLE", lines[1])


def test_trips_resets_and_a_lost_link_are_logged_and_no_frame_is_formatted(caplog, monkeypatch):
    monkeypatch.delattr(requests, "frame_text")
    with caplog.at_level(logging.INFO, "labscript_fesh"), Bench() as bench:
        bench.configure(settings(max_on_time=0.01), SCHEDULE)
        bench.set_current(20, wait=False)
        bench.rig.run(0.05)
        bench.status(), bench.status()
        bench.rig.set_fault("reset")
        bench.rig.run(0.01)
        bench.status()
        bench.rig.set_fault("unplug")
        with pytest.raises(LinkError):
            bench.status()
    expected = ["connected to", "fault=ON_TIME", "has been reset", "lost the link"]
    assert all(words in text for words, text in zip(expected, caplog.messages[:4], strict=True))


@pytest.mark.parametrize("words", ["--verbose status {}", "status {} --verbose", "status {}"])
def test_fesh_shows_the_log_only_if_verbose(capsys, words):
    assert main(words.format(url()).split()) == 0
    shown = capsys.readouterr()
    assert ("IDENTIFY" in shown.err) == ("--verbose" in words) and "IDENTIFY" not in shown.out
