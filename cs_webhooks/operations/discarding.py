"""Discarding unfinished and failed work."""

import logging
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

from django.db.models import Exists, F, OuterRef, Q, QuerySet
from django.utils import timezone

from ..common.hashing import hash_name
from ..events.superseding import covers
from ..models import (
    UNFINISHED,
    AuditRecord,
    Burst,
    Call,
    CallState,
    Delivery,
    Job,
    Status,
    memberships,
)
from ..models.batches import in_batches, load_small_bodies, with_small_bodies
from ..models.history import COLUMNS
from ..models.transactions import retry_on_db_error, short_transaction
from ..processing.host import peers
from ..processing.host.project_code import load_project_code
from ..processing.planning import duplicates, plans
from ..processing.planning.matching import DeliveryAdapter
from ..processing.rules import transitions
from ..processing.rules.formats import build_progress
from ..processing.rules.transitions import CallSnapshot, Outcome
from ..processing.storage import job_writer, notices, run_requests
from ..processing.storage.job_writer import JobChanges
from ..receivers.catalog import Catalog
from .receivers import list_names
from .records import Actor, audit, correct_count

#: A call in one of these states has nothing left to discard.
_SETTLED_STATES = (CallState.SUCCEEDED, CallState.SKIPPED, CallState.DISCARDED, CallState.GATHERED)
_DISCARDABLE_STATUSES = (*UNFINISHED, Status.FAILED)
_BATCH_SIZE = 100
#: Discarded before the first run, by 1.1.0 or by a process that could not import the receivers.
DISCARDED_UNPLANNED = Q(status=Status.DISCARDED, progress__isnull=True)
AWAITS_FIRST_RUN = Q(status=Status.PENDING, progress__isnull=True)

#: Calls a function that runs receivers, once the caller's transaction has ended if it has one.
WhenCommitted = Callable[[Callable[[], None]], None]


class Discarded(NamedTuple):
    count: int  # type: ignore[assignment]
    #: The deliveries that were waiting behind the discarded ones, and are now due.
    freed: list[int]


def discardable(deliveries: QuerySet[Delivery], receiver: str | None = None) -> QuerySet[Delivery]:
    """Return the deliveries that have unfinished or failed work, for any receiver or for one."""
    rows = _with_work_to_discard(deliveries)
    if receiver is None:
        return rows
    names = list_names(receiver)
    calls = Call.objects.filter(delivery=OuterRef("pk"), receiver__in=names)
    unplanned = rows.filter(~Exists(calls), progress__isnull=True)
    would_call_it = [
        pk
        for pk, planned in _plan_calls(unplanned)
        if any(call.receiver in names for call in planned)
    ]
    return rows.filter(_has_open_call(names) | Q(pk__in=would_call_it))


def discard(
    deliveries: QuerySet[Delivery],
    actor: Actor,
    scope: str,
    token: str | None = None,
    receiver: str | None = None,
    *,
    agreed_ids: Collection[int] | None = None,
    when_committed: WhenCommitted = operator.call,
) -> Discarded:
    """Discard all work on the deliveries, or one receiver's. A used `token` discards nothing.

    `agreed_ids` leaves out the deliveries that someone was not asked about.
    """
    ids = list(discardable(deliveries, receiver).order_by("pk").values_list("pk", flat=True))
    if agreed_ids is not None:
        ids = sorted(set(ids).intersection(agreed_ids))
    record = audit(AuditRecord.Action.DISCARD, actor, len(ids), scope, token) if ids else None
    if record is None:
        return Discarded(0, [])
    names = list_names(receiver) if receiver else []
    done = _discard_each(ids, names, when_committed, plan_first=load_project_code())
    correct_count(record, done.count)
    return done


def retire(ids: Collection[int]) -> list[int]:
    """End the work of deliveries that are about to be erased. Return the ids that this frees."""
    return _discard_each(sorted(ids), [], operator.call, plan_first=False).freed


def store_missing_calls(deliveries: QuerySet[Delivery]) -> None:
    """Give calls to the deliveries that were discarded without any.

    Without calls, a retry of one receiver would make such a delivery look as if all had succeeded.
    """
    for pk, planned in _plan_calls(deliveries.filter(DISCARDED_UNPLANNED)):
        with short_transaction():
            delivery = job_writer.lock_job(Delivery, pk, DISCARDED_UNPLANNED)
            if isinstance(delivery, Delivery):
                changes = _list_changes_for_whole_discard(delivery)
                job_writer.amend(delivery, transitions.discard, changes, add_calls=planned)


def has_call_discarded_before_first_run(receiver: str) -> Q:
    """Match the deliveries that await their first run, and will leave this receiver out of it."""
    calls = Call.objects.filter(delivery=OuterRef("pk"), receiver__in=list_names(receiver))
    return AWAITS_FIRST_RUN & Q(Exists(calls.filter(state=CallState.DISCARDED)))


