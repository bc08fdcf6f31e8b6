"""Sharing a process's threads between its sources of work: the due jobs, and each open queue.

The next turn goes to the source that has the fewest turns running, and among those to the one that
has used the least time. So a source with quick work waits for about one call of a slow one.
A web process hands a new delivery straight to its threads, unless its polls are falling behind.
"""

import threading
from collections.abc import Collection
from dataclasses import dataclass, replace

#: The name of the source that is not a receiver's queue.
DUE_JOBS = ""
#: A turn is given as many jobs as take about this long, and at least one.
TURN_SECONDS = 0.2
MAX_JOBS_PER_TURN = 50


@dataclass
class Source:
    seconds_used: float
    running_turns: int = 0
    #: Whether a turn of this queue has yet to start its first call. Its gate does not count it yet.
    is_starting: bool = False
    #: What a job took in the latest turn.
    seconds_per_job: float = TURN_SECONDS

    def choose_job_count(self, threads: int = 1) -> int:
        count = threads * TURN_SECONDS / max(self.seconds_per_job, 1e-6)
        return min(max(int(count), 1), MAX_JOBS_PER_TURN)


class Turns:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sources: dict[str, Source] = {}
        # A source that has had no work begins from here, so that it saves up no time meanwhile.
        self._seconds_at_latest_turn = 0.0

    def copy_history(self) -> "Turns":
        """Return turns that know what each source has used, and of which none is running."""
        turns = Turns()
        with self._lock:
            turns._seconds_at_latest_turn = self._seconds_at_latest_turn
            turns._sources = {
                name: replace(source, running_turns=0, is_starting=False)
                for name, source in self._sources.items()
            }
        return turns

    def rank(self, names: Collection[str]) -> dict[str, Source]:
        """Return the sources that have work, in the order in which they are to get a turn."""
        with self._lock:
            self._sources = {
                name: source
                for name, source in self._sources.items()
                if name in names or source.running_turns
            }
            for name in names:
                self._sources.setdefault(name, Source(self._seconds_at_latest_turn))
            sources = {name: self._sources[name] for name in names}
        order = sorted(
            sources, key=lambda n: (sources[n].running_turns, sources[n].seconds_used, n)
        )
        return {name: sources[name] for name in order}

    def begin(self, source: Source) -> None:
        with self._lock:
            source.running_turns += 1
            source.seconds_used = max(source.seconds_used, self._seconds_at_latest_turn)
            self._seconds_at_latest_turn = source.seconds_used

    def end(self, source: Source, seconds: float, job_count: int) -> None:
        with self._lock:
            source.running_turns -= 1
            source.seconds_used += seconds
            if job_count:
                source.seconds_per_job = seconds / job_count
