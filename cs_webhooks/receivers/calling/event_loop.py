"""The one lasting event loop on which a process runs its async receivers.

An async client that lives in a module belongs to the loop that first used it. So under ASGI the
loop is the server's, which the project's views use too. Anywhere else it is one that this app runs
in a thread. Only under gevent and eventlet is there none: see `has_green_threads`.
"""

import asyncio
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar
from typing import Any
from weakref import WeakSet

from asgiref.sync import SyncToAsync
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.core.signals import request_started
from django.dispatch import receiver

from ...common.threads import start_thread

#: Collects the tasks that the current call starts on this app's own loop.
started_tasks: ContextVar["WeakSet[asyncio.Task[Any]]"] = ContextVar("cs_webhooks_started_tasks")


class CouldNotStart(Exception):
    """The process is shutting down, so a receiver could not be run to its end.

    Python refused it a thread, or the server's event loop stopped under it. That is no failure of
    the receiver's, so it costs no try.
    """


class EventLoops:
    def __init__(self) -> None:
        self._has_async_receivers = False
        self.forget_loops()

    def forget_loops(self) -> None:
        """Start afresh, as a forked process must: a loop's thread does not survive the fork."""
        self._lock = threading.Lock()
        self._own_loop: asyncio.AbstractEventLoop | None = None
        self._server_loop: asyncio.AbstractEventLoop | None = None
        self._serves_requests = False

    def get_server_loop(self) -> asyncio.AbstractEventLoop | None:
        """Return the ASGI server's loop, for as long as that runs."""
        loop = self._server_loop
        return loop if loop and loop.is_running() else None

    def get_own_loop(self) -> asyncio.AbstractEventLoop:
        """Return this app's own loop, which is started the first time."""
        with self._lock:
            if self._own_loop is None:
                self._own_loop = _start_loop()
            return self._own_loop

    def get_running_loop(self) -> asyncio.AbstractEventLoop | None:
        """Return the lasting loop if there is one already."""
        return self.get_server_loop() or self._own_loop

    def note_async_receiver(self) -> None:
        self._has_async_receivers = True
        self._start_ahead_of_shutdown()

    def note_request(self, is_asgi: bool) -> None:
        if is_asgi and self.get_server_loop() is None:
            # Django sends `request_started` through `sync_to_async`, which notes the loop here.
            self._server_loop = getattr(SyncToAsync.threadlocal, "main_event_loop", None)
        self._serves_requests = True
        self._start_ahead_of_shutdown()

    def _start_ahead_of_shutdown(self) -> None:
        """Start the loop before it is needed, as Python 3.12 starts no thread during shutdown.

        Only a web process makes calls that late. A command, or a master that forks, gets no thread.
        """
        is_wanted = self._has_async_receivers and self._serves_requests
        if is_wanted and self._own_loop is None and not has_green_threads():
            with suppress(CouldNotStart):
                self.get_own_loop()


event_loops = EventLoops()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=event_loops.forget_loops)


# Connected on import, so that the server's loop is known before a dispatcher is started.
@receiver(request_started)
def note_request(sender: object, **kwargs: Any) -> None:
    # The test clients have handlers of their own, whose loops last for one test.
    if isinstance(sender, type) and issubclass(sender, (WSGIHandler, ASGIHandler)):
        event_loops.note_request(is_asgi=issubclass(sender, ASGIHandler))


def has_green_threads() -> bool:
    """Whether gevent or eventlet has replaced threads, so that all of them are really one.

    Django refuses every query in a thread whose loop is running. So there a loop must last no
    longer than its call.
    """
    gevent = sys.modules.get("gevent.monkey")
    if gevent and gevent.is_module_patched("threading"):
        return True
    eventlet = sys.modules.get("eventlet.patcher")
    return bool(eventlet and eventlet.is_monkey_patched("thread"))


@contextmanager
def async_to_sync_on(loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """Make this thread's `async_to_sync` use the loop, as it does in a view under ASGI."""
    thread_state = vars(SyncToAsync.threadlocal)
    saved_state = thread_state.copy()
    # Through `task_context`, a sender that hangs up on its request would cancel the receiver.
    thread_state.update(main_event_loop=loop, main_event_loop_pid=os.getpid(), task_context=None)
    try:
        yield
    finally:
        thread_state.clear()
        thread_state.update(saved_state)


def _start_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    loop.set_task_factory(_create_task)
    is_running = threading.Event()
    loop.call_soon(is_running.set, context=Context())
    try:
        start_thread("cs_webhooks-loop", _run_loop, loop)
    except RuntimeError as error:
        loop.close()
        raise CouldNotStart(f"No thread can be started for async receivers: {error}") from error
    is_running.wait()
    return loop


def _run_loop(loop: asyncio.AbstractEventLoop) -> None:
    asyncio.set_event_loop(loop)
    while True:
        # asyncio lets these out of any task that raises them. The task's call fails as well.
        with suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()


def _create_task(
    loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any
) -> "asyncio.Task[Any]":
    task = asyncio.Task(coroutine, loop=loop, **options)
    tasks_of_call = started_tasks.get(None)
    if tasks_of_call is not None:
        tasks_of_call.add(task)
    return task
