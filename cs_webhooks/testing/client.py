"""Sending a body to an endpoint: through the view in this process, or over HTTP."""

import json
import time
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack
from uuid import uuid4

from django.db import DatabaseError
from django.test import RequestFactory
from django.utils import timezone

from ..common.fetch import fetch
from ..conf import DEFAULT_ENDPOINT, Endpoint, get_config
from ..events.encoding import encode
from ..intake.addresses import endpoint_path
from ..models import Burst, Delivery
from ..processing.context import RunContext
from ..processing.queue import Backlog, run_deliveries
from ..security import hmac_signature
from ..views import LOCAL, WebhookView
from .annotations import EventType, PayloadOptions
from .payloads import build_payload, stack_key

REQUEST_ID = "X-Contentstack-Request-ID"


@dataclass(frozen=True)
class Sent:
    status: int
    answer: bytes
    #: None for a refusal, and for a server whose database is not this one.
    delivery: Delivery | None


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


def send_locally(body: bytes, endpoint: str, headers: Mapping[str, str] | None = None) -> Sent:
    """Store a body through the view, which asks no proof of a request made in this process."""
    known = get_config().endpoints.get(endpoint)
    given = {name.lower(): value for name, value in (headers or {}).items()}
    usual = {name.lower(): value for name, value in signed_headers(body, known).items()}
    request = RequestFactory(HTTP_HOST="localhost").generic(
        "POST", endpoint_path(endpoint) or "/", body, headers={**usual, **given}
    )
    setattr(request, LOCAL, True)
    response = WebhookView.as_view()(request, endpoint=endpoint)
    response.run_now()
    pk = json.loads(response.content).get("id")
    return Sent(response.status_code, response.content, Delivery.objects.filter(pk=pk).first())


def send_over_http(body: bytes, endpoint: Endpoint, url: str) -> Sent:
    """Raises `OSError` if no answer comes."""
    headers = signed_headers(body, endpoint)
    reply = fetch(url, headers, timeout=30, limit=2**24, body=body)
    try:
        stored = Delivery.objects.filter(
            request_id=headers[REQUEST_ID], response_status=200
        ).first()
    except DatabaseError:
        stored = None
    return Sent(reply.status, reply.body, stored)


def signed_headers(body: bytes, endpoint: Endpoint | None) -> dict[str, str]:
    """All the credentials that the settings hold, and a request id that makes this a new event."""
    headers = {"Content-Type": "application/json", REQUEST_ID: str(uuid4())}
    if endpoint is None:
        return headers
    if endpoint.hmac_secrets:
        now = str(int(time.time()))
        signature = hmac_signature.sign(endpoint.hmac_secrets[0], now, body)
        headers[hmac_signature.HEADER] = f"t={now},v1={signature}"
    if endpoint.basic_auth:
        headers["Authorization"] = f"Basic {b64encode(endpoint.basic_auth[0].encode()).decode()}"
    elif endpoint.bearer_tokens:
        headers["Authorization"] = f"Bearer {endpoint.bearer_tokens[0]}"
    headers.update({name: values[0] for name, values in endpoint.secret_headers.items()})
    # HTTP libraries write a header's text as Latin-1.
    return {name: value.encode().decode("latin-1") for name, value in headers.items()}
