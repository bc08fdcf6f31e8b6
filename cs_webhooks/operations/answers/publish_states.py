"""For each environment and locale of an entry, the last thing that Contentstack said about it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from django.db.models import QuerySet

from ...events.superseding import scope_of
from ...events.types import FAIL, SUCCESS, TYPES, get_action, get_phase
from ...models import Delivery, Status
from ...models.history import COLUMNS
from .versions import fill_in_versions

#: The table is made from no more than this many of the resource's latest publishing events.
MAX_EVENTS = 1000
MAX_TABLE_ROWS = 100

_PUBLISHABLE_MODULES = ("entry", "entry_variant", "asset")
_PUBLISHING_TYPES = [
    event_type
    for event_type, (module, action, _phase) in TYPES.items()
    if module in _PUBLISHABLE_MODULES and action in ("publish", "unpublish", "delete")
]


class _Destination(NamedTuple):
    """Where content is published. An empty environment or locale stands for all of them."""

    environment: str
    locale: str
    variant_uid: str


@dataclass(frozen=True)
class PublishState:
    destination: _Destination
    latest: Delivery
    #: If `latest` only reports a start or a failure, the delivery before it that took effect.
    still_in_effect: Delivery | None

    @property
    def failed_in_contentstack(self) -> bool:
        return get_phase(self.latest.event_type) == FAIL


class PublishStates(NamedTuple):
    states: list[PublishState]
    #: Whether the resource has more events, or more destinations, than were read.
    is_partial: bool


def load_publish_states(row: Delivery, log: QuerySet[Delivery]) -> PublishStates | None:
    """Return the states of the row's resource, or None if the log has no publishing of it."""
    if not row.uid or row.module not in (*_PUBLISHABLE_MODULES, "workflow"):
        return None
    publishing = log.filter(resource=row.resource, event_type__in=_PUBLISHING_TYPES)
    publishing = publishing.exclude(status=Status.DUPLICATE)
    columns = (*COLUMNS, "version", "body_size")
    events = list(publishing.defer(None).only(*columns).order_by("-id")[:MAX_EVENTS])
    if not events:
        return None
    # Time decides, because a backfilled row is stored after those that followed it.
    events.sort(key=lambda event: (event.received_at, event.pk), reverse=True)
    destinations = _list_destinations(events)
    states = [_find_state(each, events) for each in sorted(destinations[:MAX_TABLE_ROWS])]
    shown = [each for state in states for each in (state.latest, state.still_in_effect) if each]
    fill_in_versions(shown)
    return PublishStates(states, len(events) == MAX_EVENTS or len(destinations) > MAX_TABLE_ROWS)


def _list_destinations(events: Sequence[Delivery]) -> list[_Destination]:
    """Return the destinations that the events name, stopping at one more than the table shows."""
    found: dict[_Destination, None] = {}
    # An event such as a delete, which names no environment, gets a row of its own only if it
    # concerns none of the destinations that other events name.
    for event in sorted(events, key=lambda event: not _names_destination(event)):
        if not _names_destination(event) and any(_concerns(event, each) for each in found):
            continue
        for destination in _iterate_destinations(event):
            found[destination] = None
            if len(found) > MAX_TABLE_ROWS:
                return list(found)
    return list(found)


def _names_destination(event: Delivery) -> bool:
    return bool(event.environment and event.locale)


def _iterate_destinations(event: Delivery) -> Iterator[_Destination]:
    scope = scope_of(event)
    environments = sorted(scope.environments) or [""]
    locales = sorted(scope.locales) or [""]
    for environment, locale in product(environments, locales):
        yield _Destination(environment, locale, event.variant_uid)


def _concerns(event: Delivery, destination: _Destination) -> bool:
    # Deleting an entry deletes its variants too.
    deletes_entry = event.module == "entry" and get_action(event.event_type) == "delete"
    if event.variant_uid != destination.variant_uid and not deletes_entry:
        return False
    return scope_of(event).concerns(environment=destination.environment, locale=destination.locale)


def _find_state(destination: _Destination, newest_first: Sequence[Delivery]) -> PublishState:
    events = (event for event in newest_first if _concerns(event, destination))
    latest = next(events)
    if get_phase(latest.event_type) == SUCCESS:
        return PublishState(destination, latest, None)
    successes = (event for event in events if get_phase(event.event_type) == SUCCESS)
    return PublishState(destination, latest, next(successes, None))
