"""What is known of one run while it lasts, and the writes between its calls."""

from django.utils import timezone

from ...models import CallState, Job, in_transaction
from ...models.job_sql import ClaimConditions
from ..host.context import RunContext
from ..host.databases import DatabaseTarget
from ..host.peers import RemoteReceiver
from ..planning.matching import Matches, adapter_for, retry_delays_of
from ..planning.plans import Plan
from ..queues import gates, outages
from ..queues.gates import GateFacts
from ..rules import transitions
from ..rules.blockers import Blockers, apply_blockers
from ..rules.formats import OpenAttempt, build_progress
from ..rules.transitions import CallSnapshot, TryResult
from ..storage import attempts
from ..storage.job_writer import JobChanges, JobWriter, take_lease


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
        #: The keys of the calls whose receiver has a `concurrency` limit.
        self.limited_calls: set[str] = set()
        self.plan = Plan([])
        #: What the gates said when the latest call was started.
        self.gate_facts = GateFacts()
        #: The receivers whose outage this run has begun or ended.
        self.changed_outages: set[str] = set()
        #: The job's calls after the latest result, which `writer` may not have stored yet.
        self.calls: list[CallSnapshot] = []
        self.attempt: OpenAttempt | None = None
        self.results: list[TryResult] = []
        #: What the receivers raised.
        self.errors: list[BaseException] = []
        #: The `SystemExit` by which the host is ending this process, if one has come.
        self.host_exit: BaseException | None = None
        #: Whether a receiver could not be started, so that the other calls are left due.
        self.must_stop = False
        #: Whether the claim proved that no earlier job of the resource was due or running, and that
        #: the lines of this job's calls were empty.
        self.has_resource_to_itself = False

    @property
    def may_need_gate_check(self) -> bool:
        """Whether the run may have set a time for a gate's check, or woken the jobs at a gate."""
        return bool(self.limited_calls or self.changed_outages or self.plan.gate_facts.failing)

    def match_receivers(self) -> None:
        self.remote_receivers = self.context.remote_receivers()
        self.matches = self.adapter.find_matches(self.remote_receivers)
        self.limited_calls = gates.list_limited_calls(self.matches)

    def begin(
        self, plan: Plan, changes: JobChanges, claim: ClaimConditions | None = None
    ) -> CallSnapshot | None:
        """Store the plan. Start its first call, or end the run if no call can be made.

        With `claim`, this write is also the claim of a delivery that has nothing in its way.
        """
        self.plan = plan
        self.attempt = plan.attempt
        self.gate_facts = plan.gate_facts
        self.has_resource_to_itself = claim is not None
        if plan.attempt:
            changes = {**changes, "attempt_count": self.job.attempt_count + 1}
        call = transitions.choose_next_call(plan.calls, self.limited_calls)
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
        self.calls = _replace_call(list(self.writer.stored_calls), self.conclude(call, result))
        self.attempt = attempts.add_result(self.attempt, call, result)
        self.results.append(result)

    def store_result_and_start_next(self) -> CallSnapshot | None:
        """In one write, store the latest result, and either start the next call or end the run."""
        queued = [call for call in self.calls if call.state == CallState.QUEUED]
        # The calls without a limit go first, so the gate of a limit need not be locked for them.
        without_limit = [call for call in queued if call.key not in self.limited_calls]
        # The last call may have taken long enough for a gate to close.
        if not gates.need_reading(without_limit or queued, self.matches):
            self.gate_facts = GateFacts()
            return self._start_next_or_finish(self.calls)
        with self.writer.transaction():
            facts = gates.read_gates(self.job, queued, self.matches, self.plan.request)
            self.gate_facts = facts
            blockers = Blockers(paused=facts.paused, down=facts.down, throttled=facts.throttled)
            now = timezone.now()
            calls = [
                apply_blockers(call, blockers, now) if call in queued else call
                for call in self.calls
            ]
            return self._start_next_or_finish(calls)

    def _start_next_or_finish(self, calls: list[CallSnapshot]) -> CallSnapshot | None:
        call = transitions.choose_next_call(calls, self.limited_calls)
        if call is None or self.must_stop or self.context.cut_short:
            self._finish(calls, JobChanges())
            return None
        return self._start(call, calls, JobChanges())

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
        if call.key in self.gate_facts.probes:
            outages.record_probe_start(call.receiver, self.job)
        return running

    def _finish(
        self, calls: list[CallSnapshot], changes: JobChanges, claim: ClaimConditions | None = None
    ) -> None:
        changes = {**changes, **self.plan.status_without_calls, "progress": build_progress()}
        attempt_row = None
        if self.results and not any(map(self._is_worth_recording, self.results)):
            changes["attempt_count"] = self.job.attempt_count - 1
        elif self.attempt:
            attempt_row = attempts.build_row(self.job, self.attempt)
        self.writer.close(
            calls,
            changes,
            attempt=attempt_row,
            claim=claim,
            had_resource_to_itself=self.has_resource_to_itself,
            # In a backlog, the next job's claim waits for the disk, and so saves this write too.
            wait_for_disk=not self.context.waiting_work,
        )

    def _is_worth_recording(self, result: TryResult) -> bool:
        """A day of probes or postponements must not fill a delivery's page with attempts."""
        is_operators_probe = result.during_outage and self.plan.request is not None
        return result.uses_a_try or is_operators_probe


def _replace_call(calls: list[CallSnapshot], changed: CallSnapshot) -> list[CallSnapshot]:
    return [changed if call.number == changed.number else call for call in calls]
