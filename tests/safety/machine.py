"""A day in the lab, in any order: what the user, BLACS and the hardware may each do next."""

import contextlib
import math
from collections import Counter

import hypothesis
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from labscript_fesh import FeshError
from labscript_fesh.virtual.rig import Rig
from labscript_fesh.virtual.wires import Lamp
from tests.bench import url
from tests.safety.judge import NOTHING, RAMP_DOWN, Judge
from tests.safety.worker import LENGTHS, SETTINGS, WAVEFORMS, RigSession, Shot

#: A shorted MOSFET is left out, since no controller can turn that off.
FAULTS = (
    "dead_data_line",
    "feedback_stopped",
    "validation_stopped",
    "interlock_open",
    "supply_off",
    "open_gate",
    "sensor_unpowered",
    "reversed_sensor",
    "open_sense_resistor",
    "missed_trigger",
)
_HEARTBEAT = SETTINGS[0].heartbeat_timeout
_POLL, _SETTLE, _TOLERANCE = _HEARTBEAT / 2, 0.02, 0.1
_channels = st.sampled_from([0, 0, 1, 1, 2, 3])
_waveforms = st.sampled_from([*WAVEFORMS, None])
_mishaps = st.none() | st.tuples(
    st.sampled_from(["off", "reset", "unplug", "lose_power"]), st.integers(0, 15)
)
_orders = st.tuples(
    st.tuples(*[_waveforms] * 4),
    st.sampled_from(list(LENGTHS)),
    st.booleans(),
    st.sampled_from([False] * 5 + [True]),
    _mishaps,
)
#: What the sequences have come across, so that a run can show that it was not idle.
TALLY = Counter()


def manual(machine):
    return machine.shot is None


