"""What a receiver's exception means for its calls, and for the receiver's gate."""

import logging
import traceback
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from types import TracebackType

from django.db import Error
from django.utils import timezone

from ...common import tracing
from ...common.text import printable, storable
from ...conf import get_config
from ...exceptions import DoNotRetry, PartialFailure, Postpone, RateLimited, RetryAfter
from ...models import Delivery
from ...models.transactions import retry_on_db_error
from ...receivers.calling.event_loop import CouldNotStart
from ...receivers.calling.host_exits import is_host_exit
from ...receivers.calling.thread_locals import is_library_file
from ...receivers.catalog import BadPrerequisite
from ..queues import gates, outages
from ..queues.outages import FailureEffect
from ..rules import batches, transitions
from ..rules.transitions import CallSnapshot, ErrorSummary, Outcome, TryResult
from .state import JobRun, RunningCall
from .time_limit import TimedOut

logger = logging.getLogger("cs_webhooks")


_MAX_TRACEBACK_CHARACTERS = 20_000
# The packages whose frames lie between a run and its receiver. A stored traceback leaves them out.
_OURS = ("cs_webhooks.processing", "cs_webhooks.receivers", "asgiref", "concurrent.futures")
_MISSING_ADVICE = (
    "This receiver is no longer connected, or its filters no longer match. If it was renamed, "
    "give the new receiver this name in previous_names. Otherwise connect it again and retry, or "
    "discard this call."
)
MISSING = TryResult(
    Outcome.MISSING,
    traceback=_MISSING_ADVICE,
    error=ErrorSummary("No longer connected", "", _MISSING_ADVICE),
)


class RolledBack(Exception):
    """An atomic receiver returned, and the app had to roll its transaction back."""


def judge_error(
    calls: Sequence[RunningCall], error: BaseException, duration: float
) -> list[TryResult]:
    """Return the result of each call of an invocation that raised this error."""
    first = calls[0]
    takes_batches = first.run.matches[first.call.key].takes_batches
    if isinstance(error, PartialFailure) and takes_batches:
        if error.failures.keys() <= {run.job for run, _ in calls}:
            return _judge_partial_failure(calls, error, duration)
        error = _explain_wrong_deliveries(error)
    _hold_receiver_if_asked(first, error)
    results = [_classify_error(each, error, duration) for each in calls]
    if results[0].outcome == Outcome.FAILED and not isinstance(error, RetryAfter | Postpone):
        if len(calls) > 1:
            return _split_batch(calls, error, results[0])
        if takes_batches:
            # In another batch, the call would spoil that one too.
            results = [replace(results[0], batch=batches.ALONE)]
    results = [_record_if_failed(*each, error) for each in zip(calls, results, strict=True)]
    _log_first_failure(calls, results, error)
    return results


def stop_if_host_asks(run: JobRun, error: BaseException) -> bool:
    """If the error is the host's time limit or exit, let no further call start, and return True."""
    if is_host_exit(error):
        run.host_exit = error
    elif not isinstance(error, run.context.interruptions):
        return False
    run.context.cut_short = True
    return True


def _classify_error(running: RunningCall, error: BaseException, duration: float) -> TryResult:
    run, call = running
    if isinstance(error, Postpone) and _may_postpone(run, call):
        return TryResult(Outcome.POSTPONED, duration, wait=error.seconds)
    if isinstance(error, RolledBack):
        return TryResult(Outcome.INTERRUPTED, duration, batch=call.batch)
    if isinstance(error, CouldNotStart):
        run.must_stop = True
        return TryResult(Outcome.INTERRUPTED, duration, batch=call.batch)
    is_stopped_by_host = stop_if_host_asks(run, error)
    # The call keeps its try if earlier calls used up part of the host's time limit. A call that had
    # the whole limit to itself has failed, or a receiver that is always too slow would never end.
    if is_stopped_by_host and run.context.has_called:
        return TryResult(Outcome.INTERRUPTED, duration, batch=call.batch)
    return describe_failure(error, duration)


def _may_postpone(run: JobRun, call: CallSnapshot) -> bool:
    """A call may postpone for a day after its arrival, or after its gate has opened."""
    day_before = timezone.now() - transitions.POSTPONE_LIMIT
    if run.adapter.arrived_at(call.planned_at or call.changed_at) > day_before:
        return True
    gate = retry_on_db_error(partial(gates.read_gate, call.receiver))
    if gate is None:
        return False
    return gate.down_since is not None or (gate.opened_at or day_before) > day_before


def _hold_receiver_if_asked(running: RunningCall, error: BaseException) -> None:
    if isinstance(error, RateLimited):
        try:
            retry_on_db_error(partial(gates.hold_calls, running.call.receiver, error.seconds))
        except Error as trouble:
            logger.warning("Could not hold %s: %s", running.call.receiver, printable(trouble))


def _record_if_failed(running: RunningCall, result: TryResult, error: BaseException) -> TryResult:
    """Count a failure towards an outage. It is `during_outage` if the receiver is down."""
    if result.outcome != Outcome.FAILED:
        return result
    run, call = running
    run.errors.append(error)
    match = run.matches[call.key]
    is_never_called = match.joins_burst or isinstance(error, BadPrerequisite)
    if result.final or run.host_exit or is_never_called:
        return result
    is_probe = call.key in run.admission.probes
    outage_after = match.options.outage_after or get_config().outage_after
    record = partial(outages.record_failure, run.job, call, result, outage_after, is_probe=is_probe)
    try:
        effect = retry_on_db_error(record)
    except Error as trouble:
        logger.warning("Could not count a failure of %s: %s", call.receiver, printable(trouble))
        return replace(result, during_outage=is_probe)
    if effect is FailureEffect.BEGAN_OUTAGE:
        run.begun_outages.add(call.receiver)
    if effect is FailureEffect.DURING_OUTAGE:
        return replace(result, during_outage=True)
    # The service may have answered once and be down again, which takes a few failures to show.
    return replace(result, spares_last_try=bool(call.failed_as_probe and outage_after))


