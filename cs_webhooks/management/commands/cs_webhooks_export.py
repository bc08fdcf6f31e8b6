from argparse import ArgumentParser
from contextlib import suppress
from typing import Any

from django.db import reset_queries

from ...models import AuditRecord
from ...operations.export import FORMATS
from ...operations.records import Actor, audit
from ..arguments import add_filters, describe_filters, filtered
from ..base import WebhooksCommand


class Command(WebhooksCommand):
    help = "Writes deliveries to standard output, oldest first."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--format", choices=FORMATS, default="jsonl", help="Default: jsonl.")
        add_filters(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        rows, name = filtered(options), options["format"]
        scope = f"{name}: {describe_filters(options) or 'all'}"
        audit(AuditRecord.Action.EXPORT, Actor.at_the_shell(), rows.count(), scope)
        # Redirected on Windows, the stream would use a code page that lacks most characters.
        if reconfigure := getattr(self.stdout, "reconfigure", None):
            reconfigure(encoding="utf-8")
        write, _ = FORMATS[name]
        # The reader may be `head`.
        with suppress(BrokenPipeError):
            for text in write(rows):
                self.stdout.write(text, ending="")
                reset_queries()
