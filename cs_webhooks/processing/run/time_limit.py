"""The option `timeout`: waiting for a call for only so long.

The receiver runs in a helper thread, and the run's own thread waits for it. When the time is up,
an async receiver is cancelled. Any other cannot be stopped, and is abandoned: it keeps the helper
thread, and the run goes on without it.
"""

import logging
import sys
import threading
from asyncio import CancelledError
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from traceback import walk_stack
from types import FrameType, TracebackType
from typing import Any, TypeVar

from django.db import Error

from ...common.text import printable
from ...models.transactions import retry_on_db_error
from ...receivers.calling.awaiting import AsyncCall, awaited_calls
from ...receivers.calling.event_loop import has_green_threads
from ..host import peers
from ..host.databases import DatabaseTarget
from ..host.lost_threads import LostThread, lost_threads
from ..host.threads import has_open_transaction, helper_threads, threads_work

logger = logging.getLogger("cs_webhooks")

T = TypeVar("T")

# How long a cancelled async receiver has for its clean-up, before it is abandoned too.
_CANCEL_SECONDS = 1
#: For each database, how a session learns its id, and how another ends it by that id.
_SESSION_SQL = {
    "postgresql": ("SELECT pg_backend_pid()", "SELECT pg_terminate_backend(%s)"),
    "mysql": ("SELECT CONNECTION_ID()", "KILL %s"),
}


class TimedOut(Exception):
    """A call has run for longer than its `timeout`."""

    def __init__(self, seconds: float, stuck_at: TracebackType | None) -> None:
        super().__init__(f"The call timed out after {seconds:g} s.")
        #: Where the receiver was when the time ran out.
        self.stuck_at = stuck_at


class TimeLimit:
    """The limit of one invocation. With `seconds=None` there is none."""

    def __init__(self, seconds: float | None, receiver: str) -> None:
        self._seconds = seconds
        self._receiver = receiver
        # The lock keeps the session from being ended after its transaction has.
        self._lock = threading.Lock()
        self._timed_out: TimedOut | None = None
        self._thread_id: int | None = None
        self._greenlet: Any = None
        self._is_in_callers_thread = False
        self._session_id: int | None = None
        self._async_calls: list[AsyncCall] = []

    def call(self, function: Callable[[], T], on_late_end: Callable[[], None]) -> T:
        """Return what the function returns, or raise `TimedOut`.

        If the function is abandoned, `on_late_end` is called in its thread when it ends.
        """
        if self._seconds is None or not threads_work():
            return function()
        run = partial(self._run, function)
        future = None if has_open_transaction() else helper_threads.submit(run)
        if future is None:
            return self._call_in_this_thread(function, self._seconds)
        try:
            wait([future], self._seconds)
        finally:
            # The host's own time limit can end the wait too.
            if not future.done():
                self._stop()
                self._abandon_unless_it_ends(future, on_late_end)
        self.raise_if_over()
        return future.result()

    @property
    def is_over(self) -> bool:
        """Whether the wait for the call has ended before the call did."""
        return self._timed_out is not None

    def raise_if_over(self) -> None:
        if self._timed_out:
            raise self._timed_out.with_traceback(self._timed_out.stuck_at)

    @contextmanager
    def ending_session_if_over(self, connection: Any) -> Iterator[None]:
        """Enter this inside a transaction, which would otherwise keep its locks while it hangs."""
        is_in_helper = self._thread_id is not None and not self._is_in_callers_thread
        if is_in_helper and connection.vendor in _SESSION_SQL:
            with connection.cursor() as cursor:
                cursor.execute(_SESSION_SQL[connection.vendor][0])
                [session_id] = cursor.fetchone()
            with self._lock:
                self.raise_if_over()
                self._session_id = session_id
        try:
            yield
        finally:
            with self._lock:
                self._session_id = None

    def _run(self, function: Callable[[], T]) -> T:
        self._thread_id = threading.get_ident()
        if has_green_threads():
            self._greenlet = sys.modules["greenlet"].getcurrent()
        awaited_calls.set(self._async_calls)
        self.raise_if_over()
        return function()

    def _call_in_this_thread(self, function: Callable[[], T], seconds: float) -> T:
        """The function cannot be abandoned, so its try fails only when it has returned."""
        self._is_in_callers_thread = True
        timer = threading.Timer(seconds, self._stop)
        # Python 3.12 starts no thread while it is shutting down.
        with suppress(RuntimeError):
            timer.start()
        try:
            result = copy_context().run(self._run, function)
        except (Exception, CancelledError):
            self.raise_if_over()
            raise
        finally:
            timer.cancel()
        self.raise_if_over()
        return result

    def _stop(self) -> None:
        assert self._seconds is not None
        with self._lock:
            self._timed_out = TimedOut(self._seconds, _build_traceback(self._list_frames()))
            if self._session_id is not None:
                _end_session(self._session_id)
        for call in self._async_calls:
            call.cancel()

    def _list_frames(self) -> list[FrameType]:
        """Return the receiver's stack, outermost frame first."""
        innermost = sys._current_frames().get(self._thread_id or 0)
        if self._greenlet is not None:
            innermost = self._greenlet.gr_frame
        frames = []
        for frame, _ in walk_stack(innermost) if innermost else ():
            if frame.f_code is self._run.__code__:
                break
            frames.append(frame)
        frames.reverse()
        awaiting = [frame for call in self._async_calls for frame in call.list_frames()]
        return awaiting + _find_frames_in_sync_to_async(frames) if awaiting else frames

    def _abandon_unless_it_ends(self, future: "Future[T]", on_late_end: Callable[[], None]) -> None:
        if self._async_calls and wait([future], _CANCEL_SECONDS).done:
            return
        lost = LostThread(receiver=self._receiver, cause="timeout")
        target = DatabaseTarget.current()

        def note_end(future: "Future[T]") -> None:
            try:
                target.enter()
                on_late_end()
            except Error as error:
                logger.warning("Could not record an abandoned call's end: %s", printable(error))
            finally:
                lost_threads.remove(lost)
                peers.announce_lost_threads()

        lost_threads.append(lost)
        peers.announce_lost_threads()
        future.add_done_callback(lambda future: copy_context().run(note_end, future))


def _end_session(session_id: int) -> None:
    connection = DatabaseTarget.current().connection

    def end() -> None:
        with connection.cursor() as cursor:
            cursor.execute(_SESSION_SQL[connection.vendor][1], [session_id])

    try:
        # This thread's connection has been idle for the whole call, and may have been dropped.
        retry_on_db_error(end, pauses=(0,))
    except Error as error:
        logger.warning("Could not end the session of a call that timed out: %s", printable(error))


def _find_frames_in_sync_to_async(frames: list[FrameType]) -> list[FrameType]:
    """Given the frames of a coroutine's waiting thread, return those of a function that it runs."""
    modules = [frame.f_globals.get("__name__", "") for frame in frames]
    in_asgiref = [place for place, name in enumerate(modules) if name.startswith("asgiref.")]
    # The thread is idle if its last frame in asgiref is that of the executor.
    is_calling = in_asgiref and modules[in_asgiref[-1]] == "asgiref.sync"
    return frames[in_asgiref[-1] + 1 :] if is_calling else []


def _build_traceback(frames: list[FrameType]) -> TracebackType | None:
    traceback = None
    for frame in reversed(frames):
        traceback = TracebackType(traceback, frame, frame.f_lasti, frame.f_lineno or 0)
    return traceback
