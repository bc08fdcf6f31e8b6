"""Reading the later part of a resource's history, to learn which deliveries are out of date."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from django.db.models import Q, QuerySet

from ..conf.clock import repeated_length
from ..events.superseding import Row, comes_after, supersedes
from .batches import in_batches

_BATCH_SIZE = 500

#: All that the rules of superseding read of a delivery.
COLUMNS = (
    "endpoint",
    "resource",
    "status",
    "origin",
    "received_at",
    "event_type",
    "module",
    "variant_uid",
    "environment",
    "locale",
    "known_superseded",
)


def rows_after(rows: Sequence[Row], log: QuerySet[Any]) -> QuerySet[Any]:
    """The deliveries in `log` that may supersede these rows.

    A duplicate says nothing new, and a delivery for one receiver tells the others nothing.
    """
    earliest = min(row.received_at for row in rows)
    is_later = Q(received_at__gt=earliest - repeated_length(earliest))
    ids = [row.pk for row in rows if row.pk]
    if ids:
        is_later |= Q(pk__gt=min(ids))
    resources = {row.resource for row in rows} - {""}
    later = log.filter(is_later, resource__in=resources, only_receiver__isnull=True)
    return later.exclude(status="duplicate").only(*COLUMNS)


def superseded_among(
    rows: Sequence[Row], log: QuerySet[Any], rule: Callable[[Row, Row], bool] = supersedes
) -> set[int]:
    """The ids of the `rows` that a later delivery in `log` supersedes."""
    superseded = {row.pk for row in rows if row.known_superseded}
    undecided = defaultdict(list)
    for row in rows:
        undecided[row.resource].append(row)
    # Newest first, so that most rows are settled by the first delivery that they meet.
    for batch in in_batches(rows_after(rows, log), _BATCH_SIZE, newest_first=True):
        for later in batch:
            candidates = undecided[later.resource]
            for row in candidates:
                if comes_after(later, row) and rule(later, row):
                    superseded.add(row.pk)
            undecided[later.resource] = [row for row in candidates if row.pk not in superseded]
        if not any(undecided.values()):
            break
    return superseded
