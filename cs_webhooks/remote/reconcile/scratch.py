"""A listing of any length, sorted in constant memory.

It is a nameless SQLite file of this run's own, which is gone when the process is.
"""

import json
import pickle
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any

from .classifier import Verdict
from .sync_changes import Change

_TABLES = """
    CREATE TABLE listed (uid TEXT, change BLOB);
    CREATE TABLE data (number INTEGER PRIMARY KEY, json TEXT);
    CREATE TABLE planned (time REAL, verdict BLOB);
"""


class Scratch:
    def __init__(self) -> None:
        self._file = sqlite3.connect("")
        self._file.executescript(_TABLES)

    def close(self) -> None:
        self._file.close()

    def add(self, change: Change, data: Any) -> None:
        self._file.execute(
            "INSERT INTO listed VALUES (?, ?)", (json.dumps(change.uid), pickle.dumps(change))
        )
        self._file.execute("INSERT INTO data VALUES (?, ?)", (change.pk, json.dumps(data)))

    def add_uids(self, uids: Iterable[str]) -> None:
        """Have these looked at even if they have no change."""
        rows = ((json.dumps(uid),) for uid in uids)
        self._file.executemany("INSERT INTO listed VALUES (?, NULL)", rows)

    def count_uids(self) -> int:
        return int(self._file.execute("SELECT count(DISTINCT uid) FROM listed").fetchone()[0])

    def by_uid(self) -> Iterator[tuple[str, list[Change]]]:
        rows = self._file.execute("SELECT uid, change FROM listed ORDER BY uid")
        for uid, group in groupby(rows, itemgetter(0)):
            yield json.loads(uid), [pickle.loads(change) for _, change in group if change]

    def data(self, change: Change) -> Any:
        row = self._file.execute("SELECT json FROM data WHERE number = ?", (change.pk,)).fetchone()
        return json.loads(row[0]) if row else None

    def plan(self, verdict: Verdict, time: float, branch: str | None) -> None:
        planned = pickle.dumps((verdict, time, branch))
        self._file.execute("INSERT INTO planned VALUES (?, ?)", (time, planned))

    def planned(self) -> Iterator[tuple[Verdict, float, str | None]]:
        """Oldest first."""
        for (planned,) in self._file.execute("SELECT verdict FROM planned ORDER BY time, rowid"):
            yield pickle.loads(planned)
