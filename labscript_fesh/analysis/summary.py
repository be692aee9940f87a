"""The figures of merit of one shot."""

import math
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .holds import find_hold, find_holds, longest
from .inputs import Array, Window, columns, positive, samples_in
from .shot import Shot

# Of a 900 ms hold, the paper drops the first 150 ms and the last 50 ms.
_SKIPPED = (1 / 6, 1 / 18)
_SETTLED_FRACTION = 100e-6
#: At the ADC: some 25 times its noise, which would else count as unsettled at small currents.
_SETTLED_VOLTS = 75e-6
#: Holds that get results of their own. A square wave must not give lyse a thousand columns.
_MOST_HOLDS = 20

Results = dict[str, float | int | str | bool]


def steady_window(t: ArrayLike, setpoint: ArrayLike) -> Window:
    """The settled part of the longest hold, or the whole of a record with the coil off."""
    if hold := find_hold(t, setpoint):
        return settled_part(hold)
    t = np.asarray(t)
    if len(t) > 1 and not np.any(setpoint):
        return float(t[0]), float(t[-1])
    raise InputError(
        "the coil never holds one set-point in this record: give a window, or record a hold with "
        "acquire()"
    )


def settled_part(hold: Window) -> Window:
    start, end = hold
    return start + _SKIPPED[0] * (end - start), end - _SKIPPED[1] * (end - start)


def window_statistics(
    t: ArrayLike, values: ArrayLike, window: Window | None = None
) -> tuple[float, float]:
    """The mean, and the rms about it."""
    t, values = columns(t=t, values=values)
    inside = values[samples_in(t, window)]
    return float(inside.mean()), float(inside.std())


def settling_time(t: ArrayLike, error: ArrayLike, tolerance: float, hold: Window) -> float:
    """From the start of `hold` until `error` stays within +-`tolerance`; NaN if it never does."""
    (t,) = columns(t=t)
    error = np.asarray(error, dtype=float)
    if error.shape != t.shape:
        raise InputError("give one error for each time")
    inside = samples_in(t, hold)
    unsettled = np.flatnonzero(~(np.abs(error[inside]) <= positive("tolerance", tolerance)))
    if not unsettled.size:
        return 0.0
    settled = t[inside][unsettled[-1] + 1 :]
    # An oscillation passes through the band too, so the last moments alone prove nothing.
    if len(settled) < _SKIPPED[1] * len(t[inside]):
        return math.nan
    return float(settled[0] - hold[0])


def summarise(shot: Shot, window: Window | None = None, tolerance: float | None = None) -> Results:
    """Results by name, in A and s unless the name says otherwise; docs/analysis.md lists them.

    Each required window and each hold has its own. The plain names are for `window`. By default
    that is the first required window that lies in a hold, or else the settled part of the longest
    hold; a shot that has no hold, or that failed, then gives only what needs no window.
    `tolerance` is the settling band in amperes.
    """
    if not isinstance(shot, Shot):
        raise InputError(f"{shot!r} is not a Shot: give what load_shot returns")
    status = ("ok", "fault", "error", "missed", "feedback_clips", "validation_clips", "simulated")
    results: Results = {name: getattr(shot, name) for name in status}
    eddy = _eddy_correction(shot)
    for number, row in enumerate(shot._required, 1):
        results |= _prefixed(f"required_{number}_", _required_figures(shot, row, eddy))
    error = shot.tracking_error
    if (tracked := error[np.isfinite(error)]).size:
        results["tracking_peak"] = float(np.abs(tracked).max())
        results["tracking_rms"] = float(np.sqrt(np.mean(tracked**2)))
    if (shot.fault or shot.error or shot.overrun or not shot.complete) and window is None:
        return results

    holds = shot_holds(shot)
    results["holds"] = len(holds)
    by_length = sorted(enumerate(holds, 1), key=lambda each: each[1][0] - each[1][1])
    for number, (start, end) in sorted(by_length[:_MOST_HOLDS]):
        figures = {"start": start, "end": end} | _figures(shot, settled_part((start, end)), eddy)
        results |= _prefixed(f"hold_{number}_", figures)

    hold, chosen = _chosen(shot, holds)
    if hold:
        if tolerance is None:
            held = abs(shot.setpoint[shot.t.searchsorted(hold[0])])
            tolerance = max(_SETTLED_FRACTION * held, _SETTLED_VOLTS * shot.amps_per_volt)
        results["settling_time"] = settling_time(shot.t, error, tolerance, hold)
        results["settling_tolerance"] = float(tolerance)
    if (window := chosen if window is None else window) is None:
        return results
    figures = _figures(shot, window, eddy)
    return results | {"window_start": window[0], "window_end": window[1]} | figures


