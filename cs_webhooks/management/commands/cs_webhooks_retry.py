from argparse import ArgumentParser
from collections import Counter
from typing import Any

from django.core.management import CommandError

from ...common.text import printable
from ...models import Delivery, Trigger
from ...operations import findings, health, reruns
from ...operations.records import Actor
from ...processing.queue import run_queued
from ..arguments import add_filters, add_receiver, describe_filters, filtered, with_receiver
from ..base import WebhooksCommand
from ..progress_bar import ProgressBar


class Command(WebhooksCommand):
    help = "Runs the receivers that have not succeeded, in this process, oldest delivery first."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_filters(parser)
        add_receiver(parser, "Call only that, also for deliveries that it has not had.")
        parser.add_argument("--replay", action="store_true", help="Run all receivers again.")
        parser.add_argument("--dry-run", action="store_true", help="Only count the deliveries.")
        parser.add_argument(
            "--skip-superseded", action="store_true", help="Leave out the out-of-date ones."
        )

    def handle(self, *args: Any, **options: Any) -> None:
        options = with_receiver(options)
        if not (scope := describe_filters(options)):
            raise CommandError("Give delivery ids, or a filter such as --status failed.")
        trigger = Trigger.REPLAY if options["replay"] else Trigger.RETRY
        rows, receiver = filtered(options), options["receiver"]
        selection = reruns.select(rows, trigger, receiver)
        ids = selection.current if options["skip_superseded"] else selection.ids
        if others := rows.count() - len(selection.ids):
            why = f"their status allows no {trigger}"
            if receiver:
                why = f"{printable(receiver)} has nothing to {trigger} on them"
            self.stdout.write(f"Left out because {why}: {others}")
        if count := len(selection.superseded):
            if options["skip_superseded"]:
                self.stdout.write(f"Left out because they are superseded: {count}")
            else:
                self.stderr.write(
                    f"Superseded by later deliveries: {count}. An old publish can put withdrawn "
                    "content back online; --skip-superseded leaves these out."
                )
        paused = [row for row in health.paused_receivers() if receiver in (None, row.name)]
        for finding in findings.about_paused(paused):
            self.stderr.write(printable(finding.message))
        if options["dry_run"]:
            self.stdout.write(f"Would {trigger}: {len(ids)}")
            return
        reruns.queue_again(ids, trigger, Actor.at_the_shell(), scope, receiver=receiver)
        bar, statuses = ProgressBar(self.stderr, options["verbosity"]), Counter[str]()
        for done, pk in enumerate(ids, 1):
            list(run_queued([pk]))
            statuses.update(Delivery.objects.filter(pk=pk).values_list("status", flat=True))
            bar.show(trigger.capitalize(), done, len(ids))
        summary = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
        self.stdout.write(f"Ran {len(ids)}: {summary}" if ids else f"Nothing to {trigger}.")
