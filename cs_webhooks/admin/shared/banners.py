"""The warnings that stand above the log and above the receivers."""

from collections.abc import Sequence
from typing import NamedTuple

from django.http import HttpRequest
from django.utils.translation import gettext

from ...models import CallState, Process, Receiver
from ...operations import findings, health, schedule_report
from ...operations.findings import Finding
from ...operations.status_figures import TaskFigures
from .base import ModelAdmin, admin_url, delivery_url, log_url
from .permissions import can_view, has_permission


class Banner(NamedTuple):
    message: str
    link_label: str = ""
    link_url: str = ""
    #: The log, filtered to the calls that the banner's Discard button is for.
    discard_url: str = ""


def build_banner(
    model_admin: ModelAdmin, request: HttpRequest, finding: Finding, *, is_on_log: bool
) -> Banner:
    """The log links to the Receivers page, and that page has the buttons."""
    if finding.delivery_id:
        url = delivery_url(model_admin, "change", finding.delivery_id)
        return Banner(finding.message, gettext("See the delivery"), url)
    if finding.code == "hung":
        # A burst has no page of its own.
        url = log_url(model_admin, receiver=finding.receiver, state=CallState.RUNNING)
        return Banner(finding.message, gettext("See the delivery"), url)
    if is_on_log and finding.receiver:
        url = _get_receivers_url(model_admin, request)
        return Banner(finding.message, gettext("See the receivers"), url)
    if is_on_log:
        url = _get_receivers_url(model_admin, request, "#cs-processes")
        return Banner(finding.message, gettext("See what is running"), url)
    if finding.to_discard:
        url = log_url(model_admin, receiver=finding.receiver, state=",".join(finding.to_discard))
        discard_url = url if has_permission(request, "discard") else ""
        return Banner(finding.message, gettext("See the deliveries"), url, discard_url)
    return Banner(finding.message)


def warn_about_processes(processes: Sequence[Process]) -> list[Banner]:
    return [Banner(finding.message) for finding in findings.about_processes(processes)]


def get_resume_url(model_admin: ModelAdmin, request: HttpRequest) -> str | None:
    """Return where a Resume button posts to, or None if the user may not resume."""
    if not can_view(model_admin.admin_site, request, Receiver):
        return None
    if not has_permission(request, "pause", "receiver"):
        return None
    return admin_url(model_admin, Receiver, "resume")


def warn_about_schedule(
    model_admin: ModelAdmin, request: HttpRequest, tasks: dict[str, TaskFigures]
) -> list[Banner]:
    messages = [*schedule_report.list_problems(tasks), *schedule_report.list_warnings(tasks)]
    url = _get_receivers_url(model_admin, request, "#cs-housekeeping")
    return [Banner(message, gettext("See the scheduled tasks"), url) for message in messages]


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
