"""Deciding whether a call of a claimed job starts now, or joins its receiver's queue."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from django.utils import timezone

from ...models import CallState, Gate, Job
from ...models.choices import QUEUE_STATES
from ...models.gate_sql import GateRow, is_any_gate_in_the_way, read_gate_rows
from ...receivers.catalog import Catalog, Limits
from ..host.lost_threads import has_too_many_abandoned_calls
from ..rules.formats import RunRequest
from ..rules.gates import count_start
from ..rules.transitions import FAILURES, CallSnapshot
from ..storage import run_requests
from . import gates, outages

#: `Postpone` is honoured for a day. If a call has waited for a limit for longer than this, that day
#: starts again when the call does.
_LONG_WAIT = timedelta(hours=1)


@dataclass
class QueueTurn:
    """Says that a job is being run because its call is next in this receiver's queue."""

    receiver: str
    #: Whether the calls of several jobs are being started, to make one batch.
    is_batch: bool = False
    #: The `batch` of those calls, once the first has started.
    batch: int | None = None
    #: The `line_name` of the batch's function. Two instances of a class share a name and a queue.
    function: str | None = None
    #: Called when a call has started, so that the gate tells the truth again.
    on_start: Callable[[], None] = lambda: None


class Admission:
    """The gates of one job's calls, for the length of one run."""

    def __init__(
        self,
        job: Job,
        catalog: Catalog,
        limits: Mapping[str, Limits | None],
        turn: QueueTurn | None,
    ) -> None:
        """`limits` is by the calls' keys. None is for a call that only a pause stops."""
        self._job = job
        self._catalog = catalog
        self._limits = limits
        self.turn = turn
        #: The retry or replay that the run carries out, if any.
        self.request: RunRequest | None = None
        self._rows: dict[str, GateRow] = {}
        self._locked: Gate | None = None
        self._left_in_queue: set[str] = set()
        #: The keys of the calls that were started as probes.
        self.probes: set[str] = set()
        #: The keys of the calls whose success would end a series of failures.
        self.failing: set[str] = set()
        #: For the key of each call that has been counted against a `rate_limit`, when that was.
        self.counted_at: dict[str, datetime] = {}

    def get_limits(self, key: str) -> Limits:
        return self._limits.get(key) or Limits()

    def always_needs_gate(self, key: str, receiver: str) -> bool:
        """Whether `is_any_gate_in_the_way` is not enough to let this call start."""
        limits = self.get_limits(key)
        has_limits = limits.limits_starts or limits.batch_size is not None
        return has_limits or has_too_many_abandoned_calls(receiver)

    def read_gates(self, calls: Sequence[CallSnapshot]) -> list[CallSnapshot]:
        """Read the gates of the job's unfinished calls, and return all its calls.

        A retry that failed before its receiver recovered is returned as due.
        """
        self.forget_gates()
        self._read([call.receiver for call in calls if not call.finished])
        if self.turn and not self.request:
            # In one queue's turn, a call in another's stays there, and waits for its own turn.
            self._left_in_queue = _list_receivers_in_queues(calls) - {self.turn.receiver}
        return [self._end_wait_if_recovered(call) for call in calls]

    def forget_gates(self) -> None:
        """Call this after each write of the run. The next call may take any time."""
        self._rows = {}
        self._locked = None

    def end_turn(self) -> None:
        self.turn = None

    def list_closed_gates(self, calls: Sequence[CallSnapshot]) -> dict[str, CallState]:
        """Return the state of each call that `read_gates` has found a closed gate for."""
        states = {call.key: self._choose_state(call) for call in calls if not call.finished}
        return {key: state for key, state in states.items() if state}

    def admit(self, call: CallSnapshot, begin_transaction: Callable[[], None]) -> CallState | None:
        """Return None if the call may start now, and else its state in the receiver's queue.

        The caller must start the call in the transaction that `begin_transaction` opens.
        """
        name = call.receiver
        self.probes.discard(call.key)
        if name not in self._rows and not self._needs_lock(call):
            names = self._catalog.list_names(name)
            if not self.always_needs_gate(call.key, name) and not is_any_gate_in_the_way(names):
                return None
            self._read([name])
        state = self._choose_state(call) if name in self._rows else None
        if state is None and self._needs_lock(call):
            if self._locked:
                # Two transactions could lock two gates in opposite orders.
                return CallState.THROTTLED
            begin_transaction()
            self._locked = gates.lock_gate(name)
            self._read([name])
            state = self._choose_state(call)
        if state is None:
            self._record_start(call)
        return state

    def create_missing_gates(
        self, calls: Sequence[CallSnapshot], stored_calls: Sequence[CallSnapshot]
    ) -> None:
        """Call this before calls are stored, so that a poll will find those that join a queue."""
        joining = _list_receivers_in_queues(calls) - _list_receivers_in_queues(stored_calls)
        for name in sorted(joining):
            if name not in self._rows or self._rows[name].gate.pk is None:
                gates.create_gate(name)

    def _read(self, names: Sequence[str]) -> None:
        unique = list(dict.fromkeys(names))
        rows = read_gate_rows([self._catalog.list_names(name) for name in unique], self._job)
        self._rows.update(zip(unique, rows, strict=True))

    def _choose_state(self, call: CallSnapshot) -> CallState | None:
        row = self._rows[call.receiver]
        limits = self._limits.get(call.key, Limits())
        if limits is None:
            return CallState.PAUSED if row.is_paused else None
        if self.turn and self._joins_started_batch(call):
            is_same_function = self._name_function(call) == self.turn.function
            return None if is_same_function else CallState.BATCHING
        is_manual = run_requests.is_asked_for_by_operator(self.request, call.receiver)
        verdict = gates.judge(call.receiver, row, limits, is_manual=is_manual)
        if verdict.state or self._has_turn(call):
            return verdict.state
        if verdict.is_probe:
            # A call that has just arrived is the newest untried one, which a poll would choose.
            return None if is_manual or not call.outcome else CallState.RECEIVER_DOWN
        if limits.batch_size:
            return CallState.BATCHING
        is_behind_others = row.has_older_call and not row.gate.down_since
        if is_behind_others or call.receiver in self._left_in_queue:
            return CallState.THROTTLED
        return None

    def _has_turn(self, call: CallSnapshot) -> bool:
        return self.turn is not None and self.turn.receiver == call.receiver

    def _joins_started_batch(self, call: CallSnapshot) -> bool:
        return self.turn is not None and self._has_turn(call) and self.turn.batch is not None

    def _name_function(self, call: CallSnapshot) -> str | None:
        receivers = self._catalog.list_receivers()
        return next((each.line_name for each in receivers if each.key == call.key), None)

    def _needs_lock(self, call: CallSnapshot) -> bool:
        if self._joins_started_batch(call):
            return False
        return self.get_limits(call.key).limits_starts or self._is_down(call)

    def _is_down(self, call: CallSnapshot) -> bool:
        row = self._rows.get(call.receiver)
        return bool(row and row.gate.down_since and self.get_limits(call.key).has_outages)

    def _record_start(self, call: CallSnapshot) -> None:
        row = self._rows[call.receiver]
        if row.gate.failing_since:
            self.failing.add(call.key)
        if self.turn and self.turn.is_batch:
            self.turn.function = self._name_function(call)
        gate = self._locked
        if gate is None or gate.name != call.receiver:
            return
        before = vars(gate).copy()
        now = timezone.now()
        rate = self.get_limits(call.key).rate
        if rate and not (self.turn and self.turn.is_batch):
            gate.next_start_at = count_start(gate.next_start_at, rate, now)
            self.counted_at[call.key] = now
        if self._is_down(call):
            self.probes.add(call.key)
            outages.note_probe_start(gate, is_last_still_running=row.running > 0)
        if self._has_turn(call) and _has_waited_long_for_a_limit(call, gate):
            gate.opened_at = now
        if vars(gate) != before:
            gates.save_gate(gate)

    def _end_wait_if_recovered(self, call: CallSnapshot) -> CallSnapshot:
        if call.finished or call.outcome not in FAILURES or call.due_at is None:
            return call
        recovered_at = gates.get_recovery_time(self._rows[call.receiver].gate)
        failed_before_recovery = recovered_at is not None and call.changed_at < recovered_at
        is_to_be_probe = self._has_turn(call) and self._is_down(call)
        if failed_before_recovery or is_to_be_probe:
            return replace(call, due_at=min(call.due_at, timezone.now()))
        return call


def _list_receivers_in_queues(calls: Sequence[CallSnapshot]) -> set[str]:
    return {call.receiver for call in calls if call.state in QUEUE_STATES}


def _has_waited_long_for_a_limit(call: CallSnapshot, gate: Gate) -> bool:
    """A wait that `RateLimited` caused does not count, or a service could refuse for ever."""
    if call.outcome or (gate.rate_limited_until and gate.rate_limited_until > call.changed_at):
        return False
    return timezone.now() - call.changed_at > _LONG_WAIT