def shot_holds(shot: Shot) -> list[Window]:
    holds = find_holds(shot.t, shot.setpoint, corrected=bool(shot.mains or shot.eddy_currents))
    if shot.eddy_currents is None:
        return holds
    # It is the field that is held. It can be worked out only if what led to it was recorded.
    of_field = find_holds(shot.t, shot.setpoint - _eddy_correction(shot), corrected=True)
    return max(holds, of_field, key=lambda found: sum(end - start for start, end in found))


def _eddy_correction(shot: Shot) -> Array:
    """The amperes of the set-point that only make up for eddy currents, and give no field."""
    if shot.eddy_currents is None:
        return np.broadcast_to(0.0, shot.t.shape)
    field = shot.eddy_currents.seen(shot.t, np.nan_to_num(shot.setpoint), held=False)
    return np.where(shot.setpoint > 0, shot.setpoint - field, 0.0)


def chosen_window(shot: Shot) -> Window | None:
    """The window that `summarise` takes by default, or None if there is none."""
    return _chosen(shot, shot_holds(shot))[1]


def _chosen(shot: Shot, holds: list[Window]) -> tuple[Window | None, Window | None]:
    """The hold that matters most, and the window in it."""
    for row in shot._required:
        for hold in holds:
            start, end = max(row["start_time"], hold[0]), min(row["end_time"], hold[1])
            # A hold's ends are found only to a few samples.
            if end - start > 0.8 * (row["end_time"] - row["start_time"]):
                with suppress(InputError):
                    samples_in(shot.t, (start, end))
                    return hold, (start, end)
    if longest_hold := longest(holds):
        return longest_hold, settled_part(longest_hold)
    with suppress(InputError):
        return None, steady_window(shot.t, shot.setpoint)
    return None, None


def _figures(shot: Shot, window: Window, eddy_correction: Array) -> dict[str, float]:
    inside = samples_in(shot.t, window)
    asked, eddy = shot.setpoint[inside], eddy_correction[inside]
    setpoint = float(asked.mean())
    results = {"setpoint": setpoint}
    for prefix, trace in (("", shot.current), ("validation_", shot.validation)):
        if trace is None:
            continue
        # The atoms do not see the part of the current that cancels the mains or eddy currents.
        wanted = eddy - eddy.mean() if shot.mains is None else np.nan_to_num(asked - setpoint)
        mean, rms = window_statistics(shot.t[inside], trace[inside] - wanted)
        figures = {"mean": mean, "rms": rms}
        if setpoint != 0 and mean != 0:
            figures["rms_ppm"] = rms / abs(mean) * 1e6
            figures["offset_ppm"] = (mean - setpoint) / setpoint * 1e6
        gauss = _in_gauss(shot, {"mean": mean - eddy.mean(), "rms": rms})
        results |= _prefixed(prefix, figures | gauss)
    return results


def _required_figures(
    shot: Shot, row: dict[str, float], eddy_correction: Array
) -> dict[str, float]:
    """As the worker found them, since no trace need have the window."""
    results = {"start": row["start_time"], "end": row["end_time"], "met": not row["missed"]}
    # The field is not known if this trace does not show what the eddy correction added.
    eddy = math.nan if shot.eddy_currents else 0.0
    with suppress(InputError):
        eddy = float(
            eddy_correction[samples_in(shot.t, (row["start_time"], row["end_time"]))].mean()
        )
    for prefix in ("", "validation_"):
        if not math.isnan(row[f"{prefix}mean"]):
            figures = {name: row[prefix + name] for name in ("error", "mean", "rms")}
            gauss = _in_gauss(shot, figures | {"mean": figures["mean"] - eddy})
            results |= _prefixed(prefix, figures | gauss)
    return results


def _in_gauss(shot: Shot, amps: dict[str, float]) -> dict[str, float]:
    if shot.calibration is None:
        return {}
    gauss = {
        "mean_gauss": float(shot.calibration.gauss(amps["mean"])),
        "rms_gauss": amps["rms"] * shot.per_amp("G"),
    }
    if "error" in amps:
        gauss["error_gauss"] = amps["error"] * shot.calibration.gauss_per_amp
    return gauss


def _prefixed(prefix: str, figures: dict[str, float]) -> dict[str, float]:
    return {prefix + name: value for name, value in figures.items()}
