"""Call Details: one delivery's request, answer, receivers and attempts."""

import json

from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext_lazy as _

from ...events.types import FAIL, get_action, get_phase
from ...models import Attempt, Burst, Delivery, Status, memberships
from ...operations.answers.bodies import fill_in_versions
from ...operations.answers.entries import load_entry_of
from ...operations.answers.outcomes import load_outcomes
from ...operations.answers.release_names import read_release_name
from ...operations.discarding import discardable
from ...operations.reruns import ELIGIBLE
from ...receivers.explain import advice
from ..actions.reruns import LABELS
from ..shared import columns
from ..shared.base import ModelAdmin, delivery_url, preserve_filters, render
from ..shared.formatting import format_exact_time, format_names, shorten
from ..shared.permissions import has_permission
from ..shared.reasons import REASONS
from ..shared.releases import ReleasePanel, build_release_panel
from . import related
from .highlight import SHOWN_BYTES, highlight
from .outcome_text import describe_outcome
from .receiver_rows import Button, build_receiver_rows
from .what_changed import compare_with_previous


def render_call_details(log_admin: ModelAdmin, request: HttpRequest, row: Delivery) -> HttpResponse:
    fill_in_versions([row])
    columns.load_call_problems(log_admin, [row])
    log = log_admin.get_queryset(request)
    bursts = _load_bursts(row)
    attempts = list(Attempt.objects.filter(delivery=row.pk))
    action_urls = {
        action: preserve_filters(log_admin, request, delivery_url(log_admin, action, row.pk))
        for action in (*LABELS, "discard")
        if has_permission(request, action)
    }
    receivers = build_receiver_rows(row, load_outcomes([row.pk])[row.pk], action_urls)
    entry = load_entry_of(row, log)
    context: dict[str, object] = {
        "title": _("Call details"),
        "original": row,
        "row": row,
        "outcome_text": describe_outcome(row, receivers.concerned),
        "failed_in_contentstack": get_phase(row.event_type) == FAIL,
        "answer_status": columns.format_answer(row),
        "outcome": columns.render_outcome(row),
        "buttons": _choose_buttons(row, action_urls),
        "discard_url": action_urls.get("discard"),
        "may_erase": row.uid and has_permission(request, "erase"),
        "explanation": row.detail or _explain_reason(row),
        "advice": advice(row) if row.status == Status.UNHANDLED else [],
        "summary": _list_facts(row),
        "related": related.list_links(log_admin, row),
        "contentstack_url": related.build_contentstack_url(row),
        "receivers": receivers,
        "attempts": attempts,
        "bursts": _pair_with_attempts(bursts),
        "release": _build_release_panel(log_admin, row),
        "entries": [entry] if entry else [],
        "change_reports": compare_with_previous(row, log),
        "history": related.load_history(row, log),
        **_describe_request_and_response(row),
    }
    return render(log_admin, request, "details", context)


def _explain_reason(row: Delivery) -> object:
    """A delivery keeps its reason when its receiver's gate opens, so the gate is believed."""
    states = [wait.state for wait in columns.get_call_problems(row).waits.values()]
    return REASONS.get(states[0] if states and row.reason not in states else row.reason)


def _build_release_panel(log_admin: ModelAdmin, row: Delivery) -> ReleasePanel | None:
    if get_action(row.event_type) != "deploy" or not row.uid:
        return None
    return build_release_panel(log_admin, row.uid, deployment=row)


def _name_release(row: Delivery) -> str:
    name = shorten(read_release_name(row), 100) if row.release_uid else ""
    return f"{name} ({row.release_uid})" if name else row.release_uid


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
    facts = [
        (_("Received"), format_exact_time(row.received_at)),
        (_("Event type"), row.event_type),
        (_("Title"), row.title),
        (_("Version"), "" if row.version is None else str(row.version)),
        (_("URL path"), row.content_path),
        (_("Uid"), row.uid),
        (_("Content type"), row.content_type),
        (_("Environment"), format_names(row.environment, 300)),
        (_("Locale"), format_names(row.locale, 300)),
        (_("Branch"), row.branch),
        (_("Release"), _name_release(row)),
        (_("Endpoint"), row.endpoint),
        (_("Origin"), row.get_origin_display()),
        (_("Request id"), row.request_id),
        (_("Execution"), row.execution_uid),
        (_("Reason code"), row.reason),
        (_("Next attempt"), format_exact_time(row.due_at) if row.due_at else ""),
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
