from argparse import ArgumentParser
from contextlib import closing
from typing import Any

from django.core.management import CommandError
from django.db import reset_queries

from ...conf import get_config
from ...models import AuditRecord
from ...operations.housekeeping import run_prune
from ...operations.prune import expired
from ...operations.records import Actor, audit, correct_count
from ...processing.schedule.task_runs import record_command
from ..base import WebhooksCommand
from ..progress_bar import ProgressBar

_MOST_DAYS = 36500


class Command(WebhooksCommand):
    help = "Deletes old deliveries. Unfinished ones always stay, and rejected ones go after 7 days."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--days", type=float, help="The age to keep. Default: RETENTION_DAYS.")
        parser.add_argument("--include-failed", action="store_true", help="Delete failed ones too.")
        parser.add_argument("--dry-run", action="store_true", help="Only count the deliveries.")

    def handle(self, *args: Any, **options: Any) -> None:
        days = get_config().retention_days if options["days"] is None else options["days"]
        if not 0 <= days <= _MOST_DAYS:
            raise CommandError(f"--days must be from 0 to {_MOST_DAYS}.")
        total = expired(days, failed=options["include_failed"]).count()
        if options["dry_run"]:
            self.stdout.write(f"Would delete: {total}")
            return
        bar = ProgressBar(self.stderr, options["verbosity"])

        def show_progress(deleted: int) -> None:
            bar.show("Deleting", deleted, max(total, deleted))
            reset_queries()

        scope = f"deliveries older than {days:g} days"
        if options["include_failed"]:
            scope += ", failed ones too"
        record = audit(AuditRecord.Action.PRUNE, Actor.at_the_shell(), total, scope)
        is_usual = options["days"] is None
        with record_command("prune", is_usual=is_usual, dry_run=False) as run, closing(bar):
            deleted = run_prune(run, days, failed=options["include_failed"], on_batch=show_progress)
        if record:
            correct_count(record, deleted)
        self.stdout.write(f"Deleted: {deleted}")
