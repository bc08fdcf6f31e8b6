"""Store the changes that the Sync API lists and that the log does not hold.

A run lists, compares, stores, and only then moves its cursor. So one that is killed is simply done
again, and each change has a key that lets only one run store it.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice
from typing import TypeVar

from django.utils import timezone

from ...conf import Endpoint
from ...events import InvalidPayload
from ...events.lookup import dig, integer
from ...models import Delivery, Origin, Status, sql
from ..delivery_api import DeliveryClient
from ..http import RemoteError
from ..progress import OnProgress
from ..states import State, ever_published, state_of, states_of
from ..tombstones import key_of, remember_states
from . import cursors
from .classifier import HELD, SKEW, STORED, WAITING, ChangeClassifier, Verdict
from .payload_builder import PayloadBuilder, learn_wording
from .sync_changes import UNDATED, Change
from .sync_listing import Listing

T = TypeVar("T")

_BATCH = 200


@dataclass(frozen=True, kw_only=True)
class Request:
    since: datetime | None
    grace: float
    everything: bool
    force: bool
    dry_run: bool
    #: How many of the changes to name in the outcome.
    most_named: float


@dataclass
class Outcome:
    #: Of each outcome of a verdict.
    counts: Counter[str] = field(default_factory=Counter)
    #: Of the event types that were stored.
    stored: Counter[str] = field(default_factory=Counter)
    named: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    to_run: list[int] = field(default_factory=list)


def reconcile(
    endpoint: Endpoint, environment: str, request: Request, on_progress: OnProgress
) -> Outcome:
    """Raises `RemoteError`, having stored nothing, if the listing fails or withdraws too much."""
    client, outcome = DeliveryClient(endpoint, environment), Outcome()
    cursor, started = cursors.load(endpoint, environment), timezone.now().timestamp()
    is_first = cursor.since is None
    if is_first and not request.everything:
        cursor.since = _first_start(endpoint, request, outcome)
    elif request.since:
        outcome.notes.append("--since is left out, because it only starts the first run.")
    with closing(Listing(endpoint.name, environment)) as listing:
        if listing.read(client, None if request.everything else cursor, on_progress):
            outcome.notes.append("The sync token was refused, so a new sync was started.")
        ended = timezone.now().timestamp()
        outcome.errors += listing.faults
        run = _Run(endpoint, client, listing, request, outcome, on_progress)
        run.compare(cursor, started)
        if not request.dry_run:
            run.store()
    if not request.dry_run and listing.is_whole:
        # --all leaves a token where it is: it passes over removals of what the log has never seen.
        if is_first or not request.everything:
            cursor.advance(listing.token, started, ended, run.waiting_since)
        cursors.save(endpoint, environment, cursor)
    return outcome


def _first_start(endpoint: Endpoint, request: Request, outcome: Outcome) -> float:
    log = Delivery.objects.filter(endpoint=endpoint.name).exclude(status=Status.REJECTED)
    oldest = log.exclude(origin=Origin.SYNC).order_by("received_at")
    if start := request.since or oldest.values_list("received_at", flat=True).first():
        return start.timestamp()
    outcome.notes.append("The log is empty, so this starts now. --all loads all that is online.")
    return timezone.now().timestamp() - request.grace - SKEW


@dataclass
class _Run:
    endpoint: Endpoint
    client: DeliveryClient
    listing: Listing
    request: Request
    outcome: Outcome
    on_progress: OnProgress
    #: The time of the oldest change that the next run has to see again.
    waiting_since: float | None = None
    wording: PayloadBuilder = field(init=False)

    def compare(self, cursor: cursors.Cursor, started: float) -> None:
        request, listing = self.request, self.listing
        if request.everything:
            listing.scratch.add_uids(ever_published(self.endpoint.name))
        if not (total := listing.scratch.count_uids()):
            return
        cursor.environment_uid = listing.environment_uid or cursor.environment_uid
        self.wording = learn_wording(self.endpoint, listing.environment, cursor)
        judge = ChangeClassifier(
            listing.environment, started, request.grace, request.everything, self._is_true
        )
        online = withdrawn = 0
        for done, (uid, changes, known) in enumerate(self._entries(), 1):
            verdicts = judge.verdicts(changes, known)
            if request.everything and listing.faults:
                verdicts = [each for each in verdicts if each.change.online]
            for verdict in verdicts:
                self._note(verdict, judge, self.wording.branch_for(uid, known))
            gone = [v.change for v in verdicts if v.outcome == STORED and not v.change.online]
            for locale in judge.believed_online(known):
                online += 1
                withdrawn += any(change.concerns(None, locale) for change in gone)
            self.on_progress("Comparing", done, total)
        if request.everything and not request.force and withdrawn > online / 2:
            raise RemoteError(
                f"This would unpublish {withdrawn} of the {online} that the log believes to be "
                "online, so nothing was stored. Check DELIVERY_TOKENS and BRANCH, or pass --force."
            )

    def store(self) -> None:
        done, total = 0, self.outcome.counts[STORED]
        for batch in _batches(self.listing.scratch.planned()):
            planned = {_key(each[0]): each for each in batch}
            with cursors.locked(self.endpoint):
                stored = Delivery.objects.filter(execution_uid__in=planned)
                for key in stored.values_list("execution_uid", flat=True):
                    # Another run has just stored it.
                    self.outcome.stored[planned.pop(str(key))[0].change.event_type] -= 1
                    self.outcome.counts.update({STORED: -1, HELD: 1})
                remember_states([self._insert(key, *each) for key, each in planned.items()])
            done += len(batch)
            self.on_progress("Storing", done, total)

    def _entries(self) -> Iterator[tuple[str, list[Change], list[State]]]:
        for batch in _batches(self.listing.by_uid()):
            resources = {uid: self.wording.resources(uid) for uid, _ in batch}
            states = states_of([each for found in resources.values() for each in found])
            for uid, changes in batch:
                yield uid, changes, [state for each in resources[uid] for state in states[each]]

    def _note(self, verdict: Verdict, judge: ChangeClassifier, branch: str | None) -> None:
        change = verdict.change
        self.outcome.counts[verdict.outcome] += 1
        # A young change is seen again even if it is held: older news of it may yet arrive.
        if verdict.outcome == WAITING or judge.is_young(change.time):
            self.waiting_since = min(self.waiting_since or change.time, change.time)
        if verdict.outcome == STORED:
            self.outcome.stored[change.event_type] += 1
            if len(self.outcome.named) < self.request.most_named:
                self.outcome.named.append(f"{change.event_type} {change.uid} {change.locale}")
            time = judge.now if verdict.corrects or change.time == UNDATED else change.time
            self.listing.scratch.plan(verdict, time, branch)

    def _insert(self, key: str, verdict: Verdict, time: float, branch: str | None) -> State:
        data = self.listing.scratch.data(verdict.change)
        try:
            delivery = self.wording.delivery(verdict.change, data, branch, time, key)
        except InvalidPayload:
            # It is nested too deeply. A concise body still says what has happened.
            concise = {"_version": verdict.change.version}
            delivery = self.wording.delivery(verdict.change, concise, branch, time, key)
        sql.insert(delivery)
        self.outcome.to_run.append(delivery.pk)
        return state_of(delivery)

    def _is_true(self, change: Change) -> bool | None:
        try:
            found = self.client.published(
                change.content_type, change.uid, change.locale or None, {}
            )
        except (RemoteError, ValueError) as error:
            self.outcome.notes.append(f"Could not ask about {change.uid}: {error}")
            return None
        return change.says(found is not None, integer(dig(found, "_version")))


def _key(verdict: Verdict) -> str:
    """The same in every run, and in every environment for a delete."""
    change = verdict.change
    what = (change.uid, change.event_type, change.environment, change.locale, change.version)
    return key_of(change.endpoint, *what, change.time, verdict.corrects)


def _batches(items: Iterable[T]) -> Iterator[list[T]]:
    rest = iter(items)
    while batch := list(islice(rest, _BATCH)):
        yield batch
