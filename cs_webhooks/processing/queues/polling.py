"""Finding the calls that are next in the receivers' queues.

A receiver's queue is its calls that are first in their lines and wait only for the receiver. They
stay where they are until a poll takes them. What a poll reads is a hint, which the claim checks.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django.db.models import Exists, OuterRef, QuerySet, Value
from django.db.models.functions import Coalesce
from django.utils import timezone

from ...models import Burst, Call, CallState, Delivery, Gate, Job, poll_sql
from ...models.batches import load_small_bodies, with_small_bodies
from ...models.choices import FINISHED_STATES, QUEUE_STATES
from ...models.gate_sql import read_gate_rows
from ...receivers.catalog import Catalog, Limits
from ..rules.batches import Entry, choose_batch
from ..rules.gates import Verdict
from . import gates, outages


@dataclass
class Queue:
    """A receiver that has calls in its queue, or that is down."""

    gate: Gate
    limits: Limits
    verdict: Verdict
    #: Its calls in each state that has any, in the order of an index.
    calls: list[QuerySet[Call]]

    @property
    def name(self) -> str:
        return self.gate.name

    @property
    def is_open(self) -> bool:
        return self.verdict.state is None


@dataclass
class NextCalls:
    receiver: str
    entries: list[Entry] = field(default_factory=list)
    #: Whether the entries make one batch. Otherwise they are made one after another.
    is_batch: bool = False
    #: If there are no entries, when there will be.
    wait_until: datetime | None = None


def read_queues(catalog: Catalog) -> list[Queue]:
    """Return the queues that are neither paused nor left to another process, with their verdicts.

    The queue of a receiver that no process has is open. Its calls fail as missing.
    """
    with_work = poll_sql.read_gates_with_work(catalog.list_local_names())
    found = [gate for gate in with_work if not catalog.is_only_remote(gate.name)]
    rows = read_gate_rows([catalog.list_names(gate.name) for gate in found])
    queues = []
    for gate, row in zip(found, rows, strict=True):
        gate.correct_future_times(timezone.now())
        limits = catalog.find_limits(gate.name)
        verdict = gates.judge(gate.name, row, limits)
        queue = Queue(gate, limits, verdict, list(_select_calls(gate, limits, catalog)))
        queues.append(_find_deliveries_to_gather(queue, catalog) or queue)
    return queues


def list_next_starts(catalog: Catalog) -> list[datetime]:
    """Return the time of the next start of each queue that only its `rate_limit` holds back."""
    return [
        start
        for queue in read_queues(catalog)
        if queue.limits.rate and (start := queue.gate.next_start_at)
        if queue.is_open or queue.verdict.until == start
    ]


def find_next_calls(
    queue: Queue, count: int, left_out: Collection[str] = (), *, with_bursts: bool = True
) -> NextCalls:
    """Return up to `count` calls of an open queue, or else one batch or one probe.

    A call is passed over if its resource is held by a job, or is in `left_out`.
    """
    free = [_with_free_resource(calls, left_out, with_bursts) for calls in queue.calls]
    if queue.verdict.is_probe:
        return NextCalls(queue.name, _choose_probe(free))
    limits = queue.limits
    size = limits.batch_size or (1 if limits.rate else count)
    entries = sorted(entry for calls in free for entry in _read_entries(calls, size))[:size]
    if not entries or not limits.batch_size:
        return NextCalls(queue.name, entries)
    failures = len(outages.list_failures_since_last_success(queue.gate))
    batch = choose_batch(entries, size, limits.batch_wait, failures)
    if batch.wait_until and batch.wait_until > timezone.now():
        return NextCalls(queue.name, wait_until=batch.wait_until)
    return NextCalls(queue.name, batch.entries, is_batch=len(batch.entries) > 1)


def load_jobs(entries: Sequence[Entry]) -> list[Job]:
    """Return the entries' jobs in their order, but for those that have ended or are running."""
    delivery_ids = [entry.position for entry in entries if not entry.is_burst]
    deliveries = with_small_bodies(_select_waiting_jobs(Delivery)).in_bulk(delivery_ids)
    load_small_bodies(list(deliveries.values()))
    burst_ids = [entry.position for entry in entries if entry.is_burst]
    bursts = _select_waiting_jobs(Burst).in_bulk(burst_ids)
    jobs = [(bursts if entry.is_burst else deliveries).get(entry.position) for entry in entries]
    return [job for job in jobs if job]


