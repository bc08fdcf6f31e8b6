"""Making one try of one call, and turning whatever happens into a `TryResult`."""

import logging
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from functools import partial

from django.db import Error, transaction
from django.utils import timezone

from ...common import tracing
from ...common.text import printable
from ...exceptions import Postpone
from ...models.locks import is_conflict, lock_timeout, own_transaction, retry_on_db_error
from ...receivers.calling.host_exits import is_host_exit
from ...receivers.registry import ConnectedReceiver
from ..planning.matching import Work, outage_after_of
from ..queues import gates, outages
from ..queues.outages import FailureEffect
from ..rules import transitions
from ..rules.transitions import CallSnapshot, Outcome, TryResult
from ..storage.job_writer import ClaimLost
from . import errors
from .state import JobRun

logger = logging.getLogger("cs_webhooks")

_JOIN_REPEATS = 10


class _OurWriteConflicted(Exception):
    """An atomic receiver returned, and a conflict over our record of that rolled it back."""


def make_call(run: JobRun, call: CallSnapshot) -> TryResult:
    """Call the receiver. An error that it raises is logged, and becomes the result."""
    log_fields = {**run.adapter.log_fields, "receiver": call.receiver}
    with tracing.calling(call.signal, log_fields, run.adapter.traceparent) as span:
        run.context.calling_since = time.monotonic()
        started = time.perf_counter()
        try:
            result = _call_receiver(run, call, started)
        except (KeyboardInterrupt, ClaimLost):
            raise
        except BaseException as error:  # sys.exit() and a cancelled coroutine are failures too.
            result = _classify_error(run, call, error, _seconds_since(started))
            if result.outcome == Outcome.FAILED:
                run.errors.append(error)
                result = _count_towards_outage(run, call, result)
                _log_failure(run, call, result, error, log_fields)
        run.target.restore()
        span.ended(str(result.outcome), result.error.type)
    run.context.has_called = True
    return result


def _count_towards_outage(run: JobRun, call: CallSnapshot, result: TryResult) -> TryResult:
    """Return the failure, marked as `during_outage` if the receiver turns out to be down."""
    match = run.matches[call.key]
    says_nothing_of_the_receiver = result.final or run.host_exit or match.joins_burst
    if says_nothing_of_the_receiver:
        return result
    run.target.restore()
    is_probe = call.key in run.gate_facts.probes
    record = partial(
        outages.record_failure, run.job, call, result, outage_after_of(match), is_probe=is_probe
    )
    try:
        effect = retry_on_db_error(record)
    except Error as error:
        logger.warning("Could not count a failure of %s: %s", call.receiver, printable(error))
        return replace(result, during_outage=is_probe)
    if effect is FailureEffect.BEGAN_OUTAGE:
        run.changed_outages.add(call.receiver)
    return replace(result, during_outage=effect is FailureEffect.DURING_OUTAGE)


def _log_failure(
    run: JobRun,
    call: CallSnapshot,
    result: TryResult,
    error: BaseException,
    log_fields: Mapping[str, object],
) -> None:
    """During an outage a probe gets one line, and a call that was already running gets none."""
    if not result.during_outage:
        with tracing.reporting(error):
            text = "The receiver %s failed on %s"
            logger.error(text, call.receiver, run.job, exc_info=error, extra=log_fields)
    elif call.key in run.gate_facts.probes:
        text = "The receiver %s is still down. Its probe failed on %s: %s"
        summary = outages.describe_error(result.error)
        logger.warning(text, call.receiver, run.job, summary, extra=log_fields)


def _call_receiver(run: JobRun, call: CallSnapshot, started: float) -> TryResult:
    match = run.matches.get(call.key)
    if match is None or not isinstance(match.receiver, ConnectedReceiver):
        return errors.MISSING
    if match.error:
        raise match.error
    if match.declined:
        return TryResult(Outcome.SKIPPED)
    work = run.adapter.prepare_work(match.receiver, match.options)
    if work.joins_burst:
        return _join_burst(run, call, work, started)
    if work.atomic:
        # The receiver's `on_commit` hooks run at the commit, and need a clean context too.
        return errors.run_isolated(partial(_call_atomically, run, call, work, started))
    with errors.connections_restored():
        errors.call_plainly(work.run)
    return TryResult(Outcome.SUCCEEDED, _seconds_since(started))


