"""A stretch of work: a request's, a task's, a command's or a dispatcher's."""

import time
from collections.abc import Callable
from math import inf

from . import peers

_PEERS_SECONDS = 1


class Shift:
    def __init__(
        self,
        seconds: float = inf,
        *,
        stopping: Callable[[], bool] = bool,
        interruptions: tuple[type[BaseException], ...] = (),
    ) -> None:
        self._deadline, self._stopping = time.monotonic() + seconds, stopping
        #: What the host raises in a receiver when the shift's time is up.
        self.interruptions = interruptions
        #: Once it is, a turn even hands back the calls that it has not begun.
        self.cut_short = False
        self.has_called = False
        #: When its latest call began.
        self.calling_since = -inf
        self._absent: tuple[float, list[peers.Absent]] = (-inf, [])

    def is_over(self) -> bool:
        """Once it is, no further turn is begun."""
        return self.cut_short or time.monotonic() > self._deadline or self._stopping()

    def absent(self) -> list[peers.Absent]:
        if time.monotonic() - self._absent[0] > _PEERS_SECONDS:
            self._absent = (time.monotonic(), peers.absent())
        return self._absent[1]
