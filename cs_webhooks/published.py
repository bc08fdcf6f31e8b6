"""An entry or asset as it is published now, whatever order its events came in."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from django.utils import timezone

from .conf import Endpoint, get_config
from .events import Event
from .events.superseding import scope_of
from .exceptions import Postpone
from .models import Delivery, Origin
from .remote.answers import PublishedAnswer
from .remote.delivery_api import MAIN_BRANCH, DeliveryClient, UnknownContentType, UnknownLocale
from .remote.field_selection import FieldSelection
from .remote.http import RECEIVER_BACKOFF, RateLimited, RemoteError, require_settings
from .remote.staleness import is_stale, is_variant_online_in_log
from .remote.states import load_states, named_locales, state_of, was_content_type_deleted
from .remote.timing import CDN_LAG_SECONDS

__all__ = ["get_published", "get_published_by_locale"]

_FIRST_WAIT_SECONDS = 2
_LONGEST_WAIT_SECONDS = 60
_MODULES = ("entry", "entry_variant", "workflow", "asset")


def get_published(
    delivery: Delivery, *, environment: str | None = None, locale: str | None = None, **query: Any
) -> dict[str, Any] | None:
    """Return this delivery's entry or asset from the Delivery API, or None if it is not published.

    Raises `Postpone` if the answer is stale, which means that the CDN is behind the event. That is
    checked for five minutes after the event arrived, and only if the event's own branch is read.
    Raises an error if the request fails. `query` is added to the request.
    """
    lookup = _Lookup(delivery, environment, query)
    return lookup.fetch(locale or _choose_only("locale", delivery.event.locales))


def get_published_by_locale(
    delivery: Delivery, *, environment: str | None = None, **query: Any
) -> dict[str, dict[str, Any] | None]:
    """Return what `get_published` gives in each locale that this delivery's event concerns.

    A delete in the master locale concerns all locales. With `include_fallback=True`, an event also
    concerns the locales that fall back on its own. Raises `Postpone` if `get_published` would for
    any of those locales.
    """
    if "locale" in query:
        raise TypeError("get_published_by_locale takes no locale. For one, use get_published.")
    lookup = _Lookup(delivery, environment, query)
    return {locale: lookup.fetch(locale) for locale in lookup.list_concerned_locales()}


class _Lookup:
    """The requests about one delivery's entry or asset, in one environment."""

    def __init__(
        self, delivery: Delivery, environment: str | None, query: Mapping[str, Any]
    ) -> None:
        event = delivery.event
        self.delivery = delivery
        self.event = event
        self.endpoint = _get_endpoint(delivery)
        _check_subject(event)
        environments = event.environments or self.endpoint.delivery_tokens
        self.environment = str(environment or _choose_only("environment", environments))
        event_branch = None if event.branch == MAIN_BRANCH else event.branch
        self.branch = self.endpoint.branch or event_branch
        self.client = DeliveryClient(self.endpoint, self.environment, self.branch, RECEIVER_BACKOFF)
        self.selection = FieldSelection.from_query(query)
        self.follows_fallbacks = str(query.get("include_fallback")).lower() == "true"

    def fetch(self, locale: str | None) -> dict[str, Any] | None:
        variant = self.event.variant_uid
        answer = PublishedAnswer(self._request(locale, variant), self._list_chain(locale))
        if variant and answer.found is not None and not answer.lists_variants:
            answer = replace(answer, base=self._request(locale, None))
        self._postpone_if_stale(answer)
        if answer.found is None or (variant and not self._is_variant_online(answer, variant)):
            return None
        return self.selection.trim(answer.found)

    def list_concerned_locales(self) -> list[str]:
        self._require_locales()
        locales = self.endpoint.locales
        concerned = list(self.event.locales)
        # A scope that names no locale stands for all of them.
        concerns_all_locales = not scope_of(self.delivery).locales
        if concerns_all_locales:
            concerned += [*locales.fallbacks, *self._list_logged_locales()]
        elif self.follows_fallbacks:
            for code in self.event.locales:
                concerned += locales.falling_back_on(code)
        return list(dict.fromkeys(concerned or [str(locales.master)]))

    def _require_locales(self) -> None:
        locales = self.endpoint.locales
        who = f"The endpoint {self.endpoint.name!r}"
        if locales.mistake:
            raise RemoteError(f"{who} has a LOCALES that {locales.mistake}.")
        if self.follows_fallbacks and not locales.fallbacks:
            raise RemoteError(f"{who} needs LOCALES, to know which locales fall back on another.")
        may_concern_all = self.event.type.endswith("_deleted") or not self.event.locales
        if may_concern_all and not locales.master:
            raise RemoteError(
                f"{who} needs LOCALES or MASTER_LOCALE, to know which locales this event concerns."
            )

    def _list_logged_locales(self) -> list[str]:
        """The log may know a locale that LOCALES lacks, and a delete must reach that one too."""
        resource = state_of(self.delivery).resource
        known = load_states({self.delivery.resource, resource})[resource]
        publishes = [state for state in known if state.online]
        return [locale for locale in named_locales(publishes) if locale]

    def _list_chain(self, locale: str | None) -> list[str]:
        if locale and self.follows_fallbacks:
            return self.endpoint.locales.chain(locale)
        return [locale or ""]

    def _is_variant_online(self, answer: PublishedAnswer, variant: str) -> bool:
        """The API gives the base entry in place of a variant that is not published."""
        if answer.has_variant(variant):
            return True
        if answer.lists_variants:
            return False
        # A published variant may equal its base entry too, so only the log can tell.
        return is_variant_online_in_log(self.delivery, self.environment, answer.shown_locale)

    def _request(self, locale: str | None, variant: str | None) -> dict[str, Any] | None:
        event = self.event
        try:
            return self.client.published(
                event.content_type, str(event.uid), locale, self.selection.query, variant
            )
        except RateLimited as limited:
            # A release of many entries is no outage, and should use up no tries.
            seconds = min(max(limited.seconds, _FIRST_WAIT_SECONDS), CDN_LAG_SECONDS)
            raise Postpone(seconds) from limited
        except UnknownContentType:
            if self._may_have_lost_its_content_type():
                return None
            raise
        except UnknownLocale:
            # A locale that the stack has once published in was removed. Any other is a mistake.
            if locale in (*event.locales, *self._list_logged_locales()):
                return None
            raise

    def _may_have_lost_its_content_type(self) -> bool:
        """A wrong branch or token gives the same error, and that must not empty an index."""
        if not self.event.type.endswith(("_unpublished", "_deleted")):
            return False
        # Reconcile made its delivery from a listing that the same branch and token gave.
        return self.delivery.origin == Origin.SYNC or was_content_type_deleted(self.delivery)

    def _postpone_if_stale(self, answer: PublishedAnswer) -> None:
        event = self.event
        age = timezone.now().timestamp() - self.delivery.received_time
        names_of_branch = (None, event.branch, *event.branch_aliases)
        asked_the_events_branch = not event.branch or self.branch in names_of_branch
        if age >= CDN_LAG_SECONDS or not asked_the_events_branch:
            return
        if is_stale(answer, self.delivery, self.environment):
            wait = max(age / 2, _FIRST_WAIT_SECONDS)
            raise Postpone(min(wait, _LONGEST_WAIT_SECONDS, CDN_LAG_SECONDS - age))


