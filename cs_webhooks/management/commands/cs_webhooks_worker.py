import signal
import threading
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from django.core.management import CommandError
from django.db import reset_queries

from ...models import in_transaction
from ...processing.context import RunContext
from ...processing.databases import DatabaseTarget
from ...processing.dispatcher import Dispatcher
from ...processing.queue import Backlog
from ...processing.run_job import RunResult
from ..arguments import seconds
from ..base import WebhooksCommand, require_migrations


class Command(WebhooksCommand):
    help = "Runs the deliveries, retries and bursts that are due. Several can run at once."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--once", action="store_true", help="Exit when nothing more is due.")
        parser.add_argument(
            "--interval", type=seconds, default=1.0, help="The pause when idle. Default: 1s."
        )
        parser.add_argument(
            "--threads", type=int, default=1, help="How many deliveries at once. Default: 1."
        )

    def handle(self, *args: Any, once: bool, interval: float, threads: int, **options: Any) -> None:
        if not 1 <= threads <= 1000:
            raise CommandError("--threads must be from 1 to 1000.")
        self.verbosity = options["verbosity"]
        # No other thread can see the rows of an open transaction.
        if once and (in_transaction() or threads == 1):
            self._drain()
            return
        require_migrations()
        dispatcher = Dispatcher("worker", threads, interval, once=once, report=self._report)
        with _on_signals(dispatcher.stop):
            if self.verbosity and not once:
                self.stderr.write("Waiting for deliveries. Stop with Ctrl-C.", str)
            dispatcher.run()

    def _drain(self) -> None:
        stop, home = threading.Event(), DatabaseTarget.current()
        with _on_signals(stop.set):
            for target in home.with_siblings():
                target.restore()
                for turn in Backlog(RunContext(stopping=stop.is_set)).drain():
                    self._report(turn)
                    # With DEBUG on, Django keeps the text of every query.
                    reset_queries()
            home.restore()

    def _report(self, turn: RunResult) -> None:
        if self.verbosity:
            self.stdout.write(f"{turn.job}: {turn.job.status}")
            self.stdout.flush()


@contextmanager
def _on_signals(stop: Callable[[], None]) -> Iterator[None]:
    def finish_and_stop(number: int, frame: object) -> None:
        # A second signal ends the process at once.
        signal.signal(number, signal.SIG_DFL)
        # Not from here: the interrupted code may hold the lock that `stop` needs.
        setter = threading.Thread(target=stop)
        setter.start()
        setter.join(0.1)

    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                restore.callback(signal.signal, number, signal.signal(number, finish_and_stop))
        yield
