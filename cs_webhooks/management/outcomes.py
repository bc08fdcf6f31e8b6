"""What became of a request that a command sent, and what to do if its receivers did not run."""

import json
import shlex
from collections.abc import Iterator
from urllib.parse import urljoin, urlsplit

from ..events.types import UNKNOWN
from ..intake.addresses import endpoint_path
from ..models import Burst, Call, CallState, Delivery, Status
from ..operations.control import waits_for
from ..operations.findings import about_processes
from ..operations.health import live_processes, paused_receivers
from ..operations.receivers import failing_calls
from ..receivers.explain import advice, explain
from ..receivers.registry import signals_for
from .times import format_time

_MOST_VERDICTS = 20
_MANAGE = "python manage.py cs_webhooks_"
_LATER: dict[str, str] = {
    CallState.DELAYED: "delayed until",
    CallState.POSTPONED: "postponed until",
    CallState.RETRYING: "retrying at",
}


def is_ours(answer: bytes) -> bool:
    """Whether the view gave this answer, and not another page or a proxy."""
    try:
        content = json.loads(answer)
    except (ValueError, RecursionError):
        return False
    return isinstance(content, dict) and content.keys() in ({"id"}, {"code", "detail"})


def about_a_strange_answer(status: int, url: str, endpoint: str) -> str:
    path = endpoint_path(endpoint)
    if path is None:
        return (
            "This project's URLs do not include cs_webhooks.urls. Add "
            'path("webhooks/", include("cs_webhooks.urls")) to its urlpatterns.'
        )
    if urlsplit(url).path.rstrip("/") != path.rstrip("/"):
        return f"This project has the endpoint at {path}. Try --url {urljoin(url, path)}"
    causes = {
        3: "It redirects, perhaps to https or a login page. Give the final URL.",
        400: "Is this host in ALLOWED_HOSTS?",
        404: "Is that server running this project's current code?",
    }
    usual = "A proxy or a middleware has answered instead. See the server's log."
    return f"The path is right. {causes.get(status) or causes.get(status // 100, usual)}"


def about_a_delivery(delivery: Delivery) -> Iterator[str]:
    delivery.refresh_from_db(fields=["status", "reason"])
    yield f"{delivery}: {delivery.status}" + (f" ({delivery.reason})" if delivery.reason else "")
    if delivery.event_type == UNKNOWN:
        event = delivery.event
        yield (
            f"No event type has the module {event.module!r:.100}, the event {event.action!r:.100} "
            f"and the status {event.status!r:.100}, so it is sent on unknown_event."
        )
    for attempt in delivery.attempts.all():
        for result in attempt.results:
            error = result["traceback"].strip().rpartition("\n")[2]
            yield f"{result['receiver']}: {result['outcome']}" + (f" ({error})" if error else "")
    yield from _still_to_come(delivery)
    yield from _left_out(delivery)


def _still_to_come(delivery: Delivery) -> Iterator[str]:
    calls = list(Call.objects.filter(delivery=delivery).order_by("number"))
    paused = {row.name for row in paused_receivers()} & {call.receiver for call in calls}
    for name in sorted(paused):
        yield f"{name}: paused. To resume it: {_MANAGE}resume {shlex.quote(name)}"
    for call in calls:
        if call.state in _LATER and call.due_at:
            yield f"{call.receiver}: {_LATER[call.state]} {format_time(call.due_at)}"
        elif call.state == CallState.ELSEWHERE:
            yield f"{call.receiver}: left to a live process that has it."
    for burst in Burst.objects.filter(deliveries=delivery, next_attempt_at__isnull=False):
        yield f"{burst.receiver}: gets it in a burst at {format_time(burst.next_attempt_at)}"
    if any(call.state == CallState.WAITING and call.receiver not in paused for call in calls):
        for first in Delivery.objects.filter(pk__in=waits_for([delivery.pk]).values()):
            yield from _in_the_way(first)
    if delivery.status == Status.PENDING and not delivery.reason:
        yield from (finding.message for finding in about_processes(live_processes()))


def _in_the_way(first: Delivery) -> Iterator[str]:
    yield f"It waits for {first}, an earlier delivery of the same uid, which is {first.status}."
    for failure in failing_calls([first.pk]).get(first.pk, []):
        yield f"  {failure.receiver}: {failure.error}"
    if first.status != Status.PROCESSING:
        yield f"To run that one now: {_MANAGE}retry {first.pk}"
    yield f"To give it up: {_MANAGE}discard {first.pk}"


def _left_out(delivery: Delivery) -> Iterator[str]:
    """Receivers of other signals are only of interest when there was none for this one."""
    unhandled, signals = delivery.status == Status.UNHANDLED, signals_for(delivery.event_type)
    verdicts = sorted(explain(delivery), key=lambda each: each.signal not in signals)
    matching = {each.name for each in verdicts if each.matches}
    if unhandled and matching:
        yield (
            f"The process that ran it lacks {', '.join(sorted(matching))}, which is connected "
            "here. Restart it, and import receivers in AppConfig.ready()."
        )
    lines: dict[str, str] = {}
    for each in verdicts:
        if each.name not in matching and (unhandled or each.signal in signals):
            lines.setdefault(each.name, f"{each.name}: not called. {each.why}")
    yield from list(lines.values())[:_MOST_VERDICTS]
    if len(lines) > _MOST_VERDICTS:
        yield f"Call Details lists {len(lines) - _MOST_VERDICTS} more."
    if unhandled:
        yield from advice(delivery)
