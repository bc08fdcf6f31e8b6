"""The steps of a reconcile: list, compare, fetch, store, and only then move the cursor.

So a reconcile that is killed is simply done again. Each change has a key that lets only one
reconcile store it.
"""

from collections.abc import Sequence
from contextlib import closing

from django.utils import timezone

from ...conf import Endpoint, get_config
from ...conf.validation import suggestion
from ...models import Delivery, Origin, Status, sql
from ..delivery_api import DeliveryClient
from ..future_arrivals import correct_future_arrivals
from ..http import RemoteError, require_settings
from ..progress import OnProgress, ignore_progress
from ..states import State, hash_key, locales_online, state_of, uids_ever_published
from ..timing import CLOCK_SKEW_SECONDS
from ..tombstones import remember_states
from . import cursors
from .classifier import ChangeClassifier, Decision, Verdict
from .comparison import Comparison
from .content_types import find_unfinished_or_failed_publishes, infer_unpublishes_to_verify
from .entries import Entry, batches
from .entry_fetcher import EntryFetcher
from .live_check import LiveCheck
from .outcomes import EnvironmentOutcome, ReconcileOptions, ReconcileOutcome
from .payload_builder import PayloadBuilder, learn_from_webhooks
from .scratch import PlannedDelivery
from .sync_changes import UNDATED
from .sync_listing import SyncListing
from .withdrawal_limit import WithdrawalCount


def reconcile(
    endpoint: Endpoint | None = None,
    options: ReconcileOptions | None = None,
    on_progress: OnProgress = ignore_progress,
) -> ReconcileOutcome:
    """Store the changes that the log lacks, for one endpoint or for all. No receiver is run.

    An environment whose API fails has the error in its outcome, and the others go on. Raises
    `RemoteError` only if the settings leave no environment to reconcile.
    """
    options = options or ReconcileOptions()
    if not options.dry_run:
        correct_future_arrivals()
    outcomes = []
    for each_endpoint, environment in choose_environments(endpoint, options.environment):
        outcome = EnvironmentOutcome(label=f"{each_endpoint.name}, {environment}")
        try:
            _Reconciler(each_endpoint, environment, options, outcome, on_progress).reconcile()
        except RemoteError as error:
            outcome = EnvironmentOutcome(label=outcome.label, errors=[str(error)])
        outcomes.append(outcome)
    return ReconcileOutcome(outcomes)


def choose_environments(
    endpoint: Endpoint | None, environment: str | None
) -> list[tuple[Endpoint, str]]:
    """The environments in DELIVERY_TOKENS, of one endpoint or of all, or just the one named."""
    endpoints = [endpoint] if endpoint else list(get_config().endpoints.values())
    known = [(each, name) for each in endpoints for name in each.delivery_tokens]
    if not known:
        require_settings(endpoints[0], "DELIVERY_TOKENS", "STACK_API_KEYS")
    chosen = [(each, name) for each, name in known if environment in (None, name)]
    if not chosen:
        hint = suggestion(environment, [name for _, name in known])
        raise RemoteError(f"DELIVERY_TOKENS has no environment {environment!r}. {hint}")
    return chosen


