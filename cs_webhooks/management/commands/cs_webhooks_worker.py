import os
import signal
import threading
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from typing import Any

from django.core.management import CommandError
from django.db import reset_queries
from django.utils import timezone

from ...conf import get_config
from ...models import in_transaction, silence
from ...processing.dispatch.backlog import Backlog
from ...processing.dispatch.dispatcher import Dispatcher
from ...processing.host.context import RunContext
from ...processing.host.databases import DatabaseTarget
from ...processing.host.threads import allows_threads
from ...processing.queues.polling import list_next_starts
from ...processing.run.steps import RunResult
from ...processing.schedule.scheduler import Scheduler
from ...processing.schedule.task_runs import TaskRun
from ...processing.storage import notices
from ..arguments import seconds
from ..base import WebhooksCommand, require_migrations

# With --once, a rate limit's next start is waited for if it is at most this far off.
_LONGEST_RATE_WAIT_SECONDS = 2


class Command(WebhooksCommand):
    help = (
        "Runs the deliveries, retries, bursts and scheduled tasks that are due. "
        "Several can run at once."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--once", action="store_true", help="Exit when nothing more is due.")
        parser.add_argument(
            "--interval", type=seconds, default=1.0, help="The pause when idle. Default: 1s."
        )
        parser.add_argument(
            "--threads", type=int, default=1, help="How many deliveries at once. Default: 1."
        )

    def execute(self, *args: Any, **options: Any) -> Any:
        # A caller of `call_command` with `--once` has a process that is not this command's to end.
        if self._from_the_shell or not options["once"]:
            silence.watchdog.on_stuck = self._exit_at_once
        with silence.watched(), notices.waiting_at_most(notices.SHORT_WAIT_SECONDS):
            return super().execute(*args, **options)

    def handle(self, *args: Any, once: bool, interval: float, threads: int, **options: Any) -> None:
        if not 1 <= threads <= 1000:
            raise CommandError("--threads must be from 1 to 1000.")
        self.verbosity = options["verbosity"]
        self._is_stopping = False
        self._dispatcher: Dispatcher | None = None
        self._scheduler = Scheduler(self._after_task_run)
        with closing(self._scheduler), _on_signals(self._stop):
            if once:
                self._run_once(threads, interval)
                notices.wait_for_alerts()
            else:
                self._run_until_stopped(threads, interval)

    def _run_until_stopped(self, threads: int, interval: float) -> None:
        dispatcher = self._build_dispatcher(threads, interval, once=False)
        if self.verbosity:
            self.stderr.write("Waiting for deliveries. Stop with Ctrl-C.", str)
        self._scheduler.start(DatabaseTarget.current())
        dispatcher.run()

    def _exit_at_once(self) -> None:
        """Threads that are stuck in a driver would keep any other way of exiting from ending."""
        self.stderr.write("The database does not answer, so this worker exits.")
        self.stderr.flush()
        os._exit(1)

    def _run_once(self, threads: int, interval: float) -> None:
        """Run the jobs first, so that none waits for a long task, and then what the tasks store."""
        self._run_due_jobs(threads, interval)
        if get_config().schedule and not self._is_stopping:
            self._run_due_tasks()
            self._run_due_jobs(threads, interval)

    def _run_due_jobs(self, threads: int, interval: float) -> None:
        """Wait for rate limits, or a receiver with "5/s" would get one call in each run of cron."""
        self._run_ready_jobs(threads, interval)
        # A start that is not used stays the next one, and is waited for only once.
        awaited: set[datetime] = set()
        while not self._is_stopping and (starts := _find_next_starts() - awaited):
            start = min(starts)
            wait_seconds = (start - timezone.now()).total_seconds()
            if wait_seconds > _LONGEST_RATE_WAIT_SECONDS:
                return
            awaited.add(start)
            time.sleep(max(wait_seconds, 0))
            self._run_ready_jobs(threads, interval)

    def _run_ready_jobs(self, threads: int, interval: float) -> None:
        # No other thread can see the rows of an open transaction.
        if threads > 1 and not in_transaction():
            self._build_dispatcher(threads, interval, once=True).run()
            return
        for target in DatabaseTarget.current().with_siblings():
            with target.visit():
                for result in Backlog(RunContext(stopping=lambda: self._is_stopping)).drain():
                    self._report_job(result)
                    # With DEBUG on, Django keeps the text of every query.
                    reset_queries()

    def _run_due_tasks(self) -> None:
        if in_transaction() or not allows_threads():
            self._scheduler.run_due_tasks(DatabaseTarget.current())
        else:
            # In a thread of its own, a task that waits for an API does not hold up a stop.
            self._scheduler.start(DatabaseTarget.current())
            self._scheduler.finish()

    def _build_dispatcher(self, threads: int, interval: float, *, once: bool) -> Dispatcher:
        require_migrations()
        dispatcher = Dispatcher("worker", threads, interval, once=once, report=self._report_job)
        self._dispatcher = dispatcher
        if self._is_stopping:
            dispatcher.stop()
        return dispatcher

    def _stop(self) -> None:
        self._is_stopping = True
        self._scheduler.stop()
        if self._dispatcher:
            self._dispatcher.stop()

    def _after_task_run(self, run: TaskRun) -> None:
        if self._dispatcher:
            self._dispatcher.wake()
        self._report(f"Scheduled {run.name}: {run.outcome}")

    def _report_job(self, result: RunResult) -> None:
        self._report(f"{result.job}: {result.job.status}")

    def _report(self, line: str) -> None:
        if self.verbosity:
            self.stdout.write(line)
            self.stdout.flush()


def _find_next_starts() -> set[datetime]:
    starts = set()
    for target in DatabaseTarget.current().with_siblings():
        with target.visit():
            starts.update(list_next_starts(RunContext().read_catalog()))
    return starts


@contextmanager
def _on_signals(stop: Callable[[], None]) -> Iterator[None]:
    def finish_and_stop(number: int, frame: object) -> None:
        # A second signal ends the process at once.
        signal.signal(number, signal.SIG_DFL)
        # The interrupted code may hold a lock that `stop` needs, so another thread calls it.
        stopper = threading.Thread(target=stop)
        stopper.start()
        stopper.join(0.1)

    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                former_handler = signal.signal(number, finish_and_stop)
                restore.callback(signal.signal, number, former_handler)
        yield
