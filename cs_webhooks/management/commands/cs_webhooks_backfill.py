from argparse import ArgumentParser
from contextlib import closing
from datetime import timedelta
from typing import Any

from django.core.management import CommandError

from ...common.text import printable
from ...conf.clock import ago
from ...operations.housekeeping import run_backfill
from ...processing.schedule.task_runs import record_command
from ...remote.backfill.backfiller import LOG_LIFETIME
from ..arguments import add_time_range, endpoint_named, time_range
from ..base import WebhooksCommand
from ..progress_bar import ProgressBar
from ..running import run_stored


class Command(WebhooksCommand):
    help = "Stores and runs the events that Contentstack could not deliver. Default: last 30 days."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_time_range(parser)
        parser.add_argument("--endpoint", help="Default: every one that has a WEBHOOK_UID.")
        parser.add_argument("--dry-run", action="store_true", help="Only count the events.")

    def handle(self, *args: Any, **options: Any) -> None:
        since, until = time_range({**options, "since": options["since"] or f"{LOG_LIFETIME.days}d"})
        if since and since < ago(LOG_LIFETIME + timedelta(days=1)):
            self.stderr.write("Contentstack keeps its log for 30 days only.")
        endpoint = endpoint_named(options["endpoint"]) if options["endpoint"] else None
        dry_run = options["dry_run"]
        is_usual = not (endpoint or options["since"] or options["until"])
        with (
            record_command("backfill", is_usual=is_usual, dry_run=dry_run) as run,
            closing(ProgressBar(self.stderr, options["verbosity"])) as bar,
        ):
            outcome = run_backfill(
                run, endpoint, since=since, until=until, dry_run=dry_run, on_progress=bar.show
            )
        run_stored(outcome.to_run, bar, self.stderr)
        remark = " (dry run)" if dry_run else ""
        for each in outcome.endpoints:
            if not each.failure:
                self.stdout.write(f"{each.endpoint}{remark}: {each.summary}")
        if outcome.errors:
            raise CommandError("\n".join(map(printable, outcome.errors)))
