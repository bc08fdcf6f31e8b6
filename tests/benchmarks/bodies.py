"""Unique, signed bodies in the shape of a full entry publish."""

import hmac
import json
import random
import time
from uuid import uuid4

SECRET = "the-benchmarks-secret"

_chance = random.Random(7)
_WORDS = [
    "".join(_chance.choices("etaoinshrdlucmfw", k=_chance.randint(2, 9))) for _ in range(3000)
]
_FIELD = {"data_type": "text", "mandatory": False, "unique": False, "multiple": False}


def body(size):
    """Of an 8 KB body, about half is the content type's schema and half is prose."""
    schema = [
        {"uid": word, "display_name": word.title(), **_FIELD, "field_metadata": {"version": 3}}
        for word in _WORDS[: min(size // 300, 200)]
    ]
    entry = {"uid": f"blt{uuid4().hex[:16]}", "title": "A title", "locale": "en-us", "_version": 3}
    data = {"entry": entry, "content_type": {"uid": "article", "schema": schema}}
    data.update(environment={"name": "production"}, locale="en-us", status="success")
    payload = {"module": "entry", "event": "publish", "api_key": "blt0", "data": data}
    payload["triggered_at"] = "2026-01-01T00:00:00.000Z"
    room = max(size - len(_encode(payload)), 0)
    entry["text"] = " ".join(_chance.choices(_WORDS, k=room // 5))[:room]
    return _encode(payload)


def headers(body):
    now = int(time.time())
    signature = hmac.digest(SECRET.encode(), b"%d.%b" % (now, body), "sha256").hex()
    return {
        "Content-Type": "application/json",
        "User-Agent": "Contentstack",
        "X-Contentstack-HMAC-Signature": f"t={now},v1={signature}",
        "X-Contentful-Topic": "ContentManagement.Entry.publish",
    }


def _encode(payload):
    return json.dumps(payload, separators=(",", ":")).encode()
