"""The only raw SQL: the four statements that run for every delivery.

The ORM spends longer building each of these than the database spends running it. They are built
once from the model, and each field still prepares its own value.
"""

from datetime import datetime
from functools import cache
from typing import Any

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper

from .models import Delivery, Job, database

Field = models.Field


def insert(row: models.Model) -> None:
    """`row.save()` for a new row, without the model signals."""
    connection = connections[database()]
    statement, fields = _insert(type(row), connection.alias)
    params = [_prepare(field, getattr(row, field.attname), connection) for field in fields]
    with connection.cursor() as cursor:
        cursor.execute(statement, params)
        row.pk = cursor.fetchone()[0] if connection.vendor == "postgresql" else cursor.lastrowid
    row._state.adding, row._state.db = False, connection.alias


def update(job: Job, at_revision: int, values: dict[str, Any]) -> bool:
    """`filter(pk=job.pk, revision=at_revision).update(**values)`. False if it has moved on."""
    connection = connections[database()]
    statement, fields = _update(type(job), tuple(values), connection.alias)
    params = [_prepare(field, values[field.attname], connection) for field in fields]
    with connection.cursor() as cursor:
        cursor.execute(statement, [*params, job.pk, at_revision])
        return bool(cursor.rowcount)


def has_company(delivery: Delivery, fingerprint: str) -> bool:
    """Whether another delivery is unfinished on this resource, or has this fingerprint."""
    return _any(
        "SELECT id FROM {table} WHERE resource = %s AND next_attempt_at IS NOT NULL AND id <> %s "
        "UNION ALL SELECT id FROM {table} WHERE fingerprint = %s AND id <> %s LIMIT 1",
        [delivery.resource, delivery.pk, fingerprint, delivery.pk],
    )


def any_due(by: datetime) -> bool:
    time = _prepare(Delivery._meta.get_field("next_attempt_at"), by, connections[database()])
    return _any(
        "SELECT id FROM {table} WHERE next_attempt_at <= %s ORDER BY next_attempt_at LIMIT 1",
        [time],
    )


def _any(template: str, params: list[Any]) -> bool:
    with connections[database()].cursor() as cursor:
        cursor.execute(template.format(table=Delivery._meta.db_table), params)
        return cursor.fetchone() is not None


def _prepare(field: Field, value: Any, connection: BaseDatabaseWrapper) -> Any:
    # Most columns hold plain text, numbers or nothing, which every driver takes as they are.
    if value is None or (type(value) in (str, int) and type(field) is not models.JSONField):
        return value
    return field.get_db_prep_save(value, connection)


@cache
def _insert(model: type[models.Model], alias: str) -> tuple[str, list[Field]]:
    connection = connections[alias]
    fields = [field for field in _columns(model).values() if not field.primary_key]
    names = ", ".join(connection.ops.quote_name(str(field.column)) for field in fields)
    marks = ", ".join(["%s"] * len(fields))
    returning = " RETURNING id" if connection.vendor == "postgresql" else ""
    return f"INSERT INTO {model._meta.db_table} ({names}) VALUES ({marks}){returning}", fields


@cache
def _update(model: type[Job], names: tuple[str, ...], alias: str) -> tuple[str, list[Field]]:
    fields = [_columns(model)[name] for name in names]
    quote = connections[alias].ops.quote_name
    changes = ", ".join(f"{quote(str(field.column))} = %s" for field in fields)
    return f"UPDATE {model._meta.db_table} SET {changes} WHERE id = %s AND revision = %s", fields


def _columns(model: type[models.Model]) -> dict[str, Field]:
    fields = model._meta.get_fields()
    return {f.attname: f for f in fields if isinstance(f, Field) and not f.many_to_many}
