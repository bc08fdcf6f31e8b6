"""Deciding what a run does: which calls the job has, and which of them can be made now."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from django.utils import timezone

from ...models import CallState, Delivery, Job, Status, Trigger, sql
from ...models.batches import in_batches
from ...receivers.catalog import Catalog
from ...receivers.options import Options
from ...receivers.registry import receivers_for
from ..queues.admission import Admission
from ..queues.renames import rename_calls
from ..rules import batches, prerequisites, transitions
from ..rules.blockers import Blockers, apply_blockers
from ..rules.formats import OpenAttempt, RunRequest, StartedBy
from ..rules.prerequisites import Replacements
from ..rules.transitions import CallSnapshot, ErrorSummary, Outcome, TryResult
from ..storage import attempts, lines, old_rows, run_requests
from ..storage.job_writer import JobChanges, JobWriter
from . import duplicates
from .latest_only import Superseded, skip_superseded_calls
from .matching import JobAdapter, Match, Matches, retry_delays_of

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
    #: The attempt that records this run, if it makes a call or an operator has asked for it.
    attempt: OpenAttempt | None = None
    #: The status and reason of a job that gets no calls, such as a duplicate.
    status_without_calls: JobChanges = field(default_factory=JobChanges)
    #: The earlier deliveries that had a call skipped for this one, by `latest_only`.
    superseded_jobs: list[Job] = field(default_factory=list)
    #: The retry or replay that this run carries out, if any.
    request: RunRequest | None = None
    #: What the planning found in the calls' way, apart from prerequisites and gates.
    blockers: Blockers = field(default_factory=Blockers)
    replacements: Replacements = field(default_factory=dict)
    #: The calls as they were stored before the run.
    stored_calls: Sequence[CallSnapshot] = ()

    def apply_blockers(
        self, calls: Sequence[CallSnapshot], gates: Mapping[str, CallState], now: datetime
    ) -> list[CallSnapshot]:
        """Return each unfinished call as queued, or in the state that says what it waits for."""
        calls = prerequisites.end_dependants(calls, now, self.replacements)
        blocked = prerequisites.find_blocked(calls, self.replacements)
        blockers = replace(self.blockers, blocked=blocked, gates=gates)
        return [apply_blockers(call, blockers, now) for call in calls]

    def release_dependants(self, calls: list[CallSnapshot], now: datetime) -> list[CallSnapshot]:
        """Return the calls after one has ended, with those that were waiting for it moved on."""
        if not any(call.prerequisites for call in calls):
            return calls
        updated = self.apply_blockers(calls, {}, now)
        return [
            new if old.state == CallState.BLOCKED or new.finished else old
            for old, new in zip(calls, updated, strict=True)
        ]


class Planner:
    """Plans one run of one job."""

    def __init__(
        self, adapter: JobAdapter, matches: Matches, catalog: Catalog, admission: Admission
    ) -> None:
        self._adapter = adapter
        self._job = adapter.job
        self._matches = matches
        self._catalog = catalog
        self._admission = admission

    def plan_new_delivery(self, *, read_gates: bool) -> Plan:
        """Plan a new delivery as if no other job were in its way. The claim checks that."""
        now = timezone.now()
        calls = create_calls(self._adapter, self._matches, now, with_delays=True)
        calls = [self._complete(call) for call in calls]
        gates = {}
        if read_gates:
            gates = self._admission.list_closed_gates(self._admission.read_gates(calls))
        plan = Plan([], blockers=Blockers(elsewhere=self._list_remote_calls()))
        plan.calls = plan.apply_blockers(calls, gates, now)
        return self._open_attempt(plan, {"trigger": Trigger.RECEIVED.value}, now)

    def plan_run(self, writer: JobWriter, cause: RunCause) -> Plan:
        """Plan any job, inside the transaction that has claimed it. May raise `OtherJobFirst`."""
        job = self._job
        now = timezone.now()
        waits_for_earlier_job = _check_for_earlier_job(job, cause)
        stored = writer.load_calls(lock=cause.is_takeover) if cause.may_have_stored_calls else []

        if cause.is_first_run and not cause.request and isinstance(job, Delivery):
            status = duplicates.rule_out(job)
            if status:
                return Plan([], status_without_calls=status)

        calls = rename_calls(stored, self._catalog)
        if cause.is_takeover:
            calls = _record_crash(job, calls, self._matches, now)
        calls = [self._complete(call) for call in self._update_calls(cause, calls, now)]
        lines.merge_lines(self.map_previous_lines(calls))

        plan = Plan([], request=cause.request, stored_calls=stored)
        if cause.adds_calls:
            calls = self._skip_superseded_calls(plan, calls)
        unfinished = [call for call in calls if not call.finished]
        behind_unplanned = _check_for_later_job(job, cause, unfinished, self._matches)
        if waits_for_earlier_job:
            behind_unplanned = [call.key for call in unfinished]
        plan.blockers = Blockers(
            behind=lines.find_calls_behind_others(job, unfinished),
            elsewhere=self._list_remote_calls(),
            behind_unplanned=behind_unplanned,
        )
        plan.replacements = lines.find_replacements(job, calls)

        self._admission.request = cause.request
        calls = self._admission.read_gates(calls)
        plan.calls = plan.apply_blockers(calls, self._admission.list_closed_gates(calls), now)
        return self._open_attempt(plan, self._name_trigger(cause), now)

    def map_previous_lines(self, calls: Sequence[CallSnapshot]) -> dict[str, str]:
        """Map each line that a renamed receiver has had on this resource to its present one."""
        return {
            previous: call.line
            for call in calls
            if call.line and call.key in self._matches
            for previous in self._list_lines(self._matches[call.key])[1:]
        }

    def _list_lines(self, match: Match) -> list[str]:
        receiver = match.receiver
        return [
            lines.name_line(self._job, name, receiver.name if name == receiver.line_name else name)
            for name in self._catalog.list_line_names(receiver)
        ]

    def _complete(self, call: CallSnapshot) -> CallSnapshot:
        """Give an unfinished call its line and its prerequisites."""
        match = self._matches.get(call.key)
        if call.finished:
            return call
        if match is None:
            return replace(call, line=call.line or lines.name_line(self._job, call.receiver))
        present, *previous = self._list_lines(match)
        line = present if call.line is None or call.line in previous else call.line
        return replace(call, line=line, prerequisites=list(match.prerequisites) or None)

    def _update_calls(
        self, cause: RunCause, calls: list[CallSnapshot], now: datetime
    ) -> list[CallSnapshot]:
        """Add and queue the calls that this run's cause asks for.

        A receiver that was connected after the first run may have seen later events already. So
        only an operator's request adds its call.
        """
        if cause.request:
            new_calls = create_calls(self._adapter, self._matches, now)
            calls = run_requests.apply_requests(cause.request, calls, new_calls)
            return [self._skip_wait_for_batch(call) for call in calls]
        if cause.is_first_run:
            new_calls = create_calls(self._adapter, self._matches, now, with_delays=True)
            return calls + transitions.list_additions(calls, new_calls)
        if cause.is_due:
            return transitions.bring_forward(calls, now)
        return calls

    def _skip_wait_for_batch(self, call: CallSnapshot) -> CallSnapshot:
        match = self._matches.get(call.key)
        was_asked_for = call.state == CallState.QUEUED and call.batch is None
        if was_asked_for and match and match.options.batch_size:
            return replace(call, batch=batches.REQUESTED)
        return call

    def _skip_superseded_calls(self, plan: Plan, calls: list[CallSnapshot]) -> list[CallSnapshot]:
        """Apply `latest_only` to earlier deliveries, and return this one's calls."""
        unfinished = [call for call in calls if not call.finished]
        superseded = skip_superseded_calls(self._job, unfinished, self._matches, self._catalog)
        plan.superseded_jobs = superseded.jobs
        return [self._take_place_of(superseded, call) for call in calls]

    def _take_place_of(self, superseded: Superseded, call: CallSnapshot) -> CallSnapshot:
        skipped = [each for each in superseded.calls if each.line == call.line]
        if skipped:
            call = replace(call, replaces_prerequisite=True)
        return transitions.inherit_deadline(call, skipped)

    def _list_remote_calls(self) -> list[str]:
        return [key for key, match in self._matches.items() if match.is_remote]

    def _name_trigger(self, cause: RunCause) -> StartedBy:
        if cause.is_takeover:
            return {"trigger": Trigger.TAKEOVER.value}
        if cause.request:
            return cause.request
        trigger = self._adapter.first_trigger if cause.is_first_run else Trigger.SCHEDULE
        return {"trigger": trigger.value}

    def _open_attempt(self, plan: Plan, started_by: StartedBy, now: datetime) -> Plan:
        if not plan.calls:
            reason = "filtered_out" if receivers_for(self._job) else "no_receiver"
            plan.status_without_calls = JobChanges(status=Status.UNHANDLED.value, reason=reason)
        plan.attempt = attempts.open_attempt(started_by, now)
        for call in plan.calls:
            if call.state == CallState.WAITING:
                plan.attempt = attempts.add_result(plan.attempt, call, TryResult(Outcome.WAITING))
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

    def conclude(call: CallSnapshot) -> CallSnapshot:
        match = matches.get(call.key)
        result = _CRASH
        if call.batch:
            # Any call of the batch may be what kills, so each is tried alone before it loses a try.
            result = TryResult(Outcome.INTERRUPTED, batch=batches.ALONE)
        elif match and match.options.batch_size:
            result = replace(_CRASH, batch=batches.ALONE)
        return transitions.conclude(call, result, now, retry_delays_of(match))

    return [conclude(call) if call.state == CallState.RUNNING else call for call in calls]
