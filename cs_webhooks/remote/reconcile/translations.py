"""The translations of a deleted master entry.

Contentstack's manual says both that they go offline with the master and that they can stay. The
Sync API lists the same delete in either case, so the Delivery API is asked about each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...conf.clock import moment
from ..timing import CDN_LAG_SECONDS
from .live_check import LiveCheck
from .sync_changes import Change, IsCurrent, latest_changes


@dataclass(frozen=True)
class Translation:
    """A publish that nothing but the delete of its master entry has replaced."""

    publish: Change
    master_deleted_at: float

    def fetch(self, live_check: LiveCheck) -> Change | None:
        """Return the publish, dated after the delete, if it is online. Raises `NoAnswer`."""
        publish = live_check.refresh(self.publish)
        return publish and replace(publish, received_at=moment(self.master_deleted_at + 0.001))

    def may_be_cached_at(self, time: float) -> bool:
        """Whether the CDN may still serve the translation although it went with its master."""
        return time < self.master_deleted_at + CDN_LAG_SECONDS


def find_translations(changes: Sequence[Change], is_current: IsCurrent) -> list[Translation]:
    """Find among one entry's changes the translations that may have outlived their master."""
    deletes = [change for change in changes if change.deleted and not change.scope.locales]
    if not deletes:
        return []
    deleted_at = max(delete.time for delete in deletes)
    others = [change for change in changes if change not in deletes]
    return [
        Translation(change, deleted_at)
        for change in latest_changes(others, is_current)
        if change.online
        and change.time <= deleted_at
        and change.locale not in ("", change.master_locale)
    ]
