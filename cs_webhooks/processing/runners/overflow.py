"""A thread for work that is too much for a request's thread, in a process with no dispatcher.

The thread runs what is due, and then ends. There is at most one for each database target.
"""

import atexit
import os
import threading
from math import inf

from ..dispatch.dispatcher import Dispatcher
from ..host.databases import DatabaseTarget
from .hosts import GRACE_SECONDS


class _Overflow:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._dispatchers: dict[DatabaseTarget, Dispatcher] = {}

    def run_what_is_due(self) -> None:
        """Have the due jobs of the caller's target run, without waiting for them."""
        target = DatabaseTarget.current()
        with self._lock:
            dispatcher = self._dispatchers.get(target)
            if dispatcher and dispatcher.wake_unless_stopping():
                return
            dispatcher = Dispatcher("web", 1, inf, once=True)
            dispatcher.start(target)
            self._dispatchers[target] = dispatcher

    def stop(self) -> None:
        """Begin no more jobs, and give those that are running time to finish."""
        dispatchers = list(self._dispatchers.values())
        for dispatcher in dispatchers:
            dispatcher.stop()
        for dispatcher in dispatchers:
            dispatcher.join(GRACE_SECONDS)


overflow = _Overflow()
atexit.register(overflow.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=overflow.__init__)  # type: ignore[misc]
