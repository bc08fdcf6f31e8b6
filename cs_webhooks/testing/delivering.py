"""`deliver`: one event through the view and its receivers, for a test."""

from collections.abc import Mapping
from typing import Any, Unpack

from django.utils import timezone

from ..conf import DEFAULT_ENDPOINT
from ..events.encoding import encode
from ..models import Burst, Delivery
from ..processing.context import RunContext
from ..processing.queue import Backlog, run_deliveries
from ..samples.payloads import build_payload, stack_key
from ..samples.sending import send_locally
from .annotations import EventType, PayloadOptions


def deliver(
    event: EventType | Mapping[str, Any] | bytes,
    /,
    *,
    endpoint: str = DEFAULT_ENDPOINT,
    headers: Mapping[str, str] | None = None,
    raise_errors: bool = True,
    settle_bursts: bool = False,
    **options: Unpack[PayloadOptions],
) -> Delivery:
    """Put an event through the view, run its receivers whatever the runner, and return its row.

    `event` is an event type, with `options` for `build_payload`, or a whole body. The first error
    of a receiver is raised again here, unless `raise_errors` is false.
    """
    if isinstance(event, str) and not event.lstrip().startswith("{"):
        options.setdefault("api_key", stack_key(endpoint))
        body = encode(build_payload(event, **options))
    elif options:
        raise TypeError(f"{', '.join(options)} can be given with an event type, not with a body.")
    elif isinstance(event, str):
        body = event.encode()
    else:
        body = event if isinstance(event, bytes) else encode(dict(event))
    sent = send_locally(body, endpoint, headers)
    if sent.delivery is None:
        raise AssertionError(f"The view answered HTTP {sent.status}: {sent.answer.decode()}")
    turns = list(run_deliveries([sent.delivery.pk]))
    if settle_bursts:
        Burst.objects.filter(open_resource__isnull=False).update(next_attempt_at=timezone.now())
        turns += Backlog(RunContext(), [Burst]).drain()
    errors = [error for turn in turns for error in turn.errors]
    if errors and raise_errors:
        raise errors[0]
    sent.delivery.refresh_from_db()
    return sent.delivery
