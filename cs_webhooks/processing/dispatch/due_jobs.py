"""Reading the jobs whose `next_attempt_at` has come: new, asked for, timed, or left by a crash."""

from collections.abc import Collection, Iterable
from datetime import datetime, timedelta
from typing import Any

from django.db import connections
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone

from ...conf import get_config
from ...models import Call, CallState, Delivery, Job, database
from ...models.batches import load_small_bodies, with_small_bodies
from ...models.choices import PARKED_STATES
from ...models.transactions import short_transaction
from ...receivers.catalog import Catalog

_RESERVATION_SECONDS = 2


def select_due_jobs(model: type[Job], left_out: Collection[str], catalog: Catalog) -> QuerySet[Any]:
    """Return the due jobs that this process could run, oldest first. `left_out` has resources."""
    now = timezone.now()
    # As a filter, the time could lead the database through every job that is due later.
    # For "IS NOT NULL", SQLite would read every row.
    held = model.objects.filter(held_resource__gte="").exclude(next_attempt_at__lte=now)
    due = model.objects.filter(next_attempt_at__lte=now).order_by("next_attempt_at", "pk")
    due = due.exclude(resource__in=held.values("held_resource")).exclude(resource__in=left_out)
    remote_names = {receiver.name for receiver in catalog.remote}
    if remote_names:
        due = due.exclude(_has_only_remote_calls(model, remote_names, now))
    return due


def read_deliveries(due: QuerySet[Delivery], count: int, *, reserving: bool) -> list[Delivery]:
    """With `reserving`, other processes pass over the new deliveries among these for a moment.

    A reservation only saves them from reading the same rows. It is no lock, and it lapses.
    """
    due = with_small_bodies(due)
    if reserving and count > 1 and _can_reserve():
        with short_transaction():
            deliveries = list(due.select_for_update(skip_locked=True)[:count])
            if len(deliveries) > 1:
                _reserve(_list_unplanned(deliveries))
    else:
        deliveries = list(due[:count])
    load_small_bodies(deliveries)
    return deliveries


def end_reservation(jobs: Iterable[Job]) -> None:
    """Give deliveries that were read, and will not be run, their place among the due jobs back."""
    unplanned = _list_unplanned(jobs)
    if not unplanned or not _can_reserve():
        return
    due_at = min(job.next_attempt_at or timezone.now() for job in unplanned)
    reserved = Delivery.objects.filter(
        pk__in=[job.pk for job in unplanned], progress__isnull=True, next_attempt_at__gt=due_at
    )
    with short_transaction():
        ids = list(reserved.select_for_update(skip_locked=True).values_list("pk", flat=True))
        Delivery.objects.filter(pk__in=ids).update(next_attempt_at=due_at)


def _can_reserve() -> bool:
    return connections[database()].features.has_select_for_update_skip_locked


def _list_unplanned(jobs: Iterable[Job]) -> list[Job]:
    return [job for job in jobs if isinstance(job, Delivery) and job.progress is None]


def _reserve(jobs: Iterable[Job]) -> None:
    seconds = min(_RESERVATION_SECONDS, get_config().lease_seconds)
    rows = Delivery.objects.filter(pk__in=[job.pk for job in jobs])
    rows.update(next_attempt_at=timezone.now() + timedelta(seconds=seconds))


def _has_only_remote_calls(model: type[Job], remote_names: Collection[str], now: datetime) -> Q:
    """Match the jobs that are due only for receivers which this process lacks."""
    calls: Any = Call.objects.filter(**{str(model._meta.model_name): OuterRef("pk")})
    remote = calls.filter(state=CallState.ELSEWHERE, receiver__in=remote_names)
    local = (
        calls.filter(due_at__lte=now)
        .exclude(state__in=PARKED_STATES)
        .exclude(receiver__in=remote_names)
    )
    return Q(Exists(remote), ~Exists(local), request__isnull=True)
