"""The option `previous_names`: moving a renamed receiver's open work to its present name.

A run renames its own job's calls, and a pause counts under any of the names. So nothing is lost or
out of order before this has been done. It gives the receiver one queue and one gate again.
"""

from collections.abc import Sequence
from dataclasses import replace

from django.db.models import F
from django.utils import timezone

from ...common.hashing import hash_name
from ...models import UNFINISHED, Burst, Call, CallState, Gate, Status
from ...models.choices import FINISHED_STATES
from ...models.transactions import own_transaction, retry_on_db_error
from ...receivers.catalog import Catalog
from ..rules.transitions import CallSnapshot, Outcome
from . import gates

# A running call is renamed when it has ended, if it is still open then.
_OPEN_STATES = [
    state
    for state in CallState
    if state == CallState.FAILED or state not in (*FINISHED_STATES, CallState.RUNNING)
]
_OUTAGE_FIELDS = (
    *("failing_since", "failed_resources", "failed_job"),
    *("down_since", "failed_probes", "next_probe_at"),
)


def take_over_previous_names(catalog: Catalog) -> None:
    """Do this for each receiver of this process that has `previous_names`."""
    for previous, present in catalog.renames.items():
        if not catalog.is_only_remote(present):
            _move_gate(previous, present)
            _move_bursts(previous, present)
            _move_calls(previous, present)


def rename_calls(calls: Sequence[CallSnapshot], catalog: Catalog) -> list[CallSnapshot]:
    """Return one job's calls under the present names.

    A job can have got a call for each name before the rename was declared. Only one of them stays.
    """
    renamed = [_rename_call(call, catalog) for call in calls]
    kept = {call.key: call for call in sorted(renamed, key=_rank_by_progress)}
    return [call for call in renamed if call is kept[call.key]]


def _rename_call(call: CallSnapshot, catalog: Catalog) -> CallSnapshot:
    prerequisites = call.prerequisites and list(map(catalog.get_present_name, call.prerequisites))
    name = catalog.get_present_name(call.receiver)
    return replace(call, receiver=name, prerequisites=prerequisites)


def _rank_by_progress(call: CallSnapshot) -> tuple[bool, bool, bool]:
    is_handled = call.state in (CallState.SUCCEEDED, CallState.GATHERED)
    return is_handled, call.state == CallState.RUNNING, not call.finished


def _move_gate(previous: str, present: str) -> None:
    @own_transaction()
    def move() -> None:
        # Every other transaction locks at most one gate, so these two cannot deadlock with it.
        new = gates.lock_gate(present)
        old = gates.lock_gate(previous)
        if old.down_since and not new.down_since:
            for name in _OUTAGE_FIELDS:
                setattr(new, name, getattr(old, name))
        for name in ("recovered_at", "opened_at", "next_start_at", "rate_limited_until"):
            times = filter(None, (getattr(new, name), getattr(old, name)))
            setattr(new, name, max(times, default=None))
        gates.save_gate(new)
        old.delete()

    if Gate.objects.filter(key=hash_name(previous)).exists():
        retry_on_db_error(move)


def _move_bursts(previous: str, present: str) -> None:
    """A burst that is still collecting gets no more deliveries: they join one of the new name."""
    bursts = Burst.objects.filter(
        resource=hash_name(previous),
        held_resource__isnull=True,
        status__in=(*UNFINISHED, Status.FAILED),
    )
    if bursts.exists():
        # The revision keeps a process that has just read a burst from claiming its old resource.
        bursts.update(receiver=present, resource=hash_name(present), revision=F("revision") + 1)


def _move_calls(previous: str, present: str) -> None:
    calls = Call.objects.filter(receiver=previous, state__in=_OPEN_STATES)
    if not calls.exists():
        return
    gates.create_gate(present)
    has_missed_calls = calls.filter(state=CallState.RETRYING, outcome=Outcome.MISSING).exists()
    calls.update(receiver=present)
    if has_missed_calls:
        gates.change_gate(present, _end_waits_for_retries)


def _end_waits_for_retries(gate: Gate) -> None:
    gate.recovered_at = timezone.now()
