"""The steps of a backfill: read Contentstack's log, find what we missed, and store it in order.

The whole log is read before anything is stored, as a later page may hold the unpublish that
matters.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from django.db import IntegrityError
from django.utils import timezone

from ...conf import Endpoint
from ...conf.clock import ago, moment
from ...events.superseding import is_outdated
from ...models import Delivery, Status, sql
from ...models.history import rows_after
from ...models.transactions import own_transaction
from ..future_arrivals import correct_future_arrivals
from ..http import RemoteError
from ..management_api import ManagementClient, endpoints_with_management_api
from ..progress import OnProgress, ignore_progress
from ..tombstones import forget_old_executions, remember_executions
from .executions import Execution, read_execution
from .matching import ResourceHistory, read_history

#: How long Contentstack keeps its log of executions.
LOG_LIFETIME = timedelta(days=30)


@dataclass
class EndpointOutcome:
    """What backfill found in the executions of one endpoint's webhook."""

    endpoint: str
    #: The error that ended the backfill before anything was stored.
    failure: str | None = None
    stored: int = 0
    #: Stored as skipped, because a later event had superseded them.
    skipped: int = 0
    #: Missed as far as Contentstack knows, but in the log already.
    held: int = 0
    delivered: int = 0
    #: For the uid of each execution that could not be used, the reason.
    unusable: dict[str, str] = field(default_factory=dict)
    #: The ids of the deliveries that were stored to run.
    to_run: list[int] = field(default_factory=list)

    @property
    def errors(self) -> list[str]:
        if self.failure:
            return [f"{self.endpoint}: {self.failure}"]
        return [f"Execution {uid}: {reason}" for uid, reason in self.unusable.items()]

    @property
    def summary(self) -> str:
        return (
            f"{self.stored} stored to run, {self.skipped} skipped as superseded, "
            f"{self.held} already held, {self.delivered} delivered, {len(self.unusable)} unusable"
        )


@dataclass(frozen=True)
class BackfillOutcome:
    endpoints: list[EndpointOutcome]

    @property
    def to_run(self) -> list[int]:
        """The ids of the stored deliveries. They are due, and no runner has been told."""
        return [pk for each in self.endpoints for pk in each.to_run]

    @property
    def errors(self) -> list[str]:
        """Empty if the backfill succeeded."""
        return [error for each in self.endpoints for error in each.errors]

    @property
    def summary(self) -> str:
        """A line of counts for each endpoint. It holds no uid or title."""
        finished = [each for each in self.endpoints if not each.failure]
        return "\n".join(f"{each.endpoint}: {each.summary}" for each in finished)


def backfill(
    endpoint: Endpoint | None = None,
    *,
    since: datetime | None = None,
    until: datetime | None = None,
    dry_run: bool = False,
    on_progress: OnProgress = ignore_progress,
) -> BackfillOutcome:
    """Store the events that we missed, for one endpoint or for all. No receiver is run.

    An endpoint whose API fails has the error in its outcome, and the others go on.
    """
    since_time = (since or ago(LOG_LIFETIME)).timestamp()
    until_time = until.timestamp() if until else None
    if not dry_run:
        correct_future_arrivals()
    outcomes = []
    for each in [endpoint] if endpoint else endpoints_with_management_api():
        try:
            outcome = _Backfiller(each, dry_run, on_progress).backfill(since_time, until_time)
        except RemoteError as error:
            outcome = EndpointOutcome(each.name, failure=str(error))
        outcomes.append(outcome)
    return BackfillOutcome(outcomes)


