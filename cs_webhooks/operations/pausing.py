"""Pausing and resuming a receiver. Its calls wait meanwhile, and use no tries."""

from django.db import IntegrityError
from django.utils import timezone

from ..common.hashing import hash_name
from ..models import (
    AuditRecord,
    Call,
    CallState,
    Receiver,
)
from ..models.choices import FINISHED_STATES, TIMED_STATES
from ..models.locks import own_transaction, retry_on_db_error
from ..processing.host import peers
from ..processing.queues import gates, labels
from ..processing.rules.blockers import Blockers
from ..processing.storage import job_writer
from ..receivers.description import describe_connected
from .records import Actor, audit

_STATES_TO_PARK = (
    *TIMED_STATES,
    CallState.QUEUED,
    CallState.ELSEWHERE,
    CallState.RECEIVER_DOWN,
    CallState.THROTTLED,
)


class CannotPause(ValueError):
    """The message says why, in words for the operator."""


def pause(name: str, actor: Actor) -> bool:
    """Return False if the receiver is paused already. A running call is left to finish."""
    _check_that_it_has_calls(name)
    to_park = Call.objects.filter(receiver=name, state__in=_STATES_TO_PARK)
    try:
        with own_transaction():
            Receiver.objects.create(name=name, key=hash_name(name), paused_by=actor.username)
            audit(AuditRecord.Action.PAUSE, actor, to_park.count(), name)
    except IntegrityError:
        return False
    labels.park_soonest(to_park, name, lambda key: Blockers(paused=[key]))
    return True


def resume(name: str, actor: Actor) -> list[int] | None:
    """Return the ids of the deliveries that are now due, or None if the receiver was not paused."""

    @own_transaction()
    def delete_pause_and_wake() -> list[int] | None:
        was_paused, _ = Receiver.objects.filter(key=hash_name(name)).delete()
        if not was_paused:
            return None
        waiting_count = _count_waiting_calls(name)
        ids = job_writer.wake_jobs_of(Call.objects.filter(receiver=name, state=CallState.PAUSED))
        gate = gates.lock_gate(name)
        gate.opened_at = timezone.now()
        if gate.down_since:
            # Whoever resumes has mended the receiver, so its probe need not wait.
            gate.next_probe_at = gate.opened_at
            gate.check_at = gate.opened_at
        gate.save()
        audit(AuditRecord.Action.RESUME, actor, waiting_count, name)
        return ids

    return retry_on_db_error(delete_pause_and_wake)


def _count_waiting_calls(name: str) -> int:
    """Count the calls behind others in their lines too, because they all run in turn."""
    waiting_states = set(CallState) - {*FINISHED_STATES, CallState.RUNNING}
    return Call.objects.filter(receiver=name, state__in=waiting_states).count()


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
