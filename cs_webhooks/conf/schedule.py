"""The `SCHEDULE` setting. A mistake in it is a warning, and leaves only that task out."""

from collections.abc import Iterator
from typing import Any

from . import validation as read
from .validation import BadSetting

TASK_NAMES = ("reconcile", "backfill", "prune")

_read_interval = read.number(0.1)


def read_schedule(value: Any) -> dict[str, float]:
    """Return the interval in seconds of each task that is set correctly."""
    if not isinstance(value, dict):
        return {}
    return {name: seconds for name, seconds in value.items() if not _find_mistake(name, seconds)}


def find_schedule_mistakes(value: Any) -> Iterator[BadSetting]:
    """Say what `read_schedule` leaves out, and why."""
    if not isinstance(value, dict):
        fault = f"must be a dict, not {type(value).__name__}"
        yield BadSetting("W015", fault, 'Write it as {"prune": 86400}, in seconds.')
        return
    for name, seconds in value.items():
        mistake = _find_mistake(name, seconds)
        if mistake:
            yield mistake


def _find_mistake(name: object, seconds: object) -> BadSetting | None:
    if name not in TASK_NAMES:
        hint = read.suggestion(name, TASK_NAMES)
        return BadSetting("W014", f"has the unknown task {name!r}", hint)
    try:
        _read_interval(seconds)
    except BadSetting as bad:
        hint = "Give a number of seconds from 0.1 to ten years, such as 600. Until then it is off."
        return BadSetting("W015", f"has a bad interval for {name!r}: it {bad.fault}", hint)
    return None
