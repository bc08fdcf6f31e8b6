"""What the runs of one request, task, command or dispatcher share."""

import threading
from collections.abc import Callable, Iterator, Sized
from math import inf
from time import monotonic

from ...conf import get_config
from ...models.transactions import PAUSES
from ...receivers.catalog import Catalog
from ...receivers.description import ReceiverDescription
from . import peers

_REMOTE_RECEIVERS_CACHE_SECONDS = 1


class RunContext:
    def __init__(
        self,
        seconds: float = inf,
        *,
        stopping: Callable[[], bool] = lambda: False,
        interruptions: tuple[type[BaseException], ...] = (),
        patient: bool = False,
        waiting_work: Sized = (),
    ) -> None:
        """No run begins after `seconds`, or once `stopping` returns True.

        A `patient` context keeps trying to store a result for as long as a lease lasts.
        """
        self._deadline = monotonic() + seconds
        self._stopping = stopping
        self._patient = patient
        #: What the host raises in a receiver when the context's time is up.
        self.interruptions = interruptions
        #: The work that has been read and not yet begun. It is empty unless there is a backlog.
        self.waiting_work = waiting_work
        #: Once this is set, even the current run hands back the calls that it has not begun.
        self.cut_short = False
        #: Whether a call has ended in this context. If the host's time limit strikes a later call,
        #: that call did not have the whole time, and so keeps its try.
        self.has_called = False
        #: When the context's latest call began.
        self.calling_since = -inf
        #: Held while taking over a job that has had more than one attempt, as it may be what kills.
        self.suspect_lock = threading.Lock()
        self._remote_receivers: list[ReceiverDescription] = []
        self._remote_receivers_read_at = -inf

    def is_over(self) -> bool:
        """Whether no further run may begin."""
        return self.cut_short or monotonic() > self._deadline or self._stopping()

    def get_seconds_left(self) -> float:
        return -inf if self.is_over() else self._deadline - monotonic()

    def pauses(self) -> Iterator[float]:
        """Yield the seconds to wait between tries at storing a result."""
        patience_seconds = get_config().lease_seconds if self._patient else 0
        give_up_at = monotonic() + patience_seconds
        yield from PAUSES
        while monotonic() < give_up_at and not self.is_over():
            yield 1

    def read_catalog(self) -> Catalog:
        """Return all live processes' receivers. Those of the others may be a second old."""
        now = monotonic()
        if now - self._remote_receivers_read_at > _REMOTE_RECEIVERS_CACHE_SECONDS:
            self._remote_receivers = peers.find_remote_receivers()
            self._remote_receivers_read_at = now
        return Catalog(self._remote_receivers)