class _Reconciler:
    """The reconcile of one environment."""

    def __init__(
        self,
        endpoint: Endpoint,
        environment: str,
        options: ReconcileOptions,
        outcome: EnvironmentOutcome,
        on_progress: OnProgress,
    ) -> None:
        self.endpoint = endpoint
        self.environment = environment
        self.options = options
        self.outcome = outcome
        self.on_progress = on_progress
        self.client = DeliveryClient(endpoint, environment)
        self.cursor = cursors.load(endpoint, environment)
        self.is_first = self.cursor.since is None
        self.started_at = timezone.now().timestamp()
        self.listing = SyncListing(endpoint.name, environment)
        #: The time of the oldest change that the next reconcile has to see again.
        self.waiting_since: float | None = None

    def reconcile(self) -> None:
        """Raises `RemoteError`, and stores nothing, if listing fails or too much is withdrawn."""
        with closing(self.listing):
            self._choose_start()
            self._list_changes()
            listed_until = timezone.now().timestamp()
            has_open_publishes = find_unfinished_or_failed_publishes(self.endpoint.name).exists()
            if self.listing.scratch.count_uids() or has_open_publishes:
                builder = self._make_payload_builder()
                for unpublish in infer_unpublishes_to_verify(builder, self.environment):
                    self.listing.scratch.add_change(unpublish, None)
                self._compare_with_log(builder)
                if not self.options.dry_run:
                    self._fetch_planned()
                    self._store_planned(builder)
        if not self.options.dry_run and self.listing.has_every_item:
            self._save_cursor(listed_until)
        self.outcome.finished = True

    def _choose_start(self) -> None:
        was_clock_ahead = (self.cursor.since or 0) > self.started_at + CLOCK_SKEW_SECONDS
        if was_clock_ahead or (self.is_first and not self.options.everything):
            self.cursor.since = self._first_start()
        elif self.options.since:
            self.outcome.notes.append("--since is left out, because it only starts the first run.")

    def _first_start(self) -> float:
        log = Delivery.objects.filter(endpoint=self.endpoint.name)
        webhooks = log.exclude(status=Status.REJECTED).exclude(origin=Origin.SYNC)
        arrivals = webhooks.order_by("received_at").values_list("received_at", flat=True)
        start = self.options.since or arrivals.first()
        if start:
            return start.timestamp()
        self.outcome.notes.append(
            "The log is empty, so this starts now. --all loads all that is online."
        )
        return timezone.now().timestamp() - self.options.grace_seconds - CLOCK_SKEW_SECONDS

    def _list_changes(self) -> None:
        cursor = None if self.options.everything else self.cursor
        self.listing.read(self.client, cursor, self.on_progress)
        if self.listing.was_restarted:
            self.outcome.notes.append("The sync token was refused, so a new sync was started.")
        self.outcome.errors += self.listing.faults
        if self.options.everything:
            # What the log has seen online is compared too, so that it is withdrawn if not listed.
            self.listing.scratch.add_uids(uids_ever_published(self.endpoint.name))
        elif self.listing.deleted_content_types:
            deleted = list(self.listing.deleted_content_types)
            self.listing.scratch.add_uids(uids_ever_published(self.endpoint.name, deleted))

    def _make_payload_builder(self) -> PayloadBuilder:
        self.cursor.environment_uid = self.listing.environment_uid or self.cursor.environment_uid
        return learn_from_webhooks(self.endpoint, self.environment, self.cursor)

    def _compare_with_log(self, builder: PayloadBuilder) -> None:
        """Classify every listed change, and plan a delivery for each that is to be stored."""
        live_check = LiveCheck(self.client, self.listing.scratch, self.outcome.notes)
        comparison = Comparison(self.listing, builder, live_check, self.options, self.started_at)
        withdrawals = WithdrawalCount()
        total = self.listing.scratch.count_uids()
        for done, (entry, verdicts) in enumerate(comparison.judge_entries(), 1):
            for verdict in verdicts:
                self._count(verdict, comparison.classifier)
                if verdict.decision is Decision.TO_STORE:
                    self._plan(verdict, entry, builder)
            online = locales_online([*entry.known, *entry.uncertain_publishes], self.environment)
            withdrawals.add(online, verdicts)
            self.on_progress("Comparing", done, total)
        if self.options.everything and not self.options.force:
            withdrawals.refuse_more_than_half()

    def _count(self, verdict: Verdict, classifier: ChangeClassifier) -> None:
        time = verdict.change.time
        self.outcome.decisions[verdict.decision] += 1
        # A young change is seen again even if the log has it: an older webhook may yet arrive.
        if verdict.decision is Decision.WAITING or classifier.is_young(time):
            self.waiting_since = min(self.waiting_since or time, time)

    def _plan(self, verdict: Verdict, entry: Entry, builder: PayloadBuilder) -> None:
        change = verdict.change
        self.outcome.stored_by_type[change.event_type] += 1
        if len(self.outcome.named) < self.options.max_named:
            self.outcome.named.append(f"{change.event_type} {change.uid} {change.locale}")
        # A delivery that is dated before a webhook in its line would be skipped as superseded.
        must_follow_the_log = (
            verdict.conflict_time is not None or entry.has_webhooks_of_another_branch
        )
        time = self.started_at if must_follow_the_log or change.time == UNDATED else change.time
        branch = builder.choose_branch(entry.uid, entry.known)
        planned = PlannedDelivery(change=change, key=_key_of(verdict), time=time, branch=branch)
        self.listing.scratch.add_planned(planned)

    def _fetch_planned(self) -> None:
        fetcher = EntryFetcher(self.client, self.listing.scratch)
        fetcher.fetch_planned(self.on_progress)
        self.outcome.unfetched = fetcher.unfetched_count
        self.outcome.notes += fetcher.notes

    def _store_planned(self, builder: PayloadBuilder) -> None:
        done = 0
        total = self.outcome.decisions[Decision.TO_STORE]
        for batch in batches(self.listing.scratch.planned_deliveries()):
            with cursors.locked(self.endpoint):
                states = [self._insert(planned, builder) for planned in self._not_stored(batch)]
                remember_states(states)
            done += len(batch)
            self.on_progress("Storing", done, total)

    def _not_stored(self, batch: Sequence[PlannedDelivery]) -> list[PlannedDelivery]:
        """Leave out what another reconcile has stored since the comparison, and recount it."""
        by_key = {planned.key: planned for planned in batch}
        stored = Delivery.objects.filter(execution_uid__in=by_key)
        for key in stored.values_list("execution_uid", flat=True):
            planned = by_key.pop(str(key))
            self.outcome.stored_by_type[planned.change.event_type] -= 1
            self.outcome.decisions[Decision.TO_STORE] -= 1
            self.outcome.decisions[Decision.ALREADY_IN_LOG] += 1
        return list(by_key.values())

    def _insert(self, planned: PlannedDelivery, builder: PayloadBuilder) -> State:
        delivery = builder.build_delivery(planned, self.listing.scratch.data_of(planned.change))
        sql.insert(delivery)
        self.outcome.to_run.append(delivery.pk)
        return state_of(delivery)

    def _save_cursor(self, listed_until: float) -> None:
        # --all leaves a token where it is: it passes over removals of what the log has never seen.
        if self.is_first or not self.options.everything:
            token = self.listing.sync_token
            self.cursor.advance(token, self.started_at, listed_until, self.waiting_since)
        cursors.save(self.endpoint, self.environment, self.cursor)


def _key_of(verdict: Verdict) -> str:
    """A key that is the same in every reconcile, and for a delete in every environment."""
    change = verdict.change
    return hash_key(
        change.endpoint,
        change.uid,
        change.event_type,
        change.environment,
        change.locale,
        change.version,
        change.time,
        verdict.conflict_time,
    )
