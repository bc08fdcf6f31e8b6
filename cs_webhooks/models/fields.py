"""Columns that take any text, in writes and in lookups, whatever the database's character set.

A character that the database lacks is stored as an escape, and is read back as itself. So names
stay distinct, and a search finds them. Migrations see Django's own fields.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

from ..common.text import storable
from .charsets import lacking

# ASCII's "substitute", the code point in hex, and a semicolon. Stored data depends on this form.
_MARK = "\x1a"
_ESCAPE = re.compile(_MARK + "([0-9a-f]{2,6});")
_CUT_ESCAPE = re.compile(f"{_MARK}[0-9a-f]*$")


def _fit(text: str, connection: BaseDatabaseWrapper, limit: int | None = None) -> str:
    if text.isascii() and "\0" not in text:
        return text
    text = storable(text, len(text))
    if (pattern := lacking(connection)) is None:
        return text
    escaped = pattern.sub(lambda match: f"{_MARK}{ord(match[0]):x};", text)
    return _CUT_ESCAPE.sub("", escaped[:limit]) if limit and len(escaped) > limit else escaped


def _restore(text: str) -> str:
    return _ESCAPE.sub(_character, text) if _MARK in text else text


def _character(escape: re.Match[str]) -> str:
    """Text that only looks like an escape stays as it is."""
    point = int(escape[1], 16)
    return chr(point) if 0x80 <= point < 0xD800 or 0xE000 <= point <= 0x10FFFF else escape[0]


def _each_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, str):
        return change(value)
    if isinstance(value, dict):
        return {_each_text(key, change): _each_text(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_each_text(item, change) for item in value]
    return value


if TYPE_CHECKING:
    _Field = models.Field[Any, Any]
    _Lookup = models.Lookup[Any]
else:
    _Field = _Lookup = object


class _AsDjangos(_Field):
    def deconstruct(self) -> Any:
        name, _, args, kwargs = super().deconstruct()
        return name, f"django.db.models.{type(self).__name__}", args, kwargs


class _Text(_AsDjangos):
    def get_db_prep_value(self, value: Any, connection: Any, prepared: bool = False) -> Any:
        value = super().get_db_prep_value(value, connection, prepared)
        return _fit(value, connection, self.max_length) if isinstance(value, str) else value

    def get_db_prep_save(self, value: Any, connection: Any) -> Any:
        value = super().get_db_prep_save(value, connection)
        return value[: self.max_length] if isinstance(value, str) else value

    def from_db_value(self, value: Any, expression: Any, connection: Any) -> Any:
        return _restore(value) if isinstance(value, str) else value


class _Json(_AsDjangos):
    def get_db_prep_value(self, value: Any, connection: Any, prepared: bool = False) -> Any:
        if connection.vendor == "postgresql":
            value = _each_text(value, partial(_fit, connection=connection))
        else:
            # The others keep JSON as it is written, which is in ASCII.
            value = _each_text(value, lambda text: storable(text, len(text)))
        return super().get_db_prep_value(value, connection, prepared)

    def from_db_value(self, value: Any, expression: Any, connection: Any) -> Any:
        loaded = super().from_db_value(value, expression, connection)  # type: ignore[misc]
        escaped = isinstance(value, str) and "\\u001a" in value
        return _each_text(loaded, _restore) if escaped else loaded


class _Pattern(_Lookup):
    """These lookups do not pass their text through the field."""

    def get_db_prep_lookup(self, value: Any, connection: Any) -> Any:
        return super().get_db_prep_lookup(_fit(str(value), connection), connection)


if TYPE_CHECKING:
    # The stubs know the types of Django's fields, and not those of their subclasses.
    from django.db.models import CharField as CharField
    from django.db.models import JSONField as JSONField
    from django.db.models import TextField as TextField
else:

    class CharField(_Text, models.CharField):
        pass

    class TextField(_Text, models.TextField):
        pass

    class JSONField(_Json, models.JSONField):
        pass


for _name, _lookup in models.CharField().get_lookups().items():
    if _name.endswith(("iexact", "contains", "startswith", "endswith", "regex")):
        for _field in (CharField, TextField):
            _field.register_lookup(type(_lookup.__name__, (_Pattern, _lookup), {}))
