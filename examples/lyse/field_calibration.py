"""A multi-shot lyse routine: the field against the set-point, from Rabi spectroscopy.

Scan the frequency across the line at each of several set-points, with single_shot.py running.
Shots of one sequence and one set-point make one scan. The settings below name your own
experiment's globals and result, so check each of them.
"""

import sys
from pathlib import Path

import lyse
import matplotlib.pyplot as plt
import numpy as np
import pandas

from labscript_fesh import FeshError
from labscript_fesh.analysis import (
    field_from_frequency,
    field_sensitivity,
    fit_field,
    fit_rabi,
    plot_field_fit,
    plot_rabi,
)

LABEL = "coil"  # The label of the trace, of the coil that is to be calibrated.
TRANSITION = ("Rb87", (1, -1), (2, 0))  # The atom, and (F, mF) of both states.
FREQUENCY = "rf_frequency"  # The global that is scanned, in hertz.
PULSE_TIME = "rf_pulse_time"  # The global with the pulse's length, in seconds.
SIGNAL = ("atoms", "transferred_fraction")  # Your routine, and its result that shows the line.
# Gives the field its sign, and picks it where two give the same frequency. None takes the shots'
# present calibration.
ROUGH_GAUSS_PER_AMP = None
RABI_FREQUENCY = None  # Roughly, in hertz. It helps with lines that are near the end of a scan.
SAME_SETPOINT = 0.005  # Set-points within this many amperes count as one.
OUTPUT = "field_fitted.csv"  # Written beside the newest shot. Check it, then copy it into use.

plt.rcParams["figure.figsize"] = 8, 7


def column(frame: pandas.DataFrame, name: str | tuple[str, str], cure: str) -> np.ndarray:
    if name not in frame:
        raise FeshError(f"The shots have no {name!r}: {cure}.")
    return frame[name].to_numpy()


def good_shots(frame: pandas.DataFrame) -> pandas.DataFrame:
    cure = "run single_shot.py, and set LABEL to that of an acquire() around the pulse"
    results = {
        name: column(frame, ("single_shot", f"{LABEL}_{name}"), cure)
        for name in ("setpoint", "ok", "simulated")
    }
    shots = pandas.DataFrame(
        {
            "frequency": column(frame, FREQUENCY, "set FREQUENCY to your global's name"),
            "pulse_time": column(frame, PULSE_TIME, "set PULSE_TIME to your global's name"),
            "signal": column(frame, SIGNAL, "set SIGNAL to your routine and its result"),
            "sequence": frame["sequence"].to_numpy(),
            "time": frame["run time"].to_numpy(),
            **results,
        }
    )
    usable = shots.notna().all(axis=1) & shots["ok"].eq(True)
    shots["gauss"] = np.asarray(frame.get(("single_shot", f"{LABEL}_mean_gauss"), np.nan), float)
    if ROUGH_GAUSS_PER_AMP is not None:
        shots["gauss"] = ROUGH_GAUSS_PER_AMP * shots["setpoint"]
    shots = shots[usable]
    if len(shots) < len(frame):
        left_out = len(frame) - len(shots)
        print(f"Left out {left_out} shots that failed or lack a value.", file=sys.stderr)
    # A correction makes the mean set-point differ a little from shot to shot.
    levels = shots["setpoint"].astype(float).sort_values()
    same = (levels.diff() > SAME_SETPOINT).cumsum()
    return shots.assign(setpoint=levels.groupby(same).transform("mean"))


def with_signs(current, size, uncertainty, rough) -> np.ndarray:
    """The atoms measure the field's size. The `rough` fields give it its sign."""
    if np.isnan(rough).any():
        print("With no ROUGH_GAUSS_PER_AMP, the field is taken to rise.", file=sys.stderr)
        rough = np.where(np.isnan(rough), current, rough)
    field = np.copysign(size, rough)
    if np.unique(current).size < 3:
        return field

    def misfit(fields: np.ndarray) -> float:
        return fit_field(current, fields, uncertainty).reduced_chi_squared

    # They may have the wrong sign near zero, so try each place where the field could cross it.
    crossed = min((np.where(current < at, -size, size) for at in np.unique(current)), key=misfit)
    return crossed * np.sign(crossed @ rough) if misfit(crossed) < misfit(field) / 10 else field


def analyse(frame: pandas.DataFrame) -> None:
    shots = good_shots(frame)
    simulated = shots["simulated"].any()
    points, newest = [], None
    scans = shots.groupby(["sequence", "setpoint", "pulse_time"], sort=False)
    for (_, current, pulse_time), scan in scans:
        rough = scan["gauss"].mean()
        near = None if np.isnan(rough) else abs(rough)
        try:
            newest = fit_rabi(
                scan["frequency"], scan["signal"], pulse_time, rabi_frequency=RABI_FREQUENCY
            )
            field = field_from_frequency(newest.centre, *TRANSITION, near_gauss=near)
        except FeshError as error:
            cure = " (set ROUGH_GAUSS_PER_AMP)" if "near_gauss" in str(error) else ""
            print(f"Left out the scan at {current:.3f} A: {error}{cure}", file=sys.stderr)
            continue
        uncertainty = newest.centre_uncertainty / abs(field_sensitivity(field, *TRANSITION))
        day = (scan["time"].mean() - shots["time"].min()) / pandas.Timedelta(days=1)
        points.append((current, field, uncertainty, day, rough))
    if newest:
        plot_rabi(plt.figure(), newest, simulated)
    if len({current for current, *_ in points}) < 2:
        raise FeshError("A calibration needs a line at two set-points or more: scan another.")

    current, size, uncertainty, days, rough = np.transpose(points)
    field = with_signs(current, size, uncertainty, rough)
    # Within one day, a drift per month would be noise.
    fit = fit_field(current, field, uncertainty, days if np.ptp(days) > 0.5 else None)
    plot_field_fit(plt.figure(), fit, simulated)
    # lyse keeps the results of deleted shots, but their folder may be gone too.
    folders = [Path(path).parent for path in frame["filepath"] if Path(path).parent.exists()]
    if not folders:
        raise FeshError(f"The shots' folder is gone, so {OUTPUT} was not written.")
    path = folders[-1] / OUTPUT
    fit.save(path, "From simulated shots" if simulated else "")
    print(*fit.describe(), f"Saved as {path}", sep="\n")


try:
    analyse(lyse.data())
except FeshError as error:
    print(error, file=sys.stderr)
