"""All that one sync lists. It is read to its end first, as any page may hold a newer change."""

from collections.abc import Iterable
from typing import Any

from ...conf.clock import moment
from ..delivery_api import DeliveryClient, SyncPage, TokenRefused
from ..progress import OnProgress
from .cursors import Cursor
from .scratch import Scratch
from .sync_changes import read_change

_MAX_REPORTED_FAULTS = 20


class SyncListing:
    def __init__(self, endpoint: str, environment: str) -> None:
        self.endpoint = endpoint
        self.environment = environment
        self._start_empty()

    def close(self) -> None:
        self.scratch.close()

    def read(self, client: DeliveryClient, cursor: Cursor | None, on_progress: OnProgress) -> None:
        """Read the changes after `cursor`, or with no cursor all that there have been."""
        token = cursor.token if cursor else None
        since = moment(cursor.since) if cursor and cursor.since else None
        try:
            self._read_pages(client.sync(token, since), on_progress)
        except TokenRefused:
            self.close()
            self._start_empty()
            self.was_restarted = True
            if cursor:
                cursor.forget_tokens()
            self._read_pages(client.sync(None, since), on_progress)

    def _start_empty(self) -> None:
        self.scratch = Scratch()
        #: The token from which the next sync can go on.
        self.sync_token = ""
        self.environment_uid: str | None = None
        #: Whether a token was refused, so that a new sync had to be started.
        self.was_restarted = False
        #: Whether every item came. An unusable item counts, as it would be no better next time.
        self.has_every_item = True
        self.faults: list[str] = []
        self._unusable_count = 0
        #: When each of the deleted content types was last deleted.
        self.deleted_content_types: dict[str, float] = {}

    def _read_pages(self, pages: Iterable[SyncPage], on_progress: OnProgress) -> None:
        count = 0
        total = None
        for page in pages:
            if total is None:
                total = page.total
            for item in page.items:
                count += 1
                self._add_item(item, count)
            self.sync_token = page.sync_token or ""
            if count:
                on_progress("Reading", count, max(total, count) if total else None)
        if self._unusable_count > _MAX_REPORTED_FAULTS:
            self.faults.append(f"In all, {self._unusable_count} items of the sync cannot be used.")
        if total and count < total:
            self.has_every_item = False
            self.faults.append(f"The Sync API listed only {count} of its {total} items.")

    def _add_item(self, item: Any, number: int) -> None:
        try:
            change = read_change(item, number, self.endpoint, self.environment)
            self.scratch.add_change(change, item.get("data"))
        except ValueError as error:
            self._unusable_count += 1
            if self._unusable_count <= _MAX_REPORTED_FAULTS:
                self.faults.append(f"Item {number} of the sync cannot be used: {error}.")
            return
        self.environment_uid = change.environment_uid or self.environment_uid
        if change.event_type == "content_type_deleted":
            deleted_before = self.deleted_content_types.get(change.uid, 0)
            self.deleted_content_types[change.uid] = max(deleted_before, change.time)
