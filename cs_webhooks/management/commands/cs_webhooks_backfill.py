from argparse import ArgumentParser
from datetime import timedelta
from typing import Any

from django.core.management import CommandError
from django.utils import timezone

from ...common.text import printable
from ...remote.backfill.backfiller import backfill
from ...remote.http import RemoteError
from ..arguments import add_time_range, endpoint_named, endpoints_with_api, time_range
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
        since, until = time_range({**options, "since": options["since"] or "30d"})
        assert since is not None
        if since < timezone.now() - timedelta(days=31):
            self.stderr.write("Contentstack keeps its log for 30 days only.")
        name, dry_run = options["endpoint"], options["dry_run"]
        bar, errors = ProgressBar(self.stderr, options["verbosity"]), []
        for endpoint in [endpoint_named(name)] if name else endpoints_with_api():
            try:
                outcome = backfill(endpoint, since, until, dry_run=dry_run, on_progress=bar.show)
            except RemoteError as error:
                errors.append(f"{endpoint.name}: {error}")
                continue
            finally:
                bar.close()
            run_stored(outcome.to_run, bar, self.stderr)
            counts = outcome.counts
            self.stdout.write(
                f"{endpoint.name}{' (dry run)' if dry_run else ''}: {counts['stored']} stored to "
                f"run, {counts['skipped']} skipped as superseded, {counts['held']} already held, "
                f"{counts['delivered']} delivered, {len(outcome.unusable)} unusable"
            )
            errors += [f"Execution {uid}: {why}" for uid, why in outcome.unusable.items()]
        if errors:
            raise CommandError("\n".join(map(printable, errors)))
