"""Thousands of random shot scripts, against the properties in tests/script/script_properties.py.

`python -m benchmarks.scripts FIRST STOP` takes other seeds.
"""

import sys
import tempfile
from pathlib import Path

import tests.conftest  # noqa: F401 (a profile, before labscript is imported)

# isort: split
from tests.script.script_properties import broken

SCRIPTS = 2000


def main(seeds: range = range(SCRIPTS)) -> None:
    refused = failed = 0
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            found = broken(seed, Path(folder))
        refused, failed = refused + (found is None), failed + bool(found)
        for each in found or ():
            print(f"Seed {seed}: {each}", flush=True)
    print(f"Of {len(seeds)} scripts, {refused} were rightly refused, and {failed} failed.")
    sys.exit(int(failed > 0))


if __name__ == "__main__":
    main(range(*map(int, sys.argv[1:])))
