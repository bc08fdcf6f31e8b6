"""Sending a body to an endpoint: through the view in this process, or over HTTP."""

import json
import time
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from uuid import uuid4

from django.db import DatabaseError
from django.test import RequestFactory

from ..common.fetch import fetch
from ..conf import Endpoint, get_config
from ..intake.addresses import endpoint_path
from ..intake.rows import OWN_REQUEST_ID_PREFIX
from ..models import Delivery
from ..security import hmac_signature
from ..views import LOCAL, WebhookView

REQUEST_ID = "X-Contentstack-Request-ID"


@dataclass(frozen=True)
class Sent:
    status: int
    answer: bytes
    #: The stored row. None for a refusal, and for a server whose database is not this one.
    delivery: Delivery | None


def send_locally(body: bytes, endpoint: str, headers: Mapping[str, str] | None = None) -> Sent:
    """Store a body through the view, which asks no proof of a request made in this process."""
    endpoint_config = get_config().endpoints.get(endpoint)
    given = {name.lower(): value for name, value in (headers or {}).items()}
    usual = {name.lower(): value for name, value in signed_headers(body, endpoint_config).items()}
    request = RequestFactory(HTTP_HOST="localhost").generic(
        "POST", endpoint_path(endpoint) or "/", body, headers={**usual, **given}
    )
    setattr(request, LOCAL, True)
    response = WebhookView.as_view()(request, endpoint=endpoint)
    response.run_now()
    pk = json.loads(response.content).get("id")
    return Sent(response.status_code, response.content, Delivery.objects.filter(pk=pk).first())


def send_over_http(body: bytes, endpoint: Endpoint, url: str) -> Sent:
    """Post a signed body to a server. Raise `OSError` if no answer comes."""
    headers = signed_headers(body, endpoint)
    headers[REQUEST_ID] = OWN_REQUEST_ID_PREFIX + headers[REQUEST_ID]
    reply = fetch(url, headers, timeout=30, limit=2**24, body=body)
    try:
        stored = Delivery.objects.filter(
            request_id=headers[REQUEST_ID], response_status=200
        ).first()
    except DatabaseError:
        stored = None
    return Sent(reply.status, reply.body, stored)


def signed_headers(body: bytes, endpoint: Endpoint | None) -> dict[str, str]:
    """Return every credential in the settings, and a request id that makes this a new event."""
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
