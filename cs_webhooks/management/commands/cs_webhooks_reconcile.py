import math
from argparse import ArgumentParser
from contextlib import closing
from typing import Any

from django.core.management import CommandError

from ...common.text import printable
from ...operations.housekeeping import run_reconcile
from ...processing.schedule.task_runs import record_command
from ...remote.http import RemoteError
from ...remote.reconcile.classifier import Decision
from ...remote.reconcile.outcomes import (
    DEFAULT_GRACE_SECONDS,
    EnvironmentOutcome,
    ReconcileOptions,
)
from ...remote.reconcile.reconciler import choose_environments
from ..arguments import endpoint_named, seconds, time_range
from ..base import WebhooksCommand
from ..progress_bar import ProgressBar
from ..running import run_stored

# How many changes are named at each verbosity. A higher one names them all.
_MAX_NAMED = {0: 0, 1: 20}


class Command(WebhooksCommand):
    help = "Stores and runs the publishes, unpublishes and deletes that no webhook told of."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("--since", help="Where the first run starts. Default: the log's oldest row.")
        add("--endpoint", help="Default: every one that has DELIVERY_TOKENS.")
        add("--environment", help="Default: every one in DELIVERY_TOKENS.")
        add(
            "--grace",
            type=seconds,
            default=DEFAULT_GRACE_SECONDS,
            help="A younger change waits for its webhook. Default: 15m.",
        )
        add("--all", action="store_true", help="Compare all that is online, not only the changes.")
        add("--force", action="store_true", help="Let --all unpublish more than half.")
        add("--dry-run", action="store_true", help="Only count the changes.")

    def handle(self, *args: Any, **options: Any) -> None:
        reconcile_options = _read_options(options)
        endpoint = endpoint_named(options["endpoint"]) if options["endpoint"] else None
        try:
            # A mistyped --environment is no failed run.
            choose_environments(endpoint, reconcile_options.environment)
        except RemoteError as error:
            raise CommandError(str(error)) from None
        is_usual = not (endpoint or options["environment"] or options["all"])
        with (
            record_command("reconcile", is_usual=is_usual, dry_run=options["dry_run"]) as run,
            closing(ProgressBar(self.stderr, options["verbosity"])) as bar,
        ):
            outcome = run_reconcile(run, endpoint, reconcile_options, bar.show)
        run_stored(outcome.to_run, bar, self.stderr)
        for each in outcome.environments:
            if each.finished:
                self._report(each, dry_run=options["dry_run"])
        if outcome.errors:
            raise CommandError("\n".join(map(printable, outcome.errors)))

    def _report(self, outcome: EnvironmentOutcome, *, dry_run: bool) -> None:
        for note in outcome.notes:
            self.stderr.write(printable(f"{outcome.label}: {note}"))
        for change in outcome.named:
            self.stdout.write(f"  {printable(change)}")
        if 0 < len(outcome.named) < outcome.decisions[Decision.STORED]:
            self.stdout.write("  and more, which --verbosity 2 lists")
        remark = " (dry run)" if dry_run else ""
        self.stdout.write(f"{outcome.label}{remark}: {outcome.summary}")


def _read_options(options: dict[str, Any]) -> ReconcileOptions:
    if options["all"] and options["since"]:
        raise CommandError("--all compares everything, so it takes no --since.")
    if options["force"] and not options["all"]:
        raise CommandError("--force is for --all.")
    since, _ = time_range({**options, "until": None})
    # call_command passes a value as it is, without the argument's `type`.
    grace = options["grace"]
    return ReconcileOptions(
        environment=options["environment"],
        since=since,
        grace_seconds=seconds(grace) if isinstance(grace, str) else grace,
        everything=options["all"],
        force=options["force"],
        dry_run=options["dry_run"],
        max_named=_MAX_NAMED.get(options["verbosity"], math.inf),
    )
