"""The one loop: find what is due, give it to the threads, and sleep until there is more."""

import logging
import random
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from math import inf
from time import monotonic

from django.db import Error, reset_queries
from django.utils import timezone

from ..common.text import printable
from ..models import Delivery
from . import invoke, peers
from .context import RunContext
from .databases import DatabaseTarget, close_connections, leave_the_pool
from .dispatcher_state import DatabaseState, Task
from .queue import BATCH, Backlog
from .run_job import RunResult

logger = logging.getLogger("cs_webhooks")

#: A thread keeps its connections for this long after its last work.
LINGER = 1.5
# After a turn that nothing was seen to wait for, a look is only for what came to other processes.
_AFTERTHOUGHT = 0.2
# Something is due and cannot be had: another process holds its resource, or the database is away.
_BLOCKED = 1
# A batch doubles for as long as each is used up within this time.
_BRISK = 0.5
_FOR_EVER = 10**6


class Dispatcher:
    def __init__(
        self,
        kind: str,
        threads: int,
        interval: float,
        *,
        once: bool = False,
        report: Callable[[RunResult], None] | None = None,
    ) -> None:
        """It looks every `interval` seconds at least. With `once` it stops when nothing is due."""
        self._kind, self._threads, self._interval = kind, threads, interval
        self._once, self._report = once, report
        lock = threading.RLock()
        self._for_loop, self._for_threads = threading.Condition(lock), threading.Condition(lock)
        self._sites: dict[DatabaseTarget, DatabaseState] = {}
        self._tasks: deque[Task] = deque()
        self._serving = self._busy = 0
        self._batch, self._fed_at, self._active_at, self._round_at = threads, -inf, -inf, 0.0
        self._stopping = False
        self._stopped = threading.Event()

    def start(self, home: DatabaseTarget | None = None) -> None:
        threading.Thread(target=self._loop, args=[home], name="cs-dispatcher", daemon=True).start()

    def run(self) -> None:
        """Start, with this thread as one of the threads, and return once it has stopped."""
        self._serving += 1
        self.start(DatabaseTarget.current())
        # The caller's thread must not stay pinned to a place.
        copy_context().run(self._serve, stay=True)
        self._stopped.wait()

    def wake(self, delivery: Delivery | None = None) -> None:
        """Something is due in the caller's place. A `delivery` saves reading it again."""
        with self._for_loop:
            state = self._site(DatabaseTarget.current())
            behind = state.look_at < monotonic() - _BLOCKED or len(self._tasks) >= BATCH
            # A queue of large bodies would fill the memory.
            heavy = delivery and delivery.body_size > 2**16 and self._tasks
            if delivery and not (behind or heavy or delivery.resource in state.taken):
                self._add(Task(state, [delivery]))
            else:
                self._look_soon(state, 0)

    def do(self, chore: Callable[[], None]) -> None:
        with self._for_loop:
            self._add(Task(self._site(DatabaseTarget.current()), chore=chore))

    def stop(self, patience: float = 0) -> None:
        """Begin nothing more, once the work at hand has had `patience` seconds to be begun."""
        with self._for_loop:
            deadline = monotonic() + patience
            while self._has_work() and (left := deadline - monotonic()) > 0:
                self._for_loop.wait(min(left, 0.02))
            self._stopping = True
            self._for_loop.notify_all()
            self._for_threads.notify_all()

    def join(self, seconds: float) -> None:
        """Give the deliveries at hand this long, and a call that they begin as long again."""
        if not self._stopped.wait(seconds):
            shifts = [state.backlog.context for state in list(self._sites.values())]
            for context in shifts:
                context.cut_short = True
            latest = max((context.calling_since for context in shifts), default=-inf)
            self._stopped.wait(max(latest + seconds - monotonic(), 0))

    # The loop's own thread

    def _loop(self, home: DatabaseTarget | None) -> None:
        leave_the_pool()
        while not self._stopping:
            state = self._wait_for_a_look()
            try:
                if state:
                    self._look(state)
                elif not self._stopping and self._round_at <= monotonic():
                    self._make_a_round(home := home or DatabaseTarget.current())
            except Exception as error:
                logger.warning("The database is unavailable, trying again: %s", printable(error))
                close_connections()
                pause = _FOR_EVER if self._once else min(self._interval, 5 * _BLOCKED)
                if state:
                    self._look_soon(state, pause)
                else:
                    self._round_at = monotonic() + pause
            reset_queries()
        self._wind_down()

    def _wait_for_a_look(self) -> DatabaseState | None:
        """None when there is something else to do."""
        with self._for_loop:
            while not self._stopping and self._round_at > (now := monotonic()):
                hungry = not self._tasks and self._busy < self._threads
                state = min(self._sites.values(), key=lambda each: each.look_at, default=None)
                until = min(state.look_at if state and hungry else inf, self._round_at)
                if state and until <= now:
                    state.look_at = inf
                    return state
                if self._once and not self._has_work() and not self._busy:
                    self.stop()
                elif now < self._active_at + LINGER:
                    self._for_loop.wait(min(until, self._active_at + LINGER) - now)
                else:
                    if until - now > LINGER:
                        close_connections()
                    self._for_loop.wait(until - now)
        return None

    def _make_a_round(self, home: DatabaseTarget) -> None:
        """Find the places, and say in each that this process lives."""
        home.enter()
        places = home.with_siblings()
        with self._for_loop:
            for target, state in list(self._sites.items()):
                if target.alias == home.alias and target not in places and not state.taken:
                    del self._sites[target]
            sites = [self._site(target) for target in {*places, *self._sites}]
        self._round_at = monotonic() + peers.RENEW_SECONDS * random.uniform(0.8, 1.2)
        for state in sites:
            # One connection serves the round and the looks, which report any trouble.
            self._look_soon(state, 0)
            with suppress(Error):
                self._announce(state)

    def _announce(self, state: DatabaseState) -> None:
        state.target.enter()
        if not self._once:
            peers.announce(self._kind, self._threads)

    def _look(self, state: DatabaseState) -> None:
        self._announce(state)
        brisk = monotonic() - self._fed_at < _BRISK
        self._batch = max(
            min(2 * self._batch, BATCH) if brisk else 0, self._threads - self._busy, 1
        )
        with self._for_loop:
            taken, began = state.in_hand(), timezone.now()
        groups = state.backlog.take(self._batch, taken)
        with self._for_loop:
            taken = state.in_hand()
            for group in groups:
                if group[0].resource not in taken:
                    self._add(Task(state, group))
            if groups:
                more = sum(map(len, groups)) >= self._batch or self._once
                self._fed_at, pause = monotonic(), 0 if more else _AFTERTHOUGHT
            elif self._once:
                pause = inf
            else:
                pause = self._interval * random.uniform(0.8, 1.2)
                if self._interval >= peers.RENEW_SECONDS:
                    pause = inf  # The next round brings a look.
                if soonest := state.backlog.soonest:
                    ahead = (soonest - timezone.now()).total_seconds()
                    pause = min(pause, max(ahead, 0) if soonest > began else _BLOCKED)
            self._look_soon(state, pause)

    def _wind_down(self) -> None:
        with self._for_loop:
            sites, tasks = list(self._sites.values()), list(self._tasks)
        for state in sites:
            with suppress(Error):
                state.target.enter()
                state.backlog.hand_back(job for t in tasks if t.state is state for job in t.group)
                peers.withdraw()
        close_connections()
        with self._for_loop:
            self._for_loop.wait_for(lambda: not self._serving)
        self._stopped.set()

    # The threads that run receivers

    def _serve(self, stay: bool = False) -> None:
        if not stay:
            leave_the_pool()
        while task := self._next_task(stay):
            pause = _AFTERTHOUGHT
            try:
                task.state.target.enter()
                if task.chore:
                    with invoke.connections_restored():
                        task.chore()
                for turn in task.state.backlog.run(task.group) if task.group else ():
                    pause = pause if turn.alone and not self._once else 0
                    if self._report:
                        self._report(turn)
            except BaseException:
                logger.exception("A thread's work was cut short. Its deliveries stay due")
                close_connections()
            # With DEBUG on, Django keeps the text of every query.
            reset_queries()
            with self._for_loop:
                self._busy -= 1
                self._active_at = monotonic()
                for job in task.group[:1]:
                    task.state.taken.pop(job.resource, None)
                self._look_soon(task.state, 0 if self._once else pause)
                if not self._tasks:
                    self._for_loop.notify_all()

    def _next_task(self, stay: bool) -> Task | None:
        with self._for_threads:
            ready = self._for_threads.wait_for(lambda: self._tasks or self._stopping, LINGER)
            if stay and not ready:
                close_connections()
                self._for_threads.wait_for(lambda: self._tasks or self._stopping)
            if self._stopping:
                # A chore is in no table, so nobody else could do it.
                task = next((each for each in self._tasks if each.chore), None)
            else:
                task = self._tasks[0] if self._tasks else None
            if task:
                self._tasks.remove(task)
                task.keep_until(monotonic() + _BLOCKED)
                self._busy += 1
                if not self._tasks and self._busy < self._threads:
                    self._for_loop.notify_all()
                return task
            close_connections()
            self._serving -= 1
            self._for_loop.notify_all()
            return None

    # With the lock held

    def _site(self, target: DatabaseTarget) -> DatabaseState:
        if target not in self._sites:
            backlog = Backlog(
                RunContext(stopping=lambda: self._stopping, patient=True), reserving=True
            )
            self._sites[target] = DatabaseState(target, backlog, monotonic())
        return self._sites[target]

    def _add(self, task: Task) -> None:
        self._tasks.append(task)
        task.keep_until(inf)
        self._active_at = monotonic()
        self._for_threads.notify()
        if self._serving < min(self._threads, self._busy + len(self._tasks)):
            # Where no more can be started, those that there are will do.
            with suppress(RuntimeError):
                threading.Thread(target=self._serve, name="cs-receivers", daemon=True).start()
                self._serving += 1

    def _look_soon(self, state: DatabaseState, seconds: float) -> None:
        with self._for_loop:
            if (time := monotonic() + seconds) < state.look_at:
                state.look_at = time
                self._for_loop.notify_all()

    def _has_work(self) -> bool:
        now = monotonic()
        return bool(self._tasks) or any(state.look_at <= now for state in self._sites.values())
