"""Walking a large log in constant memory, on databases with or without server-side cursors."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

from django.db.models import BinaryField, Case, Model, QuerySet, Value, When
from django.db.models.functions import Length

M = TypeVar("M", bound=Model)
T = TypeVar("T")

_SMALL_BODY_BYTES = 64 * 1024
_SMALL_BATCH_ROWS = 100
_SMALL_BATCH_BYTES = 4 * 1024 * 1024


def split(values: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    """Yield the values in batches, because a database limits the parameters of a statement."""
    for start in range(0, len(values), size):
        yield values[start : start + size]


def in_batches(rows: QuerySet[M], size: int, *, newest_first: bool = False) -> Iterator[list[M]]:
    """Yield the rows in the order of their ids. Rows may be changed or deleted along the way."""
    ordered = rows.order_by("-pk" if newest_first else "pk")
    remaining = ordered
    while batch := list(remaining[:size]):
        # The caller may delete the rows, which clears their ids, or empty the list.
        last_id = batch[-1].pk
        is_last_batch = len(batch) < size
        yield batch
        if is_last_batch:
            return
        if newest_first:
            remaining = ordered.filter(pk__lt=last_id)
        else:
            remaining = ordered.filter(pk__gt=last_id)


def ids_in_small_batches(rows: QuerySet[M]) -> Iterator[list[Any]]:
    """Yield the rows' ids, in batches whose whole rows take a few megabytes of memory.

    A row whose body is larger than that is a batch by itself.
    """
    has_body = any(field.name == "body" for field in rows.model._meta.fields)
    sized = rows.prefetch_related(None).annotate(size=Length("body") if has_body else Value(0))
    sizes: QuerySet[Any] = sized.values_list("pk", "size", named=True)
    for candidates in in_batches(sizes, _SMALL_BATCH_ROWS):
        ids: list[Any] = []
        batch_bytes = 0
        for row in candidates:
            if ids and batch_bytes + row.size > _SMALL_BATCH_BYTES:
                yield ids
                ids = []
                batch_bytes = 0
            ids.append(row.pk)
            batch_bytes += row.size
        yield ids


def with_small_bodies(rows: QuerySet[M]) -> QuerySet[M]:
    """Read small bodies with their rows, and a large one only when it is used.

    Pass the rows that come back to `load_small_bodies`.
    """
    small = Case(When(body_size__lte=_SMALL_BODY_BYTES, then="body"), output_field=BinaryField())
    light: QuerySet[Any] = rows.defer("body").annotate(small_body=small)
    return light


def load_small_bodies(rows: Iterable[Any]) -> None:
    """Move each body that `with_small_bodies` has read into its row's `body`."""
    for row in rows:
        body = vars(row).pop("small_body")
        if body is not None:
            row.body = body
