"""Room for a listing of any length, so that it can be sorted in constant memory.

The room is a nameless SQLite file, which is gone when it is closed or the process ends.
"""

import json
import pickle
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any

from .sync_changes import Change

_TABLES = """
    CREATE TABLE listed (uid TEXT, change BLOB);
    CREATE TABLE data (number INTEGER PRIMARY KEY, json TEXT);
    CREATE TABLE planned (time REAL, fetch_group TEXT, delivery BLOB);
"""


@dataclass(frozen=True, slots=True, kw_only=True)
class PlannedDelivery:
    """A change that is to be stored."""

    change: Change
    #: The delivery's `execution_uid`. Being unique, it lets only one reconcile store the change.
    key: str
    #: The delivery's `received_at`.
    time: float
    #: The branch that its body names, or None to name none.
    branch: str | None
    #: In a refill, whether the log does not know that the entry is online.
    is_unlogged: bool = False


class Scratch:
    """Uids are kept as JSON, because SQLite refuses the lone surrogates that a uid may hold."""

    def __init__(self) -> None:
        self._file = sqlite3.connect("")
        self._file.executescript(_TABLES)

    def close(self) -> None:
        self._file.close()

    def add_change(self, change: Change, data: Any) -> None:
        """Keep a change, and the `data` of the item that it was read from."""
        self._file.execute(
            "INSERT INTO listed VALUES (?, ?)", (json.dumps(change.uid), pickle.dumps(change))
        )
        self._file.execute("INSERT INTO data VALUES (?, ?)", (change.number, json.dumps(data)))

    def replace_data(self, change: Change, data: Any) -> None:
        row = (json.dumps(data), change.number)
        self._file.execute("UPDATE data SET json = ? WHERE number = ?", row)

    def add_uids(self, uids: Iterable[str]) -> None:
        """Have `changes_by_uid` yield these uids even if they have no change."""
        rows = ((json.dumps(uid),) for uid in uids)
        self._file.executemany("INSERT INTO listed VALUES (?, NULL)", rows)

    def count_uids(self) -> int:
        return int(self._file.execute("SELECT count(DISTINCT uid) FROM listed").fetchone()[0])

    def changes_by_uid(self) -> Iterator[tuple[str, list[Change]]]:
        rows = self._file.execute("SELECT uid, change FROM listed ORDER BY uid")
        for uid, group in groupby(rows, itemgetter(0)):
            yield json.loads(uid), [pickle.loads(change) for _, change in group if change]

    def data_of(self, change: Change) -> Any:
        """The `data` of the listed item. None for a change that reconcile has inferred."""
        rows = self._file.execute("SELECT json FROM data WHERE number = ?", (change.number,))
        row = rows.fetchone()
        return json.loads(row[0]) if row else None

    def add_planned(self, planned: PlannedDelivery) -> None:
        change = planned.change
        needs_fetching = change.event_type == "entry_published" and not change.is_fetched
        fetch_group = json.dumps([change.content_type, change.locale]) if needs_fetching else None
        row = (planned.time, fetch_group, pickle.dumps(planned))
        self._file.execute("INSERT INTO planned VALUES (?, ?, ?)", row)

    def planned_entry_publishes(self) -> Iterator[Change]:
        """Those whose data is still the listed one, sorted by content type and locale."""
        query = "SELECT delivery FROM planned WHERE fetch_group IS NOT NULL ORDER BY fetch_group"
        for (planned,) in self._file.execute(query):
            yield pickle.loads(planned).change

    def planned_deliveries(self) -> Iterator[PlannedDelivery]:
        """The planned deliveries, oldest first."""
        for (planned,) in self._file.execute("SELECT delivery FROM planned ORDER BY time, rowid"):
            yield pickle.loads(planned)
