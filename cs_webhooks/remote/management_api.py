"""The Management API: a webhook's state, and Contentstack's log of its executions."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any
from urllib.parse import quote, urlencode

from ..conf import Endpoint
from ..events.encoding import timestamp
from ..events.lookup import dig, first_text
from .http import Api, RemoteError, require

PAGE_SIZE = 100
# This many pages in a row with nothing new mean that `skip` is being ignored.
_STALLED_PAGES = 20


class ManagementClient:
    def __init__(self, endpoint: Endpoint) -> None:
        require(endpoint, "WEBHOOK_UID", "MANAGEMENT_TOKEN", "STACK_API_KEYS")
        token = str(endpoint.management_token)
        self._api = Api(
            name="Management API",
            url=f"{endpoint.api_url}/v3/webhooks/{quote(str(endpoint.webhook_uid), safe='')}",
            headers={"api_key": endpoint.stack_api_keys[0], "authorization": token},
            token=token,
            token_settings="MANAGEMENT_TOKEN",
            other_settings="WEBHOOK_UID",
        )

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
        return self._api.read(self._api.get(path), key, kind)
