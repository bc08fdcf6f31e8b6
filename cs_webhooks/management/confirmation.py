"""Asking before a command does what cannot simply be undone."""

import sys
from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError


def add_confirmation_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--no-input", "--noinput", action="store_false", dest="interactive", help="Do not ask."
    )
    parser.add_argument("--dry-run", action="store_true", help="Only count the deliveries.")


def confirm(question: str, options: dict[str, Any]) -> bool:
    """Ask the question, unless --no-input was given. Return whether the command may go on."""
    if not options["interactive"]:
        return True
    try:
        answer = _read_answer(f"{question} Type yes to go on: ")
    except EOFError:
        raise CommandError("Nobody is there to answer. Pass --no-input to go on.") from None
    except KeyboardInterrupt:
        return False
    return answer.strip().lower() in ("yes", "y")


def _read_answer(prompt: str) -> str:
    if sys.stderr.isatty() and not sys.stdout.isatty():
        # The output is going to a file or a pipe, where the question would wait unseen.
        print(prompt, end="", file=sys.stderr, flush=True)
        return input("")
    return input(prompt)
