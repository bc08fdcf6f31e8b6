"""All that one sync lists. It is read to its end first, because any page may hold newer news."""

from collections.abc import Iterable, Iterator

from ...conf.clock import moment
from ..delivery_api import DeliveryClient, Page, TokenRefused
from ..progress import OnProgress
from .cursors import Cursor
from .scratch import Scratch
from .sync_changes import Change, read_change

_MOST_FAULTS = 20


class Listing:
    def __init__(self, endpoint: str, environment: str) -> None:
        self.endpoint, self.environment = endpoint, environment
        self._begin()

    def close(self) -> None:
        self.scratch.close()

    def read(self, client: DeliveryClient, after: Cursor | None, on_progress: OnProgress) -> bool:
        """Everything, if it is not `after` a cursor. True if a token was refused on the way."""
        since = moment(after.since) if after and after.since else None
        try:
            self._read(client.sync(after.token if after else None, since), on_progress)
        except TokenRefused:
            self.close()
            self._begin()
            if after:
                after.token = after.next_token = None
            self._read(client.sync(None, since), on_progress)
            return True
        return False

    def by_uid(self) -> Iterator[tuple[str, list[Change]]]:
        """Without the changes to entries whose content type has been deleted since."""
        ended = self._deleted_types
        for uid, changes in self.scratch.by_uid():
            of_type = [each for each in changes if each.event_type.startswith("entry")]
            void = [each for each in of_type if each.time <= ended.get(each.content_type, 0)]
            yield uid, [each for each in changes if each not in void]

    def _begin(self) -> None:
        self.scratch = Scratch()
        self.token = ""
        self.environment_uid: str | None = None
        #: Whether every item came. One that cannot be used would be no better the next time.
        self.is_whole = True
        self.faults: list[str] = []
        self._deleted_types: dict[str, float] = {}

    def _read(self, pages: Iterable[Page], on_progress: OnProgress) -> None:
        count, total = 0, None
        for page in pages:
            total = page.total if total is None else total
            for item in page.items:
                count += 1
                try:
                    self._add(read_change(item, count, self.endpoint, self.environment), item)
                except ValueError as error:
                    if len(self.faults) < _MOST_FAULTS:
                        self.faults.append(f"Item {count} of the sync cannot be used: {error}.")
            self.token = page.sync_token or ""
            if count:
                on_progress("Reading", count, total and max(total, count))
        if total and count < total:
            self.is_whole = False
            self.faults.append(f"The Sync API listed only {count} of its {total} items.")

    def _add(self, change: Change, item: dict[str, object]) -> None:
        self.scratch.add(change, item.get("data"))
        self.environment_uid = change.environment_uid or self.environment_uid
        if change.event_type == "content_type_deleted":
            known = self._deleted_types.get(change.uid, 0)
            self._deleted_types[change.uid] = max(known, change.time)
