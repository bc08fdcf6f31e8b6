"""One turn of one job: claim it, call each receiver that is due, and record what happened."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from django.db import DataError, Error, IntegrityError, connections, transaction
from django.utils import timezone

from ..common import tracing
from ..exceptions import Postpone
from ..models import Job, database, in_transaction
from ..models.locks import lock_timeout, retry_on_db_error
from ..receivers.registry import Receiver
from . import formats, heartbeat, invoke, planning, store, transitions
from .context import RunContext
from .databases import DatabaseTarget
from .failures import announce_failure, give_up
from .jobs import Work, adapter_for
from .planning import NotNext, Plan
from .project_code import load_project_code
from .store import JobWriter, LeaseLost
from .transitions import CallSnapshot, TryResult

logger = logging.getLogger("cs_webhooks")

# A claim that fails has cost nothing, and other jobs are waiting.
_ONE_MORE_TRY = (0.02,)


@dataclass
class RunResult:
    """A job as its turn left it, and what its receivers raised."""

    job: Job
    errors: list[BaseException] = field(default_factory=list)
    #: False if it may have made other jobs due.
    alone: bool = False
    #: Whether it left a call due that this process should not come straight back to.
    stalled: bool = False
    #: Whether such a call is due already and uses no try, so that coming back might never end.
    spinning: bool = False


def run_job(job: Job, context: RunContext) -> RunResult | None:
    """The turn of this job, or of one that has to go before it. None if someone else has it."""
    if not load_project_code():
        return None
    run = JobRun(job, context)
    try:
        call = run.claim()
    except (LeaseLost, IntegrityError, job.DoesNotExist):
        return None
    except NotNext as other:
        first = type(job).objects.filter(pk=other.pk, next_attempt_at__isnull=False).first()
        return run_job(first, context) if first else None
    except Exception as error:
        passing = isinstance(error, (Error, *context.interruptions))
        if passing and not isinstance(error, DataError):
            raise
        failed = give_up(job, error)
        return RunResult(failed, [error]) if failed else None
    try:
        with heartbeat.beating(job, run.target) if call and not run.nested else nullcontext():
            while call:
                run.make(call)
                call = retry_on_db_error(run.advance, context.pauses())
    except LeaseLost:
        text = "The lease on %s was taken over, so this result is discarded"
        logger.warning(text, job, extra=run.kind.about)
        return None
    for each in run.plan.amended:
        announce_failure(each)
    calls, now = run.writer.rows, timezone.now()
    if not transitions.had_failed_before(calls):
        # A receiver's error has been logged as one already, and error trackers count each.
        announce_failure(job, logging.WARNING if run.errors else logging.ERROR)
    free = [call for call in calls if call.state in (transitions.ELSEWHERE, transitions.POSTPONED)]
    stalled = bool(free) or any(call.state == transitions.RETRYING for call in calls)
    spinning = any(call.due_at and call.due_at <= now for call in free)
    return RunResult(job, run.errors, run.plan.alone, stalled, spinning)


class JobRun:
    plan: Plan

    def __init__(self, job: Job, context: RunContext) -> None:
        self.job, self.context = job, context
        self.writer, self.kind = JobWriter(job), adapter_for(job)
        self.target, self.nested = DatabaseTarget.current(), in_transaction()
        self.errors: list[BaseException] = []

    def claim(self) -> CallSnapshot | None:
        # Before any lock is taken, because filters can be the project's own code.
        self.absent = self.context.absent()
        self.matches = {m.receiver.key: m for m in self.kind.matches(self.absent)}
        if plan := planning.plan_if_alone(self.kind, self.matches):
            with suppress(LeaseLost, IntegrityError):
                return retry_on_db_error(partial(self._claim_alone, plan), _ONE_MORE_TRY)
        return retry_on_db_error(self._claim_in_line, _ONE_MORE_TRY)

    def _claim_alone(self, plan: Plan) -> CallSnapshot | None:
        # On PostgreSQL it is a single statement.
        with (
            nullcontext()
            if self.target.connection.vendor == "postgresql"
            else self.writer.transaction()
        ):
            return self._begin(plan)

    def _claim_in_line(self) -> CallSnapshot | None:
        with self.writer.transaction():
            plan = planning.plan_in_line(self.writer, self.kind, self.matches, self.absent)
            return self._begin(plan)

    def _begin(self, plan: Plan) -> CallSnapshot | None:
        self.plan = plan
        values = {**plan.claim, "attempt_count": self.job.attempt_count + bool(plan.attempt)}
        if call := transitions.next_call(plan.calls):
            return self._start(call, plan.calls, **values, **planning.holding(self.job))
        self._close(plan.calls, **values)
        return None

    def advance(self) -> CallSnapshot | None:
        """Store the last result, and either start the next call or end the turn."""
        calls = self.plan.calls
        if queued := [call for call in calls if call.state == transitions.QUEUED]:
            # The last call may have taken long enough for an operator to step in.
            obstacles, now = transitions.Blockers(paused=store.paused(queued)), timezone.now()
            calls = [transitions.arrange(c, obstacles, now) if c in queued else c for c in calls]
        if (call := transitions.next_call(calls)) and not self.context.cut_short:
            return self._start(call, calls)
        self._close(calls)
        return None

    def _start(self, call: CallSnapshot, calls: list[CallSnapshot], **values: Any) -> CallSnapshot:
        running = transitions.start(call, timezone.now())
        calls = [running if each is call else each for each in calls]
        self.writer.write(calls, progress=formats.stored(self.plan.attempt), **values)
        self.plan.calls = calls
        return running

    def _close(self, calls: list[CallSnapshot], **values: Any) -> None:
        if attempt := self.plan.attempt:
            outcomes = {result["outcome"] for result in attempt["results"]} - {transitions.WAITING}
            if outcomes and outcomes <= set(transitions.FREE):
                values["attempt_count"] = self.job.attempt_count - 1
            else:
                values["record"] = formats.record(self.job, attempt)
        values.update(self.plan.settled, progress=formats.stored(None))
        self.writer.close(calls, alone=self.plan.alone, **values)

    def make(self, call: CallSnapshot) -> None:
        """Make the call, and put its result in the plan."""
        about = {**self.kind.about, "receiver": call.receiver}
        with tracing.calling(call.signal, about, self.kind.traceparent) as span:
            started, self.context.calling_since = time.perf_counter(), time.monotonic()

            def elapsed() -> float:
                return round(time.perf_counter() - started, 6)

            try:
                report = self._try(call, elapsed)
            except (KeyboardInterrupt, LeaseLost):
                raise
            except BaseException as error:  # sys.exit() and a cancelled coroutine are failures too.
                report = self._judge(call, error, elapsed())
                if report.outcome == transitions.FAILED:
                    text = "The receiver %s failed on %s"
                    with tracing.reporting(error):
                        logger.error(text, call.receiver, self.job, exc_info=True, extra=about)
                    self.errors.append(error)
            self.target.restore()
            span.ended(report.outcome, report.error[0])
        self.context.has_called = True
        self.plan.calls, self.plan.attempt = self._with(call, report)

    def _try(self, call: CallSnapshot, elapsed: Callable[[], float]) -> TryResult:
        match = self.matches.get(call.key)
        if match is None or not isinstance(match.receiver, Receiver):
            return invoke.MISSING
        if match.error:
            raise match.error
        if match.declined:
            return TryResult(transitions.SKIPPED)
        work, done = self.kind.work(match.receiver, match.options), None
        try:
            with invoke.connections_restored():
                if work.atomic:
                    done = self._call_atomically(call, work, elapsed)
                else:
                    invoke.call_plainly(work.run)
        except Exception:
            if done is None:
                raise
            logger.exception("%s was committed for %s, but an error followed", call.key, self.job)
        return done or TryResult(work.outcome, elapsed())

    def _call_atomically(
        self, call: CallSnapshot, work: Work, elapsed: Callable[[], float]
    ) -> TryResult:
        """The receiver's writes and the record of its success commit together, or not at all."""
        writer, written = self.writer, None
        try:
            with ExitStack() as limits, writer.transaction(transaction.atomic(database())):
                if connections[database()].vendor == "sqlite":
                    # SQLite waits for its write lock only if the transaction begins by writing.
                    writer.write()
                # Joining a burst locks a row that every resource needs. A receiver has no limits.
                ours = work.outcome == transitions.GATHERED
                if ours and not self.nested:
                    limits.enter_context(lock_timeout(outwait=True))
                work.run()
                report = TryResult(work.outcome, elapsed())
                self.target.restore()
                if not (ours or self.nested):
                    limits.enter_context(lock_timeout(outwait=True))
                calls, attempt = self._with(call, report)
                writer.write(calls, progress=formats.stored(attempt))
                written = {"revision": self.job.revision, "progress": self.job.progress}
        except Exception:
            # An on_commit hook can fail after the commit, and so can the connection.
            row: Any = type(self.job).objects.filter(pk=self.job.pk).values("revision", "progress")
            if not written or retry_on_db_error(row.first) != written:
                raise
            logger.exception("%s was committed for %s, but an error followed", call.key, self.job)
            vars(self.job).update(written)
            writer.rows = calls
        return report

    def _judge(self, call: CallSnapshot, error: BaseException, duration: float) -> TryResult:
        arrived_at = self.kind.arrived_at(call.planned_at or call.changed_at)
        if isinstance(error, Postpone) and transitions.may_postpone(arrived_at, timezone.now()):
            return TryResult(transitions.POSTPONED, duration, wait=error.seconds)
        if isinstance(error, self.context.interruptions):
            self.context.cut_short = True
            # A receiver that has had all of the time to itself is not to be excused for ever.
            if self.context.has_called:
                return TryResult(transitions.INTERRUPTED, duration)
        return invoke.failure(error, duration)

    def _with(
        self, call: CallSnapshot, report: TryResult
    ) -> tuple[list[CallSnapshot], dict[str, Any]]:
        delays = planning.delays_of(self.matches.get(call.key))
        after = transitions.conclude(call, report, timezone.now(), delays)
        calls = [after if each is call else each for each in self.plan.calls]
        assert self.plan.attempt is not None
        return calls, formats.with_result(self.plan.attempt, call, report)
