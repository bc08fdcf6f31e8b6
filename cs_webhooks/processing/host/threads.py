"""Whether this process may use threads, and helper threads for project code that may hang.

A thread cannot be killed. So code that must not hold up its caller for ever runs in a helper
thread, and the caller waits only for as long as it wants to.
"""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import Empty, Queue
from typing import Any, TypeVar

from django.conf import settings
from django.core import mail
from django.db import connections, reset_queries

from ...common.threads import start_thread
from ...models import in_transaction
from ...receivers.calling.isolation import bind_to_caller
from .databases import KEEP_CONNECTIONS_SECONDS, DatabaseTarget, close_connections, leave_the_pool

T = TypeVar("T")

# Not a `SimpleQueue`, whose wait blocks a whole gevent process that imported it before patching.
_Inbox = Queue[tuple[Callable[[], Any], Future[Any]]]


def freezes_after_answering() -> bool:
    return "AWS_LAMBDA_FUNCTION_NAME" in os.environ


def allows_threads() -> bool:
    """Whether a thread may go on working after its starter has moved on."""
    # In a test run, a thread would outlive its test and its database.
    if _is_test_run() or freezes_after_answering():
        return False
    return threads_work()


def threads_work() -> bool:
    return bool(getattr(sys.modules.get("uwsgi"), "has_threads", True))


def has_open_transaction() -> bool:
    """Whether this thread has rows that no other can see, as it has in a `TestCase`."""
    in_use = connections.all(initialized_only=True)
    return in_transaction() or any(each.in_atomic_block for each in in_use)


def _is_test_run() -> bool:
    """Whether Django's `setup_test_environment` is in force."""
    # `setup_test_environment` makes the outbox, but so does a real server with the locmem backend.
    if not hasattr(mail, "outbox"):
        return False
    if "django.test.runner" in sys.modules or "pytest_django" in sys.modules:
        return True
    # Any other test runner is known by the host that the function appends.
    return "django.test.utils" in sys.modules and settings.ALLOWED_HOSTS[-1:] == ["testserver"]


class _HelperThreads:
    """A helper stays for a moment after its work, so that a series of calls needs only one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Inbox] = []

    def submit(self, function: Callable[[], T]) -> "Future[T] | None":
        """Call the function with the caller's variables and database target, on other connections.

        Return None if no thread can be started.
        """
        with self._lock:
            inbox = self._idle.pop() if self._idle else None
        if inbox is None:
            inbox = Queue()
            try:
                start_thread("cs-helper", self._serve, inbox)
            except RuntimeError:
                return None
        future: Future[T] = Future()
        call = bind_to_caller(partial(_call_in_target, DatabaseTarget.current(), function))
        inbox.put((call, future))
        return future

    def _serve(self, inbox: _Inbox) -> None:
        leave_the_pool()
        while True:
            try:
                self._call_next(inbox)
            except Empty:
                with self._lock:
                    if inbox in self._idle:
                        self._idle.remove(inbox)
                        break
        close_connections()

    def _call_next(self, inbox: _Inbox) -> None:
        function, future = inbox.get(timeout=KEEP_CONNECTIONS_SECONDS)
        try:
            report = partial(future.set_result, function())
        except BaseException as error:
            report = partial(future.set_exception, error)
        # With DEBUG on, Django keeps the text of every query.
        reset_queries()
        with self._lock:
            self._idle.append(inbox)
        report()


def _call_in_target(target: DatabaseTarget, function: Callable[[], T]) -> T:
    target.enter()
    return function()


helper_threads = _HelperThreads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=helper_threads.__init__)  # type: ignore[misc]
