"""The thread that runs the tasks in `SCHEDULE` when they are due.

The thread is apart from those of the receivers, and no process waits for it when it stops. Between
runs it sleeps until the next due time, and makes no query. Without `SCHEDULE` it is never started.
"""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta

from django.db import reset_queries
from django.utils import timezone
from django.utils.module_loading import import_string

from ...common.text import printable
from ...common.threads import start_thread
from ...conf import get_config
from ..host.databases import DatabaseTarget, close_connections, leave_the_pool
from . import task_rows
from .task_runs import TaskInterrupted, TaskRun, record_interruption, record_run

logger = logging.getLogger("cs_webhooks")

# A task can kill its process, as by using up the memory. After this many deaths in a row its run
# is recorded as failed, and it waits for its next interval.
_MOST_CRASHES = 3
_SHORTEST_SLEEP_SECONDS = 0.05
_STOP_CHECK_SECONDS = 0.1

_function_paths: dict[str, str] = {}


def register_task(name: str, function_path: str) -> None:
    """Name a task's function, which takes a `TaskRun`. It is imported when the task first runs."""
    _function_paths[name] = function_path


class Scheduler:
    def __init__(self, after_run: Callable[[TaskRun], None]) -> None:
        """`after_run` is called in the run's target, to wake the runner for what was stored."""
        self._after_run = after_run
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._is_last_pass = threading.Event()
        self._is_stopping = False
        self._current: tuple[DatabaseTarget, TaskRun] | None = None

    def start(self, home: DatabaseTarget | None = None) -> None:
        """Serve `home` and its siblings from now on. By default that is a new thread's target."""
        with self._lock:
            if self._thread or not get_config().schedule:
                return
            self._thread = start_thread("cs-schedule", self._loop, home)

    def finish(self) -> None:
        """Wait until the thread has run what is due now, or until `stop` is called."""
        self._is_last_pass.set()
        while self._thread and self._thread.is_alive() and not self._is_stopping:
            self._thread.join(_STOP_CHECK_SECONDS)

    def stop(self) -> None:
        """Begin no more runs, and have the current run end at its next step. Do not wait."""
        with self._lock:
            self._is_stopping = True
            self._is_last_pass.set()
            if self._current:
                _, run = self._current
                run.must_stop.set()

    def close(self) -> None:
        """Stop, and free the task of a run that is still waiting for an answer from an API."""
        self.stop()
        if self._thread:
            self._thread.join(_STOP_CHECK_SECONDS)
        current = self._current
        if current:
            target, run = current
            with target.visit():
                record_interruption(run)

    def run_due_tasks(self, home: DatabaseTarget) -> datetime:
        """In this thread, run each task that is due. Return when to come back."""
        schedule = get_config().schedule
        # Coming back after the shortest interval also finds new tenants.
        times = [_after_seconds(min(schedule.values(), default=0))]
        for target in home.with_siblings():
            for name, interval_seconds in schedule.items():
                if not self._is_stopping:
                    with target.visit():
                        times.append(self._try_task(name, interval_seconds))
        return min(times)

    def _loop(self, home: DatabaseTarget | None) -> None:
        leave_the_pool()
        while True:
            try:
                home = home or DatabaseTarget.current()
                home.enter()
                come_back_at = self.run_due_tasks(home)
            except (Exception, SystemExit) as error:
                come_back_at = _report_trouble(error)
            close_connections()
            # With DEBUG on, Django keeps the text of every query.
            reset_queries()
            seconds = (come_back_at - timezone.now()).total_seconds()
            # The clock may have been put back since that time was worked out.
            seconds = min([seconds, *get_config().schedule.values()])
            if self._is_last_pass.wait(max(seconds, _SHORTEST_SLEEP_SECONDS)):
                return

    def _try_task(self, name: str, interval_seconds: float) -> datetime:
        try:
            return self._run_if_due(name, interval_seconds)
        except Exception as error:
            return _report_trouble(error)

    def _run_if_due(self, name: str, interval_seconds: float) -> datetime:
        """Return when to read the task's row again."""
        row = task_rows.load_task(name)
        now = timezone.now()
        if row.lease_until and task_rows.is_running(row, now):
            # The holder may be killed, or may give up its claim before the lease ends.
            return min(row.lease_until, _after_seconds(get_config().poll_seconds))
        due_at = task_rows.get_due_time(row, interval_seconds)
        if due_at > now:
            return due_at
        claim = task_rows.claim_task(row, "schedule")
        if claim is None:
            return now
        run = TaskRun(name=name, started_by="schedule", claim=claim, read_until=row.read_until)
        with suppress(TaskInterrupted):
            self._run(run)
        return run.started_at + timedelta(seconds=interval_seconds)

    def _run(self, run: TaskRun) -> None:
        with self._lock:
            self._current = (DatabaseTarget.current(), run)
            if self._is_stopping:
                run.must_stop.set()
        try:
            _run_and_log_failure(run)
        finally:
            self._current = None
        self._after_run(run)


def _run_and_log_failure(run: TaskRun) -> None:
    raised = None
    try:
        with record_run(run):
            _call_task(run)
    except Exception as error:
        if not run.errors:
            # The task has succeeded, and the database has failed to store that.
            raise
        raised = error
    if run.errors:
        errors = printable(get_config().secrets.mask_within("; ".join(run.errors)))
        logger.error("The scheduled task %s failed: %s", run.name, errors, exc_info=raised)


def _call_task(run: TaskRun) -> None:
    run.stop_if_asked()
    if run.claim and run.claim.crashes >= _MOST_CRASHES:
        run.errors.append(
            f"The process that ran this task died {run.claim.crashes} times in a row."
        )
        run.left_a_gap = True
        return
    import_string(_function_paths[run.name])(run)


def _report_trouble(error: BaseException) -> datetime:
    """Log an error that is no task's own, and return when to try again."""
    logger.warning("Could not run the schedule, trying again: %s", printable(error))
    return _after_seconds(get_config().poll_seconds)


def _after_seconds(seconds: float) -> datetime:
    return timezone.now() + timedelta(seconds=seconds)
