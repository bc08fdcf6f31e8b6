"""Retry and replay as people ask for them: recorded first, then queued."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from django.contrib.auth.base_user import AbstractBaseUser
from django.db import transaction
from django.db.models import QuerySet

from ..models import Burst, Delivery, Trigger, database
from ..models.batches import in_batches
from ..models.history import COLUMNS, superseded_among
from .attempts import Turn
from .queue import run_deliveries, run_line
from .records import Actor, audit
from .reruns import ELIGIBLE, request_run

_BATCH = 500


@dataclass(frozen=True)
class Selection:
    """The ids that can be run again, oldest first, and which of those are superseded."""

    ids: list[int]
    superseded: set[int]

    @property
    def current(self) -> list[int]:
        return [pk for pk in self.ids if pk not in self.superseded]


def select(deliveries: QuerySet[Delivery], trigger: Trigger) -> Selection:
    selection = Selection([], set())
    eligible = deliveries.filter(status__in=ELIGIBLE[trigger]).only(*COLUMNS)
    for batch in in_batches(eligible, _BATCH):
        selection.ids.extend(row.pk for row in batch)
        selection.superseded.update(superseded_among(batch, Delivery.objects.all()))
    return selection


def queue_again(
    ids: Sequence[int], trigger: Trigger, actor: Actor, scope: str, token: str | None = None
) -> int:
    """Returns how many were queued: none if the `token` has been used before."""
    if not ids:
        return 0
    # One transaction, so that nothing runs off the record and nothing is recorded in vain.
    with transaction.atomic(database()):
        if not audit(trigger.value, actor, len(ids), scope, token):
            return 0
        count = sum(
            request_run(ids[start : start + _BATCH], trigger, actor)
            for start in range(0, len(ids), _BATCH)
        )
        transaction.set_rollback(not count, database())
    return count


def run_queued(ids: Sequence[int]) -> Iterator[Turn]:
    """Run these deliveries in this process, and then the bursts that were queued with them."""
    requested = Burst.objects.filter(next_attempt_at__isnull=False, request__isnull=False)
    lines = (run_line(Burst, burst.resource) for burst in requested)
    return chain(run_deliveries(ids), chain.from_iterable(lines))


def run_again(delivery: Delivery, trigger: Trigger, user: AbstractBaseUser | None) -> bool:
    queued = queue_again([delivery.pk], trigger, Actor.of(user), f"#{delivery.pk}")
    # A delivery that is merely waiting for a runner gets its turn as well.
    turns = [turn.job for turn in run_queued([delivery.pk])]
    return bool(queued) or delivery in turns
