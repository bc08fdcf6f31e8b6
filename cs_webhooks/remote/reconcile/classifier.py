"""Whether reconcile stores a change. Nothing here reads or writes a table.

The classifier gets one entry at a time: the changes that the Sync API lists for it, and the last
states that the log has of it. Only the latest change in each locale counts. That change is
compared with the log's last state in the same environment and locale:

- The log has no state there, or an older one: the change is missing, and is one TO_STORE.
- The log's state says the same, and is not older: the change is ALREADY_IN_LOG.
- The log's state says something else, and arrived later: it has SUPERSEDED the change, unless it
  is a late webhook about an older change. Where that is possible, the Delivery API decides.

A missing change that is younger than the grace period is WAITING for its webhook instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from ...events.superseding import comes_after
from ..states import State, last_state_in, locales_online, named_locales
from ..timing import CDN_LAG_SECONDS, CLOCK_SKEW_SECONDS, WEBHOOK_DELAY_SECONDS
from .aliases import Alias, may_be_other_content
from .sync_changes import (
    UNDATED,
    Change,
    IsCurrent,
    has_all_locales_of,
    infer_unpublish,
    latest_changes,
    share_a_locale,
)


class Decision(Enum):
    TO_STORE = "to_store"
    ALREADY_IN_LOG = "already_in_log"
    SUPERSEDED = "superseded"
    #: The next run looks at the change again.
    WAITING = "waiting"


@dataclass(frozen=True, slots=True)
class Verdict:
    decision: Decision
    change: Change
    #: The arrival time of a state in the log that conflicts with the change. Either of the two may
    #: be right. If the change is stored, its delivery is dated after that state.
    conflict_time: float | None = None


@dataclass(frozen=True, kw_only=True)
class ChangeClassifier:
    environment: str
    #: When the listing was asked for.
    listed_at: float
    grace_seconds: float
    #: Whether the listing has all that is online, as under --all, and not only recent changes.
    lists_everything: bool
    is_current: IsCurrent
    alias: Alias = Alias.NONE

    def classify(self, listed: Sequence[Change], known: Sequence[State]) -> list[Verdict]:
        """Decide on the `listed` changes of one entry, of which the log has the `known` states."""
        latest = latest_changes(listed, self.is_current)
        verdicts: list[Verdict] = []
        for position, change in enumerate(latest):
            if _is_removal(change):
                verdicts += self._classify_removal(change, latest[position + 1 :], listed, known)
            else:
                verdicts += self._classify_in_locale(change, known)
        if self.lists_everything:
            verdicts += self._withdraw_unlisted(verdicts, known)
        return verdicts

    def is_young(self, time: float) -> bool:
        """Whether the webhook for a change of this time may still be on its way."""
        return time > self.listed_at - self.grace_seconds

    def _classify_in_locale(self, change: Change, known: Sequence[State]) -> list[Verdict]:
        """Compare a publish or an unpublish with the log's last state in its locale."""
        state = last_state_in(known, self.environment, change.locale)
        if state is None:
            # A full listing has every unpublish there has ever been, and nobody needs those.
            is_irrelevant = self.lists_everything and not change.online
            return [] if is_irrelevant else [self._missing(change)]
        if state.agrees_with(online=change.online, version=change.version, mark=change.mark):
            if change.online and may_be_other_content(state, change, self.alias):
                is_young = self.is_young(max(state.time, change.time))
                decision = Decision.WAITING if is_young else Decision.TO_STORE
                return [Verdict(decision, change, conflict_time=state.time)]
            # An earlier delivery that says the same was about an earlier change.
            is_about_this_change = state.time >= change.time - CLOCK_SKEW_SECONDS
            if is_about_this_change:
                return [Verdict(Decision.ALREADY_IN_LOG, change)]
            return [self._missing(change)]
        if state.time <= change.time:
            return [self._missing(change)]
        return [Verdict(self._settle_conflict(change, state), change, conflict_time=state.time)]

    def _settle_conflict(self, change: Change, later: State) -> Decision:
        """Decide between a change and a delivery that arrived later and says something else."""
        is_too_late_for_older_news = later.time - change.time > WEBHOOK_DELAY_SECONDS
        # The listing may hold no later change that would show these kinds to be out of date.
        always_ask = change.time == UNDATED or change.sends_no_webhook or self.lists_everything
        if is_too_late_for_older_news and not always_ask:
            return Decision.SUPERSEDED
        # After an alias has moved, any recent delivery disagrees. The grace period alone decides.
        lag_seconds = CDN_LAG_SECONDS if self.alias is Alias.NONE else 0
        api_may_be_behind = later.time > self.listed_at - max(self.grace_seconds, lag_seconds)
        if api_may_be_behind:
            # Had the content type been created again, the listing would have the later publish.
            if change.sends_no_webhook and self.is_current(change):
                return Decision.TO_STORE
            return Decision.WAITING
        is_current = self.is_current(change)
        if is_current is None:
            return Decision.WAITING
        return Decision.TO_STORE if is_current else Decision.SUPERSEDED

    def _classify_removal(
        self,
        removal: Change,
        later_changes: Sequence[Change],
        listed: Sequence[Change],
        known: Sequence[State],
    ) -> list[Verdict]:
        """Decide on a change that reaches several environments or locales at once."""
        reached = [state for state in known if removal.scope.overlaps(state.scope)]
        if _was_published_since(removal, later_changes, reached):
            # Run now, the removal would take that publish offline too. So it is split into an
            # unpublish for each locale, and each of those is classified by itself.
            verdicts = []
            for locale in self._locales_left_removed(removal, later_changes, listed, reached):
                unpublish = infer_unpublish(removal, self.environment, locale)
                verdicts += self._classify_in_locale(unpublish, known)
            return verdicts
        if _log_has_removal(reached, removal):
            return [Verdict(Decision.ALREADY_IN_LOG, removal)]
        is_irrelevant = self.lists_everything and not reached
        return [] if is_irrelevant else [self._missing(removal)]

    def _locales_left_removed(
        self,
        removal: Change,
        later_changes: Sequence[Change],
        listed: Sequence[Change],
        reached: Sequence[State],
    ) -> list[str]:
        """The entry's locales that the removal concerns and that no later change does."""
        here = [state for state in reached if state.scope.concerns(environment=self.environment)]
        return [
            locale
            for locale in named_locales([*listed, *here])
            if removal.scope.concerns(locale=locale) and not _any_concerns(later_changes, locale)
        ]

    def _withdraw_unlisted(
        self, verdicts: Sequence[Verdict], known: Sequence[State]
    ) -> list[Verdict]:
        """Unpublish what the log believes to be online, and no verdict so far accounts for."""
        accounted_for = [
            verdict.change
            for verdict in verdicts
            if verdict.change.online or verdict.decision in (Decision.TO_STORE, Decision.WAITING)
        ]
        withdrawals = []
        for locale, state in locales_online(known, self.environment).items():
            if not _any_concerns(accounted_for, locale):
                decision = Decision.WAITING if self.is_young(state.time) else Decision.TO_STORE
                unpublish = infer_unpublish(state, self.environment, locale)
                withdrawals.append(Verdict(decision, unpublish, conflict_time=state.time))
        return withdrawals

    def _missing(self, change: Change) -> Verdict:
        """The verdict on a change that the log lacks."""
        awaits_webhook = self.is_young(change.time) and not change.sends_no_webhook
        return Verdict(Decision.WAITING if awaits_webhook else Decision.TO_STORE, change)


def _is_removal(change: Change) -> bool:
    """Whether the change is a delete, or an unpublish that names no locale."""
    return change.deleted or not (change.online or change.locale)


def _was_published_since(
    removal: Change, later_changes: Sequence[Change], reached: Sequence[State]
) -> bool:
    """Whether the listing or the log has a later publish that the removal would reach."""
    if any(change.online and share_a_locale(removal, change) for change in later_changes):
        return True
    return any(state.online and state.time > removal.time for state in reached)


def _log_has_removal(reached: Sequence[State], removal: Change) -> bool:
    """Whether the log has this removal, with no publish after it."""
    publishes = [state for state in reached if state.online]
    for state in reached:
        removes_as_much = state.deleted if removal.deleted else not state.online
        is_this_removal = (
            removes_as_much
            and has_all_locales_of(state, removal)
            and state.time >= removal.time - CLOCK_SKEW_SECONDS
        )
        if is_this_removal and not any(comes_after(publish, state) for publish in publishes):
            return True
    return False


def _any_concerns(changes: Sequence[Change], locale: str) -> bool:
    return any(change.scope.concerns(locale=locale) for change in changes)
