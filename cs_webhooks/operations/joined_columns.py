"""Filters on the columns that hold several values, joined by commas."""

from django.db.models import Q

#: These columns can hold several values, joined by commas.
JOINED_COLUMNS = ("environment", "locale")


def has_value(column: str, value: str) -> Q:
    """Match the rows whose column is `value`, or has it among several joined by commas."""
    matches = Q((column, value))
    if column in JOINED_COLUMNS:
        matches |= Q((f"{column}__startswith", f"{value},"))
        matches |= Q((f"{column}__contains", f",{value},"))
        matches |= Q((f"{column}__endswith", f",{value}"))
    return matches
