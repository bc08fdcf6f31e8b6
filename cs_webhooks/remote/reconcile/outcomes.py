"""What a reconcile is asked to do, and what it has found."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime

from .classifier import Decision

DEFAULT_GRACE_SECONDS = 15 * 60


@dataclass(frozen=True, kw_only=True)
class ReconcileOptions:
    """The flags of `cs_webhooks_reconcile`, with the same defaults."""

    environment: str | None = None
    since: datetime | None = None
    grace_seconds: float = DEFAULT_GRACE_SECONDS
    #: The flag --all.
    everything: bool = False
    force: bool = False
    alias_moved: bool = False
    dry_run: bool = False
    #: How many of the stored changes to name in each environment's outcome.
    max_named: float = 0


@dataclass
class EnvironmentOutcome:
    """What reconcile found in one environment of one endpoint."""

    #: The endpoint's name and the environment's, for messages.
    label: str
    #: False if an error ended the reconcile before anything was stored.
    finished: bool = False
    decisions: Counter[Decision] = field(default_factory=Counter)
    stored_by_type: Counter[str] = field(default_factory=Counter)
    #: How many entries were stored as the Sync API lists them.
    unfetched: int = 0
    #: A line for each of the first stored changes.
    named: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    #: The ids of the stored deliveries.
    to_run: list[int] = field(default_factory=list)

    @property
    def summary(self) -> str:
        by_type = [
            f"{count} {kind}" for kind, count in sorted(self.stored_by_type.items()) if count
        ]
        breakdown = f" ({', '.join(by_type)})" if by_type else ""
        return (
            f"{self.decisions[Decision.TO_STORE]} stored to run{breakdown}, "
            f"{self.decisions[Decision.ALREADY_IN_LOG]} already held, "
            f"{self.decisions[Decision.SUPERSEDED]} superseded, "
            f"{self.decisions[Decision.WAITING]} waiting{describe_unfetched(self.unfetched)}"
        )


def describe_unfetched(count: int) -> str:
    """The end of a summary."""
    return f"; {count} with file fields as uids" if count else ""


@dataclass(frozen=True)
class ReconcileOutcome:
    environments: list[EnvironmentOutcome]

    @property
    def to_run(self) -> list[int]:
        """The ids of the stored deliveries. They are due, and no runner has been told."""
        return [pk for each in self.environments for pk in each.to_run]

    @property
    def errors(self) -> list[str]:
        """Empty if the reconcile succeeded."""
        return [f"{each.label}: {error}" for each in self.environments for error in each.errors]

    @property
    def summary(self) -> str:
        """A line of counts for each environment. It holds no uid or title."""
        finished = [each for each in self.environments if each.finished]
        return "\n".join(f"{each.label}: {each.summary}" for each in finished)
