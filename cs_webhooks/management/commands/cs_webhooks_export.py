from argparse import ArgumentParser
from contextlib import suppress
from typing import Any

from django.db import reset_queries

from ...models import AuditRecord
from ...operations.export import FORMATS
from ...operations.records import Actor, audit
from ..base import WebhooksCommand
from ..delivery_options import add_delivery_options, read_delivery_options


class Command(WebhooksCommand):
    help = "Writes deliveries to standard output, oldest first."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--format", choices=FORMATS, default="jsonl", help="Default: jsonl.")
        add_delivery_options(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        chosen = read_delivery_options(options, self.warn)
        format_name = options["format"]
        scope = f"{format_name}: {chosen.describe()}"
        audit(AuditRecord.Action.EXPORT, Actor.at_the_shell(), chosen.rows.count(), scope)
        # Redirected on Windows, the stream would use a code page that lacks most characters.
        reconfigure = getattr(self.stdout, "reconfigure", None)
        if reconfigure:
            reconfigure(encoding="utf-8")
        # The reader may be `head`.
        with suppress(BrokenPipeError):
            for text in FORMATS[format_name].write(chosen.rows):
                self.stdout.write(text, ending="")
                reset_queries()
