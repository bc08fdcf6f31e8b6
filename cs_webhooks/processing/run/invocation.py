"""Calling a receiver once: for one call, or for the calls of a batch."""

import json
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from typing import Any

from django.db import DatabaseError, transaction

from ...common import tracing
from ...conf import get_config
from ...exceptions import PartialFailure
from ...models import Delivery, database, silence
from ...models.transactions import is_conflict, lock_timeout, own_transaction, retry_on_db_error
from ...receivers.calling.connections import connections_restored
from ...receivers.calling.isolation import run_isolated
from ...receivers.registry import ConnectedReceiver
from ..planning.matching import Match
from ..queues import gates
from ..rules.transitions import CallSnapshot, Outcome, TryResult
from ..storage import bursts
from ..storage.job_writer import ClaimLost
from . import failures, late_calls
from .failures import RolledBack
from .state import RunningCall
from .time_limit import TimeLimit

logger = logging.getLogger("cs_webhooks")

MAX_RESULT_BYTES = 64 * 1024
_JOIN_REPEATS = 10


def invoke(calls: Sequence[RunningCall]) -> list[TryResult]:
    """Call the receiver of these running calls, and return a result for each.

    An error that the receiver raises is logged, and becomes the result.
    """
    run, call = calls[0]
    log_fields = {**run.job.log_fields, "receiver": call.receiver}
    with tracing.calling(call.signal, log_fields, run.adapter.traceparent) as span:
        run.context.calling_since = time.monotonic()
        started = time.perf_counter()
        try:
            results = [_call_receiver(calls, started)] * len(calls)
        except (KeyboardInterrupt, ClaimLost):
            raise
        except BaseException as error:  # sys.exit() and a cancelled coroutine are failures too.
            run.target.restore()
            results = failures.judge_error(calls, error, _seconds_since(started))
        run.target.restore()
        span.ended(str(results[0].outcome), results[0].error.type)
    run.context.has_called = True
    return results


def _call_receiver(calls: Sequence[RunningCall], started: float) -> TryResult:
    run, call = calls[0]
    match = run.matches.get(call.key)
    if match is None or match.is_remote:
        return failures.MISSING
    if match.error:
        raise match.error
    if match.declined:
        return TryResult(Outcome.SKIPPED)
    invocation = _Invocation(calls, match, started)
    return invocation.join_burst() if match.joins_burst else invocation.call()


