"""Call Details: one delivery's request, answer, receivers and attempts."""

import json
from typing import Any

from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext_lazy as _

from ..models import Attempt, Burst, Delivery, Status, memberships
from ..operations.control import discardable
from ..operations.reruns import ELIGIBLE
from ..receivers.explain import advice
from . import columns, related
from .action_request import may
from .base import ModelAdmin, delivery_url, keeping_filters, render
from .comparison import compare
from .formatting import exact_time, short
from .highlight import SHOWN_BYTES, highlight
from .receiver_rows import receivers_of
from .reruns import LABELS

REASONS = {
    "no_receiver": _("Nothing is connected to this event's signal."),
    "filtered_out": _("Receivers are connected to this event, but their filters did not match."),
    "waiting": _(
        "A receiver is waiting until it has finished an earlier delivery of this resource."
    ),
    "in_burst": _("This delivery is part of a burst, and has the burst's status."),
    "paused": _("A receiver is paused. It gets this delivery, in order, once it is resumed."),
    "delayed": _("A receiver has a delay, which has not yet passed."),
    "postponed": _("A receiver has asked to be called again later."),
    "elsewhere": _("A receiver is left to another live process, which has it connected."),
    "receiver_failed": _("A receiver raised an error."),
    "receiver_crashed": _("The process died while it ran a receiver."),
    "receiver_missing": _("A receiver that has not succeeded is no longer connected."),
    "unreadable": _("The stored row could not be read, so no receiver was called."),
    "same_bytes": _("An earlier delivery has exactly the same body."),
    "same_request": _("An earlier delivery has the same event and request id."),
    "same_event": _("A recent delivery has the same body but for its time."),
    "superseded": _("A later event had made this one out of date, so it was not run."),
}


def call_details(log: ModelAdmin, request: HttpRequest, row: Delivery) -> HttpResponse:
    row.refresh_from_db(fields=["body", "headers"])
    columns.load_troubles(log, [row])
    others, bursts = log.get_queryset(request), _bursts(row)
    attempts = list(Attempt.objects.filter(delivery=row.pk))
    urls = {
        action: keeping_filters(log, request, delivery_url(log, action, row.pk))
        for action in (*LABELS, "discard")
        if may(request, action)
    }
    context = {
        "title": _("Call details"),
        "original": row,
        "row": row,
        "call_status": columns.call_status(row),
        "buttons": _buttons(row, urls),
        "may_erase": row.uid and may(request, "erase"),
        "explanation": row.detail or REASONS.get(row.reason),
        "advice": advice(row) if row.status == Status.UNHANDLED else [],
        "summary": _summary(row),
        "related": related.links(log, row),
        "contentstack_url": related.contentstack_url(row),
        "receivers": receivers_of(row, attempts, bursts, urls),
        "attempts": attempts,
        "bursts": _with_attempts(bursts),
        "comparison": compare(row, others),
        "history": related.history(row, others),
        **_exchange(row),
    }
    return render(log, request, "details", context)


def _buttons(row: Delivery, urls: dict[str, str]) -> list[tuple[object, str]]:
    buttons: list[tuple[object, str]] = [
        (label, urls[trigger])
        for trigger, label in LABELS.items()
        if trigger in urls and row.status in ELIGIBLE[trigger]
    ]
    if "discard" in urls and discardable(Delivery.objects.filter(pk=row.pk)).exists():
        buttons.append((_("Discard"), urls["discard"]))
    return buttons


def _summary(row: Delivery) -> list[tuple[object, str]]:
    # While a receiver runs, the column holds the end of its lease.
    due = row.status != Status.PROCESSING and row.next_attempt_at
    facts = [
        (_("Called at"), exact_time(row.received_at)),
        (_("Event type"), row.event_type),
        (_("Title"), row.title),
        (_("Uid"), row.uid),
        (_("Content type"), row.content_type),
        (_("Environment"), short(row.environment.replace(",", ", "), 300)),
        (_("Locale"), short(row.locale.replace(",", ", "), 300)),
        (_("Branch"), row.branch),
        (_("Release"), row.release_uid),
        (_("Endpoint"), row.endpoint),
        (_("Origin"), row.get_origin_display()),
        (_("Request id"), row.request_id),
        (_("Execution"), row.execution_uid),
        (_("Reason code"), row.reason),
        (_("Next attempt"), due and exact_time(due)),
    ]
    return [(label, value) for label, value in facts if value]


def _bursts(row: Delivery) -> list[Burst]:
    mine = memberships().filter(delivery=row.pk).values("burst")
    bursts = Burst.objects.filter(pk__in=mine).annotate(size=Count("deliveries"))
    return list(bursts.order_by("pk"))


def _with_attempts(bursts: list[Burst]) -> list[tuple[Burst, list[Attempt]]]:
    attempts = list(Attempt.objects.filter(burst__in=[burst.pk for burst in bursts]))
    return [(burst, [each for each in attempts if each.burst_id == burst.pk]) for burst in bursts]


def _exchange(row: Delivery) -> dict[str, Any]:
    body = bytes(row.body)
    answer: dict[str, Any] = {"id": row.pk}
    if row.status == Status.REJECTED:
        answer = {"code": row.reason, "detail": row.detail}
    return {
        "headers": sorted(row.headers.items()),
        "body": highlight(body),
        "kept_size": len(body),
        "shown_size": min(len(body), SHOWN_BYTES),
        "answer": highlight(json.dumps(answer).encode()),
    }
