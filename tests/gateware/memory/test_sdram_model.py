"""The model passes what the data sheets allow and catches each rule that is broken."""

import pytest

from tests.gateware.memory.sdram_chip import Chip

pytestmark = pytest.mark.slow

A10 = 1 << 10
# At 5 ns, every limit but tMRD is several cycles long, and tRC is more than tRAS and tRP together.
PERIOD_NS = 5


def command(ras_n, cas_n, we_n):
    return lambda ba=0, a=0, **more: dict(ras_n=ras_n, cas_n=cas_n, we_n=we_n, ba=ba, a=a, **more)


mode, refresh, precharge = command(0, 0, 0), command(0, 0, 1), command(0, 1, 0)
activate, read, terminate = command(0, 1, 1), command(1, 0, 1), command(1, 1, 0)


def data(value=0, **more):
    return {"dq_o": value, "dq_oe": 1, **more}


def write(ba=0, a=0, value=0, **more):
    return command(1, 0, 0)(ba, a, **data(value, **more))


def play(chip, *steps):
    """A step is one edge's pins, or a number of NOPs. Gives DQ at the end of each."""
    return [chip.edge(step) if isinstance(step, int) else chip.edge(**step) for step in steps]


POWER = [40_000]
PRECHARGED = [*POWER, precharge(a=A10), 20]
REFRESHED = [*PRECHARGED, *[refresh(), 20] * 8]
CL2_BURST2 = mode(a=0x21)
READY = [*REFRESHED, CL2_BURST2, 20]
OPEN = [*READY, activate(), 20]


def violation(*steps):
    chip = Chip(PERIOD_NS)
    play(chip, *steps)
    return chip.violation


