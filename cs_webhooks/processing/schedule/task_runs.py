"""One run of a housekeeping task, by the schedule or by a command, and its record."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

from django.db import Error
from django.utils import timezone

from ...common.threads import start_thread
from ...conf import get_config
from ...models import TaskOutcome, in_transaction
from ...models.transactions import retry_on_db_error
from ..host.databases import DatabaseTarget, close_connections, leave_the_pool
from ..run.heartbeat import RENEWALS_PER_LEASE
from . import task_rows
from .task_rows import EVERYTHING, TaskClaim, TaskRecord, TaskStarter

logger = logging.getLogger("cs_webhooks")

_JOIN_SECONDS = 1


class TaskInterrupted(BaseException):
    """A scheduled run has to end now. No `except Exception` in a task may catch this."""


@dataclass(kw_only=True)
class TaskRun:
    """A task's function gets this, and notes in it what it has found."""

    name: str
    started_by: TaskStarter
    #: None for a command that runs beside the claim's holder.
    claim: TaskClaim | None = None
    #: False for a command whose options make it do less than, or other than, a scheduled run.
    is_usual: bool = True
    #: When the last usual run began that read all that it should.
    read_until: datetime | None = None
    started_at: datetime = field(default_factory=lambda: timezone.now())
    #: Set when the process is stopping, and when the claim is lost.
    must_stop: threading.Event = field(default_factory=threading.Event)

    #: Lines of counts, for people.
    found: list[str] = field(default_factory=list)
    #: Any error makes the run a failure.
    errors: list[str] = field(default_factory=list)
    #: For a run that is not usual, what it has done as fully as a usual one: the labels with
    #: which the errors of those endpoints or environments begin.
    redone_labels: list[str] = field(default_factory=list)
    #: Whether the next run has to read again what this one should have read.
    left_a_gap: bool = False
    #: The deliveries that the run has stored. The runner is told of them afterwards.
    stored_ids: list[int] = field(default_factory=list)

    @property
    def outcome(self) -> TaskOutcome:
        """The outcome of a run that was not interrupted."""
        return TaskOutcome.FAILED if self.errors else TaskOutcome.SUCCEEDED

    def stop_if_asked(self, *progress: object) -> None:
        """A scheduled task calls this between its steps. It also serves as an `OnProgress`."""
        if self.must_stop.is_set():
            raise TaskInterrupted


@contextmanager
def record_command(name: str, *, is_usual: bool, dry_run: bool) -> Iterator[TaskRun]:
    """Record the block as a run of this task, unless it is a dry run.

    The command takes the task's claim if that is free, so that the schedule starts no run
    meanwhile. Otherwise it runs all the same, which is safe for every task.
    """
    run = TaskRun(name=name, started_by="command", is_usual=is_usual)
    if dry_run:
        yield run
        return
    run.claim = task_rows.claim_task(task_rows.load_task(name), "command")
    with record_run(run):
        yield run


@contextmanager
def record_run(run: TaskRun) -> Iterator[None]:
    """Renew the run's lease during the block, and then store how it ended. Errors pass through."""
    try:
        with _renewing_lease(run):
            yield
    except Exception as error:
        run.errors.append(f"{type(error).__name__}: {error}")
        run.left_a_gap = True
        # The error may be that the database has gone. The lease then runs out.
        with suppress(Error):
            _store_result(run)
        raise
    except BaseException:
        record_interruption(run)
        raise
    _store_result(run)


def record_interruption(run: TaskRun) -> None:
    """Give up the run's claim and leave the task due, so that another process takes it at once."""
    record = TaskRecord(
        started_at=run.started_at,
        started_by=run.started_by,
        outcome=TaskOutcome.INTERRUPTED,
        errors=run.errors,
    )
    with suppress(Error):
        _store(run, record)


def _store_result(run: TaskRun) -> None:
    has_read_everything = run.is_usual and not run.left_a_gap
    record = TaskRecord(
        started_at=run.started_at,
        started_by=run.started_by,
        outcome=run.outcome,
        found="\n".join(filter(None, run.found)),
        errors=run.errors,
        redone=(EVERYTHING,) if run.is_usual else tuple(f"{each}: " for each in run.redone_labels),
        interval_started_at=_choose_start_of_interval(run),
        read_until=run.started_at if has_read_everything else None,
    )
    retry_on_db_error(partial(_store, run, record))


def _store(run: TaskRun, record: TaskRecord) -> None:
    was_released = run.claim is not None and task_rows.release_claim(run.claim, record)
    # A scheduled run that has lost its claim leaves the record to the run that took over.
    if not was_released and run.started_by == "command":
        task_rows.store_record(run.name, record)


def _choose_start_of_interval(run: TaskRun) -> datetime | None:
    """Return None if the run is no reason to put off the next scheduled one."""
    if run.started_by == "command" and (run.errors or not run.is_usual):
        return None
    now = timezone.now()
    interval_seconds = get_config().schedule.get(run.name)
    # A task that takes longer than its interval would otherwise never pause.
    if interval_seconds and (now - run.started_at).total_seconds() >= interval_seconds:
        return now
    return run.started_at


@contextmanager
def _renewing_lease(run: TaskRun) -> Iterator[None]:
    # No other thread can see a claim that was made in an open transaction.
    if run.claim is None or in_transaction():
        yield
        return
    has_ended = threading.Event()
    arguments = [run, run.claim, DatabaseTarget.current(), has_ended]
    thread = None
    # Where no thread can be started, the lease is not renewed.
    with suppress(RuntimeError):
        thread = start_thread("cs-lease", _keep_renewing, *arguments)
    try:
        yield
    finally:
        has_ended.set()
        if thread:
            thread.join(_JOIN_SECONDS)


def _keep_renewing(
    run: TaskRun, claim: TaskClaim, target: DatabaseTarget, has_ended: threading.Event
) -> None:
    leave_the_pool()
    while not has_ended.wait(get_config().lease_seconds / RENEWALS_PER_LEASE):
        try:
            target.enter()
            if not task_rows.renew_claim(claim):
                run.must_stop.set()
                return
        except Error as error:
            logger.warning("Could not renew the lease on the task %s: %s", run.name, error)
        finally:
            close_connections()
