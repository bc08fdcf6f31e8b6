"""What the log says is online: its rows, and what is remembered of those that are gone."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.db.models import QuerySet

from ..conf import get_config
from ..events import InvalidPayload
from ..events.superseding import comes_after
from ..models import Delivery, LastState, Origin, Status
from ..models.batches import in_batches, load_small_bodies, with_small_bodies

PUBLISHED, UNPUBLISHED, DELETED = "published", "unpublished", "deleted"
#: The events that change what is online.
TYPES = [
    *(f"{module}_{verb}" for module in ("entry", "asset") for verb in (PUBLISHED, UNPUBLISHED)),
    *(f"{module}_{DELETED}" for module in ("entry", "asset", "content_type")),
]
#: The columns that a delivery and a `LastState` share.
SHARED = (
    "endpoint",
    "resource",
    "received_at",
    "event_type",
    "uid",
    "content_type",
    "environment",
    "locale",
)


@dataclass(slots=True)
class State:
    """One delivery's word on what is online."""

    endpoint: str
    resource: str
    received_at: datetime
    event_type: str
    uid: str
    content_type: str
    environment: str
    locale: str
    #: None where it is not known, which matches any.
    version: int | None = None
    # One that is only remembered has no id, so its time orders it, as it does a backdated row.
    pk: int | None = None
    origin: str = Origin.SYNC

    @property
    def online(self) -> bool:
        return self.event_type.endswith(f"_{PUBLISHED}")

    @property
    def deleted(self) -> bool:
        return self.event_type.endswith(f"_{DELETED}")

    @property
    def place(self) -> tuple[str, str, str, bool]:
        """A later state of the same place leaves nothing of this one."""
        return self.resource, self.environment, self.locale, self.deleted

    @property
    def locales(self) -> list[str]:
        """Empty if it concerns them all."""
        named = self.locale.split(",") if self.locale else []
        return [] if self.deleted and get_config().master_locale(self.endpoint) in named else named

    def concerns(self, environment: str | None, locale: str | None) -> bool:
        """No environment or locale stands for any."""
        if environment and self.environment and environment not in self.environment.split(","):
            return False
        return not locale or locale in (self.locales or [locale])

    def says(self, online: bool, version: int | None) -> bool:
        known = online and None not in (version, self.version)
        return self.online == online and not (known and version != self.version)


def changes_among(log: QuerySet[Delivery]) -> QuerySet[Delivery]:
    """A duplicate says nothing new, and a rejected request nothing at all."""
    return log.filter(event_type__in=TYPES).exclude(status__in=[Status.DUPLICATE, Status.REJECTED])


def state_of(delivery: Delivery) -> State:
    shared = (getattr(delivery, column) for column in SHARED)
    return State(*shared, _version(delivery), delivery.pk, delivery.origin)  # type: ignore[call-arg]


def states_of(resources: Collection[str]) -> dict[str, list[State]]:
    """The last state of each place, by resource."""
    # The log first: a row that is pruned between the two reads is then seen twice, not missed.
    logged = last_states(Delivery.objects.filter(resource__in=resources))
    kept = LastState.objects.filter(resource__in=resources).values_list(*SHARED, "version")
    found = defaultdict(list)
    for state in last_of_each([*(State(*row) for row in kept), *logged]):
        found[state.resource].append(state)
    return found


def last_states(log: QuerySet[Delivery]) -> list[State]:
    """The last state of each place among these rows. Only those have their bodies read."""
    rows: Iterable[Any] = changes_among(log).order_by().values(*SHARED, "pk", "origin")
    states = last_of_each(State(**row) for row in rows)
    online = {state.pk: state for state in states if state.pk and state.online}
    bodies = with_small_bodies(Delivery.objects.filter(pk__in=online).only("pk"))
    for batch in in_batches(bodies, 100):
        load_small_bodies(batch)
        while batch:
            row = batch.pop()
            online[row.pk].version = _version(row)
    return states


def ever_published(endpoint: str) -> Iterator[str]:
    """The uids, some more than once."""
    published = {"endpoint": endpoint, "event_type__endswith": f"_{PUBLISHED}"}
    tables: list[QuerySet[Any]] = [changes_among(Delivery.objects.all()), LastState.objects.all()]
    for rows in tables:
        for batch in in_batches(rows.filter(**published).only("uid"), 2000):
            yield from (row.uid for row in batch)


def last_of_each(states: Iterable[State]) -> list[State]:
    found: dict[object, State] = {}
    for state in states:
        if state.place not in found or not comes_after(found[state.place], state):
            found[state.place] = state
    return list(found.values())


def last(states: Sequence[State]) -> State | None:
    found = None
    for state in states:
        if found is None or comes_after(state, found):
            found = state
    return found


def _version(delivery: Delivery) -> int | None:
    try:
        version = delivery.event.version
    except (InvalidPayload, Delivery.DoesNotExist):
        # It has been erased, or has just been pruned.
        return None
    return version if version is not None and 0 <= version < 2**63 else None
