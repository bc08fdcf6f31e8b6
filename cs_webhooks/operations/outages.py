"""Which receivers are down or keep failing, and Try now."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

from django.db.models import Q, QuerySet
from django.utils import timezone
from django.utils.translation import gettext as _

from ..common.hashing import hash_name
from ..conf import get_config
from ..models import AuditRecord, Call, CallState, Gate
from ..models.choices import QUEUE_STATES
from ..processing.host import peers
from ..processing.queues import outages
from ..receivers.catalog import Catalog
from .error_text import mask_error
from .findings import LATE_CALL_PERIOD, Finding
from .records import Actor, audit

_OPEN_STATES = (CallState.RETRYING, CallState.FAILED, CallState.RECEIVER_DOWN)
_STATES_OF_PROBES = (*QUEUE_STATES, CallState.RETRYING, CallState.RUNNING)


@dataclass(frozen=True)
class Outage:
    down_since: datetime
    #: The latest error, as one line.
    error: str
    #: In the past if a probe is running, or if there is no call to probe with.
    next_probe_at: datetime | None


def select_troubled_gates() -> QuerySet[Gate]:
    """Return the gates of the receivers that are down, are failing, or had a call end late."""
    oldest = timezone.now().timestamp() - LATE_CALL_PERIOD.total_seconds()
    is_failing = Q(down_since__isnull=False) | Q(failing_since__isnull=False)
    return Gate.objects.filter(is_failing | Q(late_call__ended__gt=oldest)).order_by("name")


def read_outages(gates: Iterable[Gate], catalog: Catalog) -> dict[str, Outage]:
    """Return the outages by the receivers' present names."""
    return {
        catalog.get_present_name(gate.name): Outage(
            gate.down_since, _read_error(gate), gate.next_probe_at
        )
        for gate in gates
        # A receiver that was removed while it was down can never recover.
        if gate.down_since and catalog.is_connected(gate.name)
    }


def about_outages(by_name: dict[str, Outage], catalog: Catalog) -> Iterator[Finding]:
    """Editors read these too, so they avoid the word "probe"."""
    down = _(
        "The receiver {name} is down: {error}. Its calls wait without using tries. One is tried "
        "now and then, and if it succeeds, the rest run."
    )
    bad_entries = _(
        "Each call that {name} can try has failed again during its outage, so these entries may "
        "be at fault, and not its service. If they are, discard their calls, so that later "
        "events for them can run."
    )
    for name, outage in by_name.items():
        message = down.format(name=name, error=outage.error.rstrip("."))
        yield Finding("receiver_down", message, name, is_problem=True)
        if _have_all_failed_as_probes(name, catalog):
            message = bad_entries.format(name=name)
            yield Finding("bad_entries", message, name, to_discard=[CallState.RECEIVER_DOWN])


def about_series_of_failures(gates: Iterable[Gate], catalog: Catalog) -> Iterator[Finding]:
    text = _(
        "The receiver {name} has failed on {count} or more resources in a row: {error}. Set "
        "OUTAGE_AFTER, so that its calls wait for the end of an outage and keep their tries."
    )
    for gate in gates:
        if _is_failing_without_outages(gate, catalog):
            error = _read_error(gate).rstrip(".")
            message = text.format(name=gate.name, count=outages.WARN_AFTER_RESOURCES, error=error)
            yield Finding("receiver_failing", message, gate.name)


def try_now(name: str, actor: Actor) -> bool:
    """Make the next probe due. Return False if the receiver is not down."""
    names = peers.read_catalog().list_names(name)
    down = Gate.objects.filter(key__in=map(hash_name, names), down_since__isnull=False)
    if not down.update(next_probe_at=timezone.now()):
        return False
    has_call_to_probe = Call.objects.filter(receiver__in=names, state__in=QUEUE_STATES).exists()
    audit(AuditRecord.Action.RETRY, actor, int(has_call_to_probe), f"Try now: {name}")
    return True


def _have_all_failed_as_probes(name: str, catalog: Catalog) -> bool:
    def has_any(calls: QuerySet[Call]) -> bool:
        calls = calls.exclude(signal__in=catalog.list_signals_without_outages(name))
        # The order holds the database to the index, however common it believes the rows to be.
        times = calls.order_by("changed_at").values("changed_at")
        return any(times.filter(state=state)[:1] for state in _STATES_OF_PROBES)

    calls = Call.objects.filter(receiver=name)
    return not has_any(calls.filter(failed_as_probe__isnull=True)) and has_any(calls)


def _read_error(gate: Gate) -> str:
    return mask_error(outages.read_latest_error(gate)) or _("the error is no longer in the log")


def _is_failing_without_outages(gate: Gate, catalog: Catalog) -> bool:
    if len(gate.failed_resources) < outages.WARN_AFTER_RESOURCES or get_config().outage_after:
        return False
    if catalog.find_limits(catalog.get_present_name(gate.name)).has_outages:
        return False
    if len(outages.list_failures_since_last_success(gate)) < outages.WARN_AFTER_RESOURCES:
        return False
    # The warning ends when an operator has discarded the failed calls.
    return Call.objects.filter(receiver=gate.name, state__in=_OPEN_STATES).exists()
