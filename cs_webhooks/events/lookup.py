"""Typed reads from loosely typed JSON. A missing or mistyped value is absent, never an error."""

from collections.abc import Iterable
from typing import Any

_TOO_MANY_DIGITS = 100


def dig(value: Any, *path: str) -> Any:
    """Follow the keys in `path` through nested objects. None if one is missing."""
    for key in path:
        if not isinstance(value, dict):
            return None
        value = value.get(key)
    return value


def first_text(*values: Any) -> str | None:
    """The first of the values that is a string and not empty."""
    for value in values:
        if value and isinstance(value, str):
            return value
    return None


def first_dict(*values: Any) -> dict[str, Any] | None:
    for value in values:
        if isinstance(value, dict):
            return value
    return None


def integer(value: Any) -> int | None:
    """Read an integer, also from a string of digits. A boolean is not one."""
    if isinstance(value, str) and value.isdecimal() and len(value) < _TOO_MANY_DIGITS:
        return int(value)
    return value if type(value) is int else None


def several(value: Any) -> list[Any]:
    """Read a list. Contentstack sends some values alone in one body and as a list in another."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def labels(items: Iterable[Any], key: str) -> tuple[str, ...]:
    """The distinct labels of items that are each a string, or a dict with the label under `key`."""
    found = [item.get(key) if isinstance(item, dict) else item for item in items]
    return tuple({label: None for label in found if label and isinstance(label, str)})


def environment_labels(data: Any, key: str) -> tuple[str, ...]:
    """The "name" or the "uid" of each environment."""
    return labels(several(dig(data, "environment")) + several(dig(data, "environments")), key)


def variant_uid(data: Any, entry: Any, other: Any = None) -> str | None:
    """The variant's uid. `other` is a comment, discussion or workflow, which may name it too."""
    return first_text(
        dig(data, "variant", "uid"),
        dig(data, "variant_uid"),
        dig(entry, "_variant", "_uid"),
        dig(entry, "_variant", "uid"),
        dig(other, "variant", "uid"),
        dig(other, "variant_uid"),
    )
