"""The table from which the controller cancels the mains' field; see `interface.mains`."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface import mains as table_format
from gateware_amaranth.interface.mains import AIM_ROW, CURRENT_ROWS, HEADER_ROW, TERM, TERMS

from ...coil.eddy import EddyCurrents
from ...coil.gains import Gains, GainSchedule, as_schedule
from ...coil.loop import SENSOR_DELAY, Law, inverse_response, loop_delay
from ...coil.mains import Mains, line_turns
from ...coil.settings import CoilSettings
from ...errors import InputError

Array = NDArray[np.float64]
Table = NDArray[np.uint32]

#: Of the coil's upper limit: the most that the harmonics may add up to.
_LARGEST_SHARE = 0.01
#: The line frequencies that the table's two banks are worked out for, and the one between them.
_BANK_HERTZ, _BANK_BORDER = (50.0, 60.0), 55.0
#: Near the supply's ceiling the loop hardly follows, and asking ever more of it would not help.
_MOST_EMPHASIS = 8.0
#: The correction is absent below this multiple of its own size, or this share of the upper limit.
_FLOOR_MULTIPLE, _FLOOR_SHARE = 20, 1e-3
#: Gains that leave more than this share of the mains' field, for this many seconds, get a warning.
_NOTICED_SHARE, _NOTICED_TIME = 1 / 30, 0.02
#: A word of the header's row that the controller never reads. It keeps `Mains.line_frequency`.
_FITTED_HERTZ = TERMS - 1
_FULL_AMPLITUDE = 1 << table_format.SCALE_SHIFT


class Hold(NamedTuple):
    """A stretch of a shot at one current, with one set of gains."""

    start: float
    seconds: float
    amps: float
    gains: Gains | GainSchedule


def mains_table(
    mains: Mains,
    gains: Gains | GainSchedule,
    settings: CoilSettings,
    eddy_currents: EddyCurrents | None = None,
    warn: Callable[[str], None] | None = None,
    holds: Sequence[Hold] = (),
) -> Table:
    """The words that make the coil's true field the opposite of the mains' at every current.

    A shot that changes its gains gives its `holds`. Each current then gets the correction for the
    gains that hold it longest.
    """
    mains, schedule, upper = mains.converted("A", None), as_schedule(gains), settings.limits[1]
    size = float(np.abs(mains.amplitude).sum())
    if warn and (schedule.gate is None or len(schedule) < 2):
        warn(
            "these gains do not say how the coil responds, so the mains correction cannot allow "
            "for the loop's lag and cancels less: use a schedule from `fesh tune`"
        )
    highest = settings.setpoint_max_code >> table_format.SETPOINT_SHIFT
    row_scale = min(
        ((CURRENT_ROWS - 1) << table_format.ROW_SHIFT) // max(highest, 1),
        table_format.MAINS_HEADER.largest("row_scale"),
    )
    spacing = 2.0 ** (table_format.ROW_SHIFT + table_format.SETPOINT_SHIFT) / row_scale
    currents = np.maximum(np.arange(CURRENT_ROWS), 0.25) * spacing * settings.amps_per_code

    laws, used, chosen = _laws(schedule, holds, spacing * settings.amps_per_code)
    banks = []
    for line_hertz in _BANK_HERTZ:
        hertz = mains.harmonic * line_hertz
        s, period = 2j * np.pi * hertz, settings.sample_period
        reading = -mains.phasors * np.sinc(hertz * period) / np.exp(s * (period / 2 + SENSOR_DELAY))
        if eddy_currents is not None:
            reading /= eddy_currents.response(hertz)
        # The controller works each offset out one step before it is used.
        each = np.array([_emphasis(schedule, law, settings, currents, hertz) for law in laws])
        emphasis = each[chosen, np.arange(CURRENT_ROWS)]
        asked = reading * emphasis * np.exp(s * period)
        banks.append(np.vstack([asked, reading]) / settings.amps_per_code)
    for hold, index in zip(holds, used, strict=True):
        row = np.abs(currents - hold.amps).argmin()
        left = reading * (emphasis[row] / each[index, row] - 1)
        share = np.linalg.norm(left) / (np.linalg.norm(reading) or 1)
        if warn and share > _NOTICED_SHARE and hold.seconds >= _NOTICED_TIME:
            warn(
                f"the mains correction at {hold.amps:.4g} A allows for the gains that hold that "
                f"current longest, so with those at t = {hold.start:g} s it leaves {share:.0%} of "
                "the mains' field: if that matters, use one set of gains at this current"
            )
            break

    # Any one term may then be the whole sum, and still fit its field.
    scale = math.floor(np.abs(banks).sum(axis=2).max() * 2) + 1
    room = min(_LARGEST_SHARE * upper, size * table_format.MAINS_HEADER.largest("scale") / scale)
    if size > room:
        raise InputError(
            f"the mains' amplitudes add up to {size:.3g} A, and this coil can cancel at most "
            f"{room:.3g} A: check the file's unit and the field calibration"
        )
    floor = max(_FLOOR_MULTIPLE * size, _FLOOR_SHARE * upper) / settings.amps_per_code
    table = np.zeros((2, table_format.BANK_ROWS, TERMS), np.uint32)
    table[:, : AIM_ROW + 1, : len(mains.harmonic)] = _pack(mains.harmonic, np.array(banks) / scale)
    header = table_format.MAINS_HEADER.pack(floor=round(floor), row_scale=row_scale, scale=scale)
    table[:, HEADER_ROW, : len(header)] = header
    table[:, HEADER_ROW, _FITTED_HERTZ] = round(mains.line_frequency or 0)
    return table.ravel()


def _laws(
    default: GainSchedule, holds: Sequence[Hold], row_amps: float
) -> tuple[list[GainSchedule], list[int], NDArray[np.intp]]:
    """The different gains, their index for each hold, and that of each row's longest user."""
    laws, seconds, used = [default], [np.zeros(CURRENT_ROWS)], []
    known: dict[object, int] = {id(default): 0}
    for hold in holds:
        key = hold.gains if isinstance(hold.gains, Gains) else id(hold.gains)
        used.append(known.setdefault(key, len(laws)))
        if used[-1] == len(laws):
            laws.append(as_schedule(hold.gains))
            seconds.append(np.zeros(CURRENT_ROWS))
        row = int(hold.amps / row_amps)
        seconds[used[-1]][row : row + 2] += hold.seconds
    return laws, used, np.argmax(seconds, axis=0)


