"""Waits in the calling thread for an async receiver, which runs on the lasting event loop."""

import asyncio
import inspect
import threading
import time
from collections.abc import Awaitable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any
from weakref import WeakSet

from asgiref.sync import AsyncToSync, async_to_sync

from .event_loop import (
    CouldNotStart,
    async_to_sync_on,
    event_loops,
    has_green_threads,
    started_tasks,
)

# How often a call on the server's loop checks that the loop still runs.
_CHECK_LOOP_SECONDS = 0.5
# How long a server's loop may run on after it has cancelled all of its tasks.
_LOOP_EXIT_SECONDS = 3

#: If a caller sets a list here, each awaitable is added to it, so that the caller can cancel it.
awaited_calls: ContextVar[list["AsyncCall"]] = ContextVar("cs_webhooks_awaited_calls")


def wait_for_result(awaitable: Awaitable[Any]) -> Any:
    """Await it, and return its result. However this ends, the awaitable is no longer running.

    `sync_to_async` inside it comes back to this thread, and so to this thread's transaction.
    """
    call = AsyncCall(awaitable)
    awaited_calls.get([]).append(call)
    try:
        return call.wait()
    except BaseException:
        call.cancel_and_wait()
        raise


class AsyncCall:
    """What the waiting thread and the loop's thread share about one awaitable."""

    def __init__(self, awaitable: Awaitable[Any]) -> None:
        self._awaitable = awaitable
        # The lock decides whether the awaitable begins before the waiting thread gives up.
        self._lock = threading.Lock()
        self._is_cancelled = False
        self._task: asyncio.Task[Any] | None = None
        #: asgiref's executor that runs the awaitable's `sync_to_async` in the waiting thread.
        self._executor: Any = None
        self._finished: Future[None] = Future()

    # In any thread

    def list_frames(self) -> list[FrameType]:
        """Return where the awaitable is waiting, outermost frame first."""
        frames = []
        coroutine: Any = self._awaitable
        while frame := getattr(coroutine, "cr_frame", None):
            frames.append(frame)
            coroutine = coroutine.cr_await
        return frames

    def cancel(self) -> None:
        """Have the awaitable cancelled, without waiting for that."""
        with self._lock:
            self._is_cancelled = True
        if self._task:
            # The loop may have been closed.
            with suppress(RuntimeError):
                self._task.get_loop().call_soon_threadsafe(self._task.cancel)

    # In the waiting thread

    def wait(self) -> Any:
        if has_green_threads():
            return async_to_sync(self._run)()
        server_loop = event_loops.get_server_loop()
        if server_loop is None:
            return self._wait_on(event_loops.get_own_loop())
        self._watch_from_own_loop(server_loop)
        try:
            return self._wait_on(server_loop)
        except BaseException as error:
            if self._was_ended_by_exit_of(server_loop, error):
                raise CouldNotStart("The server's event loop stopped during the call.") from error
            raise

    def cancel_and_wait(self) -> None:
        """End the awaitable, if a time limit or a signal has interrupted the wait for it."""
        with self._lock:
            self._is_cancelled = True
        if self._task is None:
            if inspect.iscoroutine(self._awaitable):
                self._awaitable.close()
            return
        loop = self._task.get_loop()
        while loop.is_running() and not self._finished.done():
            # Another time limit cancels it again. Only the process's exit ends the wait early.
            with suppress(Exception):
                loop.call_soon_threadsafe(self._task.cancel)
                # Its `finally` blocks may use the ORM, which needs this thread.
                self._executor.run_until_future(self._finished)

    def _wait_on(self, loop: asyncio.AbstractEventLoop) -> Any:
        with async_to_sync_on(loop):
            return async_to_sync(self._run)()

    def _watch_from_own_loop(self, server_loop: asyncio.AbstractEventLoop) -> None:
        with suppress(CouldNotStart):
            event_loops.get_own_loop().call_soon_threadsafe(self._close_if_stranded, server_loop)

    def _was_ended_by_exit_of(self, loop: asyncio.AbstractEventLoop, error: BaseException) -> bool:
        was_cancelled = self._task is not None and self._task.cancelling() > 0
        if was_cancelled and isinstance(error, asyncio.CancelledError):
            deadline = time.monotonic() + _LOOP_EXIT_SECONDS
            while loop.is_running() and time.monotonic() < deadline:
                time.sleep(0.02)
        return not loop.is_running()

    # In a loop's thread

    async def _run(self) -> Any:
        with self._lock:
            if self._is_cancelled:
                return None
            self._executor = AsyncToSync.executors.current
            self._task = asyncio.current_task()
        tasks: WeakSet[asyncio.Task[Any]] = WeakSet()
        started_tasks.set(tasks)
        try:
            return await self._awaitable
        except BaseException as error:
            # Otherwise tasks are left alone, as a view's are. A shared client may depend on one.
            if self._is_cancelled or _is_interruption(error):
                await _cancel_tasks(tasks)
            raise
        finally:
            self._finished.set_result(None)

    def _close_if_stranded(self, server_loop: asyncio.AbstractEventLoop) -> None:
        """Release the waiting thread if the server stops its loop without cancelling the task."""
        if self._finished.done() or self._is_cancelled:
            return
        coroutine = self._task.get_coro() if self._task else None
        if coroutine and not server_loop.is_running():
            coroutine.close()
        else:
            own_loop = asyncio.get_running_loop()
            own_loop.call_later(_CHECK_LOOP_SECONDS, self._close_if_stranded, server_loop)


def is_celery_time_limit(error: BaseException) -> bool:
    return type(error).__name__ == "SoftTimeLimitExceeded"


def _is_interruption(error: BaseException) -> bool:
    """Whether a signal raised this. Inside `sync_to_async`, that reaches only the awaiting task."""
    return is_celery_time_limit(error) or isinstance(error, SystemExit | KeyboardInterrupt)


async def _cancel_tasks(tasks: "WeakSet[asyncio.Task[Any]]") -> None:
    """Cancel the tasks and wait for them, and for any that they start as they end."""
    while unfinished := [task for task in tasks if not task.done()]:
        for task in unfinished:
            # `gather` has cancelled its tasks already, and a second time would end their clean-up.
            if not task.cancelling():
                task.cancel()
        try:
            await asyncio.wait(unfinished)
        except asyncio.CancelledError:
            for task in unfinished:
                task.cancel()
