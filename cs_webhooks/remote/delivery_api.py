"""The Delivery API: one entry or asset as it is published, and the Sync API's list of changes."""

import json
from collections.abc import Iterator, Mapping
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
from .http import COMMAND_BACKOFF, Answer, Api, Backoff, RemoteError, require_settings
from .states import CHANGE_TYPES

Json = dict[str, Any]

#: The branch that a request or a body means when it names none.
MAIN_BRANCH = "main"
#: The length of the longest URL that the API takes.
MAX_URL_BYTES = 8192

# The HTTP status and the `error_code` with which the API says "not published".
_ENTRY_NOT_PUBLISHED = (422, 141)
_ASSET_NOT_PUBLISHED = (404, 145)
_UNKNOWN_CONTENT_TYPE_CODE = 118
_RENAMING_ADVICE = "If the environment was renamed, use its new name in DELIVERY_TOKENS."


class TokenRefused(RemoteError):
    """The Sync API no longer knows a token that it gave."""


class UnknownContentType(RemoteError):
    """The content type was deleted, or else the branch or the token is wrong."""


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
        error_code = integer(dig(answer.content, "error_code"))
        if content_type and error_code == _UNKNOWN_CONTENT_TYPE_CODE:
            raise UnknownContentType(api.describe_refusal(answer))
        if _says_not_published(answer, is_entry=bool(content_type)):
            return None
        found: Json = self._api.read(answer, "entry" if content_type else "asset", dict)
        return found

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
