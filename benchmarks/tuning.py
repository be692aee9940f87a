"""The figures in docs/tuning.md, all from the virtual rig with noise. Takes about two minutes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from labscript_fesh.tuning import tune
from tests.tuning.rig import (
    EXAMPLE_PLANT,
    SETTINGS,
    SMALL_COIL,
    bandwidths,
    comparison,
    measure,
    peak_error,
    ringing,
)

BANDWIDTHS = (100, 200, 500, 1000, 2000)


def _rigs() -> Iterator[tuple[str, str]]:
    yield "7.2 V", "virtual://coil?supply=7.2"
    yield "12.5 V", "virtual://coil?supply=12.5"
    yield "400 µH, 55 mΩ, 3.8 V", f"virtual://coil?plant={EXAMPLE_PLANT}"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "small.toml")
        path.write_text(SMALL_COIL)
        yield "30 µH, 20 mΩ, 2.2 V", f"virtual://coil?plant={path}"


def main() -> None:
    print("Measured -3 dB point over the request: least to most of 16 currents (simulated)\n")
    print("| Coil | Currents | On-time | Method |", *(f"{b} Hz |" for b in BANDWIDTHS))
    for name, url in _rigs():
        measurement = measure(url)
        top = 0.9 * (measurement.ceiling or SETTINGS.limits[1])
        currents = np.linspace(20, top, 16)
        for method in ("sampled", "paper"):
            cells = []
            for bandwidth in BANDWIDTHS:
                schedule = tune(
                    measurement.response, bandwidth, method=method, tolerance=0
                ).schedule
                error = 100 * (bandwidths(url + "&seed=1", schedule, currents) / bandwidth - 1)
                cells.append(f"{error.min():+.1f} to {error.max():+.1f} % |")
            row = f"| {name} | 20 to {top:.0f} A | {measurement.on_time:.1f} s | {method} |"
            print(row, *cells, flush=True)

    url = "virtual://coil?supply=7.2"
    print("\nA ramp to 180 A in 100 ms at 7.2 V, tuned for 2 kHz (simulated)\n")
    print("| Law | Peak error | Ringing, rms |")
    for name, result in comparison(url + "&seed=1", measure(url).response).items():
        figures = peak_error(result), ringing(result)
        print(f"| {name} |", *(f"{amps:.3g} A |" for amps in figures))
    print(f"\nThe stepped sine's on-time at 7.2 V: {measure(url, signal='sine').on_time:.0f} s")


if __name__ == "__main__":
    main()
