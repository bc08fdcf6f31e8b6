"""One run of one job, step by step: claim it, make each call that is due, and send its notices.

Every runner comes here. Start reading the processing package at `run_job`.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

from django.db import DataError, Error, IntegrityError
from django.db.models import Q
from django.utils import timezone

from ...common.text import printable
from ...models import CallState, Job, Status, Trigger
from ...models.choices import QUEUE_STATES
from ...models.transactions import retry_on_db_error, short_transaction
from ..host.context import RunContext
from ..host.project_code import load_project_code
from ..planning.plans import OtherJobFirst
from ..queues import gates, labels, outages
from ..queues.admission import QueueTurn
from ..rules import transitions
from ..rules.formats import build_progress
from ..rules.transitions import CallSnapshot, Outcome, TryResult
from ..storage import attempts, job_writer, notices
from ..storage.job_writer import ClaimLost, JobChanges
from . import failures, heartbeat
from .claim import claim_job
from .invocation import invoke
from .state import JobRun, RunningCall

logger = logging.getLogger("cs_webhooks")


@dataclass
class RunResult:
    """A job as its run left it, and what the caller needs to choose the next job."""

    job: Job
    #: What the job's receivers raised.
    errors: list[BaseException] = field(default_factory=list)
    #: False if the run made no call, changed none, and did not end a job that has none.
    has_progressed: bool = True
    #: False only if the run is known to have made no other job due, and opened no gate.
    may_have_woken_others: bool = True
    #: The receivers in whose queues the job has a call.
    queues: set[str] = field(default_factory=set)
    #: Whether a call was put off or left to another process. The caller goes on to other jobs.
    needs_later_run: bool = False
    #: Whether such a call is due already and uses no try. Running it again and again would be an
    #: endless loop, so the caller pauses first.
    is_due_again_at_once: bool = False


def run_job(job: Job, context: RunContext, turn: QueueTurn | None = None) -> RunResult | None:
    """Run this job, or one that has to go before it.

    Returns None if another process has the job, or if the project's code cannot be imported.
    """
    try:
        claimed = _claim(job, context, turn)
    except OtherJobFirst as other:
        return _run_other_job(type(job), other.pk, context)
    if not isinstance(claimed, RunningCall):
        return claimed
    run = claimed.run
    if turn:
        turn.on_start()
    with _holding([claimed]) as note_running:
        running: RunningCall | None = claimed
        while running:
            note_running(running.call.receiver)
            results = invoke([running])
            _note_results_at_gate([running], results)
            call = _store_result(running, results[0])
            running = RunningCall(run, call) if call else None
        return _end_run(run)
    # The claim has been lost, which `_holding` has logged.
    return None


def run_batch(jobs: Sequence[Job], context: RunContext, turn: QueueTurn) -> list[RunResult]:
    """Claim each job as `run_job` does, and make their calls of one receiver in one invocation."""
    results: list[RunResult] = []
    calls = _claim_batch(jobs, context, turn, results)
    if not calls:
        return results
    with _holding(calls) as note_running:
        note_running(turn.receiver)
        if _pass_rate_limit(calls[0]):
            turn.on_start()
            tries = invoke(calls)
        else:
            tries = [TryResult(Outcome.INTERRUPTED, batch=turn.batch)] * len(calls)
        _note_results_at_gate(calls, tries)
        stored = []
        for running, result in zip(calls, tries, strict=True):
            with _lost_claim_logged(running.run):
                _store_result(running, result)
                stored.append(running.run)
        results += [_end_run(run) for run in stored]
    return results


def _claim(job: Job, context: RunContext, turn: QueueTurn | None) -> RunningCall | RunResult | None:
    """Return the job's first call, or else the result of a run that is over without any."""
    if not load_project_code():
        return None
    try:
        run = JobRun(job, context, turn)
        call = claim_job(run)
    except (ClaimLost, IntegrityError, job.DoesNotExist):
        return None
    except OtherJobFirst:
        raise
    except Exception as error:
        if _is_temporary(error, context):
            raise
        return _fail_unreadable_job(job, error)
    return RunningCall(run, call) if call else _end_run(run)


def _claim_batch(
    jobs: Sequence[Job], context: RunContext, turn: QueueTurn, results: list[RunResult]
) -> list[RunningCall]:
    """Return the calls that have started. The runs that are over are added to `results`."""
    calls: list[RunningCall] = []
    for job in jobs:
        try:
            claimed = _claim(job, context, turn)
        except OtherJobFirst as other:
            # This job's call stays in the queue for a later batch.
            if calls:
                # The other job is due, and must not hold up the calls that have started.
                continue
            result = _run_other_job(type(job), other.pk, context)
            results += [result] if result else []
            continue
        except Exception:
            if not calls:
                raise
            # The calls that have started must not be left to their leases.
            break
        if isinstance(claimed, RunningCall):
            calls.append(claimed)
            turn.batch = claimed.call.batch
        elif claimed:
            results.append(claimed)
            if not calls and turn.receiver in claimed.queues:
                # The gate has closed since the poll.
                break
    return calls


def _pass_rate_limit(first: RunningCall) -> bool:
    run, call = first
    limits = run.admission.get_limits(call.key)
    if limits.rate is None:
        return True
    run.admission.counted_at[call.key] = timezone.now()
    with _database_errors_logged(call):
        return gates.start_batch(run.catalog.list_names(call.receiver), limits)
    return False


