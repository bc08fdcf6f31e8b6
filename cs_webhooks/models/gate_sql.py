"""The raw SQL that reads receivers' gates. It runs before each call, where the ORM is too slow."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from django.db import connections
from django.utils import timezone

from ..common.hashing import hash_name
from .base import database
from .calls import Call
from .choices import QUEUE_STATES
from .conflicts import retry_on_conflict
from .fields import compare_case_too
from .gates import Gate
from .log import Job
from .sql import StatementBuilder

# One row for one receiver, even if the receiver has no row in the table of gates. A subquery with
# an ORDER BY keeps the database to the index, where a queue may have thousands of rows.
_GATE_ROW = """
SELECT
    gate.{key}, gate.failing_since, gate.down_since, gate.next_probe_at, gate.recovered_at,
    gate.opened_at, gate.changed_at, {waits},
    {number} AS number,
    (SELECT COUNT(*) FROM cs_webhooks_receiver WHERE {key} IN ({keys})) AS pauses,
    (
        SELECT COUNT(DISTINCT COALESCE(NULLIF(batch, 0), -id)) FROM cs_webhooks_call
        WHERE {is_of_receiver} AND state = 'running' AND position <> {job_id}
    ) AS running,
    COALESCE({older_calls}) AS older_call
FROM (SELECT 1 AS one) one LEFT JOIN cs_webhooks_gate gate ON gate.{key} = {own_key}
"""
_OWN_WAITS = "gate.next_start_at, gate.rate_limited_until"
# A renamed receiver has a row under its previous name, until a poll has merged the two.
_WAITS_OF_ALL_NAMES = """
    (SELECT MAX(next_start_at) FROM cs_webhooks_gate WHERE {key} IN ({keys})) AS next_start_at,
    (SELECT MAX(rate_limited_until) FROM cs_webhooks_gate WHERE {key} IN ({keys}))
        AS rate_limited_until"""
_OLDER_CALL = """(
    SELECT position FROM cs_webhooks_call
    WHERE {is_of_receiver} AND state = '{state}' AND position < {job_id} ORDER BY position LIMIT 1
)"""


class GateRow(NamedTuple):
    #: Its `pk` is None if the receiver has no row.
    gate: Gate
    is_paused: bool
    #: How many calls are running on other jobs. A batch counts as one.
    running: int
    #: Whether the receiver's queue has a call of an earlier job.
    has_older_call: bool


def read_gate_rows(receivers: Sequence[Sequence[str]], job: Job | None = None) -> list[GateRow]:
    """Read the gates in one statement. Each receiver is its name, and then its previous names."""
    if not receivers:
        return []
    connection = connections[database()]
    parameters: dict[str, Any] = {"job_id": job.pk if job else 0}
    statement = " UNION ALL ".join(
        _build_gate_row(connection, number, names, parameters)
        for number, names in enumerate(receivers)
    )
    query = Gate.objects.raw(statement, parameters, using=connection.alias)
    gates: list[Any] = retry_on_conflict(lambda: list(query), connection.alias)
    gates.sort(key=lambda gate: gate.number)
    for gate in gates:
        gate.correct_future_times(timezone.now())
    return [GateRow(g, g.pauses > 0, g.running, g.older_call is not None) for g in gates]


def is_any_gate_in_the_way(names: Collection[str]) -> bool:
    """A quick test of whether the gates have to be read at all. Usually they do not."""
    builder = StatementBuilder(connections[database()])
    selects = [f"SELECT 1 FROM {rows}" for rows in list_gates_in_the_way(builder, names)]

    def find_row() -> bool:
        with builder.connection.cursor() as cursor:
            cursor.execute(" UNION ALL ".join(selects), builder.parameters)
            return cursor.fetchone() is not None

    return retry_on_conflict(find_row, builder.connection.alias)


def list_gates_in_the_way(builder: StatementBuilder, names: Collection[str]) -> list[str]:
    """Return a FROM clause for the receivers' pauses, and one for their gates that need reading.

    These may match an open gate. They never miss one that `rules.gates` would find closed to a
    receiver without limits.
    """
    if not names:
        return []

    def has_one_of_the_keys() -> str:
        placeholders = ", ".join(builder.add_parameter(hash_name(name)) for name in names)
        return f"{builder.connection.ops.quote_name('key')} IN ({placeholders})"

    states = ", ".join(f"'{state}'" for state in QUEUE_STATES)
    queued_call = f"SELECT 1 FROM cs_webhooks_call WHERE receiver = name AND state IN ({states})"
    return [
        f"cs_webhooks_receiver WHERE {has_one_of_the_keys()}",
        f"cs_webhooks_gate WHERE {has_one_of_the_keys()} AND (failing_since IS NOT NULL"
        f" OR rate_limited_until > {builder.add_value(Gate, 'rate_limited_until', timezone.now())}"
        f" OR ({queued_call} LIMIT 1) IS NOT NULL)",
    ]


def _build_gate_row(
    connection: Any, number: int, names: Sequence[str], parameters: dict[str, Any]
) -> str:
    """Return one receiver's SELECT, and add its values to `parameters`."""

    def add_parameter(value: object) -> str:
        name = f"value{len(parameters)}"
        parameters[name] = value
        return f"%({name})s"

    field: Any = Call._meta.get_field("receiver")
    stored_names = [add_parameter(field.get_db_prep_value(name, connection)) for name in names]
    is_of_receiver = f"receiver IN ({', '.join(stored_names)})"
    if connection.vendor == "mysql":
        is_of_receiver = compare_case_too(is_of_receiver, "receiver")
    shared = {"is_of_receiver": is_of_receiver, "job_id": "%(job_id)s"}
    keys = [add_parameter(hash_name(name)) for name in names]
    shared.update(key=connection.ops.quote_name("key"), keys=", ".join(keys))
    return _GATE_ROW.format(
        number=number,
        waits=_WAITS_OF_ALL_NAMES.format(**shared) if len(names) > 1 else _OWN_WAITS,
        own_key=keys[0],
        older_calls=", ".join(_OLDER_CALL.format(state=state, **shared) for state in QUEUE_STATES),
        **shared,
    )
