"""`advance`: letting time pass in a test, without sleeping."""

import math
from datetime import timedelta

from django.utils import timezone

from ..processing.context import RunContext
from ..processing.due_times import read_due_times
from ..processing.queue import Backlog
from .shifted_clock import use_shifted_clock

# Work can stay due, as a call does that raises Postpone(0). Such work hides the due times
# behind it, so the clock then moves in steps that double from the first length to the second.
_FIRST_BLIND_STEP = timedelta(milliseconds=1)
_LONGEST_BLIND_STEP = timedelta(minutes=1)


def advance(seconds: float | timedelta) -> None:
    """Act as if this much time had passed, and run the work that falls due, in order.

    `django.utils.timezone.now()` stays that far ahead until the test ends, and calls add up.
    A receiver's error is not raised here: the call is retried or fails, as in production.
    """
    remaining = _as_timedelta(seconds)
    blind_step = _FIRST_BLIND_STEP
    with use_shifted_clock() as clock:
        wait = _run_due_work()
        while remaining and wait is not None:
            if wait:
                blind_step = _FIRST_BLIND_STEP
            else:
                wait = blind_step
                blind_step = min(2 * blind_step, _LONGEST_BLIND_STEP)
            step = min(wait, remaining)
            clock.offset += step
            remaining -= step
            wait = _run_due_work()
        clock.offset += remaining


def _as_timedelta(seconds: float | timedelta) -> timedelta:
    if isinstance(seconds, timedelta):
        seconds = seconds.total_seconds()
    if not isinstance(seconds, int | float):
        raise TypeError(f"advance() takes a number of seconds or a timedelta, not {seconds!r}.")
    if not 0 <= seconds < math.inf:
        raise ValueError(f"advance() takes a finite number of seconds from 0 up, not {seconds!r}.")
    return timedelta(seconds=seconds)


def _run_due_work() -> timedelta | None:
    """Return the time until more work is due: zero if some has stayed due, None if none is left."""
    for _result in Backlog(RunContext()).drain():
        pass
    due_times = read_due_times().values()
    if not due_times:
        return None
    return max(min(due_times) - timezone.now(), timedelta())
