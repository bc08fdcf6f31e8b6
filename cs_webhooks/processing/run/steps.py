"""One run of one job, step by step: claim it, make each call that is due, and send its notices.

Every runner comes here. Start reading the processing package at `run_job`.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial

from django.db import DataError, Error, IntegrityError
from django.db.models import Q
from django.utils import timezone

from ...common.text import printable
from ...models import CallState, Job, Status, Trigger
from ...models.locks import retry_on_db_error, short_transaction
from ..host.context import RunContext
from ..host.project_code import load_project_code
from ..planning.plans import OtherJobFirst
from ..queues import busy_threads, gate_checks, outages
from ..rules import transitions
from ..rules.formats import build_progress
from ..rules.transitions import CallSnapshot, Outcome, TryResult
from ..storage import attempts, job_writer, notices
from ..storage.job_writer import ClaimLost, JobChanges
from . import errors, heartbeat
from .claim import claim_job
from .invocation import make_call
from .state import JobRun

logger = logging.getLogger("cs_webhooks")


@dataclass
class RunResult:
    """A job as its run left it, and what the caller needs to choose the next job."""

    job: Job
    #: What the job's receivers raised.
    errors: list[BaseException] = field(default_factory=list)
    #: False only if the run is known to have made no other job due.
    may_have_woken_others: bool = True
    #: Whether a call was put off or left to another process. The caller goes on to other jobs.
    needs_later_run: bool = False
    #: Whether such a call is due already and uses no try. Running it again and again would be an
    #: endless loop, so the caller pauses first.
    is_due_again_at_once: bool = False


def run_job(job: Job, context: RunContext) -> RunResult | None:
    """Run this job, or one that has to go before it.

    Returns None if another process has the job, or if the project's code cannot be imported.
    """
    if not load_project_code():
        return None
    run = JobRun(job, context)

    try:
        run.match_receivers()
        first_call = claim_job(run)
    except (ClaimLost, IntegrityError, job.DoesNotExist):
        return None
    except OtherJobFirst as other:
        return _run_other_job(type(job), other.pk, context)
    except Exception as error:
        if _is_temporary(error, context):
            raise
        return _fail_unreadable_job(run, error)

    try:
        if first_call:
            _make_calls(run, first_call)
    except ClaimLost:
        text = "The lease on %s was taken over, so this result is discarded"
        logger.warning(text, job, extra=run.adapter.log_fields)
        return None
    finally:
        if run.host_exit:
            # The process is about to be killed. Another process will send any notice.
            raise run.host_exit

    if run.may_need_gate_check:
        context.may_need_gate_check = True
    _send_notices(run)
    return _build_result(run)


def _make_calls(run: JobRun, first_call: CallSnapshot) -> None:
    # The heartbeat's thread could not see a row that the caller has not committed.
    needs_heartbeat = not run.is_in_callers_transaction
    with heartbeat.beating(run.job, run.target) if needs_heartbeat else nullcontext():
        call: CallSnapshot | None = first_call
        while call:
            result = make_call(run, call)
            run.add_result(call, result)
            _note_result_at_gate(run, call, result)
            ended = call
            call = retry_on_db_error(run.store_result_and_start_next, run.context.pauses())
            _wake_calls_at_gate(run, ended)


def _note_result_at_gate(run: JobRun, call: CallSnapshot, result: TryResult) -> None:
    """A success ends a series of failures, and a slow call may be keeping the threads busy."""
    is_slow = (result.duration or 0) >= busy_threads.SLOW_SECONDS
    with _database_errors_logged(call):
        if result.outcome == Outcome.SUCCEEDED and call.key in run.gate_facts.failing:
            has_recovered = retry_on_db_error(partial(outages.record_success, call.receiver))
            if has_recovered:
                run.changed_outages.add(call.receiver)
        if is_slow and not run.host_exit and run.context.busy_thread_checks.allow():
            busy_threads.note_if_filling_threads(call.receiver, run.job)


def _wake_calls_at_gate(run: JobRun, ended: CallSnapshot) -> None:
    """Wake the next throttled call, or act on an outage that the call has begun or ended."""
    with _database_errors_logged(ended):
        if ended.receiver in run.changed_outages and not run.host_exit:
            notices.send_notices_of_receiver(ended.receiver)
            gate_checks.check_gate(ended.receiver)
        elif ended.key in run.limited_calls:
            gate_checks.wake_throttled_calls(ended.receiver)


@contextmanager
def _database_errors_logged(call: CallSnapshot) -> Iterator[None]:
    """An error at a gate must not cost the run its results. The gate's next check repairs it."""
    try:
        yield
    except Error as error:
        logger.warning("Could not update the gate of %s: %s", call.receiver, printable(error))


def _send_notices(run: JobRun) -> None:
    """Send `delivery_failed` for each job that this run has ended with a failure."""
    for job in run.plan.superseded_jobs:
        notices.send_notices_of(job)
    if run.writer.has_stored_notice:
        # A receiver's error has been logged as an error already, and error trackers count each.
        notices.send_notices_of(run.job, logging.WARNING if run.errors else logging.ERROR)


def _build_result(run: JobRun) -> RunResult:
    calls = run.writer.stored_calls
    now = timezone.now()
    using_no_try = [c for c in calls if c.state in (CallState.ELSEWHERE, CallState.POSTPONED)]
    is_due_again = any(call.due_at and call.due_at <= now for call in using_no_try)
    is_retrying = any(call.state == CallState.RETRYING for call in calls)
    return RunResult(
        run.job,
        run.errors,
        may_have_woken_others=run.may_need_gate_check or not run.has_resource_to_itself,
        needs_later_run=is_retrying or bool(using_no_try) or run.must_stop,
        is_due_again_at_once=run.must_stop or is_due_again,
    )


def _run_other_job(model: type[Job], pk: int, context: RunContext) -> RunResult | None:
    other = model.objects.filter(pk=pk, next_attempt_at__isnull=False).first()
    return run_job(other, context) if other else None


def _is_temporary(error: Exception, context: RunContext) -> bool:
    """Whether the error is the database's or the host's, so that the job can be tried later."""
    return isinstance(error, (Error, *context.interruptions)) and not isinstance(error, DataError)


def _fail_unreadable_job(run: JobRun, error: Exception) -> RunResult | None:
    """Fail a job whose own row cannot be understood, so that it holds up no other job."""
    logger.error("Could not process %s", run.job, exc_info=error, extra=run.adapter.log_fields)
    result = errors.failure(error, None)
    now = timezone.now()
    attempt = attempts.open_attempt({"trigger": Trigger.SCHEDULE.value}, now)
    attempt = attempts.add_result(attempt, CallSnapshot(0, "", "cs_webhooks", now), result)

    def fail(call: CallSnapshot) -> CallSnapshot:
        if call.finished:
            return call
        return transitions.conclude(transitions.start(call, now), result, now, retry_delays=())

    with short_transaction():
        job = job_writer.lock_job(type(run.job), run.job.pk, Q(revision=run.job.revision))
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
