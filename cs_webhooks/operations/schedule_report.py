"""How the housekeeping tasks are doing, in words that the admin and the status command share."""

from contextlib import suppress
from datetime import timedelta

from django.db import DatabaseError
from django.utils import timezone
from django.utils.translation import gettext as _

from ..conf import get_config
from ..conf.schedule import TASK_NAMES
from ..models import ScheduledTask, TaskOutcome
from ..processing.runners.location import Location, choose_location
from ..processing.schedule import task_rows
from .health import MAX_RUNNING_SECONDS
from .status_figures import TaskFigures, TaskRunFigures

_MISSED_TIMES = 2


def report_tasks() -> dict[str, TaskFigures]:
    """Return the figures of each task that is scheduled or has run, by its name."""
    schedule = get_config().schedule
    rows = {row.name: row for row in ScheduledTask.objects.all()}
    tasks = {}
    for name in TASK_NAMES:
        row = rows.get(name)
        if name in schedule:
            tasks[name] = _describe_task(_prepare_row(name, row), schedule[name])
        elif row and (row.started_at or row.running_since):
            tasks[name] = _describe_task(row, None)
    return tasks


def list_problems(tasks: dict[str, TaskFigures]) -> list[str]:
    return [task["problem"] for task in tasks.values() if task["problem"]]


def list_warnings(tasks: dict[str, TaskFigures]) -> list[str]:
    """Where the runner keeps no schedule, say so before a task has missed any of its times."""
    if _runner_keeps_schedule():
        return []
    text = _("The scheduled task {name} has not run yet.")
    return [
        f"{text.format(name=name)} {_say_what_runs_tasks()}"
        for name, task in tasks.items()
        if not (task["last_run"] or task["running_since"] or task["problem"])
    ]


def _prepare_row(name: str, row: ScheduledTask | None) -> ScheduledTask:
    """Make or correct the row, so that a task that no process runs is seen to miss its times."""
    # The report may be made with a database user that can only read.
    with suppress(DatabaseError):
        return task_rows.correct_future_times(row) if row else task_rows.load_task(name)
    return row or ScheduledTask(name=name, created_at=timezone.now())


def _describe_task(row: ScheduledTask, interval_seconds: float | None) -> TaskFigures:
    is_running = task_rows.is_running(row, timezone.now())
    last_run = _describe_last_run(row, is_running)
    next_run = None
    problem = None
    if interval_seconds:
        next_run = None if is_running else task_rows.get_due_time(row, interval_seconds)
        problem = _find_problem(row, interval_seconds, is_running)
    return TaskFigures(
        interval_seconds=interval_seconds,
        running_since=row.running_since if is_running else None,
        last_run=last_run,
        last_success=row.last_success_at,
        next_run=next_run,
        problem=problem,
    )


def _describe_last_run(row: ScheduledTask, is_running: bool) -> TaskRunFigures | None:
    if row.running_since and not is_running:
        # The lease has run out, and no process has taken over yet.
        return TaskRunFigures(
            started_at=row.running_since,
            ended_at=None,
            started_by=row.running_by,
            outcome=TaskOutcome.CRASHED.value,
            found="",
            error="",
        )
    if row.started_at is None:
        return None
    return TaskRunFigures(
        started_at=row.started_at,
        ended_at=row.ended_at,
        started_by=row.started_by,
        outcome=row.outcome,
        found=row.found,
        error=row.error if row.outcome == TaskOutcome.FAILED else "",
    )


def _find_problem(row: ScheduledTask, interval_seconds: float, is_running: bool) -> str | None:
    if row.error:
        if row.outcome == TaskOutcome.FAILED:
            text = _("The last run of the scheduled task {name} failed: {error}")
        else:
            text = _("The scheduled task {name} failed, and no run has made up for it: {error}")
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


def _runner_keeps_schedule() -> bool:
    location = _find_location()
    if location is Location.TASK_QUEUE:
        return get_config().runner == "celery"
    return location in (Location.DISPATCHER, Location.WORKER)


def _say_what_runs_tasks() -> str:
    if not _runner_keeps_schedule():
        return _(
            "This runner keeps no schedule. Run manage.py cs_webhooks_worker --once from cron."
        )
    return {
        Location.DISPATCHER: _("A web process runs it, from its first request on. Is one running?"),
        Location.WORKER: _("Start manage.py cs_webhooks_worker."),
        Location.TASK_QUEUE: _("Celery's sweep starts it. Is a worker running, and beat?"),
    }[_find_location()]


def _find_location() -> Location:
    try:
        return choose_location()
    except Exception:
        # A runner that cannot be loaded must not keep the report from being made.
        return Location.WORKER
