"""The dispatcher polls a `Backlog`, gives the work to its threads, and sleeps until there is more.

It polls a database target when it is woken, when a known due time has come, after a run, and at
least every `poll_seconds`. Every `renew_seconds` it also lists the targets afresh, and tells each
of them that this process lives.

The polling thread calls no receiver, and none of the threads waits for an alert to be sent.
"""

import logging
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from math import inf
from time import monotonic

from django.db import Error, reset_queries
from django.utils import timezone

from ...common.text import printable
from ...common.threads import start_thread
from ...models import Delivery, silence
from ...receivers.calling.connections import connections_restored
from ..host import peers
from ..host.context import RunContext
from ..host.databases import (
    KEEP_CONNECTIONS_SECONDS,
    DatabaseTarget,
    close_connections,
    leave_the_pool,
)
from ..run.steps import RunResult
from ..storage import notices
from .assignments import Assignment, DatabaseState
from .backlog import Backlog, Outlook, Work
from .thread_pool import ThreadPool
from .turns import MAX_JOBS_PER_TURN

logger = logging.getLogger("cs_webhooks")

# After a run that no job was seen to wait for, a poll can only find what other processes stored.
_RECHECK_SECONDS = 0.2
# A job is due and cannot be taken, because another process holds its resource.
_BLOCKED_SECONDS = 1
# A dispatcher whose poll is this late has a backlog, which a new delivery must not overtake.
_BEHIND_SECONDS = 1
_DATABASE_RETRY_SECONDS = 5
_LARGE_BODY_BYTES = 2**16
# Far off, and still a time that a thread can wait for.
_NEVER_SECONDS = 10**6