def undo_discards_before_first_run(deliveries: QuerySet[Delivery], receiver: str) -> int:
    """Let the first run call the receiver after all. Return for how many deliveries.

    Call this in a transaction. The first run creates each call that is not stored yet.
    """
    count = 0
    names = list_names(receiver)
    with_discard = deliveries.filter(has_call_discarded_before_first_run(receiver))
    for pk in with_discard.order_by("pk").values_list("pk", flat=True):
        if job_writer.lock_job(Delivery, pk, AWAITS_FIRST_RUN):
            Call.objects.filter(delivery=pk, receiver__in=names).delete()
            count += 1
    return count


def has_running_call(deliveries: QuerySet[Delivery], receiver: str | None = None) -> bool:
    """Whether a receiver is at work on one of the deliveries, or on one of their bursts."""
    running = Call.objects.filter(state=CallState.RUNNING)
    if receiver:
        running = running.filter(receiver__in=list_names(receiver))
    ids = deliveries.values("pk")
    return (
        running.filter(delivery__in=ids).exists()
        or running.filter(burst__deliveries__in=ids).exists()
    )


def count_skipped_for(deliveries: QuerySet[Delivery], receiver: str | None = None) -> int:
    """Count the earlier calls that `latest_only` skipped for calls that a discard would give up.

    They stay skipped, because an old publish could put withdrawn content back online. So the
    receiver would get none of those events.
    """
    open_calls = Call.objects.filter(delivery__in=deliveries.values("pk"))
    open_calls = open_calls.exclude(state__in=_SETTLED_STATES)
    if receiver:
        open_calls = open_calls.filter(receiver__in=list_names(receiver))
    skipped = Call.objects.filter(state=CallState.SKIPPED, outcome=Outcome.SUPERSEDED)
    skipped_before = skipped.filter(
        receiver=OuterRef("receiver"),
        delivery__resource=OuterRef("delivery__resource"),
        position__lt=OuterRef("position"),
    )
    counted: set[int] = set()
    for pk, name in open_calls.filter(Exists(skipped_before)).values_list("delivery", "receiver"):
        counted.update(_find_skipped_for(Delivery.objects.only(*COLUMNS).get(pk=pk), name))
    return len(counted)


def _find_skipped_for(delivery: Delivery, receiver: str) -> list[int]:
    """Return the ids of the earlier deliveries whose skipped call only this delivery stands for."""
    calls = Call.objects.filter(delivery=OuterRef("pk"), receiver=receiver)
    earlier = Delivery.objects.filter(resource=delivery.resource, pk__lt=delivery.pk)
    history: QuerySet[Any] = earlier.annotate(
        was_skipped=Exists(calls.filter(outcome=Outcome.SUPERSEDED)),
        has_succeeded=Exists(calls.filter(state=CallState.SUCCEEDED)),
    )
    found: list[int] = []
    succeeded_since: list[Delivery] = []
    for batch in in_batches(history.only(*COLUMNS), _BATCH_SIZE, newest_first=True):
        for row in batch:
            if row.has_succeeded and covers(row, delivery):
                # The receiver has had all that came before this one.
                return found
            if row.has_succeeded:
                succeeded_since.append(row)
            was_skipped_for_it = row.was_skipped and covers(delivery, row)
            if was_skipped_for_it and not any(covers(later, row) for later in succeeded_since):
                found.append(row.pk)
    return found


def _with_work_to_discard(deliveries: QuerySet[Delivery]) -> QuerySet[Delivery]:
    # A delivery that has had one call discarded may still be in a burst.
    in_a_burst = Exists(_unsettled_memberships([]).filter(delivery=OuterRef("pk")))
    has_open_status = Q(status__in=_DISCARDABLE_STATUSES)
    return deliveries.filter(has_open_status | Q(in_a_burst, status=Status.DISCARDED))


def _has_open_call(names: Sequence[str]) -> Q:
    calls = Call.objects.filter(delivery=OuterRef("pk"), receiver__in=names)
    in_its_burst = Exists(_unsettled_memberships(names).filter(delivery=OuterRef("pk")))
    is_open = Exists(calls.exclude(state__in=_SETTLED_STATES)) | in_its_burst
    # A discard ends the whole run, so another receiver that is running would lose its result.
    is_running = Exists(calls.filter(state=CallState.RUNNING))
    return Q(is_open, held_resource__isnull=True) | Q(is_running)


def _plan_calls(unplanned: QuerySet[Delivery]) -> Iterator[tuple[int, list[CallSnapshot]]]:
    """Yield each delivery's id with the calls that its first run would create.

    Yield nothing if the project's code cannot be imported, because receivers may be missing.
    """
    if not load_project_code():
        return
    for batch in in_batches(with_small_bodies(unplanned.defer(None)), _BATCH_SIZE):
        catalog = peers.read_catalog()
        load_small_bodies(batch)
        while batch:
            # Each row is dropped as soon as it is done with, as its body may be large.
            adapter = DeliveryAdapter(batch.pop(0))
            matches = adapter.find_matches(catalog)
            yield adapter.job.pk, plans.create_calls(adapter, matches, timezone.now())


