import numpy as np
import pytest

from labscript_fesh.driver import DeviceError, State
from tests.bench import SCHEDULE, Bench, both_engines, pulse, settings
from tests.driver import campaign


def test_a_short_campaign_on_the_twin():
    endings = campaign.campaign("twin", len(campaign.KINDS) * len(campaign.SHAPES) * 2)
    for kind in campaign.KINDS:
        assert endings[kind, "failed safely" if kind in campaign.HOPELESS else "recovered"] > 0


@pytest.mark.parametrize("kind", ["flip", "drop", "unplug", "reset in shot", "host dies"])
@pytest.mark.slow
def test_a_short_campaign_on_the_gateware(kind):
    _, ending = campaign.faulty_shot("gateware", campaign.KINDS.index(kind))
    assert (ending == "recovered") == (kind not in campaign.HOPELESS)


def test_every_shot_completes_at_one_bad_byte_in_10000():
    retries = [campaign.completes_at_one_error_in_10000("twin", seed, 31250) for seed in range(10)]
    assert min(retries) > 0


@pytest.mark.parametrize(("engine", "size"), [("twin", 10_000_000), ("gateware", 100_000)])
def test_random_bytes_move_nothing(engine, size):
    """The controller is configured, so one accepted command would be enough."""
    with Bench(engine) as bench:
        bench.upload(pulse())
        ticket, rig = bench._link.summaries[0].ticket, bench.rig
        rng = np.random.default_rng(0)
        for _ in range(size // 10_000):
            rig.write(rng.bytes(10_000))
            # Long enough for the gateware's UART to take them all.
            assert not bench.dac_codes(0.034 if engine == "gateware" else 64e-6).any()
            assert rig.lamps == 0
        assert rig.read() == b""
        status = bench.status()
        assert (status.state, bench._link.summaries[0].ticket) == (State.IDLE, ticket)
        assert status.bad_frames > size // 300
        assert bench.statistics.retries == 0
        assert bench.upload(pulse()) == 0


@both_engines
def test_a_reset_turns_a_live_coil_off_and_is_noticed(engine):
    with Bench(engine) as bench:
        bench.configure(settings(), SCHEDULE)
        bench.set_current(30, rate=20000, wait=False)
        assert bench.dac_codes(0.003)[-1] > 0
        bench.rig.set_fault("reset")
        assert bench.dac_codes(64e-6)[-1] == 0
        bench.rig.run(0.001)
        with pytest.raises(DeviceError, match="has been reset"):
            bench.set_current(10)
        bench.shot(pulse()).check()


def test_a_clean_link_never_waits_for_a_time_out():
    with Bench(baud=3000000, latency=0.016) as bench:
        read = bench.port.read
        empty_reads = []
        bench.port.read = lambda size: (data := read(size), empty_reads.append(size and not data))[
            0
        ]
        bench.shot(campaign.noisy_program(0, 40000)).check()
    assert len(empty_reads) > 100
    assert not any(empty_reads)
    assert bench.statistics.retries == 0
