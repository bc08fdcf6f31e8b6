"""Choosing which job is next: in one resource's line, or among all that are due."""

import logging
import time
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import cast

from django.db.models import F, Q, QuerySet
from django.utils import timezone

from ..models import Burst, Delivery, Job, Status
from ..models.batches import load_small_bodies, with_small_bodies
from .attempts import Turn, take_turn
from .claims import NotNext
from .leases import DATABASE_TROUBLE

logger = logging.getLogger("cs_webhooks")

BATCH = 50


def run_line(model: type[Job], resource: str, skip: set[int] | None = None) -> Iterator[Turn]:
    """Run one resource's jobs until none is ready, or until someone else holds the resource.

    Whoever holds it looks for more afterwards, so nothing is left behind. A job that fails is
    added to `skip`, and is not retried by the same call.
    """
    skip = set() if skip is None else skip
    while job := _next_in_line(model, resource, skip):
        try:
            turn = take_turn(job)
        except NotNext:
            continue
        if turn:
            if turn.errors:
                skip.add(job.pk)
            yield turn


def run_deliveries(ids: Iterable[int]) -> Iterator[Turn]:
    """Run the lines that these deliveries are in."""
    skip: set[int] = set()
    for pk in ids:
        unfinished = Delivery.objects.filter(pk=pk, next_attempt_at__isnull=False)
        for resource in unfinished.values_list("resource", flat=True):
            yield from run_line(Delivery, resource, skip)


def run_due(
    models: Iterable[type[Job]] = (Delivery, Burst), skip: Collection[int] = ()
) -> Iterator[Turn]:
    """Run whatever is due, oldest first, until nothing is or the caller stops asking.

    A batch is only read together. Each job is claimed when its turn comes, so a slow or deadly
    receiver holds up no other job and costs no other job an attempt.
    """
    passed_over = {model: set(skip) for model in models}
    while batch := deque(job for model, ids in passed_over.items() for job in _due(model, ids)):
        while batch:
            job = batch.popleft()
            try:
                turn = _take_turn_or_give_way(job)
            except DATABASE_TROUBLE:
                raise
            except Exception:
                logger.exception("Could not process %s", job)
                passed_over[type(job)].add(job.pk)
            else:
                if turn:
                    yield turn


def for_at_most(seconds: float, turns: Iterator[Turn]) -> Iterator[Turn]:
    """Begin no further turn once the time is up."""
    deadline = time.monotonic() + seconds
    for turn in turns:
        yield turn
        if time.monotonic() > deadline:
            return


def _take_turn_or_give_way(job: Job) -> Turn | None:
    try:
        return take_turn(job)
    except NotNext:
        return next(run_line(type(job), job.resource), None)


def _next_in_line(model: type[Job], resource: str, skip: Collection[int]) -> Job | None:
    now = timezone.now()
    ready = Q(next_attempt_at__lte=now) & ~Q(pk__in=skip)
    # These are ready at once, whatever the clock of the machine that stored them said.
    ready |= Q(request__isnull=False)
    if model is Delivery:
        ready |= Q(progress__isnull=True)
    line = model.objects.filter(resource=resource, next_attempt_at__isnull=False)
    holder_first = F("held_resource").asc(nulls_last=True)
    job: Job | None = (
        line.filter(ready | Q(status=Status.PROCESSING)).order_by(holder_first, "pk").first()
    )
    if job and job.status == Status.PROCESSING and (job.next_attempt_at or now) > now:
        return None
    return job


def _due(model: type[Job], skip: Collection[int]) -> Sequence[Job]:
    now = timezone.now()
    held = model.objects.filter(held_resource__isnull=False, next_attempt_at__gt=now)
    due = (
        model.objects.filter(next_attempt_at__lte=now)
        .exclude(resource__in=held.values("held_resource"))
        .exclude(pk__in=skip)
        .order_by("next_attempt_at", "pk")
    )
    if model is not Delivery:
        return list(due[:BATCH])
    deliveries = list(with_small_bodies(cast("QuerySet[Delivery]", due))[:BATCH])
    load_small_bodies(deliveries)
    return deliveries
