"""Talking to a broker from one background thread, so that a hung broker holds up no request."""

import atexit
import logging
import os
import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from ...common.text import printable
from ...common.threads import start_thread
from ...models import in_transaction
from ..host.databases import (
    KEEP_CONNECTIONS_SECONDS,
    DatabaseTarget,
    close_connections,
    leave_the_pool,
)
from ..host.threads import allows_threads

logger = logging.getLogger("cs_webhooks")

_MOST_MESSAGES = 1000
# A healthy broker answers within this time, so a process that ends loses no wake-up.
_EXIT_SECONDS = 1


@dataclass(frozen=True)
class _Message:
    target: DatabaseTarget
    publish: Callable[[], None]
    done: threading.Event = field(default_factory=threading.Event)


class Outbox:
    def __init__(self) -> None:
        self._messages: queue.Queue[_Message] = queue.Queue(_MOST_MESSAGES)
        self._lock = threading.Lock()
        self._has_thread = False
        self._latest: _Message | None = None

    def send(self, publish: Callable[[], None]) -> None:
        """Have `publish` called soon. If it fails, that is logged and the sweep does the work."""
        # In a transaction, a queue in the database has to be written from this thread.
        if in_transaction() or not allows_threads():
            _try_to_publish(publish)
            return
        message = _Message(DatabaseTarget.current(), publish)
        with self._lock:
            try:
                self._messages.put_nowait(message)
            except queue.Full:
                logger.warning("The broker is not keeping up. The sweep will run this delivery")
                return
            self._latest = message
            if not self._has_thread:
                start_thread("cs-outbox", self._run)
                self._has_thread = True

    def flush(self, seconds: float) -> bool:
        """Wait for what has been sent so far. Return False if the broker has not taken it."""
        return self._latest is None or self._latest.done.wait(seconds)

    def _run(self) -> None:
        leave_the_pool()
        while True:
            message = self._wait_for_message()
            message.target.enter()
            if not _try_to_publish(message.publish):
                close_connections()
            message.done.set()

    def _wait_for_message(self) -> _Message:
        try:
            return self._messages.get(timeout=KEEP_CONNECTIONS_SECONDS)
        except queue.Empty:
            close_connections()
            return self._messages.get()


def _try_to_publish(publish: Callable[[], None]) -> bool:
    try:
        publish()
    except Exception as error:
        text = "Could not enqueue a task, so the sweep will run it: %s: %s"
        logger.warning(text, type(error).__name__, printable(error))
        return False
    return True


outbox = Outbox()
atexit.register(outbox.flush, _EXIT_SECONDS)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=outbox.__init__)  # type: ignore[misc]