# The rule, what comes before, the least number of edges from that to the next command, and that.
MINIMUM_TIMES = [
    ("200 us", [{}], 200_000 // 5, precharge(a=A10)),
    ("tRP", [*POWER, precharge(a=A10)], 4, refresh()),
    ("tRP", [*REFRESHED, precharge(a=A10)], 4, CL2_BURST2),
    ("tRP", [*OPEN, precharge()], 4, activate()),
    ("tRP", [*OPEN, read(a=A10)], 2 + 4, activate()),
    ("tRP", [*OPEN, write(a=A10), data()], 4 + 4, activate()),
    ("tRP", [*OPEN, write(a=A10), data()], 4 + 4, refresh()),
    ("tRFC", [*READY, refresh()], 14, activate()),
    ("tRFC", [*PRECHARGED, refresh()], 14, refresh()),
    ("tMRD", [*REFRESHED, CL2_BURST2], 2, activate()),
    ("tRCD", [*READY, activate()], 4, read()),
    ("tRCD", [*READY, activate()], 4, write()),
    ("tRAS", [*READY, activate()], 9, precharge()),
    ("tRAS", [*READY, activate(ba=3)], 9, precharge(a=A10)),
    ("tRAS", [*READY, activate()], 9 - 2, read(a=A10)),
    ("tRC:", [*READY, activate(), 8, precharge()], 14 - 9, activate()),
    ("tRRD", [*READY, activate()], 3, activate(ba=1)),
    ("tWR", [*OPEN, write(), data()], 4, precharge()),
    ("interrupted by READ", [*OPEN, read()], 2, read()),
    ("interrupted by PRECHARGE", [*OPEN, read()], 2, precharge()),
    ("before its auto-precharge", [*OPEN, write(a=A10), data()], 4, precharge()),
    ("still to come", [*OPEN, read()], 4, write(dq_oe=0, dqm=3)),
    ("no idle cycle", [*OPEN, read()], 5, write()),
]


@pytest.mark.parametrize(("rule", "before", "edges", "after"), MINIMUM_TIMES)
def test_a_minimum_time_passes_when_met_and_fails_one_edge_sooner(rule, before, edges, after):
    if rule == "still to come":  # At its limit the next rule takes over.
        assert rule not in violation(*before, edges - 1, after)
    else:
        assert violation(*before, edges - 1, after) == ""
    assert rule in violation(*before, edges - 2, after)


@pytest.mark.parametrize("last", [[*REFRESHED, CL2_BURST2], [*READY, refresh()]])
def test_refreshes_may_be_7800_ns_apart_and_no_more(last):
    assert violation(*last, 7800 // 5 - 1, refresh()) == ""
    assert "refresh: none" in violation(*last, 7800 // 5, refresh())


@pytest.mark.parametrize(
    ("rule", "steps"),
    [
        ("200 us", [{"cke": 0, "edges": 40_000}, precharge(a=A10)]),
        ("must precharge all", [*POWER, refresh()]),
        ("must precharge all", [*POWER, precharge()]),
        ("before 8 refreshes", [*PRECHARGED, *[refresh(), 20] * 7, CL2_BURST2]),
        ("before the mode was set", [*REFRESHED, activate()]),
        ("mode: reserved", [*REFRESHED, mode(a=0x11)]),
        ("mode: reserved", [*REFRESHED, mode(a=0x27)]),
        ("mode: reserved", [*REFRESHED, mode(a=0xA1)]),
        ("mode: reserved", [*REFRESHED, mode(ba=1, a=0x21)]),
        ("mode set with a row open", [*OPEN, CL2_BURST2]),
        ("REFRESH with a row open", [*OPEN, refresh()]),
        ("ACTIVATE with a row open", [*OPEN, activate(a=1)]),
        ("no row open", [*OPEN, read(ba=1)]),
        ("no row open", [*OPEN, read(a=A10), 20, write()]),
        ("TERMINATE", [*OPEN, terminate()]),
        ("CKE", [*READY, {"cke": 0}]),
        ("not driven", [*OPEN, write(), {}]),
        ("both ends", [*OPEN, read(), 2, data()]),
    ],
)
def test_the_last_step_breaks_a_rule(rule, steps):
    assert violation(*steps[:-1]) == ""
    assert rule in violation(*steps)


def test_the_first_violation_is_kept_with_its_edge():
    assert violation(2, refresh(), activate()).endswith("200 us of NOPs, at clock edge 3")


def test_a_deselected_chip_ignores_commands():
    assert violation(*OPEN, refresh(cs_n=1)) == ""


@pytest.mark.parametrize("latency", [2, 3])
def test_read_data_are_there_at_the_cas_latency_and_not_beside_it(latency):
    chip = Chip(PERIOD_NS)
    play(chip, *REFRESHED, mode(a=latency << 4 | 1), 20, activate(2, 8191), 20)
    play(chip, write(2, 510, 0x1234), data(0xABCD), 5)
    seen = play(chip, read(2, 510), *[{}] * 6)
    assert seen[latency : latency + 2] == [0x1234, 0xABCD]
    assert seen.count(0x1234) == seen.count(0xABCD) == 1
    # A burst wraps within its own columns.
    assert play(chip, read(2, 511), latency, 1)[1:] == [0xABCD, 0x1234]
    assert chip.violation == ""


def test_dqm_masks_a_write_at_once_and_a_read_two_edges_later():
    chip = Chip(PERIOD_NS)
    play(chip, *OPEN, write(value=0x1111), data(0x2222))
    play(chip, write(value=0xAAAA, dqm=1), data(0xBBBB, dqm=2))
    assert play(chip, read(), 2, 1)[1:] == [0xAA11, 0x22BB]
    first, second = play(chip, read(dqm=3), 2, 1)[1:]
    assert first != 0xAA11 and second == 0x22BB
    assert chip.violation == ""


def test_after_a_restart_the_chip_must_be_initialised_again():
    chip = Chip(PERIOD_NS)
    play(chip, *OPEN)
    chip.restart()
    play(chip, *POWER)
    assert chip.violation == ""
    play(chip, activate())
    assert "start-up" in chip.violation
