"""A limit on how often a process does something, such as work that a stranger can cause."""

import threading
from collections import deque
from time import monotonic


class Throttle:
    """Allows `count` uses in any `seconds`, in this process."""

    def __init__(self, count: int, seconds: float) -> None:
        self._seconds = seconds
        self._uses: deque[float] = deque(maxlen=count)
        self._lock = threading.Lock()

    def allow(self) -> bool:
        with self._lock:
            now = monotonic()
            is_used_up = len(self._uses) == self._uses.maxlen
            if is_used_up and now - self._uses[0] < self._seconds:
                return False
            self._uses.append(now)
            return True
