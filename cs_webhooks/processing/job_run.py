"""What is known of one run while it lasts, and the writes between its calls."""

from django.utils import timezone

from ..models import CallState, Job, in_transaction
from ..models.job_sql import ClaimConditions
from . import attempts, gates, transitions
from .blockers import Blockers, apply_blockers
from .context import RunContext
from .databases import DatabaseTarget
from .formats import OpenAttempt, build_progress
from .jobs import Matches, adapter_for, retry_delays_of
from .peers import RemoteReceiver
from .planning import Plan
from .store import JobChanges, JobWriter, take_lease
from .transitions import CallSnapshot, TryResult


class JobRun:
    """One claim of a job. run_job.py passes this through the steps of the run.

    A call is stored as running before it is made, and its result is stored before the next call
    starts. So a crash costs only the call that was running.
    """

    def __init__(self, job: Job, context: RunContext) -> None:
        self.job = job
        self.context = context
        self.adapter = adapter_for(job)
        self.writer = JobWriter(job)
        self.target = DatabaseTarget.current()
        #: True in a `TestCase`, and wherever else the caller has a transaction open.
        self.is_in_callers_transaction = in_transaction()
        self.remote_receivers: list[RemoteReceiver] = []
        self.matches: Matches = {}
        self.plan = Plan([])
        #: The job's calls as they are now. The latest result may not be stored yet.
        self.calls: list[CallSnapshot] = []
        self.attempt: OpenAttempt | None = None
        self.results: list[TryResult] = []
        #: What the receivers raised.
        self.errors: list[BaseException] = []
        #: The `SystemExit` by which the host is ending this process, if one has come.
        self.host_exit: BaseException | None = None
        #: Whether the claim proved that the resource had no other unfinished job.
        self.has_resource_to_itself = False

    def match_receivers(self) -> None:
        self.remote_receivers = self.context.remote_receivers()
        self.matches = self.adapter.find_matches(self.remote_receivers)

    def begin(
        self, plan: Plan, changes: JobChanges, claim: ClaimConditions | None = None
    ) -> CallSnapshot | None:
        """Store the plan. Start its first call, or end the run if no call can be made.

        With `claim`, this write is also the claim of a delivery that has nothing in its way.
        """
        self.plan = plan
        self.calls = plan.calls
        self.attempt = plan.attempt
        self.has_resource_to_itself = claim is not None
        if plan.attempt:
            changes = {**changes, "attempt_count": self.job.attempt_count + 1}
        call = transitions.choose_next_call(plan.calls)
        if call is None:
            self._finish(plan.calls, changes, claim)
            return None
        return self._start(call, plan.calls, {**changes, **take_lease(self.job)}, claim)

    def conclude(self, call: CallSnapshot, result: TryResult) -> CallSnapshot:
        """Return what the running call becomes after this result."""
        retry_delays = retry_delays_of(self.matches.get(call.key))
        return transitions.conclude(call, result, timezone.now(), retry_delays)

    def add_result(self, call: CallSnapshot, result: TryResult) -> None:
        """Keep a call's result in memory, for `store_result_and_start_next` to write."""
        assert self.attempt is not None
        self.calls = _replace_call(self.calls, self.conclude(call, result))
        self.attempt = attempts.add_result(self.attempt, call, result)
        self.results.append(result)

    def store_result_and_start_next(self) -> CallSnapshot | None:
        """In one write, store the latest result, and either start the next call or end the run."""
        calls = self._recheck_queued_calls()
        call = transitions.choose_next_call(calls)
        if call is None or self.context.cut_short:
            self._finish(calls, JobChanges())
            return None
        return self._start(call, calls, JobChanges())

    def _recheck_queued_calls(self) -> list[CallSnapshot]:
        """The last call may have taken long enough for an operator to pause a receiver."""
        queued = [call for call in self.calls if call.state == CallState.QUEUED]
        if not queued:
            return self.calls
        blockers = Blockers(paused=gates.find_paused_calls(queued))
        now = timezone.now()
        return [
            apply_blockers(call, blockers, now) if call in queued else call for call in self.calls
        ]

    def _start(
        self,
        call: CallSnapshot,
        calls: list[CallSnapshot],
        changes: JobChanges,
        claim: ClaimConditions | None = None,
    ) -> CallSnapshot:
        running = transitions.start(call, timezone.now())
        calls = _replace_call(calls, running)
        self.writer.write(calls, {**changes, "progress": build_progress(self.attempt)}, claim=claim)
        self.calls = calls
        return running

    def _finish(
        self, calls: list[CallSnapshot], changes: JobChanges, claim: ClaimConditions | None = None
    ) -> None:
        changes = {**changes, **self.plan.status_without_calls, "progress": build_progress()}
        attempt_row = None
        used_no_try = self.results and not any(result.uses_a_try for result in self.results)
        if used_no_try:
            # A receiver that postpones every few seconds must not fill the log with attempts.
            changes["attempt_count"] = self.job.attempt_count - 1
        elif self.attempt:
            attempt_row = attempts.build_row(self.job, self.attempt)
        self.writer.close(
            calls,
            changes,
            attempt=attempt_row,
            claim=claim,
            had_resource_to_itself=self.has_resource_to_itself,
        )


def _replace_call(calls: list[CallSnapshot], changed: CallSnapshot) -> list[CallSnapshot]:
    return [changed if call.number == changed.number else call for call in calls]
