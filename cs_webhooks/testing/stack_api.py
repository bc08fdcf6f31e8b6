"""The Delivery and Sync APIs of a fake stack, on loopback. Its threads use no database."""

import json
import re
from dataclasses import dataclass
from datetime import datetime
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit
from uuid import uuid4

from ..conf.locales import Locales
from .stack_content import Branch, Json, Place, SyncItem

Query = dict[str, list[str]]
#: An HTTP status and a body.
Response = tuple[int, Json]

_PAGE_SIZE = 100
_ENTRY_OR_ASSET_PATH = re.compile(r"/v3/(?:content_types/([^/]+)/entries|assets)/([^/]+)")


@dataclass(frozen=True)
class _SyncPosition:
    """What a sync or pagination token stands for."""

    branch: Branch
    #: The items that have yet to be listed, and how many the whole sync has.
    remaining: list[SyncItem]
    total: int
    #: How much of the branch's history the sync covers.
    history_length: int


class StackApi(ThreadingHTTPServer):
    def __init__(self, api_key: str, tokens: dict[str, str], locales: Locales, branch: str) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.api_key = api_key
        #: Each environment's delivery token.
        self.tokens = tokens
        self.locales = locales
        self.master_locale = str(locales.master)
        self.branches = {branch: Branch()}
        #: The branch that the alias names. It also serves a request that names no known branch.
        self.current_branch = branch
        self._sync_positions: dict[str, _SyncPosition] = {}

    def answer(self, path: str, query: Query, headers: Message) -> Response:
        if headers["api_key"] != self.api_key:
            return _error(412, 109, "api_key", "We can't find that stack.")
        environments = {token: name for name, token in self.tokens.items()}
        environment = environments.get(headers["access_token"] or "")
        if environment is None or _value(query, "environment") not in (None, environment):
            return _error(401, 105, "access_token", "You're not allowed in here.")
        branch = self.branches.get(headers["branch"] or "") or self.branches[self.current_branch]
        if path == "/v3/stacks/sync":
            return self._sync(branch, environment, query)
        route = _ENTRY_OR_ASSET_PATH.fullmatch(path)
        if not route:
            return _error(404, 404, "path", "The fake stack has no such route.")
        content_type = unquote(route[1]) if route[1] else None
        locale = _value(query, "locale") or self.master_locale
        place = Place(unquote(route[2]), environment, locale, headers["x-cs-variant-uid"])
        return self._get_one(branch, content_type, place, query)

    def _get_one(
        self, branch: Branch, content_type: str | None, place: Place, query: Query
    ) -> Response:
        served = branch.cached or branch.online
        if content_type in served.deleted_content_types:
            return _error(422, 118, "content_type_uid", "The content type was not found.")
        follows_fallbacks = _value(query, "include_fallback") == "true"
        locales = self.locales.chain(place.locale) if follows_fallbacks else [place.locale]
        publish = served.find(place, locales)
        if publish is None or publish.content_type != content_type:
            status, code = (422, 141) if content_type else (404, 145)
            return _error(status, code, "uid", "The requested object doesn't exist.")
        data = _select_fields(served.render(publish, place.variant), query)
        return 200, {"entry" if content_type else "asset": data}

    def _sync(self, branch: Branch, environment: str, query: Query) -> Response:
        parameter = "pagination_token" if "pagination_token" in query else "sync_token"
        token = _value(query, parameter)
        position = self._sync_positions.get(token) if token else _SyncPosition(branch, [], 0, 0)
        if position is None or position.branch is not branch:
            return _error(422, 141, parameter, "The token is not valid.")
        if parameter == "sync_token":
            changes = branch.history[position.history_length :]
            items = _list_changes(changes, environment, _value(query, "start_from"))
            history_length = position.history_length + len(changes)
            position = _SyncPosition(branch, items, len(items), history_length)
        return 200, self._next_page(position)

    def _next_page(self, position: _SyncPosition) -> Json:
        token = uuid4().hex
        later_items = position.remaining[_PAGE_SIZE:]
        self._sync_positions[token] = _SyncPosition(
            position.branch, later_items, position.total, position.history_length
        )
        return {
            "items": [_describe_item(item) for item in position.remaining[:_PAGE_SIZE]],
            "skip": position.total - len(position.remaining),
            "limit": _PAGE_SIZE,
            "total_count": position.total,
            "pagination_token" if later_items else "sync_token": token,
        }


def _list_changes(changes: list[SyncItem], environment: str, start: str | None) -> list[SyncItem]:
    """The last change of each place, newest first."""
    last_changes: dict[Place, SyncItem] = {}
    for item in reversed(changes):
        if item.place.environment in (None, environment):
            last_changes.setdefault(item.place, item)
    since = datetime.fromisoformat(start) if start else None
    return [item for item in last_changes.values() if not since or item.time >= since]


def _describe_item(item: SyncItem) -> Json:
    return {
        "type": item.event_type,
        "event_at": item.time.isoformat(),
        "content_type_uid": item.content_type or "sys_assets",
        "data": item.data,
    }


def _select_fields(data: Json, query: Query) -> Json:
    wanted = {"uid", *query.get("only[BASE][]", data)} - set(query.get("except[BASE][]", ()))
    return {name: value for name, value in data.items() if name in wanted}


def _value(query: Query, parameter: str) -> str | None:
    return query[parameter][-1] if parameter in query else None


def _error(status: int, code: int, parameter: str, message: str) -> Response:
    errors = {parameter: ["is not valid."]}
    return status, {"error_message": message, "error_code": code, "errors": errors}


class _Handler(BaseHTTPRequestHandler):
    server: StackApi

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        status, content = self.server.answer(url.path, parse_qs(url.query), self.headers)
        body = json.dumps(content, default=str).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of a test's output."""
