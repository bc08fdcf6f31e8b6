"""The only raw SQL: the statements that run for every delivery.

The ORM spends longer building each of these than the database spends running it, and cannot save
the round trips. The columns come from the model, and every value is a parameter or a constant.
"""

from datetime import datetime
from functools import cache
from typing import Any, NamedTuple, TypeVar

from django.db import connections, models, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from . import Attempt, Delivery, Job, database

Field = models.Field
M = TypeVar("M", bound=models.Model)

_TABLE = Delivery._meta.db_table
_ALONE = (
    f" AND NOT EXISTS (SELECT 1 FROM (SELECT id FROM {_TABLE} WHERE fingerprint = %s UNION ALL "
    f"SELECT id FROM {_TABLE} WHERE resource = %s AND next_attempt_at IS NOT NULL AND id <> %s"
    ") others)"
)
_DUE = f"SELECT id FROM {_TABLE} WHERE next_attempt_at <= %s ORDER BY next_attempt_at LIMIT 1"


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
    params: list[Any] = []
    into, values = _insertion(row, params, connection)
    returning = " RETURNING id" if connection.vendor == "postgresql" else ""
    with connection.cursor() as cursor:
        cursor.execute(f"{into} VALUES ({values}){returning}", params)
        row.pk = cursor.fetchone()[0] if returning else cursor.lastrowid
    row._state.adding, row._state.db = False, connection.alias


def update(
    job: Job, values: dict[str, Any], *, only_alone: bool = False, record: Attempt | None = None
) -> bool:
    """`filter(pk=job.pk, revision=job.revision).update(**values)`. False if nothing matched.

    With `only_alone`, no other delivery may be unfinished on the resource or have the fingerprint.
    The `record` is inserted if, and together with, the update.
    """
    connection = connections[database()]
    if record and connection.vendor != "postgresql":
        with transaction.atomic(connection.alias):
            if updated := update(job, values, only_alone=only_alone):
                insert(record)
        return updated
    columns = _columns(type(job), connection.alias)
    params: list[Any] = []
    changes = ", ".join(
        f"{columns[name].sql} = {_mark(columns[name].field, value, params, connection)}"
        for name, value in values.items()
    )
    statement = f"UPDATE {job._meta.db_table} SET {changes} WHERE id = %s AND revision = %s"
    params += [job.pk, job.revision]
    if only_alone:
        statement += _ALONE
        params += [values["fingerprint"], job.resource, job.pk]
    if record:
        into, row = _insertion(record, params, connection)
        statement = f"WITH updated AS ({statement} RETURNING id) {into} SELECT {row} FROM updated"
    with connection.cursor() as cursor:
        cursor.execute(statement, params)
        return bool(cursor.rowcount)


def any_due(by: datetime) -> bool:
    connection = connections[database()]
    field = _columns(Delivery, connection.alias)["next_attempt_at"].field
    with connection.cursor() as cursor:
        cursor.execute(_DUE, [field.get_db_prep_save(by, connection)])
        return cursor.fetchone() is not None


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


def _insertion(
    row: models.Model, params: list[Any], connection: BaseDatabaseWrapper
) -> tuple[str, str]:
    values, names, marks = vars(row), [], []
    for name, (column, field) in _columns(type(row), connection.alias).items():
        if values[name] is not None:
            names.append(column)
            marks.append(_mark(field, values[name], params, connection))
    return f"INSERT INTO {row._meta.db_table} ({', '.join(names)})", ", ".join(marks)


def _mark(field: Field, value: Any, params: list[Any], connection: BaseDatabaseWrapper) -> str:
    """The SQL for a value. Half of all values are empty, and each parameter takes time."""
    if value is None:
        return "NULL"
    if value == "":
        return "''"
    # Every driver takes plain text and numbers as they are.
    params.append(value if type(value) in (str, int) else field.get_db_prep_save(value, connection))
    return "%s"
