"""Taking a job: lock its resource, rule on duplicates, and choose the receivers to call."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from django.db import IntegrityError
from django.utils import timezone

from ..events.superseding import is_outdated
from ..models import Burst, Delivery, Job, Origin, Status, Trigger
from ..models.history import rows_after
from ..receivers.options import Options
from ..receivers.registry import Receiver, all_receivers, receivers_for
from ..signals import burst_settled
from . import duplicates
from .leases import Lease, LeaseLost, expiry
from .progress import CRASHED, FAILED, MISSING, QUEUED, RUNNING, WAITING, Progress
from .records import attempt_record
from .reruns import request_run

_CRASHED = "The process died, or fell silent for LEASE_SECONDS, while it ran this receiver."
_MISSING = (
    "This receiver is no longer connected, or its filters no longer match. Connect it again and "
    "retry, or replay to start afresh with the receivers that are connected now."
)


#: For each earlier unfinished job in a line, the receivers that it has yet to call, and when.
Ahead = list[tuple[list[str], datetime]]


class NotNext(Exception):
    """Another job of the same resource is running, or has to run first."""


@dataclass
class Plan:
    progress: Progress
    #: The receivers that the job is for, by key, with the options under which they match.
    receivers: dict[str, tuple[Receiver, Options]] = field(default_factory=dict)
    #: When to look again at receivers that wait behind an earlier job.
    wait_until: datetime | None = None
    #: Whether this is the job's first turn, when nothing can yet be waiting behind it.
    first: bool = False
    #: The final values of a job that has no receiver to call.
    settled: dict[str, Any] | None = None
    #: The values of a claim that has yet to be written.
    claim: dict[str, Any] = field(default_factory=dict)


def claim_if_alone(job: Job) -> Plan | None:
    """Plan the usual case, a new delivery with no other in its way, without a single query.

    The plan's first write is then the whole claim, and it fails if there is another after all.
    """
    is_new = job.progress is None and job.request is None and job.status == Status.PENDING
    if not (is_new and isinstance(job, Delivery) and job.origin != Origin.BACKFILL):
        return None
    plan = Plan(Progress(None), _matching(job), first=True)
    plan.claim = {**_holding(job), **duplicates.hashes(job), "first_of_fingerprint": True}
    _choose_receivers(job, plan, [], {"trigger": Trigger.RECEIVED})
    return plan


def claim(lease: Lease) -> Plan:
    """Call it in a transaction, so that a claim that cannot go on leaves no trace."""
    job = lease.job
    taken_over, request, first = job.status == Status.PROCESSING, job.request, job.progress is None
    try:
        _lock(lease)
    except IntegrityError:
        raise NotNext from None
    plan = Plan(Progress(job.progress), first=first and not request)
    ahead = _ahead_of(job, taken_over)
    if isinstance(job, Delivery) and plan.first:
        plan.settled = _screen(job)
        if plan.settled:
            return plan
    plan.receivers = _matching(job)
    if taken_over:
        _account_for_crash(job, plan.progress)
    if isinstance(job, Burst) and first:
        # Named here, so that a receiver that has gone counts as missing.
        plan.progress.set([f"burst_settled:{job.receiver}"], QUEUED)
    _choose_receivers(job, plan, ahead, request or {"trigger": _trigger(job, first, taken_over)})
    return plan


def _holding(job: Job) -> dict[str, Any]:
    return {
        "status": Status.PROCESSING.value,
        "held_resource": job.resource,
        "next_attempt_at": expiry(),
    }


def _lock(lease: Lease) -> None:
    job = lease.job
    if isinstance(job, Burst) or job.status == Status.PROCESSING:
        # A heartbeat or a new member puts the time off without a new revision.
        due = type(job).objects.filter(pk=job.pk, revision=job.revision)
        if not job.request:
            due = due.filter(next_attempt_at__lte=timezone.now())
        if not due.update(revision=job.revision):
            raise LeaseLost
    closed: dict[str, Any] = {"open_resource": None} if isinstance(job, Burst) else {}
    lease.write(**_holding(job), **closed, request=None)
    if isinstance(job, Delivery) and not job.fingerprint:
        hashes = duplicates.hashes(job)
        known = Delivery.objects.filter(fingerprint=hashes["fingerprint"]).exists()
        lease.write(**hashes, first_of_fingerprint=None if known else True)


def _ahead_of(job: Job, taken_over: bool) -> Ahead:
    earlier = type(job).objects.filter(
        resource=job.resource, next_attempt_at__isnull=False, pk__lt=job.pk
    )
    ahead = []
    for progress, request, due in earlier.values_list("progress", "request", "next_attempt_at"):
        keys = Progress(progress).unfinished()
        if progress is None or request is not None:
            if not taken_over:
                raise NotNext
            # An abandoned job has the lock that the other one needs. It gives way by waiting.
            keys = Progress(job.progress).unfinished()
        ahead.append((keys, due or timezone.now()))
    return ahead


def _screen(delivery: Delivery) -> dict[str, Any] | None:
    """Settle a delivery that is not to run at all."""
    if delivery.origin == Origin.BACKFILL:
        # Backfill has checked this too, but a live delivery may have slipped in since.
        earlier = rows_after([delivery], Delivery.objects.filter(pk__lt=delivery.pk))
        skip = is_outdated(delivery, earlier.iterator())
        return {"status": Status.SKIPPED, "reason": "superseded"} if skip else None
    found = None if delivery.first_of_fingerprint else duplicates.find_original(delivery)
    if found is None:
        return None
    twin, reason = found
    original = twin.duplicate_of or twin
    # An exact copy may be anyone's replay. Retrying what has been overtaken would undo the news.
    resent = reason != "same_bytes" and original.status == Status.FAILED
    if resent and not duplicates.overtaken(original, but=delivery):
        request_run([original.pk], Trigger.RESENT)
    return {"status": Status.DUPLICATE, "reason": reason, "duplicate_of_id": original.pk}


def _matching(job: Job) -> dict[str, tuple[Receiver, Options]]:
    if isinstance(job, Delivery):
        found = [(r, r.options_for(job.event, job.endpoint)) for r in receivers_for(job)]
    else:
        assert isinstance(job, Burst)
        found = [(r, r.options[0]) for r in burst_settled.connected() if r.name == job.receiver]
    return {receiver.key: (receiver, options) for receiver, options in found if options}


def _account_for_crash(job: Job, progress: Progress) -> None:
    """Write the record that the former holder could not."""
    if progress.attempt:
        for key in progress.keys(RUNNING):
            progress.record(key, CRASHED, traceback=_CRASHED)
        attempt_record(job, progress.attempt).save()
        progress.attempt = None


def _trigger(job: Job, first: bool, taken_over: bool) -> str:
    if taken_over:
        return Trigger.TAKEOVER
    if first and isinstance(job, Delivery):
        return Trigger.BACKFILL if job.origin == Origin.BACKFILL else Trigger.RECEIVED
    return Trigger.SCHEDULE


def _choose_receivers(job: Job, plan: Plan, ahead: Ahead, started_by: dict[str, Any]) -> None:
    _queue_receivers(plan, started_by["trigger"])
    if isinstance(job, Delivery) and not plan.progress.receivers:
        reason = "filtered_out" if receivers_for(job) else "no_receiver"
        plan.settled = {"status": Status.UNHANDLED, "reason": reason}
    _begin_attempt(plan, ahead, started_by)


def _queue_receivers(plan: Plan, trigger: str) -> None:
    progress = plan.progress
    if trigger == Trigger.REPLAY:
        progress.receivers.clear()
    if trigger in (Trigger.RETRY, Trigger.RESENT):
        progress.set(progress.unfinished() + progress.keys(FAILED), QUEUED)
    # A receiver that is new since the first turn may have seen later events already, so a
    # scheduled retry leaves it out.
    if plan.first or trigger in (Trigger.RETRY, Trigger.REPLAY):
        progress.set([key for key in plan.receivers if key not in progress.receivers], QUEUED)
    cutoff, soonest = timezone.now().timestamp(), progress.next_due() or 0
    if trigger == Trigger.SCHEDULE and soonest > cutoff and not progress.keys(WAITING):
        # Someone has brought next_attempt_at forward: run the retries that it stood for.
        cutoff = soonest + 1
    progress.set(progress.keys(WAITING) + progress.due_by(cutoff), QUEUED)


def _begin_attempt(plan: Plan, ahead: Ahead, started_by: dict[str, Any]) -> None:
    progress, now = plan.progress, timezone.now()
    identities = {receiver.key: receiver.identity for receiver in all_receivers()} if ahead else {}
    waiting, waits = [], []
    for key in progress.keys(QUEUED):
        line = identities.get(key, key)
        dues = [due for keys, due in ahead if line in (identities.get(k, k) for k in keys)]
        if dues:
            waiting.append(key)
            waits.append(max(dues))
    if waits:
        # The job ahead wakes this one when it is done. This time is only the fallback.
        plan.wait_until = max(min(waits), now + timedelta(seconds=1))
    progress.set(waiting, WAITING)
    if not progress.keys(QUEUED) and started_by["trigger"] not in (Trigger.RETRY, Trigger.REPLAY):
        return
    progress.attempt = {**started_by, "started": now.timestamp(), "results": []}
    for key in waiting:
        progress.record(key, WAITING)
    for key in progress.keys(QUEUED):
        if key not in plan.receivers:
            progress.start(key)
            progress.record(key, MISSING, traceback=_MISSING)
