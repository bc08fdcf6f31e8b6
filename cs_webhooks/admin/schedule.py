"""The Housekeeping table on the Receivers page, and the banners about scheduled tasks."""

from typing import NamedTuple

from django.http import HttpRequest
from django.utils import timezone
from django.utils.formats import number_format
from django.utils.html import format_html
from django.utils.timesince import timeuntil
from django.utils.translation import gettext, ngettext

from ..conf import get_config
from ..conf.schedule import TASK_NAMES
from ..models import Receiver, TaskOutcome
from ..operations import schedule_report
from ..operations.status_figures import TaskFigures
from .banners import Banner
from .base import ModelAdmin, admin_url
from .formatting import format_exact_time
from .permissions import can_view


class TaskRow(NamedTuple):
    name: str
    #: None for a task that is not scheduled and has never run.
    figures: TaskFigures | None = None
    interval: str = ""
    outcome_label: str = ""
    duration_seconds: float | None = None
    next_run: str = ""


def build_task_rows() -> list[TaskRow]:
    tasks = schedule_report.report_tasks()
    return [
        _build_row(name, tasks[name]) if name in tasks else TaskRow(name) for name in TASK_NAMES
    ]


def warn_about_schedule(model_admin: ModelAdmin, request: HttpRequest) -> list[Banner]:
    if not get_config().schedule:
        return []
    tasks = schedule_report.report_tasks()
    url = ""
    if can_view(model_admin.admin_site, request, Receiver):
        url = admin_url(model_admin, Receiver, "changelist") + "#cs-housekeeping"
    messages = [*schedule_report.list_problems(tasks), *schedule_report.list_warnings(tasks)]
    return [Banner(message, gettext("See the scheduled tasks"), url) for message in messages]


def _build_row(name: str, figures: TaskFigures) -> TaskRow:
    last_run = figures["last_run"]
    outcome_label = ""
    duration_seconds = None
    if last_run:
        outcome_label = str(dict(TaskOutcome.choices).get(last_run["outcome"], last_run["outcome"]))
        if last_run["ended_at"]:
            duration_seconds = (last_run["ended_at"] - last_run["started_at"]).total_seconds()
    interval = _format_interval(figures["interval_seconds"]) if figures["interval_seconds"] else ""
    next_run = _render_next_run(figures)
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


def _render_next_run(figures: TaskFigures) -> str:
    time = figures["next_run"]
    if time is None:
        return ""
    now = timezone.now()
    if time <= now:
        words = gettext("due now")
    elif (time - now).total_seconds() < 60:
        words = gettext("within a minute")
    else:
        words = gettext("in %(time)s") % {"time": timeuntil(time, now, depth=1)}
    markup = '<time datetime="{}" title="{}">{}</time>'
    return format_html(markup, time.isoformat(), format_exact_time(time), words)