def _log_first_failure(
    calls: Sequence[RunningCall], results: Sequence[TryResult], error: BaseException
) -> None:
    """During an outage a probe gets one line, and a call that was already running gets none."""
    failed = [
        pair for pair in zip(calls, results, strict=True) if pair[1].outcome == Outcome.FAILED
    ]
    if not failed:
        return
    (run, call), result = failed[0]
    log_fields = {**run.job.log_fields, "receiver": call.receiver}
    if not result.during_outage:
        with tracing.reporting(error):
            text = "The receiver %s failed on %s"
            logger.error(text, call.receiver, run.job, exc_info=error, extra=log_fields)
    elif call.key in run.admission.probes:
        text = "The receiver %s is still down. Its probe failed on %s: %s"
        summary = outages.describe_error(result.error)
        logger.warning(text, call.receiver, run.job, summary, extra=log_fields)


# Batches


def _split_batch(
    calls: Sequence[RunningCall], error: BaseException, failure: TryResult
) -> list[TryResult]:
    """Send the calls back to their queue in parts. Only a call that fails alone uses a try.

    The outcome is `INTERRUPTED`, because that one uses no try and is not recorded.
    """
    name = calls[0].call.receiver
    text = "The receiver %s failed on a batch of %d, which is tried again in parts: %s"
    summary = outages.describe_error(failure.error)
    logger.warning(text, name, len(calls), summary, extra={"receiver": name})
    if isinstance(error, TimedOut):
        # Halving would abandon a thread at each level.
        parts = [batches.ALONE] * len(calls)
    else:
        parts = batches.split([run.job.pk for run, _ in calls])
    return [TryResult(Outcome.INTERRUPTED, failure.duration, batch=part) for part in parts]


def _judge_partial_failure(
    calls: Sequence[RunningCall], partial_failure: PartialFailure, duration: float
) -> list[TryResult]:
    named = partial_failure.failures
    first = calls[0]
    unnamed_ids = [run.job.pk for run, _ in calls if run.job not in named]
    others = TryResult(Outcome.SUCCEEDED, duration)
    if unnamed_ids and first.run.matches[first.call.key].options.atomic:
        # Their writes were rolled back with those of the failures, so they are made again.
        others = TryResult(Outcome.INTERRUPTED, duration, batch=unnamed_ids[0])

    def judge(running: RunningCall) -> TryResult:
        error = named.get(running.run.job)
        if error is None:
            return others
        _hold_receiver_if_asked(running, error)
        result = _classify_error(running, error, duration)
        if not unnamed_ids:
            result = _record_if_failed(running, result, error)
        elif result.outcome == Outcome.FAILED:
            # The receiver has handled other deliveries, so this is no sign of an outage.
            running.run.errors.append(error)
        _log_first_failure([running], [result], error)
        return result

    return [judge(each) for each in calls]


def _explain_wrong_deliveries(partial_failure: PartialFailure) -> ValueError:
    named = ", ".join(
        str(each) if isinstance(each, Delivery) else repr(each) for each in partial_failure.failures
    )
    error = ValueError(f"PartialFailure must name only deliveries of its batch, and names {named}.")
    return error.with_traceback(partial_failure.__traceback__)


# Describing an error in text that can be stored


def describe_failure(error: BaseException, duration: float | None) -> TryResult:
    """Describe a try that ended in this error, in text that any database can store."""
    frames = _skip_our_frames(
        error.stuck_at if isinstance(error, TimedOut) else error.__traceback__
    )
    message = ""
    with suppress(Exception):
        message = get_config().secrets.mask_within(str(error))
    error_type = storable(type(error).__name__, 200)
    location = storable(_locate_error(frames), 200)
    return TryResult(
        Outcome.FAILED,
        duration,
        _format_traceback(error, frames),
        ErrorSummary(error_type, location, storable(message, 500)),
        wait=error.seconds if isinstance(error, RetryAfter) else None,
        final=isinstance(error, DoNotRetry),
    )


def _skip_our_frames(frames: TracebackType | None) -> TracebackType | None:
    while frames and frames.tb_next:
        package = frames.tb_frame.f_globals.get("__package__") or ""
        if not package.startswith(_OURS):
            break
        frames = frames.tb_next
    return frames


def _format_traceback(error: BaseException, frames: TracebackType | None) -> str:
    text = "".join(traceback.format_exception(type(error), error, frames))
    text = get_config().secrets.mask_within(text)
    if len(text) > _MAX_TRACEBACK_CHARACTERS:
        half = _MAX_TRACEBACK_CHARACTERS // 2 - 5
        text = f"{text[:half]}\n[...]\n{text[-half:]}"
    return storable(text, _MAX_TRACEBACK_CHARACTERS)


def _locate_error(frames: TracebackType | None) -> str:
    """Name the deepest line of the project's code. A library's is the same for many faults."""
    stack = [(frame.f_code, number) for frame, number in traceback.walk_tb(frames)]
    if not stack:
        return ""
    project_stack = [
        (code, number) for code, number in stack if not is_library_file(code.co_filename)
    ]
    code, number = (project_stack or stack)[-1]
    short_path = "/".join(PurePath(code.co_filename).parts[-2:])
    return f"{short_path}:{number} in {code.co_name}"
