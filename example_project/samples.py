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


def post_samples(stack: Any, url: str, secret: str) -> None:
    """`stack` is a fake stack. One of its webhooks is left out, for reconcile to find."""
    _post(url, build_payload("entry_deleted", title="A forged request"), "not the secret")
    for payload in _events(stack):
        status = _post(url, payload, secret)
        if status != 200:
            raise RuntimeError(f"The demo's server answered HTTP {status}.")
    stack.publish(_uid(), title="Rhubarb crumble", content_type="recipe", webhook=False)


def _events(stack: Any) -> Iterator[dict[str, Any]]:
    def change(verb: str, uid: str, **options: Any) -> dict[str, Any]:
        getattr(stack, verb)(uid, webhook=False, **options)
        return dict(stack.dropped.pop())

    tart, offer, release = _uid(), _uid(), _uid()
    draft: dict[str, Any] = {"uid": tart, "title": "Lemon tart", "content_type": "recipe"}
    first = {"serves": 6, "minutes": 75, "summary": "A sharp, set custard in sweet pastry."}
    second = {"serves": 8, "summary": "A sharp, silky custard in crisp pastry.", "tags": ["new"]}
    yield build_payload("content_type_updated", content_type="recipe", title="Recipe")
    yield build_payload("entry_created", fields=first, **draft)
    yield build_payload("workflow_stage_changed", **draft)
    for name in ("lemon-tart.png", "kitchen.heic", "market.heic", "asparagus.heic"):
        yield change("publish", _uid(), title=name, asset=True)
    yield change("publish", environment="staging", fields=first, **draft)
    yield change("publish", offer, title="Winter offer")
    for title, locale in (("Pea soup", "en-us"), ("Crème brûlée", "fr-fr"), ("Spargel", "de-de")):
        item = change("publish", _uid(), title=title, content_type="recipe", locale=locale)
        yield {**item, "source": {"type": "release", "uid": release, "title": "Spring menu"}}
    yield build_payload("release_deployed", uid=release, title="Spring menu")
    for title in ("Our spring opening hours", "Meet the new pastry chef"):
        yield change("publish", _uid(), title=title, content_type="article")
    # Twice, as when Contentstack misses the first answer.
    yield from [change("publish", tart, title="Amalfi lemon tart", fields=second)] * 2
    yield change("unpublish", offer)
    yield change("publish", _uid(), title="Home page", content_type="landing_page")
    yield change("delete", offer)


def _uid() -> str:
    return f"blt{uuid4().hex[:16]}"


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
