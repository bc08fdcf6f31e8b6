"""Which entries and assets were erased, and when. The audit trail has this, and is never pruned."""

from ...common.text import storable
from ...models import AuditRecord
from .sync_changes import Change


class Erasures:
    def __init__(self) -> None:
        records = AuditRecord.objects.filter(action=AuditRecord.Action.ERASE).order_by("created_at")
        self._last_erased_at: dict[str, float] = {}
        for uids, erased_at in records.values_list("scope", "created_at"):
            # Without USE_TZ, a time in a repeated hour may be of either pass. The later is safe.
            time = erased_at.replace(fold=1).timestamp()
            self._last_erased_at.update(dict.fromkeys(uids.split(), time))

    def cover(self, change: Change) -> bool:
        """Whether the change's entry or asset was erased after the change."""
        return change.time <= self._last_erased_at.get(storable(change.uid, 255), 0)
