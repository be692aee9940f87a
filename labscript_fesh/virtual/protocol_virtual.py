"""`virtual://` for pyserial, which finds this module and its `Serial` by their names."""

import math
import time
from typing import Any

from serial import PortNotOpenError, SerialBase, SerialException

from .rig import Rig

#: The most of the wall clock's time that an idle rig makes up in one go, by its slowest part.
_CATCH_UP = {"twin": 5.0, "spice": 0.01, "gateware": 0.001}
_REAL_TIME_SLICE = 0.001


class Serial(SerialBase):
    """A port with a `rig` behind it. A read's time-out is counted in the rig's time.

    With `pace=fast` the rig runs flat out while the host waits for it, and follows the wall clock
    while the host does something else. With `real` it never leads the wall clock. With `stepped`
    it ignores that clock, so that every run is the same.
    """

    def __init__(self, *args: Any, rig: Rig | None = None, **kwargs: Any) -> None:
        self._given_rig = rig
        super().__init__(*args, **kwargs)

    def open(self) -> None:
        self.rig = self._given_rig or Rig(self.port)
        self._buffer = bytearray()
        self._epoch = time.perf_counter() - self.rig.time
        self.is_open = True

    def close(self) -> None:
        if self.is_open and not self._given_rig:
            self.rig.close()
        self.is_open = False

    def _reconfigure_port(self) -> None:
        """A virtual port has no settings of its own."""

    def _lag(self) -> float:
        """How far the rig is behind the wall clock."""
        return time.perf_counter() - self._epoch - self.rig.time

    def _check(self) -> None:
        if not self.is_open:
            raise PortNotOpenError
        if not self.rig.plugged:
            raise SerialException("the device is disconnected")

    def _catch_up(self) -> None:
        options, lag = self.rig.options, self._lag()
        if options.pace != "stepped" and lag > _REAL_TIME_SLICE:
            most = min(_CATCH_UP[options.engine], _CATCH_UP.get(options.kind, math.inf))
            self.rig.run(min(lag, most))
            if options.pace == "fast" or lag > most:
                self._epoch += self._lag()
        self._check()

    def write(self, data: bytes) -> int:
        self._catch_up()
        self.rig.write(bytes(data))
        return len(data)

    @property
    def in_waiting(self) -> int:
        self._catch_up()
        self._buffer += self.rig.read()
        return len(self._buffer)

    def read(self, size: int = 1) -> bytes:
        rig = self.rig
        end = rig.time + (3600.0 if self.timeout is None else self.timeout)
        self._check()
        self._buffer += rig.read()
        while len(self._buffer) < size and rig.time < end:
            if rig.options.pace == "real":
                time.sleep(max(_REAL_TIME_SLICE - self._lag(), 0))
                rig.run(min(self._lag(), end - rig.time), until_readable=True)
            else:
                rig.run(max(end - rig.time, rig.period), until_readable=True)
                self._epoch += self._lag()
            self._check()
            self._buffer += rig.read()
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data

    def reset_input_buffer(self) -> None:
        self.rig.read()
        self._buffer.clear()

    def reset_output_buffer(self) -> None:
        """What is written leaves at once."""
