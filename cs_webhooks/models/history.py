"""Reading the later part of a resource's history, to learn which deliveries are out of date."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from django.db.models import Q, QuerySet

from ..events.superseding import Row, comes_after, supersedes
from .batches import in_batches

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
    """Whatever in the log may supersede these rows. A duplicate says nothing new."""
    later = Q(received_at__gt=min(row.received_at for row in rows))
    if ids := [row.pk for row in rows if row.pk]:
        later |= Q(pk__gt=min(ids))
    resources = {row.resource for row in rows} - {""}
    return log.filter(later, resource__in=resources).exclude(status="duplicate").only(*COLUMNS)


def superseded_among(
    rows: Sequence[Row], log: QuerySet[Any], rule: Callable[[Row, Row], bool] = supersedes
) -> set[int]:
    """The ids of the superseded `rows`."""
    found = {row.pk for row in rows if row.known_superseded}
    undecided = defaultdict(list)
    for row in rows:
        undecided[row.resource].append(row)
    # Newest first, so that most rows are settled by the first that they meet.
    for batch in in_batches(rows_after(rows, log), 500, newest_first=True):
        for later in batch:
            line = undecided[later.resource]
            found.update(row.pk for row in line if comes_after(later, row) and rule(later, row))
            line[:] = [row for row in line if row.pk not in found]
        if not any(undecided.values()):
            break
    return found
