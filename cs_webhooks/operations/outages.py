"""Which receivers are down, keep failing or are too slow, and Try now."""

from dataclasses import dataclass, replace
from datetime import datetime

from django.utils import timezone
from django.utils.translation import gettext as _

from ..common.hashing import hash_name
from ..conf import get_config
from ..models import AuditRecord, Call, CallState, Gate
from ..models.choices import QUEUE_STATES
from ..processing.host import peers
from ..processing.queues import outages
from . import waits
from .error_text import mask_error
from .findings import Finding
from .records import Actor, audit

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
    #: Whether the receiver keeps every thread busy while other receivers' calls are due.
    fills_threads: bool = False


def read_reports(*, with_running_calls: bool = False) -> dict[str, GateReport]:
    """Return a report for each receiver that has something wrong. Usually that takes one query.

    `with_running_calls` takes a few more, to find a receiver that fills the threads right now.
    """
    reports = [_build_report(gate) for gate in Gate.objects.order_by("name")]
    by_name = {report.name: report for report in reports if report != GateReport(report.name)}
    if with_running_calls and (name := waits.find_receiver_filling_threads()):
        by_name[name] = replace(by_name.get(name, GateReport(name)), fills_threads=True)
    return by_name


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
        "The receiver {name} keeps all threads busy while other receivers' calls are due. "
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


def try_now(name: str, actor: Actor) -> bool:
    """Make the next probe due. Return False if the receiver is not down."""
    down = Gate.objects.filter(key=hash_name(name), down_since__isnull=False)
    if not down.update(next_probe_at=timezone.now()):
        return False
    has_call_to_probe = Call.objects.filter(receiver=name, state__in=QUEUE_STATES).exists()
    audit(AuditRecord.Action.RETRY, actor, int(has_call_to_probe), f"Try now: {name}")
    return True


def _build_report(gate: Gate) -> GateReport:
    # A receiver that was removed while it was down can never recover.
    if gate.down_since and peers.read_catalog().is_connected(gate.name):
        return GateReport(
            gate.name,
            down_since=gate.down_since,
            error=_read_error(gate),
            next_probe_at=gate.next_probe_at,
        )
    if _is_failing_without_outages(gate):
        return GateReport(gate.name, error=_read_error(gate), failing_since=gate.failing_since)
    return GateReport(gate.name)


def _read_error(gate: Gate) -> str:
    return mask_error(outages.read_latest_error(gate)) or _("the error is no longer in the log")


def _is_failing_without_outages(gate: Gate) -> bool:
    if len(gate.failed_resources) < outages.WARN_AFTER_RESOURCES or get_config().outage_after:
        return False
    if peers.read_catalog().find_limits(gate.name).has_outages:
        return False
    if len(outages.list_failures_since_last_success(gate)) < outages.WARN_AFTER_RESOURCES:
        return False
    # The warning ends when an operator has discarded the failed calls.
    return Call.objects.filter(receiver=gate.name, state__in=_OPEN_STATES).exists()