def _select_waiting_jobs(model: type[Job]) -> QuerySet[Any]:
    """The calls decide, because 1.1.0 can have stored a job with a waiting call as succeeded."""
    calls = Call.objects.filter(**{str(model._meta.model_name): OuterRef("pk")})
    has_unfinished_call = Exists(calls.exclude(state__in=FINISHED_STATES))
    return model.objects.filter(has_unfinished_call, held_resource__isnull=True)


def _find_deliveries_to_gather(queue: Queue, catalog: Catalog) -> Queue | None:
    """Only a pause keeps a delivery from joining a burst, so such calls pass any other gate."""
    if queue.verdict == Verdict() or not catalog.takes_bursts(queue.name):
        return None
    joins = Call.objects.filter(
        receiver=queue.name, state=CallState.PAUSED, signal="burst_settled", burst__isnull=True
    ).order_by("position")
    return Queue(queue.gate, Limits(), Verdict(), [joins]) if joins.exists() else None


def _select_calls(gate: Gate, limits: Limits, catalog: Catalog) -> Iterator[QuerySet[Call]]:
    calls = Call.objects.filter(receiver=gate.name)
    for state in QUEUE_STATES:
        if getattr(gate, f"first_{state}") is not None:
            yield calls.filter(state=state).order_by("position")
    # A closing gate labels only some of the calls that wait for a retry. The others count too.
    retrying = calls.filter(state=CallState.RETRYING).order_by("changed_at")
    if gate.down_since and limits.has_outages:
        yield retrying.exclude(signal__in=catalog.list_signals_without_outages(gate.name))
    elif recovered_at := gates.get_recovery_time(gate):
        yield retrying.filter(changed_at__lt=recovered_at)


def _with_free_resource(
    calls: QuerySet[Call], left_out: Collection[str], with_bursts: bool
) -> QuerySet[Any]:
    delivery_holder = Delivery.objects.filter(held_resource=OuterRef("delivery__resource"))
    burst_holder = Burst.objects.filter(held_resource=OuterRef("burst__resource"))
    free = calls.filter(~Exists(delivery_holder), ~Exists(burst_holder))
    if not with_bursts:
        free = free.filter(burst__isnull=True)
    with_resource: QuerySet[Any] = free.annotate(
        resource=Coalesce("delivery__resource", "burst__resource")
    )
    return with_resource.exclude(resource__in=list(left_out))


def _read_entries(calls: QuerySet[Any], count: int) -> list[Entry]:
    body_size = Coalesce("delivery__body_size", Value(0), output_field=Call._meta.pk)
    rows = calls.values_list("position", "burst", "resource", "due_at", "batch", body_size)
    return [
        Entry(position, burst is not None, resource, due_at or timezone.now(), batch, size)
        for position, burst, resource, due_at, batch, size in rows[:count]
    ]


def _choose_probe(calls_by_state: Sequence[QuerySet[Any]]) -> list[Entry]:
    """A call that has failed may have a bad entry, which must not hold back the good ones.

    So the probe is the newest untried call. If all have been tried, they take turns.
    """
    untried = [
        entry
        for calls in calls_by_state
        for entry in _read_entries(calls.filter(outcome="").order_by("-position"), 1)
    ]
    if untried:
        return [max(untried)]
    least_recent = [calls.order_by("changed_at", "position") for calls in calls_by_state]
    times = [calls.values_list("changed_at", flat=True).first() for calls in least_recent]
    choices = [(time, number) for number, time in enumerate(times) if time]
    return _read_entries(least_recent[min(choices)[1]], 1) if choices else []
