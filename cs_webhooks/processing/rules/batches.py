"""The option `batch_size`: which calls of a queue make the next batch, and how a batch is split.

`Call.batch` ties calls together. The calls of a running batch have the id of its first delivery.
When a batch fails, its calls go back to the queue with one value for each part, so the split
survives a crash. A part does not wait to be filled.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

#: The `batch` of a call that is to be made by itself.
ALONE = 0
#: The `batch` of the calls that an operator has asked for, which do not wait for a full batch.
REQUESTED = -1
#: A batch is full when its bodies have this many bytes.
MAX_BATCH_BYTES = 8 * 2**20
# Multiples of the golden ratio, taken as positions in a list, are spread evenly over that list.
_GOLDEN_RATIO = 0.618


class Entry(NamedTuple):
    """A call in its receiver's queue."""

    #: The id of its delivery or burst.
    position: int
    is_burst: bool
    resource: str
    due_at: datetime
    batch: int | None
    body_size: int


class NextBatch(NamedTuple):
    entries: list[Entry]
    #: When the batch may start, if it is not full.
    wait_until: datetime | None = None


def choose_batch(
    queue: Sequence[Entry], size: int, wait_seconds: float, failures: int
) -> NextBatch:
    """`queue` has the oldest calls. `failures` counts the resources that have failed in a row."""
    first = queue[0]
    is_being_split = first.batch not in (None, REQUESTED)
    if failures > 1 or (failures and is_being_split):
        # Single calls tell an outage from a few bad entries, which may well be neighbours.
        return NextBatch([queue[int(failures * _GOLDEN_RATIO % 1 * len(queue))]])
    if first.batch == ALONE:
        return NextBatch([first])
    if is_being_split:
        return NextBatch(_fill([each for each in queue if each.batch == first.batch], size))
    candidates = [each for each in queue if each.batch in (None, REQUESTED)]
    entries = _fill(candidates, size)
    # A call behind these cannot join them, and must not wait for them to fill up.
    is_full = len(entries) == size or len(entries) < len(queue)
    if is_full or any(each.batch == REQUESTED for each in entries):
        return NextBatch(entries)
    oldest_due_at = min(each.due_at for each in entries)
    return NextBatch(entries, oldest_due_at + timedelta(seconds=wait_seconds))


def split(ids: Sequence[int]) -> list[int]:
    """Return the new `batch` of each delivery of a batch that has failed.

    The first goes alone, and shows whether the receiver works at all. The rest make two halves.
    """
    middle = (len(ids) + 1) // 2
    parts = [ids[:1], ids[1:middle], ids[middle:]]
    return [part[0] if len(part) > 1 else ALONE for part in parts for _ in part]


def _fill(candidates: Sequence[Entry], size: int) -> list[Entry]:
    entries: dict[str, Entry] = {}
    body_bytes = 0
    for entry in candidates:
        body_bytes += entry.body_size
        if entries and (len(entries) == size or body_bytes > MAX_BATCH_BYTES):
            break
        entries.setdefault(entry.resource, entry)
    return list(entries.values())
