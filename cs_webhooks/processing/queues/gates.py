"""Finding out which of a job's calls stand at a closed gate.

A gate stops all of one receiver's calls, for one of three reasons:

    call state      closed by                opened by
    paused          an operator              Resume
    receiver_down   a series of failures     any success, usually a probe's (see outages.py)
    throttled       the `concurrency` limit  the end of one of the receiver's calls

A call at a closed gate is parked: it has no due time and uses no try. gate_checks.py wakes it.

A call is parked, and a limited call or a probe is started, only with the gate's row locked. So
whoever opens the gate afterwards finds the parked call, and no two calls take the same slot.

A limit of N gives a receiver N slots, and each call that is stored as running takes one. So a
takeover or a discard frees a slot, even if the former process is in fact still in the receiver.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from django.db import connections
from django.db.models import Exists, F, OuterRef, QuerySet
from django.utils import timezone

from ...common.hashing import hash_name
from ...models import Burst, Call, CallState, Delivery, Gate, Job, Receiver, database
from ...models.job_sql import has_closed_or_failing_gate
from ..planning.matching import Match, Matches, concurrency_of, waits_out_outages
from ..rules.formats import RunRequest
from ..rules.transitions import CallSnapshot
from ..storage import run_requests

#: How often a gate is checked while calls are parked at it, in case a wake-up has been lost.
CHECK_INTERVAL = timedelta(seconds=5)


@dataclass
class GateFacts:
    """What the gates mean for one job. Each field holds the keys of the calls that it concerns."""

    paused: set[str] = field(default_factory=set)
    down: set[str] = field(default_factory=set)
    throttled: set[str] = field(default_factory=set)
    #: The receiver is down, and this call may be made as its probe.
    probes: set[str] = field(default_factory=set)
    #: The receiver is in a series of failures, which this call's success would end.
    failing: set[str] = field(default_factory=set)


def list_limited_calls(matches: Matches) -> set[str]:
    """Return the keys of the calls whose receiver has a `concurrency` limit."""
    return {key for key, match in matches.items() if concurrency_of(match)}


def need_reading(calls: Sequence[CallSnapshot], matches: Matches) -> bool:
    """Whether any gate may concern these calls. Usually none does, and one query shows that."""
    if any(concurrency_of(matches.get(call.key)) for call in calls):
        return True
    return bool(calls) and has_closed_or_failing_gate({hash_name(c.receiver) for c in calls})


def read_gates(
    job: Job, calls: Sequence[CallSnapshot], matches: Matches, request: RunRequest | None
) -> GateFacts:
    """Lock and read the gates of a job's calls, in the transaction that starts or parks them.

    `request` is the retry or replay that the run carries out, if any.
    """
    facts = GateFacts()
    limited = {call.receiver for call in calls if concurrency_of(matches.get(call.key))}
    gates = lock_gates({call.receiver for call in calls}, create=limited)
    facts.paused = _find_paused_calls(calls)
    for call in calls:
        gate = gates.get(call.receiver)
        if gate is None:
            continue
        match = matches.get(call.key)
        if gate.failing_since:
            facts.failing.add(call.key)
        if gate.down_since and _is_held_by_outages(match):
            is_asked_for = run_requests.is_asked_for_by_operator(request, call.receiver)
            may_probe = _may_probe(gate, job, call, is_asked_for=is_asked_for)
            (facts.probes if may_probe else facts.down).add(call.key)
        limit = concurrency_of(match)
        if limit and call.key not in facts.down and not _request_slot(gate, job, limit):
            facts.throttled.add(call.key)
    return facts


def find_calls_still_parked(job: Job, calls: Sequence[CallSnapshot]) -> set[str]:
    """Return the keys of the parked calls whose gate is still closed, and lock those gates."""
    paused = [call for call in calls if call.state == CallState.PAUSED]
    others = [call for call in calls if call.state != CallState.PAUSED]
    still_parked = _find_paused_calls(paused, lock=True)
    gates = lock_gates({call.receiver for call in others})
    for call in others:
        gate = gates.get(call.receiver)
        if gate is None:
            continue
        if call.state == CallState.RECEIVER_DOWN:
            is_closed = gate.down_since is not None
        else:
            is_closed = gate.concurrency is not None and not _request_slot(
                gate, job, gate.concurrency
            )
        if is_closed:
            still_parked.add(call.key)
    return still_parked


def lock_gates(names: Collection[str], *, create: Collection[str] = ()) -> dict[str, Gate]:
    """Lock the receivers' gates, and return them by name. Those in `create` are made if missing."""
    rows = Gate.objects.filter(key__in=[hash_name(name) for name in names]).order_by("key")
    if not connections[database()].features.has_select_for_update:
        # SQLite has one lock, which a transaction takes by writing.
        rows.update(name=F("name"))
    by_key = {gate.key: gate for gate in rows.select_for_update()}
    missing = [name for name in sorted(create) if hash_name(name) not in by_key]
    if missing:
        new_gates = [Gate(key=hash_name(name), name=name) for name in missing]
        Gate.objects.bulk_create(new_gates, ignore_conflicts=True)
        by_key = {gate.key: gate for gate in rows.select_for_update()}
    return {name: by_key[hash_name(name)] for name in names if hash_name(name) in by_key}


