"""When a receiver counts as down, when it is probed, and when it is up again.

A receiver is down once its first tries on `outage_after` different resources have failed with no
success between. gates.py then parks its calls. One call at a time is made as a probe. A probe that
raises uses no try, unless it raises `DoNotRetry` or its process dies. Any success ends the outage.

Each change is made with the gate's row locked, and stores its notice in the same transaction. So
`receiver_down` and `receiver_recovered` are sent once for each outage, however many processes run.
"""

from datetime import datetime, timedelta
from enum import Enum, auto

from django.db.models import Max
from django.utils import timezone

from ...common.text import printable
from ...conf.clock import moment
from ...models import CallState, Gate, Job
from ...models.locks import short_transaction
from ...signals import receiver_down, receiver_recovered
from ..rules.transitions import FAILURES, CallSnapshot, ErrorSummary, TryResult
from ..storage import notices
from . import gates

#: Without `OUTAGE_AFTER`, a series of failures on this many resources still gives a warning.
WARN_AFTER_RESOURCES = 5
_FIRST_PROBE_SECONDS = 5
LONGEST_PROBE_SECONDS = 60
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
    # A call that has failed before may simply have a bad entry, and says nothing new.
    is_first_try = call.tries == 1 and call.outcome not in FAILURES
    may_be_down = is_probe or outage_after is not None
    if not is_first_try and not may_be_down:
        return FailureEffect.ORDINARY
    now = timezone.now()
    with short_transaction():
        gate = gates.lock_gate(call.receiver)
        if gate.down_since and may_be_down:
            if is_probe:
                gate.failed_probes += 1
                gate.failed_job = gates.label_job(job.foreign_key, job.pk)
                _schedule_probe(gate, now, result.wait)
                gate.save()
            return FailureEffect.DURING_OUTAGE
        if not is_first_try:
            return FailureEffect.ORDINARY
        _add_to_series_of_failures(gate, job.resource, now, outage_after)
        gate.failed_job = gates.label_job(job.foreign_key, job.pk)
        goes_down = outage_after is not None and len(gate.failed_resources) >= outage_after
        if goes_down:
            _begin_outage(gate, now, result)
        gate.save()
    return FailureEffect.BEGAN_OUTAGE if goes_down else FailureEffect.ORDINARY


@short_transaction()
def record_success(name: str, *, announce: bool = True) -> bool:
    """End the receiver's series of failures. Return True if that has ended an outage."""
    gate = gates.lock_gate(name)
    down_since = gate.down_since
    gate.failing_since = None
    gate.failed_resources = {}
    gate.failed_job = ""
    if down_since:
        gate.down_since = None
        gate.next_probe_at = None
        gate.probe_job = ""
        gate.recovered_at = timezone.now()
        gate.opened_at = gate.recovered_at
        # The check wakes the parked calls. Any process makes it, should this one die first.
        gate.check_at = gate.recovered_at
        if announce:
            notices.build_outage_notice(receiver_recovered, name, down_since).save()
    gate.save()
    return down_since is not None


def record_probe_start(name: str, job: Job) -> None:
    """Call this in the transaction that starts the probe, which has the gate locked."""
    gate = gates.lock_gate(name)
    gate.probe_job = gates.label_job(job.foreign_key, job.pk)
    # This time holds if the probe neither fails nor succeeds, as when it raises `Postpone`.
    _schedule_probe(gate, timezone.now(), None)
    gate.save()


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
    successes = gates.find_calls(gate, CallState.SUCCEEDED)
    time: datetime | None = successes.aggregate(time=Max("changed_at"))["time"]
    return time


def read_latest_error(gate: Gate) -> str:
    """Return the error of the gate's latest failure. It is empty if that job has been deleted."""
    calls = gates.find_calls_of_job(gate, gate.failed_job).exclude(error_type="")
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
    # The check parks the calls that are waiting for a retry.
    gate.check_at = now
    error = describe_error(failure.error)
    notices.build_outage_notice(receiver_down, gate.name, now, error).save()


def _schedule_probe(gate: Gate, now: datetime, retry_after: float | None) -> None:
    if retry_after is None:
        doublings = min(gate.failed_probes, 10)
        seconds: float = min(_FIRST_PROBE_SECONDS * 2**doublings, LONGEST_PROBE_SECONDS)
    else:
        seconds = max(retry_after, _SHORTEST_PROBE_SECONDS)
    gate.next_probe_at = now + timedelta(seconds=seconds)
    gate.check_at = gate.next_probe_at
