"""The twin's link: it takes frames, answers them as the dispatcher does, and runs the loop."""

import zlib
from collections import deque
from collections.abc import Generator
from functools import lru_cache
from typing import Any

import numpy as np

from gateware_amaranth.interface import frames
from gateware_amaranth.interface.converters import REFERENCE_WINDOW
from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.frames import PLACE, Command, Op, Verdict
from gateware_amaranth.interface.registers import (
    CONFIG,
    HEAT_BUDGET_SHIFT,
    IDENTITY,
    MEMORY_WORDS,
    STATUS,
    Board,
)

from ...driver.link import framing
from ..options import Options
from ..wires import NEVER, Wiring
from . import top
from .channel import interlocks, ring, sampler, supervisor
from .channel.channel import CHANNEL
from .registers import Record, gathered, store
from .timing import mains

#: The bits that the faults of the memory hold low, as harness.cpp's do at the SDRAM's pins.
_STUCK_DATA, _STUCK_ADDRESS = 0x0020_0020, 1 << 9
_IDLE = (NEVER, 0, NEVER)
_ARGUMENTS: dict[int, int] = {
    Op.IDENTIFY: 0,
    Op.STATUS: 0,
    Op.PAUSE: 0,
    Op.CONFIGURE: len(CONFIG),
    Op.PLACE: len(PLACE),
    Op.READ: 2,
    Op.CHECKSUM: 2,
    Op.DRAIN: len(frames.DRAIN),
    Op.COMMAND: 3,
}
#: The register behind each field of the summary, but for `line_locked`.
_SUMMARY = {
    "state": "supervisor.state",
    "fault": "guard.fault",
    "drive": "demand.drive",
    "configured": "supervisor.configured",
    "waiting": "pacer.sequencer.waiting",
    "recording": "recorder.recording",
    "overrun": "recorder.overrun",
    "validation_alive": "sampler.validation_alive",
    "interlock_closed": "sampler.interlock_closed",
    "ticket": "supervisor.ticket",
    "use_validation": "config.use_validation",
    "retuning": "supervisor.retuning",
}
#: The same for the words of the status that a channel keeps.
_STATUS = {
    "feedback": "sampler.feedback",
    "validation": "sampler.validation",
    "value": "demand.value",
    "gate": "guard.gate",
    "step": "supervisor.step",
    "fault_step": "guard.fault_step",
    "fault_reading": "guard.fault_reading",
    "triggers": "triggers",
    "feedback_delay": "sampler.feedback_adc.round_trip",
    "validation_delay": "sampler.validation_adc.round_trip",
    "on_samples": "interlocks.on_run",
    "coil_heat": "interlocks.heat.coil",
    "mosfet_heat": "interlocks.heat.mosfets",
}

#: A request being served. It yields to let periods pass, saying at most how many, and which
#: channel's record would end its wait at how many words. It is sent the number that did pass.
_Serving = Generator[tuple[int, int, int], int, Any]


class _Rejected(Exception):
    """Carries a verdict other than OK."""


