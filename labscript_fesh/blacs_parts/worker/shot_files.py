"""The worker's dealings with a shot's file. Each may wait long for labscript's lock on it."""

import itertools
import shutil
from collections.abc import Mapping
from pathlib import Path

import labscript_utils.h5_lock  # noqa: F401

# isort: split
import h5py

from ...driver import Controller, Result
from ...shot_file import Saver


class ShotFile:
    def __init__(self, path: Path, servo: str) -> None:
        self.path = path
        with h5py.File(path, "r") as file:
            self._saver = Saver(file, servo)
        self.coils, self.programs = self._saver.coils, self._saver.programs

    def follow(self, controller: Controller) -> None:
        """Fetches and compresses the record while it is written, so that little is left after."""
        while controller.poll():
            self._saver.advance(controller.traces)

    def save(self, results: Mapping[int, Result]) -> None:
        with h5py.File(self.path, "r+") as file:
            self._saver.save(file, results)

    def keep_copy(self) -> str:
        """BLACS strips a failed shot of its data to run it again, so the evidence needs a copy."""
        path = self.path
        copy, numbers = path.with_stem(f"{path.stem}_failed"), itertools.count(2)
        try:
            while not _claim(copy):
                copy = path.with_stem(f"{path.stem}_failed_{next(numbers)}")
            # Open for reading, so that no other device's worker writes to it meanwhile.
            with h5py.File(path, "r"):
                shutil.copyfile(path, copy)
        except OSError as error:
            return f"Its traces could not be kept: {error}"
        return f"Its traces are in {copy}"


def _claim(path: Path) -> bool:
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True
