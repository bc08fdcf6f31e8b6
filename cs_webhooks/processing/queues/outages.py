"""When a receiver counts as down, when it is probed, and when it is up again.

A receiver is down once its tries on `outage_after` different resources have failed with no success
between. Its calls then wait in its queue, and now and then one is made as a probe. A probe that
raises uses no try, unless it raises `DoNotRetry` or its process dies. Any success ends the outage.

Each change is made with the gate's row locked, and stores its notice in the same transaction. So
`receiver_down` and `receiver_recovered` are sent once for each outage, however many processes run.
"""

from datetime import datetime, timedelta
from enum import Enum, auto

from django.utils import timezone

from ...common.text import printable
from ...conf.clock import moment
from ...models import Call, CallState, Gate, Job
from ...models.gates import CLOCK_TOLERANCE
from ...models.transactions import short_transaction
from ...receivers.catalog import Catalog
from ...signals import receiver_down, receiver_recovered
from ..rules.transitions import CallSnapshot, ErrorSummary, TryResult
from ..storage import notices
from . import gates

#: Without `OUTAGE_AFTER`, a series of failures on this many resources still gives a warning.
WARN_AFTER_RESOURCES = 5
_FIRST_PROBE_SECONDS = 5
_LONGEST_PROBE_SECONDS = 60
# `RetryAfter(0)` must not make the probes spin.
_SHORTEST_PROBE_SECONDS = 1


class FailureEffect(Enum):
    #: The receiver is up. The failure uses a try.
    ORDINARY = auto()
    #: The failure uses a try, and the receiver is down from now on.
    BEGAN_OUTAGE = auto()
    #: The receiver was down already. The failure uses no try.
    DURING_OUTAGE = auto()


def record_failure(
    job: Job, call: CallSnapshot, result: TryResult, outage_after: int | None, *, is_probe: bool
) -> FailureEffect:
    """Count a running call's failure towards an outage. `DoNotRetry` is not passed here."""
    # A call that has failed on its own before may simply have a bad entry, and says nothing new.
    counts = call.tries == 1 or bool(call.failed_as_probe)
    may_be_down = is_probe or outage_after is not None
    if not counts and not may_be_down:
        return FailureEffect.ORDINARY
    now = timezone.now()
    failed_job = f"{job.foreign_key}={job.pk}"
    with short_transaction():
        gate = gates.lock_gate(call.receiver)
        if gate.down_since and may_be_down:
            if is_probe:
                gate.failed_probes += 1
                gate.failed_job = failed_job
                _schedule_probe(gate, now, result.wait)
                gates.save_gate(gate)
            return FailureEffect.DURING_OUTAGE
        if not counts:
            return FailureEffect.ORDINARY
        _add_to_series_of_failures(gate, job.resource, now, outage_after)
        gate.failed_job = failed_job
        goes_down = outage_after is not None and len(gate.failed_resources) >= outage_after
        if goes_down:
            _begin_outage(gate, now, result)
        gates.save_gate(gate)
    return FailureEffect.BEGAN_OUTAGE if goes_down else FailureEffect.ORDINARY


@short_transaction()
def record_success(name: str, *, announce: bool = True) -> bool:
    """End the receiver's series of failures. Return True if that has ended an outage.

    No call is written. The receiver's queue is open from now on, and the next poll reads it.
    """
    gate = gates.lock_gate(name)
    down_since = gate.down_since
    gate.failing_since = None
    gate.failed_resources = {}
    gate.failed_job = ""
    if down_since:
        gate.down_since = None
        gate.next_probe_at = None
        gate.recovered_at = timezone.now()
        gate.opened_at = gate.recovered_at
        if announce:
            notices.build_outage_notice(receiver_recovered, name, down_since).save()
    gates.save_gate(gate)
    return down_since is not None


def end_outage_if_over(gate: Gate, catalog: Catalog) -> bool:
    """End an outage that no probe has ended, because of another call or of a change of settings."""
    if gate.down_since is None:
        return False
    # A call that was already running when the receiver went down may have succeeded.
    last_success = find_last_success(gate)
    has_succeeded = last_success is not None and last_success > gate.down_since
    has_outages = catalog.find_limits(gate.name).has_outages
    is_switched_off = catalog.is_connected(gate.name) and not has_outages
    if not has_succeeded and not is_switched_off:
        return False
    record_success(gate.name, announce=has_succeeded)
    notices.send_notices_of_receiver(gate.name)
    return True


def note_probe_start(gate: Gate, *, is_last_still_running: bool) -> None:
    """Set the time of the next probe, in case this one hangs or raises `Postpone`."""
    if is_last_still_running:
        gate.failed_probes += 1
    _schedule_probe(gate, timezone.now(), None)


def list_failures_since_last_success(gate: Gate) -> dict[str, float]:
    """Return the part of `Gate.failed_resources` that no success has followed.

    A call that began before the first failure does not know of it, and so does not clear the list.
    """
    if not gate.failed_resources:
        return {}
    last_success = find_last_success(gate)
    cutoff = last_success.timestamp() if last_success else 0
    return {resource: time for resource, time in gate.failed_resources.items() if time >= cutoff}


def find_last_success(gate: Gate) -> datetime | None:
    successes = Call.objects.filter(receiver=gate.name, state=CallState.SUCCEEDED)
    # A success from a clock that was ahead would seem to follow every failure.
    successes = successes.filter(changed_at__lt=timezone.now() + CLOCK_TOLERANCE)
    return successes.order_by("changed_at").values_list("changed_at", flat=True).last()


def read_latest_error(gate: Gate) -> str:
    """Return the error of the gate's latest failure. It is empty if that job has been deleted."""
    foreign_key, _, pk = gate.failed_job.partition("=")
    if not pk:
        return ""
    calls = Call.objects.filter(receiver=gate.name, **{foreign_key: int(pk)}).exclude(error_type="")
    call = calls.order_by("changed_at").last()
    return describe_error(ErrorSummary(call.error_type, message=call.error_message)) if call else ""


def describe_error(error: ErrorSummary) -> str:
    """Return the error as one line of text."""
    parts = [part for part in (error.type, error.message) if part]
    return printable(": ".join(parts))


def _add_to_series_of_failures(
    gate: Gate, resource: str, now: datetime, outage_after: int | None
) -> None:
    failures = list_failures_since_last_success(gate)
    is_same_series = gate.failing_since and len(failures) == len(gate.failed_resources)
    failures[resource] = now.timestamp()
    if not is_same_series:
        gate.failing_since = moment(min(failures.values()))
    # Without outages the series can be endless, and only its latest failures are needed.
    latest = sorted(failures, key=failures.__getitem__)[-(outage_after or WARN_AFTER_RESOURCES) :]
    gate.failed_resources = {each: failures[each] for each in latest}


def _begin_outage(gate: Gate, now: datetime, failure: TryResult) -> None:
    gate.down_since = now
    gate.failed_probes = 0
    _schedule_probe(gate, now, failure.wait)
    error = describe_error(failure.error)
    notices.build_outage_notice(receiver_down, gate.name, now, error).save()


def _schedule_probe(gate: Gate, now: datetime, retry_after: float | None) -> None:
    if retry_after is None:
        doublings = min(gate.failed_probes, 10)
        seconds: float = min(_FIRST_PROBE_SECONDS * 2**doublings, _LONGEST_PROBE_SECONDS)
    else:
        seconds = max(retry_after, _SHORTEST_PROBE_SECONDS)
    gate.next_probe_at = now + timedelta(seconds=seconds)
