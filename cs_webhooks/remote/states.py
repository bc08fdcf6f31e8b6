"""What the log says is online, from its deliveries and from the tombstones of deleted ones.

Where BRANCH is an alias, the states of all the branches that it has named share one resource: that
of the alias. They then replace one another, as they do in an index that follows the alias.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, TypeVar

from django.db.models import QuerySet

from ..common.hashing import short_hash
from ..conf import Endpoint, get_config
from ..conf.clock import moment, repeated_length
from ..events import InvalidPayload
from ..events.lookup import dig, first_text, integer
from ..events.superseding import Scope, comes_after, scope_of
from ..intake.rows import resource_of
from ..models import Delivery, LastState, Origin, Status
from ..models.batches import in_batches, load_small_bodies, split, with_small_bodies
from .content_marks import ContentMark, mark_content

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
#: The columns of a `LastState`, but for its key and its content mark.
TOMBSTONE_COLUMNS = (*SHARED_COLUMNS, "version")

_BODY_BATCH_SIZE = 100
_UID_BATCH_SIZE = 2000
_NO_MARK = ContentMark()

_Row = TypeVar("_Row", bound="State | Delivery")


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
    mark: ContentMark = _NO_MARK
    #: True if the event names a branch that BRANCH did not name when the event was sent.
    is_of_another_branch: bool = False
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

    #: The name that a delivery has for it.
    received_time = time

    @property
    def master_locale(self) -> str | None:
        return get_config().master_locale(self.endpoint)

    @property
    def scope(self) -> Scope:
        return scope_of(self)

    @property
    def replacement_key(self) -> tuple[str, str, str, bool]:
        """A later state with the same key leaves nothing of this one, so only the last is kept."""
        return self.resource, self.environment, self.locale, self.deleted

    @property
    def tombstone_key(self) -> str:
        return hash_key(self.replacement_key, self.event_type, self.time, self.version)

    def agrees_with_answer(self, found: dict[str, Any] | None) -> bool:
        """`found` is what the Delivery API has, or None if it has nothing."""
        version = integer(dig(found, "_version"))
        return self.agrees_with(online=found is not None, version=version, mark=mark_content(found))

    def agrees_with(self, *, online: bool, version: int | None, mark: ContentMark) -> bool:
        if self.online != online:
            return False
        if online and self.mark.has_other_language_than(mark):
            return False
        can_compare_versions = online and version is not None and self.version is not None
        return not can_compare_versions or version == self.version


def state_of(delivery: Delivery) -> State:
    shared = {column: getattr(delivery, column) for column in SHARED_COLUMNS}
    state = State(**shared, pk=delivery.pk, origin=delivery.origin)
    _complete_from_body(state, delivery)
    return state


def refill_resource_of(endpoint: Endpoint, uid: str) -> str:
    """The resource of the tombstones that say that a refill has published this uid."""
    return hash_key("refill", endpoint.name, endpoint.stack_api_keys[0], endpoint.branch, uid)


def hash_key(*parts: object) -> str:
    """A key for a row. Results are stored, so the way of hashing must never change."""
    return short_hash(ascii(parts).encode())


def load_states(resources: Collection[str]) -> dict[str, list[State]]:
    """The states that no later one has replaced, by resource."""
    # The log first: a row that is pruned between the two reads is then seen twice, not missed.
    logged = load_logged_states(Delivery.objects.filter(resource__in=resources))
    tombstones = load_tombstones(resources)
    by_resource = defaultdict(list)
    for state in drop_replaced_states([*tombstones, *logged]):
        by_resource[state.resource].append(state)
    return by_resource


def load_tombstones(resources: Collection[str]) -> list[State]:
    tombstones = LastState.objects.filter(resource__in=resources)
    rows: Iterable[Any] = tombstones.values(*TOMBSTONE_COLUMNS, "content_mark", "key")
    states = []
    for row in rows:
        mark = ContentMark.from_column(row.pop("content_mark"))
        key = row.pop("key")
        state = State(**row, mark=mark)
        if repeated_length(state.received_at):
            # The key was made from the instant, which the column of a repeated hour has lost.
            second_pass = replace(state, received_at=state.received_at.replace(fold=1))
            state = second_pass if second_pass.tombstone_key == key else state
        states.append(state)
    return states


def load_logged_states(log: QuerySet[Delivery]) -> list[State]:
    """The deliveries' states that no later one has replaced. Few other bodies are read."""
    changes = _changes_among(log).order_by()
    rows: Iterable[Any] = changes.values(*SHARED_COLUMNS, "pk", "origin", "branch")
    plain = []
    # Only the body tells whether BRANCH was an alias of these states' branch, or in which pass of
    # a repeated hour they arrived.
    incomplete = []
    for row in rows:
        may_be_aliased = _is_not_the_setting(row.pop("branch"), row["endpoint"])
        if may_be_aliased or repeated_length(row["received_at"]):
            incomplete.append(State(**row))
        else:
            plain.append(State(**row))
    plain = drop_replaced_states(plain)
    _read_bodies([*incomplete, *(state for state in plain if state.online)])
    return drop_replaced_states([*plain, *incomplete])


