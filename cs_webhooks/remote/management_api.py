"""The Management API: a webhook's state, and Contentstack's log of its executions."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, TypedDict
from urllib.parse import quote, urlencode

from ..conf import Endpoint, get_config
from ..events.encoding import timestamp
from ..events.lookup import dig, first_text
from .http import Api, RemoteError, require_settings

_PAGE_SIZE = 100
# This many pages in a row with nothing new mean that `skip` is being ignored.
_MAX_STALLED_PAGES = 20


class WebhookState(TypedDict):
    name: str | None
    disabled: bool
    unhealthy: bool


def endpoints_with_management_api() -> list[Endpoint]:
    """The endpoints set up for this API. With none, the first, whose error says what it lacks."""
    endpoints = list(get_config().endpoints.values())
    meant = [each for each in endpoints if each.webhook_uid or each.management_token]
    return meant or endpoints[:1]


class ManagementClient:
    def __init__(self, endpoint: Endpoint) -> None:
        require_settings(endpoint, "WEBHOOK_UID", "MANAGEMENT_TOKEN", "STACK_API_KEYS")
        token = str(endpoint.management_token)
        self._api = Api(
            name="Management API",
            url=f"{endpoint.api_url}/v3/webhooks/{quote(str(endpoint.webhook_uid), safe='')}",
            headers={"api_key": endpoint.stack_api_keys[0], "authorization": token},
            token=token,
            token_settings="MANAGEMENT_TOKEN",
            other_settings="WEBHOOK_UID",
        )

    def webhook(self) -> WebhookState:
        webhook = self._get("", "webhook", dict)
        return {
            "name": first_text(webhook.get("name")),
            "disabled": webhook.get("disabled") is True,
            "unhealthy": dig(webhook, "unhealthy", "state") is True,
        }

    def executions(self, since: datetime, until: datetime) -> Iterator[dict[str, Any]]:
        """Each execution once, even while new ones push the older ones on to the next page."""
        seen_uids: set[str] = set()
        skip = 0
        stalled_pages = 0
        while stalled_pages < _MAX_STALLED_PAGES:
            page = self._get_executions(since, until, skip)
            if not page:
                return
            skip += len(page)
            stalled_pages += 1
            for execution in page:
                uid = first_text(dig(execution, "uid"))
                if uid is None:
                    raise RemoteError("The Management API listed an execution without a uid.")
                if uid not in seen_uids:
                    seen_uids.add(uid)
                    stalled_pages = 0
                    yield execution
        raise RemoteError("The Management API keeps sending the same executions.")

    def _get_executions(self, since: datetime, until: datetime, skip: int) -> list[Any]:
        query = {"from": timestamp(since), "to": timestamp(until), "skip": skip}
        path = f"/executions?{urlencode({**query, 'limit': _PAGE_SIZE})}"
        page: list[Any] = self._get(path, "webhooks", list)
        # Only an empty page ends the list, and only if it is empty when asked for again.
        return page or self._get(path, "webhooks", list)

    def _get(self, path: str, key: str, kind: type) -> Any:
        return self._api.read(self._api.get(path), key, kind)
