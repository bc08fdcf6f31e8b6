"""Whether a delivery repeats a stored one. It is decided under the resource's lock."""

import json
from datetime import timedelta
from typing import Any

from ..common.hashing import short_hash
from ..conf import get_config
from ..events import Event
from ..events.superseding import comes_after, supersedes
from ..models import Delivery, Status
from ..models.history import rows_after

# Unsigned, so they can tell two events apart, but never prove anything.
_HINT_HEADERS = (
    "X-Contentstack-Request-Id",
    "X-Contentstack-Timestamp",
    "X-Contentstack-Signature",
    "Contentstack-Signature",
)
_canonical = json.JSONEncoder(sort_keys=True, check_circular=False, default=str).encode


def fingerprint(event: Event, resource: str) -> str:
    """The same for every retry of an event, which Contentstack stamps with a new time."""
    timeless = {key: value for key, value in event.payload.items() if key != "triggered_at"}
    return short_hash((resource + _canonical(timeless)).encode())


def hashes(delivery: Delivery) -> dict[str, Any]:
    # Without a time in them, equal bytes may well be two events.
    timed = delivery.event.payload.get("triggered_at")
    return {
        "fingerprint": fingerprint(delivery.event, delivery.resource),
        "digest": short_hash(bytes(delivery.body)) if timed else "",
    }


def find_original(delivery: Delivery) -> tuple[Delivery, str] | None:
    """The stored delivery that this one repeats, and the reason for saying so.

    Only rows that have had their turn have a fingerprint. So of two copies that arrive together,
    whichever is claimed first is the original.
    """
    twins = Delivery.objects.filter(fingerprint=delivery.fingerprint).exclude(pk=delivery.pk)
    twins = twins.defer("body").order_by("-pk")
    if delivery.digest and (twin := twins.filter(digest=delivery.digest).last()):
        return twin, "same_bytes"
    if delivery.request_id:
        for twin in twins.filter(request_id=delivery.request_id).reverse()[:10]:
            # MariaDB compares without regard to case.
            if twin.request_id == delivery.request_id:
                return twin, "same_request"
    window = timedelta(seconds=get_config().duplicate_window)
    recent = twins.filter(received_at__gt=delivery.received_at - window)
    for twin in recent.exclude(status=Status.DUPLICATE)[:10] if window else ():
        same_hints = all(twin.headers.get(h) == delivery.headers.get(h) for h in _HINT_HEADERS)
        if same_hints and not overtaken(twin, but=delivery):
            return twin, "same_event"
    return None


def overtaken(original: Delivery, but: Delivery) -> bool:
    """Whether something has run since `original` that may have undone it."""
    rows = rows_after([original], Delivery.objects.exclude(fingerprint="").exclude(pk=but.pk))
    # No rule says what undoes a delete (a restore does) or an unknown event, so anything may.
    by_anything = original.event_type.endswith(("_deleted", "unknown"))
    return any(
        comes_after(row, original) and (by_anything or supersedes(row, original))
        for row in rows.iterator()
    )