@contextmanager
def _holding(calls: Sequence[RunningCall]) -> Iterator[heartbeat.NoteRunning]:
    """Keep the leases on the calls' jobs. The block ends quietly if a claim has been lost."""
    first = calls[0].run
    try:
        with ExitStack() as stack:
            stack.enter_context(_lost_claim_logged(first))
            # The heartbeat's thread could not see a row that the caller has not committed.
            jobs = [] if first.is_in_callers_transaction else [run.job for run, _ in calls]
            yield stack.enter_context(heartbeat.beating(jobs, first.target))
    finally:
        if first.host_exit:
            # The process is about to be killed. Another process will send any notice.
            raise first.host_exit


@contextmanager
def _lost_claim_logged(run: JobRun) -> Iterator[None]:
    try:
        yield
    except ClaimLost:
        text = "The lease on %s was taken over, so this result is discarded"
        logger.warning(text, run.job, extra=run.job.log_fields)


def _note_results_at_gate(calls: Sequence[RunningCall], results: Sequence[TryResult]) -> None:
    """A success ends the receiver's series of failures, or its outage."""
    run, call = calls[0]
    has_succeeded = any(result.outcome == Outcome.SUCCEEDED for result in results)
    if has_succeeded and call.key in run.admission.failing:
        with _database_errors_logged(call):
            if retry_on_db_error(partial(outages.record_success, call.receiver)):
                run.ended_outages.add(call.receiver)


def _store_result(running: RunningCall, result: TryResult) -> CallSnapshot | None:
    """Store the call's result, and return the job's next call, which has then started."""
    run, call = running
    run.add_result(call, result)
    next_call = retry_on_db_error(run.store_result_and_start_next, run.context.pauses())
    has_changed_outage = call.receiver in run.begun_outages | run.ended_outages
    if has_changed_outage and not run.host_exit:
        with _database_errors_logged(call):
            notices.send_notices_of_receiver(call.receiver)
            if call.receiver in run.begun_outages:
                labels.label_as_down(call.receiver, run.catalog)
    return next_call


@contextmanager
def _database_errors_logged(call: CallSnapshot) -> Iterator[None]:
    """An error at a gate must not cost the run its results. The next poll reads the gate anew."""
    try:
        yield
    except Error as error:
        logger.warning("Could not update the gate of %s: %s", call.receiver, printable(error))


def _end_run(run: JobRun) -> RunResult:
    """Send `delivery_failed` for each job that this run has ended with a failure."""
    if not run.host_exit:
        for job in run.plan.superseded_jobs:
            notices.send_notices_of(job)
    if run.writer.has_stored_notice and not run.host_exit:
        # A receiver's error has been logged as an error already, and error trackers count each.
        notices.send_notices_of(run.job, logging.WARNING if run.errors else logging.ERROR)
    return _build_result(run)


def _build_result(run: JobRun) -> RunResult:
    calls = run.writer.stored_calls
    now = timezone.now()
    using_no_try = [c for c in calls if c.state in (CallState.ELSEWHERE, CallState.POSTPONED)]
    # A call that has given way to an unplanned delivery is no cause for a pause.
    put_off = [call for call in using_no_try if call.key not in run.plan.blockers.behind_unplanned]
    is_due_again = any(call.due_at and call.due_at <= now for call in put_off)
    is_retrying = any(call.state == CallState.RETRYING for call in calls)
    queues = {call.receiver for call in calls if call.state in QUEUE_STATES}
    concerns_a_gate = bool(queues or run.limited_calls or run.admission.failing)
    has_changed_calls = list(calls) != list(run.plan.stored_calls)
    return RunResult(
        run.job,
        run.errors,
        has_progressed=bool(run.results or run.plan.status_without_calls) or has_changed_calls,
        may_have_woken_others=concerns_a_gate or not run.has_resource_to_itself,
        queues=queues,
        needs_later_run=is_retrying or bool(using_no_try) or run.must_stop,
        is_due_again_at_once=run.must_stop or is_due_again,
    )


def _run_other_job(model: type[Job], pk: int, context: RunContext) -> RunResult | None:
    other = model.objects.filter(pk=pk, next_attempt_at__isnull=False).first()
    return run_job(other, context) if other else None


def _is_temporary(error: Exception, context: RunContext) -> bool:
    """Whether the error is the database's or the host's, so that the job can be tried later."""
    return isinstance(error, (Error, *context.interruptions)) and not isinstance(error, DataError)


def _fail_unreadable_job(unreadable: Job, error: Exception) -> RunResult | None:
    """Fail a job whose own row cannot be understood, so that it holds up no other job."""
    logger.error("Could not process %s", unreadable, exc_info=error, extra=unreadable.log_fields)
    result = failures.describe_failure(error, None)
    now = timezone.now()
    attempt = attempts.open_attempt({"trigger": Trigger.SCHEDULE.value}, now)
    attempt = attempts.add_result(attempt, CallSnapshot(0, "", "cs_webhooks", now), result)

    def fail(call: CallSnapshot) -> CallSnapshot:
        if call.finished:
            return call
        return transitions.conclude(transitions.start(call, now), result, now, retry_delays=())

    with short_transaction():
        job = job_writer.lock_job(type(unreadable), unreadable.pk, Q(revision=unreadable.revision))
        if job is None:
            return None
        # The stored progress may be what is damaged.
        job.progress = build_progress()
        changes = JobChanges(
            status=Status.FAILED.value,
            reason=job_writer.UNREADABLE,
            attempt_count=job.attempt_count + 1,
            request=None,
        )
        job_writer.amend(job, fail, changes, attempt=attempts.build_row(job, attempt))
    notices.send_notices_of(job, logging.WARNING)
    return RunResult(job, [error])
