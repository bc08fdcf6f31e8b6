"""Waking the calls that are parked at a gate: a probe, all after an outage, or the next in a limit.

Whoever opens a gate checks it at once. While any call is parked there, `Gate.check_at` makes every
runner check it again every few seconds. A check reads all that it needs from the database, so it
also repairs a wake-up that was lost with a killed process.

Jobs are woken after the gate's lock has been released. A claim locks its job and then the gate, so
locking them the other way round here could deadlock.
"""

from datetime import datetime, timedelta

from django.db.models import F, QuerySet
from django.utils import timezone

from ...conf import get_config
from ...models import Call, CallState, Delivery, Gate
from ...models.locks import retry_on_db_error, short_transaction
from ...receivers.registry import all_receivers
from ..planning.matching import list_options_here, waits_out_outages
from ..rules.blockers import Blockers
from ..rules.transitions import Outcome
from ..storage import job_writer, notices
from . import gates, labels, outages

#: `Postpone` is honoured for a day. If a call was throttled for longer than this, that day starts
#: again when the call is woken.
_LONG_WAIT = timedelta(hours=1)
_WOKEN_BY_A_CHECK = (CallState.THROTTLED, CallState.RECEIVER_DOWN)


def check_due_gates() -> None:
    due = Gate.objects.filter(check_at__lte=timezone.now())
    for name in due.values_list("name", flat=True):
        check_gate(name)


def check_gate(name: str) -> list[int]:
    """Wake the receiver's calls that can run now. Return the ids of their deliveries."""
    _end_outage_if_over(name)
    # The probe is chosen among the parked calls, so parking comes first.
    _park_calls_if_down(name)
    gate, call_ids = retry_on_db_error(lambda: _choose_calls_to_wake(name))
    woken = _wake_ahead_of_backlog(call_ids)
    if not gate.down_since:
        woken += _release_after_outage(gate)
    return woken


def wake_throttled_calls(name: str) -> None:
    """Fill the slot that one of the receiver's calls has just left, without a whole check."""
    with short_transaction():
        call_ids = _choose_throttled_calls(gates.lock_gate(name))
    _wake_ahead_of_backlog(call_ids)


def claim_next_check_times() -> list[datetime]:
    """Return the times of the coming checks for which no task has been enqueued yet.

    This is for Celery and Tasks, whose workers do not poll. Each time goes to one caller only.
    """
    without_task = Gate.objects.filter(check_at__isnull=False).exclude(
        task_enqueued_for=F("check_at")
    )
    claimed = []
    for gate in without_task:
        unchanged = without_task.filter(key=gate.key, check_at=gate.check_at)
        if gate.check_at and unchanged.update(task_enqueued_for=gate.check_at):
            claimed.append(gate.check_at)
    return claimed


def _wake_ahead_of_backlog(call_ids: list[int]) -> list[int]:
    """Wake a probe or the calls for free slots, with the due time of the backlog's first job.

    All the receiver's other calls wait for these. At the back of a long backlog, they would leave
    the receiver idle until the whole backlog had run.
    """
    if not call_ids:
        return []
    due = Delivery.objects.filter(next_attempt_at__lte=timezone.now()).order_by("next_attempt_at")
    earliest = due.values_list("next_attempt_at", flat=True).first()
    still_parked = Call.objects.filter(pk__in=call_ids, state__in=_WOKEN_BY_A_CHECK)
    return job_writer.wake_jobs_of(still_parked, earliest)


def _park_calls_if_down(name: str) -> None:
    gate = gates.read_gate(name)
    if gate and gate.down_since:
        not_parked_as_down = (CallState.RETRYING, CallState.THROTTLED)
        waiting = Call.objects.filter(receiver=name, state__in=not_parked_as_down)
        # Parking ends the wait for a retry, so a call that could not be a probe is left alone.
        to_park = waiting.exclude(outcome=Outcome.MISSING)
        to_park = to_park.exclude(signal__in=_list_signals_without_outages(name))
        labels.park_soonest(to_park, name, lambda key: Blockers(down=[key]))


def _list_signals_without_outages(name: str) -> list[str]:
    """Two instances of a class have the same name, and only one may have `outage_after`."""
    receivers = [receiver for receiver in all_receivers() if receiver.name == name]
    return [receiver.signal.name for receiver in receivers if not waits_out_outages(receiver)]


