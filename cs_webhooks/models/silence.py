"""Ending the wait for a database that has gone silent, as behind a stuck proxy.

Such a connection stays open and never answers, so no driver reports an error. A thread that asks
to be watched has its socket shut down after a while. Its query then fails, and it reconnects.
"""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from django.db import connections

from ..common.threads import start_thread

logger = logging.getLogger("cs_webhooks")

#: The app's own statements wait for a lock for a second, so none takes anything like this long.
SILENCE_SECONDS = 20
# A wait can outlast the shutdown: there is no socket to be had while a driver is connecting.
_GIVE_UP_FACTOR = 1.5
_CHECKS_PER_SILENCE = 10


class _Wait:
    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._driver = connection.connection
        # mysqlclient tells no other thread its socket while a query is running.
        self._descriptor = _find_socket(self._driver)
        self.since = time.monotonic()
        self.is_cut = False
        self.is_given_up = False

    def shut_down_socket(self) -> None:
        """Unlike closing it, this is safe while another thread is reading from it."""
        driver = self._connection.connection
        descriptor = self._descriptor if driver is self._driver else _find_socket(driver)
        if descriptor is not None:
            with suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as copy:
                copy.shutdown(socket.SHUT_RDWR)


class _ThreadState(threading.local):
    is_watched = False


class _Watchdog:
    def __init__(self) -> None:
        self.waits: dict[int, _Wait] = {}
        self.on_stuck: Callable[[], None] = lambda: None
        self._lock = threading.Lock()
        self._has_thread = False

    def start(self) -> None:
        # Python 3.12 starts no thread while it is shutting down.
        with self._lock, suppress(RuntimeError):
            if not self._has_thread:
                start_thread("cs-watchdog", self._run)
                self._has_thread = True

    def _run(self) -> None:
        while True:
            time.sleep(SILENCE_SECONDS / _CHECKS_PER_SILENCE)
            with self._lock:
                waits = list(self.waits.values())
                if not waits:
                    self._has_thread = False
                    return
            for wait in waits:
                self._check(wait)

    def _check(self, wait: _Wait) -> None:
        seconds = time.monotonic() - wait.since
        if seconds > SILENCE_SECONDS and not wait.is_cut:
            wait.is_cut = True
            logger.warning("The database has not answered for %.0f s, so reconnecting", seconds)
            wait.shut_down_socket()
        elif seconds > SILENCE_SECONDS * _GIVE_UP_FACTOR and not wait.is_given_up:
            wait.is_given_up = True
            logger.error("The database has not answered for %.0f s", seconds)
            self.on_stuck()


_this_thread = _ThreadState()
watchdog = _Watchdog()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=watchdog.__init__)  # type: ignore[misc]


@contextmanager
def watched(is_watched: bool = True) -> Iterator[None]:
    """For the app's own threads. A page or a receiver may well have a query that takes long."""
    was_watched = _this_thread.is_watched
    _this_thread.is_watched = is_watched
    try:
        yield
    finally:
        _this_thread.is_watched = was_watched


@contextmanager
def waiting_for(alias: str) -> Iterator[None]:
    """Mark a statement or a transaction. The time counts afresh from each one inside it."""
    if not _this_thread.is_watched or connections[alias].vendor == "sqlite":
        yield
        return
    thread_id = threading.get_ident()
    is_nested = thread_id in watchdog.waits
    watchdog.waits[thread_id] = _Wait(connections[alias])
    watchdog.start()
    try:
        yield
    finally:
        if is_nested:
            watchdog.waits[thread_id] = _Wait(connections[alias])
        else:
            del watchdog.waits[thread_id]


def _find_socket(driver: Any) -> int | None:
    """Return None if there is no connection, or if its driver does not tell."""
    try:
        return int(driver.fileno())
    except Exception:
        return None
