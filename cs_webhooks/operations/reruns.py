"""Retry and replay as people ask for them: chosen, recorded in the audit trail, then queued."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cache

from django.contrib.auth.base_user import AbstractBaseUser
from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet

from ..common.hashing import hash_name
from ..models import (
    Attempt,
    Burst,
    Call,
    CallState,
    Delivery,
    Status,
    Trigger,
    database,
    memberships,
)
from ..models.batches import in_batches, load_small_bodies, split, with_small_bodies
from ..models.choices import TIMED_STATES, UNSUCCESSFUL
from ..models.history import COLUMNS, superseded_among
from ..models.transactions import own_transaction
from ..processing.dispatch.here import run_requested
from ..processing.host import peers
from ..processing.planning.matching import DeliveryAdapter
from ..processing.queues.renames import take_over_previous_names
from ..processing.rules.formats import RunRequest
from ..processing.rules.transitions import Outcome
from ..processing.storage import old_rows, run_requests
from . import discarding
from .receivers import list_names
from .records import Actor, audit, correct_count

_BATCH_SIZE = 500
_BATCH_SIZE_WITH_BODIES = 100
#: A retry of one receiver runs its calls that are in these states.
_STATES_TO_RETRY = (
    *(CallState.FAILED, CallState.DISCARDED, CallState.RECEIVER_DOWN, CallState.BATCHING),
    *TIMED_STATES,
)
#: A retry also runs a pending delivery with one of these reasons, without further waiting.
_REASONS_TO_RETRY = (
    CallState.DELAYED,
    CallState.POSTPONED,
    CallState.RECEIVER_DOWN,
    CallState.BATCHING,
)
#: The outcomes of a try in which the receiver's function was called.
_OUTCOMES_OF_A_CALL = (Outcome.SUCCEEDED, Outcome.FAILED, Outcome.CRASHED, Outcome.POSTPONED)
_NOT_SUCCEEDED = (*UNSUCCESSFUL, Status.UNHANDLED, Status.DISCARDED)

#: The statuses from which each kind of run may start. A rejected row is in none.
ELIGIBLE: dict[str, tuple[Status, ...]] = {
    Trigger.RETRY: _NOT_SUCCEEDED,
    Trigger.REPLAY: (*_NOT_SUCCEEDED, Status.SUCCEEDED, Status.SKIPPED),
}


@dataclass(frozen=True)
class Selection:
    """The ids that can be run again, oldest first, and which of those are superseded.

    A delivery counts as superseded too if running it would retry a burst that is out of date.
    """

    ids: list[int]
    superseded: set[int]

    @property
    def current(self) -> list[int]:
        return [pk for pk in self.ids if pk not in self.superseded]


@dataclass(frozen=True)
class QueuedOne:
    is_queued: bool
    #: Whether the delivery could be run, and a later one has made it out of date.
    is_superseded: bool


def select(
    deliveries: QuerySet[Delivery], trigger: Trigger, receiver: str | None = None
) -> Selection:
    """Choose the deliveries that can be run again. A `receiver` must have work on each."""
    selection = Selection([], set())
    eligible = deliveries.filter(is_eligible(trigger, receiver))
    names = list_names(receiver) if receiver else []
    if names:
        with_bodies = in_batches(with_small_bodies(eligible.defer(None)), _BATCH_SIZE_WITH_BODIES)
        batches = (_keep_those_for(names, batch, trigger) for batch in with_bodies)
    else:
        batches = (batch for batch in in_batches(eligible.only(*COLUMNS), _BATCH_SIZE))
    is_outdated = cache(_is_burst_outdated)
    for batch in filter(None, batches):
        selection.ids.extend(row.pk for row in batch)
        selection.superseded.update(superseded_among(batch, Delivery.objects.all()))
        for pk, burst_id in _list_unsuccessful_bursts(batch, names):
            if is_outdated(burst_id):
                selection.superseded.add(pk)
    return selection


def queue_again(
    ids: Sequence[int],
    trigger: Trigger,
    actor: Actor,
    scope: str,
    token: str | None = None,
    receiver: str | None = None,
) -> int:
    """Return how many deliveries were queued, which is none if the `token` has been used before."""
    if not ids:
        return 0
    request = RunRequest(trigger=trigger.value, user_id=actor.user_id, username=actor.username)
    batches = [Delivery.objects.filter(pk__in=batch) for batch in split(ids, _BATCH_SIZE)]
    if receiver:
        catalog = peers.read_catalog()
        request["receiver"] = catalog.get_present_name(receiver)
        # A request finds a failed burst only under its receiver's present name.
        take_over_previous_names(catalog)
        for batch in batches:
            discarding.store_missing_calls(batch)
        batches = [batch.exclude(discarding.DISCARDED_UNPLANNED) for batch in batches]
    # One transaction, so that nothing runs off the record and nothing is recorded in vain.
    with own_transaction():
        record = audit(trigger.value, actor, len(ids), scope, token)
        if record is None:
            return 0
        count = 0
        for batch in batches:
            eligible = batch.filter(is_eligible(trigger, receiver))
            if receiver:
                count += discarding.undo_discards_before_first_run(batch, receiver)
                # A request for one receiver would keep the first run from calling the others.
                eligible = eligible.exclude(discarding.AWAITS_FIRST_RUN)
            count += run_requests.request_run(eligible, request)
        correct_count(record, count)
        transaction.set_rollback(not count, database())
    return count


def queue_one(
    pk: int,
    trigger: Trigger,
    actor: Actor,
    *,
    receiver: str | None = None,
    even_if_superseded: bool = False,
    token: str | None = None,
) -> QueuedOne:
    """Queue a retry or replay of one delivery, with an audit record. The caller wakes the runner.

    Nothing is queued if the delivery has nothing to run, or if the `token` has been used before.
    """
    selection = select(Delivery.objects.filter(pk=pk), trigger, receiver)
    ids = selection.ids if even_if_superseded else selection.current
    scope = f"only {receiver}: #{pk}" if receiver else f"#{pk}"
    count = queue_again(ids, trigger, actor, scope, token, receiver)
    return QueuedOne(is_queued=bool(count), is_superseded=bool(selection.superseded))


def run_again(delivery: Delivery, trigger: Trigger, user: AbstractBaseUser | None) -> bool:
    """Queue one delivery and run it in this thread. Return whether anything was done."""
    queued = queue_again([delivery.pk], trigger, Actor.of(user), f"#{delivery.pk}")
    # A delivery that is merely waiting for a runner is run as well.
    jobs_run = [result.job for result in run_requested([delivery.pk])]
    return bool(queued) or delivery in jobs_run


def list_receivers_called(pk: int, since: datetime) -> list[str]:
    """Name the receivers that have been called since then, for a delivery or for its bursts."""
    burst_ids = list(memberships().filter(delivery=pk).values_list("burst", flat=True))
    attempts = Attempt.objects.filter(Q(delivery=pk) | Q(burst__in=burst_ids))
    names = [
        result["receiver"]
        for attempt in attempts.filter(started_at__gte=since)
        for result in attempt.results
        if result["outcome"] in _OUTCOMES_OF_A_CALL
    ]
    return list(dict.fromkeys(names))


def find_discarded(deliveries: QuerySet[Delivery], receiver: str | None) -> set[int]:
    """Return the ids of the deliveries with discarded work, which a retry would take up again."""
    calls = Call.objects.filter(delivery=OuterRef("pk"), state=CallState.DISCARDED)
    if receiver:
        calls = calls.filter(receiver__in=list_names(receiver))
    found = deliveries.filter(Exists(calls) | discarding.DISCARDED_UNPLANNED)
    return set(found.values_list("pk", flat=True))


def is_eligible(trigger: Trigger, receiver: str | None) -> Q:
    """Match the deliveries whose state allows this retry or replay."""
    eligible = Q(status__in=ELIGIBLE[trigger])
    if receiver:
        # What the other receivers have done, or wait for, is no reason to leave this one out.
        pending = Q(status=Status.PENDING, progress__isnull=False)
        discarded_early = discarding.has_call_discarded_before_first_run(receiver)
        return eligible | Q(status=Status.SUCCEEDED) | pending | discarded_early
    # A waiting request for one receiver does not stand in for a request for all.
    eligible |= Q(status=Status.PENDING, request__has_any_keys=["receiver", "excluding"])
    if trigger == Trigger.RETRY:
        # A failed call can stand beside one that waits, or that is paused.
        has_failed_call = Exists(
            Call.objects.filter(delivery=OuterRef("pk"), state=CallState.FAILED)
        )
        # A burst's status changes as soon as its retry is asked for, and its call's does not.
        has_failed_burst = Exists(
            Call.objects.filter(burst__deliveries=OuterRef("pk"), state=CallState.FAILED)
        )
        has_work = Q(reason__in=_REASONS_TO_RETRY) | has_failed_call | has_failed_burst
        eligible |= Q(has_work, status=Status.PENDING, request__isnull=True)
    return eligible


def _list_unsuccessful_bursts(batch: list[Delivery], names: list[str]) -> list[tuple[int, int]]:
    """Pair each delivery's id with the id of each burst that would be retried with it."""
    unsuccessful = memberships().filter(delivery__in=batch, burst__status__in=UNSUCCESSFUL)
    if names:
        unsuccessful = unsuccessful.filter(burst__resource__in=map(hash_name, names))
    return list(unsuccessful.values_list("delivery", "burst"))


