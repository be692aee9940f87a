"""The gateware's protections, a core at a time, in Amaranth's simulator.

These need no compiled gateware, so each of `make mutants`' breaks costs seconds.
"""

from functools import reduce

import pytest
from amaranth import Module
from amaranth.lib.wiring import connect
from amaranth.sim import Simulator

from gateware_amaranth.channel.demand import Demand
from gateware_amaranth.channel.interlocks import Interlocks
from gateware_amaranth.channel.pid import Pid
from gateware_amaranth.channel.sampler import Sampler
from gateware_amaranth.channel.sequencer import Found
from gateware_amaranth.channel.supervisor import Supervisor
from gateware_amaranth.interface.faults import Fault, State
from gateware_amaranth.interface.frames import Command, Verdict
from gateware_amaranth.interface.law import BLIND_SHIFT
from gateware_amaranth.interface.records import Drive
from gateware_amaranth.interface.registers import CONFIG


def simulate(design, bench):
    simulator = Simulator(design)
    simulator.add_clock(20e-9)
    simulator.add_testbench(bench)
    simulator.run()


def put(ctx, core, values):
    for path, value in values.items():
        ctx.set(reduce(getattr, path.split("."), core), value)


async def step(ctx, core, cycles):
    ctx.set(core.sample.valid, 1)
    await ctx.tick()
    ctx.set(core.sample.valid, 0)
    await ctx.tick().repeat(cycles)


def reading(coarse):
    return {"sample.feedback": coarse << 8, "sample.validation": coarse << 8}


#: At this reading, heat rises by one unit of a budget in each step.
HEALTHY = reading(2048) | {
    "state": State.RUNNING,
    "demand.drive": Drive.CURRENT,
    "demand.value": 2048 << 8,
    "sample.validation_alive": 1,
    "sample.interlock_closed": 1,
}
LENIENT = {
    name: CONFIG.largest(name)
    for name in (
        *("tracking_samples", "saturation_samples", "disagreement_samples", "heartbeat_samples"),
        *("on_samples", "coil_budget", "mosfet_budget", "gate_saturated"),
    )
} | {
    "use_validation": 1,
    "use_interlock": 1,
    "over_current": 8000,
    "tracking_tolerance": 100,
    "disagreement_tolerance": 50,
    "full_current": 4096,
}
OFF = reading(0) | {"state": State.IDLE, "demand.drive": Drive.OFF, "demand.value": 0}
STARVED = reading(0) | {"capped": 1, "error": 2048 << 8}
STOPPING = {"state": State.STOPPING}
#: The limits; stretches of steps with their inputs; and the first trip's step, cause and urgency.
TRIPS = {
    "over-current": ({}, [(2, reading(8000)), (1, reading(8001))], (2, Fault.OVER_CURRENT, 0)),
    "validation over-current": (
        {},
        [(1, {"sample.validation": 8001 << 8})],
        (0, Fault.VALIDATION_OVER_CURRENT, 0),
    ),
    "silent validation": (
        {},
        [(1, {"sample.validation_alive": 0})],
        (0, Fault.VALIDATION_SILENT, 0),
    ),
    "late data": ({}, [(1, {"sample.feedback_late": 1})], (0, Fault.ADC_TIMING, 0)),
    "another coil": ({}, [(1, {"sample.others_tripped": 1})], (0, Fault.OTHER_COIL, 0)),
    "gate at its cap": (
        {"saturation_samples": 2},
        [(4, {"capped": 1, "error": 5})],
        (2, Fault.SATURATED, 0),
    ),
    "pulses at the cap add up": (
        {"saturation_samples": 3},
        [(2, STARVED), (2, OFF), (1, STARVED), (2, OFF), (2, STARVED)],
        (7, Fault.SATURATED, 0),
    ),
    "a reading that moves starts them anew": (
        {"saturation_samples": 3},
        [(3, STARVED), (1, OFF | reading(32)), (1, OFF), (2, STARVED), (1, OFF), (3, STARVED)],
        (9, Fault.SATURATED, 0),
    ),
    "a gate that is open with the current near is no dead sensor": (
        {"saturation_samples": 2},
        [(1, {}), *[(2, {"capped": 1, "error": 5}), (1, {})] * 2, (3, {"capped": 1, "error": 5})],
        (9, Fault.SATURATED, 0),
    ),
    "ringing, and then more than can ring": (
        {"ringing_samples": 9},
        [(1, {}), (2, reading(-1793)), (1, reading(-1794))],
        (3, Fault.REVERSED, 0),
    ),
    "the allowance for ringing fades": (
        {"ringing_samples": 1},
        [(1, {}), (9, reading(-1500))],
        (7, Fault.REVERSED, 0),
    ),
    "a reversed sensor gives itself no allowance": (
        {},
        [(1, OFF | reading(-500)), (1, reading(-400))],
        (1, Fault.REVERSED, 0),
    ),
    "an error that passes through zero": (
        {"tracking_samples": 3},
        [(3, {"error": 200 << 8}), (1, {}), (3, {"error": -200 << 8})],
        (5, Fault.TRACKING, 0),
    ),
    "on-time in open loop": (
        {"on_samples": 3, "continuous": 3000 << 8},
        [(5, {"demand.drive": Drive.GATE})],
        (3, Fault.ON_TIME, 0),
    ),
    "on-time by the reading": (
        {"on_samples": 3, "continuous": 3000 << 8},
        [(5, {}), (5, reading(3200))],
        (8, Fault.ON_TIME, 0),
    ),
    "on-time in a ramp-down": (
        {"on_samples": 3, "on_grace": 2},
        [(8, STOPPING)],
        (5, Fault.ON_TIME, 1),
    ),
    "heat from shot to shot": (
        {"coil_budget": 16},
        [(10, {}), (3, OFF), (10, {})],
        (20, Fault.COIL_HEAT, 0),
    ),
    "heat in a ramp-down": ({"mosfet_budget": 16}, [(20, STOPPING)], (18, Fault.MOSFET_HEAT, 1)),
    "no headroom is no heat": (
        {"mosfet_budget": 16},
        [(10, {}), (5, reading(6000)), (10, {})],
        (22, Fault.MOSFET_HEAT, 0),
    ),
    "heartbeat while armed": (
        {"heartbeat_samples": 2},
        [(4, {}), (4, {"state": State.ARMED})],
        (6, Fault.HEARTBEAT, 0),
    ),
    "heartbeat at a wait": (
        {"heartbeat_samples": 2},
        [(4, OFF | {"state": State.RUNNING, "waiting": 1})],
        (2, Fault.HEARTBEAT, 0),
    ),
}


