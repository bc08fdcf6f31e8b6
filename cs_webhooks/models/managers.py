"""The manager and queryset of every model here, which keep the project's set-up out of a query.

- A query goes to the primary database, never to a replica.
- No ORM cache answers a query. The log changes all the time, partly in raw SQL that no cache sees.
- A statement that conflicts at the server's isolation level is repeated.
- The project's delete receivers get whole rows, a few at a time.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from itertools import islice
from typing import Any, TypeVar

from django.apps import apps
from django.db import models
from django.db.models.signals import post_delete, pre_delete

from .base import database
from .batches import ids_in_small_batches
from .transactions import own_transaction, retry_on_conflict

M = TypeVar("M", bound=models.Model)
T = TypeVar("T")


class LogQuerySet(models.QuerySet[M]):
    """Each method of `QuerySet` that runs a query does so through `_execute`."""

    @classmethod
    def of(cls, model: type[M]) -> "LogQuerySet[M]":
        """All rows of one of this app's models, or of its automatic through table."""
        rows = cls(model, using=database())
        # django-cacheops adds this method to every queryset.
        turn_cache_off = getattr(rows, "nocache", None)
        return turn_cache_off() if turn_cache_off else rows

    def __iter__(self) -> Iterator[M]:
        return self._execute(super().__iter__)

    def __len__(self) -> int:
        return self._execute(super().__len__)

    def __bool__(self) -> bool:
        return self._execute(super().__bool__)

    def __getitem__(self, index: Any) -> Any:
        return self._execute(super().__getitem__, index)

    def iterator(self, chunk_size: int | None = None) -> Iterator[M]:
        rows = super().iterator(chunk_size)
        # Django runs the query when the first row is asked for.
        with _without_cachalot():
            first_row = list(islice(rows, 1))
        yield from first_row
        yield from rows

    def count(self) -> int:
        return self._execute(super().count)

    def exists(self) -> bool:
        return self._execute(super().exists)

    def aggregate(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return self._execute(super().aggregate, *args, **kwargs)

    def update(self, **kwargs: Any) -> int:
        return self._execute(super().update, **kwargs)

    def bulk_create(self, objs: Any, *args: Any, **kwargs: Any) -> list[M]:
        return self._execute(super().bulk_create, list(objs), *args, **kwargs)

    def get_or_create(self, *args: Any, **kwargs: Any) -> tuple[M, bool]:
        return self._execute(super().get_or_create, *args, **kwargs)

    def update_or_create(self, *args: Any, **kwargs: Any) -> tuple[M, bool]:
        return self._execute(super().update_or_create, *args, **kwargs)

    def delete(self) -> tuple[int, dict[str, int]]:
        if _has_delete_receivers(self.model):
            return self._execute(self._delete_in_batches)
        return self._execute(super().delete)

    def _execute(self, method: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        with _without_cachalot():
            return retry_on_conflict(partial(method, *args, **kwargs), self.db)

    def _delete_in_batches(self, *prefetch: str) -> tuple[int, dict[str, int]]:
        """Delete the rows so that a receiver can read any field, even after its row has gone.

        Django would load every row, and all that depends on them, at once. It would also pass on
        rows with deferred fields, and rows that refer to others that it has already deleted.
        """
        deleted = Counter[str]()
        with own_transaction():
            for ids in ids_in_small_batches(self):
                for link in _links_to(self.model):
                    deleted.update(self._release_dependents(link, ids))
                batch = LogQuerySet.of(self.model).using(self.db).filter(pk__in=ids)
                _, by_model = models.QuerySet.delete(batch.prefetch_related(*prefetch))
                deleted.update(by_model)
        return deleted.total(), dict(deleted)

    def _release_dependents(self, link: models.ManyToOneRel, ids: list[Any]) -> dict[str, int]:
        """Do what the link's `on_delete` says. Return how many rows of each model were deleted."""
        column = link.field.name
        dependents = LogQuerySet.of(link.field.model).using(self.db)
        dependents = dependents.filter(**{f"{column}__in": ids})
        if link.on_delete is models.SET_NULL:
            dependents.update(**{column: None})
            return {}
        # Prefetched, all the attempts of a delivery share one copy of its body.
        _, by_model = dependents._delete_in_batches(column)
        return by_model


class PrimaryManager(models.Manager[M]):
    """Reads go where writes go: a replica's lag would break order and hide duplicates.

    A model names this manager as its `base_manager_name` too, so that deferred fields, foreign
    keys and `refresh_from_db` use it.
    """

    def get_queryset(self) -> models.QuerySet[M]:
        return LogQuerySet.of(self.model)


@contextmanager
def _without_cachalot() -> Iterator[None]:
    """django-cachalot has no switch on a queryset, only one for the whole thread."""
    switch = ExitStack()
    if apps.is_installed("cachalot"):
        switch.enter_context(import_module("cachalot.api").cachalot_disabled())
    try:
        yield
    finally:
        # Given an exception, `cachalot_disabled` would leave the project's cache off for good.
        switch.close()


def _links_to(model: type[models.Model]) -> list[models.ManyToOneRel]:
    """The foreign keys to `model` from this app's models. Django sees to a project's own."""
    return [
        field
        for field in model._meta.get_fields()
        if isinstance(field, models.ManyToOneRel)
        and field.field.model._meta.app_label == "cs_webhooks"
    ]


def _has_delete_receivers(model: type[models.Model]) -> bool:
    """Whether deleting a row of `model` calls a receiver, for that row or for one of its own."""
    senders = [model, *(link.field.model for link in _links_to(model))]
    return any(
        signal.has_listeners(sender) for signal in (pre_delete, post_delete) for sender in senders
    )
