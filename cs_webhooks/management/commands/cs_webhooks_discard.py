from argparse import ArgumentParser
from typing import Any

from ...common.text import printable
from ...operations import discarding
from ...operations.records import Actor
from ..base import WebhooksCommand
from ..confirmation import add_confirmation_options, confirm
from ..delivery_options import (
    add_delivery_options,
    add_receiver_option,
    read_delivery_options,
    require_a_condition,
)
from ..progress_bar import ProgressBar
from ..running import run_stored


class Command(WebhooksCommand):
    help = "Gives up unfinished and failed calls. Their rows stay, and can be retried later."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_delivery_options(parser)
        add_receiver_option(parser, "Discard only its calls.")
        add_confirmation_options(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        chosen = read_delivery_options(options, self.warn)
        require_a_condition(chosen)
        receiver = chosen.receiver
        discardable = discarding.discardable(chosen.rows, receiver)
        ids = list(discardable.values_list("pk", flat=True))
        self._warn_of_skipped_calls(discarding.count_skipped_for(discardable, receiver))
        if discarding.has_running_call(discardable, receiver):
            self.stdout.write("A call is running. It carries on, and its result is ignored.")
        if options["dry_run"]:
            self.stdout.write(f"Would discard: {len(ids)}")
            return
        if not ids:
            self.stdout.write("Nothing to discard: only unfinished and failed calls can be.")
            return
        calls = f"the calls of {printable(receiver)}" if receiver else "every receiver's calls"
        if not confirm(f"Deliveries: {len(ids)}. Discard {calls} on them?", options):
            self.stdout.write("Nothing was discarded.")
            return
        done = discarding.discard(
            chosen.rows, Actor.at_the_shell(), chosen.describe(), receiver=receiver, agreed_ids=ids
        )
        self.stdout.write(f"Discarded: {done.count}")
        run_stored(done.freed, ProgressBar(self.stderr, options["verbosity"]), self.stderr)

    def _warn_of_skipped_calls(self, count: int) -> None:
        if count:
            self.stdout.write(
                f"Earlier calls that latest_only skipped in favour of these: {count}. They stay "
                "skipped, so the receiver will get none of those events. To bring it up to date "
                "afterwards, publish again or retry the discarded delivery."
            )
