"""Deciding whether a delivery repeats a stored one, and so must not run.

This is decided at the delivery's first run, under its resource's lock, which keeps the request at
one INSERT. In doubt a delivery runs.
"""

import json
from collections.abc import Iterator
from datetime import timedelta
from enum import StrEnum
from itertools import chain
from typing import NamedTuple

from django.db.models import Q, QuerySet

from ...common.hashing import short_hash
from ...conf import get_config
from ...events import Event, InvalidPayload
from ...events.superseding import comes_after, is_backdated, is_outdated, may_undo
from ...models import Delivery, Status, Trigger
from ...models.batches import in_batches
from ...models.history import COLUMNS, rows_after
from ..storage.job_writer import JobChanges
from ..storage.run_requests import request_run

# These headers are unsigned. They can tell two events apart, but never prove anything.
_HINT_HEADERS = (
    "X-Contentstack-Request-Id",
    "X-Contentstack-Timestamp",
    "X-Contentstack-Signature",
    "Contentstack-Signature",
)
_COLUMNS = (*COLUMNS, "fingerprint", "request_id", "headers", "reason", "duplicate_of")
_BATCH_SIZE = 20
_encode_canonically = json.JSONEncoder(sort_keys=True, check_circular=False, default=str).encode


class Sameness(StrEnum):
    """In what way a delivery repeats another. The value is the duplicate's `reason`."""

    SAME_BYTES = "same_bytes"
    SAME_REQUEST = "same_request"
    SAME_EVENT = "same_event"


class _Repeat(NamedTuple):
    #: The stored delivery that is repeated. It may be a duplicate itself.
    of: Delivery
    sameness: Sameness


def fingerprint(event: Event, resource: str) -> str:
    """Hash an event without its time, which Contentstack changes on each retry."""
    timeless = {key: value for key, value in event.payload.items() if key != "triggered_at"}
    return short_hash((resource + _encode_canonically(timeless)).encode())


def compute_hashes(delivery: Delivery) -> JobChanges:
    """Return the delivery's `fingerprint`, and the `digest` of its exact bytes."""
    try:
        event = delivery.event
    except InvalidPayload:
        # A damaged body repeats nothing. Its calls fail with the cause.
        return JobChanges(fingerprint=short_hash(b"%d" % delivery.pk), digest="")
    # Without a time in them, equal bytes may well be two events.
    digest = short_hash(bytes(delivery.body)) if event.payload.get("triggered_at") else ""
    return JobChanges(fingerprint=fingerprint(event, delivery.resource), digest=digest)


def identify(delivery: Delivery) -> JobChanges:
    """Return the columns that make a delivery visible to these rules, unless it has them."""
    if delivery.fingerprint:
        return JobChanges()
    changes = compute_hashes(delivery)
    is_known = Delivery.objects.filter(fingerprint=changes["fingerprint"]).exists()
    changes["first_of_fingerprint"] = None if is_known else True
    return changes


def rule_out(delivery: Delivery) -> JobChanges | None:
    """Return the final status of a delivery that must not run, or None if it is to run."""
    if is_backdated(delivery):
        return _rule_out_if_outdated(delivery)
    repeat = None if delivery.first_of_fingerprint else _find_repeat(delivery)
    if repeat is None:
        return None
    original_row = Delivery.objects.filter(pk=repeat.of.duplicate_of_id or repeat.of.pk)
    # The lock keeps prune from deleting the original before the reference to it is committed.
    original = original_row.select_for_update().only(*COLUMNS).first()
    if original and _should_retry_original(original, delivery, repeat.sameness):
        request_run(original_row, {"trigger": Trigger.RESENT.value})
    return JobChanges(
        status=Status.DUPLICATE.value,
        reason=repeat.sameness.value,
        duplicate_of_id=original.pk if original else None,
    )


def _rule_out_if_outdated(delivery: Delivery) -> JobChanges | None:
    """Skip a delivery from backfill, reconcile or a refill if a newer event has already come.

    Those commands check this too, but a webhook may arrive between their check and their INSERT.
    """
    # This delivery is dated in the past. So a row can be stored before it, with a lower id, and
    # still be about a later event. Such a row is ahead in the line, and this one would undo it.
    stored_before = Delivery.objects.filter(pk__lt=delivery.pk)
    if is_outdated(delivery, rows_after([delivery], stored_before)):
        return JobChanges(status=Status.SKIPPED.value, reason="superseded")
    return None