class _Backfiller:
    """The backfill of one endpoint. Its times are in seconds since the epoch."""

    def __init__(self, endpoint: Endpoint, dry_run: bool, on_progress: OnProgress) -> None:
        self.endpoint = endpoint
        self.dry_run = dry_run
        self.on_progress = on_progress
        self.client = ManagementClient(endpoint)
        self.outcome = EndpointOutcome(endpoint.name)

    def backfill(self, since: float, until: float | None) -> EndpointOutcome:
        now = timezone.now().timestamp()
        executions, self.outcome.unusable = self._read(since, until or now)
        in_range = [each for each in executions if each.is_between(since, until)]
        missed = [each for each in in_range if not each.delivered]
        self.outcome.delivered = len(in_range) - len(missed)
        if missed and until and until < now:
            # An event after the range is not stored, but it may have superseded one within it.
            later_executions, _ = self._read(until, now)
            executions += later_executions
        self._store_missed(missed, executions, until)
        if not self.dry_run:
            forget_old_executions()
        return self.outcome

    def _read(self, since: float, until: float) -> tuple[list[Execution], dict[str, str]]:
        """Return the usable executions, and for the uid of each missed unusable one the reason."""
        executions = []
        unusable = {}
        for done, listed in enumerate(self.client.executions(moment(since), moment(until)), 1):
            try:
                execution = read_execution(listed, self.endpoint.name)
                if execution.api_key not in (None, *self.endpoint.stack_api_keys):
                    raise ValueError("Its api_key is not in STACK_API_KEYS.")
                executions.append(execution)
            except ValueError as error:
                if listed.get("status") not in range(200, 300):
                    unusable[listed["uid"]] = str(error)
            self.on_progress("Reading", done, None)
        return executions, unusable

    def _store_missed(
        self, missed: Sequence[Execution], executions: Sequence[Execution], until: float | None
    ) -> None:
        # The log lists the newest first. Reversed, executions of one millisecond keep their order.
        by_resource: dict[str, dict[str, Execution]] = defaultdict(dict)
        for execution in reversed(executions):
            by_resource[execution.resource][execution.uid] = execution
        oldest_first = list(reversed(missed))
        oldest_first.sort(key=lambda each: each.sent_at)
        histories: dict[str, ResourceHistory] = {}
        for done, execution in enumerate(oldest_first, 1):
            resource = execution.resource
            if resource not in histories:
                histories[resource] = read_history(by_resource[resource].values(), until)
            if execution.uid in histories[resource].held_uids:
                self.outcome.held += 1
            else:
                self._store(_build_delivery(execution, histories[resource]))
            if not self.dry_run:
                remember_executions(
                    [(execution.endpoint, execution.uid, moment(execution.sent_at))]
                )
            self.on_progress("Storing", done, len(missed))

    def _store(self, delivery: Delivery) -> None:
        if not self.dry_run:
            try:
                with own_transaction():
                    sql.insert(delivery)
            except IntegrityError:
                # Another backfill has just stored this execution.
                self.outcome.held += 1
                return
        if delivery.status == Status.SKIPPED:
            self.outcome.skipped += 1
            return
        self.outcome.stored += 1
        if not self.dry_run:
            self.outcome.to_run.append(delivery.pk)


def _build_delivery(missed: Execution, history: ResourceHistory) -> Delivery:
    """The unsaved delivery of a missed execution. It is skipped if a later event outdates it."""
    delivery = missed.as_delivery()
    later_arrivals = list(rows_after([delivery], Delivery.objects.all()))
    # A delivery that arrived on a retry is judged by when its execution was first sent.
    without_execution = [row for row in later_arrivals if row.pk not in history.sent_at]
    sent_later = [each.as_row() for each in history.settled if each.sent_at > missed.sent_at]
    if is_outdated(delivery, [*without_execution, *sent_later]):
        delivery.status = Status.SKIPPED
        delivery.reason = "superseded"
        delivery.next_attempt_at = None
    # The log goes by arrival, so the delivery has to be dated after those that were sent before it.
    for row in later_arrivals:
        if row.pk in history.sent_at and history.sent_at[row.pk] <= missed.sent_at:
            delivery.received_at = moment(max(delivery.received_time, row.received_time))
    return delivery
