"""The warnings that stand above the log and above the receivers."""

from collections.abc import Sequence
from typing import NamedTuple

from django.http import HttpRequest
from django.utils.translation import gettext

from ...models import Process, Receiver
from ...operations import findings, health, outages, schedule_report
from ...operations.status_figures import TaskFigures
from .base import ModelAdmin, admin_url, delivery_url, log_url
from .permissions import can_view, has_permission


class Banner(NamedTuple):
    message: str
    link_label: str = ""
    link_url: str = ""


def warn_about_processes(processes: Sequence[Process]) -> list[Banner]:
    return [Banner(finding.message) for finding in findings.about_processes(processes)]


def get_resume_url(model_admin: ModelAdmin, request: HttpRequest) -> str | None:
    """Return where a Resume button posts to, or None if the user may not resume."""
    if not can_view(model_admin.admin_site, request, Receiver):
        return None
    if not has_permission(request, "pause", "receiver"):
        return None
    return admin_url(model_admin, Receiver, "resume")


def warn_about_outages(model_admin: ModelAdmin, request: HttpRequest) -> list[Banner]:
    """Warn of the receivers that are down, or that keep failing while `OUTAGE_AFTER` is unset."""
    reports = outages.read_reports()
    messages = [_describe_outage(report) for report in reports.values() if report.down_since]
    for finding in outages.list_warnings(reports):
        # The warning that a slow receiver keeps all threads busy is on that receiver's card.
        if finding.code != "fills_threads":
            messages.append(finding.message)
    url = _get_receivers_url(model_admin, request)
    return [Banner(message, gettext("See the receivers"), url) for message in messages]


def _describe_outage(report: outages.GateReport) -> str:
    """Editors read the log too, so this avoids the word "probe", which the status command uses."""
    text = gettext(
        "The receiver %(name)s is down: %(error)s. Its calls wait. One is tried now and then, "
        "and if it succeeds, the rest run."
    )
    return text % {"name": report.name, "error": report.error.rstrip(".")}


def warn_about_schedule(
    model_admin: ModelAdmin, request: HttpRequest, tasks: dict[str, TaskFigures]
) -> list[Banner]:
    messages = [*schedule_report.list_problems(tasks), *schedule_report.list_warnings(tasks)]
    url = _get_receivers_url(model_admin, request, "#cs-housekeeping")
    return [Banner(message, gettext("See the scheduled tasks"), url) for message in messages]


def warn_about_hung_calls(model_admin: ModelAdmin) -> list[Banner]:
    calls = health.hung_calls()
    banners = []
    for call, finding in zip(calls, findings.about_hung(calls), strict=True):
        if call.delivery_id:
            url = delivery_url(model_admin, "change", call.delivery_id)
        else:
            url = log_url(model_admin, receiver=call.receiver, state=call.state)
        banners.append(Banner(finding.message, gettext("See the delivery"), url))
    return banners


def warn_about_loops(model_admin: ModelAdmin) -> list[Banner]:
    loops = health.looping_resources()
    return [
        Banner(finding.message, gettext("See its deliveries"), log_url(model_admin, uid=loop.uid))
        for loop, finding in zip(loops, findings.about_loops(loops), strict=True)
    ]


def _get_receivers_url(model_admin: ModelAdmin, request: HttpRequest, fragment: str = "") -> str:
    """Return "" if the user cannot open the Receivers page."""
    if not can_view(model_admin.admin_site, request, Receiver):
        return ""
    return admin_url(model_admin, Receiver, "changelist") + fragment
