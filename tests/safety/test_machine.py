from tests.safety import machine


def test_no_order_of_events_leaves_a_coil_on():
    """`python -m benchmarks safety` runs 10,000."""
    tally = machine.run(100, seed=0, shrink=False)
    for event in (
        "good shots",
        "failed shots",
        "shots refused",
        "trips cleared",
        "losses of power",
    ):
        assert tally[event] >= 5, tally