def _discard_each(
    ids: Sequence[int], names: Sequence[str], when_committed: WhenCommitted, *, plan_first: bool
) -> Discarded:
    """`names` are those of one receiver. Here and below, none means every receiver."""
    resources = set()
    count = 0
    # Newest first, so that none of them is woken, and run, before it is discarded.
    for pk in reversed(ids):
        # Filters can be the project's own code, so they are tested before any lock is taken.
        unplanned = Delivery.objects.filter(pk=pk, progress__isnull=True)
        planned = dict(_plan_calls(unplanned)).get(pk) if plan_first else None
        job = retry_on_db_error(partial(_discard_one, pk, names, planned))
        if job:
            count += 1
            resources.add(job.resource)
            # Another receiver's failure may be all that is left of the delivery.
            when_committed(partial(notices.send_notices_of, job, logging.WARNING))
    due = Delivery.objects.filter(next_attempt_at__lte=timezone.now(), held_resource__isnull=True)
    rows = due.values_list("pk", "resource").order_by("pk")
    return Discarded(count, [pk for pk, resource in rows if resource in resources])


@short_transaction()
def _discard_one(pk: int, names: Sequence[str], planned: list[CallSnapshot] | None) -> Job | None:
    """`planned` are the calls that the delivery's first run would create, if those are known."""
    delivery = _lock_if_discardable(pk, names, planned or [])
    if delivery is None:
        return None
    stays_unplanned = delivery.progress is None and planned is None
    if delivery.progress is not None or planned is None:
        planned = []
    left_bursts = _leave_bursts(pk, names)
    # A renamed receiver's burst has its present name, and the calls that joined it may not.
    burst_names = {each for name in left_bursts.values() for each in Catalog().list_names(name)}

    def discard_call(call: CallSnapshot) -> CallSnapshot:
        if names and call.receiver not in names:
            return call
        left_its_burst = call.signal == "burst_settled" and call.receiver in burst_names
        return transitions.discard(call, left_its_burst)

    to_discard = [call for call in planned if not names or call.receiver in names]
    has_no_other_receiver = bool(planned) and to_discard == planned
    if not names or has_no_other_receiver:
        changes = _list_changes_for_whole_discard(delivery)
    else:
        changes = JobChanges(request=reduce(run_requests.remove_receiver, names, delivery.request))
    job_writer.amend(delivery, discard_call, changes, add_calls=to_discard)
    if stays_unplanned:
        # `store_missing_calls` finds the delivery by its lack of progress.
        Delivery.objects.filter(pk=pk).update(progress=None)
    _discard_empty_bursts(left_bursts)
    return delivery


def _lock_if_discardable(
    pk: int, names: Sequence[str], planned: Sequence[CallSnapshot]
) -> Delivery | None:
    row = Delivery.objects.filter(pk=pk)
    # This UPDATE takes the row's lock, and leaves a run that is under way its revision.
    row.update(revision=F("revision"))
    row = _with_work_to_discard(row)
    if names:
        has_work = _has_open_call(names)
        if any(call.receiver in names for call in planned):
            has_work |= Q(progress__isnull=True)
        row = row.filter(has_work)
    job = job_writer.lock_job(Delivery, pk) if row.exists() else None
    return job if isinstance(job, Delivery) else None


def _list_changes_for_whole_discard(delivery: Delivery) -> JobChanges:
    # With its hashes, the duplicate rules can see a delivery that has never run.
    return {**_discarded_status(), "progress": build_progress(), **duplicates.identify(delivery)}


def _discarded_status() -> JobChanges:
    return JobChanges(status=Status.DISCARDED.value, reason="", next_attempt_at=None, request=None)


def _leave_bursts(pk: int, names: Sequence[str]) -> dict[int, str]:
    """Take a delivery out of its unsettled bursts. Return their receivers' names by their ids."""
    joined = _unsettled_memberships(names).filter(delivery=pk)
    bursts = dict(joined.values_list("burst", "burst__receiver"))
    # With this lock, no delivery can join a burst that is about to be found empty.
    Burst.objects.filter(pk__in=bursts).update(revision=F("revision"))
    memberships().filter(delivery=pk, burst__in=bursts).delete()
    return bursts


def _discard_empty_bursts(ids: Collection[int]) -> None:
    for pk in ids:
        is_empty = not memberships().filter(burst=pk).exists()
        burst = job_writer.lock_job(Burst, pk) if is_empty else None
        if burst:
            changes: JobChanges = {**_discarded_status(), "progress": build_progress()}
            job_writer.amend(burst, transitions.discard, {**changes, "open_resource": None})


def _unsettled_memberships(names: Sequence[str]) -> QuerySet[Any]:
    unsettled = memberships().filter(burst__status__in=_DISCARDABLE_STATUSES)
    return unsettled.filter(burst__resource__in=map(hash_name, names)) if names else unsettled