def _is_burst_outdated(burst_id: int) -> bool:
    """Whether the burst's receiver has had an event that supersedes one in the burst."""
    its_resource = Burst.objects.filter(pk=burst_id).values("resource")
    succeeded = memberships().filter(
        burst__resource__in=its_resource, burst__status=Status.SUCCEEDED
    )
    handled = Delivery.objects.filter(Exists(succeeded.filter(delivery=OuterRef("pk"))))
    members = Delivery.objects.filter(bursts=burst_id).only(*COLUMNS)
    return any(superseded_among(batch, handled) for batch in in_batches(members, _BATCH_SIZE))


def _keep_those_for(names: list[str], batch: list[Delivery], trigger: Trigger) -> list[Delivery]:
    """Return the deliveries on which a retry or replay has something to do for one receiver."""
    load_small_bodies(batch)
    catalog = peers.read_catalog()
    states = _read_call_states(names, batch)
    in_unsuccessful_burst = {pk for pk, _ in _list_unsuccessful_bursts(batch, names)}
    kept = []
    for row in batch:
        if trigger == Trigger.RETRY and states[row.pk]:
            has_call_to_retry = not states[row.pk].isdisjoint(_STATES_TO_RETRY)
            has_work = has_call_to_retry or row.pk in in_unsuccessful_burst
        else:
            matches = DeliveryAdapter(row).find_matches(catalog).values()
            has_work = any(each.receiver.name in names and not each.declined for each in matches)
        # Only the columns are needed from here on, and a body can be large.
        vars(row).pop("event", None)
        vars(row).pop("body", None)
        if has_work:
            kept.append(row)
    return kept


def _read_call_states(names: list[str], batch: list[Delivery]) -> dict[int, set[str]]:
    """Return the states of the receiver's calls, by delivery."""
    states: dict[int, set[str]] = defaultdict(set)
    calls = Call.objects.filter(delivery__in=batch, receiver__in=names)
    for pk, name, state in calls.values_list("delivery", "receiver", "state"):
        # MariaDB compares without regard to case.
        if name in names:
            states[pk].add(state)
    for row in batch:
        # A row whose progress is damaged keeps the states of its stored calls.
        with suppress(AttributeError, KeyError, TypeError):
            if old_rows.is_from_1_0_0(row):
                old_calls = old_rows.read_calls_of_1_0_0(row)
                states[row.pk] = {call.state for call in old_calls if call.receiver in names}
    return states
