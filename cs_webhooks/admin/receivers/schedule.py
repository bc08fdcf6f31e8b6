"""The Housekeeping table on the Receivers page."""

from typing import NamedTuple

from django.utils.formats import number_format
from django.utils.translation import gettext, ngettext

from ...conf.schedule import TASK_NAMES
from ...models import TaskOutcome
from ...operations.status_figures import TaskFigures
from ..shared.formatting import render_time_until


class TaskRow(NamedTuple):
    name: str
    #: None for a task that is not scheduled and has never run.
    figures: TaskFigures | None = None
    interval: str = ""
    outcome_label: str = ""
    duration_seconds: float | None = None
    next_run: str = ""


def build_task_rows(tasks: dict[str, TaskFigures]) -> list[TaskRow]:
    return [
        _build_row(name, tasks[name]) if name in tasks else TaskRow(name) for name in TASK_NAMES
    ]


def _build_row(name: str, figures: TaskFigures) -> TaskRow:
    last_run = figures["last_run"]
    outcome_label = ""
    duration_seconds = None
    if last_run:
        outcome_label = str(dict(TaskOutcome.choices).get(last_run["outcome"], last_run["outcome"]))
        if last_run["ended_at"]:
            duration_seconds = (last_run["ended_at"] - last_run["started_at"]).total_seconds()
    interval = _format_interval(figures["interval_seconds"]) if figures["interval_seconds"] else ""
    next_run = render_time_until(figures["next_run"]) if figures["next_run"] else ""
    return TaskRow(name, figures, interval, outcome_label, duration_seconds, next_run)


def _format_interval(seconds: float) -> str:
    """Use the largest unit that divides the interval."""
    if seconds % 86400 == 0:
        count = int(seconds // 86400)
        return ngettext("Every day", "Every {count} days", count).format(count=count)
    if seconds % 3600 == 0:
        count = int(seconds // 3600)
        return ngettext("Every hour", "Every {count} hours", count).format(count=count)
    if seconds % 60 == 0:
        count = int(seconds // 60)
        return ngettext("Every minute", "Every {count} minutes", count).format(count=count)
    return gettext("Every {count} s").format(count=number_format(seconds))
