"""Call Details: one delivery's request, answer and attempts."""

import json
from typing import Any
from urllib.parse import urlencode
from uuid import uuid4

from django.core.exceptions import PermissionDenied
from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext_lazy as _

from ..common.text import printable
from ..models import Attempt, Burst, Delivery, Status
from ..operations.reruns import ELIGIBLE
from ..processing import rules as progress
from ..processing.bursts import IN_BURST
from . import columns
from .base import ModelAdmin, delivery_url, keeping_filters, render, viewable_delivery
from .highlight import SHOWN_BYTES, highlight
from .reruns import LABELS, may

REASONS = {
    "no_receiver": _("Nothing is connected to this event's signal."),
    "filtered_out": _("Receivers are connected to this event, but their filters did not match."),
    "waiting": _(
        "A receiver is waiting until it has finished an earlier delivery of this resource."
    ),
    IN_BURST: _("This delivery is part of a burst, and has the burst's status."),
    "receiver_failed": _("A receiver raised an error."),
    "receiver_crashed": _("The process died while it ran a receiver."),
    "receiver_missing": _("A receiver that has not succeeded is no longer connected."),
    "same_bytes": _("An earlier delivery has exactly the same body."),
    "same_request": _("An earlier delivery has the same event and request id."),
    "same_event": _("A recent delivery has the same body but for its time."),
    "superseded": _("A later event had already been delivered, so this missed one was not run."),
}
# Each outcome's label, and the status whose colour it takes.
_OUTCOMES = {
    progress.SUCCEEDED: (_("Succeeded"), Status.SUCCEEDED),
    progress.GATHERED: (_("Joined a burst"), Status.SUCCEEDED),
    progress.WAITING: (_("Waiting"), Status.PENDING),
    progress.FAILED: (_("Failed"), Status.FAILED),
    progress.CRASHED: (_("Process died"), Status.FAILED),
    progress.MISSING: (_("No longer connected"), Status.FAILED),
}


def call_details(log: ModelAdmin, request: HttpRequest, pk: str) -> HttpResponse:
    if request.method not in ("GET", "HEAD"):
        raise PermissionDenied
    row = viewable_delivery(log, request, pk)
    row.refresh_from_db(fields=["body", "headers", "progress"])
    body = bytes(row.body)
    answer: dict[str, Any] = {"id": row.pk}
    if row.status == Status.REJECTED:
        answer = {"code": row.reason, "detail": row.detail}
    context = {
        "title": _("Call details"),
        "original": row,
        "row": row,
        "call_status": columns.call_status(row),
        "explanation": row.detail or REASONS.get(row.reason),
        "summary": _summary(row),
        "related": _related(log, row),
        "headers": sorted((printable(k), printable(v)) for k, v in row.headers.items()),
        "body": highlight(body),
        "kept_size": len(body),
        "shown_size": min(len(body), SHOWN_BYTES),
        "answer": highlight(json.dumps(answer).encode()),
        "attempts": _attempts(row.attempts.all()),
        "running": _running(row),
        "bursts": [(burst, _attempts(burst.attempts.all())) for burst in _bursts(row)],
        "token": uuid4().hex,
        "buttons": [
            (label, keeping_filters(log, request, delivery_url(log, trigger, row.pk)))
            for trigger, label in LABELS.items()
            if row.status in ELIGIBLE[trigger] and may(request, trigger)
        ],
    }
    return render(log, request, "details", context)


def _summary(row: Delivery) -> list[tuple[object, str]]:
    retry_at = row.status == Status.RETRYING and row.next_attempt_at
    facts = [
        (_("Called at"), columns.exact_time(row.received_at)),
        (_("Event type"), row.event_type),
        (_("Title"), row.title),
        (_("Uid"), row.uid),
        (_("Content type"), row.content_type),
        (_("Environment"), row.environment),
        (_("Locale"), row.locale),
        (_("Branch"), row.branch),
        (_("Release"), row.release_uid),
        (_("Endpoint"), row.endpoint),
        (_("Origin"), row.get_origin_display()),
        (_("Request id"), row.request_id),
        (_("Execution"), row.execution_uid),
        (_("Reason code"), row.reason),
        (_("Next attempt"), retry_at and columns.exact_time(retry_at)),
    ]
    return [(label, printable(value)) for label, value in facts if value]


def _related(log: ModelAdmin, row: Delivery) -> list[tuple[object, str]]:
    def listing(**query: object) -> str:
        return f"{delivery_url(log, 'changelist')}?{urlencode(query)}"

    release = row.release_uid or (row.uid if row.module == "release" else "")
    links: list[tuple[object, str]] = []
    if row.duplicate_of_id:
        links.append((_("The original"), delivery_url(log, "change", row.duplicate_of_id)))
    if row.resource:
        links.append((_("History of this resource"), listing(resource=row.resource)))
    if release:
        links.append((_("Items of this release"), listing(release_uid=release)))
    return links


def _running(row: Delivery) -> list[str]:
    return list(row.calls.filter(state="running").values_list("receiver", flat=True))


def _bursts(row: Delivery) -> list[Burst]:
    mine = Burst.deliveries.through.objects.filter(delivery=row).values("burst")
    bursts = Burst.objects.filter(pk__in=mine).annotate(size=Count("deliveries"))
    return list(bursts.order_by("pk").prefetch_related("attempts"))


def _attempts(attempts: Any) -> list[tuple[Attempt, list[dict[str, Any]]]]:
    return [(attempt, [_result(result) for result in attempt.results]) for attempt in attempts]


def _result(result: dict[str, Any]) -> dict[str, Any]:
    label, colour = _OUTCOMES[result["outcome"]]
    duration = result["duration"]
    milliseconds = None if duration is None else duration * 1000
    return {**result, "label": label, "colour": colour, "milliseconds": milliseconds}
