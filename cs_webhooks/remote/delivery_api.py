"""The Delivery API: one entry or asset as it is published, and the Sync API's list of changes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode
from uuid import uuid4

from ..conf import Endpoint
from ..conf.validation import suggestion
from ..events.encoding import timestamp
from ..events.lookup import dig, first_text, integer
from .http import COMMAND_BACKOFF, Answer, Api, Backoff, Pace, RemoteError, require_settings
from .states import CHANGE_TYPES

Json = dict[str, Any]

#: The branch that a request or a body means when it names none.
MAIN_BRANCH = "main"
#: The length of the longest URL that the API takes.
MAX_URL_BYTES = 8192
ENTRIES_PER_REQUEST = 100
# A tenth of the limit, which the whole organisation shares, its live sites included.
_COMMAND_REQUESTS_PER_SECOND = 10

# The HTTP status and the `error_code` with which the API says "not published".
_ENTRY_NOT_PUBLISHED = (422, 141)
_ASSET_NOT_PUBLISHED = (404, 145)
_UNKNOWN_CONTENT_TYPE_CODE = 118
_RENAMING_ADVICE = "If the environment was renamed, use its new name in DELIVERY_TOKENS."


class TokenRefused(RemoteError):
    """The Sync API no longer knows a token that it gave."""


class NotInStack(RemoteError):
    """The request names something that the stack does not have."""


class UnknownContentType(NotInStack):
    """The content type was deleted, or else the branch or the token is wrong."""


class UnknownLocale(NotInStack):
    """The stack does not have a locale, and the settings do not say that it should."""


@dataclass(frozen=True, repr=False)
class SyncPage:
    items: list[Any]
    #: The number of items on all pages together.
    total: int | None
    #: Only the last page has a sync token.
    sync_token: str | None


class DeliveryClient:
    def __init__(
        self,
        endpoint: Endpoint,
        environment: str,
        branch: str | None = None,
        backoff: Backoff = COMMAND_BACKOFF,
    ) -> None:
        require_settings(endpoint, "DELIVERY_TOKENS", "STACK_API_KEYS")
        if environment not in endpoint.delivery_tokens:
            raise RemoteError(
                f"The endpoint {endpoint.name!r} has no token for the environment "
                f"{environment!r} in DELIVERY_TOKENS. "
                f"{suggestion(environment, endpoint.delivery_tokens)} {_RENAMING_ADVICE}"
            )
        token = endpoint.delivery_tokens[environment]
        headers = {"api_key": endpoint.stack_api_keys[0], "access_token": token}
        branch = branch or endpoint.branch
        if branch:
            headers["branch"] = branch
        self._environment = environment
        self._configured_locales = {endpoint.master_locale, *endpoint.locales.fallbacks}
        self._api = Api(
            name="Delivery API",
            url=f"{endpoint.cdn_url}/v3",
            headers=headers,
            token=token,
            token_settings="DELIVERY_TOKENS",
            other_settings="BRANCH, DELIVERY_API_URL",
            backoff=backoff,
            environment_advice=(
                f"Check that the token is for the environment {environment!r}. {_RENAMING_ADVICE}"
            ),
            # A receiver must not hold its thread to wait. It has options that limit its calls.
            pace=Pace(_COMMAND_REQUESTS_PER_SECOND) if backoff is COMMAND_BACKOFF else None,
        )

    def published(
        self,
        content_type: str | None,
        uid: str,
        locale: str | None,
        query: Mapping[str, Any],
        variant: str | None = None,
    ) -> Json | None:
        """An entry, or an asset if there is no `content_type`. None if it is not published."""
        if content_type:
            path = f"/content_types/{_path_segment(content_type)}/entries/{_path_segment(uid)}"
        else:
            path = f"/assets/{_path_segment(uid)}"
        api = self._api
        if variant:
            api = replace(api, headers={**api.headers, "x-cs-variant-uid": _path_segment(variant)})
        answer = api.get(self._add_query(path, {**query, "locale": locale}))
        self._raise_if_not_in_stack(answer, content_type, locale)
        if _says_not_published(answer, is_entry=bool(content_type)):
            return None
        found: Json = self._api.read(answer, "entry" if content_type else "asset", dict)
        return found

    def published_entries(
        self, content_type: str, uids: Sequence[str], locale: str | None
    ) -> dict[str | None, Json]:
        """Those of at most `ENTRIES_PER_REQUEST` entries that are published, by uid."""
        query = {"locale": locale, "query": {"uid": {"$in": uids}}, "limit": ENTRIES_PER_REQUEST}
        path = self._add_query(f"/content_types/{_path_segment(content_type)}/entries", query)
        if len(self._api.url + path) > MAX_URL_BYTES and len(uids) > 1:
            half = len(uids) // 2
            first_half = self.published_entries(content_type, uids[:half], locale)
            return first_half | self.published_entries(content_type, uids[half:], locale)
        answer = self._api.get(path)
        self._raise_if_not_in_stack(answer, content_type, locale)
        entries = self._api.read(answer, "entries", list)
        return {first_text(dig(entry, "uid")): entry for entry in entries}

    def sync(self, token: str | None, since: datetime | None) -> Iterator[SyncPage]:
        """List what has changed after `token`, or else after `since`, or else ever."""
        query: Json = {"sync_token": token}
        if not token:
            start_from = timestamp(since) if since else None
            query = {"init": True, "type": ",".join(CHANGE_TYPES), "start_from": start_from}
        seen_tokens = set()
        while True:
            answer = self._get_sync_page(query)
            items = self._api.read(answer, "items", list)
            total = integer(answer.content.get("total_count"))
            pagination_token = first_text(answer.content.get("pagination_token"))
            if not pagination_token:
                yield SyncPage(items, total, self._api.read(answer, "sync_token", str))
                return
            if pagination_token in seen_tokens:
                raise RemoteError("The Sync API keeps sending the same page.")
            seen_tokens.add(pagination_token)
            yield SyncPage(items, total, None)
            query = {"pagination_token": pagination_token}

    def _get_sync_page(self, query: Json) -> Answer:
        build_path = partial(self._add_query, "/stacks/sync", query)
        if "pagination_token" in query:
            # The API sometimes refuses a valid pagination token, and takes it when asked again.
            answer = self._api.get_while_refused(build_path, _refuses_token)
        else:
            answer = self._api.get(build_path())
        if "init" not in query and _refuses_token(answer):
            raise TokenRefused("The Sync API refuses a token that it has just given.")
        return answer

    def _raise_if_not_in_stack(
        self, answer: Answer, content_type: str | None, locale: str | None
    ) -> None:
        error_code = integer(dig(answer.content, "error_code"))
        if content_type and error_code == _UNKNOWN_CONTENT_TYPE_CODE:
            raise UnknownContentType(self._api.describe_refusal(answer))
        if locale and _refuses_locale(answer):
            fault = f"The stack has no locale {locale!r}, says the Delivery API (HTTP 422)."
            if locale in self._configured_locales:
                raise NotInStack(f"{fault} If it was removed, remove it from LOCALES too.")
            raise UnknownLocale(fault)

    def _add_query(self, path: str, query: Mapping[str, Any]) -> str:
        # A parameter with a new value is Contentstack's advice for getting past its cache. With
        # the environment, the API can refuse a token that belongs to another one.
        whole_query = {"cb": uuid4().hex, **query, "environment": self._environment}
        return f"{path}?{_encode_query(whole_query)}"


def _says_not_published(answer: Answer, *, is_entry: bool) -> bool:
    error = (answer.status, integer(dig(answer.content, "error_code")))
    if is_entry:
        return error == _ENTRY_NOT_PUBLISHED and _blames(answer, "uid")
    return error == _ASSET_NOT_PUBLISHED


def _refuses_locale(answer: Answer) -> bool:
    """The status and the code are those of an entry that is not published, and of other faults."""
    message = first_text(dig(answer.content, "error_message")) or ""
    names_the_locale = "language was not found" in message.lower() or _blames(answer, "locale")
    return answer.status == 422 and names_the_locale


def _refuses_token(answer: Answer) -> bool:
    blames_a_token = _blames(answer, "sync_token") or _blames(answer, "pagination_token")
    return answer.status != 200 and blames_a_token


def _blames(answer: Answer, parameter: str) -> bool:
    """Whether the answer names this parameter among its errors."""
    return dig(answer.content, "errors", parameter) is not None


def _path_segment(text: str) -> str:
    # A server resolves these two even when they are escaped.
    if text in (".", ".."):
        raise ValueError(f"{text!r} cannot be a uid.")
    return quote(text, safe="", errors="surrogatepass")


def _encode_query(query: Mapping[str, Any]) -> str:
    """Encode as the API reads: `true`, `include[]` once for each item, and JSON for a dict."""
    pairs = []
    for key, value in query.items():
        if isinstance(value, list | tuple):
            pairs += [(f"{key.removesuffix('[]')}[]", item) for item in value]
        else:
            pairs.append((key, value))
    encoded = [(key, _encode_value(value)) for key, value in pairs if value is not None]
    return urlencode(encoded, errors="surrogatepass")


def _encode_value(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, bool | dict) else value
