"""Store the events that Contentstack tried to send and that we do not hold."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import chain

from django.db import IntegrityError, transaction
from django.db.models import Q
from django.utils import timezone

from ..conf import Endpoint
from ..events.superseding import is_outdated
from ..models import Delivery, Origin, Status, database, sql
from ..models.history import COLUMNS, rows_after
from ..processing import duplicates
from .client import ManagementClient
from .executions import Execution, read_execution

# How far our clock and Contentstack's may differ, and how long its last try may take.
_SKEW = timedelta(seconds=60)

#: Told the name of a step and how many executions it has dealt with, out of how many if known.
OnProgress = Callable[[str, int, int | None], None]


@dataclass
class Outcome:
    #: Of "delivered", "held", "stored" and "skipped".
    counts: Counter[str] = field(default_factory=Counter)
    #: The uid of each execution that could not be used, and why.
    unusable: dict[str, str] = field(default_factory=dict)
    to_run: list[int] = field(default_factory=list)


def backfill(
    endpoint: Endpoint,
    since: datetime,
    until: datetime | None,
    *,
    dry_run: bool,
    on_progress: OnProgress,
) -> Outcome:
    """All is read before anything is stored: a later page may hold the unpublish that matters."""
    client, outcome, now = ManagementClient(endpoint), Outcome(), timezone.now()
    found = _read(client, endpoint, since, until or now, outcome, on_progress)
    window = [each for each in found if since <= each.created_at <= (until or each.created_at)]
    missed = [each for each in window if not each.delivered]
    outcome.counts["delivered"] = len(window) - len(missed)
    if missed and until and until < now:
        found += _read(client, endpoint, until, now, Outcome(), on_progress)
    # What will not run after the missed ones: the delivered, whose rows may have been pruned,
    # and those beyond the window.
    others: dict[str, dict[str, Execution]] = defaultdict(dict)
    for each in found:
        if each.delivered or (until and each.created_at > until):
            others[each.resource][each.uid] = each
    matched: set[int] = set()
    # Executions of one millisecond keep their order, if the log lists the newest first.
    missed.reverse()
    for done, each in enumerate(sorted(missed, key=lambda each: each.created_at), 1):
        same_resource = others[each.resource].values()
        if _is_held(each, same_resource, matched):
            outcome.counts["held"] += 1
        else:
            _store(each, same_resource, outcome, dry_run)
        on_progress("Storing", done, len(missed))
    return outcome


def _read(
    client: ManagementClient,
    endpoint: Endpoint,
    since: datetime,
    until: datetime,
    outcome: Outcome,
    on_progress: OnProgress,
) -> list[Execution]:
    found = []
    for done, raw in enumerate(client.executions(since, until), 1):
        try:
            execution = read_execution(raw, endpoint.name)
            if execution.api_key not in (None, *endpoint.stack_api_keys):
                raise ValueError("Its api_key is not in STACK_API_KEYS.")
            found.append(execution)
        except ValueError as error:
            if raw.get("status") not in range(200, 300):
                outcome.unusable[raw["uid"]] = str(error)
        on_progress("Reading", done, None)
    return found


def _is_held(missed: Execution, others: Iterable[Execution], matched: set[int]) -> bool:
    """Whether it was backfilled before, or was stored although Contentstack saw no success.

    Different events can have equal bodies, so each row stands for one execution only.
    """
    if Delivery.objects.filter(execution_uid=missed.uid, endpoint=missed.endpoint).exists():
        return True
    twins = [each for each in others if each.delivered and each.fingerprint == missed.fingerprint]
    rows = Delivery.objects.filter(
        Q(fingerprint=missed.fingerprint) | Q(fingerprint=""),
        resource=missed.resource,
        origin=Origin.HTTP,
        received_at__range=(missed.created_at - _SKEW, missed.updated_at + _SKEW),
    ).exclude(status=Status.DUPLICATE)
    candidates = [
        row
        for row in rows.only(*COLUMNS, "fingerprint").order_by("pk")
        # A row has no fingerprint before its first turn.
        if row.fingerprint or duplicates.fingerprint(row.event, row.resource) == missed.fingerprint
    ]
    for twin in twins:
        start, end = twin.created_at - _SKEW, twin.updated_at + _SKEW
        if its_own := [row for row in candidates if start <= row.received_at <= end]:
            candidates.remove(min(its_own, key=lambda row: abs(row.received_at - twin.updated_at)))
    for row in candidates:
        # A row from before the event is this event only if the clocks differ. In doubt, store.
        doubtful = row.received_at < missed.created_at and row.is_superseded
        if row.pk not in matched and not doubtful:
            matched.add(row.pk)
            return True
    return False


def _store(missed: Execution, others: Iterable[Execution], outcome: Outcome, dry_run: bool) -> None:
    delivery = missed.as_delivery()
    stored = rows_after([delivery], Delivery.objects.all())
    later = (each.as_row() for each in others if each.created_at > missed.created_at)
    skip = is_outdated(delivery, chain(stored, later))
    if skip:
        delivery.status, delivery.reason = Status.SKIPPED, "superseded"
        delivery.next_attempt_at = None
    if not dry_run:
        try:
            with transaction.atomic(database()):
                sql.insert(delivery)
        except IntegrityError:
            # Another backfill has just stored it.
            outcome.counts["held"] += 1
            return
        if not skip:
            outcome.to_run.append(delivery.pk)
    outcome.counts["skipped" if skip else "stored"] += 1
