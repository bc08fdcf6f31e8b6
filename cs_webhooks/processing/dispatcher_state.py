"""What a dispatcher keeps in memory. It changes these only while it holds its lock."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic

from .databases import DatabaseTarget
from .queue import Backlog, Group


@dataclass
class DatabaseState:
    """What the dispatcher knows of one place."""

    target: DatabaseTarget
    backlog: Backlog
    look_at: float = 0
    #: The resources that are queued or running here, and until when a look is to pass over each.
    taken: dict[str, float] = field(default_factory=dict)

    def in_hand(self) -> set[str]:
        """One that runs for long has its lock, which an operator may take away by a discard."""
        now = monotonic()
        return {resource for resource, until in self.taken.items() if until > now}


@dataclass(eq=False)
class Task:
    """For one thread: some jobs of one resource, or else work that is in no table."""

    state: DatabaseState
    group: Group = field(default_factory=list)
    chore: Callable[[], None] | None = None

    def keep_until(self, time: float) -> None:
        self.state.taken.update((job.resource, time) for job in self.group[:1])
