"""A morning's work in a stack, posted over HTTP and signed as Contentstack signs it."""

import hmac
import json
import time
from collections.abc import Iterator
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener
from uuid import uuid4

from cs_webhooks.testing import build_payload


def post_samples(url: str, secret: str) -> None:
    _post(url, build_payload("entry_deleted", title="A forged request"), "not the secret")
    for payload in _events():
        status = _post(url, payload, secret)
        if status != 200:
            raise RuntimeError(f"The demo's server answered HTTP {status}.")


def _events() -> Iterator[dict[str, Any]]:
    def about(title: str, **more: Any) -> dict[str, Any]:
        return {"uid": f"blt{uuid4().hex[:16]}", "title": title, **more}

    tart, offer = about("Lemon tart", content_type="recipe"), about("Winter offer")
    release = about("Spring menu")
    yield build_payload("content_type_updated", content_type="recipe", title="Recipe")
    yield build_payload("entry_created", **tart)
    yield build_payload("workflow_stage_changed", **tart)
    yield build_payload("asset_published", **about("lemon-tart.png"))
    yield build_payload("entry_published", environment="staging", **tart)
    yield build_payload("entry_published", **offer)
    for title, locale in (("Pea soup", "en-us"), ("Crème brûlée", "fr-fr"), ("Spargel", "de-de")):
        item = about(title, content_type="recipe", locale=locale, release_uid=release["uid"])
        yield build_payload("entry_published", **item)
    yield build_payload("release_deployed", **release)
    # Twice, as when Contentstack misses the first answer.
    yield build_payload("entry_published", **tart)
    yield build_payload("entry_published", **tart)
    yield build_payload("entry_unpublished", **offer)
    yield build_payload("entry_published", **about("Home page", content_type="landing_page"))
    yield build_payload("entry_deleted", **offer)


def _post(url: str, payload: dict[str, Any], secret: str) -> int:
    body, now = json.dumps(payload).encode(), int(time.time())
    signature = hmac.digest(secret.encode(), b"%d.%b" % (now, body), "sha256").hex()
    headers = {
        "Content-Type": "application/json",
        "User-Agent": "Contentstack",
        "X-Contentstack-HMAC-Signature": f"t={now},v1={signature}",
    }
    try:
        with build_opener(ProxyHandler({})).open(Request(url, body, headers), timeout=30) as reply:
            return int(reply.status)
    except HTTPError as refusal:
        return refusal.code
