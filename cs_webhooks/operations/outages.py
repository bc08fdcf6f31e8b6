"""Which receivers are down, keep failing or are too slow, and Try now."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from django.utils import timezone
from django.utils.translation import gettext as _

from ..common.hashing import hash_name
from ..conf import get_config
from ..models import AuditRecord, Call, CallState, Gate
from ..processing.host import peers
from ..processing.planning.matching import list_options_here
from ..processing.queues import busy_threads, gate_checks, gates, outages
from ..receivers.registry import all_receivers
from .error_text import mask_error
from .findings import Finding
from .records import Actor, audit

#: For how long a receiver is reported after it was last seen to keep every thread busy.
_FILLED_THREADS_SHOWN_FOR = timedelta(hours=1)
_OPEN_STATES = (CallState.RETRYING, CallState.FAILED, CallState.RECEIVER_DOWN)


@dataclass(frozen=True)
class GateReport:
    name: str
    #: None while the receiver is up.
    down_since: datetime | None = None
    #: The latest error of an outage or of a series of failures, as one line.
    error: str = ""
    #: In the past if a probe is running, or if there is no call to probe with.
    next_probe_at: datetime | None = None
    #: When a series of failures began that would be an outage with `OUTAGE_AFTER`. Otherwise None.
    failing_since: datetime | None = None
    #: Whether the receiver has lately kept every thread busy while others' calls were due.
    fills_threads: bool = False


def read_reports(*, with_running_calls: bool = False) -> dict[str, GateReport]:
    """Return a report for each receiver that has something wrong. Usually that takes one query.

    `with_running_calls` takes a few more, to find a receiver that fills the threads right now.
    """
    filling_now = busy_threads.find_receiver_filling_threads() if with_running_calls else None
    rows = {gate.name: gate for gate in Gate.objects.order_by("name")}
    if filling_now:
        rows.setdefault(filling_now, Gate(name=filling_now)).filled_threads_at = timezone.now()
    reports = [_build_report(gate) for gate in rows.values()]
    return {report.name: report for report in reports if report != GateReport(report.name)}


def list_problems(reports: dict[str, GateReport]) -> list[Finding]:
    text = _(
        "The receiver {name} is down: {error}. Its calls wait without using tries, and run when "
        "a probe succeeds."
    )
    return [
        Finding("receiver_down", text.format(name=report.name, error=report.error.rstrip(".")))
        for report in reports.values()
        if report.down_since
    ]


def list_warnings(reports: dict[str, GateReport]) -> list[Finding]:
    failing = _(
        "The receiver {name} has failed on {count} or more resources in a row: {error}. Set "
        "OUTAGE_AFTER, so that its calls wait for the end of an outage and keep their tries."
    )
    slow = _(
        "The receiver {name} has kept all threads busy while other receivers' calls were due. "
        "Give it the option concurrency, with a number below the number of threads."
    )
    found = []
    for report in reports.values():
        if report.failing_since:
            message = failing.format(
                name=report.name, count=outages.WARN_AFTER_RESOURCES, error=report.error.rstrip(".")
            )
            found.append(Finding("receiver_failing", message))
        if report.fills_threads:
            found.append(Finding("fills_threads", slow.format(name=report.name)))
    return found


def try_now(name: str, actor: Actor) -> list[int] | None:
    """Make the next probe due. Return the ids of the deliveries woken, or None if it is not down.

    The list is empty if a probe is running already, or if the probe is a burst or there is none.
    """
    down = Gate.objects.filter(key=hash_name(name), down_since__isnull=False)
    now = timezone.now()
    if not down.update(next_probe_at=now, check_at=now):
        return None
    woken = gate_checks.check_gate(name)
    audit(AuditRecord.Action.RETRY, actor, len(woken), f"Try now: {name}")
    return woken


def _build_report(gate: Gate) -> GateReport:
    shown_since = timezone.now() - _FILLED_THREADS_SHOWN_FOR
    fills_threads = gate.filled_threads_at is not None and gate.filled_threads_at > shown_since
    if gate.down_since and _is_still_in_use(gate):
        return GateReport(
            gate.name,
            down_since=gate.down_since,
            error=_read_error(gate),
            next_probe_at=gate.next_probe_at,
            fills_threads=fills_threads,
        )
    if _is_failing_without_outages(gate):
        return GateReport(
            gate.name,
            error=_read_error(gate),
            failing_since=gate.failing_since,
            fills_threads=fills_threads,
        )
    return GateReport(gate.name, fills_threads=fills_threads)


def _read_error(gate: Gate) -> str:
    return mask_error(outages.read_latest_error(gate)) or _("the error is no longer in the log")


def _is_still_in_use(gate: Gate) -> bool:
    """A receiver that was removed while it was down can never recover, so it is not reported."""
    if any(receiver.name == gate.name for receiver in all_receivers()):
        return True
    if gates.find_calls(gate, CallState.RECEIVER_DOWN).exists():
        return True
    return any(receiver.name == gate.name for receiver in peers.find_remote_receivers())


def _is_failing_without_outages(gate: Gate) -> bool:
    if len(gate.failed_resources) < outages.WARN_AFTER_RESOURCES or get_config().outage_after:
        return False
    if any(options.outage_after for options in list_options_here(gate.name)):
        return False
    if len(outages.list_failures_since_last_success(gate)) < outages.WARN_AFTER_RESOURCES:
        return False
    # The warning ends when an operator has discarded the failed calls.
    return Call.objects.filter(receiver=gate.name, state__in=_OPEN_STATES).exists()
