"""Which of our deliveries stands for which of Contentstack's executions."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ...conf.clock import moment, nearest_instant, repeated_length
from ...events import InvalidPayload
from ...models import Delivery, HandledExecution, Origin, Status
from ...models.history import COLUMNS
from ...processing.planning.duplicates import fingerprint
from ..timing import CLOCK_SKEW_SECONDS
from ..tombstones import handled_among
from .executions import Execution

# The margin covers the difference between the clocks, and the time that a last try may take.
_MARGIN_SECONDS = CLOCK_SKEW_SECONDS


@dataclass(frozen=True, slots=True)
class ResourceHistory:
    """How one resource's executions relate to the log."""

    #: The executions that were backfilled before, or stored although Contentstack saw no success.
    held_uids: set[str]
    #: For the id of each delivery that has an execution, when that was first sent.
    sent_at: dict[int, float]
    #: The executions that this backfill will not store. Their deliveries may have been pruned.
    settled: list[Execution]


def read_history(of_one_resource: Iterable[Execution], until: float | None) -> ResourceHistory:
    executions = sorted(of_one_resource, key=lambda each: each.sent_at)
    delivery_ids = _match_deliveries(executions)
    matched = [each for each in executions if each.uid in delivery_ids]
    missed_uids = [each.uid for each in executions if not each.delivered]
    held_uids = {each.uid for each in matched} | handled_among(executions[0].endpoint, missed_uids)

    def is_settled(execution: Execution) -> bool:
        is_after_range = until is not None and execution.created_at > until
        return execution.delivered or execution.uid in held_uids or is_after_range

    return ResourceHistory(
        held_uids=held_uids,
        sent_at={delivery_ids[each.uid]: each.sent_at for each in matched},
        settled=[each for each in executions if is_settled(each)],
    )


def _match_deliveries(executions: Sequence[Execution]) -> dict[str | None, int]:
    """For the uid of each execution that the log has, the id of its delivery."""
    backfilled = Delivery.objects.filter(resource=executions[0].resource, origin=Origin.BACKFILL)
    delivery_ids = dict(backfilled.values_list("execution_uid", "pk"))
    arrivals = _load_arrivals(executions)
    delivered_first = sorted(executions, key=lambda each: not each.delivered)
    for execution in delivered_first:
        if execution.uid in delivery_ids:
            continue
        candidates = arrivals[execution.fingerprint]
        row = _choose_arrival(execution, candidates)
        if row:
            # Different events can have equal bodies, so each row stands for one execution only.
            candidates.remove(row)
            delivery_ids[execution.uid] = row.pk
    return delivery_ids


def _load_arrivals(executions: Sequence[Execution]) -> dict[str, list[Delivery]]:
    """The deliveries that came over HTTP while these executions were tried, by fingerprint."""
    resource = executions[0].resource
    start = moment(executions[0].sent_at - _MARGIN_SECONDS)
    end = moment(max(each.updated_at for each in executions) + _MARGIN_SECONDS)
    period = (start - repeated_length(start), end + repeated_length(end))
    webhooks = Delivery.objects.filter(resource=resource, origin=Origin.HTTP)
    originals = webhooks.filter(received_at__range=period).exclude(status=Status.DUPLICATE)
    arrivals = defaultdict(list)
    for row in originals.only(*COLUMNS, "fingerprint").order_by("pk"):
        # A delivery has no fingerprint before its first run.
        with suppress(InvalidPayload):
            arrivals[row.fingerprint or fingerprint(row.event, row.resource)].append(row)
    sent_at = {each.fingerprint: each.sent_at for each in executions}
    for tombstone in HandledExecution.objects.filter(resource=resource, sent_at__range=period):
        time = nearest_instant(tombstone.sent_at, sent_at.get(tombstone.fingerprint or "", 0))
        # Whatever superseded the deleted delivery may be gone too, so that has to be assumed.
        stand_in = Delivery(received_at=moment(time), known_superseded=True)
        arrivals[tombstone.fingerprint].append(stand_in)
    return arrivals


def _choose_arrival(execution: Execution, candidates: Sequence[Delivery]) -> Delivery | None:
    """Of the deliveries with this execution's body, the one that it brought."""
    start = execution.sent_at - _MARGIN_SECONDS
    end = execution.updated_at + _MARGIN_SECONDS
    near = [row for row in candidates if start <= row.received_time <= end]
    if execution.delivered:
        return min(
            near, key=lambda row: abs(row.received_time - execution.updated_at), default=None
        )
    for row in near:
        # A row from before the event is this event only if the clocks differ. In doubt, store.
        if row.received_time >= execution.sent_at or not (
            row.known_superseded or row.is_superseded
        ):
            return row
    return None
