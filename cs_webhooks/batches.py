"""Walking a large log in constant memory, on databases with or without server-side cursors."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from django.db.models import BinaryField, Case, Model, QuerySet, When

from .models import Delivery

M = TypeVar("M", bound=Model)

_SMALL_BODY = 64 * 1024


def in_batches(rows: QuerySet[M], size: int) -> Iterator[list[M]]:
    """By ascending id. Rows may be changed or deleted along the way."""
    rest = rows = rows.order_by("pk")
    while batch := list(rest[:size]):
        rest = rows.filter(pk__gt=batch[-1].pk)
        yield batch


def with_small_bodies(rows: QuerySet[Delivery]) -> QuerySet[Delivery]:
    """Read small bodies with their rows, and a large one only when it is used.

    Pass the rows that come back to `load_small_bodies`.
    """
    small = Case(When(body_size__lte=_SMALL_BODY, then="body"), output_field=BinaryField())
    return rows.defer("body").annotate(small_body=small)


def load_small_bodies(rows: Iterable[Delivery]) -> None:
    for row in rows:
        if (body := vars(row).pop("small_body")) is not None:
            row.body = body
