"""What the log says is online, from its deliveries and from the tombstones of deleted ones."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.db.models import QuerySet

from ..conf import get_config
from ..events import InvalidPayload
from ..events.superseding import Scope, comes_after, scope_of
from ..models import Delivery, LastState, Origin, Status
from ..models.batches import in_batches, load_small_bodies, with_small_bodies

#: The types of the events that change what is online.
CHANGE_TYPES = (
    "entry_published",
    "entry_unpublished",
    "asset_published",
    "asset_unpublished",
    "entry_deleted",
    "asset_deleted",
    "content_type_deleted",
)
#: The columns that a delivery, a `LastState` and a `State` share.
SHARED_COLUMNS = (
    "endpoint",
    "resource",
    "received_at",
    "event_type",
    "uid",
    "content_type",
    "environment",
    "locale",
)
#: The columns of a `LastState`, but for its key.
TOMBSTONE_COLUMNS = (*SHARED_COLUMNS, "version")

_BODY_BATCH_SIZE = 100
_UID_BATCH_SIZE = 2000


@dataclass(slots=True, kw_only=True)
class State:
    """What one publish, unpublish or delete says about an entry or asset."""

    endpoint: str
    resource: str
    received_at: datetime
    event_type: str
    uid: str
    content_type: str
    #: As in a delivery, several names are joined by commas. `scope` has them parsed.
    environment: str
    locale: str
    #: None where the version is not known, which matches any.
    version: int | None = None
    # A tombstone has no id, so its time orders it, as it does a backdated delivery.
    pk: int | None = None
    origin: str = Origin.SYNC

    @property
    def online(self) -> bool:
        return self.event_type.endswith("_published")

    @property
    def deleted(self) -> bool:
        return self.event_type.endswith("_deleted")

    @property
    def time(self) -> float:
        """`received_at` in seconds since the epoch."""
        return self.received_at.timestamp()

    @property
    def master_locale(self) -> str | None:
        return get_config().master_locale(self.endpoint)

    @property
    def scope(self) -> Scope:
        return scope_of(self)

    @property
    def slot(self) -> tuple[str, str, str, bool]:
        """A later state with the same slot leaves nothing of this one, so only the last is kept."""
        return self.resource, self.environment, self.locale, self.deleted

    def agrees_with(self, *, online: bool, version: int | None) -> bool:
        if self.online != online:
            return False
        can_compare_versions = online and version is not None and self.version is not None
        return not can_compare_versions or version == self.version


def state_of(delivery: Delivery) -> State:
    shared = {column: getattr(delivery, column) for column in SHARED_COLUMNS}
    return State(**shared, version=_read_version(delivery), pk=delivery.pk, origin=delivery.origin)


def load_states(resources: Collection[str]) -> dict[str, list[State]]:
    """The last state of each slot, by resource."""
    # The log first: a row that is pruned between the two reads is then seen twice, not missed.
    logged = load_logged_states(Delivery.objects.filter(resource__in=resources))
    tombstones = load_tombstones(resources)
    by_resource = defaultdict(list)
    for state in last_of_each_slot([*tombstones, *logged]):
        by_resource[state.resource].append(state)
    return by_resource


def load_tombstones(resources: Collection[str]) -> list[State]:
    tombstones = LastState.objects.filter(resource__in=resources)
    rows: Iterable[Any] = tombstones.values(*TOMBSTONE_COLUMNS)
    return [State(**row) for row in rows]


def load_logged_states(log: QuerySet[Delivery]) -> list[State]:
    """The last state of each slot among these deliveries. Only those have their bodies read."""
    rows: Iterable[Any] = _changes_among(log).order_by().values(*SHARED_COLUMNS, "pk", "origin")
    states = last_of_each_slot(State(**row) for row in rows)
    publishes = {state.pk: state for state in states if state.pk and state.online}
    bodies = with_small_bodies(Delivery.objects.filter(pk__in=publishes).only("pk"))
    for batch in in_batches(bodies, _BODY_BATCH_SIZE):
        load_small_bodies(batch)
        # Each row is let go once it is read, so that only one large body is in memory.
        while batch:
            row = batch.pop()
            publishes[row.pk].version = _read_version(row)
    return states


def uids_ever_published(endpoint: str) -> Iterator[str]:
    """The uid of all that the log has seen published. A uid may come more than once."""
    tables: list[QuerySet[Any]] = [_changes_among(Delivery.objects.all()), LastState.objects.all()]
    for table in tables:
        publishes = table.filter(endpoint=endpoint, event_type__endswith="_published")
        for batch in in_batches(publishes.only("uid"), _UID_BATCH_SIZE):
            yield from (row.uid for row in batch)


def last_of_each_slot(states: Iterable[State]) -> list[State]:
    by_slot: dict[object, State] = {}
    for state in states:
        kept = by_slot.get(state.slot)
        if kept is None or not comes_after(kept, state):
            by_slot[state.slot] = state
    return list(by_slot.values())


def last_of(states: Sequence[State]) -> State | None:
    last = None
    for state in states:
        if last is None or comes_after(state, last):
            last = state
    return last


def _changes_among(log: QuerySet[Delivery]) -> QuerySet[Delivery]:
    """A duplicate says nothing new, and a rejected request nothing at all."""
    changes = log.filter(event_type__in=CHANGE_TYPES)
    return changes.exclude(status__in=[Status.DUPLICATE, Status.REJECTED])


def _read_version(delivery: Delivery) -> int | None:
    try:
        version = delivery.event.version
    except (InvalidPayload, Delivery.DoesNotExist):
        # The delivery has been erased, or has just been pruned.
        return None
    fits_the_column = version is not None and 0 <= version < 2**63
    return version if fits_the_column else None