@pytest.mark.parametrize("case", TRIPS)
def test_an_interlock_trips_on_its_step(case):
    (limits, stretches, expected), core, trips = TRIPS[case], Interlocks(), []

    async def bench(ctx):
        put(ctx, core.config, LENIENT | limits)
        inputs = [given for count, given in stretches for _ in range(count)]
        for number, given in enumerate(inputs):
            put(ctx, core, {name: 0 for each in inputs for name in each} | HEALTHY | given)
            await step(ctx, core, 14)
            if cause := ctx.get(core.cause):
                trips.append((number, cause, ctx.get(core.urgent)))

    simulate(core, bench)
    assert trips[:1] == [expected]


RUN_UP = (Command.MANUAL, 0, {}), None, None
#: Each step's command, ticket and other inputs; then the last verdict, state and set-point.
ORDERS = {
    "the limit": ([*RUN_UP, None, None], (Verdict.OK, State.MANUAL, 30)),
    "a repeat": ([(Command.ARM, 0, {}), (Command.TRIGGER, 0, {})], (Verdict.STALE, State.ARMED, 0)),
    "tripped": ([(Command.ARM, 0, {"fault": Fault.ON_TIME})], (Verdict.REFUSED, State.IDLE, 0)),
    "no limits": ([(Command.MANUAL, 0, {"configured": 0})], (Verdict.REFUSED, State.IDLE, 0)),
    "a stale stop": ([*RUN_UP, (Command.STOP, 0, {})], (Verdict.OK, State.STOPPING, 15)),
    "a gentle trip": (
        [*RUN_UP, (Command.CLEAR, 1, {"fault": Fault.ON_TIME})],
        (Verdict.REFUSED, State.STOPPING, 15),
    ),
    "the program's end": (
        [*RUN_UP, (Command.ARM, 1, {"sample.triggered": 1, "found": Found.END}), None],
        (Verdict.OK, State.STOPPING, 15),
    ),
}


@pytest.mark.parametrize("case", ORDERS)
def test_the_supervisor_obeys_only_what_is_safe(case):
    """The set-point rises by 10 a step towards 1,000, up to its limit of 30, and falls by 5."""
    (steps, expected), m, verdicts = ORDERS[case], Module(), []
    m.submodules.core, m.submodules.demand = core, demand = Supervisor(), Demand()
    connect(m, core.update, demand.job)
    connect(m, demand.demand, core.demand)
    for name in ("drive", "value", "move", "target", "rate"):
        m.d.comb += getattr(demand, name).eq(getattr(core, name))

    async def bench(ctx):
        put(ctx, core, {"configured": 1, "acted": 1, "schedule.done": 1, "sequence.done": 1})
        put(ctx, core.command, {"first": 1000, "second": (10 << 8) - 1})
        ctx.set(core.config.current_fall, (5 << 8) - 1)
        ctx.set(demand.config.setpoint_max, 30)
        for order in steps:
            if order:
                header = {"command": order[0], "ticket": order[1], "drive": Drive.CURRENT}
                put(ctx, core.command.header, header)
                put(ctx, core, order[2])
            ctx.set(core.command.valid, bool(order))
            await step(ctx, core, 1)
            (verdict,) = await ctx.tick().sample(core.command.verdict).until(core.command.ready)
            verdicts.extend([verdict] * bool(order))
            await ctx.tick().repeat(16)
        assert (verdicts[-1], ctx.get(core.state), ctx.get(demand.demand.value)) == expected

    simulate(m, bench)


@pytest.mark.parametrize("adc", ["feedback", "validation"])
def test_each_adc_has_its_own_polarity(adc):
    core, other = Sampler(), {"feedback": "validation", "validation": "feedback"}[adc]

    async def bench(ctx):
        put(ctx, core.config, {"period": 200, "adc_divider": 5, f"invert_{adc}": 1})
        for _ in range(3):
            for level, cycles in ((1, 12), (0, 188)):
                put(ctx, core, {"feedback.drdy": level, "validation.drdy": level})
                await ctx.tick().repeat(cycles)
        assert [ctx.get(getattr(core.sample, name)) for name in (adc, other)] == [-1, 0]

    simulate(core, bench)


@pytest.mark.parametrize(("feedback", "gate"), [(0, 3 << BLIND_SHIFT), (6000, 900_000)])
def test_the_gate_stays_under_its_cap_while_little_current_is_seen(feedback, gate):
    core = Pid()

    async def bench(ctx):
        put(ctx, core, {"config.gate_max": 900_000, "law.ki": 2**32 - 1, "law.blind": 3})
        put(ctx, core, {"demand.drive": Drive.CURRENT, "demand.value": 10_000})
        ctx.set(core.sample.feedback, feedback)
        for _ in range(3):
            await step(ctx, core, 10)
        assert ctx.get(core.code) == gate

    simulate(core, bench)