class Dispatcher:
    def __init__(
        self,
        kind: str,
        threads: int,
        poll_seconds: float,
        *,
        renew_seconds: float = peers.RENEW_SECONDS,
        jitter: float = 0.2,
        once: bool = False,
        report: Callable[[RunResult], None] | None = None,
    ) -> None:
        """`jitter` is the share by which both intervals vary, which keeps processes out of step.

        With `once`, the dispatcher stops when nothing is due. `report` is told of every run.
        """
        self._kind = kind
        self._poll_seconds = poll_seconds
        self._renew_seconds = renew_seconds
        self._jitter = jitter
        self._once = once
        self._report = report
        self._pool = ThreadPool(threads, self._run_assignment)
        self._changed = self._pool.changed
        self._states: dict[DatabaseTarget, DatabaseState] = {}
        self._home: DatabaseTarget | None = None
        self._renew_at = 0.0
        self._calling_thread: threading.Thread | None = None
        self._stopped = threading.Event()
        self._is_polling = False
        #: Set after the first poll, in which the database driver imports more of its modules.
        self.has_polled = threading.Event()

    def start(self, home: DatabaseTarget | None = None) -> None:
        """Serve `home` and its siblings. By default that is the target of a new thread."""
        self._home = home
        start_thread("cs-dispatcher", self._loop)

    def run(self) -> None:
        """Start, with this thread as one of the pool's, and return once all has stopped."""
        self._calling_thread = threading.current_thread()
        self._pool.count_calling_thread()
        self.start(DatabaseTarget.current())
        try:
            # The calling thread must not stay pinned to a database.
            copy_context().run(self._pool.serve_until_stopped)
        except SystemExit:
            # The host is ending the process, so the other threads begin no further call.
            self._cut_runs_short()
            self.stop()
            self._stopped.wait(_BLOCKED_SECONDS)
            raise
        self._stopped.wait()

    def wake(self, delivery: Delivery | None = None) -> None:
        """Say that something is due in the caller's target. A `delivery` saves reading it again."""
        with self._changed:
            state = self._get_state(DatabaseTarget.current())
            if delivery and self._may_skip_the_poll(delivery, state):
                self._pool.add(Assignment(state, Work([delivery])))
            else:
                self._poll_within(state, 0)

    def wake_unless_stopping(self) -> bool:
        """Return False if it is too late for another poll."""
        with self._changed:
            self.wake()
            return not self._pool.is_stopping

    def submit(self, function: Callable[[], None]) -> None:
        """Have one of the threads call a function in the caller's target."""
        with self._changed:
            state = self._get_state(DatabaseTarget.current())
            self._pool.add(Assignment(state, function=function))

    def stop(self, patience_seconds: float = 0) -> None:
        """Begin no more jobs, once those that are waiting have had this long to be begun."""
        with self._changed:
            deadline = monotonic() + patience_seconds
            # A busy thread may have taken a job and not yet begun it.
            while not self._is_idle() and monotonic() < deadline:
                self._changed.wait(min(deadline - monotonic(), 0.02))
            self._pool.stop()

    def join(self, seconds: float) -> None:
        """Give the running jobs this long, and a call that they begin meanwhile as long again."""
        if self._stopped.wait(seconds):
            return
        self._cut_runs_short()
        latest_call = max((each.calling_since for each in self._list_contexts()), default=-inf)
        self._stopped.wait(max(latest_call + seconds - monotonic(), 0))

    # The dispatcher's own thread

    def _loop(self) -> None:
        leave_the_pool()
        with _without_endless_waits():
            while not self._pool.is_stopping:
                if self._renew_at <= monotonic():
                    self._try_to_renew()
                elif state := self._wait_for_poll():
                    self._try_to_poll(state)
                # With DEBUG on, Django keeps the text of every query.
                reset_queries()
            self._shut_down()

    def _wait_for_poll(self) -> DatabaseState | None:
        """Block until a target should be polled, and return it. Return None to renew or to stop."""
        with self._changed:
            while not self._pool.is_stopping and monotonic() < self._renew_at:
                state = self._choose_next_poll()
                poll_at = state.poll_at if state else inf
                if state and poll_at <= monotonic():
                    state.poll_at = inf
                    self._is_polling = True
                    return state
                if self._once and self._is_idle():
                    self.stop()
                else:
                    self._sleep_until(min(poll_at, self._renew_at))
        return None

    def _choose_next_poll(self) -> DatabaseState | None:
        """Return the target whose poll comes first, or None while no thread could take a job."""
        if not self._pool.has_room():
            return None
        return min(self._states.values(), key=lambda state: state.poll_at, default=None)

    def _sleep_until(self, time: float) -> None:
        """Sleep until then, or until woken. A long sleep holds no database connection."""
        now = monotonic()
        keep_connections_until = self._pool.active_at + KEEP_CONNECTIONS_SECONDS
        if now < keep_connections_until:
            time = min(time, keep_connections_until)
        elif time - now > KEEP_CONNECTIONS_SECONDS:
            close_connections()
        self._changed.wait(time - now)

    def _try_to_poll(self, state: DatabaseState) -> None:
        try:
            self._poll(state)
        except Exception as error:
            self._poll_within(state, self._recover_from(error))
        finally:
            self._is_polling = False
            self.has_polled.set()

    def _poll(self, state: DatabaseState) -> None:
        """Give the next turn's work to the threads, and choose when to poll again."""
        self._announce(state)
        with self._changed:
            busy = state.list_busy_resources()
        turn = state.backlog.poll(busy)
        with self._changed:
            # A request may have handed over one of these resources while they were being read.
            busy = state.list_busy_resources()
            taken = [work for work in turn if work.jobs and work.jobs[0].resource in busy]
            for work in turn:
                if work not in taken:
                    self._pool.add(Assignment(state, work))
            if turn:
                self._poll_within(state, 0 if self._once else _RECHECK_SECONDS)
            self._poll_within(state, self._choose_pause(state.backlog.outlook))
        state.backlog.hand_back(taken)

    def _choose_pause(self, outlook: Outlook) -> float:
        if self._once:
            return inf
        # Each renewal brings a poll, so a longer interval needs no poll of its own.
        is_left_to_renewal = self._poll_seconds >= self._renew_seconds
        pauses = [inf if is_left_to_renewal else self._add_jitter(self._poll_seconds)]
        if outlook.has_blocked_work:
            pauses.append(_BLOCKED_SECONDS)
        if outlook.soonest:
            pauses.append(max((outlook.soonest - timezone.now()).total_seconds(), 0))
        return min(pauses)

    def _try_to_renew(self) -> None:
        try:
            self._renew()
        except Exception as error:
            self._renew_at = monotonic() + self._recover_from(error)

    def _renew(self) -> None:
        """List the targets afresh, tell each that this process lives, and have each polled."""
        began_at = monotonic()
        states = self._refresh_targets()
        self._renew_at = began_at + self._add_jitter(self._renew_seconds)
        for state in states:
            # Polling now lets one connection serve both. The poll also reports any trouble.
            self._poll_within(state, 0)
            with suppress(Error):
                self._announce(state)

    def _refresh_targets(self) -> list[DatabaseState]:
        """Add the tenants that are new, and drop those that have gone."""
        self._home = self._home or DatabaseTarget.current()
        self._home.enter()
        targets = self._home.with_siblings()
        with self._changed:
            for target, state in list(self._states.items()):
                has_gone = target.alias == self._home.alias and target not in targets
                if has_gone and not state.taken:
                    del self._states[target]
            return [self._get_state(target) for target in {*targets, *self._states}]

    def _announce(self, state: DatabaseState) -> None:
        state.target.enter()
        if not self._once:
            peers.announce(self._kind, self._pool.size, self._renew_seconds)

    def _recover_from(self, error: Exception) -> float:
        """Log the error, and return the seconds to wait before trying again."""
        logger.warning("The database is unavailable, trying again: %s", printable(error))
        close_connections()
        return _NEVER_SECONDS if self._once else min(self._poll_seconds, _DATABASE_RETRY_SECONDS)

    def _add_jitter(self, seconds: float) -> float:
        return seconds * random.uniform(1 - self._jitter, 1 + self._jitter)

    def _shut_down(self) -> None:
        """Hand back the jobs that no thread has begun, and wait for those that are running."""
        with self._changed:
            states = list(self._states.values())
            waiting = list(self._pool.waiting)
        for state in states:
            with suppress(Error):
                state.target.enter()
                state.backlog.hand_back([each.work for each in waiting if each.state is state])
                peers.withdraw()
        close_connections()
        self._pool.join()
        notices.wait_for_alerts()
        self._stopped.set()

    # The pool's threads

    def _run_assignment(self, assignment: Assignment) -> None:
        needs_poll_at_once = self._once
        try:
            assignment.state.target.enter()
            if assignment.function:
                with connections_restored():
                    assignment.function()
            elif self._run_work(assignment):
                needs_poll_at_once = True
        except BaseException as error:
            # Signal handlers run in the main thread only, so no other gets the host's SystemExit.
            if isinstance(error, SystemExit) and threading.current_thread() is self._calling_thread:
                raise
            logger.exception("A thread's work was cut short. Its deliveries stay due")
            close_connections()
        reset_queries()
        with self._changed:
            assignment.mark_done()
            self._poll_within(assignment.state, 0 if needs_poll_at_once else _RECHECK_SECONDS)

    def _run_work(self, assignment: Assignment) -> bool:
        """Run the assignment's jobs. Return whether the next poll may well find more."""
        may_find_more = assignment.work.calls is not None or assignment.work.is_stale
        with _without_endless_waits():
            for result in assignment.state.backlog.run(assignment.work):
                may_find_more |= result.may_have_woken_others
                if self._report:
                    self._report(result)
        return may_find_more

    # Any thread

    def _poll_within(self, state: DatabaseState, seconds: float) -> None:
        with self._changed:
            time = monotonic() + seconds
            if time < state.poll_at:
                state.poll_at = time
                self._changed.notify_all()

    def _list_contexts(self) -> list[RunContext]:
        return [state.backlog.context for state in list(self._states.values())]

    def _cut_runs_short(self) -> None:
        for context in self._list_contexts():
            context.cut_short = True

    # With the lock held

    def _get_state(self, target: DatabaseTarget) -> DatabaseState:
        if target not in self._states:
            context = RunContext(
                stopping=lambda: self._pool.is_stopping,
                patient=True,
                waiting_work=self._pool.waiting,
            )
            backlog = Backlog(
                context,
                threads=self._pool.size,
                reserving=True,
                ask_for_poll=lambda: self._poll_within(state, 0),
            )
            state = self._states[target] = DatabaseState(target, backlog, poll_at=monotonic())
        return self._states[target]

    def _may_skip_the_poll(self, delivery: Delivery, state: DatabaseState) -> bool:
        """Whether a new delivery can go straight to the threads."""
        waiting_count = len(self._pool.waiting)
        is_poll_late = state.poll_at < monotonic() - _BEHIND_SECONDS
        is_behind = is_poll_late or waiting_count >= MAX_JOBS_PER_TURN
        # A queue of large bodies would fill the memory.
        would_hold_memory = delivery.body_size > _LARGE_BODY_BYTES and waiting_count > 0
        return not (is_behind or would_hold_memory or delivery.resource in state.taken)

    def _has_waiting_work(self) -> bool:
        now = monotonic()
        is_poll_due = any(state.poll_at <= now for state in self._states.values())
        return is_poll_due or bool(self._pool.waiting)

    def _is_idle(self) -> bool:
        return not (self._has_waiting_work() or self._is_polling or self._pool.busy_count)


@contextmanager
def _without_endless_waits() -> Iterator[None]:
    """Have this thread wait neither for an alert's receiver nor for a silent database."""
    with notices.waiting_at_most(0), silence.watched():
        yield
