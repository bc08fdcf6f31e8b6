"""Taking a job: lock its resource, gather the facts, and let the rules say what is to run."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

from django.utils import timezone

from ..conf import get_config
from ..models import Delivery, Job, Status, Trigger, sql
from ..models.batches import in_batches
from . import duplicates, formats, store, transitions
from .jobs import JobAdapter, Match, Matches
from .latest_only import skip_superseded
from .peers import RemoteReceiver
from .store import JobWriter
from .transitions import Blockers, CallSnapshot, TryResult

_DIED = "The process died, or fell silent for LEASE_SECONDS, while it ran this receiver."
_CRASH = TryResult(transitions.CRASHED, traceback=_DIED, error=("Process died", "", _DIED))
_MANUAL = (Trigger.RETRY, Trigger.REPLAY)


class NotNext(Exception):
    """Another job of the same resource has to have its turn first."""

    def __init__(self, pk: int) -> None:
        self.pk = pk


@dataclass
class Plan:
    calls: list[CallSnapshot]
    #: The attempt that this turn is, as `progress` holds it. None if nothing is to run.
    attempt: dict[str, Any] | None = None
    #: The final values of a job that has no receiver to call.
    settled: dict[str, Any] = field(default_factory=dict)
    #: Whether nothing was in its way, and the claim that has yet to be written to prove it.
    alone: bool = False
    claim: dict[str, Any] = field(default_factory=dict)
    #: Earlier jobs that have had a call skipped for this one.
    amended: list[Job] = field(default_factory=list)


def delays_of(match: Match | None) -> tuple[float, ...]:
    own = match.options.retry_delays if match else None
    return get_config().retry_delays if own is None else own


def plan_if_alone(kind: JobAdapter, matches: Matches) -> Plan | None:
    """Plan the usual case, a new delivery with nothing in its way, without a single query.

    The plan's first write is then the whole claim, and it fails if there is something after all.
    """
    job, now = kind.job, timezone.now()
    is_new = job.progress is None and job.request is None and job.status == Status.PENDING
    if not (is_new and isinstance(job, Delivery) and kind.first_trigger == Trigger.RECEIVED):
        return None
    calls = _lined_up(job, _wanted(kind, matches, now, delayed=True), matches)
    obstacles = Blockers(elsewhere=_elsewhere(matches))
    plan = _plan(kind, calls, obstacles, {"trigger": Trigger.RECEIVED}, now)
    hashes = duplicates.hashes(job)
    claim = sql.Claim(
        fingerprint=hashes["fingerprint"],
        and_no_later=any(match.options.latest_only for match in matches.values()),
        lines=[call.line for call in calls if call.line],
        receivers=[store.key_of(call.receiver) for call in calls],
    )
    plan.alone = True
    plan.claim = {**hashes, "first_of_fingerprint": True, "claim": claim}
    return plan


def plan_in_line(
    writer: JobWriter, kind: JobAdapter, matches: Matches, absent: list[RemoteReceiver]
) -> Plan:
    """Call it in a transaction, so that a claim that cannot go on leaves no trace."""
    job, now = writer.job, timezone.now()
    request, first, taken_over = job.request, job.progress is None, job.status == Status.PROCESSING
    is_due = bool(job.next_attempt_at and job.next_attempt_at <= now)
    # A heartbeat, or a new member of a burst, puts the time off without a new revision.
    timed = taken_over or not (request or isinstance(job, Delivery))
    claim = sql.Claim(due_by=now if timed else None)
    writer.write(claim=claim, request=None, **holding(job), **kind.on_claim())
    earlier = _first_unplanned(job, pk__lt=job.pk)
    # An abandoned job has the lock that the other one needs. It gives way once it is put in order.
    if earlier and not taken_over:
        raise NotNext(earlier)
    calls = [] if first else writer.load()
    if first and not request and (settled := kind.screen()):
        return Plan([], settled=settled)
    started_by = request or {"trigger": kind.first_trigger if first else Trigger.SCHEDULE}
    if taken_over:
        calls, started_by = _after_crash(job, calls, matches, now), {"trigger": Trigger.TAKEOVER}
    if first or request:
        calls = _admitted(kind, calls, matches, request, now)
    elif is_due:
        calls = transitions.bring_forward(calls, now)
    calls = _lined_up(job, calls, matches)
    unfinished = [call for call in calls if not call.finished]
    amended = skip_superseded(job, unfinished, matches, absent) if first or request else []
    yielding = [call.key for call in unfinished if earlier]
    latest_only = [
        c.key for c in unfinished if c.key in matches and matches[c.key].options.latest_only
    ]
    # A later delivery can only supersede this one once it has been planned.
    if latest_only and not request and (later := _first_unplanned(job, pk__gt=job.pk)):
        if not (first or taken_over or formats.is_old(job.progress)):
            raise NotNext(later)
        yielding += latest_only
    behind, paused = store.behind(job, unfinished), store.paused(unfinished)
    plan = _plan(
        kind, calls, Blockers(behind, paused, _elsewhere(matches), yielding), started_by, now
    )
    plan.amended = amended
    return plan


def holding(job: Job) -> dict[str, Any]:
    status = Status.PROCESSING.value
    return {"status": status, "held_resource": job.resource, "next_attempt_at": store.expiry()}


def _plan(
    kind: JobAdapter,
    calls: list[CallSnapshot],
    obstacles: Blockers,
    started_by: dict[str, Any],
    now: datetime,
) -> Plan:
    plan = Plan([transitions.arrange(call, obstacles, now) for call in calls])
    if not calls:
        plan.settled = kind.unhandled()
    if transitions.next_call(plan.calls) or started_by["trigger"] in _MANUAL:
        plan.attempt = {**started_by, "started": now.timestamp(), "results": []}
        for call in plan.calls:
            if call.state == transitions.WAITING:
                plan.attempt = formats.with_result(
                    plan.attempt, call, TryResult(transitions.WAITING)
                )
    return plan


def _first_unplanned(job: Job, **position: int) -> int | None:
    """The first job whose calls are not yet in their lines."""
    others = store.due_jobs(job).filter(**position).only("progress", "request")
    for batch in in_batches(others, 5):
        for other in batch:
            if other.progress is None or other.request or formats.is_old(other.progress):
                return int(other.pk)
    return None


def _wanted(
    kind: JobAdapter, matches: Matches, now: datetime, *, delayed: bool
) -> list[CallSnapshot]:
    keys = [key for key, match in matches.items() if not match.declined]
    calls = []
    for number, key in enumerate(keys or kind.required()):
        signal, _, name = key.partition(":")
        delay = matches[key].options.delay if delayed and key in matches else 0
        due = kind.arrived_at(now) + timedelta(seconds=delay) if delay else None
        calls.append(CallSnapshot(number, signal, name, now, due_at=due, planned_at=now))
    return calls


def _admitted(
    kind: JobAdapter,
    calls: list[CallSnapshot],
    matches: Matches,
    request: dict[str, Any] | None,
    now: datetime,
) -> list[CallSnapshot]:
    """A receiver that is new since the first turn may have seen later events: a person adds it."""
    trigger, only = (request["trigger"], request.get("receiver")) if request else (None, None)
    resent = trigger == Trigger.RESENT
    wanted = _wanted(kind, matches, now, delayed=not request) if not (resent and calls) else []
    if resent:
        # Contentstack's copy does not overrule an operator.
        kept = [call for call in calls if call.state == transitions.DISCARDED]
        return (
            transitions.run_again([c for c in calls if c not in kept], wanted, replay=False) + kept
        )
    return transitions.run_again(calls, wanted, replay=trigger == Trigger.REPLAY, only=only)


def _lined_up(job: Job, calls: list[CallSnapshot], matches: Matches) -> list[CallSnapshot]:
    def line(call: CallSnapshot) -> str:
        name = matches[call.key].receiver.line if call.key in matches else call.receiver
        return store.key_of(f"{job.resource}:{name}")

    return [c if c.finished or c.line else replace(c, line=line(c)) for c in calls]


def _elsewhere(matches: Matches) -> list[str]:
    return [key for key, match in matches.items() if isinstance(match.receiver, RemoteReceiver)]


def _after_crash(
    job: Job, calls: list[CallSnapshot], matches: Matches, now: datetime
) -> list[CallSnapshot]:
    """Write the record that the former holder could not."""
    attempt, result = (job.progress or {}).get("attempt"), []
    for call in calls:
        if call.state == transitions.RUNNING:
            attempt = attempt and formats.with_result(attempt, call, _CRASH)
            call = transitions.conclude(call, _CRASH, now, delays_of(matches.get(call.key)))
        result.append(call)
    if attempt:
        sql.insert(formats.record(job, attempt))
    return result
