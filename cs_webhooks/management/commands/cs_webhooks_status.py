import json
from argparse import ArgumentParser
from collections.abc import Iterator
from typing import Any

from django.core.management import CommandError
from django.core.serializers.json import DjangoJSONEncoder

from ...common.text import printable
from ...operations import health
from ...remote.http import RemoteError
from ...remote.management_api import ManagementClient, WebhookState, endpoints_with_management_api
from ...status import get_status
from ..arguments import seconds
from ..base import WebhooksCommand
from ..status_text import describe_status


class Command(WebhooksCommand):
    help = "Reports on endpoints, receivers and waiting work. Exits with 1 if something is wrong."
    # This command reports errors in the settings itself, and has to run in spite of them.
    requires_system_checks = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--json", action="store_true", help="Write JSON.")
        parser.add_argument("--remote", action="store_true", help="Ask Contentstack as well.")
        parser.add_argument(
            "--max-silence", type=seconds, help="Fail if an endpoint has been quiet for longer."
        )
        parser.add_argument(
            "--max-overdue",
            type=seconds,
            default=health.OVERDUE_SECONDS,
            help="Fail if work has been due for longer. Default: 60s.",
        )
        parser.add_argument(
            "--max-running",
            type=seconds,
            default=health.MAX_RUNNING_SECONDS,
            help="Fail if a receiver has been running for longer. Default: 15m.",
        )

    def handle(self, *args: Any, **options: Any) -> None:
        # call_command passes keyword arguments without converting them.
        limits = {
            name: seconds(str(options[name]))
            for name in ("max_overdue", "max_running", "max_silence")
            if options[name] is not None
        }
        figures = get_status(**limits, count_all=True)
        problems = figures["problems"]
        if options["remote"]:
            figures["remote"] = {}
            problems += _ask_contentstack(figures["remote"])
            figures["ok"] = not problems
        if options["json"]:
            self.stdout.write(json.dumps(figures, cls=DjangoJSONEncoder, indent=2))
        else:
            for text in describe_status(figures):
                self.stdout.write(printable(text))
        if problems:
            raise CommandError("\n".join(map(printable, problems)))


def _ask_contentstack(states: dict[str, WebhookState]) -> Iterator[str]:
    """Put each endpoint's state at Contentstack in `states`, and yield the problems."""
    for endpoint in endpoints_with_management_api():
        try:
            state = ManagementClient(endpoint).webhook()
        except RemoteError as error:
            yield str(error)
            continue
        states[endpoint.name] = state
        if state["disabled"]:
            yield (
                f"Contentstack has disabled the webhook of the endpoint {endpoint.name}. Enable it "
                "there, then run manage.py cs_webhooks_backfill."
            )
        if state["unhealthy"]:
            yield f"Contentstack has marked the webhook of the endpoint {endpoint.name} unhealthy."
