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
from contextlib import closing, nullcontext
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
from .entries import Entry, load_entries
from .erasures import Erasures
from .live_check import LiveCheck, NoAnswer
from .payload_builder import PayloadBuilder, learn_from_webhooks
from .refill_target import RefillTarget
from .scratch import PlannedDelivery
from .sync_changes import Change, latest_changes
from .sync_listing import SyncListing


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
    errors: list[str] = field(default_factory=list)

    @property
    def summary(self) -> str:
        shown = [fate for fate in Fate if self.fates[fate] or fate is Fate.STORED]
        return ", ".join(f"{self.fates[fate]} {fate.value}" for fate in shown)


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
            refiller.store_all(dry_run, on_progress)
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

    def store_all(self, dry_run: bool, on_progress: OnProgress) -> None:
        done = 0
        total = self.listing.scratch.count_uids()
        erasures = Erasures()
        for batch in load_entries(self.listing.scratch.changes_by_uid(), self.builder):
            # The API is asked first, so that no transaction waits for it.
            publishes = [
                (entry, publish)
                for entry in batch
                for publish in self._choose_publishes(entry, erasures)
            ]
            with nullcontext() if dry_run else cursors.locked(self.builder.endpoint):
                self._store_batch(publishes, dry_run)
            done += len(batch)
            on_progress("Comparing" if dry_run else "Storing", done, total)

    def _choose_publishes(self, entry: Entry, erasures: Erasures) -> Iterator[Change]:
        changes = apply_content_type_deletes(
            entry.changes, [], self.listing.environment, self.listing.deleted_content_types
        )
        for change in latest_changes(changes, self.live_check.is_current):
            if not change.online:
                continue
            if erasures.cover(change):
                self.fates[Fate.ERASED] += 1
                continue
            confirmed = self._confirm(change, entry.known)
            if isinstance(confirmed, Fate):
                self.fates[confirmed] += 1
            else:
                yield confirmed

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

    def _store_batch(self, publishes: Sequence[tuple[Entry, Change]], dry_run: bool) -> None:
        stored_earlier = self._load_stored_earlier({entry.uid for entry, _ in publishes})
        unlogged: list[State] = []
        for entry, publish in publishes:
            delivery = self._build_delivery(entry, publish)
            fate = self._choose_fate(delivery, stored_earlier)
            self.fates[fate] += 1
            if fate is Fate.STORED and not dry_run:
                sql.insert(delivery)
                if publish.locale not in locales_online(entry.known, publish.environment):
                    unlogged.append(self._build_online_state(delivery, publish))
        # Reconcile has to know of these entries, to withdraw them with their content type.
        remember_states(unlogged)

    def _choose_fate(self, delivery: Delivery, stored_earlier: set[tuple[object, ...]]) -> Fate:
        if not self.target.wants(delivery):
            return Fate.FILTERED
        return Fate.STORED_EARLIER if _identify(delivery) in stored_earlier else Fate.STORED

    def _build_online_state(self, delivery: Delivery, publish: Change) -> State:
        """Build the record that a refill has published this entry. Pruning does not delete it."""
        resource = refill_resource_of(self.builder.endpoint, publish.uid)
        return replace(state_of(delivery), resource=resource, received_at=publish.received_at)

    def _build_delivery(self, entry: Entry, publish: Change) -> Delivery:
        planned = PlannedDelivery(
            change=publish,
            key=uuid4().hex,
            time=self.started_at,
            branch=self.builder.choose_branch(entry.uid, entry.known),
        )
        delivery = self.builder.build_delivery(planned, self.listing.scratch.data_of(publish))
        delivery.only_receiver = self.target.name
        return delivery

    def _load_stored_earlier(self, uids: set[str]) -> set[tuple[object, ...]]:
        """The publishes that an earlier refill has stored, and that have not begun to run."""
        resources = [resource for uid in uids for resource in self.builder.resources_of(uid)]
        rows = Delivery.objects.filter(
            resource__in=resources,
            only_receiver=self.target.name,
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
