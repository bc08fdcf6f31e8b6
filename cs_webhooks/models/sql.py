"""The only raw SQL: the statements that run for every delivery.

The ORM spends longer building each of these than the database spends running it, and cannot save
the round trips. The columns come from the model, and every value is a parameter or a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple, TypeVar

from django.db import connections, models, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from .base import database
from .calls import Call, Receiver
from .locks import LOCK_SECONDS
from .log import Job

Field = models.Field
M = TypeVar("M", bound=models.Model)

_EMPTY = {type(None): "NULL", str: "''", int: "0", bool: "FALSE"}


@dataclass(frozen=True)
class Claim:
    """What else must be true for a job to be taken. A row that is locked is passed over."""

    due_by: datetime | None = None
    #: That nothing has this fingerprint, and no earlier job of the resource awaits a turn.
    fingerprint: str | None = None
    #: That no later one does either, as it might supersede this one.
    and_no_later: bool = False
    #: That these lines are empty, and that none of these receivers' keys is paused.
    lines: Sequence[str] = ()
    receivers: Sequence[str] = ()


def owner(job: Job) -> str:
    """The column by which a call or an attempt refers to this job."""
    return f"{job._meta.model_name}_id"


def build(model: type[M], **values: Any) -> M:
    """`model(**values)`, by attribute name. Django sets positional values three times as fast."""
    columns = _columns(model, database())
    if unknown := values.keys() - columns.keys():
        raise TypeError(f"{model.__name__} has no column {', '.join(unknown)}.")
    row = [
        values[name] if name in values else each.field.get_default()
        for name, each in columns.items()
    ]
    return model(None, *row)


def insert(row: models.Model) -> None:
    """`row.save()` for a new row, without the model signals."""
    connection = connections[database()]
    writer = _Writer(connection)
    into, values = writer.insertion(type(row), vars(row))
    returning = " RETURNING id" if connection.vendor == "postgresql" else ""
    with connection.cursor() as cursor:
        cursor.execute(f"{into} VALUES ({values}){returning}", writer.params)
        row.pk = cursor.fetchone()[0] if returning else cursor.lastrowid
    row._state.adding, row._state.db = False, connection.alias


def update(
    job: Job,
    values: dict[str, Any],
    claim: Claim | None,
    new_rows: Sequence[tuple[type[models.Model], dict[str, Any]]],
    changed_calls: dict[int, dict[str, Any]],
) -> bool:
    """Change a job that still has its revision. Only then, and with that, write the other rows."""
    connection = connections[database()]
    writer = _Writer(connection)
    if connection.vendor == "postgresql":
        parts = [f"WITH job AS ({writer.job(job, values, claim)} RETURNING id)"]
        for model, row in new_rows:
            parts.append("{} SELECT {} FROM job".format(*writer.insertion(model, row)))
        for number, changes in changed_calls.items():
            parts.append(f"{writer.call(job, number, changes)} AND EXISTS (SELECT FROM job)")
        others = "".join(f", w{n} AS ({part})" for n, part in enumerate(parts[1:]))
        return bool(writer.run(f"{parts[0]}{others} SELECT id FROM job"))
    with transaction.atomic(connection.alias, savepoint=False):
        if claim and connection.features.has_select_for_update_skip_locked:
            # As part of the UPDATE, MariaDB would wait for every row that the conditions read.
            free = f"SELECT id FROM {job._meta.db_table} WHERE id = {writer.plain(job.pk)}"
            if not writer.run(f"{free}{writer.conditions(job, claim)} FOR UPDATE SKIP LOCKED"):
                return False
            claim = None
        if not writer.run(writer.job(job, values, claim)):
            return False
        for model, row in new_rows:
            writer.run("{} VALUES ({})".format(*writer.insertion(model, row)))
        for number, changes in changed_calls.items():
            writer.run(writer.call(job, number, changes))
    return True


class _Column(NamedTuple):
    sql: str
    field: Field


@cache
def _columns(model: type[models.Model], alias: str) -> dict[str, _Column]:
    """All but the id, by attribute name."""
    quote = connections[alias].ops.quote_name
    return {
        field.attname: _Column(quote(str(field.column)), field)
        for field in model._meta.get_fields()
        if isinstance(field, Field) and not (field.primary_key or field.many_to_many)
    }


class _Writer:
    """Makes the parts of a statement, and gathers their parameters in the same order."""

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection
        self.params: list[Any] = []

    def run(self, statement: str) -> int:
        params, self.params = self.params, []
        with self.connection.cursor() as cursor:
            cursor.execute(statement, params)
            return int(cursor.rowcount)

    def insertion(self, model: type[models.Model], values: dict[str, Any]) -> tuple[str, str]:
        names, marks = [], []
        for name, (column, field) in _columns(model, self.connection.alias).items():
            if values.get(name) is not None:
                names.append(column)
                marks.append(self._mark(field, values[name]))
        return f"INSERT INTO {model._meta.db_table} ({', '.join(names)})", ", ".join(marks)

    def call(self, job: Job, number: int, values: dict[str, Any]) -> str:
        update = self._update(Call, values)
        return f"{update} WHERE {owner(job)} = {self.plain(job.pk)} AND number = {number:d}"

    def job(self, job: Job, values: dict[str, Any], claim: Claim | None) -> str:
        update, table, pk = self._update(type(job), values), job._meta.db_table, self.plain(job.pk)
        if claim and self.connection.vendor == "postgresql":
            # The unique lock column can make it wait for another row's transaction too.
            limit = f"set_config('lock_timeout', '{LOCK_SECONDS}s', true) <> ''"
            only_if = "" if self.connection.in_atomic_block else f" AND {limit}"
            pk = f"(SELECT id FROM {table} WHERE id = {pk}{only_if} FOR UPDATE SKIP LOCKED)"
        statement = f"{update} WHERE id = {pk} AND revision = {self.plain(job.revision)}"
        return statement + self.conditions(job, claim) if claim else statement

    def conditions(self, job: Job, claim: Claim) -> str:
        statement = ""
        if claim.due_by:
            field = _columns(type(job), self.connection.alias)["next_attempt_at"].field
            statement += f" AND next_attempt_at <= {self._mark(field, claim.due_by)}"
        if claim.fingerprint:
            for rows in self._in_the_way(job, claim):
                statement += f" AND (SELECT 1 FROM {rows} LIMIT 1) IS NULL"
        return statement

    def _in_the_way(self, job: Job, claim: Claim) -> list[str]:
        """An order keeps the database to the index, where a value may have thousands of rows."""
        jobs, key = job._meta.db_table, self.connection.ops.quote_name("key")
        than = "<>" if claim.and_no_later else "<"
        self.params += [claim.fingerprint, job.resource, job.pk, *claim.lines, *claim.receivers]
        return [
            f"{jobs} WHERE fingerprint = %s ORDER BY first_of_fingerprint",
            f"{jobs} WHERE resource = %s AND next_attempt_at IS NOT NULL AND id {than} %s",
            *[f"{Call._meta.db_table} WHERE line = %s ORDER BY position"] * len(claim.lines),
            *[f"{Receiver._meta.db_table} WHERE {key} = %s"] * len(claim.receivers),
        ]

    def _update(self, model: type[models.Model], values: dict[str, Any]) -> str:
        columns = _columns(model, self.connection.alias)
        changes = (
            f"{columns[name].sql} = {self._mark(columns[name].field, value)}"
            for name, value in values.items()
        )
        return f"UPDATE {model._meta.db_table} SET {', '.join(changes)}"

    def _mark(self, field: Field, value: Any) -> str:
        """The SQL for a value. Half of all values are empty, and each parameter takes time."""
        kind = type(value)
        if not value and kind in _EMPTY:
            return _EMPTY[kind]
        # Every driver and every character set takes ASCII as it is.
        plain = kind in (int, float, bool) or (kind is str and value.isascii())
        return self.plain(value if plain else field.get_db_prep_save(value, self.connection))

    def plain(self, value: Any) -> str:
        """Not in the text, which psycopg would then have to parse anew each time."""
        self.params.append(value)
        return "%s"
