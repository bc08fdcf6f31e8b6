"""Store the events that Contentstack tried to send and that we do not hold."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain

from django.db import IntegrityError, transaction
from django.utils import timezone

from ...conf import Endpoint
from ...events.superseding import is_outdated
from ...models import Delivery, Status, database, sql
from ...models.history import rows_after
from ..management_api import ManagementClient
from ..progress import OnProgress
from ..tombstones import forget_old_executions, remember_executions
from .executions import Execution, read_execution
from .matching import History, read_history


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
    # Executions of one millisecond keep their order, if the log lists the newest first.
    missed.reverse()
    missed.sort(key=lambda each: each.sent_at)
    by_resource: dict[str, dict[str, Execution]] = defaultdict(dict)
    for each in reversed(found):
        by_resource[each.resource][each.uid] = each
    histories: dict[str, History] = {}
    for done, each in enumerate(missed, 1):
        if each.resource not in histories:
            histories[each.resource] = read_history(by_resource[each.resource].values(), until)
        if each.uid in histories[each.resource].held:
            outcome.counts["held"] += 1
        else:
            _store(each, histories[each.resource], outcome, dry_run)
        if not dry_run:
            remember_executions([(each.endpoint, each.uid, each.sent_at)])
        on_progress("Storing", done, len(missed))
    if not dry_run:
        forget_old_executions()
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


def _store(missed: Execution, history: History, outcome: Outcome, dry_run: bool) -> None:
    delivery = missed.as_delivery()
    # A row that arrived on a retry is judged by when its execution was first sent.
    stored = rows_after([delivery], Delivery.objects.all())
    unexplained = (row for row in stored if row.pk not in history.sent_at)
    later = (each.as_row() for each in history.settled if each.sent_at > missed.sent_at)
    skip = is_outdated(delivery, chain(unexplained, later))
    # The log goes by arrival, so this one has to be dated after those that were sent before it.
    late = [row for row in stored if row.pk in history.sent_at]
    if late := [row for row in late if history.sent_at[row.pk] <= missed.sent_at]:
        delivery.received_at = max(delivery.received_at, *(row.received_at for row in late))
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
