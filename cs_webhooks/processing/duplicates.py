"""Whether a delivery is to run at all. It is decided at its first turn, under the lock."""

import json
from datetime import timedelta
from itertools import chain
from typing import Any

from django.db.models import QuerySet

from ..common.hashing import short_hash
from ..conf import get_config
from ..events import Event, InvalidPayload
from ..events.superseding import comes_after, is_backdated, is_outdated, may_undo
from ..models import Delivery, Status, Trigger
from ..models.batches import in_batches
from ..models.history import COLUMNS, rows_after
from .store import request_run

# Unsigned, so they can tell two events apart, but never prove anything.
_HINT_HEADERS = (
    "X-Contentstack-Request-Id",
    "X-Contentstack-Timestamp",
    "X-Contentstack-Signature",
    "Contentstack-Signature",
)
_SAME_BYTES, _SAME_REQUEST, _SAME_EVENT = "same_bytes", "same_request", "same_event"
_NEARBY = 20
_canonical = json.JSONEncoder(sort_keys=True, check_circular=False, default=str).encode


def fingerprint(event: Event, resource: str) -> str:
    """The same for every retry of an event, which Contentstack stamps with a new time."""
    timeless = {key: value for key, value in event.payload.items() if key != "triggered_at"}
    return short_hash((resource + _canonical(timeless)).encode())


def hashes(delivery: Delivery) -> dict[str, Any]:
    try:
        event = delivery.event
    except InvalidPayload:
        # A damaged body repeats nothing. Its calls fail with the cause.
        return {"fingerprint": short_hash(b"%d" % delivery.pk), "digest": ""}
    # Without a time in them, equal bytes may well be two events.
    digest = short_hash(bytes(delivery.body)) if event.payload.get("triggered_at") else ""
    return {"fingerprint": fingerprint(event, delivery.resource), "digest": digest}


def identify(delivery: Delivery) -> dict[str, Any]:
    values = hashes(delivery)
    known = Delivery.objects.filter(fingerprint=values["fingerprint"]).exists()
    return {**values, "first_of_fingerprint": None if known else True}


def screen(delivery: Delivery) -> dict[str, Any] | None:
    """The final values of a delivery that repeats another, or that was outdated when it came."""
    if is_backdated(delivery):
        # Whoever stored it has checked this too, but a live delivery may have slipped in since.
        earlier = rows_after([delivery], Delivery.objects.filter(pk__lt=delivery.pk))
        skip = is_outdated(delivery, earlier)
        return {"status": Status.SKIPPED.value, "reason": "superseded"} if skip else None
    found = None if delivery.first_of_fingerprint else _find_twin(delivery)
    if found is None:
        return None
    twin, reason = found
    row = Delivery.objects.filter(pk=twin.duplicate_of_id or twin.pk)
    # The lock keeps prune from deleting it before this row's reference to it is committed.
    original = row.select_for_update().only(*COLUMNS).first()
    # An exact copy may be anyone's replay. Retrying what has been overtaken would undo the news.
    if original and original.status == Status.FAILED and reason != _SAME_BYTES:
        overtaken = reason == _SAME_REQUEST and _is_overtaken(original, but=delivery)
        if not (overtaken or original.known_superseded):
            request_run(row, {"trigger": Trigger.RESENT.value})
    pk = original.pk if original else None
    return {"status": Status.DUPLICATE.value, "reason": reason, "duplicate_of_id": pk}


def _find_twin(delivery: Delivery) -> tuple[Delivery, str] | None:
    """A stored delivery that this one repeats, and the reason for saying so.

    Only rows that have had their turn have a fingerprint. So of two copies that arrive together,
    whichever is claimed first is the original.
    """
    columns = (*COLUMNS, "fingerprint", "request_id", "headers", "reason", "duplicate_of")
    others = Delivery.objects.exclude(pk=delivery.pk).only(*columns)
    # With `=`, the database may go by the fingerprint's index and read every copy there has been.
    alike = others.filter(fingerprint__contains=delivery.fingerprint)
    if delivery.digest:
        for twin in alike.filter(digest=delivery.digest)[:1]:
            return twin, _SAME_BYTES
    if delivery.request_id:
        for twin in alike.filter(request_id=delivery.request_id)[:10]:
            # MariaDB compares without regard to case.
            if twin.request_id == delivery.request_id:
                return twin, _SAME_REQUEST
    recent = _recent_twin(delivery, others.filter(resource=delivery.resource))
    return (recent, _SAME_EVENT) if recent else None


def _recent_twin(delivery: Delivery, history: QuerySet[Delivery]) -> Delivery | None:
    """Walk back to a twin, or to something that may have undone it, or to the window's start."""
    if not (window := timedelta(seconds=get_config().duplicate_window)):
        return None
    since = delivery.received_at - window
    backdated: list[Delivery] = []
    # A copy with a higher id may have been committed, and claimed, sooner.
    later = reversed(list(history.filter(pk__gt=delivery.pk).order_by("pk")[:_NEARBY]))
    earlier = in_batches(history.filter(pk__lt=delivery.pk), _NEARBY, newest_first=True)
    for row in filter(lambda row: row.fingerprint, chain(later, chain.from_iterable(earlier))):
        # A copy that was judged by this same walk vouches for all that lies before it.
        counts = row.status != Status.DUPLICATE or row.reason == _SAME_EVENT
        if counts and row.fingerprint == delivery.fingerprint and _hints_agree(row, delivery):
            twin = history.filter(pk=row.duplicate_of_id).first() if row.duplicate_of_id else row
            if twin is None or twin.status == Status.DUPLICATE or twin.received_at <= since:
                return None
            return None if any(comes_after(each, twin) for each in backdated) else twin
        undoes = row.status != Status.DUPLICATE and may_undo(row, delivery)
        if is_backdated(row):
            backdated += [row] * undoes
        elif undoes or row.received_at <= since:
            return None
    return None


def _hints_agree(twin: Delivery, delivery: Delivery) -> bool:
    """A row that was read from Contentstack's log has no headers to differ in."""
    return is_backdated(twin) or all(
        twin.headers.get(name) == delivery.headers.get(name) for name in _HINT_HEADERS
    )


def _is_overtaken(original: Delivery, but: Delivery) -> bool:
    """Whether something has run since `original` that may have undone it."""
    rows = rows_after([original], Delivery.objects.exclude(fingerprint="").exclude(pk=but.pk))
    return any(comes_after(row, original) and may_undo(row, original) for row in rows)
