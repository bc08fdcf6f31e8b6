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
from ..models.transactions import own_transaction, retry_on_db_error
from ..remote.tombstones import remember

REJECTED_DAYS = 7
_BATCH_SIZE = 500


def expired(days: float, *, failed: bool) -> QuerySet[Delivery]:
    """The finished deliveries that are older than `days`. With `failed`, the failed ones too."""
    kept_statuses = UNFINISHED if failed else (*UNFINISHED, Status.FAILED)
    is_old = Q(received_at__lt=_days_ago(days)) & ~Q(status__in=kept_statuses)
    is_old_rejection = Q(received_at__lt=_days_ago(REJECTED_DAYS), status=Status.REJECTED)
    # A delivery that has failed may still be in a burst that has yet to run.
    in_unfinished_burst = memberships().filter(burst__status__in=UNFINISHED).values("delivery")
    return Delivery.objects.filter(is_old | is_old_rejection).exclude(pk__in=in_unfinished_burst)


def prune(days: float, *, failed: bool) -> Iterator[int]:
    """Delete what has expired, with its calls and attempts. Yields the size of each batch."""
    _mark_superseded_survivors(_days_ago(days))
    rows = expired(days, failed=failed).only("pk")
    for batch in in_batches(rows, _BATCH_SIZE):
        delete_batch = partial(_delete_deliveries, rows.filter(pk__in=[row.pk for row in batch]))
        try:
            count = retry_on_db_error(delete_batch)
        except IntegrityError:
            # A process of 1.0.0 points a duplicate at its original without locking the original.
            count = retry_on_db_error(delete_batch)
        yield count
    _delete_empty_bursts()


@own_transaction()
def _delete_deliveries(rows: QuerySet[Delivery]) -> int:
    # This UPDATE locks the rows and tests them again: someone may have asked for a replay
    # meanwhile, or be about to record a duplicate of one.
    count = rows.update(revision=F("revision"))
    remember(rows)
    rows.delete()
    return count


def _delete_empty_bursts() -> None:
    has_members = Exists(memberships().filter(burst=OuterRef("pk")))
    empty = Burst.objects.exclude(status__in=UNFINISHED).filter(~has_members)
    for batch in in_batches(empty.only("pk"), _BATCH_SIZE):
        Burst.objects.filter(pk__in=[burst.pk for burst in batch]).delete()


def _mark_superseded_survivors(cutoff: datetime) -> None:
    """An old failure outlives the delivery that superseded it, and must still count as that."""
    survivors = Delivery.objects.filter(
        received_at__lt=cutoff, status__in=[*UNFINISHED, Status.FAILED], known_superseded=False
    )
    for batch in in_batches(survivors.only(*COLUMNS), _BATCH_SIZE):
        superseded = superseded_among(batch, Delivery.objects.all(), may_supersede)
        Delivery.objects.filter(pk__in=superseded).update(known_superseded=True)


def _days_ago(days: float) -> datetime:
    return timezone.now() - timedelta(days=days)
