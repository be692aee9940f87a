"""A measured response, and its file."""

import math
from dataclasses import asdict, dataclass, field, replace
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..coil.settings import CoilSettings
from ..errors import InputError
from ..tables import read_table, write_table
from .chain import Chain, settings_for

HALF_POWER = math.sqrt(0.5)

_REQUIRED = {"frequency": "Hz", "gain": ""}
_MEASURED = {"current": "A", "phase": "deg", "uncertainty": "", "gate": "V"}
# The same in every row. As columns they survive a spreadsheet, which comments do not.
_CHAIN = {"amps_per_volt": "", "sample_rate": "Hz", "latency": "s"}
_FLAGS = {"closed_loop": "", "simulated": ""}
_SUPPLY = {"supply_voltage": "V"}
_EDGES = {"rise_time": "s", "fall_time": "s"}
_OPTIONAL = _MEASURED | _EDGES | _CHAIN | _FLAGS | _SUPPLY
_ORDER = ("current", "frequency", "gain", "phase", "uncertainty", "gate")


@dataclass(frozen=True, eq=False)
class Sweep:
    """The response about one current (A), which `gate` volts hold, at rising frequencies (Hz).

    `values` are complex, or real where only the gain is known. `uncertainty` is the relative
    standard error of the gain, and that of the phase in radians.
    """

    current: float
    frequency: NDArray[np.float64]
    values: NDArray[np.complex128] | NDArray[np.float64]
    uncertainty: NDArray[np.float64] | None = None
    gate: float | None = None

    def __post_init__(self) -> None:
        order = np.argsort(np.ravel(self.frequency))
        for name in ("frequency", "values", "uncertainty"):
            if name == "uncertainty" and self.uncertainty is None:
                continue
            column = np.asarray(getattr(self, name))
            if column.shape != order.shape or column.dtype.kind not in "iufc":
                raise InputError(f"the sweep's {name} needs one number for each frequency")
            object.__setattr__(self, name, 1.0 * column[order])

    @property
    def has_phase(self) -> bool:
        return np.iscomplexobj(self.values)

    @property
    def phase(self) -> NDArray[np.float64]:
        """In degrees, unwrapped."""
        return np.degrees(np.unwrap(np.angle(self.values)))

    @property
    def noise(self) -> float:
        """The median of `uncertainty`; NaN without it."""
        return math.nan if self.uncertainty is None else float(np.median(self.uncertainty))

    def bandwidth(self) -> float:
        """Where a closed loop's gain first falls to -3 dB; NaN if that is outside the sweep."""
        f, gain = self.frequency, np.abs(self.values)
        below = np.flatnonzero(gain < HALF_POWER)
        if not below.size or below[0] == 0:
            return math.nan
        crossing = _crossing(f, gain)
        near = np.abs(np.log2(f / crossing)) < 1
        if not self.has_phase or self.uncertainty is None or near.sum() < 6:
            return crossing
        # 1/T is nearly a straight line in f, so a low-order fit averages noise and adds no bias.
        inverse = 1 / self.values[near]
        weight = 1 / (np.abs(inverse) * (self.uncertainty[near] + 1e-3))
        smooth = np.polyfit(f[near] / crossing, inverse, 3, w=weight)
        fine = np.linspace(f[near][0], f[near][-1], 400)
        gain = 1 / np.abs(np.polyval(smooth, fine / crossing))
        return _crossing(fine, gain) if gain[0] > HALF_POWER > gain.min() else crossing


def _crossing(frequency: NDArray[np.float64], gain: NDArray[np.float64]) -> float:
    after = int(np.argmax(gain < HALF_POWER))
    pair = [after, after - 1]
    return float(np.interp(HALF_POWER, gain[pair], frequency[pair]))