def read_gate(name: str) -> Gate | None:
    return Gate.objects.filter(key=hash_name(name)).first()


def lock_gate(name: str) -> Gate:
    return lock_gates([name], create=[name])[name]


def request_check(names: Iterable[str]) -> None:
    """Have these receivers' gates checked now, by whichever process polls first."""
    keys = [hash_name(name) for name in names]
    Gate.objects.filter(key__in=keys, check_at__isnull=False).update(check_at=timezone.now())


def label_job(foreign_key: str, pk: int) -> str:
    """Return what `Gate.probe_job` and `Gate.failed_job` hold for a job."""
    return f"{foreign_key}={pk}"


def find_calls_of_job(gate: Gate, label: str) -> QuerySet[Call]:
    """Return the receiver's calls in the job that `label_job` gave this label."""
    foreign_key, _, pk = label.partition("=")
    if not pk:
        return Call.objects.none()
    return Call.objects.filter(receiver=gate.name, **{foreign_key: int(pk)})


def is_probe_running(gate: Gate, *, other_than: Job | None = None) -> bool:
    is_own_job = other_than and gate.probe_job == label_job(other_than.foreign_key, other_than.pk)
    if is_own_job:
        return False
    return find_calls_of_job(gate, gate.probe_job).filter(state=CallState.RUNNING).exists()


def find_calls(gate: Gate, state: CallState) -> QuerySet[Call]:
    return Call.objects.filter(receiver=gate.name, state=state)


def find_wakeable_calls(gate: Gate, state: CallState) -> QuerySet[Call]:
    """Return the parked calls whose resource is free, oldest first.

    The others are passed over, or a receiver that hangs on one resource would stop this one on all.
    """
    calls = find_calls(gate, state).order_by("position")
    delivery_holder = Delivery.objects.filter(held_resource=OuterRef("delivery__resource"))
    burst_holder = Burst.objects.filter(held_resource=OuterRef("burst__resource"))
    return calls.filter(~Exists(delivery_holder), ~Exists(burst_holder))


def _find_paused_calls(calls: Sequence[CallSnapshot], *, lock: bool = False) -> set[str]:
    rows = Receiver.objects.select_for_update() if lock else Receiver.objects.all()
    keys = {hash_name(call.receiver) for call in calls}
    paused = set(rows.filter(key__in=keys).values_list("key", flat=True))
    return {call.key for call in calls if hash_name(call.receiver) in paused}


def _is_held_by_outages(match: Match | None) -> bool:
    # Joining a burst calls none of the receiver's code, so it goes on while the receiver is down.
    return match is not None and not match.joins_burst and waits_out_outages(match.receiver)


def _may_probe(gate: Gate, job: Job, call: CallSnapshot, *, is_asked_for: bool) -> bool:
    """One call at a time is a probe: an operator's at any time, and any other when one is due."""
    was_chosen = gate.probe_job == label_job(job.foreign_key, job.pk)
    # A call that has just arrived is the newest untried one, which a check would choose anyway.
    is_untried = not call.outcome
    is_next = _is_probe_due(gate, timezone.now()) and (was_chosen or is_untried)
    return (is_asked_for or is_next) and not is_probe_running(gate, other_than=job)


def _is_probe_due(gate: Gate, now: datetime) -> bool:
    return gate.next_probe_at is None or gate.next_probe_at <= now


def _request_slot(gate: Gate, job: Job, limit: int) -> bool:
    """Return whether the job's call may start. If it may not, schedule a check of the gate."""
    has_slot = _has_free_slot(gate, job, limit)
    needs_check = not has_slot and gate.check_at is None
    if needs_check or gate.concurrency != limit:
        gate.concurrency = limit
        gate.check_at = gate.check_at or timezone.now() + CHECK_INTERVAL
        gate.save(update_fields=["concurrency", "check_at"])
    return has_slot


def _has_free_slot(gate: Gate, job: Job, limit: int) -> bool:
    """Older calls that are throttled have the first right to a slot."""
    # The job's own call may have just ended, with its result not yet stored.
    running = find_calls(gate, CallState.RUNNING).exclude(**{job.foreign_key: job.pk})
    free_slots = limit - running.count()
    if free_slots <= 0:
        return False
    older = find_wakeable_calls(gate, CallState.THROTTLED).filter(position__lt=job.pk)
    return len(older.values_list("pk")[:free_slots]) < free_slots
