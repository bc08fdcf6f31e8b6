"""Bodies and signatures, written without the package's own signing code."""

import hashlib
import hmac
import json
import time
from http.client import HTTPConnection

from django.test import Client

from cs_webhooks.models import Delivery
from cs_webhooks.testing import build_payload
from tests.settings import HMAC_SECRET

URL = "/webhooks/contentstack/"
STACK = "blt0000000000000000"
HMAC_HEADER = "X-Contentstack-HMAC-Signature"


def body_of(event="entry_published", **options):
    """From an event type, a payload or bytes."""
    if isinstance(event, str):
        event = build_payload(event, **{"concise": True, "api_key": STACK, **options})
    return event if isinstance(event, bytes) else json.dumps(event).encode()


def signed(body, secret=HMAC_SECRET, age=0):
    now = int(time.time() - age)
    digest = hmac.new(secret.encode(), b"%d." % now + body, hashlib.sha256).hexdigest()
    return {HMAC_HEADER: f"t={now},v1={digest}"}


def post(body, headers=None, url=URL, content_type="application/json", **extra):
    """Signed with HMAC, unless there are `headers`."""
    headers = signed(body) if headers is None else headers
    client = Client(enforce_csrf_checks=True)
    return client.generic("POST", url, body, content_type, headers=headers, **extra)


def send(event="entry_published", headers=None, url=URL, **options):
    """Post an authentic event and return its row."""
    body = body_of(event, **options)
    response = post(body, {**signed(body), **(headers or {})}, url)
    assert response.status_code == 200, response.content
    return Delivery.objects.get(pk=response.json()["id"])


def post_to(port, body, headers=None, timeout=20, **options):
    """Over a real connection. Returns the status and the answer."""
    connection = HTTPConnection("127.0.0.1", port, timeout=timeout)
    try:
        connection.request(
            "POST", URL, body, signed(body) if headers is None else headers, **options
        )
        response = connection.getresponse()
        return response.status, json.loads(response.read())
    finally:
        connection.close()
