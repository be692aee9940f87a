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
from gateware_amaranth.interface.registers import CONFIG, IDENTITY, MEMORY_WORDS, STATUS, Board

from ...driver.link import framing
from ..options import Options
from ..wires import NEVER, Wiring
from . import top
from .channel.channel import CHANNEL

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
#: The summary's fields that are a register of the same name.
_PLAIN_SUMMARY = [
    field.name
    for field in frames.SUMMARY
    if field.name not in ("waiting", "use_validation", "line_locked")
]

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
        self._channels: Any = np.zeros(len(wiring.coils), CHANNEL)
        _store(self._channels["config"], CONFIG.init | PLACE.init)
        self._channels["r"]["start"] = now
        self._plain_summaries = self._channels["r"][_PLAIN_SUMMARY]
        self._shared: Any = np.zeros(1, top.SHARED)
        self._shared["line"]["next"] = np.searchsorted(wiring.line_rises, now)
        self._decoder = framing.Decoder(frames.MAX_REQUEST_WORDS, fewest_words=1)
        self._queue: deque[bytes] = deque()
        self._serving: _Serving | None = None
        self._wish = _IDLE
        self.lamps = 0

    def send(self, data: bytes) -> None:
        for frame in self._decoder.feed(data):
            self._channels["r"]["unheard_run"] = 0
            # Each takes a word for its length, and one for its CRC while it comes in.
            queued = sum(len(waiting) // 4 + 1 for waiting in self._queue)
            if queued + len(frame) // 4 + 2 > frames.QUEUE_WORDS:
                self._decoder.bad_frames += 1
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
        r, config = self._channels["r"][index], self._channels["config"][index]
        locked = r["state"] != State.IDLE and not r["retuning"]
        if op == Op.DRAIN:
            return (yield from self._drain(index, *arguments))
        if op == Op.COMMAND:
            yield from self._command(r, *arguments)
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
            _store(config, CONFIG.unpack(arguments))
            r["configured"], r["retuning"] = 1, 0
            if r["state"] == State.IDLE:
                for adc in ("feedback", "validation"):
                    _store(self._channels[adc][index], {"reads": 0, "latest": 0})
        elif op == Op.PLACE:
            self._refuse_if(r["recording"])
            _store(config, PLACE.unpack(arguments))
        elif op == Op.WRITE:
            address, *words = arguments
            array, places = self._span(index, address, len(words))
            in_table = address >= frames.GAIN_TABLE_ADDRESS
            self._refuse_if(locked if in_table else self._channels["r"]["recording"].any())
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
        r, patience = self._channels["r"][index], self._patience
        r["released"] = released
        self._span(index, address, count)
        while patience and r["recording"] and position <= r["written"] < position + count:
            patience -= yield patience, index, position + count
        written = int(r["written"])
        words = self._read(index, address, count)[: max(written - position, 0)]
        return framing.pack([written]) + words.tobytes()

    def _command(self, r: Any, word: int, first: int, second: int) -> _Serving:
        fields = frames.COMMAND.unpack(word)
        kind = fields.pop("command")
        no_ring = not first <= second <= len(self._memory) - frames.CHUNK_WORDS
        no_code = first > CONFIG.largest("setpoint_max") or second > CONFIG.largest("current_fall")
        if (kind == Command.ARM and no_ring) or (kind == Command.MANUAL and no_code):
            raise _Rejected(Verdict.OUT_OF_RANGE)
        r["command_pending"], r["command"], r["first"], r["second"] = 1, kind, first, second
        _store(r, {f"command_{name}": value for name, value in fields.items()})
        while r["command_pending"]:
            yield 1, 0, NEVER
        if r["verdict"] != Verdict.OK:
            raise _Rejected(Verdict(r["verdict"]))

    def _summary(self, index: int) -> int:
        r = self._channels["r"][index]
        state = int(r["state"])
        return _packed_summary(
            self._plain_summaries[index].item(),
            waiting=state == State.ARMED or (state == State.RUNNING and bool(r["waiting"])),
            use_validation=int(self._channels["config"][index]["use_validation"]),
            line_locked=int(self._shared[0]["line"]["locked"]),
        )

    def _status(self, index: int) -> bytes:
        channel, wires, board = (
            self._channels[index],
            self._wiring.coils[index],
            self._wiring.board[0],
        )
        r, now = channel["r"], board["now"]
        counted = min(now, board["reference_until"]) - (now - REFERENCE_WINDOW)
        own = {
            "period": wires["length"] * wires["feedback_converts"],
            "validation_period": wires["validation_period"] * wires["validation_converts"],
            "bad_frames": self._decoder.bad_frames & STATUS.largest("bad_frames"),
            "feedback_delay": channel["feedback"]["round_trip"],
            "validation_delay": channel["validation"]["round_trip"],
            "reference": max(counted, 0) * board["reference_rate"] / 2,
            "line_period": self._shared[0]["line"]["period"],
        }
        own |= {name: r[name] & STATUS.largest(name) for name in ("step", "fault_step", "triggers")}
        shared = {field.name: r[field.name] for field in STATUS if field.name not in own}
        return framing.pack(STATUS.pack(**own, **shared))


@lru_cache(maxsize=256)
def _packed_summary(plain: tuple[int, ...], **own: int) -> int:
    """Every reply has one, and it seldom changes."""
    return frames.SUMMARY.pack(**own, **dict(zip(_PLAIN_SUMMARY, plain, strict=True)))


def _store(record: Any, values: dict[str, int]) -> None:
    for name, value in values.items():
        record[name] = value
