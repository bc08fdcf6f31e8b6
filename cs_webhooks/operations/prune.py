"""Deleting old deliveries in short transactions."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from django.db import transaction
from django.db.models import Exists, F, OuterRef, Q, QuerySet
from django.utils import timezone

from ..models import UNFINISHED, Burst, Delivery, Status, database
from ..models.batches import in_batches
from ..models.history import COLUMNS, superseded_among

REJECTED_DAYS = 7
_BATCH = 500


def expired(days: float, *, failed: bool) -> QuerySet[Delivery]:
    kept = [*UNFINISHED, *([] if failed else [Status.FAILED])]
    old = Q(received_at__lt=_ago(days)) & ~Q(status__in=kept)
    old |= Q(received_at__lt=_ago(REJECTED_DAYS), status=Status.REJECTED)
    # A failed delivery may still be owed to a burst.
    owed = Burst.deliveries.through.objects.filter(burst__status__in=UNFINISHED)
    return Delivery.objects.filter(old).exclude(pk__in=owed.values("delivery"))


def prune(days: float, *, failed: bool) -> Iterator[int]:
    """Delete what has expired, with its attempts. Yields the size of each batch."""
    _remember_superseded(_ago(days))
    rows = expired(days, failed=failed).only("pk")
    for batch in in_batches(rows, _BATCH):
        with transaction.atomic(database()):
            doomed = rows.filter(pk__in=[row.pk for row in batch])
            # Lock the rows and test them again: someone may have asked for a replay meanwhile.
            count = doomed.update(revision=F("revision"))
            doomed.delete()
        yield count
    members = Burst.deliveries.through.objects.filter(burst=OuterRef("pk"))
    emptied = Burst.objects.exclude(status__in=UNFINISHED).filter(~Exists(members))
    for bursts in in_batches(emptied.only("pk"), _BATCH):
        Burst.objects.filter(pk__in=[burst.pk for burst in bursts]).delete()


def _remember_superseded(cutoff: datetime) -> None:
    """An old failure outlives the delivery that superseded it, and Retry must still warn."""
    survivors = Delivery.objects.filter(
        received_at__lt=cutoff, status__in=[*UNFINISHED, Status.FAILED], known_superseded=False
    )
    for batch in in_batches(survivors.only(*COLUMNS), _BATCH):
        superseded = superseded_among(batch, Delivery.objects.all())
        Delivery.objects.filter(pk__in=superseded).update(known_superseded=True)


def _ago(days: float) -> datetime:
    return timezone.now() - timedelta(days=days)
