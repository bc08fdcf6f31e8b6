"""Deleting old deliveries in short transactions."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial

from django.db import IntegrityError
from django.db.models import Exists, F, OuterRef, Q, QuerySet
from django.utils import timezone

from ..events.superseding import may_supersede
from ..models import UNFINISHED, Burst, Delivery, Status, memberships
from ..models.batches import in_batches
from ..models.history import COLUMNS, superseded_among
from ..models.locks import own_transaction, retry_on_db_error
from ..remote.tombstones import remember

REJECTED_DAYS = 7
_BATCH = 500


def expired(days: float, *, failed: bool) -> QuerySet[Delivery]:
    kept = [*UNFINISHED, *([] if failed else [Status.FAILED])]
    old = Q(received_at__lt=_ago(days)) & ~Q(status__in=kept)
    old |= Q(received_at__lt=_ago(REJECTED_DAYS), status=Status.REJECTED)
    # A failed delivery may still be owed to a burst.
    owed = memberships().filter(burst__status__in=UNFINISHED)
    return Delivery.objects.filter(old).exclude(pk__in=owed.values("delivery"))


def prune(days: float, *, failed: bool) -> Iterator[int]:
    """Delete what has expired, with its calls and attempts. Yields the size of each batch."""
    _remember_superseded(_ago(days))
    rows = expired(days, failed=failed).only("pk")
    for batch in in_batches(rows, _BATCH):
        delete = partial(_delete, rows.filter(pk__in=[row.pk for row in batch]))
        try:
            yield retry_on_db_error(delete)
        except IntegrityError:
            # A process of 1.0.0 points a duplicate at its original without locking that.
            yield retry_on_db_error(delete)
    members = memberships().filter(burst=OuterRef("pk"))
    emptied = Burst.objects.exclude(status__in=UNFINISHED).filter(~Exists(members))
    for bursts in in_batches(emptied.only("pk"), _BATCH):
        Burst.objects.filter(pk__in=[burst.pk for burst in bursts]).delete()


def _delete(doomed: QuerySet[Delivery]) -> int:
    with own_transaction():
        # Lock the rows and test them again: someone may have asked for a replay meanwhile, or be
        # about to record a duplicate of one.
        count = doomed.update(revision=F("revision"))
        remember(doomed)
        doomed.delete()
    return count


def _remember_superseded(cutoff: datetime) -> None:
    """An old failure outlives the delivery that undid it, and must not be run as if nothing had."""
    survivors = Delivery.objects.filter(
        received_at__lt=cutoff, status__in=[*UNFINISHED, Status.FAILED], known_superseded=False
    )
    for batch in in_batches(survivors.only(*COLUMNS), _BATCH):
        superseded = superseded_among(batch, Delivery.objects.all(), may_supersede)
        Delivery.objects.filter(pk__in=superseded).update(known_superseded=True)


def _ago(days: float) -> datetime:
    return timezone.now() - timedelta(days=days)
