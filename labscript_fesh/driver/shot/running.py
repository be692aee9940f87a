"""A shot from its arming on: its records come in, and become results."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gateware_amaranth.interface.frames import CHUNK_WORDS, Op
from gateware_amaranth.interface.samples import HISTORY_WORDS

from ...errors import FeshError
from ...program import Program
from ...program.wire.memory import Allotment
from ...record.conclusion import Circumstances, make_result
from ...record.result import Result, Samples
from ...record.stream import history_rows
from ...record.traces import Tracer
from ..link.fair_lock import FairLock
from ..link.requests import Link, Request, stop_requests
from ..status import Identity, culprits
from .drain import Drain

#: Seconds before a trip that are read from the history, as far as it reaches.
_BEFORE_TRIP = 0.25


class ArmedCoil(NamedTuple):
    """One coil's part in a shot."""

    program: Program
    allotment: Allotment
    protections: tuple[str, ...]
    line_period: float | None


class ArmedShot:
    """Any thread may call any method."""

    def __init__(self, link: Link, identity: Identity, coils: Mapping[int, ArmedCoil]) -> None:
        self._link, self._identity, self.coils = link, identity, coils
        self.channels = set(coils)
        self._drains = {
            n: Drain(link, n, c.allotment.ring, c.allotment.ring_words) for n, c in coils.items()
        }
        self._fetching, self._decoding = FairLock(), FairLock()
        self._tracers: dict[int, Tracer] = {}
        self._results: dict[int, Result] = {}
        self._decoded = dict.fromkeys(coils, 0)
        #: Why the records could not be fetched to their ends.
        self.interruption: str | None = None
        #: The seconds that a trigger failed to come in.
        self.timeout: float | None = None
        #: Whether the trigger input is in use, and the triggers that the host has given.
        self.wired, self.given = True, 0

    @property
    def open(self) -> bool:
        return self.interruption is None and not all(d.complete for d in self._drains.values())

    def ran_to_its_end(self, channel: int) -> bool:
        """That coil's record is whole, and has no trip in it."""
        drain = self._drains.get(channel)
        return drain is not None and drain.complete and not drain.fault

    def poll(self) -> bool:
        """Waits for about one reply. False once there is no more to fetch."""
        with self._fetching:
            if not self.open:
                return False
            drains = [drain for drain in self._drains.values() if not drain.complete]
            try:
                behind = sum(drain.behind for drain in drains)
                pressed = any(drain.pressing for drain in drains)
                for drain in drains:
                    drain.ask(len(drains) == 1, behind, pressed)
                self._link.pump([request for drain in drains for request in drain.asked])
                for drain in drains:
                    drain.absorb()
            except FeshError as error:
                self.interrupt(error)
            return self.open

    def interrupt(self, error: FeshError) -> None:
        with self._fetching:
            self.interruption = self.interruption or str(error)
            for drain in self._drains.values():
                drain.abandon()
            self._link.send_blind(*(r for _ in range(3) for r in stop_requests(self.channels)))

    def traces(self) -> dict[int, Samples]:
        with self._decoding:
            return {channel: self._tracer(channel).script() for channel in self.coils}

    def last_trigger(self, channel: int) -> int:
        """Its loop step."""
        with self._decoding:
            triggers = self._tracer(channel).timing.events.triggers
            return triggers[-1].step if triggers else 0

    def results(self, pulses: int) -> dict[int, Result]:
        """`pulses` is the controller's own count of those on its trigger input."""
        with self._decoding:
            if not self._results:
                self._results = {channel: self._result(channel, pulses) for channel in self.coils}
            return self._results

    def _new_tracer(self, channel: int) -> Tracer:
        coil = self.coils[channel]
        validated = "validation" in coil.protections
        self._tracers[channel] = Tracer(coil.program, validated, coil.line_period)
        self._decoded[channel] = 0
        return self._tracers[channel]

    def _tracer(self, channel: int) -> Tracer:
        """Up to date with the words in hand."""
        tracer = self._tracers.get(channel) or self._new_tracer(channel)
        with self._fetching:
            words = self._drains[channel].words(self._decoded[channel])
        self._decoded[channel] += len(words)
        tracer.feed(words)
        return tracer

    def _result(self, channel: int, pulses: int) -> Result:
        drain, others = self._drains[channel], ""
        if drain.fault and self.interruption is None:
            try:
                others = culprits(self._link, self._identity)
                if not drain.overrun:
                    self._add_history(channel)
            except FeshError as error:
                self.interrupt(error)
        known = Circumstances(
            simulated=self._identity.simulated,
            gateware_version=self._identity.gateware_version,
            protections=self.coils[channel].protections,
            overrun=drain.overrun,
            latched=drain.fault,
            culprits=others,
            interruption=self.interruption,
            timeout=self.timeout,
            triggers=pulses * self.wired + self.given,
        )
        return make_result(self._tracer(channel), known)

    def _add_history(self, channel: int) -> None:
        """Reads the steps around a trip that the record has left out or averaged."""
        (program, allotment, *_), tracer = self.coils[channel], self._tracer(channel)
        events, placed = tracer.timing.events, tracer.timing.placed
        tripped = next((outcome.step for outcome in events.outcomes if outcome.fault), None)
        if tripped is None or not placed:
            return
        first = tripped - round(_BEFORE_TRIP * program.settings.sample_rate)
        first = max(first, placed[0].first_step, events.last_step - allotment.history_steps + 1)
        steps = tracer.missing(first, events.last_step)
        if not len(steps):
            return
        slots = (steps - 1) % allotment.history_steps
        reads, most = [], CHUNK_WORDS // HISTORY_WORDS
        for run in np.split(slots, np.flatnonzero(np.diff(slots) != 1) + 1):
            for at in range(0, len(run), most):
                address = allotment.history + int(run[at]) * HISTORY_WORDS
                count = min(len(run) - at, most) * HISTORY_WORDS
                reads.append(Request(Op.READ, [address, count], channel=channel))
        self._link.call(*reads)
        words = np.frombuffer(b"".join(read.data for read in reads), "<u4")
        self._new_tracer(channel).fill_in(history_rows(words, steps))
