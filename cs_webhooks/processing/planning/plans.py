"""Deciding what a run does: which calls the job has, and which of them can be made now."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from django.utils import timezone

from ...models import CallState, Delivery, Job, Status, Trigger, sql
from ...models.batches import in_batches
from ...receivers.options import Options
from ...receivers.registry import receivers_for
from ..host.peers import RemoteReceiver
from ..queues import gates
from ..queues.gates import GateFacts
from ..rules import transitions
from ..rules.blockers import Blockers, apply_blockers
from ..rules.formats import OpenAttempt, RunRequest, StartedBy
from ..rules.transitions import CallSnapshot, ErrorSummary, Outcome, TryResult
from ..storage import attempts, lines, old_rows, run_requests
from ..storage.job_writer import JobChanges, JobWriter
from . import duplicates
from .latest_only import Superseded, skip_superseded_calls
from .matching import JobAdapter, Matches, retry_delays_of

_CRASH_TEXT = "The process died, or fell silent for LEASE_SECONDS, while it ran this receiver."
_CRASH = TryResult(
    Outcome.CRASHED, traceback=_CRASH_TEXT, error=ErrorSummary("Process died", "", _CRASH_TEXT)
)


class OtherJobFirst(Exception):
    """Another job of the same resource has to be planned before this one can run."""

    def __init__(self, pk: int) -> None:
        self.pk = pk


@dataclass(frozen=True)
class RunCause:
    """Why a job is being run. This is read before the claim, which overwrites the columns."""

    #: The job has never been planned.
    is_first_run: bool
    #: The job's lease has expired, because the process that was running it died.
    is_takeover: bool
    #: The job was waiting, and its due time has come.
    is_due: bool
    #: The retry or replay that was asked for, if any.
    request: RunRequest | None
    #: An operator has discarded a receiver's call before the first run, so that call is stored.
    may_have_stored_calls: bool

    @classmethod
    def of(cls, job: Job, now: datetime) -> "RunCause":
        return cls(
            is_first_run=job.progress is None,
            is_takeover=job.status == Status.PROCESSING,
            is_due=job.due_at is not None and job.due_at <= now,
            request=job.request,
            may_have_stored_calls=job.progress is not None or job.revision > 0,
        )

    @property
    def adds_calls(self) -> bool:
        return self.is_first_run or bool(self.request)


@dataclass
class Plan:
    #: All of the job's calls. The `queued` ones are to be made now.
    calls: list[CallSnapshot]
    #: The attempt that records this run. None if the run has nothing to record.
    attempt: OpenAttempt | None = None
    #: The status and reason of a job that gets no calls, such as a duplicate.
    status_without_calls: JobChanges = field(default_factory=JobChanges)
    #: The earlier deliveries that had a call skipped for this one, by `latest_only`.
    superseded_jobs: list[Job] = field(default_factory=list)
    #: The retry or replay that this run carries out, if any.
    request: RunRequest | None = None
    gate_facts: GateFacts = field(default_factory=GateFacts)


def plan_new_delivery(adapter: JobAdapter, matches: Matches) -> Plan:
    """Plan a new delivery without any query, as if nothing were in its way. The claim checks."""
    now = timezone.now()
    calls = create_calls(adapter, matches, now, with_delays=True)
    calls = _assign_lines(adapter.job, calls, matches)
    blockers = Blockers(elsewhere=_list_remote_calls(matches))
    return _build_plan(adapter, calls, blockers, {"trigger": Trigger.RECEIVED.value}, now)


def plan_run(
    writer: JobWriter,
    adapter: JobAdapter,
    cause: RunCause,
    matches: Matches,
    remote_receivers: Sequence[RemoteReceiver],
) -> Plan:
    """Plan any job, inside the transaction that has claimed it. May raise `OtherJobFirst`."""
    job = writer.job
    now = timezone.now()
    waits_for_earlier_job = _check_for_earlier_job(job, cause)
    calls = writer.load_calls(lock=cause.is_takeover) if cause.may_have_stored_calls else []

    if cause.is_first_run and not cause.request and isinstance(job, Delivery):
        status = duplicates.rule_out(job)
        if status:
            return Plan([], status_without_calls=status)

    if cause.is_takeover:
        calls = _record_crash(job, calls, matches, now)
    calls = _update_calls(adapter, cause, calls, matches, now)
    calls = _assign_lines(job, calls, matches)
    unfinished = [call for call in calls if not call.finished]

    superseded = Superseded()
    if cause.adds_calls:
        superseded = skip_superseded_calls(job, unfinished, matches, remote_receivers)
        calls = [transitions.inherit_deadline(call, superseded.calls) for call in calls]

    behind_unplanned = _check_for_later_job(job, cause, unfinished, matches)
    if waits_for_earlier_job:
        behind_unplanned = [call.key for call in unfinished]
    gate_facts = gates.read_gates(job, unfinished, matches, cause.request)
    blockers = Blockers(
        behind=lines.find_calls_behind_others(job, unfinished),
        paused=gate_facts.paused,
        down=gate_facts.down,
        throttled=gate_facts.throttled,
        elsewhere=_list_remote_calls(matches),
        behind_unplanned=behind_unplanned,
    )

    plan = _build_plan(adapter, calls, blockers, _name_trigger(adapter, cause), now)
    plan.superseded_jobs = superseded.jobs
    plan.request = cause.request
    plan.gate_facts = gate_facts
    return plan


def create_calls(
    adapter: JobAdapter, matches: Matches, now: datetime, *, with_delays: bool = False
) -> list[CallSnapshot]:
    """Return an untried call for each receiver that matches the job."""
    calls = []
    for number, key in enumerate(adapter.list_call_keys(matches)):
        signal, _, receiver = key.partition(":")
        call = CallSnapshot(number, signal, receiver, now, planned_at=now)
        if with_delays and key in matches and matches[key].options.delay:
            call = _delay_call(call, matches[key].options, adapter.arrived_at(now))
        calls.append(call)
    return calls


def _delay_call(call: CallSnapshot, options: Options, arrived_at: datetime) -> CallSnapshot:
    due_at = arrived_at + timedelta(seconds=options.delay)
    if options.max_wait is None:
        return replace(call, due_at=due_at)
    run_by = arrived_at + timedelta(seconds=options.max_wait)
    return replace(call, due_at=min(due_at, run_by), run_by=run_by)


def _check_for_earlier_job(job: Job, cause: RunCause) -> bool:
    """Jobs enter their lines in order of arrival. Return whether this job's calls must wait."""
    earlier = _find_unplanned_job(job, pk__lt=job.pk)
    if earlier is None:
        return False
    if cause.is_takeover:
        # The abandoned job holds the resource's lock, which the earlier job needs. So this run
        # records the crash and releases the lock, and makes no call.
        return True
    raise OtherJobFirst(earlier)


