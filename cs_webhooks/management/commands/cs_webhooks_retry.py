from argparse import ArgumentParser
from collections import Counter
from typing import Any

from ...common.text import printable
from ...models import Delivery, Status, Trigger
from ...operations import findings, health, receivers, reruns
from ...operations.choosing import ChosenDeliveries
from ...operations.left_out import count_left_out
from ...operations.records import Actor
from ...processing.dispatch.here import finish, run_requested
from ...processing.host import peers
from ..base import WebhooksCommand
from ..confirmation import add_confirmation_options, confirm
from ..delivery_options import (
    add_delivery_options,
    add_receiver_option,
    read_delivery_options,
    require_a_condition,
)
from ..progress_bar import ProgressBar


class Command(WebhooksCommand):
    help = (
        "Runs the receivers that have not succeeded, oldest delivery first. The command runs what "
        "it can itself. A live worker or web process may take some of the deliveries."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_delivery_options(parser)
        add_receiver_option(parser, "Call only that, also for deliveries that it has not had.")
        parser.add_argument("--replay", action="store_true", help="Run all receivers again.")
        parser.add_argument(
            "--skip-superseded", action="store_true", help="Leave out the out-of-date ones."
        )
        add_confirmation_options(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        chosen = read_delivery_options(options, self.warn)
        require_a_condition(chosen)
        trigger = Trigger.REPLAY if options["replay"] else Trigger.RETRY
        skips_superseded = options["skip_superseded"]
        selection = reruns.select(chosen.rows, trigger, chosen.receiver)
        ids = selection.current if skips_superseded else selection.ids
        self._report_selection(chosen, trigger, selection, skips_superseded)
        if options["dry_run"]:
            self.stdout.write(f"Would {trigger}: {len(ids)}")
            return
        if ids and options["interactive"] and self.is_run_at_a_terminal():
            if not confirm(_word_question(ids, selection, trigger, chosen.receiver), options):
                self.stdout.write("Nothing was run.")
                return
            agreed_count = len(ids)
            ids = _select_again(ids, selection.superseded, chosen, trigger)
            if len(ids) < agreed_count:
                text = "Left out because they changed while the question was open"
                self.stdout.write(f"{text}: {agreed_count - len(ids)}")
        if not ids:
            self.stdout.write(f"Nothing to {trigger}.")
            return
        scope = chosen.describe() + (", except superseded ones" if skips_superseded else "")
        reruns.queue_again(ids, trigger, Actor.at_the_shell(), scope, receiver=chosen.receiver)
        self._run_and_report(ids, trigger, options["verbosity"])

    def _report_selection(
        self,
        chosen: ChosenDeliveries,
        trigger: Trigger,
        selection: reruns.Selection,
        skips_superseded: bool,
    ) -> None:
        left_out = count_left_out(chosen.rows, selection, trigger, chosen.receiver)
        for reason, count in left_out.items():
            self.stdout.write(f"Left out because {reason.label}: {count}")
        superseded_count = len(selection.superseded)
        if superseded_count and skips_superseded:
            self.stdout.write(f"Left out because they are superseded: {superseded_count}")
        elif superseded_count:
            self.warn(
                f"Superseded by later deliveries: {superseded_count}. An old publish can put "
                "withdrawn content back online, and an old delete can remove what was restored. "
                "--skip-superseded leaves these out."
            )
        names = receivers.list_names(chosen.receiver) if chosen.receiver else []
        paused = [row for row in health.paused_receivers() if not names or row.name in names]
        for finding in findings.about_paused(paused, peers.read_catalog()):
            self.warn(finding.message)

    def _run_and_report(self, ids: list[int], trigger: Trigger, verbosity: int) -> None:
        bar = ProgressBar(self.stderr, verbosity)
        statuses = Counter[str]()
        unfinished = Counter[str]()
        for done, pk in enumerate(ids, 1):
            finish(run_requested([pk]))
            for status, reason in Delivery.objects.filter(pk=pk).values_list("status", "reason"):
                statuses[status] += 1
                if status in (Status.PENDING, Status.PROCESSING):
                    unfinished[reason or status] += 1
            bar.show(trigger.capitalize(), done, len(ids))
        self.stdout.write(f"Ran {len(ids)}: {_format_counts(statuses)}")
        if unfinished:
            self.stdout.write(f"Left for the runner to finish: {_format_counts(unfinished)}")


def _word_question(
    ids: list[int], selection: reruns.Selection, trigger: Trigger, receiver: str | None
) -> str:
    superseded_count = len(selection.superseded.intersection(ids))
    target = f"{receiver} on them" if receiver else "them"
    counts = f"Deliveries: {len(ids)}, of which superseded: {superseded_count}."
    return printable(f"{counts} {trigger.capitalize()} {target}?")


def _select_again(
    agreed_ids: list[int], warned_of: set[int], chosen: ChosenDeliveries, trigger: Trigger
) -> list[int]:
    """Drop the deliveries that finished, or were superseded, while the question was open."""
    selection = reruns.select(chosen.rows, trigger, chosen.receiver)
    still_wanted = set(selection.ids) - (selection.superseded - warned_of)
    return [pk for pk in agreed_ids if pk in still_wanted]


def _format_counts(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())
