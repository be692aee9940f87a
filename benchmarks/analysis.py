"""How fast the analysis is. It needs 600 MB of temporary files."""

import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil

from labscript_fesh import GainSchedule
from labscript_fesh.analysis import ShotSeries, allan_deviation, load_shot, trace_labels
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.shot_file import CoilDescription, Window, save_result, write_device

SHOTS, OFFSETS, PERIOD = 852, 1000, 23.0
GAINS = Path(__file__).parents[1] / "examples" / "gains.csv"


def timed(work: Callable[[], object]) -> tuple[float, float, object]:
    """Seconds on the clock, seconds of the processor, and the result."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return time.perf_counter() - wall, time.process_time() - cpu, result


def against_allantools() -> None:
    import allantools

    values = 4e-4 * np.random.default_rng(0).normal(size=(SHOTS, OFFSETS))
    _, ours, result = timed(lambda: allan_deviation(values, PERIOD))
    # It takes one series at a time, so a tenth of them shows its speed.
    some = values.T[::10]
    _, tenth, expected = timed(
        lambda: [allantools.oadev(series, data_type="freq", taus="all")[1] for series in some]
    )
    theirs, ratio = 10 * tenth, result.deviation[:, ::10] / np.transpose(expected)
    print(
        f"Allan deviation, {SHOTS} x {OFFSETS} at {len(result.taus)} averaging times: {ours:.2f} s "
        f"of processor time; allantools {theirs:.1f} s, {theirs / ours:.0f} times as long; they "
        f"differ by {np.abs(ratio - 1).max():.0e} at most"
    )


def write_shots(folder: Path, count: int, length: float, windows: int = 0) -> list[Path]:
    """One shot from the rig, copied under new run times: reading does not depend on the noise."""
    # Here, so that the process that measures memory does not load the rig.
    import h5py

    from labscript_fesh.driver import Controller

    settings, gains = (
        CoilSettings(limits=(0, 350), max_on_time=2 * length),
        GainSchedule.load(GAINS),
    )
    timeline = Timeline(settings, gains)
    timeline.current(0, 0.1, lambda t: 337.5 * np.sin(np.pi * t / 0.2) ** 2)
    timeline.off(length)
    program, paths = timeline.compile(length + 0.01), [folder / f"{n}.h5" for n in range(count)]
    with Controller("virtual://coil") as controller, h5py.File(folder / "shot.h5", "w") as file:
        spans = [Window(f"w{n}", 0.1 + n * 1e-3, 0.101 + n * 1e-3, 1) for n in range(windows)]
        write_device(
            file, "servo", (CoilDescription("coil", settings, gains, None), program, spans)
        )
        save_result(file, "servo", controller.run(program))
    for number, path in enumerate(paths):
        with h5py.File(shutil.copy(folder / "shot.h5", path), "r+") as file:
            stamp = datetime(2025, 1, 1) + timedelta(seconds=number * PERIOD)
            file.attrs["run time"] = f"{stamp:%Y%m%dT%H%M%S.%f}"
    return paths


def analyse(paths: list[Path]) -> str:
    peak, done = 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        process = psutil.Process()
        while not done.wait(0.005):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    series = ShotSeries()
    wall, cpu, _ = timed(lambda: series.stability(paths[:-1]))
    more_wall, more_cpu, _ = timed(lambda: series.stability(paths))
    done.set()
    return (
        f"{wall:.1f} s ({cpu:.1f} s of processor time), then {more_wall:.2f} s ({more_cpu:.2f} s) "
        f"for one more shot; the whole process peaked at {peak / 1e6:.0f} MB"
    )


def each_window(count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path,) = write_shots(Path(folder), 1, 1.2, count)
        _, cpu, _ = timed(lambda: [load_shot(path, label) for label in trace_labels(path)])
    print(f"load_shot on each of {count} windows: {cpu:.2f} s of processor time")


def main() -> None:
    against_allantools()
    each_window(100)
    each_window(1000)
    for count, length in ((SHOTS, 1), (4, 40)):
        with tempfile.TemporaryDirectory() as folder:
            paths = write_shots(Path(folder), count + 1, length)
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                print(
                    f"Stability of {count} shots of {length} s:",
                    fresh.submit(analyse, paths).result(),
                )


if __name__ == "__main__":
    main()
