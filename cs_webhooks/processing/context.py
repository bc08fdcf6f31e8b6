"""A stretch of work: a request's, a task's, a command's or a dispatcher's."""

import time
from collections.abc import Callable, Iterator
from math import inf

from ..conf import get_config
from ..models.locks import PAUSES
from . import peers

_PEERS_SECONDS = 1


class RunContext:
    def __init__(
        self,
        seconds: float = inf,
        *,
        stopping: Callable[[], bool] = bool,
        interruptions: tuple[type[BaseException], ...] = (),
        patient: bool = False,
    ) -> None:
        self._deadline, self._stopping = time.monotonic() + seconds, stopping
        self._patient = patient
        #: What the host raises in a receiver when the shift's time is up.
        self.interruptions = interruptions
        #: Once it is, a turn even hands back the calls that it has not begun.
        self.cut_short = False
        self.has_called = False
        #: When its latest call began.
        self.calling_since = -inf
        self._absent: tuple[float, list[peers.RemoteReceiver]] = (-inf, [])

    def is_over(self) -> bool:
        """Once it is, no further turn is begun."""
        return self.cut_short or time.monotonic() > self._deadline or self._stopping()

    def pauses(self) -> Iterator[float]:
        """Between tries at storing a result. If patient, it goes on for as long as a lease."""
        until = time.monotonic() + get_config().lease_seconds * self._patient
        yield from PAUSES
        while time.monotonic() < until and not self.is_over():
            yield 1

    def absent(self) -> list[peers.RemoteReceiver]:
        if time.monotonic() - self._absent[0] > _PEERS_SECONDS:
            self._absent = (time.monotonic(), peers.absent())
        return self._absent[1]
