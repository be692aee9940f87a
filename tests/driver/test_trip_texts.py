"""A trip's text has the limit that it went by, and advice for what the coil was doing."""

import pytest

from labscript_fesh.driver import Controller, Fault
from labscript_fesh.program import Timeline
from labscript_fesh.record.causes import describe
from tests.bench import SCHEDULE, Bench, minimum_jerk, pulse, settings

BRIEF = {"max_on_time": 0.03, "hold_after_shot": True, "manual_rate": 5000}


def message_after(bench, seconds):
    bench.rig.run(seconds)
    return bench.status().fault_message


def test_on_time_in_a_shot_then_by_hand_then_in_a_hold_then_in_open_loop():
    with Bench(wait=0.2) as bench:
        error = bench.shot(pulse(wait=True, **BRIEF), timeout=1).error
        for text in (error, bench.status().fault_message):
            assert "`max_on_time` is 0.03 s" in text and "a wait" in text
        bench.clear()

        bench.set_current(20)
        by_hand = message_after(bench, 0.1)
        assert "is 0.03 s" in by_hand and "continuous_current" in by_hand and "wait" not in by_hand
        bench.clear()

        line = Timeline(settings(**BRIEF), SCHEDULE)
        line.current(0.001, 0.004, minimum_jerk(0, 20, 0.004))
        assert bench.shot(line.compile(0.006, warn=lambda text: None)).error is None
        assert message_after(bench, 0.1) == by_hand
        bench.clear()

        bench.set_gate(1, wait=False)
        assert "open loop" in message_after(bench, 0.1)


def test_over_current_in_open_loop_does_not_blame_the_gains():
    with Bench() as bench:
        bench.configure(settings(limits=(0, 100)), SCHEDULE)
        bench.set_gate(10, wait=False)
        text = message_after(bench, 0.4)
    assert text.startswith("over-current: 102.") and "`over_current` is 102 A" in text
    assert "gate's voltage" in text and "gains" not in text


def test_a_connection_that_does_not_know_the_limits_gives_none():
    bench = Bench()
    bench.configure(settings(**BRIEF), SCHEDULE)
    bench.set_current(20)
    bench.rig.run(0.1)
    with Controller(bench.port) as other:
        text = other.status().fault_message
    assert text.startswith("on-time") and "`max_on_time` is" not in text


@pytest.mark.parametrize("budgets", [{}, {"coil_budget": (15, 10), "mosfet_budget": (300, 40)}])
def test_every_fault_has_its_words(budgets):
    known = settings(coil_resistance=0.032, supply_voltage=15, **budgets)
    texts = {fault: describe(fault, 1.0, settings=known) for fault in Fault if fault}
    assert all(text.endswith("clear the trip") and "{" not in text for text in texts.values())
    assert ("300 W and 40 J" in texts[Fault.MOSFET_HEAT]) == bool(budgets)
