"""Stepping in: pausing a receiver, discarding work, and finding what is in a delivery's way."""

import logging
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

from django.db import IntegrityError, transaction
from django.db.models import Exists, F, OuterRef, Q, QuerySet, Subquery
from django.utils import timezone

from ..models import (
    UNFINISHED,
    AuditRecord,
    Burst,
    Call,
    Delivery,
    Job,
    Receiver,
    Status,
    database,
    memberships,
)
from ..models.locks import retry_on_db_error, short_transaction
from ..processing import store, transitions
from ..processing.failures import announce_failure
from .records import Actor, audit

# The soonest of a paused receiver's calls are parked at once, and the rest as they come due.
_PARKED_AT_ONCE = 500
_DONE = (transitions.SUCCEEDED, transitions.SKIPPED, transitions.DISCARDED)


class Discarded(NamedTuple):
    count: int  # type: ignore[assignment]
    #: The deliveries that were waiting behind them, and are now due.
    freed: list[int]


def pause(name: str, actor: Actor) -> bool:
    """False if it is paused already. A call that is running is left to finish."""
    resting = Call.objects.filter(
        receiver=name, state__in=(*transitions.RESTING, transitions.QUEUED, transitions.ELSEWHERE)
    )
    try:
        with transaction.atomic(database()):
            Receiver.objects.create(name=name, key=store.key_of(name), paused_by=actor.username)
            audit(AuditRecord.Action.PAUSE, actor, resting.count(), name)
    except IntegrityError:
        return False

    def park(call: transitions.CallSnapshot) -> transitions.CallSnapshot:
        if call.receiver != name or call.state == transitions.WAITING:
            return call
        return transitions.arrange(call, transitions.Blockers(paused=[call.key]), timezone.now())

    soonest = resting.filter(line__isnull=False).order_by("due_at")[:_PARKED_AT_ONCE]
    for delivery, burst in soonest.values_list("delivery", "burst"):
        model: type[Job] = Delivery if delivery else Burst
        _briefly(
            partial(store.amend, model, delivery or burst, park, Q(held_resource__isnull=True))
        )
    return True


def resume(name: str, actor: Actor) -> list[int] | None:
    """The deliveries that are now due, or None if it was not paused."""

    def work() -> list[int] | None:
        if not Receiver.objects.filter(key=store.key_of(name)).delete()[0]:
            return None
        parked = Call.objects.filter(receiver=name, state=transitions.PAUSED)
        ids = sorted(set(parked.filter(delivery__isnull=False).values_list("position", flat=True)))
        store.wake(Delivery.objects.filter(pk__in=parked.values("delivery")))
        store.wake(Burst.objects.filter(pk__in=parked.values("burst")))
        audit(AuditRecord.Action.RESUME, actor, len(ids), name)
        return ids

    return retry_on_db_error(transaction.atomic(database())(work))


def discardable(deliveries: QuerySet[Delivery], receiver: str | None = None) -> QuerySet[Delivery]:
    owed = _unsettled_memberships(receiver).filter(delivery=OuterRef("pk"))
    # One that has had a call discarded may still be in a burst.
    in_burst = Q(Exists(owed), status=Status.DISCARDED)
    rows = deliveries.filter(Q(status__in=(*UNFINISHED, Status.FAILED)) | in_burst)
    if receiver is None:
        return rows
    calls = Call.objects.filter(delivery=OuterRef("pk"), receiver=receiver)
    open_call = Exists(calls.exclude(state__in=(*_DONE, transitions.GATHERED))) | Exists(owed)
    # Another receiver that is running must not lose its result.
    return rows.filter(
        Q(open_call, held_resource__isnull=True) | Exists(calls.filter(state=transitions.RUNNING))
    )


def discard(
    deliveries: QuerySet[Delivery],
    actor: Actor,
    scope: str,
    token: str | None = None,
    receiver: str | None = None,
) -> Discarded:
    """Nothing is discarded if the `token` has been used before."""
    ids = list(discardable(deliveries, receiver).order_by("pk").values_list("pk", flat=True))
    if not ids or not audit(AuditRecord.Action.DISCARD, actor, len(ids), scope, token):
        return Discarded(0, [])
    return _discard(ids, receiver)


def retire(ids: Collection[int]) -> list[int]:
    """End these deliveries' unfinished work, without a record. Returns those that it frees."""
    return _discard(sorted(ids), None).freed


def waits_for(delivery_ids: Collection[int]) -> dict[int, int]:
    """For each of these that waits, the first delivery of its line: the one to mend or discard."""
    first = Call.objects.filter(line=OuterRef("line")).order_by("position").values("position")[:1]
    waiting = Call.objects.filter(delivery__in=delivery_ids, state=transitions.WAITING)
    pairs = waiting.values_list("position", Subquery(first)).order_by("-number")
    return {pk: head for pk, head in pairs if head not in (None, pk)}


def _discard(ids: Sequence[int], receiver: str | None) -> Discarded:
    resources = set()
    count = 0
    # Newest first, so that none of them is woken, and run, before its own turn here.
    for pk in reversed(ids):
        had_failed = receiver and Delivery.objects.filter(pk=pk, status=Status.FAILED).exists()
        if job := _briefly(partial(_discard_one, pk, receiver)):
            count += 1
            resources.add(job.resource)
            if not had_failed:
                # Another receiver's failure may be all that is left of it.
                announce_failure(job, logging.WARNING)
    due = Delivery.objects.filter(next_attempt_at__lte=timezone.now(), held_resource__isnull=True)
    rows = due.values_list("pk", "resource").order_by("pk")
    return Discarded(count, [pk for pk, resource in rows if resource in resources])


def _discard_one(pk: int, receiver: str | None) -> Any:
    row = Delivery.objects.filter(pk=pk)
    # The update is the lock.
    if not row.update(revision=F("revision")) or not discardable(row, receiver).exists():
        return None
    owed = _unsettled_memberships(receiver).filter(delivery=pk)
    bursts = dict(owed.values_list("burst", "burst__receiver"))
    # With the lock, no delivery can join a burst that is about to be found empty.
    Burst.objects.filter(pk__in=bursts).update(revision=F("revision"))
    memberships().filter(delivery=pk, burst__in=bursts).delete()

    def change(call: transitions.CallSnapshot) -> transitions.CallSnapshot:
        left_its_burst = call.signal == "burst_settled" and call.receiver in bursts.values()
        return (
            transitions.discard(call, left_its_burst) if receiver in (None, call.receiver) else call
        )

    whole: dict[str, Any] = {
        "status": Status.DISCARDED.value,
        "reason": "",
        "next_attempt_at": None,
        "request": None,
    }
    job = store.amend(Delivery, pk, change, **({} if receiver else whole))
    for burst in bursts:
        if not memberships().filter(burst=burst).exists():
            store.amend(Burst, burst, transitions.discard, **whole, open_resource=None)
    return job


def _unsettled_memberships(receiver: str | None) -> QuerySet[Any]:
    owed = memberships().filter(burst__status__in=(*UNFINISHED, Status.FAILED))
    return owed.filter(burst__resource=store.key_of(receiver)) if receiver else owed


def _briefly(work: Callable[[], Any]) -> Any:
    return retry_on_db_error(short_transaction()(work))
