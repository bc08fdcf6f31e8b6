"""For each environment and locale of an entry, what Contentstack said last, and what is in doubt.

These rules read only the events that they are given. `entries.py` loads those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import islice, product, takewhile
from typing import NamedTuple

from ...conf.locales import Locales
from ...events.lookup import dig, first_text
from ...events.superseding import scope_of
from ...events.types import FAIL, SUCCESS, get_action, get_phase
from ...models import Delivery, Origin
from .bodies import read_event
from .events import PUBLISHABLE_MODULES
from .outcomes import Handling

#: Contentstack's delays and retries together can put a webhook about this far out of order.
_LONGEST_REORDERING = timedelta(hours=1)


class Destination(NamedTuple):
    """Where content is published. An empty environment or locale stands for all of them."""

    environment: str
    locale: str
    variant_uid: str = ""


@dataclass
class PublishState:
    """An event without an id stands for a delivery that has been pruned or erased."""

    destination: Destination
    #: The events that concern the destination, newest first.
    events: list[Delivery]
    #: A later delete in another locale. Without MASTER_LOCALE, that one may have been the master.
    possible_delete: Delivery | None = None
    #: The locales that are not published in this environment, and whose fallback is this one.
    fallback_for: list[str] = field(default_factory=list)
    #: What the receivers have done with `latest`. None if that is no longer in the log.
    handling: Handling | None = None

    @property
    def latest(self) -> Delivery:
        return self.events[0]

    @property
    def successes(self) -> Iterator[Delivery]:
        """The events that took effect. The others report a start or a failure."""
        return (event for event in self.events if get_phase(event.event_type) == SUCCESS)

    @property
    def in_effect(self) -> Delivery | None:
        return next(self.successes, None)

    @property
    def publish(self) -> Delivery | None:
        """The publish that is in effect. None if the log does not have the destination online."""
        event = self.in_effect
        return event if event and get_action(event.event_type) == "publish" else None

    @property
    def path(self) -> str | None:
        return self.publish.content_path if self.publish else None

    @property
    def paths(self) -> set[str]:
        """Every path that the entry has had here."""
        return {event.content_path for event in self.successes if event.content_path}

    @property
    def has_failed(self) -> bool:
        return get_phase(self.latest.event_type) == FAIL

    @property
    def may_have_outlived_master(self) -> bool:
        """Whether this translation was online when its master entry was deleted."""
        last_two = list(islice(self.successes, 2))
        if [event.event_type for event in last_two] != ["entry_deleted", "entry_published"]:
            return False
        return last_two[0].locale not in ("", self.destination.locale)

    @property
    def borrowed_locale(self) -> str | None:
        """The locale whose text was published here, if this locale has none of its own."""
        written_in = read_written_locale(self.publish) if self.publish else None
        return written_in if self.destination.locale not in (written_in, "") else None

    @property
    def higher_version(self) -> Delivery | None:
        """An earlier event with a higher version. The one in effect is then late, or a rollback."""
        earlier = self.find_earlier_higher_version()
        if earlier is None or self.in_effect is None:
            return None
        # A first translation is version 1, whatever the version of the text that it replaces.
        locales = {read_written_locale(earlier), read_written_locale(self.in_effect)} - {None}
        return earlier if len(locales) <= 1 else None

    def find_earlier_higher_version(self) -> Delivery | None:
        """Look at the event before the one in effect, and at all that arrived shortly before."""
        since_delete = list(takewhile(_is_no_delete, self.successes))
        # Reconcile reads the state itself, so its deliveries are never out of order.
        if not since_delete or since_delete[0].origin == Origin.SYNC:
            return None
        last, *earlier = since_delete
        if last.version is None:
            return None
        since = last.received_at - _LONGEST_REORDERING
        candidates = [*earlier[:1], *(each for each in earlier[1:] if each.received_at > since)]
        # Each branch counts its own versions.
        comparable = [each for each in candidates if each.branch == last.branch]
        highest = max(comparable, key=lambda each: each.version or 0, default=None)
        return highest if highest and (highest.version or 0) > last.version else None


def read_written_locale(row: Delivery) -> str | None:
    """Return the locale that an entry is written in. It need not be the one it is published to."""
    event = read_event(row)
    return first_text(dig(event.subject, "locale")) if event else None


def find_states(
    newest_first: Sequence[Delivery], locales: Locales, limit: int
) -> list[PublishState]:
    """Return the state of each destination that one entry's events name, but at most `limit`."""
    states = [
        PublishState(each, [event for event in newest_first if _concerns(event, each)])
        for each in sorted(_list_destinations(newest_first, limit))
    ]
    if locales.master is None:
        for state in states:
            state.possible_delete = _find_later_delete(state, newest_first)
    _note_fallbacks(states, locales)
    return states


def _list_destinations(events: Sequence[Delivery], limit: int) -> list[Destination]:
    found: dict[Destination, None] = {}
    own_events = [event for event in events if event.module in PUBLISHABLE_MODULES]
    # An event such as a delete, which names no environment, gets a row of its own only if it
    # concerns none of the destinations that other events name.
    for event in sorted(own_events, key=lambda event: not _names_destination(event)):
        if not _names_destination(event) and any(_concerns(event, each) for each in found):
            continue
        for destination in _iterate_destinations(event):
            found[destination] = None
            if len(found) == limit:
                return list(found)
    return list(found)


def _names_destination(event: Delivery) -> bool:
    return bool(event.environment and event.locale)


def _iterate_destinations(event: Delivery) -> Iterator[Destination]:
    scope = scope_of(event)
    environments = sorted(scope.environments) or [""]
    locales = sorted(scope.locales) or [""]
    for environment, locale in product(environments, locales):
        yield Destination(environment, locale, event.variant_uid)


def _concerns(event: Delivery, destination: Destination) -> bool:
    if event.variant_uid != destination.variant_uid and not deletes_variants_too(event):
        return False
    return scope_of(event).concerns(environment=destination.environment, locale=destination.locale)


def deletes_variants_too(event: Delivery) -> bool:
    """Whether the event deletes an entry, its content type or its branch."""
    return event.module != "entry_variant" and get_action(event.event_type) == "delete"


def _is_no_delete(event: Delivery) -> bool:
    return get_action(event.event_type) != "delete"


def _find_later_delete(state: PublishState, newest_first: Sequence[Delivery]) -> Delivery | None:
    publish = state.publish
    if publish is None:
        return None
    later = takewhile(lambda event: event is not publish, newest_first)
    return next(filter(deletes_variants_too, later), None)


def _note_fallbacks(states: Sequence[PublishState], locales: Locales) -> None:
    online = {
        state.destination: state for state in states if state.publish and state.latest.content_type
    }
    for environment in {destination.environment for destination in online}:
        for code in locales.fallbacks:
            tried = (Destination(environment, each) for each in locales.chain(code))
            shown = next((each for each in tried if each in online), None)
            if shown and shown.locale != code:
                online[shown].fallback_for.append(code)
