"""`deliver`: one event through the view and its receivers, for a test."""

from collections.abc import Mapping
from typing import Any, Unpack

from django.utils import timezone

from ..conf import DEFAULT_ENDPOINT
from ..events.encoding import encode
from ..events.types import TYPES
from ..models import Burst, Delivery
from ..processing.dispatch.backlog import Backlog
from ..processing.dispatch.here import run_deliveries, run_queues
from ..processing.host.context import RunContext
from ..receivers.registry import EventSignal
from ..samples.payloads import build_payload, stack_key
from ..samples.sending import send_locally
from ..signals import unknown_event
from .annotations import EventType, PayloadOptions


def deliver(
    event: EventType | EventSignal | Mapping[str, Any] | bytes,
    /,
    *,
    endpoint: str = DEFAULT_ENDPOINT,
    headers: Mapping[str, str] | None = None,
    raise_errors: bool = True,
    settle_bursts: bool = False,
    **options: Unpack[PayloadOptions],
) -> Delivery:
    """Put an event through the view, run its receivers whatever the runner, and return its row.

    `event` is an event type or its signal, with `options` for `build_payload`, or a whole body.
    The first error of a receiver is raised again here, unless `raise_errors` is false.
    """
    sent = send_locally(_build_body(event, endpoint, options), endpoint, headers)
    if sent.delivery is None:
        raise AssertionError(f"The view answered HTTP {sent.status}: {sent.answer.decode()}")
    results = list(run_deliveries([sent.delivery.pk]))
    if any(result.queues for result in results):
        results += run_queues()
    if settle_bursts:
        Burst.objects.filter(open_resource__isnull=False).update(next_attempt_at=timezone.now())
        results += Backlog(RunContext(), [Burst]).drain()
    errors = [error for result in results for error in result.errors]
    if errors and raise_errors:
        raise errors[0]
    sent.delivery.refresh_from_db()
    return sent.delivery


def _build_body(
    event: str | EventSignal | Mapping[str, Any] | bytes, endpoint: str, options: PayloadOptions
) -> bytes:
    if isinstance(event, EventSignal):
        event = _find_event_type(event)
    if isinstance(event, str) and not event.lstrip().startswith("{"):
        options.setdefault("api_key", stack_key(endpoint))
        return encode(build_payload(event, **options))
    if options:
        raise TypeError(f"{', '.join(options)} can be given with an event type, not with a body.")
    if isinstance(event, str):
        return event.encode()
    if isinstance(event, bytes):
        return event
    return encode(dict(event))


def _find_event_type(signal: EventSignal) -> str:
    if signal.name not in TYPES and signal is not unknown_event:
        raise ValueError(
            f"{signal.name} is not the signal of an event type. Deliver an event that leads to "
            "it, such as entry_published."
        )
    return signal.name
