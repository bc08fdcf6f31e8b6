"""The Delivery and Sync APIs of a fake stack, on loopback. Its threads use no database."""

import json
import re
from dataclasses import dataclass
from datetime import datetime
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit
from uuid import uuid4

Json = dict[str, Any]

_PAGE_SIZE = 100
_ONE = re.compile(r"/v3/(?:content_types/([^/]+)/entries|assets)/([^/]+)")


class Place(NamedTuple):
    uid: str
    #: None in a delete, which reaches them all.
    environment: str | None
    locale: str


@dataclass(frozen=True)
class Item:
    """One change, or with `online` one published entry. An asset has no content type."""

    type: str
    time: datetime
    content_type: str | None
    place: Place
    data: Json


class StackApi(ThreadingHTTPServer):
    def __init__(self, api_key: str, tokens: dict[str, str], master_locale: str) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.api_key, self.tokens, self.master_locale = api_key, tokens, master_locale
        self.history: list[Item] = []
        self.online: dict[Place, Item] = {}
        #: What the CDN serves while it lags.
        self.stale: dict[Place, Item] | None = None
        # For each token, what is left to list, out of how many, and how much history that covers.
        self._syncs: dict[str, tuple[list[Item], int, int]] = {}

    def answer(self, path: str, query: dict[str, str], headers: Message) -> tuple[int, Json]:
        if headers["api_key"] != self.api_key:
            return _error(412, 109, "api_key", "We can't find that stack.")
        names = {token: name for name, token in self.tokens.items()}
        environment = names.get(headers["access_token"] or "")
        if environment is None or query.get("environment", environment) != environment:
            return _error(401, 105, "access_token", "You're not allowed in here.")
        if path == "/v3/stacks/sync":
            return self._sync(environment, query)
        if not (asked := _ONE.fullmatch(path)):
            return _error(404, 404, "path", "The fake stack has no such route.")
        content_type = unquote(asked[1]) if asked[1] else None
        place = Place(unquote(asked[2]), environment, query.get("locale", self.master_locale))
        served = self.online if self.stale is None else self.stale
        item = served.get(place)
        if item is None and query.get("include_fallback") == "true":
            item = served.get(place._replace(locale=self.master_locale))
        if item and item.content_type == content_type:
            return 200, {"entry" if content_type else "asset": item.data}
        status, code = (422, 141) if content_type else (404, 145)
        return _error(status, code, "uid", "The requested object doesn't exist.")

    def _sync(self, environment: str, query: dict[str, str]) -> tuple[int, Json]:
        key = next((key for key in ("pagination_token", "sync_token") if key in query), None)
        if key and query[key] not in self._syncs:
            return _error(422, 141, key, "The token is not valid.")
        rest, total, seen = self._syncs[query[key]] if key else ([], 0, 0)
        if key != "pagination_token":
            changes = self.history[seen:]
            rest = _listed(changes, environment, query.get("start_from"))
            total, seen = len(rest), seen + len(changes)
        token = uuid4().hex
        self._syncs[token] = rest[_PAGE_SIZE:], total, seen
        items = [
            {
                "type": item.type,
                "event_at": item.time.isoformat(),
                "content_type_uid": item.content_type or "sys_assets",
                "data": item.data,
            }
            for item in rest[:_PAGE_SIZE]
        ]
        page = {"items": items, "skip": total - len(rest), "limit": _PAGE_SIZE}
        ending = "pagination_token" if len(rest) > _PAGE_SIZE else "sync_token"
        return 200, {**page, "total_count": total, ending: token}


def _listed(changes: list[Item], environment: str, start: str | None) -> list[Item]:
    """The last change of each place, newest first."""
    last: dict[Place, Item] = {}
    for item in reversed(changes):
        if item.place.environment in (None, environment):
            last.setdefault(item.place, item)
    since = datetime.fromisoformat(start) if start else None
    return [item for item in last.values() if not since or item.time >= since]


def _error(status: int, code: int, parameter: str, message: str) -> tuple[int, Json]:
    errors = {parameter: ["is not valid."]}
    return status, {"error_message": message, "error_code": code, "errors": errors}


class _Handler(BaseHTTPRequestHandler):
    server: StackApi

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        status, content = self.server.answer(url.path, dict(parse_qsl(url.query)), self.headers)
        body = json.dumps(content, default=str).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A test's output is its own."""