class LabDay(RuleBasedStateMachine):
    @initialize(
        coils=st.sampled_from([1, 1, 2, 2, 4]),
        held=st.booleans(),
        order=_orders,
        first=st.sampled_from(["run", "start", None]),
    )
    def switch_on(self, coils, held, order, first):
        TALLY.update(["sequences", f"sequences on {coils} coil{'s' * (coils > 1)}"])
        self.rig = Rig(url(coils=coils, adc_ppm=137))
        self.judge, self.session = Judge(self.rig), RigSession(self.rig)
        self.shot, self.spoilt, self.faults = None, False, set()
        #: The currents that the user believes to flow, and since when.
        self.believed = {}
        self.untold, self.unplugged, self.steps_without_power = False, False, 0
        self.look()
        if held:
            self.set_current(0, 20)
            self.wait(0.03)
        if first:
            self.start_shot(order)
        if first == "run" and self.shot:
            self.finish_shot(None)

    @invariant()
    def the_true_currents_are_safe(self):
        TALLY["steps"] += 1
        self.judge.check()

    # The user

    @precondition(manual)
    @rule(channel=_channels, amps=st.sampled_from([0, 20, 60, 150]))
    def set_current(self, channel, amps):
        channel %= len(self.rig.plants)
        if 0 < amps <= SETTINGS[channel].limits[1]:
            self.judge.allow(channel, amps)
        with contextlib.suppress(FeshError):
            self.session.set_current(amps, channel)
            assert amps <= SETTINGS[channel].limits[1]
            self.believed[channel] = amps, self.rig.time + RAMP_DOWN
            if not amps:
                del self.believed[channel]
                self.judge.expect_off(channels=[channel])
        self.look()

    @precondition(manual)
    @rule(channel=_channels, volts=st.sampled_from([3.8, 10]))
    def set_gate(self, channel, volts):
        channel %= len(self.rig.plants)
        self.judge.allow(channel, 1000)
        self.believed.pop(channel, None)
        with contextlib.suppress(FeshError):
            self.session.set_gate(volts, channel)
        self.look()

    @rule()
    def off(self):
        self.spoilt = True
        self.session.turn_off()
        self.expect_off()

    @precondition(manual)
    @rule(channel=_channels)
    def off_overtakes_an_edit(self, channel):
        since = self.session.jobs.last_off
        self.off()
        with contextlib.suppress(FeshError):
            self.session.set_current(20, channel % len(self.rig.plants), since)

    @precondition(lambda self: manual(self) and self.reading.needs_clearing)
    @rule()
    def clear(self):
        self.look()
        with contextlib.suppress(FeshError):
            self.session.clear_trip()
            TALLY["trips cleared"] += 1
        self.look()

    @precondition(lambda self: self.rig.plugged)
    @rule()
    def restart_the_tab(self):
        self.session, self.shot = RigSession(self.rig, self.reading.validated), None
        self.expect_off()
        self.look()

    # BLACS

    # Hypothesis leaves rules out of a sequence at random, and most sequences should have shots.
    @precondition(manual)
    @rule(order=_orders, clear_first=st.booleans())
    def run_shot(self, order, clear_first):
        if clear_first and self.reading.needs_clearing:
            self.clear()
        self.start_shot(order)
        if self.shot:
            self.finish_shot(None)

    @precondition(manual)
    @rule(order=_orders)
    def start_shot(self, order):
        waveforms, kind, retuned, disk_full, mishap = order
        used = {n: name for n, name in enumerate(waveforms[: len(self.rig.plants)]) if name}
        shot = Shot(used or {0: "held"}, kind, retuned, disk_full)
        coils, before = self.judge.coils, [plant.output for plant in self.rig.plants]
        settled = {n for n, (_, since) in self.believed.items() if self.rig.time > since}
        for channel in shot.programs:
            self.judge.allow(channel, 60)
            coils[channel].lowest = before[channel]
        self.spoilt = False
        with self.befall(mishap):
            try:
                self.session.start_shot(shot, False)
                self.shot = shot
            except FeshError:
                TALLY["shots refused"] += 1
        if self.shot is None:
            self.expect_off()
            return
        if not self.spoilt:
            assert not self.untold, "a shot started, and nobody was told of the dropped current"
            for channel, name in shot.waveforms.items():
                first, coil = WAVEFORMS[name][0], coils[channel]
                if not coil.broken and Lamp.TRIPPED not in self.rig.lamps:
                    assert abs(coil.plant.output - first) < _TOLERANCE, "it starts elsewhere"
                    if channel in settled:
                        assert coil.lowest > min(before[channel], first) - 1, "the current dipped"
        for channel in shot.programs:
            self.believed.pop(channel, None)

    @precondition(lambda self: self.shot)
    @rule(mishap=_mishaps)
    def finish_shot(self, mishap):
        shot, spoilt, good = self.shot, self.spoilt, False
        with self.befall(mishap), contextlib.suppress(FeshError, OSError):
            self.session.finish_shot()
            good = True
        self.shot = None
        TALLY["good shots" if good else "failed shots"] += 1
        if not good:
            self.expect_off()
            return
        assert not spoilt, "a shot that was interfered with was saved as good"
        for channel, name in shot.waveforms.items():
            last = WAVEFORMS[name][1] * SETTINGS[channel].hold_after_shot
            if not last:
                self.judge.expect_off(channels=[channel])
            elif not self.spoilt:
                self.believed[channel] = last, self.rig.time

    @rule()
    def abort(self):
        self.session.abort()
        self.shot = None
        self.expect_off()

    # Time

    @rule(seconds=st.sampled_from([0.002, 0.03, 0.06, 0.24]))
    def wait(self, seconds):
        """The worker takes its readings. A current that has gone must have been told of."""
        polls = math.ceil(seconds / _POLL)
        for _ in range(polls):
            self.rig.run(seconds / polls)
            self.look()
            if not any(coil.allowed for coil in self.judge.coils):
                break
        for channel, (amps, since) in self.believed.items():
            coil = self.judge.coils[channel]
            if self.rig.time > since + _SETTLE and not coil.broken and manual(self):
                assert abs(coil.plant.output - amps) < _TOLERANCE, "it changed, and was not told"

    @rule()
    def the_computer_hangs(self):
        longest = self.host_lost()
        self.judge.expect_off(longest)
        if any(coil.allowed for coil in self.judge.coils):
            self.rig.run(longest + RAMP_DOWN + 0.005)

    # The hardware

    @rule()
    def reset(self):
        self.stop_the_fpga("reset")

    @rule()
    def lose_power(self):
        """For this step and the next. The DACs keep theirs."""
        TALLY["losses of power"] += 1
        self.steps_without_power = 2
        self.stop_the_fpga("power_lost")

    @invariant()
    def the_coils_stay_off_when_the_power_returns(self):
        if self.steps_without_power == 1:
            self.stop_the_fpga("power_lost", False)
        self.steps_without_power = max(self.steps_without_power - 1, 0)

    def stop_the_fpga(self, fault, present=True):
        self.spoilt |= bool(self.shot or self.rig.lamps & (Lamp.ARMED | Lamp.RUNNING))
        self.judge.forget_heat()
        self.untold |= any(plant.output > 10 for plant in self.rig.plants) and bool(self.believed)
        self.rig.set_fault(fault, present)
        self.rig.run(0.002)
        assert max(plant.output for plant in self.rig.plants) < NOTHING

    @rule()
    def unplug(self):
        """Or plug in again."""
        self.unplugged = not self.unplugged
        self.rig.set_fault("unplug", self.unplugged)

    @precondition(lambda self: self.shot)
    @rule()
    def stray_pulse(self):
        self.spoilt |= "missed_trigger" not in {name for name, _ in self.faults}
        # Clear of the master's own pulse, with which it could pass for one.
        self.rig.run(0.0005)
        self.rig.set_fault("extra_trigger")
        self.rig.run(0.0002)

    @precondition(lambda self: not self.faults)
    @rule(name=st.sampled_from(FAULTS), channel=_channels)
    def break_something(self, name, channel):
        channel %= len(self.rig.plants)
        self.faults.add((name, channel))
        self.judge.coils[channel].broken.add(name)
        self.rig.set_fault(name, True, channel)
        if name == "validation_stopped":
            self.judge.expect_off(0.001, [channel])
            self.rig.run(0.001)

    @precondition(lambda self: self.faults)
    @rule()
    def mend_it(self):
        name, channel = self.faults.pop()
        self.rig.set_fault(name, False, channel)
        # What the fault has wound up takes a moment to trip or to settle.
        self.wait(0.03)
        self.judge.coils[channel].broken.clear()

    @invariant()
    def a_lost_validation_adc_is_not_done_without(self):
        for name, channel in self.faults:
            if name == "validation_stopped":
                assert self.rig.plants[channel].output < NOTHING

    # What the rules share

    def look(self):
        self.reading = reading = self.session.read()
        if reading.needs_clearing or not reading.statuses:
            self.believed, self.untold = {}, False

    def host_lost(self):
        """The longest that a coil may go on without its computer."""
        return _HEARTBEAT + max(LENGTHS.values())

    def expect_off(self):
        self.believed, self.untold = {}, False
        linked = self.rig.plugged and self.session.contact.controller is not None
        self.judge.expect_off(0 if linked else self.host_lost())

    def befall(self, mishap):
        """Has the mishap come in the middle of a step."""

        def happen():
            TALLY["mishaps in mid-step"] += 1
            getattr(self, mishap[0])()

        return self.session.interrupted(mishap[1], happen) if mishap else contextlib.nullcontext()


def run(sequences, seed, shrink=True):
    """Gives the tally, or raises with a sequence that breaks an invariant."""
    TALLY.clear()
    settings = hypothesis.settings(
        max_examples=sequences,
        stateful_step_count=20,
        deadline=None,
        database=None,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
        phases=[hypothesis.Phase.generate, *[hypothesis.Phase.shrink] * shrink],
    )
    run_state_machine_as_test(hypothesis.seed(seed)(lambda: LabDay()), settings=settings)
    return TALLY.copy()
