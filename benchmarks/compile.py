"""Compile times, beside a stock AnalogOut's in the same run, and the size of a shot file."""

import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from labscript_fesh.sandbox.profile import throwaway_profile

EXAMPLES = Path(__file__).parent.parent / "examples"
RATE = 31250


def minimum_jerk(t, duration, final):
    s = t / duration
    return final * s**3 * (10 - 15 * s + 6 * s**2)


def paper_shot(output, ramp_time=0.1):
    output.customramp(0.01, ramp_time, minimum_jerk, 337.5, samplerate=RATE)
    output.constant(ramp_time + 0.91, 0)
    return ramp_time + 0.93


def many_ramps(count, output):
    levels = 100 + 10 * np.random.default_rng(0).random(count + 1)
    output.constant(0, levels[0])
    t = 0.01
    for initial, final in zip(levels, levels[1:], strict=False):
        t += output.sine_ramp(t, 0.001, initial, final, samplerate=RATE)
    return t + 0.01


def many_steps(count, output):
    levels = np.random.default_rng(0).uniform(20, 250, count)
    for index, level in enumerate(levels):
        output.constant(0.01 + index * 0.01, level)
    return 0.02 + count * 0.01


def timed_steps(count, output):
    """Each step follows as soon as the last has settled. The stock output is given 3 ms."""
    t = 0.01
    for level in np.random.default_rng(0).uniform(20, 250, count):
        t += output.step(t, level) if hasattr(output, "step") else output.constant(t, level) or 3e-3
    return t + 0.01


def noise(seconds, output):
    rng = np.random.default_rng(0)
    output.customramp(0.01, seconds, lambda t, _: 100 + rng.random(np.shape(t)), samplerate=RATE)
    return seconds + 0.02


def compile_time(script, stock, shot):
    """Seconds from the first device to the closed shot file."""
    import labscript
    from labscript_devices.DummyIntermediateDevice import DummyIntermediateDevice
    from labscript_devices.DummyPseudoclock.labscript_devices import DummyPseudoclock

    from labscript_fesh.labscript_devices import CoilCurrent, FeshbachServo

    labscript.labscript_init(str(shot), labscript_file=__file__, new=True, overwrite=True)
    begin = time.process_time()
    card = DummyIntermediateDevice("card", DummyPseudoclock("clock").clockline)
    # Both tables have a digital line, as any lab's card has.
    if stock:
        labscript.DigitalOut("line", card, "port0/line0")
        output = labscript.AnalogOut("coil", card, "ao0", limits=(0, 350))
    else:
        servo = FeshbachServo("servo", card, "port0/line0", com_port="virtual://coil")
        gains = EXAMPLES / "gains.csv"
        output = CoilCurrent("coil", servo, "ch0", limits=(0, 350), gains=gains, max_on_time=200)
    labscript.start()
    labscript.stop(script(output))
    seconds = time.process_time() - begin
    labscript.labscript_cleanup()
    return seconds


def shot_file_figures(shot):
    from labscript_fesh.simulate.simulation import simulate

    simulate(EXAMPLES / "paper_shot.py", shot, None, {})
    import h5py

    with h5py.File(shot, "r") as file:
        program = file["devices/servo/program"].nbytes
    print(f"The paper's shot: a program of {program} bytes, in a file of", end=" ")
    print(f"{shot.stat().st_size / 1e6:.2f} MB with all four traces")


def main():
    if "labscript_utils" not in sys.modules:
        throwaway_profile()
    cases = {
        "no instruction": (lambda output: 1.03, 41),
        "the paper's shot": (paper_shot, 41),
        "the same with a 1 s ramp": (partial(paper_shot, ramp_time=1.0), 21),
        "1,000 ramps of 1 ms": (partial(many_ramps, 1000), 9),
        "10,000 ramps of 1 ms": (partial(many_ramps, 10000), 1),
        "1,000 planned steps": (partial(many_steps, 1000), 5),
        "the same with coil.step": (partial(timed_steps, 1000), 5),
        "10 s of noise": (partial(noise, 10), 3),
        "100 s of noise": (partial(noise, 100), 1),
    }
    with tempfile.TemporaryDirectory() as folder:
        shot = Path(folder) / "shot.h5"
        print(f"{'Compiling (median CPU time)':30}{'CoilCurrent':>14}{'AnalogOut':>14}")
        for name, (script, repeats) in cases.items():
            runs = [[compile_time(script, stock, shot) for stock in (0, 1)] for _ in range(repeats)]
            ours, stock = (1000 * statistics.median(times) for times in zip(*runs, strict=True))
            print(f"{name:30}{ours:11.1f} ms{stock:11.1f} ms")
        shot_file_figures(Path(folder) / "paper.h5")


if __name__ == "__main__":
    main()
