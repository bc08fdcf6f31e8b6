"""Asking the Delivery API about a change that the listing and the log leave in doubt."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...events.lookup import integer
from ..content_marks import mark_content
from ..delivery_api import DeliveryClient, UnknownContentType, UnknownLocale
from ..http import RemoteError
from ..states import State, locales_online
from .scratch import Scratch
from .sync_changes import Change, infer_unpublish

_MAX_NOTES = 20


class NoAnswer(Exception):
    """The Delivery API did not say what is published."""


class LiveCheck:
    def __init__(self, client: DeliveryClient, scratch: Scratch, notes: list[str]) -> None:
        """A line is added to `notes` for each of the first requests that fail."""
        self._client = client
        self._scratch = scratch
        self._notes = notes

    def is_current(self, change: Change) -> bool | None:
        """Whether the change is what the API has now. None if the API gives no answer."""
        try:
            return change.agrees_with_answer(self._fetch(change))
        except NoAnswer:
            return None

    def refresh(self, publish: Change) -> Change | None:
        """Return the publish with the content that is online now, or None. Raises `NoAnswer`."""
        found = self._fetch(publish)
        if found is None:
            return None
        self._scratch.replace_data(publish, found)
        version = integer(found.get("_version"))
        mark = mark_content(found)
        if publish.agrees_with_answer(found):
            mark = mark._replace(listed_fields=publish.mark.listed_fields)
        return replace(publish, version=version, mark=mark, is_unconfirmed=False, is_fetched=True)

    def settle_unconfirmed(self, changes: Sequence[Change], known: Sequence[State]) -> list[Change]:
        """Replace each publish that lacks `publish_details` by what is true. Raises `NoAnswer`."""
        settled = []
        for change in changes:
            confirmed = self.refresh(change) if change.is_unconfirmed else change
            if confirmed:
                settled.append(confirmed)
            elif change.locale in locales_online(known, change.environment):
                settled.append(infer_unpublish(change, change.environment, change.locale))
        return settled

    def _fetch(self, change: Change) -> dict[str, Any] | None:
        if change.is_fetched:
            fetched: dict[str, Any] = self._scratch.data_of(change)
            return fetched
        try:
            locale = change.locale or None
            return self._client.published(change.content_type, change.uid, locale, {})
        except (UnknownContentType, UnknownLocale):
            # The same token and branch have just given a listing, so neither is the cause.
            return None
        except (RemoteError, ValueError) as error:
            if len(self._notes) < _MAX_NOTES:
                self._notes.append(f"Could not ask about {change.uid}: {error}")
            raise NoAnswer from error
