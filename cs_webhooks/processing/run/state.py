"""What is known of one run while it lasts, and the writes between its calls."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

from django.utils import timezone

from ...models import CallState, Job, Trigger, in_transaction
from ...models.job_sql import ClaimConditions
from ..host.context import RunContext
from ..host.databases import DatabaseTarget
from ..planning.matching import adapter_for, find_limits, retry_delays_of
from ..planning.plans import Plan, Planner
from ..queues.admission import Admission, QueueTurn
from ..rules import transitions
from ..rules.formats import OpenAttempt, build_progress
from ..rules.transitions import CallSnapshot, TryResult
from ..storage import attempts
from ..storage.job_writer import JobChanges, JobWriter, take_lease


class JobRun:
    """One claim of a job. steps.py passes this through the steps of the run.

    A call is stored as running before it is made, and its result is stored before the next call
    starts. So a crash costs only the call that was running.
    """

    def __init__(self, job: Job, context: RunContext, turn: QueueTurn | None = None) -> None:
        """Test each receiver's filters on the job. Nothing is claimed or written yet."""
        self.job = job
        self.context = context
        self.turn = turn
        self.adapter = adapter_for(job)
        self.writer = JobWriter(job)
        self.target = DatabaseTarget.current()
        #: True in a `TestCase`, and wherever else the caller has a transaction open.
        self.is_in_callers_transaction = in_transaction()

        self.catalog = context.read_catalog()
        self.matches = self.adapter.find_matches(self.catalog)
        limits = {key: find_limits(match, self.catalog) for key, match in self.matches.items()}
        #: The keys of the calls whose receiver has a `concurrency` or `rate_limit`.
        self.limited_calls = {key for key, each in limits.items() if each and each.limits_starts}
        self.admission = Admission(job, self.catalog, limits, turn)
        self.planner = Planner(self.adapter, self.matches, self.catalog, self.admission)

        self.plan = Plan([])
        #: The job's calls after the latest result, which `writer` may not have stored yet.
        self.calls: list[CallSnapshot] = []
        self.attempt: OpenAttempt | None = None
        self.results: list[TryResult] = []
        #: What the receivers raised.
        self.errors: list[BaseException] = []
        #: The receivers whose outage this run has begun, and those whose outage it has ended.
        self.begun_outages: set[str] = set()
        self.ended_outages: set[str] = set()
        #: The `SystemExit` by which the host is ending this process, if one has come.
        self.host_exit: BaseException | None = None
        #: Whether a receiver could not be started, so that the other calls are left due.
        self.must_stop = False
        #: Whether the claim proved that no earlier job of the resource was due or running, and that
        #: the lines of this job's calls were empty.
        self.has_resource_to_itself = False

    @property
    def is_in_batch(self) -> bool:
        """A run in a batch makes only that batch's call. The job's other calls are left due."""
        return self.turn is not None and self.turn.is_batch

    @property
    def always_needs_gates(self) -> bool:
        return any(
            self.admission.always_needs_gate(key, match.receiver.name)
            for key, match in self.matches.items()
        )

    def begin(
        self, plan: Plan, changes: JobChanges, claim: ClaimConditions | None = None
    ) -> CallSnapshot | None:
        """Store the plan. Start its first call, or end the run if no call can be made.

        With `claim`, this write is also the claim of a delivery that has nothing in its way.
        """
        self.plan = plan
        self.has_resource_to_itself = claim is not None
        with self._transaction_if_needed(is_open=claim is None) as begin_transaction:
            if self.target.connection.vendor != "postgresql":
                # Only there is the claim a single statement.
                begin_transaction()
            assumes_open_gates = claim and claim.assumes_open_gates
            if assumes_open_gates:
                calls, call = plan.calls, self._choose_call(plan.calls)
            else:
                calls, call = self._admit_next_call(plan.calls, begin_transaction)
            # An operator's request is recorded even if no call can be made yet.
            is_manual = plan.attempt and plan.attempt["trigger"] in (Trigger.RETRY, Trigger.REPLAY)
            self.attempt = plan.attempt if call or is_manual else None
            if self.attempt:
                changes = {**changes, "attempt_count": self.job.attempt_count + 1}
            if call is None:
                self._finish(calls, changes, claim)
                return None
            return self._start(call, calls, {**changes, **take_lease(self.job)}, claim)

    def conclude(self, call: CallSnapshot, result: TryResult) -> CallSnapshot:
        """Return what the running call becomes after this result."""
        retry_delays = retry_delays_of(self.matches.get(call.key))
        return transitions.conclude(call, result, timezone.now(), retry_delays)

    def add_result(self, call: CallSnapshot, result: TryResult) -> None:
        """Keep a call's result in memory, for `store_result_and_start_next` to write."""
        assert self.attempt is not None
        ended = self.conclude(call, result)
        if call.receiver in self.begun_outages and ended.state == CallState.RETRYING:
            ended = replace(ended, state=CallState.RECEIVER_DOWN, due_at=ended.changed_at)
        self.calls = _replace_call(list(self.writer.stored_calls), ended)
        self.attempt = attempts.add_result(self.attempt, call, result)
        self.results.append(result)

    def store_result_and_start_next(self) -> CallSnapshot | None:
        """In one write, store the latest result, and either start the next call or end the run."""
        # The turn is over, so a call that goes back to its queue waits for another.
        self.admission.end_turn()
        calls = self.plan.release_dependants(self.calls, timezone.now())
        if self.must_stop or self.context.cut_short or self.is_in_batch:
            self._finish([self._return_to_batch_queue(call) for call in calls], JobChanges())
            return None
        with self._transaction_if_needed(is_open=False) as begin_transaction:
            calls, call = self._admit_next_call(calls, begin_transaction)
            if call is None:
                self._finish(calls, JobChanges())
                return None
            return self._start(call, calls, JobChanges())

    @contextmanager
    def _transaction_if_needed(self, *, is_open: bool) -> Iterator[Callable[[], None]]:
        """Yield a function that opens a transaction for the rest of the block.

        The usual write is one statement, and a transaction would take three more round trips.
        """
        with ExitStack() as stack:

            def begin_transaction() -> None:
                nonlocal is_open
                if not is_open:
                    stack.enter_context(self.writer.transaction())
                is_open = True

            try:
                yield begin_transaction
            finally:
                self.admission.forget_gates()

    def _choose_call(self, calls: list[CallSnapshot]) -> CallSnapshot | None:
        turn = self.admission.turn
        first = turn.receiver if turn else None
        call = transitions.choose_next_call(calls, self.limited_calls, first)
        if call and turn and turn.is_batch:
            match = self.matches.get(call.key)
            is_for_the_batch = call.receiver == turn.receiver and match and match.takes_batches
            return call if is_for_the_batch else None
        return call

    def _admit_next_call(
        self, calls: list[CallSnapshot], begin_transaction: Callable[[], None]
    ) -> tuple[list[CallSnapshot], CallSnapshot | None]:
        """Return the calls, and the first that its gate lets start. Those before it join queues."""
        while call := self._choose_call(calls):
            state = self.admission.admit(call, begin_transaction)
            if state is None:
                break
            calls = _replace_call(calls, replace(call, state=state))
        return calls, call

    def _return_to_batch_queue(self, call: CallSnapshot) -> CallSnapshot:
        if call.state == CallState.QUEUED and self.admission.get_limits(call.key).batch_size:
            return replace(call, state=CallState.BATCHING)
        return call

    def _start(
        self,
        call: CallSnapshot,
        calls: list[CallSnapshot],
        changes: JobChanges,
        claim: ClaimConditions | None = None,
    ) -> CallSnapshot:
        batch = (self.turn.batch or self.job.pk) if self.turn and self.is_in_batch else None
        running = transitions.start(call, timezone.now(), batch)
        calls = _replace_call(calls, running)
        self.admission.create_missing_gates(calls, self.writer.stored_calls)
        self.writer.write(calls, {**changes, "progress": build_progress(self.attempt)}, claim=claim)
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
        self.admission.create_missing_gates(calls, self.writer.stored_calls)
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


class RunningCall(NamedTuple):
    """A call that is stored as running, with the run that has claimed its job."""

    run: JobRun
    call: CallSnapshot


def _replace_call(calls: list[CallSnapshot], changed: CallSnapshot) -> list[CallSnapshot]:
    return [changed if call.number == changed.number else call for call in calls]
