"""The status report's lines about the housekeeping tasks."""

from collections.abc import Iterator

from ..operations.status_figures import TaskFigures
from ..operations.times import format_time


def list_task_lines(tasks: dict[str, TaskFigures]) -> Iterator[str]:
    yield "Housekeeping:" if tasks else "Housekeeping: nothing is scheduled, and nothing has run"
    for name, task in tasks.items():
        interval = task["interval_seconds"]
        yield f"  {name}: every {interval:.10g} s" if interval else f"  {name}: not scheduled"
        for line in _describe_task(task):
            yield f"    {line}"


def _describe_task(task: TaskFigures) -> Iterator[str]:
    run = task["last_run"]
    if run:
        started_at = format_time(run["started_at"])
        yield f"last run: {started_at}, by {run['started_by']}, {run['outcome']}"
        for line in (*run["found"].splitlines(), *run["error"].splitlines()):
            yield f"  {line}"
    yield f"last success: {format_time(task['last_success'])}"
    if task["running_since"]:
        yield f"running since: {format_time(task['running_since'])}"
    if task["next_run"]:
        yield f"next run: {format_time(task['next_run'])}"