def _emphasis(
    coil: GainSchedule, gains: GainSchedule, settings: CoilSettings, currents: Array, hertz: Array
) -> NDArray[np.complex128]:
    """Set-point over reading, 1 + 1 / (open loop), with a row for each current."""
    if coil.gate is None or len(coil) < 2:
        return np.ones((len(currents), len(hertz)), complex)

    s, period = 2j * np.pi * hertz, settings.sample_period
    delay = loop_delay(settings.latency, period)
    volts = inverse_response(coil, settings, currents, hertz)
    law = np.array([Law.of(gains, amps).response(hertz, period) for amps in currents])
    chain = np.sinc(hertz * period) ** 2 * np.exp(-s * delay) / settings.amps_per_volt
    emphasis = 1 + volts / (chain * np.where(law == 0, 1e-30, law))
    return emphasis / np.maximum(np.abs(emphasis) / _MOST_EMPHASIS, 1)


def _pack(harmonic: Array, shares: NDArray[np.complex128]) -> NDArray[np.int64]:
    turn = TERM.largest("phase") + 1
    fields = {
        "amplitude": np.minimum(
            np.rint(np.abs(shares) * _FULL_AMPLITUDE), TERM.largest("amplitude")
        ),
        "phase": np.rint(np.angle(shares) / math.tau * turn) % turn,
        "harmonic": harmonic,
    }
    words = np.zeros(shares.shape, np.int64)
    for name, values in fields.items():
        words |= values.astype(np.int64) << TERM.place(name)[0]
    return words


def _unpack(table: Table) -> tuple[dict[str, Array], dict[str, int]]:
    """The terms by bank, row and column, in ADC steps and radians; and the header."""
    rows = np.reshape(table, (2, table_format.BANK_ROWS, TERMS))
    header = table_format.MAINS_HEADER.unpack(rows[0, HEADER_ROW, : len(table_format.MAINS_HEADER)])
    steps = {
        "amplitude": header["scale"] / _FULL_AMPLITUDE,
        "phase": math.tau / (TERM.largest("phase") + 1),
        "harmonic": 1.0,
    }
    places = {name: TERM.place(name) for name in steps}
    return {n: (rows >> at & mask) * steps[n] for n, (at, mask) in places.items()}, header


def fitted_frequency(table: Table) -> int | None:
    """The line's frequency in hertz that the correction was fitted at, if its file says."""
    return int(table[HEADER_ROW * TERMS + _FITTED_HERTZ]) or None


def mains_peak(table: Table, settings: CoilSettings) -> float:
    """The most that the table adds to the set-point, in amperes."""
    codes = _unpack(table)[0]["amplitude"][:, :CURRENT_ROWS].sum(axis=2).max()
    return (math.ceil(codes) + 1) * settings.amps_per_code


def correction(
    table: Table,
    settings: CoilSettings,
    times: ArrayLike,
    setpoint: ArrayLike,
    line_edges: ArrayLike,
    line_period: float | None = None,
) -> Array:
    """What the table is meant to add to the reading at each time, in amperes.

    It is 0 if the line's phase cannot be told. That takes two edges, or one and `line_period`.
    """
    times, edges = np.asarray(times, float), np.asarray(line_edges, float)
    total = np.zeros(len(times))
    if not len(times):
        return total
    # A few cycles on either side are enough, so a long record costs no more piece by piece.
    first, last = edges.searchsorted([times.min(), times.max()])
    found = line_turns(times, edges[max(first - 8, 0) : last + 8], line_period)
    if found is None:
        return total
    terms, header = _unpack(table)
    turns, hertz = found
    aim = {name: values[int(hertz >= _BANK_BORDER), AIM_ROW] for name, values in terms.items()}
    for term in np.flatnonzero(aim["amplitude"]):
        angle = math.tau * aim["harmonic"][term] * turns + aim["phase"][term]
        total += aim["amplitude"][term] * np.sin(angle)
    present = np.asarray(setpoint) / settings.amps_per_code > header["floor"] - 0.5
    return np.where(present, total * settings.amps_per_code, 0.0)
