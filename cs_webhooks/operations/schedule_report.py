"""How the housekeeping tasks are doing, in words that the admin and the status command share."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from django.db import DatabaseError
from django.utils import timezone
from django.utils.translation import gettext as _

from ..conf import get_config
from ..conf.schedule import TASK_NAMES
from ..models import ScheduledTask, TaskOutcome
from ..processing.runners.hosts import freezes_after_answering
from ..processing.schedule import records
from .health import MAX_RUNNING_SECONDS

_MISSED_TIMES = 2


@dataclass(frozen=True)
class LastRun:
    started_at: datetime
    #: None if the process died.
    ended_at: datetime | None = None
    #: "schedule" or "command".
    started_by: str = ""
    outcome: str = TaskOutcome.CRASHED.value
    found: str = ""
    error: str = ""


@dataclass(frozen=True)
class TaskReport:
    """The fields are keys of `cs_webhooks_status --json`, and so are those of `LastRun`."""

    #: None if the task is not in SCHEDULE.
    interval_seconds: float | None
    running_since: datetime | None
    last_run: LastRun | None
    last_success: datetime | None
    #: None if the task is not in SCHEDULE, or is running.
    next_run: datetime | None
    problem: str | None


def report_tasks() -> dict[str, TaskReport]:
    """Return a report on each task that is scheduled or has run, by its name."""
    rows = {row.name: row for row in ScheduledTask.objects.all()}
    schedule = get_config().schedule
    for name in schedule.keys() - rows.keys():
        rows[name] = _start_watching(name)
    reports = {name: _report(rows[name], schedule.get(name)) for name in TASK_NAMES if name in rows}
    return {
        name: report
        for name, report in reports.items()
        if report.interval_seconds or report.last_run or report.running_since
    }


def find_task_problems() -> list[str]:
    """Only a scheduled task can have a problem, so without SCHEDULE this makes no query."""
    if not get_config().schedule:
        return []
    return [report.problem for report in report_tasks().values() if report.problem]


def _start_watching(name: str) -> ScheduledTask:
    """Make the task's row, so that a task that no process ever runs is seen to miss its times."""
    # The report may be made with a database user that can only read.
    with suppress(DatabaseError):
        return records.load_task(name)
    return ScheduledTask(name=name, created_at=timezone.now())


def _report(row: ScheduledTask, interval_seconds: float | None) -> TaskReport:
    is_running = records.is_running(row, timezone.now())
    last_run = _describe_last_run(row, is_running)
    next_run = None
    problem = None
    if interval_seconds:
        next_run = None if is_running else records.get_due_time(row, interval_seconds)
        problem = _find_problem(row, interval_seconds, is_running)
    return TaskReport(
        interval_seconds=interval_seconds,
        running_since=row.running_since if is_running else None,
        last_run=last_run,
        last_success=row.last_success_at,
        next_run=next_run,
        problem=problem,
    )


def _describe_last_run(row: ScheduledTask, is_running: bool) -> LastRun | None:
    if row.running_since and not is_running:
        # The lease has run out, and no process has taken over yet.
        return LastRun(row.running_since, started_by=row.running_by)
    if row.started_at is None:
        return None
    return LastRun(row.started_at, row.ended_at, row.started_by, row.outcome, row.found, row.error)


def _find_problem(row: ScheduledTask, interval_seconds: float, is_running: bool) -> str | None:
    if row.outcome == TaskOutcome.FAILED:
        text = _("The last run of the scheduled task {name} failed: {error}")
        return text.format(name=row.name, error=row.error.partition("\n")[0])
    now = timezone.now()
    allowed = timedelta(seconds=_MISSED_TIMES * interval_seconds)
    if is_running and row.running_since:
        running_for = now - row.running_since
        if running_for <= max(allowed, timedelta(seconds=MAX_RUNNING_SECONDS)):
            return None
        text = _(
            "The scheduled task {name} has been running for {seconds:.0f} s, and has missed two of "
            "its times. If it hangs, restart its process."
        )
        return text.format(name=row.name, seconds=running_for.total_seconds())
    if now - (row.interval_started_at or row.created_at) <= allowed:
        return None
    text = _("The scheduled task {name} has missed two of its times.")
    return f"{text.format(name=row.name)} {_say_what_runs_tasks()}"


def _say_what_runs_tasks() -> str:
    config = get_config()
    if config.runner == "celery":
        return _("Celery's sweep starts it. Is a worker running, and beat?")
    if config.runner == "worker":
        return _("Start manage.py cs_webhooks_worker.")
    if config.runner == "after_response" and config.threads and not freezes_after_answering():
        return _("A web process runs it, from its first request on. Is one running?")
    return _("This runner keeps no schedule. Run manage.py cs_webhooks_worker --once from cron.")
