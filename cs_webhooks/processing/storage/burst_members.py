"""Giving a burst's deliveries to its receiver, without loading them all into memory."""

import asyncio
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, overload

from django.db import connections

from ...events import Event
from ...models import Burst, Call, Delivery
from ..host.databases import DatabaseTarget
from .bursts import members

T = TypeVar("T")

#: How many deliveries of a burst are in memory at a time.
CHUNK = 25


def load_members_lazily(burst: Burst) -> tuple[Sequence[Event], Sequence[Delivery]]:
    """Return the `events` and `deliveries` of a `burst_settled` call, in order of arrival."""
    rows = _ChunkedDeliveries(list(members(burst).order_by("pk").values_list("pk", flat=True)))
    events = LazySequence(len(rows.ids), lambda index: rows.get(index).event)
    return events, LazySequence(len(rows.ids), rows.get)


class LazySequence(Sequence[T]):
    """Loops and slices leave out a delivery that has been erased since the call began."""

    def __init__(self, length: int, get: Callable[[int], T]) -> None:
        self._positions = range(length)
        self._get = get

    def __len__(self) -> int:
        return len(self._positions)

    def __iter__(self) -> Iterator[T]:
        return self._get_existing(self._positions)

    def __reversed__(self) -> Iterator[T]:
        return self._get_existing(reversed(self._positions))

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        if isinstance(index, slice):
            return list(self._get_existing(self._positions[index]))
        return self._get(self._positions[index])

    def _get_existing(self, positions: Iterable[int]) -> Iterator[T]:
        for position in positions:
            try:
                item = self._get(position)
            except Delivery.DoesNotExist:
                continue
            yield item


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
        if self.ids[index] not in self._chunk:
            raise Delivery.DoesNotExist(f"The delivery #{self.ids[index]} has been erased.")
        return self._chunk[self.ids[index]]

    def _load(self, index: int) -> dict[int, Delivery]:
        start = index - index % CHUNK
        deliveries = Delivery.objects.in_bulk(self.ids[start : start + CHUNK])
        results: dict[int, dict[str, str | None]] = {pk: {} for pk in deliveries}
        stored = Call.objects.filter(delivery__in=list(deliveries), result__isnull=False)
        for pk, receiver, result in stored.values_list("position", "receiver", "result"):
            results[pk][receiver] = result
        for pk, delivery in deliveries.items():
            delivery.loaded_results = results[pk]
        return deliveries