def _end_outage_if_over(name: str) -> None:
    """End an outage that no probe has ended, because of another call or of a change of settings."""
    gate = gates.read_gate(name)
    if gate is None or gate.down_since is None:
        return
    # A call that was already running when the receiver went down may have succeeded.
    last_success = outages.find_last_success(gate)
    has_succeeded = last_success is not None and last_success > gate.down_since
    options = list_options_here(name)
    is_switched_on = get_config().outage_after or any(each.outage_after for each in options)
    is_switched_off = bool(options) and not is_switched_on
    if has_succeeded or is_switched_off:
        outages.record_success(name, announce=has_succeeded)
        notices.send_notices_of_receiver(name)


@short_transaction()
def _choose_calls_to_wake(name: str) -> tuple[Gate, list[int]]:
    """Return the gate and the ids of the calls to wake, and set the time of the next check."""
    gate = gates.lock_gate(name)
    now = timezone.now()
    call_ids = _choose_throttled_calls(gate)
    has_parked_calls = Call.objects.filter(receiver=name, state__in=_WOKEN_BY_A_CHECK).exists()
    # A check cannot wake a job that is running, so it takes another check to reach that job's call.
    needs_another_check = has_parked_calls or _find_calls_still_backing_off(gate).exists()
    gate.check_at = now + gates.CHECK_INTERVAL if needs_another_check else None
    if gate.down_since:
        call_ids += _choose_probe(gate, now)
    gate.save()
    return gate, call_ids


def _choose_probe(gate: Gate, now: datetime) -> list[int]:
    """Choose a call if a probe is due, and set the time of a down gate's next check.

    The choice is made only now, so a discard, erasure or skip cannot take the probe away for long.
    """
    if gate.next_probe_at and gate.next_probe_at > now:
        gate.check_at = gate.next_probe_at
        return []
    gate.check_at = now + gates.CHECK_INTERVAL
    if gates.is_probe_running(gate):
        return []
    parked = gates.find_wakeable_calls(gate, CallState.RECEIVER_DOWN)
    # A call that has failed may have a bad entry, which must not hold back the good ones.
    newest_untried = parked.filter(outcome="").last()
    probe = newest_untried or parked.order_by("changed_at", "position").first()
    if probe is None:
        # The next call that arrives will be the probe.
        gate.check_at = now + timedelta(seconds=outages.LONGEST_PROBE_SECONDS)
        return []
    foreign_key = "delivery_id" if probe.delivery_id else "burst_id"
    gate.probe_job = gates.label_job(foreign_key, probe.position)
    return [probe.pk]


def _choose_throttled_calls(gate: Gate) -> list[int]:
    """Return the ids of the oldest throttled calls, as many as there are free slots."""
    if gate.concurrency is None:
        return []
    options = list_options_here(gate.name)
    has_lost_its_limit = bool(options) and not any(each.concurrency for each in options)
    if has_lost_its_limit:
        gate.concurrency = None
        gate.save(update_fields=["concurrency"])
        return []
    free_slots = gate.concurrency - gates.find_calls(gate, CallState.RUNNING).count()
    oldest = list(gates.find_wakeable_calls(gate, CallState.THROTTLED)[: max(free_slots, 0)])
    now = timezone.now()
    if any(not call.outcome and now - call.changed_at > _LONG_WAIT for call in oldest):
        gate.opened_at = now
        gate.save(update_fields=["opened_at"])
    return [call.pk for call in oldest]


def _release_after_outage(gate: Gate) -> list[int]:
    """Wake all that waits for a receiver that is up, and has no limit that holds it back."""
    woken = job_writer.wake_jobs_of(gates.find_calls(gate, CallState.RECEIVER_DOWN))
    if gate.concurrency is None:
        woken += job_writer.wake_jobs_of(gates.find_calls(gate, CallState.THROTTLED))
    return woken + job_writer.end_waits_and_wake(_find_calls_still_backing_off(gate))


def _find_calls_still_backing_off(gate: Gate) -> QuerySet[Call]:
    """Return the calls that failed before the outage ended, and that were never parked."""
    retrying = gates.find_calls(gate, CallState.RETRYING)
    if gate.recovered_at is None:
        return retrying.none()
    return retrying.filter(changed_at__lt=gate.recovered_at)
