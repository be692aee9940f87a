"""A coil's wiring and safety limits, in SI units."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface import converters as chips

from ..errors import InputError

_DAC_RANGES = ((0.0, 10.0), (-10.0, 10.0))
_PAIRS = ("limits", "gate_limits", "dac_range", "coil_budget", "mosfet_budget")
_FLAGS = ("validation", "interlock", "hold_after_shot", "feed_forward", "planning")
_MAY_BE_ZERO = ("continuous_current", "switching_time")
#: BLACS compares the connection table exactly, and this is neither wiring nor safety.
_NEVER_IN_TABLE = ("planning",)
#: These are left out at their defaults, so that shots from before they existed still match.
_IN_TABLE_IF_GIVEN = ("continuous_current", "switching_time")
_SIGNS = ("polarity", "validation_polarity")
#: Cycles of each sample that an SPI frame must leave free.
_SPI_MARGIN_CYCLES = 40
#: The default of a setting that scales with the upper limit. `__post_init__` makes it a number.
_BY_LIMIT = cast(float, None)


@dataclass(frozen=True, kw_only=True)
class CoilSettings:
    """The keyword arguments of `CoilCurrent`; docs/safety.md explains the interlocks.

    The tolerances and rates that are left as None scale with the upper limit, and hold a number
    once the object is made.
    """

    limits: tuple[float, float]
    amps_per_volt: float = 150.0
    gate_limits: tuple[float, float] = (0.0, 10.0)
    dac_range: tuple[float, float] = (0.0, 10.0)
    polarity: int = 1
    #: None uses the validation ADC if it is converting.
    validation: bool | None = None
    validation_polarity: int = 1
    interlock: bool = False
    sample_rate: float = 31250.0
    adc_spi_rate: float = 10e6
    dac_spi_rate: float = 10e6
    feed_forward: bool = True
    #: Replace what the coil cannot follow by the fastest path that it can.
    planning: bool = True
    hold_after_shot: bool = False
    #: Seconds that the lab's series switch or bridge needs.
    switching_time: float = 1e-4

    over_current: float = _BY_LIMIT
    tracking_tolerance: float = _BY_LIMIT
    tracking_time: float = 0.5
    saturation_time: float = 0.05
    disagreement_tolerance: float = _BY_LIMIT
    disagreement_time: float = 0.005
    #: `math.inf` for no limit.
    max_on_time: float = 10.0
    #: Time at or below this current does not count towards `max_on_time`.
    continuous_current: float = 0.0
    max_slew: float | None = None
    ramp_down_rate: float = _BY_LIMIT
    gate_ramp_down_rate: float = 20.0
    manual_rate: float = _BY_LIMIT
    heartbeat_timeout: float = 2.0
    supply_voltage: float | None = None
    coil_resistance: float | None = None
    #: (watts that it sheds for ever, joules that it may store above that)
    coil_budget: tuple[float, float] | None = None
    mosfet_budget: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
        self._check_ranges()
        self._check_converters()
        upper = self.limits[1]
        slew = self.max_slew or math.inf
        defaults = {
            "over_current": min(1.02 * upper, (upper + self.full_scale) / 2),
            # Wide enough for a 3 A sine that is too fast to follow.
            "tracking_tolerance": max(0.03 * upper, min(5.0, upper / 2)),
            "disagreement_tolerance": 0.02 * upper,
            "ramp_down_rate": min(upper / 0.1, slew),
            "manual_rate": min(upper / 1.0, slew),
        }
        for name, value in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
        self._check_interlocks()

    def _check_ranges(self) -> None:
        lower, upper = self.limits
        if not lower < upper or upper <= 0:
            raise InputError(
                f"limits={self.limits}: give (lowest, highest) in amperes, the highest above 0"
            )
        if upper > 0.999 * self.full_scale:
            raise InputError(
                f"the upper limit of {upper:g} A is beyond the ADC's range, which ends at "
                f"{self.full_scale:g} A with amps_per_volt={self.amps_per_volt:g}: lower it to "
                f"{0.999 * self.full_scale:g} A or less, or use a smaller sense resistor"
            )
        if self.dac_range not in _DAC_RANGES:
            raise InputError(
                f"dac_range={self.dac_range}: give (0, 10) or (-10, 10), as the DAC board's "
                "jumper is set"
            )
        if not self.dac_range[0] <= self.gate_limits[0] < self.gate_limits[1] <= self.dac_range[1]:
            raise InputError(
                f"gate_limits={self.gate_limits}: give (lowest, highest) in volts, inside "
                f"dac_range={self.dac_range}"
            )

    def _check_converters(self) -> None:
        if self.sample_rate not in chips.SAMPLE_RATES.values():
            rates = ", ".join(f"{rate:g} (OSR {osr})" for osr, rate in chips.SAMPLE_RATES.items())
            raise InputError(f"sample_rate={self.sample_rate:g}: choose from {rates}")
        longest = (self.period_cycles - _SPI_MARGIN_CYCLES) // chips.SPI_FRAME_BITS
        slowest = chips.CLOCK_HZ / min(longest, chips.MAX_DIVIDER)
        fastest = chips.CLOCK_HZ / chips.MIN_DIVIDER
        for name in ("adc_spi_rate", "dac_spi_rate"):
            if not slowest <= getattr(self, name) <= fastest:
                raise InputError(
                    f"{name}={getattr(self, name):g}: at {self.sample_rate:g} samples a second, "
                    f"give {math.ceil(slowest)} to {fastest:.0f} Hz"
                )

    def _check_interlocks(self) -> None:
        if not self.limits[1] < self.over_current < 0.9999 * self.full_scale:
            raise InputError(
                f"over_current={self.over_current:g}: give a current above the upper limit of "
                f"{self.limits[1]:g} A and inside the ADC's range of {self.full_scale:g} A"
            )
        if self.max_slew is not None and self.manual_rate > self.max_slew:
            raise InputError(
                f"manual_rate={self.manual_rate:g} A/s is above max_slew={self.max_slew:g} A/s: "
                "lower it"
            )
        if self.continuous_current > self.limits[1]:
            raise InputError(
                f"continuous_current={self.continuous_current:g} A is above the upper limit of "
                f"{self.limits[1]:g} A: lower it, or give max_on_time=math.inf if the coil may "
                "carry any current for ever"
            )
        needs = {
            "coil_budget": ("coil_resistance",),
            "mosfet_budget": ("coil_resistance", "supply_voltage"),
        }
        for budget, others in needs.items():
            if getattr(self, budget) is None:
                continue
            watts, joules = getattr(self, budget)
            if watts < 0 or joules <= 0:
                raise InputError(
                    f"{budget}={watts, joules}: give (watts that it sheds, joules that it may "
                    "store), both positive"
                )
            if any(getattr(self, other) is None for other in others):
                raise InputError(f"{budget} needs {' and '.join(others)} to find the heat")

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "CoilSettings":
        """From `to_dict` or a user's keywords. Unknown names are refused."""
        known = [field.name for field in fields(cls)]
        for name in values.keys() - known:
            near = difflib.get_close_matches(name, known, n=1)
            cure = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"
            raise InputError(f"there is no setting {name!r}: {cure}")
        checked: dict[str, Any] = {"limits": None, **values}
        return cls(**checked)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def sample_period(self) -> float:
        return 1 / self.sample_rate

    @property
    def period_cycles(self) -> int:
        return round(chips.CLOCK_HZ / self.sample_rate)

    @property
    def adc_divider(self) -> int:
        return _divider(self.adc_spi_rate)

    @property
    def dac_divider(self) -> int:
        return _divider(self.dac_spi_rate)

    @property
    def latency(self) -> float:
        """Seconds from DRDY to the end of the DAC's frame."""
        return chips.loop_latency_cycles(self.adc_divider, self.dac_divider) / chips.CLOCK_HZ

    @property
    def amps_per_code(self) -> float:
        return self.amps_per_volt * chips.ADC_VOLTS_PER_CODE

    @property
    def full_scale(self) -> float:
        """The current at which the ADC clips."""
        return (chips.ADC_MAX + 1) * self.amps_per_code

    @property
    def volts_per_gate_code(self) -> float:
        return (self.dac_range[1] - self.dac_range[0]) / chips.DAC_MAX

    @property
    def setpoint_max_code(self) -> int:
        return round(self.limits[1] / self.amps_per_code)

    @property
    def gate_limit_codes(self) -> tuple[int, int]:
        lowest, highest = np.rint(self.gate_codes(self.gate_limits))
        return int(lowest), int(highest)

    def gate_codes(self, volts: ArrayLike) -> NDArray[np.float64]:
        """DAC codes, not yet rounded."""
        return (np.asarray(volts, dtype=float) - self.dac_range[0]) / self.volts_per_gate_code

    def gate_volts(self, codes: ArrayLike) -> NDArray[np.float64]:
        return np.asarray(codes) * self.volts_per_gate_code + self.dac_range[0]


