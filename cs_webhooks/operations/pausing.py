"""Pausing and resuming a receiver. Its calls wait meanwhile, and use no tries."""

from django.db import IntegrityError
from django.utils import timezone

from ..common.hashing import hash_name
from ..models import AuditRecord, Call, CallState, Pause
from ..models.choices import FINISHED_STATES, QUEUE_STATES, TIMED_STATES
from ..models.transactions import own_transaction, retry_on_db_error
from ..processing.host import peers
from ..processing.queues import gates, labels
from ..receivers.description import describe_connected
from .records import Actor, audit

_STATES_TO_LABEL = {*TIMED_STATES, *QUEUE_STATES, CallState.QUEUED, CallState.ELSEWHERE}


class CannotPause(ValueError):
    """The message says why, in words for the operator."""


def pause(name: str, actor: Actor) -> bool:
    """Return False if the receiver is paused already. A running call is left to finish."""
    _check_that_it_has_calls(name)
    names = peers.read_catalog().list_names(name)
    if Pause.objects.filter(key__in=map(hash_name, names)).exists():
        return False
    states = _STATES_TO_LABEL - {CallState.PAUSED}
    to_label = Call.objects.filter(receiver__in=names, state__in=states)
    try:
        with own_transaction():
            Pause.objects.create(name=name, key=hash_name(name), paused_by=actor.username)
            audit(AuditRecord.Action.PAUSE, actor, to_label.count(), name)
    except IntegrityError:
        return False
    labels.label_soonest(to_label, CallState.PAUSED)
    return True


def resume(name: str, actor: Actor) -> bool:
    """Return False if the receiver was not paused. No call is written: the next poll finds them."""
    names = peers.read_catalog().list_names(name)

    @own_transaction()
    def open_gate() -> bool:
        was_paused, _ = Pause.objects.filter(key__in=[hash_name(each) for each in names]).delete()
        if not was_paused:
            return False
        gate = gates.lock_gate(names[0])
        # Whoever resumes has mended the receiver, so neither a retry nor a probe need wait.
        gate.opened_at = gate.recovered_at = timezone.now()
        if gate.down_since:
            gate.next_probe_at = gate.opened_at
        gates.save_gate(gate)
        audit(AuditRecord.Action.RESUME, actor, _count_waiting_calls(names), name)
        return True

    return retry_on_db_error(open_gate)


def _count_waiting_calls(names: list[str]) -> int:
    """Count the calls behind others in their lines too, because they all run in turn."""
    waiting_states = set(CallState) - {*FINISHED_STATES, CallState.RUNNING}
    return Call.objects.filter(receiver__in=names, state__in=waiting_states).count()


def _check_that_it_has_calls(name: str) -> None:
    """Refuse a receiver that is connected only to notice signals, here or in another process."""
    known = (*describe_connected(), *peers.find_remote_receivers())
    receivers = [receiver for receiver in known if receiver.name == name]
    if receivers and all(receiver.is_on_notice_signal for receiver in receivers):
        signals = " and ".join(sorted({receiver.signal for receiver in receivers}))
        raise CannotPause(
            f"The receiver {name} cannot be paused: {signals} is sent on the spot, so there are "
            "no calls that could gather."
        )
