"""The raw SQL with which every poll begins. The ORM takes longer to build it than to run it."""

from collections.abc import Collection
from datetime import datetime
from typing import Any

from django.db import connections
from django.db.models import Model

from ..common.hashing import hash_name
from .base import database
from .choices import QUEUE_STATES
from .conflicts import retry_on_conflict
from .gates import Gate
from .log import Burst, Delivery
from .notices import Notice

#: Each table that holds timed work, with the column that says when a row is due.
_DUE_COLUMNS: dict[type[Model], str] = {
    Delivery: "next_attempt_at",
    Burst: "next_attempt_at",
    Notice: "due_at",
}
_DUE_TIME = "SELECT {number} AS id, MIN({column}) AS due_at FROM {table} WHERE {column} {condition}"

# A subquery with an ORDER BY keeps the database to the index, however long another queue is.
_FIRST_IN_QUEUE = """(
    SELECT position FROM cs_webhooks_call
    WHERE receiver = gate.name AND state = '{state}' ORDER BY position LIMIT 1
) AS first_{state}"""
_GATES_WITH_WORK = """
SELECT * FROM (
    SELECT gate.*, {first_in_queues}, (
        SELECT position FROM cs_webhooks_call
        WHERE receiver = gate.name AND state = 'retrying' AND changed_at < gate.recovered_at
        ORDER BY changed_at LIMIT 1
    ) AS failed_before_recovery
    FROM cs_webhooks_gate gate
    WHERE gate.{key} NOT IN (SELECT pause.{key} FROM cs_webhooks_receiver pause)
) open_gate
WHERE COALESCE({first_columns}, failed_before_recovery) IS NOT NULL
    OR (down_since IS NOT NULL AND open_gate.{key} IN ({local_keys}))
"""


def read_due_times(local_names: Collection[str]) -> tuple[dict[type[Model], datetime], bool]:
    """Return each table's earliest due time, and whether `read_gates_with_work` would find any.

    This is an idle poll's only query.
    """
    gates = f"SELECT -1, NULL FROM ({_build_gates_with_work(local_names)}) with_work"
    rows = _read(Notice, f"{_build_due_times('IS NOT NULL')} UNION ALL {gates}")
    return _map_due_times(rows), any(row.pk == -1 for row in rows)


def read_due_times_after(time: datetime) -> dict[type[Model], datetime]:
    stored_time = connections[database()].ops.adapt_datetimefield_value(time)
    return _map_due_times(_read(Notice, _build_due_times("> %(time)s"), time=stored_time))


def read_gates_with_work(local_names: Collection[str]) -> list[Gate]:
    """Return the gates, but for paused ones, that have calls to offer or that are down.

    Each has an attribute such as `first_paused` for each state of a queue, which is None if it has
    no call in that state. A gate that is down counts only if it has one of the `local_names`,
    because a receiver that was removed while it was down stays down for good.
    """
    return _read(Gate, _build_gates_with_work(local_names))


def _build_due_times(condition: str) -> str:
    return " UNION ALL ".join(
        _DUE_TIME.format(number=n, table=model._meta.db_table, column=column, condition=condition)
        for n, (model, column) in enumerate(_DUE_COLUMNS.items())
    )


def _build_gates_with_work(local_names: Collection[str]) -> str:
    return _GATES_WITH_WORK.format(
        key=connections[database()].ops.quote_name("key"),
        first_in_queues=", ".join(_FIRST_IN_QUEUE.format(state=state) for state in QUEUE_STATES),
        first_columns=", ".join(f"first_{state}" for state in QUEUE_STATES),
        # A key is hexadecimal, and so needs no escaping.
        local_keys=", ".join(f"'{hash_name(name)}'" for name in local_names) or "NULL",
    )


def _map_due_times(rows: list[Notice]) -> dict[type[Model], datetime]:
    """The rows are read as notices only so that Django converts each database's times."""
    models = list(_DUE_COLUMNS)
    return {models[row.pk]: row.due_at for row in rows if row.due_at}


def _read(model: type[Model], statement: str, **parameters: Any) -> list[Any]:
    query = model._default_manager.raw(statement, parameters, using=database())
    return retry_on_conflict(lambda: list(query), database())
