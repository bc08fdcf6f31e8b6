"""A dispatcher's threads. They start when there is work, and end when there has been none."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import inf
from time import monotonic

from ...common.threads import start_thread
from ..host.databases import KEEP_CONNECTIONS_SECONDS, close_connections, leave_the_pool
from .assignments import Assignment

# By then a thread has claimed its job, so the database keeps polls away from the resource.
_CLAIM_SECONDS = 1


class ThreadPool:
    def __init__(self, size: int, run: Callable[[Assignment], None]) -> None:
        """Up to `size` threads pass assignments to `run`."""
        self.size = size
        self._run = run
        lock = threading.RLock()
        #: The dispatcher waits on this condition. Its lock guards the state of both objects.
        self.changed = threading.Condition(lock)
        self._work_added = threading.Condition(lock)
        self.waiting: deque[Assignment] = deque()
        self.busy_count = 0
        self._thread_count = 0
        #: When an assignment was last added or finished.
        self.active_at = -inf
        self.is_stopping = False

    def has_room(self) -> bool:
        """Whether a new assignment would begin at once."""
        return not self.waiting and self.busy_count < self.size

    def add(self, assignment: Assignment) -> None:
        with self.changed:
            self.waiting.append(assignment)
            assignment.mark_busy_until(inf)
            self.active_at = monotonic()
            self._work_added.notify()
            if self._thread_count < min(self.size, self.busy_count + len(self.waiting)):
                self._start_thread()

    def stop(self) -> None:
        """Begin no more jobs."""
        with self.changed:
            self.is_stopping = True
            self.changed.notify_all()
            self._work_added.notify_all()

    def join(self) -> None:
        with self.changed:
            self.changed.wait_for(lambda: not self._thread_count)

    def count_calling_thread(self) -> None:
        """Say that this thread is about to call `serve_until_stopped`, so that one fewer starts."""
        with self.changed:
            self._thread_count += 1

    def serve_until_stopped(self) -> None:
        self._serve(stays_when_idle=True)

    def _start_thread(self) -> None:
        # Where no more threads can be started, the existing ones will do.
        with suppress(RuntimeError):
            start_thread("cs-receivers", self._serve_until_idle)
            self._thread_count += 1

    def _serve_until_idle(self) -> None:
        leave_the_pool()
        self._serve(stays_when_idle=False)

    def _serve(self, *, stays_when_idle: bool) -> None:
        while assignment := self._take_assignment(stays_when_idle):
            try:
                self._run(assignment)
            except BaseException:
                self._end_thread()
                raise
            finally:
                self._finish_assignment()

    def _take_assignment(self, stays_when_idle: bool) -> Assignment | None:
        """Block until there is an assignment, and return it. Return None to end the thread."""
        with self._work_added:
            was_woken = self._work_added.wait_for(self._should_wake, KEEP_CONNECTIONS_SECONDS)
            if stays_when_idle and not was_woken:
                close_connections()
                self._work_added.wait_for(self._should_wake)
            assignment = self._choose_assignment()
            if assignment is None:
                self._end_thread()
                return None
            self.waiting.remove(assignment)
            assignment.mark_busy_until(monotonic() + _CLAIM_SECONDS)
            self.busy_count += 1
            if self.has_room():
                self.changed.notify_all()
            return assignment

    def _should_wake(self) -> bool:
        return bool(self.waiting) or self.is_stopping

    def _choose_assignment(self) -> Assignment | None:
        if self.is_stopping:
            # A function is in no table, so no other process could run it.
            return next((each for each in self.waiting if each.function), None)
        return self.waiting[0] if self.waiting else None

    def _finish_assignment(self) -> None:
        with self.changed:
            self.busy_count -= 1
            self.active_at = monotonic()
            if not self.waiting:
                self.changed.notify_all()

    def _end_thread(self) -> None:
        with self.changed:
            close_connections()
            self._thread_count -= 1
            self.changed.notify_all()
