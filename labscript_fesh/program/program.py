"""A compiled shot for one coil."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..coil.settings import CoilSettings
from .requirement import Requirement


@dataclass(frozen=True, eq=False)
class Program:
    """All that the controller needs to run a shot."""

    settings: CoilSettings
    #: The records, up to and including END.
    words: NDArray[np.uint32]
    #: Every schedule that the program uses, a row of 8 words for each current.
    gain_table: NDArray[np.uint32]
    #: The rows of the default schedule, which starts the table.
    default_rows: int
    #: The script's time at each trigger.
    section_starts: tuple[float, ...]
    #: Amperes. If it is above 0, the coil must carry this when the first trigger comes.
    start_current: float = 0.0
    #: The frequency of the lab's reference, in Hz, if the shot takes its time from one.
    reference_clock: float | None = None
    trigger_edge_type: str = "rising"
    #: The table of the mains correction, if the shot has one.
    mains: NDArray[np.uint32] | None = None
    #: What the record is judged against.
    requirements: tuple[Requirement, ...] = ()
    #: If `words` has learned corrections, the records without them: what the current is to do.
    path: NDArray[np.uint32] | None = field(default=None, kw_only=True)
    #: What `fesh learn` needs to know of the script, as a table of `learned.moves.MOVE_ROW`.
    moves: NDArray[np.void] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("words", "gain_table"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), np.uint32))
        for name in ("mains", "path"):
            if (words := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.asarray(words, np.uint32))
        object.__setattr__(self, "section_starts", tuple(map(float, self.section_starts)))
