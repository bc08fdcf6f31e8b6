from argparse import ArgumentParser
from typing import Any

from ...common.text import printable
from ...operations import pausing
from ...operations.records import Actor
from ..arguments import add_receiver_name, receiver_named
from ..base import WebhooksCommand
from ..progress_bar import ProgressBar
from ..running import run_stored


class Command(WebhooksCommand):
    help = "Calls a paused receiver again, starting with the calls that have waited."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_receiver_name(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        resume_receiver(self, receiver_named(options["name"]), options["verbosity"])


def resume_receiver(command: WebhooksCommand, name: str, verbosity: int) -> None:
    """Do this command's work, which `cs_webhooks_pause --resume` does too."""
    if not pausing.resume(name, Actor.at_the_shell()):
        command.stdout.write(printable(f"{name} is not paused."))
        return
    command.stdout.write(printable(f"Resumed {name}."))
    run_stored([], ProgressBar(command.stderr, verbosity), command.stderr)
