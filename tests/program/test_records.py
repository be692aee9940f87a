import numpy as np
import pytest

from gateware_amaranth.interface.records import HEADER, Drive, Kind
from labscript_fesh.errors import InputError
from labscript_fesh.program import CoilSettings, Program
from labscript_fesh.program.wire.playback import Playback
from tests import records

SETTINGS = CoilSettings(limits=(0, 350), gate_limits=(1, 9))


def decode(words, starts=(0,)):
    return Playback(Program(SETTINGS, words, np.zeros((1, 8)), 1, starts)).sections


def test_polynomials_wrap_and_round_as_python_integers_say():
    def signed(value, bits):
        return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)

    rng = np.random.default_rng(0)
    for degree in [1, 2, 3, 4, 5] * 10:
        step, coefficients = int(rng.integers(2**24)), rng.integers(-(2**31), 2**31, degree + 1)
        expected = []
        for n in range(20):
            total = 0
            for coefficient in coefficients.tolist():
                total = signed(total * signed(n * step - 2**23, 24) // 2**23 + coefficient, 32)
            expected.append(min(max(total // 64, 0), SETTINGS.setpoint_max_code))
        words = records.polynomial(Drive.CURRENT, step, coefficients, 20) + records.end()
        assert decode(words)[0].at(np.arange(20))[1].tolist() == expected


def test_every_kind_of_record_decodes():
    first, second = decode(
        records.hold(Drive.OFF, 99, 2, record=False)
        + records.raw(Drive.CURRENT, [-5, 7])
        + records.move(5)
        + records.average(8)
        + records.track([9, 10], [-3, 4])
        + records.wait(Drive.CURRENT, 8)
        + records.hold(Drive.GATE, 0, 1)
        + records.schedule(0, 1)
        + records.gains(1, 2, 2**32 - 1)
        + records.hold(Drive.GATE, 2**20, 1)
        + records.end(),
        starts=(0, 1),
    )
    assert np.array_equal(first.at(np.arange(6)), [[0, 0, 1, 1, 1, 1], [0, 0, 0, 7, 9, 10]])
    assert [segment.recorded for segment in first.segments] == [False, True, True]
    assert first.averages == [0, 0, 8]
    assert (first.wait_drive, first.wait_value) == (Drive.CURRENT, 8)
    assert tuple(second.at(np.arange(2))[1]) == SETTINGS.gate_limit_codes
    assert (second.start, second.length) == (1, 2)
    assert [(at, r.kind) for at, r in second.gain_changes] == [(1, Kind.SCHEDULE), (1, Kind.GAINS)]
    assert second.wait_drive is None


@pytest.mark.parametrize(
    "words",
    [
        [],
        [0],
        [2**32 - 1],
        records.hold(Drive.OFF, 0, 1),
        records.raw(Drive.GATE, [1, 2, 3])[:-2] + records.end(),
        records.track([1, 2], 0)[:-2] + records.end(),
        records.hold(Drive.OFF, 0, 0) + records.end(),
        [HEADER.pack(kind=Kind.POLYNOMIAL, count=1, degree=6), *[0] * 8, *records.end()],
        records.wait(Drive.OFF, 0) + records.end(),
    ],
)
def test_a_damaged_program_is_refused(words):
    with pytest.raises(InputError, match="compile it again"):
        decode(words)
