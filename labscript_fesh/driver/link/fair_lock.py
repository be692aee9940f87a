"""A lock that threads get in turn."""

import threading


class FairLock:
    """Re-entrant. With a plain lock, a loop of polls would keep an abort waiting."""

    def __init__(self) -> None:
        self._queue = threading.Lock()
        self._lock = threading.RLock()
        self._mine = threading.local()

    def __enter__(self) -> None:
        depth = getattr(self._mine, "depth", 0)
        if depth:
            self._lock.acquire()
        else:
            # Whoever waits holds the queue, so the owner cannot come straight back in.
            with self._queue:
                self._lock.acquire()
        self._mine.depth = depth + 1

    def __exit__(self, *exception: object) -> None:
        self._mine.depth -= 1
        self._lock.release()
