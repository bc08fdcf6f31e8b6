"""Call Details: one delivery's request, answer, receivers and attempts."""

import json

from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext_lazy as _

from ..models import Attempt, Burst, Delivery, Status, memberships
from ..operations.control import discardable
from ..operations.reruns import ELIGIBLE
from ..receivers.explain import advice
from . import columns, related
from .base import ModelAdmin, delivery_url, preserve_filters, render
from .comparison import compare_with_previous
from .formatting import format_exact_time, shorten
from .highlight import SHOWN_BYTES, highlight
from .permissions import has_permission
from .reasons import REASONS
from .receiver_rows import Button, build_receiver_rows
from .reruns import LABELS


def render_call_details(log_admin: ModelAdmin, request: HttpRequest, row: Delivery) -> HttpResponse:
    row.refresh_from_db(fields=["body", "headers"])
    columns.load_call_problems(log_admin, [row])
    log = log_admin.get_queryset(request)
    bursts = _load_bursts(row)
    attempts = list(Attempt.objects.filter(delivery=row.pk))
    action_urls = {
        action: preserve_filters(log_admin, request, delivery_url(log_admin, action, row.pk))
        for action in (*LABELS, "discard")
        if has_permission(request, action)
    }
    context: dict[str, object] = {
        "title": _("Call details"),
        "original": row,
        "row": row,
        "call_status": columns.call_status(row),
        "buttons": _choose_buttons(row, action_urls),
        "may_erase": row.uid and has_permission(request, "erase"),
        "explanation": row.detail or REASONS.get(row.reason),
        "advice": advice(row) if row.status == Status.UNHANDLED else [],
        "summary": _list_facts(row),
        "related": related.list_links(log_admin, row),
        "contentstack_url": related.build_contentstack_url(row),
        "receivers": build_receiver_rows(row, attempts, bursts, action_urls),
        "attempts": attempts,
        "bursts": _pair_with_attempts(bursts),
        "comparison": compare_with_previous(row, log),
        "history": related.load_history(row, log),
        **_describe_request_and_response(row),
    }
    return render(log_admin, request, "details", context)


def _choose_buttons(row: Delivery, action_urls: dict[str, str]) -> list[Button]:
    buttons = [
        Button(label, action_urls[trigger])
        for trigger, label in LABELS.items()
        if trigger in action_urls and row.status in ELIGIBLE[trigger]
    ]
    if "discard" in action_urls and discardable(Delivery.objects.filter(pk=row.pk)).exists():
        buttons.append(Button(_("Discard"), action_urls["discard"]))
    return buttons


def _list_facts(row: Delivery) -> list[tuple[object, str]]:
    # While a receiver runs, next_attempt_at holds the end of its lease.
    due_at = None if row.status == Status.PROCESSING else row.next_attempt_at
    facts = [
        (_("Called at"), format_exact_time(row.received_at)),
        (_("Event type"), row.event_type),
        (_("Title"), row.title),
        (_("Uid"), row.uid),
        (_("Content type"), row.content_type),
        (_("Environment"), shorten(row.environment.replace(",", ", "), 300)),
        (_("Locale"), shorten(row.locale.replace(",", ", "), 300)),
        (_("Branch"), row.branch),
        (_("Release"), row.release_uid),
        (_("Endpoint"), row.endpoint),
        (_("Origin"), row.get_origin_display()),
        (_("Request id"), row.request_id),
        (_("Execution"), row.execution_uid),
        (_("Reason code"), row.reason),
        (_("Next attempt"), format_exact_time(due_at) if due_at else ""),
    ]
    return [(label, value) for label, value in facts if value]


def _load_bursts(row: Delivery) -> list[Burst]:
    burst_ids = memberships().filter(delivery=row.pk).values("burst")
    bursts = Burst.objects.filter(pk__in=burst_ids).annotate(size=Count("deliveries"))
    return list(bursts.order_by("pk"))


def _pair_with_attempts(bursts: list[Burst]) -> list[tuple[Burst, list[Attempt]]]:
    attempts = list(Attempt.objects.filter(burst__in=[burst.pk for burst in bursts]))
    return [(burst, [each for each in attempts if each.burst_id == burst.pk]) for burst in bursts]


def _describe_request_and_response(row: Delivery) -> dict[str, object]:
    body = bytes(row.body)
    answer: dict[str, object] = {"id": row.pk}
    if row.status == Status.REJECTED:
        answer = {"code": row.reason, "detail": row.detail}
    return {
        "headers": sorted(row.headers.items()),
        "body": highlight(body),
        "kept_size": len(body),
        "shown_size": min(len(body), SHOWN_BYTES),
        "answer": highlight(json.dumps(answer).encode()),
    }
