"""Putting each listed entry or asset beside the states that the log has of it."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

from ...common.text import storable
from ...conf import Endpoint
from ...models import Delivery
from ..states import State, load_states, refill_resource_of
from .payload_builder import PayloadBuilder
from .sync_changes import Change

T = TypeVar("T")

_BATCH_SIZE = 200


@dataclass(frozen=True, kw_only=True)
class Entry:
    """An entry, an asset or a content type."""

    uid: str
    #: What the Sync API lists.
    changes: list[Change]
    #: The log's last states on the endpoint's branch.
    known: list[State]
    #: The publishes that only a refill has seen.
    refilled: list[State]
    #: Whether any of the entry's webhooks came from a branch that BRANCH did not name at the time.
    has_webhooks_of_another_branch: bool
    #: After an alias has moved, the publishes that `old_tombstones.py` has found.
    old_publishes: list[State] = field(default_factory=list)

    @property
    def uncertain_publishes(self) -> list[State]:
        """The publishes that some receivers may have got, and others not."""
        return [*self.refilled, *self.old_publishes]


def load_entries(
    listed: Iterable[tuple[str, list[Change]]], builder: PayloadBuilder
) -> Iterator[list[Entry]]:
    """Yield the entries in batches. The log is read for each batch just before it is yielded."""
    endpoint = builder.endpoint
    for batch in batches(listed):
        resources = {uid: builder.resources_of(uid) for uid, _ in batch}
        refill_resources = {uid: refill_resource_of(endpoint, uid) for uid in resources}
        wanted = {resource for of_uid in resources.values() for resource in of_uid}
        wanted.update(refill_resources.values())
        wanted.update(_find_resources_on_any_branch(endpoint, resources))
        states = load_states(wanted)
        entries = []
        for uid, changes in batch:
            logged = [state for resource in resources[uid] for state in states[resource]]
            entry = Entry(
                uid=uid,
                changes=changes,
                known=[state for state in logged if not state.is_of_another_branch],
                refilled=states[refill_resources[uid]],
                has_webhooks_of_another_branch=any(state.is_of_another_branch for state in logged),
            )
            entries.append(entry)
        yield entries


def batches(items: Iterable[T], size: int | None = None) -> Iterator[list[T]]:
    rest = iter(items)
    while batch := list(islice(rest, size or _BATCH_SIZE)):
        yield batch


def _find_resources_on_any_branch(endpoint: Endpoint, uids: Collection[str]) -> set[str]:
    """If BRANCH is an alias, deliveries may be on any branch that it has ever named."""
    if not endpoint.branch:
        return set()
    stored_uids = [storable(uid, 255) for uid in uids]
    rows = Delivery.objects.filter(endpoint=endpoint.name, uid__in=stored_uids)
    return set(rows.order_by().values_list("resource", flat=True).distinct())
