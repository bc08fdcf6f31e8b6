"""Comparing a listing with the log. Each entry is prepared here, and `classifier.py` decides."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from ..states import State
from ..timing import CDN_LAG_SECONDS
from .aliases import Alias
from .classifier import ChangeClassifier, Decision, Verdict
from .content_types import apply_content_type_deletes
from .entries import Entry, load_entries
from .erasures import Erasures
from .live_check import LiveCheck, NoAnswer
from .old_tombstones import OldTombstones
from .outcomes import ReconcileOptions
from .payload_builder import PayloadBuilder
from .sync_changes import Change, latest_changes
from .sync_listing import SyncListing
from .translations import find_translations


class Comparison:
    def __init__(
        self,
        listing: SyncListing,
        builder: PayloadBuilder,
        live_check: LiveCheck,
        options: ReconcileOptions,
        listed_at: float,
    ) -> None:
        self._listing = listing
        self._builder = builder
        self._live_check = live_check
        # An entry that is missing from a faulty listing may well be online.
        self._may_withdraw = not (options.everything and listing.faults)
        self.classifier = ChangeClassifier(
            environment=listing.environment,
            listed_at=listed_at,
            grace_seconds=options.grace_seconds,
            lists_everything=options.everything,
            is_current=live_check.is_current,
        )
        self._erasures = Erasures() if options.everything else None
        self._old_tombstones: OldTombstones | None = None
        if options.everything and builder.may_follow_an_alias:
            alias = Alias.MOVED if options.alias_moved else self._detect_move_of_alias()
            self.classifier = replace(self.classifier, alias=alias)
            if alias is Alias.MOVED:
                self._old_tombstones = OldTombstones(builder)

    def judge_entries(self) -> Iterator[tuple[Entry, list[Verdict]]]:
        for loaded in self._load_entries():
            entry = self._add_old_publishes(loaded)
            verdicts = [self._skip_if_erased(verdict) for verdict in self._judge(entry)]
            if not self._may_withdraw:
                verdicts = [verdict for verdict in verdicts if verdict.change.online]
            yield entry, verdicts

    def _load_entries(self) -> Iterator[Entry]:
        listed = self._listing.scratch.changes_by_uid()
        return chain.from_iterable(load_entries(listed, self._builder))

    def _add_old_publishes(self, entry: Entry) -> Entry:
        if self._old_tombstones is None:
            return entry
        publishes = self._old_tombstones.load_publishes(entry, self._listing.environment)
        return replace(entry, old_publishes=publishes)

    def _judge(self, entry: Entry) -> list[Verdict]:
        all_waiting = [Verdict(Decision.WAITING, change) for change in entry.changes]
        states = [*entry.known, *entry.uncertain_publishes]
        changes = apply_content_type_deletes(
            entry.changes, states, self._listing.environment, self._listing.deleted_content_types
        )
        try:
            settled = self._live_check.settle_unconfirmed(changes, states)
            settled += self._find_surviving_translations(settled)
        except NoAnswer:
            return all_waiting
        if self._may_have_missed_a_new_publish(changes, settled):
            return all_waiting
        return self.classifier.classify(settled, self._choose_states(entry, settled))

    def _find_surviving_translations(self, changes: list[Change]) -> list[Change]:
        """Under --all, the publishes that have outlived their master. Raises `NoAnswer`."""
        if not self.classifier.lists_everything:
            return []
        survivors = []
        for translation in find_translations(changes, self._live_check.is_current):
            if self._is_erased(translation.publish):
                continue
            publish = translation.fetch(self._live_check)
            if publish and translation.may_be_cached_at(self.classifier.listed_at):
                raise NoAnswer
            if publish:
                survivors.append(publish)
        return survivors

    def _choose_states(self, entry: Entry, changes: list[Change]) -> list[State]:
        """Return the states to compare the changes with.

        An uncertain publish counts only where the entry is no longer listed as online, so that it
        is withdrawn. Elsewhere it must not count, because some receivers never got it.
        """
        if not entry.uncertain_publishes:
            return entry.known
        latest = latest_changes(changes, self._live_check.is_current)
        listed_online = {change.locale for change in latest if change.online}
        gone = [state for state in entry.uncertain_publishes if state.locale not in listed_online]
        return [*entry.known, *gone]

    def _may_have_missed_a_new_publish(self, listed: list[Change], settled: list[Change]) -> bool:
        """Whether the API denied a publish that is so new that the CDN may be behind it."""
        confirmed = {change.number for change in settled}
        recent_since = self.classifier.listed_at - CDN_LAG_SECONDS
        return any(
            change.is_unconfirmed and change.number not in confirmed and change.time > recent_since
            for change in listed
        )

    def _detect_move_of_alias(self) -> Alias:
        """A lost webhook leaves the log behind the listing. A move can also leave it ahead."""
        if self._builder.alias_has_named_several_branches:
            return Alias.MOVED
        trusting = replace(self.classifier, alias=Alias.POSSIBLE, is_current=lambda change: True)
        for entry in self._load_entries():
            if find_translations(entry.changes, trusting.is_current):
                # The log is ahead of the listing too where it has restored a translation.
                continue
            for verdict in trusting.classify(entry.changes, entry.known):
                if verdict.decision is Decision.TO_STORE and verdict.conflict_time is not None:
                    return Alias.MOVED
        return Alias.POSSIBLE

    def _skip_if_erased(self, verdict: Verdict) -> Verdict:
        """Count an erased publish as already in the log, so that it is not stored again.

        Only an alias needs this: after it moves, a version that the log has seen may be stored.
        """
        if self.classifier.alias is not Alias.NONE and self._is_erased(verdict.change):
            return Verdict(Decision.ALREADY_IN_LOG, verdict.change)
        return verdict

    def _is_erased(self, change: Change) -> bool:
        return bool(self._erasures and change.online and self._erasures.cover(change))
