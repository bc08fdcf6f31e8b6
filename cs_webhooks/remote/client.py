"""Two GET calls, with paging and backoff."""

import json
from collections.abc import Iterator
from datetime import datetime
from time import sleep
from typing import Any
from urllib.parse import quote, urlencode

from ..common.fetch import Reply, fetch
from ..common.text import printable
from ..conf import Endpoint
from ..events.encoding import timestamp
from ..events.lookup import dig, first_text

PAGE_SIZE = 100
TIMEOUT = 60
BACKOFF = (0.5, 1, 2, 4, 8, 16)
_PAGE_BYTES = 2**30
# This many pages in a row with nothing new mean that `skip` is being ignored.
_STALLED_PAGES = 20


class RemoteError(Exception):
    """Its message names the cause, and never holds the token."""


class ManagementClient:
    def __init__(self, endpoint: Endpoint) -> None:
        if endpoint.problems:
            # A mistyped URL or region must not send the token to the default host.
            raise RemoteError(endpoint.problems[0].message)
        needed = ("WEBHOOK_UID", "MANAGEMENT_TOKEN", "STACK_API_KEYS")
        if missing := [key for key in needed if not getattr(endpoint, key.lower())]:
            raise RemoteError(f"The endpoint {endpoint.name} needs {' and '.join(missing)}.")
        self._endpoint = endpoint
        self._url = f"{endpoint.api_url}/v3/webhooks/{quote(str(endpoint.webhook_uid), safe='')}"

    def webhook(self) -> dict[str, Any]:
        webhook = self._get("", "webhook", dict)
        return {
            "name": first_text(webhook.get("name")),
            "disabled": webhook.get("disabled") is True,
            "unhealthy": dig(webhook, "unhealthy", "state") is True,
        }

    def executions(self, since: datetime, until: datetime) -> Iterator[dict[str, Any]]:
        """Each execution once, even while new ones push the older ones on to the next page."""
        seen: set[str] = set()
        skip = stalled = 0
        while True:
            query = {
                "from": timestamp(since),
                "to": timestamp(until),
                "skip": skip,
                "limit": PAGE_SIZE,
            }
            path = f"/executions?{urlencode(query)}"
            # Only an empty page ends the list, and only if it is empty when asked for again.
            page = self._get(path, "webhooks", list) or self._get(path, "webhooks", list)
            if not page:
                return
            skip += len(page)
            stalled += 1
            for execution in page:
                uid = first_text(dig(execution, "uid"))
                if uid is None:
                    raise RemoteError("The Management API listed an execution without a uid.")
                if uid not in seen:
                    seen.add(uid)
                    stalled = 0
                    yield execution
            if stalled >= _STALLED_PAGES:
                raise RemoteError("The Management API keeps sending the same executions.")

    def _get(self, path: str, key: str, kind: type) -> Any:
        reply = self._fetch(path)
        if reply.status != 200:
            raise RemoteError(self._refusal(reply))
        value = dig(_json(reply), key)
        if not isinstance(value, kind):
            raise RemoteError(
                f'The Management API\'s answer is not JSON with "{key}". Check MANAGEMENT_API_URL.'
            )
        return value

    def _fetch(self, path: str) -> Reply:
        for pause in (*BACKOFF, None):
            asked_for = ""
            try:
                reply = fetch(self._url + path, self._headers(), timeout=TIMEOUT, limit=_PAGE_BYTES)
            except OSError as error:
                trouble = printable(error)
            else:
                if reply.status != 429 and reply.status < 500:
                    return reply
                trouble, asked_for = f"HTTP {reply.status}", reply.headers.get("Retry-After", "")
            if pause is not None:
                sleep(max(pause, min(int(asked_for[:9]), 120)) if asked_for.isdecimal() else pause)
        raise RemoteError(f"The Management API failed {len(BACKOFF) + 1} times: {trouble}.")

    def _headers(self) -> dict[str, str]:
        return {
            "api_key": self._endpoint.stack_api_keys[0],
            "authorization": str(self._endpoint.management_token),
            "Accept": "application/json",
        }

    def _refusal(self, reply: Reply) -> str:
        if 300 <= reply.status < 400:
            advice = "Redirects are not followed, to protect the token. Check MANAGEMENT_API_URL."
        elif reply.status in (401, 403, 412):
            advice = "Check MANAGEMENT_TOKEN, REGION and the first of STACK_API_KEYS."
        else:
            advice = "Check WEBHOOK_UID and REGION."
        said = first_text(dig(_json(reply), "error_message")) or ""
        said = printable(said.replace(str(self._endpoint.management_token), "[redacted]"))[:200]
        return f"The Management API answered HTTP {reply.status}{said and f' ({said})'}. {advice}"


def _json(reply: Reply) -> Any:
    try:
        return json.loads(reply.body)
    except (ValueError, RecursionError):
        return None
