"""Asking the Delivery API what is live, to set beside what the log has."""

from dataclasses import dataclass
from time import monotonic

from ...events.lookup import dig, first_text, integer
from ...remote.answers import PublishedAnswer
from ...remote.delivery_api import MAIN_BRANCH, DeliveryClient, UnknownContentType, UnknownLocale
from ...remote.http import Backoff, RemoteError
from .entries import Entry
from .publish_states import Destination, PublishState

#: A person is waiting, and so is one of the site's web workers.
TIME_LIMIT_SECONDS = 8.0


@dataclass
class LiveState:
    destination: Destination
    #: None if the log has no event for the destination.
    logged: PublishState | None
    #: Why there is no answer: "no_token", "variant", "no_time" or "error". Empty if there is one.
    obstacle: str = ""
    #: Why the API refused the request, or could not be reached.
    error: str = ""
    #: The locale whose publish the API shows, which may be a fallback. None if it shows nothing.
    shown_locale: str | None = None
    version: int | None = None
    url: str | None = None

    @property
    def is_published(self) -> bool:
        return self.shown_locale == self.destination.locale

    @property
    def agrees(self) -> bool:
        publish = self.logged.publish if self.logged else None
        if publish and self.is_published:
            return None in (publish.version, self.version) or publish.version == self.version
        return publish is None and not self.is_published


def can_ask_about(entry: Entry) -> bool:
    endpoint = entry.endpoint
    # The tokens belong to the first stack, which would truthfully say that it has no such entry.
    is_of_first_stack = entry.stack in endpoint.stack_api_keys[:1]
    has_address = bool(entry.newest.content_type) or entry.newest.module == "asset"
    return bool(endpoint.delivery_tokens) and is_of_first_stack and has_address


def ask_contentstack(entry: Entry) -> list[LiveState]:
    """Ask about the log's destinations first, and then about those that the settings add."""
    logged = {state.destination: state for state in entry.states if state.destination.environment}
    destinations = dict.fromkeys([*logged, *_list_possible_destinations(entry)])
    results = [LiveState(each, logged.get(each)) for each in destinations]
    deadline = monotonic() + TIME_LIMIT_SECONDS
    for result in results:
        seconds_left = deadline - monotonic()
        if result.destination.environment not in entry.endpoint.delivery_tokens:
            result.obstacle = "no_token"
        elif result.destination.variant_uid:
            # The API's answer does not tell reliably whether it has the variant, or which version.
            result.obstacle = "variant"
        elif seconds_left <= 0:
            result.obstacle = "no_time"
        else:
            _ask(entry, result, seconds_left)
    return sorted(results, key=lambda result: result.destination)


def _list_possible_destinations(entry: Entry) -> list[Destination]:
    """A publish whose webhook was lost or pruned may be anywhere that there is a token for."""
    logged_locales = [state.destination.locale for state in entry.states]
    locales = [*logged_locales, *entry.endpoint.locales.fallbacks]
    named = [code for code in locales if code] or [entry.newest.locale.partition(",")[0]]
    return [Destination(name, code) for name in entry.endpoint.delivery_tokens for code in named]


def _ask(entry: Entry, result: LiveState, seconds: float) -> None:
    row = entry.newest
    environment, locale, _variant = result.destination
    branch = None if entry.is_in_sites_branch else row.branch or MAIN_BRANCH
    one_request = Backoff(seconds, pause_seconds=(), max_pause_seconds=0)
    try:
        client = DeliveryClient(entry.endpoint, environment, branch, one_request)
        query = {"include_fallback": True}
        found = client.published(row.content_type or None, row.uid, locale or None, query)
    except (RemoteError, ValueError) as error:
        result.error = str(error)
        if not _shows_that_nothing_is_live(error, entry):
            result.obstacle = "error"
        return
    chain = entry.endpoint.locales.chain(locale) if locale else [""]
    result.shown_locale = PublishedAnswer(found, chain).shown_locale
    result.version = integer(dig(found, "_version"))
    result.url = first_text(dig(found, "url"))


def _shows_that_nothing_is_live(error: Exception, entry: Entry) -> bool:
    if isinstance(error, UnknownContentType):
        # A wrong branch or token gets the same answer, so the log has to confirm it.
        return any(state.latest.event_type == "content_type_deleted" for state in entry.states)
    return isinstance(error, UnknownLocale)
