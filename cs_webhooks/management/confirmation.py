"""Asking before a command does what cannot simply be undone."""

from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError


def add_confirmation_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--no-input", "--noinput", action="store_false", dest="interactive", help="Do not ask."
    )
    parser.add_argument("--dry-run", action="store_true", help="Only count the deliveries.")


def confirm(question: str, options: dict[str, Any]) -> bool:
    if not options["interactive"]:
        return True
    try:
        return input(f"{question} Type yes to go on: ").strip().lower() in ("yes", "y")
    except EOFError:
        raise CommandError("Nobody is there to answer. Pass --no-input to go on.") from None
    except KeyboardInterrupt:
        return False
