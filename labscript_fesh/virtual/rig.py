"""The bench around the controller: a master clock, a cable, and things that break."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress

import numpy as np

from gateware_amaranth.interface.converters import OFF_CODE

from ..errors import InputError
from .ambient import Ambient
from .cable import CableDirection
from .clocks import STEERING_PERIODS, Clocks, sample_periods
from .gateware.engine import GatewareEngine
from .options import FAULTS, Options
from .plant import PLANT_FAULTS, couple, make_plant
from .spice.circuit import Circuit
from .truth import Truth, TruthLog, Window
from .twin.engine import TwinEngine
from .wires import LONGEST_RUN, NEVER, TRIGGER_CYCLES, Engine, Lamp, Wiring

#: Sample periods that the lamps take to show an arming or a trigger, and `waiting` to fall.
_SHOWN, _REACTION = 2, 3
#: Sample periods from power-up until the port opens: the memory and the DAC have started by then.
_BOOT = 48
#: With mains, the seconds that the lock gets first. Shots then start at whole steps of time from
#: there, so that the host's speed does not move them, but at no fixed phase of the line.
_LINE_BOOT, _LINE_STEP = 0.1, 0.0433
_IN_SHOT = int(Lamp.ARMED | Lamp.RUNNING)
_WAITING, _RUNNING, _SWITCH = int(Lamp.WAITING), int(Lamp.RUNNING), int(Lamp.SWITCH)
#: Each fault that is one of a coil's wires, and that wire's healthy level.
_WIRE_FAULTS = {
    "dead_data_line": ("data_line_dead", 0),
    "feedback_stopped": ("feedback_converts", 1),
    "validation_stopped": ("validation_converts", 1),
    "interlock_open": ("interlock", 1),
    "stuck_switch": ("switch_works", 1),
    "no_clr_wire": ("clr_wired", 1),
}

#: A section of a shot, the seconds after its trigger, and whether the circuit is then closed.
Switching = tuple[int, float, bool]


class Rig:
    """Its time moves only when it is told to run, in sample periods of the first coil.

    Each arming from off begins a shot, with the plant at rest and its noise seeded by the shot's
    number. So a shot's traces depend neither on the engine nor on the host's or the link's timing.
    """

    def __init__(self, url: str) -> None:
        self.options = options = Options.from_url(url)
        periods = sample_periods(options)
        self.plants = [
            make_plant(
                options.kind,
                period,
                seed=options.seed,
                noise=options.noise,
                supply=options.supply,
                file=options.plant,
                heat=bool(options.heat),
                channel=channel,
            )
            for channel, period in enumerate(periods)
        ]
        couple(self.plants)
        self.wiring = wiring = Wiring(self.plants)
        self.period, self.plant, self.wires = periods[0], self.plants[0], wiring.coils[0]
        self._board, self._clocks = wiring.board[0], Clocks(options, wiring)
        self.ambient = Ambient(self._clocks.line, options.mains, options.eddy_currents)
        for wire, healthy in _WIRE_FAULTS.values():
            wiring.coils[wire] = healthy
        wiring.coils["validation_converts"] = options.validation
        wiring.coils["jumper"], wiring.coils["frame_at"] = options.jumper, -1
        self._board["trigger_at"] = self._board["earlier_trigger_at"] = -NEVER
        self._board["adc_delay"] = options.adc_delay_cycles
        self._circuit = Circuit(options.netlist, self.plants, wiring) if options.netlist else None
        twin = options.engine == "twin"
        self.engine: Engine = (TwinEngine if twin else GatewareEngine)(options, wiring)
        self._down, self._up = (
            CableDirection(
                np.random.default_rng([options.seed, direction]),
                # The gateware's own UART sets its pace.
                baud_rate=options.baud if twin else None,
                latency=latency,
                error_rate=options.errors,
                error_kind=options.error_kind,
            )
            for direction, latency in enumerate((0.0, options.latency))
        )
        self._cable_in = True
        self.shots = 0
        self._now = 0
        self._agenda: dict[str, tuple[int, Callable[[], None]]] = {}
        self._lamps = 0
        self._triggers: list[int] = []
        self._switchings: dict[int, list[Switching]] = {}
        self._truth: TruthLog | None = None
        self._missing_trigger = False
        self._random = np.random.default_rng(options.seed)
        if options.fault and options.fault[1] is None and options.fault_shot is None:
            self._break()
        self.run(_LINE_BOOT if self._clocks.line else _BOOT * self.period)
        self._booted = self._now

    @property
    def time(self) -> float:
        return self._now * self.period

    @property
    def plugged(self) -> bool:
        """The PC has the port, whose chip takes its power from the FPGA's board."""
        return self._cable_in and not self._board["unpowered"]

    @property
    def lamps(self) -> Lamp:
        return Lamp(self.engine.lamps)

    def close(self) -> None:
        """Ends ngspice's process, if there is one. So does dropping the rig."""
        if self._circuit:
            self._circuit.close()

    def write(self, data: bytes) -> None:
        self._down.put(data, self.time)

    def read(self) -> bytes:
        return self._up.get(self.time)

    def run(self, seconds: float, *, until_readable: bool = False) -> None:
        end = self._now + math.ceil(seconds / self.period - 1e-9)
        while self._now < end and not (until_readable and self._up.next_arrival <= self.time):
            while due := [name for name, (when, _) in self._agenda.items() if when <= self._now]:
                self._agenda.pop(due[0])[1]()
            if data := self._down.get(self.time):
                self.engine.send(data)
            arrival = min(
                self._down.next_arrival, self._up.next_arrival if until_readable else 1e18
            )
            stop = min(end, arrival / self.period + 1, *(when for when, _ in self._agenda.values()))
            self._clocks.look_ahead(2 * LONGEST_RUN * self.period)
            self._now += self.engine.run(min(max(int(stop) - self._now, 1), LONGEST_RUN))
            if self._truth:
                self._truth.collect(self._triggers)
            data = self.engine.receive()
            if self.plugged:
                self._up.put(data, self.time)
            if self.engine.lamps != self._lamps:
                self._watch_lamps()

    def trigger(self) -> None:
        """A pulse in the next sample period, at a random phase."""
        board, latest = self._board, self.options.period_cycles - 2 * TRIGGER_CYCLES
        board["earlier_trigger_at"] = board["trigger_at"]
        board["trigger_at"] = board["now"] + self._random.integers(latest)

    def watch(self, windows: Sequence[Window] | None = None) -> None:
        """Keeps each shot's true currents from now on, for `truth`: all, or at least these."""
        self._truth = TruthLog(self.wiring, windows)

    def truth(self, channel: int = 0) -> Truth:
        assert self._truth, "call watch() before the shot"
        return self._truth.read(channel, self._triggers, self.plants[channel].lag)

    def switch_at(self, channel: int, switchings: Iterable[Switching]) -> None:
        """The lab's own series switch, in every shot from now on. Without this it is closed."""
        self._switchings[channel] = sorted(switchings, key=lambda each: each[:2])

    def set_fault(self, name: str, present: bool = True, channel: int = 0) -> None:
        """Breaks or mends one of `options.FAULTS`. A reset, a stall or a trigger just happens."""
        if name not in FAULTS:
            raise InputError(f"no fault is called {name!r}: choose from {', '.join(FAULTS)}")
        if name in PLANT_FAULTS:
            self.plants[channel].set_fault(name, present)
        elif name in _WIRE_FAULTS:
            wire, healthy = _WIRE_FAULTS[name]
            self.wiring.coils[channel][wire] = healthy ^ present
        elif name.startswith("stuck_memory"):
            if self.options.memory != "sdram":
                raise InputError(f"block RAM has no lines for {name}: leave out memory=block")
            self._board[name] = present
        elif name == "no_reference":
            self._clocks.set_reference(not present)
        elif name == "no_line":
            self._clocks.set_line(not present)
        elif name == "missed_trigger":
            self._missing_trigger = present
        elif name == "unplug":
            self._cable_in = not present
        elif name == "power_lost":
            self._board["reset"] |= present != self._board["unpowered"]
            self._board["unpowered"] = present
        elif present and name == "extra_trigger":
            self.trigger()
        elif present and name == "reset":
            self._board["reset"] = 1
        elif present and name == "stall":
            self._down.stalled_until = self._up.stalled_until = self.time + self.options.stall

    def _break(self, present: bool = True) -> None:
        assert self.options.fault
        self.set_fault(self.options.fault[0], present, self.options.fault_channel)

    def _later(self, name: str, periods: float, action: Callable[[], None]) -> None:
        self._agenda[name] = (self._now + round(periods), action)

    def _watch_lamps(self) -> None:
        before, self._lamps = self._lamps, self.engine.lamps
        fault, only = self.options.fault, self.options.fault_shot
        if self._lamps & _IN_SHOT and not before & _IN_SHOT:
            self._begin_shot()
            if fault and only == self.shots and fault[1] is None:
                self._break()
        if self._lamps & _RUNNING and not self._triggers:
            self._begin_section(self._board["now"] - self.wires["length"], 0)
        if before & _IN_SHOT and not self._lamps & _IN_SHOT:
            self._agenda.pop("master", None)
            if fault and only == self.shots:
                self._agenda.pop("fault", None)
                self._later("mend", 0, self._mend_when_off)
        self._play_master()

    def _mend_when_off(self) -> None:
        if self._lamps & _SWITCH:
            self._later("mend", 64, self._mend_when_off)
        elif self.options.fault and self.options.fault[0] not in ("unplug", "power_lost"):
            self._break(False)

    def _begin_shot(self) -> None:
        self._random = np.random.default_rng([self.options.seed, self.shots, 2])
        self.shots += 1
        self._triggers = []
        self._rest()
        if self._truth:
            self._truth.restart()
        self._later("master", _SHOWN, self._start_master)

    def _rest(self) -> None:
        off = self.wiring.coils["dac_code"] == OFF_CODE
        if self._circuit:
            # One circuit holds all the coils, so none can be put at rest while another is on.
            if not off.all():
                return
            self._circuit.rest()
        for plant in compress(self.plants, off):
            plant.rest(self.shots - 1, (self.shots - 1) * self.options.cycle)

    def _start_master(self) -> None:
        if not self._lamps & _WAITING:
            return
        if self._clocks.line:
            step = round(_LINE_STEP / self.period)
            self._later("master", (self._booted - self._now) % step, self._steer)
        elif self._clocks.drifting:
            self._steer()
        else:
            self._later("master", _SHOWN, self._fire)

    def _steer(self) -> None:
        def align() -> None:
            self._clocks.align()
            self._rest()
            self._later("master", 2 * _SHOWN, self._fire)

        self._clocks.steer()
        self._later("master", STEERING_PERIODS, align)

    def _play_master(self) -> None:
        if self._lamps & _WAITING and "master" not in self._agenda:
            # The lamp lights a period after the wait has begun.
            self._later("master", self.options.wait / self.period - 1, self._fire)

    def _fire(self) -> None:
        if not self._missing_trigger:
            self.trigger()
            self._begin_section(self._board["trigger_at"], _SHOWN)
            self._later("master", _REACTION, self._play_master)

    def _begin_section(self, cycle: int, until_running: int) -> None:
        section, fault = len(self._triggers), self.options.fault
        self._triggers.append(int(cycle))
        if not section and fault and fault[1] is not None:
            if self.options.fault_shot in (None, self.shots):
                self._later("fault", until_running + round(fault[1] / self.period), self._break)
        late = (cycle - self._board["now"]) / self.wires["period"]
        for channel, switchings in self._switchings.items():
            times = [
                (t / self.period + late, closed) for s, t, closed in switchings if s == section
            ]
            self._switch(channel, self._now, times[::-1])

    def _switch(self, channel: int, origin: int, left: list[tuple[float, bool]]) -> None:
        """`left` has the periods since `origin` of each change still to come, the last first."""
        while left and origin + round(left[-1][0]) <= self._now:
            self.plants[channel].set_fault("open_circuit", not left.pop()[1])
        if left:
            wait = origin + round(left[-1][0]) - self._now
            self._later(f"switch {channel}", wait, partial(self._switch, channel, origin, left))
