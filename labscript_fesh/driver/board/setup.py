"""All that one channel is configured with, and the checks before it may drive."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface import frames
from gateware_amaranth.interface.converters import SAMPLE_RATES
from gateware_amaranth.interface.law import ROW_START
from gateware_amaranth.interface.records import GAIN_ROW

from ...coil.settings import table_properties
from ...errors import DeviceError
from ...program import CoilSettings, Program
from ...program.wire.config import config_registers
from ..status import Status

_RATE_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Setup:
    settings: CoilSettings
    gain_table: NDArray[np.uint32]
    default_rows: int
    mains: NDArray[np.uint32] | None = None
    use_reference: bool = False
    falling_trigger: bool = False

    @classmethod
    def of(cls, program: Program) -> "Setup":
        tables = program.gain_table, program.default_rows, program.mains
        timing = program.reference_clock is not None, program.trigger_edge_type == "falling"
        return cls(program.settings, *tables, *timing)

    @property
    def tables(self) -> dict[int, NDArray[np.uint32]]:
        """By address."""
        mains = {} if self.mains is None else {frames.MAINS_TABLE_ADDRESS: self.mains}
        return {frames.GAIN_TABLE_ADDRESS: self.gain_table} | mains

    @property
    def registers(self) -> dict[str, int]:
        return config_registers(self.settings) | self._own_registers

    @property
    def _own_registers(self) -> dict[str, int]:
        return {
            "default_rows": self.default_rows,
            "mains": self.mains is not None,
            "use_reference": self.use_reference,
            "falling_trigger": self.falling_trigger,
        }

    def wired_as(self, other: "Setup") -> bool:
        """The wiring and the limits are the same, so a coil may stay on from one to the other."""
        same = self.settings == other.settings
        return same or table_properties(self.settings) == table_properties(other.settings)

    def same_as(self, other: "Setup") -> bool:
        mine, theirs = (
            (each._own_registers, [table.tobytes() for table in each.tables.values()])
            for each in (self, other)
        )
        return mine == theirs and self.wired_as(other)

    def protections(self, validated: bool) -> tuple[str, ...]:
        settings = self.settings
        starts = self.gain_table.reshape(-1, len(GAIN_ROW))[:, GAIN_ROW.index("start")]
        optional = {
            "validation": validated,
            "interlock": settings.interlock,
            "on_time": math.isfinite(settings.max_on_time),
            "coil_budget": settings.coil_budget,
            "mosfet_budget": settings.mosfet_budget,
            "gate_cap": (starts >> ROW_START.place("blind")[0]).any(),
        }
        return "over_current", "tracking", "heartbeat", *(n for n, on in optional.items() if on)


def check_adcs(status: Status, settings: CoilSettings, validated: bool) -> None:
    if status.sample_period is None:
        raise DeviceError(
            "silent ADC: the feedback ADC is not converting. Check its power and its DRDY wire"
        )
    rate = 1 / status.sample_period
    if abs(rate / settings.sample_rate - 1) > _RATE_TOLERANCE:
        osr = next(osr for osr, known in SAMPLE_RATES.items() if known == settings.sample_rate)
        raise DeviceError(
            f"the feedback ADC gives {rate:.0f} samples a second, but sample_rate is "
            f"{settings.sample_rate:g}: change that, or set the ADC's switches to OSR {osr}"
        )
    if validated and status.validation is None:
        why = "" if settings.validation else ", and it has been protecting this coil"
        raise DeviceError(
            f"silent ADC: the validation ADC is not converting{why}. Check its power and its "
            "DRDY wire, or set validation=False"
        )
