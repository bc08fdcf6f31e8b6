"""Refill: giving one receiver a publish for everything that is online.

Unlike reconcile, a refill stores a publish even if the log already has it. It still reads the log,
to leave out what was erased and what has changed since the listing. `Fate` has every case.

Each delivery has `only_receiver` set, and is dated at the start of the listing. If a later webhook
is stored after that delivery, it runs after it in the same line. If the webhook is stored first
and supersedes the delivery, `_rule_out_if_outdated` in `processing/duplicates.py` skips the
delivery. A refill moves no cursor.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from enum import Enum
from uuid import uuid4

from django.utils import timezone

from ...conf import Endpoint
from ...models import Delivery, Status, sql
from ..delivery_api import DeliveryClient
from ..http import RemoteError
from ..progress import OnProgress
from ..states import State, last_state_in, locales_online, refill_resource_of, state_of
from ..timing import CDN_LAG_SECONDS
from ..tombstones import remember_states
from . import cursors
from .content_types import apply_content_type_deletes
from .entries import Entry, batches, load_entries
from .entry_fetcher import EntryFetcher
from .erasures import Erasures
from .live_check import LiveCheck, NoAnswer
from .outcomes import describe_unfetched
from .payload_builder import PayloadBuilder, learn_from_webhooks
from .refill_target import RefillTarget
from .scratch import PlannedDelivery
from .sync_changes import Change, latest_changes
from .sync_listing import SyncListing
from .translations import Translation, find_translations


class Fate(Enum):
    """What became of a listed publish. The value follows its count in the summary."""

    STORED = "stored to run"
    STORED_EARLIER = "stored by an earlier refill"
    FILTERED = "filtered out"
    ERASED = "left out because erased"
    OFFLINE = "no longer online"
    CHANGED = "changed meanwhile"
    UNANSWERED = "left out because the Delivery API failed"


@dataclass
class RefillOutcome:
    """What a refill did in one environment of one endpoint."""

    label: str
    #: False if an error ended the refill before anything was stored.
    finished: bool = False
    fates: Counter[Fate] = field(default_factory=Counter)
    #: How many entries were stored as the Sync API lists them.
    unfetched: int = 0
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @property
    def summary(self) -> str:
        shown = [fate for fate in Fate if self.fates[fate] or fate is Fate.STORED]
        counts = ", ".join(f"{self.fates[fate]} {fate.value}" for fate in shown)
        return counts + describe_unfetched(self.unfetched)


def refill(
    target: RefillTarget,
    endpoint: Endpoint,
    environment: str,
    *,
    dry_run: bool,
    on_progress: OnProgress,
) -> RefillOutcome:
    """Store the deliveries of one environment. No receiver is run."""
    outcome = RefillOutcome(label=f"{endpoint.name}, {environment}")
    try:
        client = DeliveryClient(endpoint, environment)
        started_at = timezone.now().timestamp()
        with closing(SyncListing(endpoint.name, environment)) as listing:
            listing.read(client, None, on_progress)
            outcome.errors += listing.faults
            refiller = _Refiller(
                target=target,
                listing=listing,
                builder=_make_payload_builder(endpoint, listing),
                live_check=LiveCheck(client, listing.scratch, outcome.errors),
                started_at=started_at,
                fates=outcome.fates,
            )
            refiller.plan(on_progress)
            if not dry_run:
                fetcher = EntryFetcher(client, listing.scratch)
                fetcher.fetch_planned(on_progress)
                outcome.unfetched = fetcher.unfetched_count
                outcome.notes = fetcher.notes
                refiller.store_planned(on_progress)
        outcome.finished = True
    except RemoteError as error:
        outcome.errors.append(str(error))
    return outcome


def _make_payload_builder(endpoint: Endpoint, listing: SyncListing) -> PayloadBuilder:
    cursor = cursors.load(endpoint, listing.environment)
    cursor.environment_uid = listing.environment_uid or cursor.environment_uid
    return learn_from_webhooks(endpoint, listing.environment, cursor)


@dataclass(frozen=True, kw_only=True)
class _Refiller:
    target: RefillTarget
    listing: SyncListing
    builder: PayloadBuilder
    live_check: LiveCheck
    started_at: float
    fates: Counter[Fate]

    def plan(self, on_progress: OnProgress) -> None:
        """Give each listed publish its fate, and plan a delivery for each that is to be stored."""
        done = 0
        total = self.listing.scratch.count_uids()
        erasures = Erasures()
        for batch in load_entries(self.listing.scratch.changes_by_uid(), self.builder):
            stored_earlier = self._load_stored_earlier({entry.uid for entry in batch})
            for entry in batch:
                for chosen in self._choose_publishes(entry, erasures):
                    if isinstance(chosen, Fate):
                        self.fates[chosen] += 1
                    else:
                        self.fates[self._plan_publish(chosen, entry, stored_earlier)] += 1
            done += len(batch)
            on_progress("Comparing", done, total)

    def store_planned(self, on_progress: OnProgress) -> None:
        done = 0
        total = self.fates[Fate.STORED]
        for batch in batches(self.listing.scratch.planned_deliveries()):
            with cursors.locked(self.builder.endpoint):
                self._store_batch(batch)
            done += len(batch)
            on_progress("Storing", done, total)

    def _choose_publishes(self, entry: Entry, erasures: Erasures) -> Iterator[Change | Fate]:
        """Yield for each of the entry's publishes what to store, or the reason to leave it out."""
        changes = apply_content_type_deletes(
            entry.changes, [], self.listing.environment, self.listing.deleted_content_types
        )
        publishes = [c for c in latest_changes(changes, self.live_check.is_current) if c.online]
        for publish in publishes:
            yield Fate.ERASED if erasures.cover(publish) else self._confirm(publish, entry.known)
        for translation in find_translations(changes, self.live_check.is_current):
            if erasures.cover(translation.publish):
                yield Fate.ERASED
            elif translation.publish not in publishes:
                yield self._confirm_translation(translation, entry.known)

    def _confirm_translation(
        self, translation: Translation, known: Sequence[State]
    ) -> Change | Fate:
        try:
            publish = translation.fetch(self.live_check)
        except NoAnswer:
            return Fate.UNANSWERED
        if publish is None:
            return Fate.OFFLINE
        if translation.may_be_cached_at(self.started_at):
            return Fate.CHANGED
        return self._confirm(publish, known)

    def _confirm(self, publish: Change, known: Sequence[State]) -> Change | Fate:
        """Return the publish to store, or the reason to leave it out.

        If a later delivery in the log contradicts the publish, the Delivery API decides. But the
        API may still be behind a very recent delivery, so that delivery is believed instead.
        """
        state = last_state_in(known, publish.environment, publish.locale)
        is_in_doubt = publish.is_unconfirmed
        if state and _contradicts(state, publish):
            api_may_be_behind = state.time > self.started_at - CDN_LAG_SECONDS
            is_of_an_older_version = (state.version or 0) < (publish.version or 0)
            if api_may_be_behind and not (state.online and is_of_an_older_version):
                return Fate.CHANGED
            is_in_doubt = True
        if not is_in_doubt:
            return publish
        try:
            return self.live_check.refresh(publish) or Fate.OFFLINE
        except NoAnswer:
            # The live check has added the first few causes to the refill's errors.
            return Fate.UNANSWERED

    def _plan_publish(
        self, publish: Change, entry: Entry, stored_earlier: set[tuple[object, ...]]
    ) -> Fate:
        planned = PlannedDelivery(
            change=publish,
            key=uuid4().hex,
            time=self.started_at,
            branch=self.builder.choose_branch(entry.uid, entry.known),
            is_unlogged=publish.locale not in locales_online(entry.known, publish.environment),
        )
        # No filter reads the entry's fields.
        concise = self.builder.build_delivery(planned, {"_version": publish.version})
        if not self.target.wants(concise):
            return Fate.FILTERED
        if _identify(concise) in stored_earlier:
            return Fate.STORED_EARLIER
        self.listing.scratch.add_planned(planned)
        return Fate.STORED

    def _store_batch(self, batch: Sequence[PlannedDelivery]) -> None:
        # Since these were planned, some may have been erased, or stored by another refill.
        erasures = Erasures()
        stored_earlier = self._load_stored_earlier({planned.change.uid for planned in batch})
        unlogged: list[State] = []
        for planned in batch:
            data = self.listing.scratch.data_of(planned.change)
            delivery = self.builder.build_delivery(planned, data)
            delivery.only_receiver = self.target.name
            is_erased = erasures.cover(planned.change)
            if is_erased or _identify(delivery) in stored_earlier:
                self.fates[Fate.STORED] -= 1
                self.fates[Fate.ERASED if is_erased else Fate.STORED_EARLIER] += 1
                continue
            sql.insert(delivery)
            if planned.is_unlogged:
                unlogged.append(self._build_online_state(delivery, planned.change))
        # Reconcile has to know of these entries, to withdraw them with their content type.
        remember_states(unlogged)

    def _build_online_state(self, delivery: Delivery, publish: Change) -> State:
        """Build the record that a refill has published this entry. Pruning does not delete it."""
        resource = refill_resource_of(self.builder.endpoint, publish.uid)
        return replace(state_of(delivery), resource=resource, received_at=publish.received_at)

    def _load_stored_earlier(self, uids: set[str]) -> set[tuple[object, ...]]:
        """The publishes that an earlier refill has stored, and that have not begun to run."""
        resources = [resource for uid in uids for resource in self.builder.resources_of(uid)]
        rows = Delivery.objects.filter(
            resource__in=resources,
            only_receiver__in=self.target.stored_names,
            status=Status.PENDING,
            progress__isnull=True,
        )
        return {_identify(row) for row in rows.only("resource", "environment", "locale", "version")}


def _contradicts(state: State, publish: Change) -> bool:
    """Whether the state arrived after the publish happened, and says something else."""
    agrees = state.agrees_with(online=True, version=publish.version, mark=publish.mark)
    return state.time > publish.time and not agrees


def _identify(delivery: Delivery) -> tuple[object, ...]:
    return delivery.resource, delivery.environment, delivery.locale, delivery.version
