"""Whether the log lacks a change. It reads no table, and writes none."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ...events.superseding import comes_after
from ..delivery_api import CDN_LAG
from ..states import UNPUBLISHED, State, last
from .sync_changes import UNDATED, Change, includes, newest, overlap

STORED, HELD, SUPERSEDED, WAITING = "stored", "held", "superseded", "waiting"

#: How far our clock and Contentstack's may differ, in seconds.
SKEW = 60
# Contentstack may send an event half an hour late, and then retries for a quarter.
_LATEST_ARRIVAL = 45 * 60


@dataclass(frozen=True, slots=True)
class Verdict:
    outcome: str
    change: Change
    #: The arrival of a delivery that came after the change and was wrong. Ours has to follow it.
    corrects: float | None = None


@dataclass(frozen=True)
class ChangeClassifier:
    environment: str
    #: When the listing was asked for.
    now: float
    grace: float
    #: Whether the listing has all that is online.
    complete: bool
    #: Whether the Delivery API agrees with a change. None if it does not answer.
    is_true: Callable[[Change], bool | None]

    def verdicts(self, listed: Sequence[Change], known: Sequence[State]) -> list[Verdict]:
        """For one entry's changes, given the last states that the log has of it."""
        standing = newest(listed, self.is_true)
        found: list[Verdict] = []
        for place, change in enumerate(standing, 1):
            if change.online or (change.locale and not change.deleted):
                found += self._of_one_locale(change, known)
            else:
                found += self._of_removal(change, standing[place:], listed, known)
        if self.complete:
            found += self._withdrawals(found, known)
        return found

    def is_young(self, time: float) -> bool:
        return time > self.now - self.grace

    def believed_online(self, known: Sequence[State]) -> dict[str, State]:
        """By locale."""
        here = [state for state in known if self.environment in state.environment.split(",")]
        locales = {locale for state in here for locale in state.locale.split(",")}
        lasts = {locale: self._last(known, locale) for locale in sorted(locales)}
        return {locale: state for locale, state in lasts.items() if state and state.online}

    def _of_one_locale(self, change: Change, known: Sequence[State]) -> Iterator[Verdict]:
        state = self._last(known, change.locale)
        if state is None:
            if change.online or not self.complete:
                yield self._lacking(change)
            return
        arrived = state.received_at.timestamp()
        if state.says(change.online, change.version):
            # An earlier delivery that says the same was about an earlier change.
            yield Verdict(HELD, change) if arrived >= change.time - SKEW else self._lacking(change)
        elif arrived <= change.time:
            yield self._lacking(change)
        else:
            yield Verdict(self._against_later(change, arrived), change, arrived)

    def _against_later(self, change: Change, arrived: float) -> str:
        """A later arrival is newer news, or else older news that came late."""
        if arrived - change.time > _LATEST_ARRIVAL and change.time != UNDATED and not self.complete:
            return SUPERSEDED
        if arrived > self.now - max(self.grace, CDN_LAG):
            return WAITING
        return {True: STORED, False: SUPERSEDED, None: WAITING}[self.is_true(change)]

    def _of_removal(
        self,
        change: Change,
        later: Sequence[Change],
        listed: Sequence[Change],
        known: Sequence[State],
    ) -> Iterator[Verdict]:
        """A delete, or an unpublish that names no locale: each reaches several places."""
        reached = [s for s in known if overlap(change, s) and s.concerns(change.environment, None)]
        online = [state for state in reached if state.online]
        if any(each.online and overlap(change, each) for each in later) or any(
            state.received_at > change.received_at for state in online
        ):
            # Run now, it would also remove what was published since. So it goes place by place.
            here = [*listed, *(state for state in reached if state.concerns(self.environment, ""))]
            for locale in sorted({locale for each in here for locale in each.locale.split(",")}):
                replaced = any(each.concerns(None, locale) for each in later)
                if change.concerns(None, locale) and not replaced:
                    yield from self._of_one_locale(self._unpublish(change, locale), known)
        elif any(
            (state.deleted or not change.deleted)
            and not state.online
            and includes(state, change)
            and state.received_at.timestamp() >= change.time - SKEW
            and not any(comes_after(each, state) for each in online)
            for state in reached
        ):
            yield Verdict(HELD, change)
        elif reached or not self.complete:
            yield self._lacking(change)

    def _withdrawals(self, found: Sequence[Verdict], known: Sequence[State]) -> list[Verdict]:
        """Of what the log believes to be online, and no verdict so far accounts for."""
        settled = [v.change for v in found if v.change.online or v.outcome in (STORED, WAITING)]
        withdrawals = []
        for locale, state in self.believed_online(known).items():
            if not any(change.concerns(None, locale) for change in settled):
                arrived = state.received_at.timestamp()
                outcome = WAITING if self.is_young(arrived) else STORED
                withdrawals.append(Verdict(outcome, self._unpublish(state, locale), arrived))
        return withdrawals

    def _lacking(self, change: Change) -> Verdict:
        return Verdict(WAITING if self.is_young(change.time) else STORED, change)

    def _last(self, known: Sequence[State], locale: str) -> State | None:
        return last([state for state in known if state.concerns(self.environment, locale)])

    def _unpublish(self, of: State, locale: str) -> Change:
        module = of.event_type.rpartition("_")[0]
        return Change(
            endpoint=of.endpoint,
            resource="",
            received_at=of.received_at,
            event_type=f"{module}_{UNPUBLISHED}",
            uid=of.uid,
            content_type=of.content_type,
            environment=self.environment,
            locale=locale,
        )
