import json
from argparse import ArgumentParser
from collections.abc import Iterator
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.core.serializers.json import DjangoJSONEncoder

from ...common.text import printable
from ...operations import health
from ...remote.client import ManagementClient, RemoteError
from ..arguments import endpoints_with_api, seconds


class Command(BaseCommand):
    help = "Reports on endpoints, receivers and waiting work. Exits with 1 if something is wrong."
    # It reports errors in the settings itself, and has to run in spite of them.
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

    def handle(self, *args: Any, **options: Any) -> None:
        figures = health.report()
        # call_command passes keyword arguments without converting them.
        overdue, silence = options["max_overdue"], options["max_silence"]
        problems = health.problems(
            figures, seconds(str(overdue)), None if silence is None else seconds(str(silence))
        )
        if options["remote"]:
            figures["remote"] = {}
            problems += _ask_contentstack(figures["remote"])
        if options["json"]:
            figures.update(problems=problems, ok=not problems)
            self.stdout.write(json.dumps(figures, cls=DjangoJSONEncoder, indent=2))
        else:
            for line in _lines(figures):
                self.stdout.write(printable(line))
        if problems:
            raise CommandError("\n".join(map(printable, problems)))


def _ask_contentstack(states: dict[str, Any]) -> Iterator[str]:
    for endpoint in endpoints_with_api():
        try:
            state = states[endpoint.name] = ManagementClient(endpoint).webhook()
        except RemoteError as error:
            yield str(error)
            continue
        if state["disabled"]:
            yield (
                f"Contentstack has disabled the webhook of the endpoint {endpoint.name}. Enable it "
                "there, then run manage.py cs_webhooks_backfill."
            )
        if state["unhealthy"]:
            yield f"Contentstack has marked the webhook of the endpoint {endpoint.name} unhealthy."


def _lines(figures: dict[str, Any]) -> Iterator[str]:
    yield f"Runner: {figures['runner']}"
    yield "Endpoints:"
    for endpoint in figures["endpoints"]:
        yield f"  {endpoint['name']}: checks {', '.join(endpoint['checks']) or 'nothing'}"
        for key in ("last_heard", "last_accepted"):
            time = endpoint[key] and f"{endpoint[key]:%Y-%m-%d %H:%M:%S %Z}"
            yield f"    {key.replace('_', ' ')}: {time or 'never'}"
        if state := figures.get("remote", {}).get(endpoint["name"]):
            faults = [key for key in ("disabled", "unhealthy") if state[key]]
            yield f"    at Contentstack: {state['name']} is {' and '.join(faults) or 'enabled'}"
    yield "Receivers:" if figures["receivers"] else "Receivers: none"
    for receiver in figures["receivers"]:
        filters = " ".join(f"{name}={value}" for name, value in receiver["filters"].items())
        yield f"  {receiver['signal']}: {receiver['name']} {filters}".rstrip()
    yield "Deliveries: " + ", ".join(f"{n} {status}" for status, n in figures["counts"].items())
    for key, what in (("oldest_due_seconds", "delivery"), ("oldest_due_burst_seconds", "burst")):
        yield f"Oldest due {what}: " + ("none" if figures[key] is None else f"{figures[key]:.0f} s")
