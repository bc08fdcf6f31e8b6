"""Columns that take any text, in writes and in lookups, whatever the database's character set.

A character that the database lacks is stored as an escape, and is read back as itself. So names
stay distinct, and a search finds them. Migrations see Django's own fields.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

from ..common.text import storable
from .charsets import unstorable_characters

F = TypeVar("F", bound="models.Field[Any, Any]")

# ASCII's "substitute", the code point in hex, and a semicolon. Stored data depends on this form.
_MARK = "\x1a"
_ESCAPE = re.compile(_MARK + "([0-9a-f]{2,6});")
_CUT_ESCAPE = re.compile(f"{_MARK}[0-9a-f]*$")


def _escape_text(text: str, connection: BaseDatabaseWrapper, limit: int | None = None) -> str:
    """Return `text` as the database can store it. `limit` never cuts an escape in half."""
    if text.isascii() and "\0" not in text:
        return text
    text = storable(text, len(text))
    unstorable = unstorable_characters(connection)
    if unstorable is None:
        return text
    escaped = unstorable.sub(lambda match: f"{_MARK}{ord(match[0]):x};", text)
    if limit and len(escaped) > limit:
        return _CUT_ESCAPE.sub("", escaped[:limit])
    return escaped


def _escape_json(value: Any, connection: BaseDatabaseWrapper) -> Any:
    if connection.vendor == "sqlite" or getattr(connection, "mysql_is_mariadb", False):
        # These databases keep JSON as it is written, which is in ASCII.
        return _change_strings(value, lambda text: storable(text, len(text)))
    return _change_strings(value, partial(_escape_text, connection=connection))


def _unescape_text(text: str) -> str:
    return _ESCAPE.sub(_unescape_character, text) if _MARK in text else text


def _unescape_character(escape: re.Match[str]) -> str:
    """Text that only looks like an escape stays as it is."""
    code_point = int(escape[1], 16)
    is_surrogate = 0xD800 <= code_point < 0xE000
    is_beyond_ascii = 0x80 <= code_point <= 0x10FFFF
    return chr(code_point) if is_beyond_ascii and not is_surrogate else escape[0]


def _change_strings(value: Any, change: Callable[[str], str]) -> Any:
    """Apply `change` to every key and string in a JSON value."""
    if isinstance(value, str):
        return change(value)
    if isinstance(value, dict):
        return {
            _change_strings(key, change): _change_strings(item, change)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_change_strings(item, change) for item in value]
    return value


if TYPE_CHECKING:
    _Field = models.Field[Any, Any]
    _Lookup = models.Lookup[Any]
else:
    _Field = object
    _Lookup = object


class _MigratesAsDjangoField(_Field):
    """Migrations name Django's own field class, so they never import this module."""

    def deconstruct(self) -> Any:
        name, _, args, kwargs = super().deconstruct()
        return name, f"django.db.models.{type(self).__name__}", args, kwargs


class _EscapedText(_MigratesAsDjangoField):
    def get_db_prep_value(self, value: Any, connection: Any, prepared: bool = False) -> Any:
        value = super().get_db_prep_value(value, connection, prepared)
        return _escape_text(value, connection, self.max_length) if isinstance(value, str) else value

    def get_db_prep_save(self, value: Any, connection: Any) -> Any:
        value = super().get_db_prep_save(value, connection)
        return value[: self.max_length] if isinstance(value, str) else value

    def from_db_value(self, value: Any, expression: Any, connection: Any) -> Any:
        return _unescape_text(value) if isinstance(value, str) else value


class _EscapedJson(_MigratesAsDjangoField):
    def get_db_prep_value(self, value: Any, connection: Any, prepared: bool = False) -> Any:
        # `ascii` writes a backslash for each character that may need escaping. Most JSON has none.
        if "\\" in ascii(value):
            value = _escape_json(value, connection)
        return super().get_db_prep_value(value, connection, prepared)

    def from_db_value(self, value: Any, expression: Any, connection: Any) -> Any:
        loaded = super().from_db_value(value, expression, connection)  # type: ignore[misc]
        has_escapes = isinstance(value, str) and "\\u001a" in value
        return _change_strings(loaded, _unescape_text) if has_escapes else loaded


class _EscapedLookup(_Lookup):
    """A lookup such as `contains` does not pass its text through the field, so this escapes it."""

    def get_db_prep_lookup(self, value: Any, connection: Any) -> Any:
        return super().get_db_prep_lookup(_escape_text(str(value), connection), connection)


if TYPE_CHECKING:
    # The stubs know the types of Django's fields, and not those of their subclasses.
    from django.db.models import CharField as CharField
    from django.db.models import JSONField as JSONField
    from django.db.models import TextField as TextField
else:

    class CharField(_EscapedText, models.CharField):
        pass

    class TextField(_EscapedText, models.TextField):
        pass

    class JSONField(_EscapedJson, models.JSONField):
        pass


def _register_escaped_lookups() -> None:
    for name, lookup in models.CharField().get_lookups().items():
        if name.endswith(("iexact", "contains", "startswith", "endswith", "regex")):
            escaped_lookup = type(lookup.__name__, (_EscapedLookup, lookup), {})
            CharField.register_lookup(escaped_lookup)
            TextField.register_lookup(escaped_lookup)


_register_escaped_lookups()


def case_sensitive(field: F) -> F:
    """Make the field's `exact` and `in` lookups tell `sync` from `Sync` on every database."""
    for name in ("exact", "in"):
        lookup = models.CharField().get_lookups()[name]
        field.register_lookup(type(lookup.__name__, (_CaseSensitiveLookup, lookup), {}))
    return field


def compare_case_too(condition: str, column: str) -> str:
    """Return MySQL's SQL for a condition on a text column that has regard to case.

    The condition stands in the result twice, because only the plain one can use an index.
    """
    exact = condition.replace(column, f"CONVERT({column} USING utf8mb4) COLLATE utf8mb4_bin", 1)
    return f"({condition} AND {exact})"


class _CaseSensitiveLookup(_Lookup):
    def as_mysql(self, compiler: Any, connection: Any) -> Any:
        condition, parameters = self.as_sql(compiler, connection)
        column, _ = self.process_lhs(compiler, connection)
        return compare_case_too(condition, column), (*parameters, *parameters)
