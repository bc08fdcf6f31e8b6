"""An entry or asset as it is published now, whatever order its events came in."""

from collections.abc import Collection
from typing import Any

from django.utils import timezone

from .conf import Endpoint, get_config
from .events import Event
from .events.lookup import dig, first_text, integer
from .events.superseding import comes_after
from .exceptions import Postpone
from .models import Delivery
from .remote.delivery_api import MAIN_BRANCH, DeliveryClient
from .remote.http import RECEIVER_BACKOFF, RateLimited, require_settings
from .remote.states import CHANGE_TYPES, State, load_states, state_of
from .remote.timing import CDN_LAG_SECONDS

__all__ = ["get_published"]

_FIRST_WAIT = 2
_LONGEST_WAIT = 60
_MODULES = ("entry", "entry_variant", "workflow", "asset")


def get_published(
    delivery: Delivery, *, environment: str | None = None, locale: str | None = None, **query: Any
) -> dict[str, Any] | None:
    """What the Delivery API has for this delivery's entry or asset. None if it is not published.

    It raises `Postpone` while the CDN is behind the event, and an error for any other answer.
    `query` is added to the request.
    """
    event = delivery.event
    endpoint = _endpoint(delivery)
    uid, content_type = _subject(event)
    environment = environment or _only(
        "environment", event.environments or endpoint.delivery_tokens
    )
    locale = locale or _only("locale", event.locales)
    branch = endpoint.branch or (None if event.branch == MAIN_BRANCH else event.branch)
    client = DeliveryClient(endpoint, str(environment), branch, RECEIVER_BACKOFF)
    try:
        found = client.published(content_type, uid, locale, query)
    except RateLimited as limited:
        # A release of many entries is no outage, and should use up no tries.
        raise Postpone(min(max(limited.seconds, _FIRST_WAIT), CDN_LAG_SECONDS)) from limited
    age = (timezone.now() - delivery.received_at).total_seconds()
    same_branch = not event.branch or branch in (None, event.branch, *event.branch_aliases)
    if age < CDN_LAG_SECONDS and same_branch and _is_behind(found, delivery, environment, locale):
        raise Postpone(min(max(age / 2, _FIRST_WAIT), _LONGEST_WAIT, CDN_LAG_SECONDS - age))
    return found


def _endpoint(delivery: Delivery) -> Endpoint:
    endpoint = get_config().endpoints.get(delivery.endpoint) or Endpoint(delivery.endpoint)
    require_settings(endpoint, "DELIVERY_TOKENS", "STACK_API_KEYS")
    # Another stack would truthfully say that it has no such entry.
    if delivery.event.api_key not in (None, endpoint.stack_api_keys[0]):
        raise ValueError(
            "This event is from another stack than the first of STACK_API_KEYS, which is the one "
            "that DELIVERY_TOKENS belong to. Give each stack an endpoint of its own."
        )
    return endpoint


def _subject(event: Event) -> tuple[str, str | None]:
    """The uid, and the content type unless it is an asset."""
    if event.module not in _MODULES:
        raise ValueError(f"get_published needs an event of an entry or an asset, not {event.type}.")
    if not event.uid or not (event.content_type or event.module == "asset"):
        raise ValueError("This event does not name the uid, or the content type, to ask for.")
    return event.uid, event.content_type


def _only(option: str, names: Collection[str]) -> str | None:
    if len(names) > 1:
        raise ValueError(
            f"The {option} is ambiguous: it could be any of {', '.join(list(names)[:10])!r}. "
            f"Pass {option}= to get_published, once for each that you need."
        )
    return next(iter(names), None)


def _is_behind(
    found: dict[str, Any] | None, delivery: Delivery, environment: str | None, locale: str | None
) -> bool:
    """Whether the answer disagrees with this delivery, and with every later one too."""
    own = state_of(delivery)
    if own.event_type not in CHANGE_TYPES or not own.scope.concerns(
        environment=environment, locale=locale
    ):
        return False
    if _agrees(own, found, locale):
        return False
    return not any(
        comes_after(state, own)
        and state.scope.concerns(environment=environment, locale=locale)
        and _agrees(state, found, locale)
        for state in load_states([delivery.resource])[delivery.resource]
    )


def _agrees(state: State, found: dict[str, Any] | None, locale: str | None) -> bool:
    if found is None:
        return not state.online
    if state.online:
        return state.agrees_with(online=True, version=integer(found.get("_version")))
    # Where one locale has gone, its fallback may show.
    published_to = dig(found, "publish_details", "locale")
    shown = first_text(found.get("locale") if state.deleted else None, published_to)
    return bool(state.scope.locales) and shown not in (None, locale)