def uids_ever_published(
    endpoint: str, content_types: Collection[str] | None = None
) -> Iterator[str]:
    """The uid of all that the log has seen published. A uid may come more than once."""
    tables: list[QuerySet[Any]] = [_changes_among(Delivery.objects.all()), LastState.objects.all()]
    for table in tables:
        publishes = table.filter(endpoint=endpoint, event_type__endswith="_published")
        if content_types is not None:
            publishes = publishes.filter(content_type__in=content_types)
        for batch in in_batches(publishes.only("uid"), _UID_BATCH_SIZE):
            yield from (row.uid for row in batch)


def was_content_type_deleted(delivery: Delivery) -> bool:
    """Whether the log has a delete of the content type of this delivery's entry."""
    event = delivery.event
    setting = _get_branch_setting(delivery.endpoint)
    resources = {
        resource_of(delivery.endpoint, event.api_key, branch, event.content_type)
        for branch in (event.branch, setting)
    }
    return has_content_type_delete(resources)


def has_content_type_delete(resources: Collection[str]) -> bool:
    """Whether the log has a delete on one of these resources of a content type."""
    states = [state for each in load_states(resources).values() for state in each]
    return any(state.event_type == "content_type_deleted" for state in states)


def named_locales(states: Sequence[State]) -> list[str]:
    """The locales that these states name. An empty one is of a state that names none."""
    return sorted({locale for state in states for locale in state.locale.split(",")})


def last_state_in(known: Sequence[State], environment: str, locale: str) -> State | None:
    return last_of([s for s in known if s.scope.concerns(environment=environment, locale=locale)])


def locales_online(known: Sequence[State], environment: str) -> dict[str, State]:
    """The locales in which the log has an entry online, each with the state that says so."""
    here = [state for state in known if environment in state.scope.environments]
    online = {}
    for locale in named_locales(here):
        state = last_state_in(known, environment, locale)
        if state and state.online:
            online[locale] = state
    return online


def drop_replaced_states(states: Iterable[State]) -> list[State]:
    latest: dict[object, State] = {}
    for state in states:
        key = (state.replacement_key, state.is_of_another_branch)
        kept = latest.get(key)
        if kept is None or not comes_after(kept, state):
            latest[key] = state
    return list(latest.values())


def last_of(states: Sequence[_Row]) -> _Row | None:
    last = None
    for state in states:
        if last is None or comes_after(state, last):
            last = state
    return last


def _changes_among(log: QuerySet[Delivery]) -> QuerySet[Delivery]:
    """A duplicate says nothing new, and a refill's delivery has reached only one receiver."""
    changes = log.filter(event_type__in=CHANGE_TYPES, only_receiver__isnull=True)
    return changes.exclude(status__in=[Status.DUPLICATE, Status.REJECTED])


def _get_branch_setting(endpoint: str) -> str | None:
    known = get_config().endpoints.get(endpoint)
    return known.branch if known else None


def _is_not_the_setting(branch: str | None, endpoint: str) -> bool:
    """Whether an event names a branch, and BRANCH is set to something else."""
    setting = _get_branch_setting(endpoint)
    return bool(branch and setting and branch != setting)


def _read_bodies(states: Sequence[State]) -> None:
    for some_states in split(states, _BODY_BATCH_SIZE):
        by_id = {state.pk: state for state in some_states if state.pk}
        rows = list(with_small_bodies(Delivery.objects.filter(pk__in=by_id).only("received_at")))
        load_small_bodies(rows)
        # Each row is let go once it is read, so that only one large body is in memory.
        while rows:
            row = rows.pop()
            _complete_from_body(by_id[row.pk], row)


def _complete_from_body(state: State, delivery: Delivery) -> None:
    try:
        event = delivery.event
    except (InvalidPayload, Delivery.DoesNotExist):
        # The delivery has been erased, or has just been pruned.
        return
    if repeated_length(state.received_at):
        state.received_at = moment(delivery.received_time)
    if state.online:
        state.mark = mark_content(event.subject, is_listed=state.origin == Origin.SYNC)
        # The body names the hash of the listed fields if it has the Delivery API's instead.
        listed_fields = first_text(dig(event.payload, "source", "listed_fields"))
        if listed_fields and state.origin == Origin.SYNC:
            state.mark = state.mark._replace(listed_fields=listed_fields)
    if event.version is not None and 0 <= event.version < 2**63:
        state.version = event.version
    if _is_not_the_setting(event.branch, state.endpoint):
        setting = _get_branch_setting(state.endpoint)
        if setting in event.branch_aliases:
            state.resource = resource_of(state.endpoint, event.api_key, setting, event.uid)
        else:
            state.is_of_another_branch = True
