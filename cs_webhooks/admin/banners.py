"""The warnings that stand above the log and above the receivers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from django.http import HttpRequest
from django.utils.translation import gettext

from ..models import Process, Receiver
from ..operations import findings, health
from .action_request import may
from .base import ModelAdmin, can_view, delivery_url, log_url, url_of


class Banner(NamedTuple):
    message: str
    label: str = ""
    url: str = ""


def about_work(page: ModelAdmin) -> list[Banner]:
    """Receivers that hang, and resources that loop."""
    hung, loops, banners = health.hung_calls(), health.looping_resources(), []
    for call, finding in zip(hung, findings.about_hung(hung), strict=True):
        url = log_url(page, receiver=call.receiver, state=call.state)
        if call.delivery_id:
            url = delivery_url(page, "change", call.delivery_id)
        banners.append(Banner(finding.message, gettext("See the delivery"), url))
    for loop, finding in zip(loops, findings.about_loops(loops), strict=True):
        url = log_url(page, uid=loop.uid)
        banners.append(Banner(finding.message, gettext("See its deliveries"), url))
    return banners


def about_processes(processes: Sequence[Process]) -> list[Banner]:
    return [Banner(finding.message) for finding in findings.about_processes(processes)]


def paused(log: ModelAdmin, request: HttpRequest) -> dict[str, Any]:
    may_resume = can_view(log, request, Receiver) and may(request, "pause", "receiver")
    return {
        "paused": health.paused_receivers(),
        "resume_url": may_resume and url_of(log, Receiver, "resume"),
    }
