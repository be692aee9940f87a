"""The time that the BLACS worker adds to a shot, over a modelled 3 Mbaud link with 16 ms latency.

It drives the worker's own `Session` in real time, on compiled shot files under labscript's file
lock. Run it on an idle machine: the rig shares this process, and must keep up with the clock.
"""

import random
import time
from importlib import import_module
from pathlib import Path

import numpy as np

from labscript_fesh.sandbox.profile import throwaway_profile

EXAMPLES = Path(__file__).parent.parent / "examples"
LATENCY = 0.016
PORT = f"virtual://coil?baud=3000000&latency={LATENCY}&pace=real"
#: Coils, seconds that they are on, shots to time, and the target in ms.
CASES = ((1, 1, 11, 65), (4, 1, 9, 120), (1, 120, 1, 250))
PARTS = ("upload, arm", "read, save", "total")
FOUR = """
from labscript import start, stop
from labscript_devices.DummyIntermediateDevice import DummyIntermediateDevice
from labscript_devices.DummyPseudoclock.labscript_devices import DummyPseudoclock
from labscript_fesh.labscript_devices import CoilCurrent, FeshbachServo

card = DummyIntermediateDevice("card", DummyPseudoclock("clock").clockline)
servo = FeshbachServo("servo", card, "port0/line0", com_port="virtual://coil?coils=4")
options = dict(limits=(0, 350), gains="gains.csv")
coils = [CoilCurrent(f"c{{n}}", servo, f"ch{{n}}", **options) for n in range(4)]
start()
for n, coil in enumerate(coils):
    coil.minjerk_ramp(0.01, 0.1, 0, {amps} - 50 * n)
    coil.acquire(f"probe{{n}}", {seconds} - 0.2, {seconds} - 0.1)
    coil.off({seconds} - 0.02)
stop({seconds})
"""


def compile_shot(folder, seconds, amps):
    """The paper's shot with a longer hold. Gives its file and its length."""
    from labscript_fesh.simulate.runner import compile_script

    def copy(name, changes):
        text = (EXAMPLES / name).read_text("utf-8")
        for old, new in changes.items():
            assert old in text, f"{name} no longer has {old!r}"
            text = text.replace(old, new)
        (folder / name).write_text(text, "utf-8")

    copy("gains.csv", {})
    copy("field.csv", {})
    copy("connection_table.py", {"gains=": "max_on_time=200, gains="})
    copy("paper_shot.py", {"t += 0.9": f"t += {seconds - 0.1}", "final=337.5": f"final={amps}"})
    compile_script(folder / "paper_shot.py", folder / "shot.h5")
    return folder / "shot.h5", seconds + 0.03


def compile_four(folder, seconds, amps):
    """Four coils, each with a window of 0.1 s. Gives the file and the shot's length."""
    from labscript_fesh.simulate.runner import compile_script

    (folder / "four.py").write_text(FOUR.format(amps=amps, seconds=seconds), "utf-8")
    compile_script(folder / "four.py", folder / "shot.h5")
    return folder / "shot.h5", seconds


def time_shot(session, shot, length):
    """The time before the shot, and the time after it."""
    # BLACS may come at any moment between the tab's live readings.
    time.sleep(random.uniform(0.2, 0.4))
    begun = time.perf_counter()
    session.start_shot(shot, fresh=False)
    armed = time.perf_counter()
    # The rig triggered as it was armed, which the host heard one latency later.
    ended = armed - LATENCY + length
    time.sleep(ended - time.perf_counter())
    session.finish_shot()
    after = time.perf_counter() - ended
    return armed - begun, after, armed - begun + after


def main(cases=CASES):
    folder = throwaway_profile().shots
    import_module("labscript_utils.h5_lock")
    import h5py

    from labscript_fesh.blacs_parts.worker.session import Session
    from labscript_fesh.shot_file import read_coils

    random.seed(0)
    compile_shot(folder, 1, 337.5)
    print("Dead time of the BLACS worker in ms (median), with a new program in every shot")
    print(f"{'shot':<28}" + "".join(f"{part:>13}" for part in (*PARTS, "best", "worst", "target")))
    for coils, seconds, count, target in cases:
        make = compile_shot if coils == 1 else compile_four
        shot, length = make(folder, 1, 337.5)
        with h5py.File(shot, "r") as file:
            wiring = read_coils(file, "servo")
        session = Session("servo", f"{PORT}&coils={coils}", 3_000_000, wiring, lambda report: None)
        try:
            time_shot(session, shot, length)
            currents = [337.5 - 0.01 * (index + 1) for index in range(count)]
            times = 1e3 * np.array(
                [time_shot(session, *make(folder, seconds, amps)) for amps in currents]
            )
        finally:
            session.close()
        name = f"{coils} x {seconds} s, {count} shots"
        figures = (*np.median(times, axis=0), times[:, -1].min(), times[:, -1].max(), target)
        print(f"{name:<28}" + "".join(f"{figure:>13.0f}" for figure in figures), flush=True)


if __name__ == "__main__":
    main()