class TwinEngine:
    """A `wires.Engine`. Its UART is infinitely fast; the rig's cable can slow it."""

    def __init__(self, options: Options, wiring: Wiring) -> None:
        self._wiring = wiring
        board = Board.ULX3S if options.memory == "sdram" else Board.SATURN
        self._memory = np.zeros(MEMORY_WORDS[board], "<u4")
        self._tables = np.zeros((options.coils, frames.TABLE_WORDS), "<u4")
        self._patience = -(-frames.PATIENCE_CYCLES // options.period_cycles)
        self._sent: list[bytes] = []
        self._reset()

    def _reset(self) -> None:
        wiring, now = self._wiring, self._wiring.board[0]["now"]
        self._channels: Record = np.zeros(len(wiring.coils), CHANNEL)
        store(self._channels["config"], CONFIG.init | PLACE.init)
        sampler.restart(self._channels["sampler"], now)
        self._summaries = gathered(self._channels, _SUMMARY)
        self._statuses = gathered(self._channels, _STATUS)
        self._shared: Record = np.zeros(1, top.SHARED)
        mains.restart(self._shared["line"], wiring.line_rises, now)
        self._deframer = framing.Deframer(frames.MAX_REQUEST_WORDS, fewest_words=1)
        self._queue: deque[bytes] = deque()
        self._serving: _Serving | None = None
        self._wish = _IDLE
        self.lamps = 0

    def send(self, data: bytes) -> None:
        if self._wiring.board[0]["unpowered"]:
            return
        for frame in self._deframer.feed(data):
            interlocks.hear(self._channels["interlocks"])
            # Each takes a word for its length, and one for its CRC while it comes in.
            queued = sum(len(waiting) // 4 + 1 for waiting in self._queue)
            if queued + len(frame) // 4 + 2 > frames.QUEUE_WORDS:
                self._deframer.bad_frames += 1
            else:
                self._queue.append(frame)
            if self._serving is None:
                self._serve(None)

    def receive(self) -> bytes:
        data, self._sent = b"".join(self._sent), []
        return data

    def run(self, periods: int) -> int:
        wiring = self._wiring
        if wiring.board[0]["reset"]:
            self._reset()
        if self._sent:
            return 0
        done, self.lamps = top.run(
            self._shared,
            self._channels,
            self._memory,
            self._tables,
            wiring.board,
            wiring.coils,
            wiring.parameters,
            wiring.states,
            wiring.log,
            wiring.line_rises,
            min(periods, self._wish[0]),
            *self._wish[1:],
        )
        if self._serving is not None:
            self._serve(done)
        return int(done)

    def _serve(self, periods_passed: Any) -> None:
        """Answers requests until one has to wait."""
        while self._serving is not None or self._queue:
            if self._serving is None:
                self._serving, periods_passed = self._answer(self._queue.popleft()), None
            try:
                self._wish = self._serving.send(periods_passed)
                return
            except StopIteration:
                self._serving, self._wish = None, _IDLE

    def _answer(self, frame: bytes) -> _Serving:
        header, *arguments = np.frombuffer(frame, "<u4").tolist()
        request = frames.REQUEST.unpack(header)
        op, index, verdict, data = request["op"], request["channel"], Verdict.OK, b""
        try:
            fits = len(arguments) > 1 if op == Op.WRITE else len(arguments) == _ARGUMENTS.get(op)
            if not fits or index >= len(self._channels):
                raise _Rejected(Verdict.MALFORMED)
            data = yield from self._carry_out(op, index, arguments)
        except _Rejected as rejection:
            verdict = rejection.args[0]
        number = request["number"]
        reply = frames.REPLY.pack(op=op | frames.REPLY_FLAG, verdict=verdict, number=number)
        summary = self._summary(index % len(self._channels))
        self._sent.append(framing.encode(framing.pack([reply, summary]) + data))

    def _carry_out(self, op: int, index: int, arguments: list[int]) -> _Serving:
        channel, summary = self._channels[index], self._summaries[index]
        locked = summary["state"] != State.IDLE and not summary["retuning"]
        if op == Op.DRAIN:
            return (yield from self._drain(index, *arguments))
        if op == Op.COMMAND:
            yield from self._command(channel["supervisor"], *arguments)
        elif op == Op.IDENTIFY:
            sizes = {"channels": len(self._channels), "memory_words": len(self._memory)}
            return framing.pack(IDENTITY.pack(board=Board.SIMULATED, **sizes))
        elif op in (Op.STATUS, Op.PAUSE):
            patience = self._patience if op == Op.PAUSE else 0
            while patience:
                patience -= yield patience, 0, NEVER
            return self._status(index)
        elif op == Op.CONFIGURE:
            self._refuse_if(locked)
            store(channel["config"], CONFIG.unpack(arguments))
            supervisor.configure(channel["supervisor"])
            if summary["state"] == State.IDLE:
                sampler.measure_delays(channel["sampler"])
        elif op == Op.PLACE:
            self._refuse_if(summary["recording"])
            store(channel["config"], PLACE.unpack(arguments))
        elif op == Op.WRITE:
            address, *words = arguments
            array, places = self._span(index, address, len(words))
            in_table = address >= frames.GAIN_TABLE_ADDRESS
            self._refuse_if(locked if in_table else self._summaries["recording"].any())
            array[places] = words
        elif op == Op.READ:
            return self._read(index, *arguments).tobytes()
        else:
            words = self._read(index, arguments[0], arguments[1], frames.CHECKSUM_WORDS)
            return framing.pack([zlib.crc32(words.tobytes())])
        return b""

    def _refuse_if(self, locked: Any) -> None:
        if locked:
            raise _Rejected(Verdict.REFUSED)

    def _span(
        self, index: int, address: int, count: int, longest: int = frames.CHUNK_WORDS
    ) -> tuple[Any, Any]:
        """An array, and the places in it."""
        words = self._memory
        if address >= frames.GAIN_TABLE_ADDRESS:
            words, address = self._tables[index], address - frames.GAIN_TABLE_ADDRESS
        if not 0 < count <= min(longest, len(words) - address):
            raise _Rejected(Verdict.OUT_OF_RANGE)
        if words is self._memory and self._wiring.board[0]["stuck_memory_address"]:
            return words, np.arange(address, address + count) & ~_STUCK_ADDRESS
        return words, slice(address, address + count)

    def _read(self, index: int, address: int, count: int, longest: int = frames.CHUNK_WORDS) -> Any:
        array, places = self._span(index, address, count, longest)
        stuck = array is self._memory and self._wiring.board[0]["stuck_memory_data"]
        return array[places] & ~np.uint32(_STUCK_DATA) if stuck else array[places]

    def _drain(
        self, index: int, address: int, count: int, position: int, released: int
    ) -> _Serving:
        recorder, patience = self._channels["recorder"][index], self._patience
        kept = recorder["ring"]
        ring.release(kept, released)
        self._span(index, address, count)
        while patience and recorder["recording"] and position <= kept["written"] < position + count:
            patience -= yield patience, index, position + count
        written = int(kept["written"])
        words = self._read(index, address, count)[: max(written - position, 0)]
        return framing.pack([written]) + words.tobytes()

    def _command(self, taker: Record, word: int, first: int, second: int) -> _Serving:
        fields = frames.COMMAND.unpack(word)
        kind = fields["command"]
        no_ring = not first <= second <= len(self._memory) - frames.CHUNK_WORDS
        no_code = first > CONFIG.largest("setpoint_max") or second > CONFIG.largest("current_fall")
        if (kind == Command.ARM and no_ring) or (kind == Command.MANUAL and no_code):
            raise _Rejected(Verdict.OUT_OF_RANGE)
        supervisor.offer(taker, fields | {"first": first, "second": second})
        while taker["pending"]:
            yield 1, 0, NEVER
        if taker["verdict"] != Verdict.OK:
            raise _Rejected(Verdict(taker["verdict"]))

    def _summary(self, index: int) -> int:
        locked = int(self._shared[0]["line"]["locked"])
        return _packed_summary(self._summaries[index].item(), locked)

    def _status(self, index: int) -> bytes:
        wires, board = self._wiring.coils[index], self._wiring.board[0]
        status = dict(zip(_STATUS, self._statuses[index].item(), strict=True))
        status["bad_frames"] = self._deframer.bad_frames
        for name in ("step", "fault_step", "triggers", "bad_frames"):
            status[name] &= STATUS.largest(name)
        for name in ("coil_heat", "mosfet_heat"):
            status[name] >>= HEAT_BUDGET_SHIFT
        counted = min(board["now"], board["reference_until"]) - (board["now"] - REFERENCE_WINDOW)
        measured = {
            "period": wires["length"] * wires["feedback_converts"],
            "validation_period": wires["validation_period"] * wires["validation_converts"],
            "reference": max(counted, 0) * board["reference_rate"] / 2,
            "line_period": self._shared[0]["line"]["period"],
        }
        return framing.pack(STATUS.pack(**status, **measured))


@lru_cache(maxsize=256)
def _packed_summary(registers: tuple[int, ...], line_locked: int) -> int:
    """Every reply has one, and it seldom changes."""
    fields = dict(zip(_SUMMARY, registers, strict=True))
    state = fields["state"]
    fields["waiting"] = state == State.ARMED or (state == State.RUNNING and fields["waiting"])
    return frames.SUMMARY.pack(**fields, line_locked=line_locked)
