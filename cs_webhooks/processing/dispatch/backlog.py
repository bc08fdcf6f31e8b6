"""Choosing what runs next. Every runner polls a `Backlog`, and runs the `Work` that it returns.

A poll looks at the due jobs and at the queue of each receiver whose gate is open, and gives one of
them a turn. Each job is claimed only when it is about to run. So a receiver that is slow, or that
kills its process, holds up no other job and costs no other job a try.
"""

import logging
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from math import inf
from time import monotonic

from django.db import connections
from django.utils import timezone

from ...common.text import printable
from ...conf import get_config
from ...models import Burst, Delivery, Job, Notice, database, in_transaction, poll_sql
from ...models.transactions import DATABASE_TROUBLE, retry_on_db_error
from ...receivers.catalog import Catalog
from ..host.context import RunContext
from ..host.project_code import load_project_code
from ..queues import outages, polling, renames
from ..queues.admission import QueueTurn
from ..queues.polling import NextCalls, Queue
from ..run.steps import RunResult, run_batch, run_job
from ..storage import notices
from . import due_jobs
from .resources import run_resource
from .turns import DUE_JOBS, MAX_JOBS_PER_TURN, TURN_SECONDS, Source, Turns

logger = logging.getLogger("cs_webhooks")

# For how long a resource is passed over when a run has changed nothing, and after it gave an error.
_BUSY_SECONDS = 0.5
_ERROR_SECONDS = 10
# Due jobs that were read this long ago are handed back, because others may be waiting for a turn.
_STALE_SECONDS = 1


@dataclass(eq=False)
class Work:
    """One thread's turn: some due jobs of one resource, or the next calls of one queue."""

    jobs: list[Job] = field(default_factory=list)
    calls: NextCalls | None = None
    #: None for a new delivery, which a request has handed over without a poll.
    source: Source | None = None
    stale_at: float = inf

    @property
    def is_stale(self) -> bool:
        return monotonic() > self.stale_at

    @property
    def resources(self) -> list[str]:
        if self.calls:
            return [entry.resource for entry in self.calls.entries]
        return [job.resource for job in self.jobs[:1]]


@dataclass
class Outlook:
    """What a poll has learned about the work that it did not return."""

    #: When the next job or notice is due, or a limit lets the next call start.
    next_due_at: datetime | None = None
    next_probe_at: datetime | None = None
    #: Whether work is due that could not be taken, as when another process holds its resource.
    has_blocked_work: bool = False

    @property
    def soonest(self) -> datetime | None:
        return _choose_earliest(self.next_due_at, self.next_probe_at)

    def note_due_time(self, time: datetime | None, *, is_probe: bool = False) -> None:
        if is_probe:
            self.next_probe_at = _choose_earliest(self.next_probe_at, time)
        else:
            self.next_due_at = _choose_earliest(self.next_due_at, time)


