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
        self.has_called = False
        #: When its latest call began.
        self.calling_since = -inf
        self._absent: tuple[float, list[peers.Absent]] = (-inf, [])

    def is_over(self) -> bool:
        """Once it is, no further turn is begun."""
        return self.is_out_of_time() or self._stopping()

    def is_out_of_time(self) -> bool:
        """Once it is, a turn hands back the calls that it has not begun."""
        return time.monotonic() > self._deadline

    def end(self) -> None:
        self._deadline = -inf

    def absent(self) -> list[peers.Absent]:
        if time.monotonic() - self._absent[0] > _PEERS_SECONDS:
            self._absent = (time.monotonic(), peers.absent())
        return self._absent[1]
