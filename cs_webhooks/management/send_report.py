"""What became of a request that a command sent, and what to do if its receivers did not run."""

import json
import shlex
from collections.abc import Iterator
from itertools import islice
from urllib.parse import urljoin, urlsplit

from ..events.types import UNKNOWN
from ..intake.addresses import endpoint_path, find_hiding_route
from ..models import Burst, Call, CallState, Delivery, Status
from ..operations.error_text import find_heading
from ..operations.findings import about_processes
from ..operations.health import live_processes, paused_receivers
from ..operations.receivers import failing_calls, list_names
from ..operations.times import format_time
from ..operations.waits import Cause, load_waits, waits_for
from ..processing.rules.transitions import Outcome
from ..receivers.explain import advice, explain
from ..receivers.registry import signals_for

_MOST_UNCALLED_RECEIVERS = 20
_MANAGE = "python manage.py cs_webhooks_"
#: The words that come before the due time of a call in each state.
_WORDS_FOR_DUE_TIME: dict[str, str] = {
    CallState.DELAYED: "delayed until",
    CallState.POSTPONED: "postponed until",
    CallState.RETRYING: "retrying at",
}


def is_from_our_view(answer: bytes) -> bool:
    """Whether the webhook's view gave this answer, and not another page or a proxy."""
    try:
        content = json.loads(answer)
    except (ValueError, RecursionError):
        return False
    return isinstance(content, dict) and content.keys() in ({"id"}, {"code", "detail"})


def explain_foreign_answer(status: int, url: str, endpoint: str) -> str:
    """Say what may have answered in place of the webhook's view, and what to do about it."""
    path = endpoint_path(endpoint)
    if path is None:
        return (
            "This project's URLs do not include cs_webhooks.urls. Add "
            'path("webhooks/", include("cs_webhooks.urls")) to its urlpatterns.'
        )
    if urlsplit(url).path.rstrip("/") != path.rstrip("/"):
        return f"This project has the endpoint at {path}. Try --url {urljoin(url, path)}"
    if hidden := find_hiding_route(endpoint):
        return f"{hidden.message} {hidden.hint}"
    if 300 <= status < 400:
        cause = "It redirects, perhaps to https or a login page. Give the final URL."
    elif status == 400:
        cause = "Is this host in ALLOWED_HOSTS?"
    elif status == 404:
        cause = "Is that server running this project's current code?"
    else:
        cause = "A proxy or a middleware has answered instead. See the server's log."
    return f"The path is right. {cause}"


def describe_delivery(delivery: Delivery) -> Iterator[str]:
    """Yield the delivery's status, then what has run, what is still to run and what will not."""
    delivery.refresh_from_db(fields=["status", "reason"])
    yield _with_note(f"{delivery}: {delivery.status}", delivery.reason)
    if delivery.event_type == UNKNOWN:
        event = delivery.event
        yield (
            f"No event type has the module {event.module!r:.100}, the event {event.action!r:.100} "
            f"and the status {event.status!r:.100}, so it is sent on unknown_event."
        )
    for attempt in delivery.attempts.all():
        for result in attempt.results:
            error = find_heading(result["traceback"])
            yield _with_note(f"{result['receiver']}: {result['outcome']}", error)
    yield from _describe_work_to_come(delivery)
    yield from _describe_uncalled_receivers(delivery)


def _with_note(text: str, note: str) -> str:
    return f"{text} ({note})" if note else text


def _describe_work_to_come(delivery: Delivery) -> Iterator[str]:
    calls = list(Call.objects.filter(delivery=delivery).order_by("number"))
    paused = {list_names(row.name)[0] for row in paused_receivers()}
    paused &= {call.receiver for call in calls}
    for name in sorted(paused):
        yield f"{name}: paused. To resume it: {_MANAGE}resume {shlex.quote(name)}"
    yield from _describe_later_calls(calls)
    for name, wait in load_waits([delivery.pk]).get(delivery.pk, {}).items():
        if wait.cause is not Cause.PAUSE:
            until = f", until {format_time(wait.until)}" if wait.until else ""
            yield f"{wait.describe(name)}{until}."
    for burst in Burst.objects.filter(deliveries=delivery, next_attempt_at__isnull=False):
        yield f"{burst.receiver}: gets it in a burst at {format_time(burst.next_attempt_at)}"
    waiting = {call.receiver for call in calls if call.state == CallState.WAITING}
    if waiting - paused:
        for earlier in Delivery.objects.filter(pk__in=waits_for([delivery.pk]).values()):
            yield from _describe_delivery_in_the_way(earlier)
    has_not_run = delivery.status == Status.PENDING and not delivery.reason
    if has_not_run:
        for finding in about_processes(live_processes()):
            yield finding.message


def _describe_later_calls(calls: list[Call]) -> Iterator[str]:
    for call in calls:
        if call.state in _WORDS_FOR_DUE_TIME and call.due_at:
            yield f"{call.receiver}: {_WORDS_FOR_DUE_TIME[call.state]} {format_time(call.due_at)}"
        elif call.state == CallState.ELSEWHERE:
            yield f"{call.receiver}: left to a live process that has it."
        elif call.outcome == Outcome.BLOCKED:
            yield f"{call.receiver}: not called. {call.error_message}"


def _describe_delivery_in_the_way(earlier: Delivery) -> Iterator[str]:
    yield f"It waits for {earlier}, an earlier delivery of the same uid, which is {earlier.status}."
    for failure in failing_calls([earlier.pk]).get(earlier.pk, []):
        yield f"  {failure.receiver}: {failure.error}"
    if earlier.status != Status.PROCESSING:
        yield f"To run that one now: {_MANAGE}retry {earlier.pk}"
    yield f"To give it up: {_MANAGE}discard {earlier.pk}"


def _describe_uncalled_receivers(delivery: Delivery) -> Iterator[str]:
    is_unhandled = delivery.status == Status.UNHANDLED
    signals = signals_for(delivery.event_type)
    verdicts = sorted(explain(delivery), key=lambda verdict: verdict.signal not in signals)
    matching = {verdict.name for verdict in verdicts if verdict.matches}
    if is_unhandled and matching:
        yield (
            f"The process that ran it lacks {', '.join(sorted(matching))}, which is connected "
            "here. Restart it, and import receivers in AppConfig.ready()."
        )
    reason_by_name: dict[str, str] = {}
    for verdict in verdicts:
        # Receivers of other signals are only of interest when this delivery had no receiver.
        is_of_interest = is_unhandled or verdict.signal in signals
        if is_of_interest and verdict.name not in matching:
            reason_by_name.setdefault(verdict.name, verdict.why)
    for name, reason in islice(reason_by_name.items(), _MOST_UNCALLED_RECEIVERS):
        yield f"{name}: not called. {reason}"
    if len(reason_by_name) > _MOST_UNCALLED_RECEIVERS:
        yield f"Call Details lists {len(reason_by_name) - _MOST_UNCALLED_RECEIVERS} more."
    if is_unhandled:
        yield from advice(delivery)
