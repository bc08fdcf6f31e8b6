"""Building raw INSERT and UPDATE statements from a model, for the writes of every delivery.

The ORM spends longer building each of these than the database spends running it. The columns come
from the model, and every value is a parameter or a constant. The only other raw SQL is in
job_sql.py, gate_sql.py and poll_sql.py.
"""

from collections.abc import Mapping
from enum import Enum
from functools import cache
from typing import Any, NamedTuple, TypeVar

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper

from .base import database
from .transactions import retry_on_conflict

M = TypeVar("M", bound=models.Model)

#: The SQL constant for the empty value of each type.
_EMPTY_CONSTANTS = {type(None): "NULL", str: "''", int: "0", bool: "FALSE"}


def build(model: type[M], **values: Any) -> M:
    """`model(**values)`, by attribute name. Django sets positional values three times as fast."""
    columns = _list_columns(model, database())
    unknown = values.keys() - columns.keys()
    if unknown:
        raise TypeError(f"{model.__name__} has no column {', '.join(unknown)}.")
    row = [
        values[name] if name in values else column.field.get_default()
        for name, column in columns.items()
    ]
    return model(None, *row)


def insert(row: models.Model) -> None:
    """`row.save()` for a new row, without the model signals."""
    connection = connections[database()]
    builder = StatementBuilder(connection)
    insert_into, values = builder.build_insert(type(row), vars(row))
    returning = " RETURNING id" if connection.vendor == "postgresql" else ""

    def execute() -> int:
        with connection.cursor() as cursor:
            cursor.execute(f"{insert_into} VALUES ({values}){returning}", builder.parameters)
            return int(cursor.fetchone()[0] if returning else cursor.lastrowid)

    row.pk = retry_on_conflict(execute, connection.alias)
    row._state.adding = False
    row._state.db = connection.alias


class _Column(NamedTuple):
    quoted_name: str
    field: "models.Field[Any, Any]"


@cache
def _list_columns(model: type[models.Model], alias: str) -> dict[str, _Column]:
    """Return all of the model's columns but its id, by attribute name."""
    quote = connections[alias].ops.quote_name
    return {
        field.attname: _Column(quote(str(field.column)), field)
        for field in model._meta.get_fields()
        if isinstance(field, models.Field) and not (field.primary_key or field.many_to_many)
    }


class StatementBuilder:
    """Builds the parts of a statement, and gathers their parameters.

    The parts have to be built in the order in which they stand in the statement.
    """

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection
        self.parameters: list[Any] = []

    def execute(self, statement: str) -> int:
        """Run a statement with the parameters gathered so far. Return its number of rows."""
        parameters = self.parameters
        self.parameters = []
        with self.connection.cursor() as cursor:
            cursor.execute(statement, parameters)
            return int(cursor.rowcount)

    def build_insert(
        self, model: type[models.Model], values: Mapping[str, object]
    ) -> tuple[str, str]:
        """Return `INSERT INTO table (columns)`, and the list of values. None is left out."""
        names = []
        placeholders = []
        for name, column in _list_columns(model, self.connection.alias).items():
            value = values.get(name)
            if value is not None:
                names.append(column.quoted_name)
                placeholders.append(self._add_column_value(column, value))
        return f"INSERT INTO {model._meta.db_table} ({', '.join(names)})", ", ".join(placeholders)

    def build_update(self, model: type[models.Model], values: Mapping[str, object]) -> str:
        """Return `UPDATE table SET ...`, to which the caller adds a WHERE clause."""
        columns = _list_columns(model, self.connection.alias)
        assignments = [
            f"{columns[name].quoted_name} = {self._add_column_value(columns[name], value)}"
            for name, value in values.items()
        ]
        return f"UPDATE {model._meta.db_table} SET {', '.join(assignments)}"

    def add_value(self, model: type[models.Model], name: str, value: object) -> str:
        """Return the SQL for a value of one of the model's columns."""
        return self._add_column_value(_list_columns(model, self.connection.alias)[name], value)

    def add_parameter(self, value: object) -> str:
        """A value is kept out of the text, which psycopg would otherwise parse anew each time."""
        self.parameters.append(value)
        return "%s"

    def _add_column_value(self, column: _Column, value: Any) -> str:
        if isinstance(value, Enum):
            value = value.value
        kind = type(value)
        if not value and kind in _EMPTY_CONSTANTS:
            # Half of all values are empty, and each parameter takes time.
            return _EMPTY_CONSTANTS[kind]
        # Every driver and every character set takes numbers and ASCII as they are.
        needs_no_preparing = kind in (int, float, bool) or (kind is str and value.isascii())
        if not needs_no_preparing:
            value = column.field.get_db_prep_save(value, self.connection)
        return self.add_parameter(value)