class _Invocation:
    def __init__(self, calls: Sequence[RunningCall], match: Match, started: float) -> None:
        self._calls = calls
        self._run, self._first = calls[0]
        self._match = match
        self._started = started
        self._limit = TimeLimit(self._choose_timeout(), self._first.receiver)
        # These two are set when an atomic receiver has returned.
        self._result: TryResult | None = None
        self._succeeded: list[CallSnapshot] = []

    def call(self) -> TryResult:
        work = self._prepare_work()
        if counted_at := self._run.admission.counted_at.get(self._first.key):
            gates.make_up_for_late_start(self._first.receiver, counted_at)
        call = self._call_atomically if self._match.options.atomic else self._call_plainly
        note_late_end = partial(late_calls.note_late_end, self._calls)
        call_in_time = partial(self._limit.call, partial(call, work), note_late_end)
        try:
            # The receiver's `on_commit` hooks run at the commit, and need a clean context too.
            with silence.watched(False):
                result = run_isolated(call_in_time)
        except BaseException as error:
            result = self._recover_success(error)
        return self._note_success_as_stored(result)

    def join_burst(self) -> TryResult:
        """Joining calls none of the project's code, so it can be repeated after a conflict."""
        assert isinstance(self._run.job, Delivery)
        join = partial(bursts.join, self._run.job, self._first.receiver, self._match.options)

        def try_to_join() -> TryResult:
            self._result = None
            try:
                return self._call_atomically(join)
            except BaseException as error:
                if self._result is None and is_conflict(error):
                    raise RolledBack from error
                return self._recover_success(error)

        for _ in range(_JOIN_REPEATS):
            with suppress(RolledBack):
                return self._note_success_as_stored(try_to_join())
        return self._note_success_as_stored(try_to_join())

    def _choose_timeout(self) -> float | None:
        options = self._match.options
        # SQLite cannot end a hung transaction, whose lock would keep the failure from being stored.
        is_unstoppable = options.atomic and self._run.target.connection.vendor == "sqlite"
        if is_unstoppable or self._match.joins_burst:
            return None
        return options.timeout or get_config().timeout

    def _prepare_work(self) -> Callable[[], object]:
        receiver = self._match.receiver
        assert isinstance(receiver, ConnectedReceiver)
        each_calls = [
            run.adapter.build_arguments(run.writer.stored_calls) for run, _ in self._calls
        ]
        if not self._match.takes_batches:
            return partial(receiver.call, sender=Delivery, **each_calls[0])

        def call_with_batch() -> None:
            events = [arguments["event"] for arguments in each_calls]
            deliveries = [arguments["delivery"] for arguments in each_calls]
            try:
                receiver.call(sender=Delivery, events=events, deliveries=deliveries)
            except PartialFailure as error:
                if error.failures:
                    raise

        return call_with_batch

    def _build_success(self, returned: object) -> TryResult:
        if self._match.joins_burst:
            return TryResult(Outcome.GATHERED, _seconds_since(self._started))
        is_wanted = returned is not None and self._run.catalog.is_prerequisite(self._first.receiver)
        value = _encode_result(returned) if is_wanted else None
        return TryResult(Outcome.SUCCEEDED, _seconds_since(self._started), value=value)

    def _call_plainly(self, work: Callable[[], object]) -> TryResult:
        with connections_restored():
            if self._run.is_in_callers_transaction:
                return self._build_success(_protect_callers_transaction(work))
            return self._build_success(work())

    def _call_atomically(self, work: Callable[[], object]) -> TryResult:
        """Commit the receiver's writes and the record of its success together, or neither."""
        joins_burst = self._match.joins_burst
        connection = self._run.target.connection
        with connections_restored(), ExitStack() as limits, self._open_transaction():
            if connection.vendor == "sqlite":
                # SQLite waits for its write lock only if the transaction begins by writing.
                self._run.writer.check_still_running(self._first)
            # Joining a burst locks a row that every resource needs, so it gets the app's lock
            # timeouts at once. They must not apply to a receiver's own queries, so there they
            # are set only after the receiver has returned.
            if joins_burst:
                self._limit_waits(limits)
            with self._limit.ending_session_if_over(connection):
                result = self._build_success(work())
            self._succeeded = [run.conclude(call, result) for run, call in self._calls]
            self._result = result
            self._run.target.restore()
            if not joins_burst:
                self._limit_waits(limits)
            for (run, call), succeeded in zip(self._calls, self._succeeded, strict=True):
                run.writer.write_success(call, succeeded)
            # The calls' rows are locked now, so whoever finds the time over later sees the commit.
            self._limit.raise_if_over()
        return result

    def _recover_success(self, error: BaseException) -> TryResult:
        """Raise, unless the success was committed before the error.

        An `on_commit` hook can fail or hang after the commit, and so can the connection.
        """
        if isinstance(error, ClaimLost) and len(self._calls) > 1:
            # One delivery of the batch has been discarded or erased.
            raise RolledBack from error
        if self._result is None or isinstance(error, KeyboardInterrupt | ClaimLost):
            raise error
        writer = self._run.writer
        if self._limit.is_over:
            # This write waits for a commit that is under way.
            with suppress(ClaimLost):
                writer.check_still_running(self._first)
        if retry_on_db_error(partial(writer.is_stored, self._succeeded[0])):
            text = "%s was committed for %s, but an error followed"
            logger.error(text, self._first.key, self._run.job, exc_info=error)
            failures.stop_if_host_asks(self._run, error)
            return self._result
        if is_conflict(error):
            raise RolledBack from error
        raise error

    def _note_success_as_stored(self, result: TryResult) -> TryResult:
        for (run, _), succeeded in zip(self._calls, self._succeeded, strict=False):
            run.writer.note_stored(succeeded)
        return result

    def _open_transaction(self) -> AbstractContextManager[object]:
        """A receiver's transaction has the project's isolation level."""
        if self._match.joins_burst:
            return own_transaction()
        return transaction.atomic(self._run.target.alias)

    def _limit_waits(self, limits: ExitStack) -> None:
        if not self._run.is_in_callers_transaction:
            limits.enter_context(lock_timeout(outwait=True))


def _protect_callers_transaction(work: Callable[[], object]) -> object:
    """Call a receiver that does not have `atomic=True`."""
    # A failed query would break the caller's transaction, so it needs a savepoint. After any
    # other error the receiver's writes stay, as they would outside a transaction.
    with transaction.atomic(database()):
        try:
            return work()
        except DatabaseError:
            raise
        except Exception as error:
            raised = error
    raise raised


def _encode_result(value: Any) -> str:
    advice = "Another receiver runs after this one, so what it returns is stored, and must be"
    try:
        size = len(json.dumps(value, allow_nan=False, ensure_ascii=False).encode(errors="replace"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{advice} JSON: {error}") from None
    if size > MAX_RESULT_BYTES:
        raise ValueError(f"{advice} at most {MAX_RESULT_BYTES} bytes of JSON, not {size}.")
    # In ASCII, any database can store it.
    return json.dumps(value)


def _seconds_since(started: float) -> float:
    return round(time.perf_counter() - started, 6)
