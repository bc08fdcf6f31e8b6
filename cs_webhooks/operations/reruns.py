"""Retry and replay as people ask for them: recorded first, then queued."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass

from django.contrib.auth.base_user import AbstractBaseUser
from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone

from ..models import Call, Delivery, Status, Trigger, database, memberships
from ..models.batches import in_batches, load_small_bodies, with_small_bodies
from ..models.history import COLUMNS, superseded_among
from ..processing import formats, peers, store, transitions
from ..processing.jobs import DeliveryAdapter
from ..processing.queue import run_queued
from .records import Actor, audit

_BATCH = 500
_AGAIN = (transitions.FAILED, transitions.DISCARDED, *transitions.RESTING)
_NOT_SUCCEEDED = (*store.UNSUCCESSFUL, Status.UNHANDLED, Status.DISCARDED)

#: The statuses from which each kind of run may start. A rejected row is in none.
ELIGIBLE: dict[str, tuple[Status, ...]] = {
    Trigger.RETRY: _NOT_SUCCEEDED,
    Trigger.REPLAY: (*_NOT_SUCCEEDED, Status.SUCCEEDED, Status.SKIPPED),
}


@dataclass(frozen=True)
class Selection:
    """The ids that can be run again, oldest first, and which of those are superseded."""

    ids: list[int]
    superseded: set[int]

    @property
    def current(self) -> list[int]:
        return [pk for pk in self.ids if pk not in self.superseded]


def select(
    deliveries: QuerySet[Delivery], trigger: Trigger, receiver: str | None = None
) -> Selection:
    """With a `receiver`, only those for which it has something to do."""
    selection = Selection([], set())
    eligible = deliveries.filter(_eligible(trigger, receiver))
    rows = with_small_bodies(eligible.defer(None)) if receiver else eligible.only(*COLUMNS)
    for batch in in_batches(rows, _BATCH // 5 if receiver else _BATCH):
        if chosen := _owed_to(receiver, batch, trigger) if receiver else batch:
            selection.ids.extend(row.pk for row in chosen)
            selection.superseded.update(superseded_among(chosen, Delivery.objects.all()))
    return selection


def queue_again(
    ids: Sequence[int],
    trigger: Trigger,
    actor: Actor,
    scope: str,
    token: str | None = None,
    receiver: str | None = None,
) -> int:
    """Returns how many were queued: none if the `token` has been used before."""
    if not ids:
        return 0
    request = {
        "trigger": trigger.value,
        **asdict(actor),
        **({"receiver": receiver} if receiver else {}),
    }
    eligible = Delivery.objects.filter(_eligible(trigger, receiver))
    # One transaction, so that nothing runs off the record and nothing is recorded in vain.
    with transaction.atomic(database()):
        if not audit(trigger.value, actor, len(ids), scope, token):
            return 0
        count = sum(
            store.request_run(eligible.filter(pk__in=ids[start : start + _BATCH]), request)
            for start in range(0, len(ids), _BATCH)
        )
        transaction.set_rollback(not count, database())
    return count


def run_again(delivery: Delivery, trigger: Trigger, user: AbstractBaseUser | None) -> bool:
    queued = queue_again([delivery.pk], trigger, Actor.of(user), f"#{delivery.pk}")
    # A delivery that is merely waiting for a runner gets its turn as well.
    turns = [turn.job for turn in run_queued([delivery.pk])]
    return bool(queued) or delivery in turns


def _eligible(trigger: Trigger, receiver: str | None) -> Q:
    eligible = Q(status__in=ELIGIBLE[trigger])
    if receiver:
        # What the other receivers have done, or wait for, is no reason to leave this one out.
        waiting = Q(status=Status.PENDING, progress__isnull=False, request__isnull=True)
        return eligible | Q(status=Status.SUCCEEDED) | waiting
    if trigger == Trigger.RETRY:
        # A failed call can stand beside one that waits, or that is paused.
        failed = Exists(Call.objects.filter(delivery=OuterRef("pk"), state=transitions.FAILED))
        resting = Q(reason__in=(transitions.DELAYED, transitions.POSTPONED))
        eligible |= Q(resting | failed, status=Status.PENDING, request__isnull=True)
    return eligible


def _owed_to(name: str, batch: list[Delivery], trigger: Trigger) -> list[Delivery]:
    load_small_bodies(batch)
    absent = peers.absent()
    states: dict[int, set[str]] = defaultdict(set)
    for pk, receiver, state in Call.objects.filter(delivery__in=batch, receiver=name).values_list(
        "delivery", "receiver", "state"
    ):
        states[pk] |= {state} if receiver == name else set()
    in_bursts = memberships().filter(delivery__in=batch, burst__resource=store.key_of(name))
    failed = in_bursts.filter(burst__status__in=store.UNSUCCESSFUL)
    in_failed_burst = set(failed.values_list("delivery", flat=True))
    owed = []
    for row in batch:
        had = states[row.pk]
        with suppress(AttributeError, KeyError, TypeError):
            if formats.is_old(row.progress):
                had = {
                    c.state
                    for c in formats.converted(row, (), timezone.now())
                    if c.receiver == name
                }
        if trigger == Trigger.RETRY and had:
            wanted = row.pk in in_failed_burst or not had.isdisjoint(_AGAIN)
        else:
            matches = DeliveryAdapter(row).matches(absent)
            wanted = any(match.receiver.name == name and not match.declined for match in matches)
        # Only the columns are needed from here on.
        for large in ("event", "body"):
            vars(row).pop(large, None)
        owed += [row] * wanted
    return owed
