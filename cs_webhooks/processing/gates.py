"""Reading gates. A gate is what stops all of a receiver's calls, as a pause does."""

from collections.abc import Sequence

from ..common.hashing import hash_name
from ..models import Receiver
from .transitions import CallSnapshot


def find_paused_calls(calls: Sequence[CallSnapshot], *, lock: bool = False) -> set[str]:
    """Return the keys of the calls whose receiver is paused."""
    rows = Receiver.objects.select_for_update() if lock else Receiver.objects.all()
    keys = {hash_name(call.receiver) for call in calls}
    paused = set(rows.filter(key__in=keys).values_list("key", flat=True))
    return {call.key for call in calls if hash_name(call.receiver) in paused}
