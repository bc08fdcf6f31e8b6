import math
from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from ...common.text import printable
from ...conf import Endpoint, get_config
from ...conf.validation import suggestion
from ...remote.http import RemoteError, require
from ...remote.reconcile.classifier import HELD, STORED, SUPERSEDED, WAITING
from ...remote.reconcile.reconciler import Outcome, Request, reconcile
from ..arguments import endpoint_named, seconds, time_range
from ..base import WebhooksCommand
from ..progress_bar import ProgressBar
from ..running import run_stored


class Command(WebhooksCommand):
    help = "Stores and runs the publishes, unpublishes and deletes that no webhook told of."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("--since", help="Where the first run starts. Default: the log's oldest row.")
        add("--endpoint", help="Default: every one that has DELIVERY_TOKENS.")
        add("--environment", help="Default: every one in DELIVERY_TOKENS.")
        add("--grace", type=seconds, default="15m", help="A younger change waits for its webhook.")
        add("--all", action="store_true", help="Compare all that is online, not only the changes.")
        add("--force", action="store_true", help="Let --all unpublish more than half.")
        add("--dry-run", action="store_true", help="Only count the changes.")

    def handle(self, *args: Any, **options: Any) -> None:
        request, errors = _request(options), []
        bar = ProgressBar(self.stderr, options["verbosity"])
        for endpoint, environment in _targets(options["endpoint"], options["environment"]):
            name = f"{endpoint.name}, {environment}"
            try:
                outcome = reconcile(endpoint, environment, request, bar.show)
            except RemoteError as error:
                errors.append(f"{name}: {error}")
                continue
            finally:
                bar.close()
            run_stored(outcome.to_run, bar, self.stderr)
            for note in outcome.notes:
                self.stderr.write(printable(f"{name}: {note}"))
            for line in outcome.named:
                self.stdout.write(f"  {printable(line)}")
            if 0 < len(outcome.named) < outcome.counts[STORED]:
                self.stdout.write("  and more, which --verbosity 2 lists")
            self.stdout.write(f"{name}{' (dry run)' * request.dry_run}: {_summary(outcome)}")
            errors += [f"{name}: {error}" for error in outcome.errors]
        if errors:
            raise CommandError("\n".join(map(printable, errors)))


def _request(options: dict[str, Any]) -> Request:
    if options["all"] and options["since"]:
        raise CommandError("--all compares everything, so it takes no --since.")
    if options["force"] and not options["all"]:
        raise CommandError("--force is for --all.")
    return Request(
        since=time_range({**options, "until": None})[0],
        # call_command passes a value as it is.
        grace=seconds(grace) if isinstance(grace := options["grace"], str) else grace,
        everything=options["all"],
        force=options["force"],
        dry_run=options["dry_run"],
        most_named={0: 0, 1: 20}.get(options["verbosity"], math.inf),
    )


def _targets(name: str | None, environment: str | None) -> list[tuple[Endpoint, str]]:
    endpoints = [endpoint_named(name)] if name else list(get_config().endpoints.values())
    known = [(endpoint, each) for endpoint in endpoints for each in endpoint.delivery_tokens]
    if not known:
        try:
            require(endpoints[0], "DELIVERY_TOKENS", "STACK_API_KEYS")
        except RemoteError as error:
            raise CommandError(str(error)) from None
    if chosen := [target for target in known if environment in (None, target[1])]:
        return chosen
    hint = suggestion(environment, [each for _, each in known])
    raise CommandError(f"DELIVERY_TOKENS has no environment {environment!r}. {hint}")


def _summary(outcome: Outcome) -> str:
    counts = outcome.counts
    kinds = ", ".join(f"{count} {kind}" for kind, count in sorted((+outcome.stored).items()))
    return (
        f"{counts[STORED]} stored to run{kinds and f' ({kinds})'}, {counts[HELD]} already held, "
        f"{counts[SUPERSEDED]} superseded, {counts[WAITING]} waiting"
    )
