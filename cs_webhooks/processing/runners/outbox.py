"""Talk to a broker from one background thread, so that a hung broker holds up no request."""

import logging
import queue
import threading
from collections.abc import Callable

from django.db import close_old_connections

from ...common.text import printable
from ..leases import in_transaction

logger = logging.getLogger("cs_webhooks")

# A healthy broker answers within this time, so a process that is about to end loses no wake-up.
_PATIENCE = 0.25


class Outbox:
    def __init__(self) -> None:
        self._queue: queue.Queue[tuple[Callable[[], None], threading.Event]] = queue.Queue(1000)
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._latest = threading.Event()
        self._latest.set()

    def send(self, publish: Callable[[], None]) -> None:
        if in_transaction():
            # A test's transaction: a queue in the database has to be written from this thread.
            _try(publish)
            return
        done = threading.Event()
        with self._lock:
            # A thread does not survive a fork.
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._run, name="cs-outbox", daemon=True)
                self._thread.start()
            try:
                self._queue.put_nowait((publish, done))
            except queue.Full:
                logger.warning("The broker is not keeping up. The sweep will run this delivery")
                return
            idle, self._latest = self._latest.is_set(), done
        if idle:
            done.wait(_PATIENCE)

    def flush(self, seconds: float) -> bool:
        """Wait for what has been sent so far. False if the broker has not taken it in time."""
        return self._latest.wait(seconds)

    def _run(self) -> None:
        while True:
            publish, done = self._queue.get()
            _try(publish)
            _try(close_old_connections)
            done.set()


def _try(action: Callable[[], None]) -> None:
    try:
        action()
    except Exception as error:
        logger.warning(
            "Could not enqueue a task, so the sweep will run it: %s: %s",
            type(error).__name__,
            printable(error),
        )


outbox = Outbox()
