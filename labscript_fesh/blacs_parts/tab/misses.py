"""Keeps count of the shots that were not what their scripts say."""

from ..reports import Missed

#: So many in a row pause the queue. One may be chance, but after three a scan is being wasted.
MOST_IN_A_ROW = 3


class Misses:
    def __init__(self) -> None:
        self._shots = self._missed = self._in_a_row = 0
        self._latest: Missed | None = None

    def add(self, missed: Missed | None) -> None:
        """For each shot that was saved. After a pause, the count in a row starts again."""
        self._shots += 1
        self._in_a_row = self._in_a_row % MOST_IN_A_ROW + 1 if missed else 0
        if missed:
            self._missed += 1
            self._latest = missed

    @property
    def too_many(self) -> bool:
        return self._in_a_row == MOST_IN_A_ROW

    @property
    def sentences(self) -> list[str]:
        """About the latest shot, if it missed."""
        if not self._in_a_row or self._latest is None:
            return []
        shot, words = self._latest
        texts = [f"{coil} missed in {shot}: {what}" for coil, what in words.items()]
        if self.too_many:
            texts.append(f"{MOST_IN_A_ROW} shots in a row have missed, so the queue was paused")
        return texts

    @property
    def tally(self) -> str:
        if self._latest is None:
            return ""
        return f"Missed: {self._missed} of {self._shots} shots, the latest {self._latest.shot}."