def _join_burst(run: JobRun, call: CallSnapshot, work: Work, started: float) -> TryResult:
    """Joining calls none of the project's code, so it can be repeated at once after a conflict."""
    for _ in range(_JOIN_REPEATS):
        with suppress(_OurWriteConflicted):
            return _call_atomically(run, call, work, started)
    return _call_atomically(run, call, work, started)


def _classify_error(
    run: JobRun, call: CallSnapshot, error: BaseException, duration: float
) -> TryResult:
    if isinstance(error, Postpone) and _may_postpone(run, call):
        return TryResult(Outcome.POSTPONED, duration, wait=error.seconds)
    if isinstance(error, _OurWriteConflicted):
        return TryResult(Outcome.INTERRUPTED, duration)
    if isinstance(error, errors.CouldNotStart):
        run.must_stop = True
        return TryResult(Outcome.INTERRUPTED, duration)
    is_stopped_by_host = _stop_if_host_asks(run, error)
    # The call keeps its try if earlier calls used up part of the host's time limit. A call that had
    # the whole limit to itself has failed, or a receiver that is always too slow would never end.
    if is_stopped_by_host and run.context.has_called:
        return TryResult(Outcome.INTERRUPTED, duration)
    return errors.failure(error, duration)


def _stop_if_host_asks(run: JobRun, error: BaseException) -> bool:
    """If the error is the host's time limit or exit, let no further call start, and return True."""
    if is_host_exit(error):
        run.host_exit = error
    elif not isinstance(error, run.context.interruptions):
        return False
    run.context.cut_short = True
    return True


def _may_postpone(run: JobRun, call: CallSnapshot) -> bool:
    """A call may postpone for a day after its arrival, or after its gate has opened."""
    day_before = timezone.now() - transitions.POSTPONE_LIMIT
    if run.adapter.arrived_at(call.planned_at or call.changed_at) > day_before:
        return True
    run.target.restore()
    gate = retry_on_db_error(partial(gates.read_gate, call.receiver))
    if gate is None:
        return False
    return gate.down_since is not None or (gate.opened_at or day_before) > day_before


def _call_atomically(run: JobRun, call: CallSnapshot, work: Work, started: float) -> TryResult:
    """Commit the receiver's writes and the record of its success together, or neither."""
    outcome = Outcome.GATHERED if work.joins_burst else Outcome.SUCCEEDED
    # These two stay None unless the receiver returns.
    result = None
    succeeded = None
    try:
        with errors.connections_restored(), ExitStack() as limits, _open_transaction(run, work):
            if run.target.connection.vendor == "sqlite":
                # SQLite waits for its write lock only if the transaction begins by writing.
                run.writer.check_still_running(call)
            # Joining a burst locks a row that every resource needs, so it gets the app's lock
            # timeouts at once. They must not apply to a receiver's own queries, so there they
            # are set only after the receiver has returned.
            if work.joins_burst:
                _limit_waits(run, limits)
            work.run()
            result = TryResult(outcome, _seconds_since(started))
            succeeded = run.conclude(call, result)
            run.target.restore()
            if not work.joins_burst:
                _limit_waits(run, limits)
            run.writer.write_success(call, succeeded)
    except BaseException as error:
        if result is None or succeeded is None:
            if work.joins_burst and is_conflict(error):
                raise _OurWriteConflicted from error
            raise
        _handle_error_after_return(run, succeeded, error)
    run.writer.note_stored(succeeded)
    return result


def _handle_error_after_return(run: JobRun, succeeded: CallSnapshot, error: BaseException) -> None:
    """Raise, unless the success was committed before the error.

    An `on_commit` hook can fail after the commit, and so can the connection.
    """
    if isinstance(error, KeyboardInterrupt | ClaimLost):
        raise error
    if retry_on_db_error(partial(run.writer.is_stored, succeeded)):
        text = "%s was committed for %s, but an error followed"
        logger.error(text, succeeded.key, run.job, exc_info=error)
        _stop_if_host_asks(run, error)
    elif is_conflict(error):
        raise _OurWriteConflicted from error
    else:
        raise error


def _open_transaction(run: JobRun, work: Work) -> AbstractContextManager[object]:
    """A receiver's transaction has the project's isolation level."""
    return own_transaction() if work.joins_burst else transaction.atomic(run.target.alias)


def _limit_waits(run: JobRun, limits: ExitStack) -> None:
    if not run.is_in_callers_transaction:
        limits.enter_context(lock_timeout(outwait=True))


def _seconds_since(started: float) -> float:
    return round(time.perf_counter() - started, 6)
