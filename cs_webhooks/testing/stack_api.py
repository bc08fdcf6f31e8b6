"""A fake stack's server on loopback, which checks and routes requests. It uses no database."""

import json
import re
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

from ..conf.locales import Locales
from ..remote.delivery_api import MAX_URL_BYTES
from .stack_content import DEFAULT_CONTENT_TYPE, Branch, Json
from .stack_entries import ContentReader
from .stack_requests import Refusal, Request, Unsupported
from .stack_sync import SyncApi

_CONTENT_PATH = re.compile(
    r"/v3/(?:content_types/(?P<content_type>[^/]+)/entries|assets)(?:/(?P<uid>[^/]+))?/?"
)


class StackApi(ThreadingHTTPServer):
    def __init__(
        self, api_key: str, tokens: dict[str, str], locales: Locales, branch: str, alias: str | None
    ) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.api_key = api_key
        #: Each environment's delivery token.
        self.tokens = tokens
        self.locales = locales
        self.master_locale = str(locales.master)
        #: The locales and content types that exist. A change creates those that it names.
        self.locale_codes = {self.master_locale, *locales.fallbacks}
        self.content_types = {DEFAULT_CONTENT_TYPE}
        self.branches = {branch: Branch(branch)}
        self.alias = alias
        #: The branch that the alias names. It also serves a request that names no branch.
        self.current_branch = branch
        self._sync = SyncApi(self.locale_codes)

    def answer(self, target: str, headers: Message) -> Json:
        """Return the content for a URL's path and query, or raise `Refusal`."""
        if len(target) > MAX_URL_BYTES:
            raise Refusal(414, 414, None, "The URL is too long.")
        url = urlsplit(target)
        request = self._accept(parse_qs(url.query), headers)
        if url.path == "/v3/stacks/sync":
            self._check_content_type(request.get("content_type_uid"), request.branch)
            return self._sync.answer(request)
        route = _CONTENT_PATH.fullmatch(url.path)
        if not route:
            raise Unsupported(f"the route {url.path}")
        content_type = unquote(route["content_type"]) if route["content_type"] else None
        self._check_content_type(content_type, request.branch)
        locale = request.get("locale") or self.master_locale
        follows_fallbacks = request.get("include_fallback") == "true"
        locales = self.locales.chain(locale) if follows_fallbacks else [locale]
        reader = ContentReader(request, locales, unquote(headers["x-cs-variant-uid"] or "") or None)
        if route["uid"]:
            return reader.get_one(content_type, unquote(route["uid"]))
        return reader.get_list(content_type)

    def _accept(self, query: dict[str, list[str]], headers: Message) -> Request:
        if headers["api_key"] != self.api_key:
            raise Refusal(412, 109, "api_key", "We can't find that stack.")
        environments = {token: name for name, token in self.tokens.items()}
        environment = environments.get(headers["access_token"] or "")
        if environment is None or query.get("environment", [environment]) != [environment]:
            raise Refusal(401, 105, "access_token", "You're not allowed in here.")
        request = Request(self._find_branch(headers["branch"]), environment, query)
        locale = request.get("locale")
        if locale and locale not in self.locale_codes:
            raise Refusal(422, 141, None, "Language was not found. Please try again.")
        return request

    def _find_branch(self, name: str | None) -> Branch:
        uid = name if name and name != self.alias else self.current_branch
        if uid not in self.branches:
            # Contentstack gives the code of an unknown content type for this too.
            raise Refusal(422, 118, "branch", f"The branch {uid!r} was not found.")
        return self.branches[uid]

    def _check_content_type(self, uid: str | None, branch: Branch) -> None:
        if uid and (uid not in self.content_types or uid in branch.served.deleted_content_types):
            raise Refusal(422, 118, "content_type_uid", f"The content type {uid!r} was not found.")


class _Handler(BaseHTTPRequestHandler):
    server: StackApi

    def do_GET(self) -> None:
        status = 200
        try:
            content = self.server.answer(self.path, self.headers)
        except Refusal as refusal:
            status = refusal.status
            content = refusal.content
        body = json.dumps(content, default=str).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of a test's output."""
