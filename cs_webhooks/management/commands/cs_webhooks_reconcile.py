import math
from argparse import ArgumentParser
from contextlib import closing
from typing import Any

from django.core.management import CommandError

from ...common.text import printable
from ...conf import Endpoint
from ...operations.housekeeping import run_reconcile
from ...processing.runners.location import runs_in_the_web
from ...processing.schedule.task_runs import record_command
from ...remote.http import RemoteError
from ...remote.reconcile.classifier import Decision
from ...remote.reconcile.outcomes import (
    DEFAULT_GRACE_SECONDS,
    EnvironmentOutcome,
    ReconcileOptions,
)
from ...remote.reconcile.reconciler import choose_environments
from ...remote.reconcile.refill import Fate, RefillOutcome, refill
from ...remote.reconcile.refill_target import RefillTarget
from ..arguments import endpoint_named, receiver_named, seconds, time_range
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
            help="A younger change waits for its webhook. Default: 15m.",
        )
        add("--all", action="store_true", help="Compare all that is online, not only the changes.")
        add("--force", action="store_true", help="Let --all unpublish more than half.")
        add("--alias-moved", action="store_true", help="Tell --all that BRANCH has been moved.")
        add("--refill", metavar="NAME", help="Give this receiver a publish for all that is online.")
        add("--dry-run", action="store_true", help="Only count the changes.")

    def handle(self, *args: Any, **options: Any) -> None:
        reconcile_options = _read_options(options)
        endpoint = endpoint_named(options["endpoint"]) if options["endpoint"] else None
        try:
            # A mistyped --environment is no failed run.
            environments = choose_environments(endpoint, reconcile_options.environment)
        except RemoteError as error:
            raise CommandError(str(error)) from None
        if options["refill"] is None:
            self._reconcile(endpoint, reconcile_options, options)
        else:
            self._refill(environments, options)

    def _reconcile(
        self,
        endpoint: Endpoint | None,
        reconcile_options: ReconcileOptions,
        options: dict[str, Any],
    ) -> None:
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
        self._write_notes(outcome)
        for change in outcome.named:
            self.stdout.write(f"  {printable(change)}")
        if 0 < len(outcome.named) < outcome.decisions[Decision.TO_STORE]:
            self.stdout.write("  and more, which --verbosity 2 lists")
        remark = " (dry run)" if dry_run else ""
        self.stdout.write(f"{outcome.label}{remark}: {outcome.summary}")

    def _write_notes(self, outcome: EnvironmentOutcome | RefillOutcome) -> None:
        for note in outcome.notes:
            self.stderr.write(printable(f"{outcome.label}: {note}"))

    def _refill(self, environments: list[tuple[Endpoint, str]], options: dict[str, Any]) -> None:
        target = _read_refill_target(options["refill"])
        dry_run = options["dry_run"]
        with closing(ProgressBar(self.stderr, options["verbosity"])) as bar:
            outcomes = [
                refill(target, endpoint, environment, dry_run=dry_run, on_progress=bar.show)
                for endpoint, environment in environments
            ]
            if not dry_run:
                self._run_refilled(target, bar)
        for outcome in outcomes:
            if outcome.finished:
                self._report_refill(outcome, dry_run=dry_run)
        errors = [f"{each.label}: {error}" for each in outcomes for error in each.errors]
        if errors:
            raise CommandError("\n".join(map(printable, errors)))

    def _run_refilled(self, target: RefillTarget, bar: ProgressBar) -> None:
        """Hand the deliveries over in batches, so that no list holds all their ids."""
        step = "Running" if runs_in_the_web() else "Queueing"
        silent_bar = ProgressBar(self.stderr, verbosity=0)
        done = 0
        total = target.count_due()
        for ids in target.due_ids():
            run_stored(ids, silent_bar, self.stderr)
            done += len(ids)
            bar.show(step, done, max(done, total))

    def _report_refill(self, outcome: RefillOutcome, *, dry_run: bool) -> None:
        self._write_notes(outcome)
        remark = " (dry run)" if dry_run else ""
        self.stdout.write(f"{outcome.label}{remark}: {outcome.summary}")
        if outcome.fates[Fate.CHANGED]:
            self.stdout.write(
                "  What changed meanwhile has a delivery of its own. If the receiver was connected "
                "less than five minutes ago, it may have missed that: refill again in five minutes."
            )


def _read_refill_target(name: str) -> RefillTarget:
    if not name:
        raise CommandError("--refill needs the name of a receiver.")
    try:
        return RefillTarget.named(receiver_named(name))
    except ValueError as error:
        raise CommandError(printable(error)) from None


def _read_options(options: dict[str, Any]) -> ReconcileOptions:
    for flag in ("all", "since", "force", "grace"):
        # --grace 0 is given too, although its value is false.
        is_given = options[flag] is not None and options[flag] is not False
        if options["refill"] is not None and is_given:
            raise CommandError(f"--refill publishes all that is online, so it takes no --{flag}.")
    if options["all"] and options["since"]:
        raise CommandError("--all compares everything, so it takes no --since.")
    if options["force"] and not options["all"]:
        raise CommandError("--force is for --all.")
    if options["alias_moved"] and not options["all"]:
        raise CommandError("--alias-moved is for --all.")
    since, _ = time_range({**options, "until": None})
    # call_command passes a value as it is, without the argument's `type`.
    grace = DEFAULT_GRACE_SECONDS if options["grace"] is None else options["grace"]
    return ReconcileOptions(
        environment=options["environment"],
        since=since,
        grace_seconds=seconds(grace) if isinstance(grace, str) else grace,
        everything=options["all"],
        force=options["force"],
        alias_moved=options["alias_moved"],
        dry_run=options["dry_run"],
        max_named=_MAX_NAMED.get(options["verbosity"], math.inf),
    )
