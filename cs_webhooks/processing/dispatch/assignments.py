"""What a dispatcher keeps in memory. These objects change only while its lock is held."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic

from ..host.databases import DatabaseTarget
from .backlog import Backlog, Work


@dataclass
class DatabaseState:
    """What the dispatcher knows about one database target."""

    target: DatabaseTarget
    backlog: Backlog
    #: When the target is to be polled next, on the monotonic clock.
    poll_at: float = 0
    #: The resources that are queued or running in this process, and until when polls skip each.
    taken: dict[str, float] = field(default_factory=dict)

    def list_busy_resources(self) -> set[str]:
        """Return the resources that a poll must skip.

        A job that has been running for a while is not listed. Its claim protects it, and an
        operator may take that claim away with a discard, so that the resource can go on.
        """
        now = monotonic()
        return {resource for resource, until in self.taken.items() if until > now}


@dataclass(eq=False)
class Assignment:
    """What one thread does next: a poll's work, or else a function that is in no table."""

    state: DatabaseState
    work: Work = field(default_factory=Work)
    function: Callable[[], None] | None = None

    def mark_busy_until(self, time: float) -> None:
        self.state.taken.update(dict.fromkeys(self.work.resources, time))

    def mark_done(self) -> None:
        for resource in self.work.resources:
            self.state.taken.pop(resource, None)
