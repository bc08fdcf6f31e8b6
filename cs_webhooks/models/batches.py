"""Walking a large log in constant memory, on databases with or without server-side cursors."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from django.db.models import BinaryField, Case, Model, QuerySet, When

M = TypeVar("M", bound=Model)

_SMALL_BODY = 64 * 1024


def in_batches(rows: QuerySet[M], size: int, *, newest_first: bool = False) -> Iterator[list[M]]:
    """In the order of their ids. Rows may be changed or deleted along the way."""
    rest = rows = rows.order_by("-pk" if newest_first else "pk")
    while batch := list(rest[:size]):
        last, more = batch[-1].pk, len(batch) == size
        yield batch
        if not more:
            return
        rest = rows.filter(pk__lt=last) if newest_first else rows.filter(pk__gt=last)


def with_small_bodies(rows: QuerySet[M]) -> QuerySet[M]:
    """Read small bodies with their rows, and a large one only when it is used.

    Pass the rows that come back to `load_small_bodies`.
    """
    small = Case(When(body_size__lte=_SMALL_BODY, then="body"), output_field=BinaryField())
    light: QuerySet[Any] = rows.defer("body").annotate(small_body=small)
    return light


def load_small_bodies(rows: Iterable[Any]) -> None:
    for row in rows:
        if (body := vars(row).pop("small_body")) is not None:
            row.body = body
