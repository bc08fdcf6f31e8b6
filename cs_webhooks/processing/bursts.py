"""Gathering deliveries into bursts, and handing a burst over without loading it whole."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import TypeVar, overload

from django.db import connections
from django.db.models import Case, Exists, F, OuterRef, QuerySet, Value, When
from django.utils import timezone

from ..common.hashing import hash_name
from ..events import Event
from ..models import Burst, Delivery, Job, Status, memberships
from ..receivers.options import Options
from .databases import DatabaseTarget
from .summary import IN_BURST

T = TypeVar("T")

#: How many deliveries of a burst are in memory at a time.
CHUNK = 25
_DEFAULT_MAX_WAIT_SECONDS = 300


def join(delivery: Delivery, receiver: str, options: Options) -> None:
    """Add a delivery to the receiver's open burst, and delay the burst. Use a transaction."""
    resource = hash_name(receiver)
    now = timezone.now()
    # The row lock keeps a claim from closing the burst before this member is committed.
    burst, _ = Burst.objects.select_for_update().get_or_create(
        open_resource=resource,
        defaults={"resource": resource, "receiver": receiver, "opened_at": now},
    )
    max_wait = _DEFAULT_MAX_WAIT_SECONDS if options.max_wait is None else options.max_wait
    burst.next_attempt_at = min(
        now + timedelta(seconds=options.quiet),
        burst.opened_at + timedelta(seconds=max_wait),
    )
    burst.save(update_fields=["next_attempt_at"])
    member = Burst.deliveries.through(burst_id=burst.pk, delivery_id=delivery.pk)
    memberships().bulk_create([member], ignore_conflicts=True)


def members(burst: Burst) -> QuerySet[Delivery]:
    return Delivery.objects.filter(pk__in=memberships().filter(burst=burst.pk).values("delivery"))


def update_status_of_members(job: Job) -> None:
    """Give a delivery, or a burst's deliveries, the status of the worst of their bursts."""
    deliveries = members(job) if isinstance(job, Burst) else Delivery.objects.filter(pk=job.pk)

    def any_burst(*statuses: Status) -> Exists:
        return Exists(memberships().filter(delivery=OuterRef("pk"), burst__status__in=statuses))

    # Locking the rows first waits for a delivery that is finishing right now, and makes one that
    # finishes later see this burst's outcome.
    deliveries.update(revision=F("revision"))
    following = deliveries.filter(reason=IN_BURST)
    following.update(
        status=Case(
            When(any_burst(Status.FAILED), then=Value(Status.FAILED.value)),
            When(any_burst(Status.RETRYING), then=Value(Status.RETRYING.value)),
            When(any_burst(Status.PENDING, Status.PROCESSING), then=Value(Status.PENDING.value)),
            default=Value(Status.SUCCEEDED.value),
        )
    )
    following.filter(status=Status.SUCCEEDED).update(reason="")


def load_members_lazily(burst: Burst) -> tuple[Sequence[Event], Sequence[Delivery]]:
    """Return the `events` and `deliveries` of a `burst_settled` call, in order of arrival."""
    rows = _ChunkedDeliveries(list(members(burst).order_by("pk").values_list("pk", flat=True)))
    events = LazySequence(len(rows.ids), lambda index: rows.get(index).event)
    return events, LazySequence(len(rows.ids), rows.get)


class LazySequence(Sequence[T]):
    def __init__(self, length: int, get: Callable[[int], T]) -> None:
        self._positions = range(length)
        self._get = get

    def __len__(self) -> int:
        return len(self._positions)

    def __iter__(self) -> Iterator[T]:
        return map(self._get, self._positions)

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        if isinstance(index, slice):
            return [self._get(position) for position in self._positions[index]]
        return self._get(self._positions[index])


class _ChunkedDeliveries:
    """Deliveries by position, of which one chunk at a time is in memory."""

    def __init__(self, ids: list[int]) -> None:
        self.ids = ids
        self._target = DatabaseTarget.current()
        self._chunk = self._load(0)

    def get(self, index: int) -> Delivery:
        if self.ids[index] not in self._chunk:
            try:
                asyncio.get_running_loop()
            except RuntimeError:
                self._chunk = self._load(index)
            else:
                # An async receiver iterates on an event loop, where Django allows no queries.
                with ThreadPoolExecutor(1) as thread:
                    thread.submit(self._target.enter)
                    loaded = thread.submit(self._load, index)
                    thread.submit(connections.close_all)
                self._chunk = loaded.result()
        return self._chunk[self.ids[index]]

    def _load(self, index: int) -> dict[int, Delivery]:
        start = index - index % CHUNK
        return Delivery.objects.in_bulk(self.ids[start : start + CHUNK])