def _check_for_later_job(
    job: Job, cause: RunCause, calls: Sequence[CallSnapshot], matches: Matches
) -> list[str]:
    """Return the keys of the `latest_only` calls that must wait for an unplanned later delivery.

    That delivery may supersede them, which is only found out when it is planned.
    """
    keys = [c.key for c in calls if c.key in matches and matches[c.key].options.latest_only]
    if not keys or cause.request:
        return []
    later = _find_unplanned_job(job, pk__gt=job.pk)
    if later is None:
        return []
    # The later delivery cannot be planned until this run has stored the job's calls.
    must_store_calls = cause.is_first_run or cause.is_takeover or old_rows.is_from_1_0_0(job)
    if must_store_calls:
        return keys
    raise OtherJobFirst(later)


def _find_unplanned_job(job: Job, **id_range: int) -> int | None:
    """Return the id of the resource's first job whose calls are not yet in their lines."""
    others = lines.scheduled_jobs_of_resource(job).filter(**id_range).only("progress", "request")
    for batch in in_batches(others, 5):
        for other in batch:
            if other.progress is None or other.request or old_rows.is_from_1_0_0(other):
                return int(other.pk)
    return None


def _record_crash(
    job: Job, calls: list[CallSnapshot], matches: Matches, now: datetime
) -> list[CallSnapshot]:
    """Store the attempt that the dead process could not, and count its running call as failed."""
    attempt = attempts.build_row_for_unfinished_run(job, calls, _CRASH)
    if attempt:
        sql.insert(attempt)
    # The crashed call may have held a slot of a `concurrency` limit.
    gates.request_check(call.receiver for call in calls if call.state == CallState.RUNNING)
    return [
        transitions.conclude(call, _CRASH, now, retry_delays_of(matches.get(call.key)))
        if call.state == CallState.RUNNING
        else call
        for call in calls
    ]


def _update_calls(
    adapter: JobAdapter, cause: RunCause, calls: list[CallSnapshot], matches: Matches, now: datetime
) -> list[CallSnapshot]:
    """Add and queue the calls that this run's cause asks for.

    A receiver that was connected after the first run may have seen later events already. So only an
    operator's request adds its call.
    """
    if cause.request:
        new_calls = create_calls(adapter, matches, now)
        return run_requests.apply_requests(cause.request, calls, new_calls)
    if cause.is_first_run:
        new_calls = create_calls(adapter, matches, now, with_delays=True)
        return calls + transitions.list_additions(calls, new_calls)
    if cause.is_due:
        return transitions.bring_forward(calls, now)
    return calls


def _assign_lines(job: Job, calls: list[CallSnapshot], matches: Matches) -> list[CallSnapshot]:
    def assign_line(call: CallSnapshot) -> CallSnapshot:
        if call.finished or call.line:
            return call
        match = matches.get(call.key)
        function_name = match.receiver.line_name if match else call.receiver
        return replace(call, line=lines.name_line(job, function_name))

    return [assign_line(call) for call in calls]


def _list_remote_calls(matches: Matches) -> list[str]:
    return [key for key, match in matches.items() if isinstance(match.receiver, RemoteReceiver)]


def _name_trigger(adapter: JobAdapter, cause: RunCause) -> StartedBy:
    if cause.is_takeover:
        return {"trigger": Trigger.TAKEOVER.value}
    if cause.request:
        return cause.request
    trigger = adapter.first_trigger if cause.is_first_run else Trigger.SCHEDULE
    return {"trigger": trigger.value}


def _build_plan(
    adapter: JobAdapter,
    calls: list[CallSnapshot],
    blockers: Blockers,
    started_by: StartedBy,
    now: datetime,
) -> Plan:
    plan = Plan([apply_blockers(call, blockers, now) for call in calls])
    if not calls:
        reason = "filtered_out" if receivers_for(adapter.job) else "no_receiver"
        plan.status_without_calls = JobChanges(status=Status.UNHANDLED.value, reason=reason)
    # An operator's request is recorded even if no call can be made yet.
    is_manual = started_by["trigger"] in (Trigger.RETRY, Trigger.REPLAY)
    if is_manual or any(call.state == CallState.QUEUED for call in plan.calls):
        plan.attempt = attempts.open_attempt(started_by, now)
        for call in plan.calls:
            if call.state == CallState.WAITING:
                plan.attempt = attempts.add_result(plan.attempt, call, TryResult(Outcome.WAITING))
    return plan
