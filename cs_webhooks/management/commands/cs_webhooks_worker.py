import signal
import threading
from argparse import ArgumentParser
from contextlib import ExitStack
from typing import Any

from django.core.management import BaseCommand

from ...processing.attempts import Turn
from ...processing.runners.worker import drain, serve
from ..arguments import seconds


class Command(BaseCommand):
    help = "Runs the deliveries, retries and bursts that are due. Several can run at once."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--once", action="store_true", help="Exit when nothing more is due.")
        parser.add_argument(
            "--interval", type=seconds, default=1.0, help="The pause when idle. Default: 1s."
        )

    def handle(self, *args: Any, once: bool, interval: float, verbosity: int, **_: Any) -> None:
        def report(turn: Turn) -> None:
            if verbosity:
                self.stdout.write(f"{turn.job}: {turn.job.status}")
                self.stdout.flush()

        stop = threading.Event()

        def finish_and_stop(number: int, frame: object) -> None:
            # A second signal ends the process at once.
            signal.signal(number, signal.SIG_DFL)
            # Not from here: the interrupted code may hold the event's lock.
            setter = threading.Thread(target=stop.set)
            setter.start()
            setter.join(0.1)

        with ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGTERM, signal.SIGINT):
                    restore.callback(signal.signal, number, signal.signal(number, finish_and_stop))
            if once:
                drain(stop, report)
            else:
                if verbosity:
                    self.stderr.write("Waiting for deliveries. Stop with Ctrl-C.", str)
                serve(stop, report, interval)
