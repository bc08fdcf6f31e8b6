"""The Delivery API: one entry or asset as it is published, and the Sync API's list of changes."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from urllib.parse import quote, urlencode
from uuid import uuid4

from ..conf import Endpoint
from ..conf.validation import suggestion
from ..events.encoding import timestamp
from ..events.lookup import dig, first_text, integer
from .http import COMMAND, Answer, Api, Patience, RemoteError, require
from .states import TYPES

Json = dict[str, Any]

#: How long the CDN may go on serving the old state, in seconds.
CDN_LAG = 300
#: The branch that a request or a body means when it names none.
MAIN = "main"


class TokenRefused(RemoteError):
    """The Sync API no longer knows a token that it gave."""


@dataclass(frozen=True, repr=False)
class Page:
    items: list[Any]
    total: int | None
    #: Only the last page has one.
    sync_token: str | None


class DeliveryClient:
    def __init__(
        self,
        endpoint: Endpoint,
        environment: str,
        branch: str | None = None,
        patience: Patience = COMMAND,
    ) -> None:
        require(endpoint, "DELIVERY_TOKENS", "STACK_API_KEYS")
        if environment not in endpoint.delivery_tokens:
            raise RemoteError(
                f"The endpoint {endpoint.name} has no token for the environment {environment!r} "
                f"in DELIVERY_TOKENS. {suggestion(environment, endpoint.delivery_tokens)}"
            )
        token, branch = endpoint.delivery_tokens[environment], branch or endpoint.branch
        headers = {"api_key": endpoint.stack_api_keys[0], "access_token": token}
        self._environment = environment
        self._api = Api(
            name="Delivery API",
            url=f"{endpoint.cdn_url}/v3",
            headers={**headers, "branch": branch} if branch else headers,
            token=token,
            token_settings="DELIVERY_TOKENS",
            other_settings="BRANCH, DELIVERY_API_URL",
            patience=patience,
        )

    def published(
        self, content_type: str | None, uid: str, locale: str | None, query: Mapping[str, Any]
    ) -> Json | None:
        """An entry, or an asset if there is no `content_type`. None if it is not published."""
        folder = f"content_types/{_segment(content_type)}/entries" if content_type else "assets"
        # A parameter with a new value is Contentstack's advice for getting past its cache.
        asked = {"cb": uuid4().hex, **query, "environment": self._environment, "locale": locale}
        answer = self._api.get(f"/{folder}/{_segment(uid)}?{_query(asked)}")
        code = integer(dig(answer.content, "error_code"))
        if content_type:
            absent = (answer.status, code) == (422, 141) and _blames(answer, "uid")
        else:
            absent = (answer.status, code) == (404, 145)
        found: Json | None = (
            None if absent else self._api.read(answer, "entry" if content_type else "asset", dict)
        )
        return found

    def sync(self, token: str | None, since: datetime | None) -> Iterator[Page]:
        """What has changed after `token`, or else after `since`, or else ever."""
        start = {"init": True, "type": ",".join(TYPES), "start_from": since and timestamp(since)}
        query: Mapping[str, Any] = {"sync_token": token} if token else start
        seen = set()
        while True:
            answer = self._api.get(f"/stacks/sync?{_query(query)}")
            refusable = answer.status != 200 and "init" not in query
            if refusable and (_blames(answer, "sync_token") or _blames(answer, "pagination_token")):
                raise TokenRefused("The Sync API refuses a token that it has just given.")
            items = self._api.read(answer, "items", list)
            total = integer(answer.content.get("total_count"))
            if not (following := first_text(answer.content.get("pagination_token"))):
                yield Page(items, total, self._api.read(answer, "sync_token", str))
                return
            if following in seen:
                raise RemoteError("The Sync API keeps sending the same page.")
            seen.add(following)
            yield Page(items, total, None)
            query = {"pagination_token": following}


def _blames(answer: Answer, parameter: str) -> bool:
    return dig(answer.content, "errors", parameter) is not None


def _segment(text: str) -> str:
    # A server resolves these two even when they are escaped.
    if text in (".", ".."):
        raise ValueError(f"{text!r} cannot be a uid.")
    return quote(text, safe="", errors="surrogatepass")


def _query(values: Mapping[str, Any]) -> str:
    """As the API reads them: `true`, `include[]` once for each item, and JSON for a dict."""
    pairs = []
    for key, value in values.items():
        many = isinstance(value, list | tuple)
        name = f"{key.removesuffix('[]')}[]" if many else key
        for each in value if many else [value]:
            if each is not None:
                pairs.append((name, json.dumps(each) if isinstance(each, bool | dict) else each))
    return urlencode(pairs, errors="surrogatepass")
