"""Talk to a broker from one background thread, so that a hung broker holds up no request."""

import atexit
import logging
import os
import queue
import threading
from collections.abc import Callable

from ...common.text import printable
from ...models import in_transaction
from ..databases import DatabaseTarget, close_connections, leave_the_pool
from ..dispatcher import LINGER
from .hosts import allows_threads

logger = logging.getLogger("cs_webhooks")


class Outbox:
    def __init__(self) -> None:
        self._queue: queue.Queue[tuple[DatabaseTarget, Callable[[], None], threading.Event]]
        self._queue = queue.Queue(1000)
        self._lock = threading.Lock()
        self._running = False
        self._latest = threading.Event()
        self._latest.set()

    def send(self, publish: Callable[[], None]) -> None:
        # In a transaction, a queue in the database has to be written from this thread.
        if in_transaction() or not allows_threads():
            _try(publish)
            return
        with self._lock:
            try:
                self._queue.put_nowait(
                    (DatabaseTarget.current(), publish, done := threading.Event())
                )
            except queue.Full:
                logger.warning("The broker is not keeping up. The sweep will run this delivery")
                return
            self._latest = done
            if not self._running:
                threading.Thread(target=self._run, name="cs-outbox", daemon=True).start()
                self._running = True

    def flush(self, seconds: float) -> bool:
        """Wait for what has been sent so far. False if the broker has not taken it in time."""
        return self._latest.wait(seconds)

    def _run(self) -> None:
        leave_the_pool()
        while True:
            try:
                target, publish, done = self._queue.get(timeout=LINGER)
            except queue.Empty:
                close_connections()
                target, publish, done = self._queue.get()
            target.enter()
            if not _try(publish):
                close_connections()
            done.set()


def _try(action: Callable[[], None]) -> bool:
    try:
        action()
    except Exception as error:
        text = "Could not enqueue a task, so the sweep will run it: %s: %s"
        logger.warning(text, type(error).__name__, printable(error))
        return False
    return True


outbox = Outbox()
# A healthy broker answers within this time, so a process that ends loses no wake-up.
atexit.register(outbox.flush, 1)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=outbox.__init__)  # type: ignore[misc]
