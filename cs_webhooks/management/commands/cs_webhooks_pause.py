from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from ...common.text import printable
from ...operations import pausing
from ...operations.records import Actor
from ..arguments import add_receiver_name, receiver_named
from ..base import WebhooksCommand
from .cs_webhooks_resume import resume_receiver


class Command(WebhooksCommand):
    help = "Stops calling a receiver, in every process. Its calls wait, and use no tries."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_receiver_name(parser)
        parser.add_argument("--resume", action="store_true", help="The same as cs_webhooks_resume.")

    def handle(self, *args: Any, **options: Any) -> None:
        name = receiver_named(options["name"])
        if options["resume"]:
            resume_receiver(self, name, options["verbosity"])
            return
        try:
            is_newly_paused = pausing.pause(name, Actor.at_the_shell())
        except pausing.CannotPause as error:
            raise CommandError(printable(error)) from None
        message = f"Paused {name}." if is_newly_paused else f"{name} is already paused."
        self.stdout.write(printable(message))