def _get_endpoint(delivery: Delivery) -> Endpoint:
    endpoint = get_config().endpoints.get(delivery.endpoint) or Endpoint(delivery.endpoint)
    require_settings(endpoint, "DELIVERY_TOKENS", "STACK_API_KEYS")
    # Another stack would truthfully say that it has no such entry.
    if delivery.event.api_key not in (None, endpoint.stack_api_keys[0]):
        raise ValueError(
            "This event is from another stack than the first of STACK_API_KEYS, which is the one "
            "that DELIVERY_TOKENS belong to. Give each stack an endpoint of its own."
        )
    return endpoint


def _check_subject(event: Event) -> None:
    if event.module not in _MODULES:
        raise ValueError(f"get_published needs an event of an entry or an asset, not {event.type}.")
    if not event.uid or not (event.content_type or event.module == "asset"):
        raise ValueError("This event does not name the uid, or the content type, to ask for.")
    if event.module == "entry_variant" and not event.variant_uid:
        raise ValueError("This event does not name its variant, so the variant cannot be fetched.")


def _choose_only(option: str, names: Collection[str]) -> str | None:
    if len(names) > 1:
        raise ValueError(
            f"The {option} is ambiguous: it could be any of {', '.join(list(names)[:10])!r}. "
            f"Pass {option}= to get_published, once for each that you need."
        )
    return next(iter(names), None)
