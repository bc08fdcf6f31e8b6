"""Reading, locking and changing the receivers' gates. `rules.gates` says what a gate is.

The usual call of a receiver without limits locks no gate. A transaction that does lock one locks no
second, and locks it after its job.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

from django.db import Error, connections
from django.db.models import F
from django.utils import timezone

from ...common.hashing import hash_name
from ...models import Gate, database
from ...models.gate_sql import GateRow, read_gate_rows
from ...models.transactions import short_transaction
from ...receivers.catalog import Limits
from ..host.lost_threads import has_too_many_abandoned_calls
from ..rules.gates import RATE_MARGIN_SECONDS, GateFacts, Verdict, check_gate, count_start


def judge(name: str, row: GateRow, limits: Limits, *, is_manual: bool = False) -> Verdict:
    """Say whether the receiver takes a call now, and if not, until when."""
    facts = GateFacts(
        is_paused=row.is_paused,
        is_down=row.gate.down_since is not None,
        next_probe_at=row.gate.next_probe_at,
        running=row.running,
        next_start_at=row.gate.next_start_at,
        rate_limited_until=row.gate.rate_limited_until,
        has_lost_too_many_threads=has_too_many_abandoned_calls(name),
    )
    return check_gate(facts, limits, timezone.now(), is_manual=is_manual)


def get_recovery_time(gate: Gate) -> datetime | None:
    """Return the time before which a failed call need not sit out its retry delay."""
    is_plausible = gate.recovered_at is not None and gate.recovered_at <= timezone.now()
    return gate.recovered_at if is_plausible else None


def read_gate(name: str) -> Gate | None:
    return Gate.objects.filter(key=hash_name(name)).first()


def create_gate(name: str) -> None:
    """A poll finds a queue by its gate, so a receiver needs a row before a call joins its queue."""
    Gate.objects.bulk_create([Gate(key=hash_name(name), name=name)], ignore_conflicts=True)


def lock_gate(name: str) -> Gate:
    """Lock the receiver's row until the transaction ends. The row is made if it is missing."""
    rows = Gate.objects.filter(key=hash_name(name))
    if not connections[database()].features.has_select_for_update:
        # SQLite has one lock, which a transaction takes by writing.
        rows.update(name=F("name"))
    found = list(rows.select_for_update())
    if not found:
        create_gate(name)
        found = list(rows.select_for_update())
    found[0].correct_future_times(timezone.now())
    return found[0]


def save_gate(gate: Gate) -> None:
    gate.changed_at = timezone.now()
    gate.save(force_update=True)


@short_transaction()
def change_gate(name: str, change: Callable[[Gate], None]) -> None:
    gate = lock_gate(name)
    change(gate)
    save_gate(gate)


def hold_calls(name: str, seconds: float) -> None:
    """Start none of the receiver's calls for this long. Of two such holds, the later end counts."""
    until = timezone.now() + timedelta(seconds=seconds)

    def hold(gate: Gate) -> None:
        gate.rate_limited_until = max(gate.rate_limited_until or until, until)

    change_gate(name, hold)


@short_transaction()
def start_batch(names: Sequence[str], limits: Limits) -> bool:
    """Count a batch against the receiver's rate. Return False if its gate has closed meanwhile.

    Claiming a batch's jobs takes time, so its start is counted only when that has been done.
    """
    gate = lock_gate(names[0])
    [row] = read_gate_rows([names])
    # The batch took its `concurrency` slot with its first call.
    if judge(names[0], row, replace(limits, concurrency=None)) != Verdict():
        return False
    assert limits.rate is not None
    gate.next_start_at = count_start(gate.next_start_at, limits.rate, timezone.now())
    save_gate(gate)
    return True


def make_up_for_late_start(name: str, counted_at: datetime) -> None:
    """Call this just before the receiver. If that is late, the following starts are as late."""
    lag = timezone.now() - counted_at

    def delay(gate: Gate) -> None:
        gate.next_start_at = gate.next_start_at and gate.next_start_at + lag

    if lag.total_seconds() > RATE_MARGIN_SECONDS:
        # The call has been counted, and is made whatever becomes of this.
        with suppress(Error):
            change_gate(name, delay)