class Backlog:
    """The work that is waiting in one database target."""

    def __init__(
        self,
        context: RunContext,
        models: Sequence[type[Job]] = (Burst, Delivery),
        *,
        takes_queue: Callable[[Queue], bool] = lambda queue: True,
        skip: Collection[int] = (),
        threads: int = 1,
        reserving: bool = False,
        turns: Turns | None = None,
        ask_for_poll: Callable[[], object] = lambda: None,
    ) -> None:
        """Take the due jobs of `models`, but not the deliveries whose ids are in `skip`.

        `ask_for_poll` is called when there may be work for another thread or process.
        """
        self.context = context
        self._models = models
        self._takes_queue = takes_queue
        self._skip = skip
        self._threads = threads
        self._reserving = reserving
        self._turns = turns or Turns()
        self._ask_for_poll = ask_for_poll
        self._passed_over_until: dict[str, float] = {}
        self.outlook = Outlook()

    def drain(self) -> Iterator[RunResult]:
        """Run whatever can run, until nothing can or the context is over."""
        poll: Callable[[], list[Work]] = self.poll
        while not self.context.is_over():
            waiting = deque(poll())
            if not in_transaction():
                # The connection may be lost while a call runs, which must not end the drain.
                poll = partial(retry_on_db_error, self.poll, (0,))
            if not waiting:
                return
            self.context.waiting_work = waiting
            try:
                while waiting and not self.context.is_over():
                    yield from self.run(waiting.popleft())
            finally:
                self.context.waiting_work = ()
                self.hand_back(waiting)

    def poll(self, busy: Collection[str] = ()) -> list[Work]:
        """Return the next turn's work, without the `busy` resources. Run it, or hand it back."""
        self.outlook = Outlook()
        if not load_project_code():
            return []
        local_receivers = Catalog()
        if local_receivers.renames:
            renames.take_over_previous_names(self.context.read_catalog())
        due_times, has_queues = poll_sql.read_due_times(local_receivers.list_local_names())
        now = timezone.now()
        due_tables = {model for model, time in due_times.items() if time <= now}
        if Notice in due_tables:
            notices.send_due_notices()
        queues = self._read_open_queues() if has_queues else {}
        due_models = [model for model in self._models if model in due_tables]
        work = self._give_turn(due_models, queues, [*busy, *self.list_passed_over()])

        if not work and due_tables:
            # What is due hides the times after it.
            due_times = poll_sql.read_due_times_after(now)
            self.outlook.has_blocked_work = True
        self.outlook.has_blocked_work |= bool(self._passed_over_until)
        for time in due_times.values():
            self.outlook.note_due_time(time if time > now else None)
        return work

    def may_have_work(self) -> bool:
        due_times, has_queues = poll_sql.read_due_times(Catalog().list_local_names())
        return has_queues or any(time <= timezone.now() for time in due_times.values())

    def run(self, work: Work) -> Iterator[RunResult]:
        """An error concerns the work's resources alone, unless the database itself is gone."""
        if work.is_stale:
            self.hand_back([work])
            return
        began_at = monotonic()
        job_count = 0
        try:
            for result in self._run_calls(work) if work.calls else self._run_due_jobs(work.jobs):
                job_count += 1
                yield result
        except self.context.interruptions:
            raise
        except Exception as error:
            self._pass_over(work.resources, min(_ERROR_SECONDS, get_config().lease_seconds))
            _report_error(work, error)
        finally:
            if work.source:
                self._turns.end(work.source, monotonic() - began_at, job_count)

    def hand_back(self, unused: Collection[Work]) -> None:
        for work in unused:
            if work.source:
                work.source.is_starting = False
                self._turns.end(work.source, 0, 0)
        self._end_reservation(job for work in unused for job in work.jobs)

    def list_passed_over(self) -> list[str]:
        """Return the resources that polls leave out for a moment, so that they do not spin."""
        now = monotonic()
        for resource, until in list(self._passed_over_until.items()):
            if until < now:
                del self._passed_over_until[resource]
        return list(self._passed_over_until)

    # Polling

    def _read_open_queues(self) -> dict[str, Queue]:
        catalog = self.context.read_catalog()
        queues = polling.read_queues(catalog)
        if [queue for queue in queues if outages.end_outage_if_over(queue.gate, catalog)]:
            queues = polling.read_queues(catalog)
        for queue in queues:
            is_down = queue.gate.down_since is not None
            self.outlook.note_due_time(queue.verdict.until, is_probe=is_down)
        return {queue.name: queue for queue in queues if queue.is_open and self._takes_queue(queue)}

    def _give_turn(
        self, due_models: Sequence[type[Job]], queues: dict[str, Queue], left_out: list[str]
    ) -> list[Work]:
        sources = self._turns.rank([*queues, DUE_JOBS] if due_models else list(queues))
        for place, (name, source) in enumerate(sources.items(), 1):
            if name == DUE_JOBS:
                turn = self._take_due_jobs(due_models, source, left_out)
            else:
                turn = self._take_calls(queues[name], source, left_out)
            for _ in turn:
                self._turns.begin(source)
            if turn:
                if place < len(sources):
                    self._ask_for_poll()
                return turn
        return []

    def _take_due_jobs(
        self, models: Sequence[type[Job]], source: Source, left_out: list[str]
    ) -> list[Work]:
        # Other processes pass over reserved jobs, so only as many are reserved as will soon run.
        count = source.choose_job_count(self._threads) if self._reserving else MAX_JOBS_PER_TURN
        jobs: list[Job] = []
        for model in models:
            due = due_jobs.select_due_jobs(model, left_out, self.context.read_catalog())
            if model is Delivery:
                due = due.exclude(pk__in=list(self._skip))
                jobs += due_jobs.read_deliveries(due, count, reserving=self._reserving)
            else:
                jobs += due[:count]
        if len(jobs) >= count:
            self._ask_for_poll()
        stale_at = monotonic() + _STALE_SECONDS
        by_resource: dict[str, Work] = {}
        for job in jobs:
            work = Work(source=source, stale_at=stale_at if by_resource else inf)
            by_resource.setdefault(job.resource, work).jobs.append(job)
        return list(by_resource.values())

    def _take_calls(self, queue: Queue, source: Source, left_out: list[str]) -> list[Work]:
        most_turns = queue.limits.concurrency or inf
        if queue.verdict.is_probe:
            # Probes that hang must not take every thread.
            most_turns = min(most_turns, max(self._threads - 1, 2))
        if source.is_starting or source.running_turns >= most_turns:
            return []
        # Where only deliveries are taken, a burst's receiver would take too long.
        with_bursts = Burst in self._models or not self._models
        count = source.choose_job_count()
        calls = polling.find_next_calls(queue, count, left_out, with_bursts=with_bursts)
        self.outlook.note_due_time(calls.wait_until)
        source.is_starting = bool(calls.entries)
        return [Work(calls=calls, source=source)] if calls.entries else []

    # Running

    def _run_due_jobs(self, jobs: list[Job]) -> Iterator[RunResult]:
        first = jobs[0]
        has_progressed = False
        for result in run_resource(
            type(first),
            first.resource,
            self.context,
            set(self._skip if isinstance(first, Delivery) else ()),
            already_read=jobs,
            on_outdated=self._end_reservation,
            limit=len(jobs),
        ):
            has_progressed |= not result.is_due_again_at_once
            yield result
        if not has_progressed:
            self._pass_over([first.resource], _BUSY_SECONDS)

    def _run_calls(self, work: Work) -> Iterator[RunResult]:
        source = work.source
        assert source is not None
        assert work.calls is not None
        has_started = False

        def note_start() -> None:
            nonlocal has_started
            if not has_started:
                has_started, source.is_starting = True, False
                self._ask_for_poll()

        has_progressed = False
        try:
            for result in _run_turn(work.calls, self.context, note_start):
                has_progressed |= result.has_progressed and not result.is_due_again_at_once
                yield result
        finally:
            if not has_started:
                source.is_starting = False
        if not has_progressed:
            self._pass_over(work.resources[:1], _BUSY_SECONDS)

    def _end_reservation(self, jobs: Iterable[Job]) -> None:
        if self._reserving:
            due_jobs.end_reservation(jobs)

    def _pass_over(self, resources: Iterable[str], seconds: float) -> None:
        self._passed_over_until.update(dict.fromkeys(resources, monotonic() + seconds))


def _run_turn(
    calls: NextCalls, context: RunContext, on_start: Callable[[], None]
) -> Iterator[RunResult]:
    """Make a queue's next calls, until the turn's time is up or the gate closes."""
    jobs = polling.load_jobs(calls.entries)
    turn = QueueTurn(calls.receiver, is_batch=calls.is_batch, on_start=on_start)
    if calls.is_batch:
        yield from run_batch(jobs, context, turn)
        return
    ends_at = monotonic() + TURN_SECONDS
    for job in jobs:
        result = run_job(job, context, turn)
        if result:
            yield result
        is_refused = result is not None and calls.receiver in result.queues
        if is_refused or context.is_over() or monotonic() > ends_at:
            return


def _choose_earliest(*times: datetime | None) -> datetime | None:
    return min((time for time in times if time), default=None)


def _report_error(work: Work, error: Exception) -> None:
    subject = f"the queue of {work.calls.receiver}" if work.calls else work.jobs[0]
    if not isinstance(error, DATABASE_TROUBLE):
        logger.error("Could not process %s", subject, exc_info=error)
        return
    logger.warning("The database is unavailable for %s: %s", subject, printable(error))
    connection = connections[database()]
    if not connection.in_atomic_block:
        connection.close()