def _should_retry_original(original: Delivery, copy: Delivery, sameness: Sameness) -> bool:
    """Contentstack's copy of a failed delivery retries it, unless that would undo a later event."""
    # An exact copy may be anyone's replay of a captured request.
    if original.status != Status.FAILED or sameness == Sameness.SAME_BYTES:
        return False
    if original.known_superseded:
        return False
    if sameness == Sameness.SAME_EVENT:
        # `_find_recent_original` has already made sure that nothing has undone the original.
        return True
    others_that_ran = Delivery.objects.exclude(fingerprint="").exclude(pk=copy.pk)
    later = rows_after([original], others_that_ran)
    return not any(comes_after(row, original) and may_undo(row, original) for row in later)


def _find_repeat(delivery: Delivery) -> _Repeat | None:
    """Find the stored delivery that this one repeats.

    A delivery gets its fingerprint at its first run. So of two copies that arrive together,
    whichever is claimed first is the original.
    """
    # An operator who discards a later copy before it has run means to keep this delivery.
    discarded_copies = Q(status=Status.DISCARDED, attempt_count=0, pk__gt=delivery.pk)
    others = Delivery.objects.exclude(pk=delivery.pk).exclude(discarded_copies).only(*_COLUMNS)
    # With `=`, the database may go by the fingerprint's index and read every copy there has been.
    same_content = others.filter(fingerprint__contains=delivery.fingerprint)
    if delivery.digest:
        # Unlike `first()`, a slice adds no ordering, which would cost the digest's index.
        exact_copies = list(same_content.filter(digest=delivery.digest)[:1])
        if exact_copies:
            return _Repeat(exact_copies[0], Sameness.SAME_BYTES)
    if delivery.request_id:
        for row in same_content.filter(request_id=delivery.request_id)[:10]:
            # MariaDB compares without regard to case.
            if row.request_id == delivery.request_id:
                return _Repeat(row, Sameness.SAME_REQUEST)
    # A refill's delivery is no event of the stack, so it undoes nothing.
    history = others.filter(resource=delivery.resource, only_receiver__isnull=True)
    original = _find_recent_original(delivery, history)
    return _Repeat(original, Sameness.SAME_EVENT) if original else None


def _find_recent_original(delivery: Delivery, history: QuerySet[Delivery]) -> Delivery | None:
    """Walk back through the resource's history to the same event, within `DUPLICATE_WINDOW`.

    The walk stops at an event that may have undone it, so publish, unpublish, publish all run.
    """
    window = timedelta(seconds=get_config().duplicate_window)
    if not window:
        return None
    window_start = delivery.received_at - window
    # The ids of backfilled and reconciled rows do not tell when their events happened.
    backdated_undoers: list[Delivery] = []
    for row in _walk_back(delivery, history):
        if _is_same_event(row, delivery):
            original = _resolve_original(row, history)
            if original is None or original.received_at <= window_start:
                return None
            was_undone = any(comes_after(undoer, original) for undoer in backdated_undoers)
            return None if was_undone else original
        is_undoer = row.status != Status.DUPLICATE and may_undo(row, delivery)
        if is_backdated(row):
            if is_undoer:
                backdated_undoers.append(row)
        elif is_undoer or row.received_at <= window_start:
            return None
    return None


def _walk_back(delivery: Delivery, history: QuerySet[Delivery]) -> Iterator[Delivery]:
    """Yield the rows of the history that have been ruled on, newest first."""
    # A copy with a higher id may have been committed, and claimed, sooner.
    later = list(history.filter(pk__gt=delivery.pk).order_by("pk")[:_BATCH_SIZE])
    earlier = in_batches(history.filter(pk__lt=delivery.pk), _BATCH_SIZE, newest_first=True)
    for row in chain(reversed(later), chain.from_iterable(earlier)):
        # 1.1.0 gave no fingerprint to a delivery that was discarded before its first run.
        if row.fingerprint or row.status == Status.DISCARDED:
            yield row


def _is_same_event(row: Delivery, delivery: Delivery) -> bool:
    # A duplicate counts only if this same walk judged it. It then vouches for the rows before it.
    counts = row.status != Status.DUPLICATE or row.reason == Sameness.SAME_EVENT
    return counts and row.fingerprint == delivery.fingerprint and _hints_agree(row, delivery)


def _hints_agree(row: Delivery, delivery: Delivery) -> bool:
    if is_backdated(row):
        # A row that was read from Contentstack's log has no headers to differ in.
        return True
    return all(row.headers.get(name) == delivery.headers.get(name) for name in _HINT_HEADERS)


def _resolve_original(row: Delivery, history: QuerySet[Delivery]) -> Delivery | None:
    """Return the row, or the original of a duplicate. None if that has been deleted."""
    original = history.filter(pk=row.duplicate_of_id).first() if row.duplicate_of_id else row
    return original if original and original.status != Status.DUPLICATE else None