@dataclass(frozen=True, eq=False)
class Response:
    """Sweeps by rising current: sense volts for a gate volt, or with `closed_loop`, T.

    `static` is the gate-to-current curve: rows of (gate volts, amperes), both rising. `edges`
    has two times for each of those rows, if it has any: when the reading passed that current on the
    way up after the gate was thrown open, and on the way down after it was shut. Each column ends
    in zeros, from the row whose gate voltage was the pulse's.

    `supply_voltage` is what the user said that the supply was set to, if anything.
    """

    sweeps: tuple[Sweep, ...]
    static: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 2)))
    chain: Chain = field(default_factory=Chain.of)
    closed_loop: bool = False
    simulated: bool = False
    edges: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 2)))
    supply_voltage: float | None = None

    @classmethod
    def load(cls, path: str | PathLike[str], settings: CoilSettings | None = None) -> "Response":
        """`settings` stands in for the columns that another instrument's file lacks."""
        table = read_table(path, _REQUIRED, _OPTIONAL, unique=("current", "frequency"))
        try:
            return _from_table(table, Chain.of(settings))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: str | PathLike[str]) -> None:
        blocks = [_sweep_columns(sweep) for sweep in self.sweeps]
        if len(self.static):
            blocks.insert(0, self._static_columns())
        if not blocks:
            raise InputError(f"nothing was measured, so {path} was not written")
        columns = {
            name: np.concatenate([np.broadcast_to(b[name], np.shape(b["gain"])) for b in blocks])
            for name in _ORDER
            if all(name in block for block in blocks)
        }
        if self.edges.any():
            padded = np.pad(self.edges, ((0, len(columns["gain"]) - len(self.edges)), (0, 0)))
            columns |= dict(zip(_EDGES, padded.T, strict=True))
        shared = asdict(self.chain) | {name: getattr(self, name) for name in _FLAGS}
        if self.supply_voltage is not None:
            shared["supply_voltage"] = self.supply_voltage
        columns |= {name: np.full(len(columns["gain"]), value) for name, value in shared.items()}
        rounded = {name: significant(column, 8) for name, column in columns.items()}
        write_table(path, rounded, _REQUIRED | _OPTIONAL)

    def _static_columns(self) -> dict[str, ArrayLike]:
        gate, current = self.static.T
        slope = np.gradient(current, gate) if len(gate) > 1 else np.zeros(1)
        zeros = dict.fromkeys(("frequency", "phase", "uncertainty"), 0)
        return {"current": current, "gate": gate, "gain": slope / self.chain.amps_per_volt, **zeros}


def significant(values: ArrayLike, digits: int) -> list[float]:
    """Rounded, so that a file is pleasant to read."""
    return [float(f"{value:.{digits}g}") for value in np.asarray(values, float)]


def _sweep_columns(sweep: Sweep) -> dict[str, ArrayLike]:
    columns: dict[str, ArrayLike | None] = {
        "current": sweep.current,
        "frequency": sweep.frequency,
        "gain": np.abs(sweep.values),
        "phase": sweep.phase if sweep.has_phase else None,
        "uncertainty": sweep.uncertainty,
        "gate": sweep.gate,
    }
    return {name: column for name, column in columns.items() if column is not None}


def _from_table(table: dict[str, NDArray[np.float64]], chain: Chain) -> Response:
    shared = {}
    for name in table.keys() & (_CHAIN | _FLAGS | _SUPPLY):
        if np.ptp(table[name]):
            raise InputError(f"{name} is not the same in every row: keep one measurement a file")
        shared[name] = float(table[name][0])
    chain = replace(chain, **{name: shared[name] for name in shared.keys() & _CHAIN})
    settings_for(chain)  # It refuses wiring that the controller cannot have.
    if not 0 <= chain.latency < 1e-3:
        raise InputError(f"a latency of {chain.latency:g} s cannot be: give it in seconds")
    if (supply := shared.get("supply_voltage")) is not None and supply <= 0:
        raise InputError(f"a supply_voltage of {supply:g} V cannot be: give volts above 0")

    frequency = table["frequency"]
    current = table.get("current", np.zeros_like(frequency))
    for name in ("frequency", "current", "uncertainty", *_EDGES):
        if name in table and table[name].min() < 0:
            raise InputError(f"the {name} of {table[name].min():g} is negative: correct that row")
    moving = frequency > 0
    if (table["gain"][moving] <= 0).any():
        raise InputError(
            f"a gain of {table['gain'][moving].min():g} is not above 0: give the ratio of sense "
            "volts to gate volts, or head the column 'gain (dB)'"
        )
    values = table["gain"]
    if "phase" in table:
        values = values * np.exp(1j * np.radians(table["phase"]))

    sweeps = []
    for amps in np.unique(current[moving]):
        rows = moving & (current == amps)
        uncertainty = table["uncertainty"][rows] if "uncertainty" in table else None
        gate = float(table["gate"][rows].mean()) if "gate" in table else None
        sweeps.append(Sweep(float(amps), frequency[rows], values[rows], uncertainty, gate))
    static = edges = np.empty((0, 2))
    if "gate" in table:
        static = np.column_stack([table["gate"], current])[~moving]
        if table.keys() & _EDGES:
            edges = np.column_stack([_edge_times(table, name)[~moving] for name in _EDGES])
    closed_loop, simulated = (bool(shared.get(name)) for name in _FLAGS)
    return Response(tuple(sweeps), static, chain, closed_loop, simulated, edges, supply)


def _edge_times(table: dict[str, NDArray[np.float64]], name: str) -> NDArray[np.float64]:
    times = table.get(name, np.zeros_like(table["frequency"]))
    static = times[table["frequency"] == 0]
    if static[np.count_nonzero(static) :].any() or static[-1:].any() or times.max() > 10:
        raise InputError(
            f"{name} must be seconds in the first rows of the static curve, and 0 from the "
            "pulse's own current on: restore it, or remove the column"
        )
    return times
