"""How backfill and reconcile report their progress."""

from collections.abc import Callable

#: Called with the name of a step, how many items it has dealt with, and their total if known.
OnProgress = Callable[[str, int, int | None], None]


def ignore_progress(step: str, done: int, total: int | None) -> None:
    """The `OnProgress` of a caller that shows none."""
