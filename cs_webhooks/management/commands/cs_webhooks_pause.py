from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from ...common.text import printable
from ...operations import pausing
from ...operations.records import Actor
from ...receivers.registry import NoticeSignal, all_receivers
from ..arguments import receiver_named
from ..base import WebhooksCommand
from ..progress_bar import ProgressBar
from ..running import run_stored


class Command(WebhooksCommand):
    help = "Stops calling a receiver, in every process. Its calls gather, and use no tries."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", help="The receiver's name, or an unambiguous end of it.")
        parser.add_argument(
            "--resume", action="store_true", help="Call it again, first for what has gathered."
        )

    def handle(self, *args: Any, **options: Any) -> None:
        name, actor = receiver_named(options["name"]), Actor.at_the_shell()
        shown = printable(name)
        if not options["resume"]:
            signals = {each.signal for each in all_receivers() if each.name == name}
            if signals and all(isinstance(signal, NoticeSignal) for signal in signals):
                raise CommandError(
                    f"{shown} cannot be paused: {' and '.join(sorted(s.name for s in signals))} is "
                    "sent on the spot, so there are no calls that could gather."
                )
            paused = pausing.pause(name, actor)
            self.stdout.write(f"Paused {shown}." if paused else f"{shown} is already paused.")
        elif (due := pausing.resume(name, actor)) is None:
            self.stdout.write(f"{shown} is not paused.")
        else:
            self.stdout.write(f"Resumed {shown}.")
            run_stored(due, ProgressBar(self.stderr, options["verbosity"]), self.stderr)
