"""Which of our rows stands for which of Contentstack's executions."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from ...events import InvalidPayload
from ...models import Delivery, HandledExecution, Origin, Status
from ...models.history import COLUMNS
from ...processing.duplicates import fingerprint
from ..tombstones import handled_among
from .executions import Execution

# How far our clock and Contentstack's may differ, and how long its last try may take.
_SKEW = timedelta(seconds=60)


@dataclass(frozen=True, slots=True)
class History:
    """Of one resource."""

    #: The executions that were backfilled before, or stored although Contentstack saw no success.
    held: set[str]
    #: When each row that has an execution was first sent, by its id.
    sent_at: dict[int, datetime]
    #: What will not run in this backfill. Its rows may have been pruned.
    settled: list[Execution]


def read_history(of_one_resource: Iterable[Execution], until: datetime | None) -> History:
    executions = sorted(of_one_resource, key=lambda each: each.sent_at)
    log = Delivery.objects.filter(resource=executions[0].resource)
    rows = dict(log.filter(origin=Origin.BACKFILL).values_list("execution_uid", "pk"))
    arrivals = _arrivals(executions)
    # Different events can have equal bodies, so each row stands for one execution only.
    for each in sorted(executions, key=lambda each: not each.delivered):
        if each.uid not in rows and (row := _own_row(each, arrivals[each.fingerprint])):
            arrivals[each.fingerprint].remove(row)
            rows[each.uid] = row.pk
    held = {each.uid for each in executions if each.uid in rows}
    held |= handled_among(executions[0].endpoint, [e.uid for e in executions if not e.delivered])
    return History(
        held=held,
        sent_at={rows[each.uid]: each.sent_at for each in executions if each.uid in rows},
        settled=[
            each
            for each in executions
            if each.delivered or each.uid in held or (until and each.created_at > until)
        ],
    )


def _arrivals(executions: Sequence[Execution]) -> dict[str, list[Delivery]]:
    """The rows that came over HTTP while these were being tried, by fingerprint."""
    start, end = executions[0].sent_at, max(each.updated_at for each in executions)
    resource, span = executions[0].resource, (start - _SKEW, end + _SKEW)
    rows = Delivery.objects.filter(resource=resource, origin=Origin.HTTP, received_at__range=span)
    found = defaultdict(list)
    for row in rows.exclude(status=Status.DUPLICATE).only(*COLUMNS, "fingerprint").order_by("pk"):
        # A row has no fingerprint before its first turn.
        with suppress(InvalidPayload):
            found[row.fingerprint or fingerprint(row.event, row.resource)].append(row)
    for gone in HandledExecution.objects.filter(resource=resource, sent_at__range=span):
        # Whatever superseded it may be gone too, so that has to be assumed.
        found[gone.fingerprint].append(Delivery(received_at=gone.sent_at, known_superseded=True))
    return found


def _is_superseded(row: Delivery) -> bool:
    return row.known_superseded or row.is_superseded


def _own_row(execution: Execution, twins: Sequence[Delivery]) -> Delivery | None:
    start, end = execution.sent_at - _SKEW, execution.updated_at + _SKEW
    near = [row for row in twins if start <= row.received_at <= end]
    if execution.delivered:
        return min(near, key=lambda row: abs(row.received_at - execution.updated_at), default=None)
    # A row from before the event is this event only if the clocks differ. In doubt, store.
    sure = (row for row in near if row.received_at >= execution.sent_at or not _is_superseded(row))
    return next(sure, None)
