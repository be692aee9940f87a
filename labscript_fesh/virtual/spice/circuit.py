"""A netlist as the load of all of a rig's coils."""

import re
from collections.abc import Sequence

from gateware_amaranth.interface.converters import OFF_CODE

from ...errors import FeshError, InputError
from ..plant import Plant
from ..plant.dynamics import CIRCUITS
from ..wires import Wiring
from .messages import MOST_COILS, STEP
from .netlist import read_netlist
from .process import SolverError, SolverProcess

#: ngspice's `ngbehavior` for makers' models, which are mostly written for PSpice or LTspice.
_MAKERS_DIALECT = "ltpsa"
#: Their functions. ngspice's own dialect takes some, such as `limit`, for something else.
_MAKERS_FUNCTIONS = re.compile(r"(?<![.\w])(limit|if|pwrs|stp|uplim|dnlim) ?\(")
#: With every DAC off, the circuit is idle once its sense and validation voltages and its currents
#: have kept within these volts and amperes for that many seconds. The volts are one ADC code.
_IDLE_BANDS, _IDLE_AFTER = (3e-7, 3e-7, 5e-5), 4e-3
#: The most seconds of idling that are made up afterwards, for the supply to recover and parts to
#: cool. Each costs ngspice a thousand steps.
_LONGEST_IDLE = 60.0


class Circuit:
    """Each of the `plants` calls `solve` for every sample, unless the circuit is idle."""

    def __init__(self, netlist: str, plants: Sequence[Plant], wiring: Wiring) -> None:
        self._netlist, self._plants = netlist, plants
        self._states = [plant.state[0] for plant in plants]
        self._idle_flags = wiring.states["idle"]
        self._now, self._rate = wiring.board["now"], float(wiring.board[0]["cycle_rate"])
        self._frames = wiring.coils[["start", "frame_at", "frame_code"]]
        # The edges' own length stands for the ADC's blur, and is centred on this delay.
        self._delays = wiring.parameters["delay"].tolist()
        self._off_volts = [plant.gate_volts(OFF_CODE) for plant in plants]
        self._solver = self._load(read_netlist(netlist))
        self._begin()
        wiring.parameters["circuit"] = id(self)
        CIRCUITS[id(self)] = self

    def _load(self, cards: list[str]) -> SolverProcess:
        text = " ".join(cards).lower()
        words = set(re.findall(r"\w+", text))
        for coil in range(len(self._plants)):
            if f"dac{coil}" not in words:
                raise InputError(
                    f"{self._netlist} has no node dac{coil}, which the rig drives for coil {coil}: "
                    "give that name to the power stage's input"
                )
        reasons = []
        for dialect in [*([] if _MAKERS_FUNCTIONS.search(text) else [None]), _MAKERS_DIALECT]:
            try:
                return SolverProcess(cards, self._off_volts, dialect)
            except SolverError as error:
                reasons.append(str(error))
        reason = "\nRead as PSpice or LTspice:\n".join(dict.fromkeys(reasons))
        raise InputError(f"ngspice cannot load {self._netlist}:\n{reason}")

    def _begin(self) -> None:
        coils = len(self._plants)
        #: The cycle of the circuit's time 0, and the time up to which it is solved.
        self._origin, self._time, self._idle_until = int(self._now[0]), 0.0, 0.0
        self._codes = [OFF_CODE] * coils
        self._edges = [0.0] * MOST_COILS + self._off_volts + [0.0] * (MOST_COILS - coils)
        self._still: list[Sequence[float]] = [(0.0, 0.0, 0.0)] * coils
        self._still_since, self._idle = 0.0, False

    def rest(self) -> None:
        """Back to the operating point, with every DAC off."""
        self._solver.restart()
        self._begin()

    def close(self) -> None:
        self._solver.close()

    def solve(self, coil: int) -> None:
        """Runs up to now, and gives that coil's plant its signals over the period that ends."""
        now = int(self._now[0])
        if self._idle:
            self._wake(coil)
        time = (now - self._origin) / self._rate
        self._follow_dacs(now, time)
        try:
            *means, current, peak = self._solver.advance(coil, self._idle_until, time, self._edges)
        except SolverError as error:
            where = f"{self._netlist} after {time:.6f} s"
            raise FeshError(f"ngspice cannot go on with {where}:\n{error}") from None
        state, self._time = self._states[coil], time
        state["sense"], state["validation"], state["mean"] = means
        state["output"], state["peak"] = current, max(peak, state["peak"])
        self._look_for_idling(coil, means)

    def _follow_dacs(self, now: int, time: float) -> None:
        """Takes each frame that has ended, in any coil's period, and what faults make of it."""
        edges = self._edges
        for coil, (start, at, code) in enumerate(self._frames.tolist()):
            changed = time
            if 0 <= at < now - start:
                self._codes[coil] = code
                changed = (start + at - self._origin) / self._rate + self._delays[coil]
            volts = self._plants[coil].gate_volts(self._codes[coil])
            if volts != edges[MOST_COILS + coil]:
                edges[coil], edges[MOST_COILS + coil] = max(changed, self._time + STEP / 2), volts

    def _look_for_idling(self, coil: int, means: Sequence[float]) -> None:
        if any(code != OFF_CODE for code in self._codes):
            self._still_since = self._time
            return
        moves = zip(means, self._still[coil], _IDLE_BANDS, strict=True)
        if any(abs(now - before) > band for now, before, band in moves):
            self._still[coil], self._still_since = means, self._time
        elif self._time > max(self._still_since, *self._edges[:MOST_COILS]) + _IDLE_AFTER:
            self._idle, self._idle_flags[:] = True, 1

    def _wake(self, coil: int) -> None:
        start = int(self._frames[coil]["start"])
        idled = (start - self._origin) / self._rate - self._time
        self._origin += round(max(idled - _LONGEST_IDLE, 0) * self._rate)
        self._idle_until = self._time = max((start - self._origin) / self._rate, self._time)
        self._idle, self._idle_flags[:], self._still_since = False, 0, self._time