def table_properties(settings: CoilSettings) -> dict[str, Any]:
    """The settings that go into the connection table: wiring and safety."""
    values = settings.to_dict()
    for name in _NEVER_IN_TABLE:
        del values[name]
    for name in _IN_TABLE_IF_GIVEN:
        if values[name] == getattr(CoilSettings, name):
            del values[name]
    return values


def _divider(spi_rate: float) -> int:
    """Rounded so that the bus is never faster than was asked."""
    return math.ceil(chips.CLOCK_HZ / spi_rate - 1e-9)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _checked(name: str, value: Any) -> Any:
    """`value` as plain Python, so that it can be stored and compared."""
    if name in _PAIRS:
        pair = list(value) if np.iterable(value) else []
        if len(pair) != 2 or not all(map(_is_number, pair)):
            example = "(0, 350)" if name == "limits" else "(0, 10)"
            raise InputError(f"{name}={value!r}: give two finite numbers, such as {example}")
        return float(pair[0]), float(pair[1])
    if name in _FLAGS:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name}={value!r}: give True or False")
        return bool(value)
    if name in _SIGNS:
        if not _is_number(value) or abs(value) != 1:
            raise InputError(f"{name}={value!r}: give 1, or -1 if the current reads negative")
        return int(value)
    if name == "max_on_time" and value == math.inf:
        return math.inf
    if name in _MAY_BE_ZERO:
        if not _is_number(value) or value < 0:
            raise InputError(f"{name}={value!r}: give a finite number, 0 or more")
        return float(value)
    if not _is_number(value) or value <= 0:
        raise InputError(f"{name}={value!r}: give a finite number above 0")
    return float(value)
