"""A morning's work in a stack, posted over HTTP and signed as Contentstack signs it."""

import hmac
import json
import time
from collections.abc import Iterator
from itertools import chain
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener
from uuid import uuid4

from django.utils.text import slugify

from cs_webhooks.testing import build_payload

EDITED_TITLE = "Amalfi lemon tart"
PHOTO_URL = "https://images.example.com/lemon-tart.png"
RELEASE_NAME = "Spring menu"
RELEASE_ITEMS = {"Pea soup": "en-us", "Crème brûlée": "fr-fr", "Spargel": "de-de"}
MISSING_RELEASE_ITEM = "Nettle risotto"
PRODUCTS = ("Apron", "Whisk", "Tart tin", "Rolling pin", "Pastry brush", "Zester", "Tea towel")

Payload = dict[str, Any]


def post_samples(stack: Any, url: str, secret: str) -> None:
    """`stack` is a fake stack. One of its webhooks is left out, for reconcile to find."""
    _post(url, build_payload("entry_deleted", title="A forged request"), "not the secret")
    for payload in chain(_deploy_a_release(stack), _edit_the_site(stack), _stock_the_shop(stack)):
        status = _post(url, payload, secret)
        if status != 200:
            raise RuntimeError(f"The demo's server answered HTTP {status}.")
    stack.publish(_make_uid(), webhook=False, **_describe_entry("Rhubarb crumble", "recipe"))


def _stock_the_shop(stack: Any) -> Iterator[Payload]:
    """Publish enough products for their receiver to count as down."""
    for title in PRODUCTS:
        yield _change(stack, "publish", _make_uid(), **_describe_entry(title, "product"))


def _deploy_a_release(stack: Any) -> Iterator[Payload]:
    """The release names one more item than there are webhooks for."""
    source = {"type": "release", "uid": _make_uid(), "title": RELEASE_NAME}
    items = [_describe_release_item(_make_uid(), MISSING_RELEASE_ITEM, "en-us")]
    for title, locale in RELEASE_ITEMS.items():
        uid = _make_uid()
        items.append(_describe_release_item(uid, title, locale))
        payload = _change(stack, "publish", uid, locale=locale, **_describe_entry(title, "recipe"))
        yield {**payload, "source": source}
    fields = {"items": items}
    yield build_payload("release_deployed", uid=source["uid"], title=RELEASE_NAME, fields=fields)


def _describe_release_item(uid: str, title: str, locale: str) -> Payload:
    return {
        "uid": uid,
        "title": title,
        "version": 1,
        "action": "publish",
        "content_type_uid": "recipe",
        "locale": locale,
    }


def _edit_the_site(stack: Any) -> Iterator[Payload]:
    tart = _make_uid()
    offer = _make_uid()
    chef = _make_uid()
    photo = _make_uid()
    draft: dict[str, Any] = {"uid": tart, "title": "Lemon tart", "content_type": "recipe"}
    first = {
        "url": "/recipes/lemon-tart",
        "serves": 6,
        "minutes": 75,
        "summary": "A sharp, set custard in sweet pastry.",
        "author": [{"uid": chef, "_content_type_uid": "author"}],
        "image": {"uid": photo, "url": PHOTO_URL},
    }
    second = {"serves": 8, "summary": "A sharp, silky custard in crisp pastry.", "tags": ["new"]}
    yield build_payload("content_type_updated", content_type="recipe", title="Recipe")
    yield build_payload("entry_created", fields=first, **draft)
    yield build_payload("workflow_stage_changed", fields=first, **draft)
    yield _change(stack, "publish", chef, **_describe_entry("Ada Baker", "author"))
    photo_file = {"title": "lemon-tart.png", "fields": {"url": PHOTO_URL}}
    yield _change(stack, "publish", photo, asset=True, **photo_file)
    for name in ("kitchen.heic", "market.heic", "asparagus.heic"):
        yield _change(stack, "publish", _make_uid(), title=name, asset=True)
    yield _change(stack, "publish", environment="staging", fields=first, **draft)
    yield _change(stack, "publish", environment="production", **draft)
    yield _change(stack, "publish", offer, **_describe_entry("Winter offer", "blog_post"))
    for title in ("Our spring opening hours", "Meet the new pastry chef"):
        yield _change(stack, "publish", _make_uid(), **_describe_entry(title, "article"))
    edited = _change(stack, "publish", tart, title=EDITED_TITLE, fields=second)
    yield edited
    # Contentstack sends a webhook again when it has missed the first answer.
    yield edited
    translation = {**first, "url": "/recettes/tarte-au-citron", "summary": "Une crème acidulée."}
    french = {"locale": "fr-fr", "title": "Tarte au citron", "fields": translation}
    yield _change(stack, "publish", tart, **french)
    yield _change(stack, "unpublish", offer)
    home_page = {"title": "Home page", "content_type": "landing_page", "fields": {"url": "/"}}
    yield _change(stack, "publish", _make_uid(), **home_page)
    yield _change(stack, "delete", offer)


def _describe_entry(title: str, content_type: str) -> dict[str, Any]:
    """Return the options that publish an entry at a path such as /recipes/pea-soup."""
    section = content_type.replace("_", "-")
    url = f"/{section}s/{slugify(title)}"
    return {"title": title, "content_type": content_type, "fields": {"url": url}}


def _change(stack: Any, verb: str, uid: str, **options: Any) -> Payload:
    """Make a change in the stack, and return the body of its webhook without sending it."""
    getattr(stack, verb)(uid, webhook=False, **options)
    return dict(stack.dropped.pop())


def _make_uid() -> str:
    return f"blt{uuid4().hex[:16]}"


def _post(url: str, payload: Payload, secret: str) -> int:
    body = json.dumps(payload).encode()
    now = int(time.time())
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
