"""The option `previous_names`: moving a renamed receiver's open work to its present name.

A run renames its own job's calls, and a pause counts under any of the names. So nothing is lost or
out of order before this has been done. It gives the receiver one queue and one gate again.
"""

from django.utils import timezone

from ...common.hashing import hash_name
from ...models import UNFINISHED, Burst, Call, CallState, Gate, Status
from ...models.choices import FINISHED_STATES
from ...models.locks import own_transaction, retry_on_db_error
from ...receivers.catalog import Catalog
from ..rules.transitions import Outcome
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
            _move_calls(previous, present)


def _move_gate(previous: str, present: str) -> None:
    @own_transaction()
    def move() -> None:
        # Every other transaction locks at most one gate, so these two cannot deadlock with it.
        new = gates.lock_gate(present)
        old = gates.lock_gate(previous)
        if old.down_since and not new.down_since:
            for name in _OUTAGE_FIELDS:
                setattr(new, name, getattr(old, name))
        for name in ("recovered_at", "opened_at", "rate_limited_until"):
            setattr(new, name, getattr(new, name) or getattr(old, name))
        gates.save_gate(new)
        old.delete()

    if Gate.objects.filter(key=hash_name(previous)).exists():
        retry_on_db_error(move)


def _move_calls(previous: str, present: str) -> None:
    calls = Call.objects.filter(receiver=previous, state__in=_OPEN_STATES)
    if not calls.exists():
        return
    gates.create_gate(present)
    has_missed_calls = calls.filter(state=CallState.RETRYING, outcome=Outcome.MISSING).exists()
    open_bursts = Burst.objects.filter(
        resource=hash_name(previous),
        held_resource__isnull=True,
        progress__isnull=False,
        status__in=(*UNFINISHED, Status.FAILED),
    )
    open_bursts.update(receiver=present, resource=hash_name(present))
    calls.update(receiver=present)
    if has_missed_calls:
        gates.change_gate(present, _end_waits_for_retries)


def _end_waits_for_retries(gate: Gate) -> None:
    gate.recovered_at = timezone.now()
