from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError
from django.db.models import Count, Max

from ...common.text import printable
from ...operations import control
from ...operations.records import Actor
from ..arguments import add_filters, add_receiver, describe_filters, filtered, with_receiver
from ..base import WebhooksCommand
from ..confirmation import add_confirmation_options, confirm
from ..progress_bar import ProgressBar
from ..running import run_stored


class Command(WebhooksCommand):
    help = "Gives up unfinished and failed calls. Their rows stay, and can be retried later."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_filters(parser)
        add_receiver(parser, "Discard only its calls.")
        add_confirmation_options(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        options = with_receiver(options)
        if not (scope := describe_filters(options)):
            raise CommandError("Give delivery ids, or a filter such as --status failed.")
        rows, receiver = filtered(options), options["receiver"]
        found = control.discardable(rows, receiver).aggregate(count=Count("pk"), last=Max("pk"))
        calls = f"the calls of {printable(receiver)}" if receiver else "every receiver's calls"
        if options["dry_run"]:
            self.stdout.write(f"Would discard: {found['count']}")
        elif not found["count"]:
            self.stdout.write("Nothing to discard: only unfinished and failed calls can be.")
        elif not confirm(f"Deliveries: {found['count']}. Discard {calls} on them?", options):
            self.stdout.write("Nothing was discarded.")
        else:
            # What has arrived during the question was not asked about.
            asked = rows.filter(pk__lte=found["last"])
            done = control.discard(asked, Actor.at_the_shell(), scope, receiver=receiver)
            self.stdout.write(f"Discarded: {done.count}")
            run_stored(done.freed, ProgressBar(self.stderr, options["verbosity"]), self.stderr)
